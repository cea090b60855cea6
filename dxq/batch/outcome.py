"""What a job returns."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    import pandas as pd


@dataclass(frozen=True)
class Run:
    """A finished job: its folder, and how many of its units or downloads failed."""

    out: str
    failed: int = 0

    @property
    def exit_status(self) -> int:
        """What the command would exit with: 1 if anything failed, else 0."""
        return int(self.failed > 0)

    @property
    def summary(self) -> "pd.DataFrame":
        """The folder's main table: summary, rmse or backtest."""
        from dxq.store.folder import ResultFolder

        return ResultFolder(self.out).main_table().to_pandas()
