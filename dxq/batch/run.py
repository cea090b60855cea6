"""What every command returns."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import pyarrow as pa

from dxq.store.folder import ResultFolder

if TYPE_CHECKING:
    import pandas as pd


@dataclass(frozen=True)
class Run:
    """A finished job: its folder, and how many of its units or downloads failed."""

    out: str
    failed: int = 0
    incidents: int = 0  # new ones, where a monitor was asked to signal them

    @property
    def exit_status(self) -> int:
        """What the command would exit with: 1 if anything failed, 4 for incidents, else 0."""
        return 1 if self.failed else 4 if self.incidents else 0

    @property
    def summary(self) -> "pd.DataFrame":
        """The folder's main table: summary, incidents, rmse or backtest."""
        return main_table(ResultFolder(self.out)).to_pandas()

    def _record_announced(self) -> None:
        """Called once the outcome has reached the caller, so that a killed run repeats it."""


def main_table(folder: ResultFolder) -> pa.Table:
    if folder.record()["command"] != "grid":
        return folder.main_table()
    from dxq.grids.tables import level_table

    return level_table(folder)
