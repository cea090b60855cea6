"""What `dxq.select` returns."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from os import PathLike
from typing import TYPE_CHECKING

from dxq.errors import UsageError
from dxq.selection.analysis import Analysis
from dxq.selection.answers import Answer
from dxq.selection.display import as_html, as_text
from dxq.selection.tables import curve_probabilities, scores_table, summary_table, tails_table
from dxq.store.schema import SCORES, SUMMARY, to_table

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False, repr=False)
class Result:
    """The answers for one sample.

    ``result["cv1"]`` is one selector's answer. With several targets, name one by its p or its
    return period, as in ``result["cv1", 0.9999]``. ``result.answers`` holds them all.
    """

    answers: tuple[Answer, ...]
    _analysis: Analysis
    _per_period: float | None

    def __getitem__(self, key: str | tuple[str, float]) -> Answer:
        selector, target = key if isinstance(key, tuple) else (key, None)
        found = [answer for answer in self.answers if answer.selector == selector]
        if not found:
            raise KeyError(f"no selector {selector!r}; this result has {', '.join(self)}")
        if target is None:
            if len(found) > 1:
                raise UsageError(
                    f"this result has {len(found)} targets; name one by its p or return period, "
                    f"as in result[{selector!r}, {found[0].p!r}], or see result.summary"
                )
            return found[0]
        for answer in found:
            if answer.p == target or math.isclose(answer.return_period or math.nan, target):
                return answer
        raise KeyError(f"no target has the p or return period {target!r}")

    def __iter__(self) -> Iterator[str]:
        return iter(self._analysis.selectors)

    @property
    def n(self) -> int:
        """The number of values used."""
        return len(self._analysis.sample.observed)

    @property
    def n_missing(self) -> int:
        """The number of NaN and missing values dropped."""
        return self._analysis.sample.missing

    @property
    def extremal_index(self) -> float:
        """About 1 over the mean size of a cluster of extremes; NaN if too few, or sorted."""
        return self._analysis.extremal_index

    @cached_property
    def summary(self) -> "pd.DataFrame":
        """A row per target and selector, with the columns of a run's summary."""
        return to_table(summary_table(self._analysis, self.answers), SUMMARY).to_pandas()

    @cached_property
    def scores(self) -> "pd.DataFrame":
        """A row per target, scoring selector and candidate, with its fit to the whole sample."""
        return to_table(scores_table(self._analysis), SCORES).to_pandas()

    def plot(
        self, path: str | PathLike[str] | None = None, *, period: str = "period", units: str = ""
    ) -> "Figure":
        """Draw the diagnostic plots, and save them if given a PNG, SVG or PDF path.

        `period` and `units`, such as "year" and "mm", label the axes.
        """
        from dxq.report.figure import plot_unit

        curve_t = curve_probabilities(self._analysis)
        levels = self._analysis.levels(curve_t)
        tails = tails_table(self._analysis, self._per_period, curve_t, levels)
        row = {name: column[0] for name, column in tails.items()}
        return plot_unit(self.summary.assign(units=units), self.scores, row, path, period)

    def __repr__(self) -> str:
        return as_text(self._analysis, self.answers)

    def _repr_html_(self) -> str:
        return as_html(self._analysis, self.answers)
