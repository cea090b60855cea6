"""A block's answers as a map holds them: `answers[cell, field, duration, at, k]`."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Self

import numpy as np
from numpy.typing import NDArray

from dxq.errors import UsageError
from dxq.grids.fitting import CellFits, CellFitter, Columns
from dxq.selection.fitter import check_years, too_far
from dxq.settings.question import Question
from dxq.stats.trend import SCALE, Covariate
from dxq.store.flags import BITS, CELL_FLAGS

if TYPE_CHECKING:
    from dxq.block import FitBlock

Floats = NDArray[np.float64]

LEVELS = ("calibrated", "robust", "lower", "upper")
_OF_A_FIT: dict[str, Callable[[Any], Any]] = {
    "per_year": lambda fit: fit.per_period,
    "slope": lambda fit: fit.trend.slope,
    "slope_se": lambda fit: fit.trend.error,
    "trend": lambda fit: fit.trend.kind == SCALE,
    "last_year": lambda fit: fit.year,
}


@dataclass(frozen=True)
class Asker:
    """What the cells' fits have in common. JSON can hold it."""

    sign: float
    durations: Sequence[str]
    per_period: float | None  # of a cell without gaps
    named: Sequence[str] = ()
    covariate: Covariate | None = None
    last_year: int | None = None
    first_year: int | None = None

    @classmethod
    def of(cls, cells: CellFitter) -> Self:
        fitter, rate = cells.fitter, cells.chosen.series().per_period
        ends = cells.chosen.years[[-1, 0]].tolist() if fitter.covariate else ()
        question = fitter.question
        return cls(
            question.sign, fitter.design.duration, rate, question.named, fitter.covariate, *ends
        )

    @property
    def cell_fields(self) -> tuple[str, ...]:
        """Those that are the same for every target."""
        of_trend = ("slope", "slope_se", "trend", "last_year")
        return ("status", "n", "per_year", *of_trend * bool(self.covariate))

    @property
    def level_fields(self) -> tuple[str, ...]:
        return (*LEVELS, "flags", "shape", *self.cell_fields, *self.named)

    @property
    def rarity_fields(self) -> tuple[str, ...]:
        return ("return_period", "p", *self.cell_fields)

    def years(self, at: Sequence[int]) -> tuple[int, ...]:
        """Those asked for, each once. Refuses one that no cell could be answered for."""
        if at and not self.covariate:
            raise UsageError("a level for a given year needs a fit that was made with --trend")
        check_years(self.covariate, at)
        if (
            self.first_year
            and self.last_year
            and (why := too_far((self.first_year, self.last_year), at))
        ):
            raise UsageError(why)
        return tuple(dict.fromkeys(at))

    def checked(self, question: Question) -> Question:
        """The question with its default targets. Refuses one that no cell could answer."""
        if question.p and question.return_period:
            raise UsageError("a map has one axis of targets: give p or return_period, not both")
        if question.p:
            return question
        if not self.per_period:
            raise UsageError(
                "a return period needs the number of values a year, which the times do not give: "
                "give --per-period, or ask with --p"
            )
        periods = question.return_period or (10.0, 100.0)
        if min(periods) * self.per_period <= 1 or max(periods) * self.per_period > 1e16:
            raise UsageError(
                f"with {self.per_period:.4g} values a year, a return period must lie between "
                f"{1 / self.per_period:.4g} and {1e16 / self.per_period:.4g}"
            )
        return question.model_copy(update={"return_period": periods})

    def levels(
        self, cells: CellFits, question: Question, at: Sequence[int], selectors: Sequence[str] = ()
    ) -> Floats:
        from dxq.selection.answers import FITTED, ask_levels  # only workers need wait for numba

        fields, count = (*self.level_fields, *selectors), len(question.p or question.return_period)
        if not cells.fits:
            return self._laid_out(cells, {}, fields, at, count)
        found = ask_levels(_block(cells), question, at, (*selectors, *FITTED), cells.analyses)
        own = {
            flags: sum(BITS[f] for f in flags if f in CELL_FLAGS)
            for flags in {f.flags for f in cells.fits}
        }
        flags = (
            found.flags["calibrated"] | np.array([own[f.flags] for f in cells.fits])[:, None, None]
        )
        flags |= BITS["too_common"] * np.isnan(found.levels["calibrated"])
        answers = found.levels | {"flags": flags, "shape": found.steady.shape[:, None, None]}
        return self._laid_out(cells, answers, fields, at, count)

    def rarities(self, cells: CellFits, values: Floats, at: Sequence[int]) -> Floats:
        """`values` are by cell and value."""
        from dxq.selection.answers import ask_rarities

        own = values[np.nonzero(cells.status == 0)[0]]
        found = vars(ask_rarities(_block(cells), own, at)) if cells.fits else {}
        return self._laid_out(cells, found, self.rarity_fields, at, values.shape[1])

    def _laid_out(
        self, cells: CellFits, found: Columns, fields: Sequence[str], at: Sequence[int], count: int
    ) -> Floats:
        """`found` has some of the fields, by fit, year and target."""
        size, spans = cells.status.shape
        answers = np.full((size, len(fields), spans, len(at) or 1, count), np.nan)
        for name, field in zip(fields, answers.swapaxes(0, 1), strict=True):
            if name in ("status", "n"):
                field[:] = getattr(cells, name)[..., None, None]
                continue
            field[:] = 0 if name in ("flags", "trend") else np.nan
            if name in _OF_A_FIT:
                own = np.array(list(map(_OF_A_FIT[name], cells.fits)), float)
                field[cells.status == 0] = own[:, None, None]
            elif found:
                field[cells.status == 0] = found[name]
        return answers


def _block(cells: CellFits) -> "FitBlock":
    from dxq.block import FitBlock

    is_fitted = cells.status == 0
    return FitBlock(cells.fits, is_fitted.cumsum(axis=1)[is_fitted] - 1)
