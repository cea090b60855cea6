"""Levels and return periods from a block's fits, as `answers[cell, field, duration, at, k]`."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Self

import numpy as np
from numpy.typing import NDArray

from dxq.errors import Unusable, UsageError
from dxq.grids.fitting import BlockFit, BlockFitter, Columns
from dxq.settings.question import Question
from dxq.stats.trend import Covariate, Trend, View

if TYPE_CHECKING:
    from dxq.model import TailFit

Floats = NDArray[np.float64]

LEVELS = ("calibrated", "robust", "lower", "upper")
# The bits of `flags`, in order. Their meanings are in dxq.store.flags.
CELL_FLAGS = (
    "beyond_record",
    "far_beyond_max",
    "few_excesses",
    "capped",
    "lone_extreme",
    "below_zero",
    "small_sample",
    "declustered",
    "gaps",
    "from_shorter",
    "too_common",
)
_BIT = {flag: 1 << place for place, flag in enumerate(CELL_FLAGS)}


@dataclass
class _Levels:
    calibrated: Floats
    robust: Floats
    lower: Floats
    upper: Floats


@dataclass(frozen=True)
class Asker:
    """What the cells' fits have in common. JSON can hold it."""

    sign: float
    durations: Sequence[str]
    per_period: float | None  # of a cell without gaps
    named: Sequence[str] = ()
    covariate: Covariate | None = None
    last_year: int | None = None

    @classmethod
    def of(cls, fitter: BlockFitter) -> Self:
        covariate, axis = fitter.fitter.covariate, fitter.chosen
        last_year = int(axis.years()[-1]) if covariate else None
        durations = fitter.fitter.design.duration
        return cls(fitter.sign, durations, axis.per_period, fitter.named, covariate, last_year)

    @property
    def cell_fields(self) -> tuple[str, ...]:
        """Those that are the same for every target."""
        return ("status", "n", "per_year", *("slope", "slope_se", "trend") * bool(self.covariate))

    @property
    def level_fields(self) -> tuple[str, ...]:
        return (*LEVELS, "flags", "shape", *self.cell_fields, *self.named)

    @property
    def rarity_fields(self) -> tuple[str, ...]:
        return ("return_period", "p", *self.cell_fields)

    def years(self, at: Sequence[int]) -> tuple[int, ...]:
        """The years to answer for: none without a trend, and by default the record's last."""
        if not self.covariate or self.last_year is None:
            if at:
                raise UsageError("a level for a given year needs a fit that was made with --trend")
            return ()
        try:
            self.covariate.at(years := tuple(dict.fromkeys(at)) or (self.last_year,))
        except Unusable as reason:
            raise UsageError(str(reason)) from None
        return years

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

    def tail_probabilities(self, question: Question, per_period: Any) -> Floats:
        """By cell, if `per_period` is a column, and by target."""
        from dxq.model import tail_probability_of

        if question.p:
            return np.ones_like(per_period) * [
                tail_probability_of(p, self.sign) for p in question.p
            ]
        with np.errstate(divide="ignore"):
            return np.asarray(1 / (per_period * np.array(question.return_period)))

    def deepest(self, question: Question) -> float:
        """The greatest tail probability that the question asks of a cell without gaps."""
        return float(self.tail_probabilities(question, self.per_period or 1.0).max())

    def levels(self, fits: Sequence[BlockFit], question: Question, at: Sequence[int]) -> Floats:
        found = [self._levels(_Cells(self, fit), question, at) for fit in fits]
        # Each duration has a fit of its own, so far beyond the data their curves may cross.
        for fit, shorter, own in zip(fits[1:], found, found[1:], strict=False):
            for name in (*LEVELS, *self.named):
                crosses = fit.columns["growth"][:, None, None] * (shorter[name] - own[name]) > 0
                own[name] = np.where(crosses, shorter[name], own[name])
                own["flags"] |= _BIT["from_shorter"] * (crosses & (name == "calibrated"))
        return self._stacked(fits, found, self.level_fields)

    def _levels(self, cells: "_Cells", question: Question, at: Sequence[int]) -> Columns:
        from dxq.stats.annual_moments import named_levels

        columns, sign = cells.columns, self.sign
        n, top = columns["n"][:, None], columns["top"]
        t = self.tail_probabilities(question, columns["per_period"][:, None])
        kept = (n <= top.shape[1]) | ((np.sqrt((n + 1) * t) + 4) ** 2 <= top.shape[1] + 1)
        steady = cells.levels(np.where(kept & (t < 1), t, np.nan), question.level)
        found = {
            name: np.full((len(n), len(at) or 1, t.shape[1]), np.nan)
            for name in (*LEVELS, *self.named)
        }
        levels = _Levels(*(getattr(steady, name) for name in LEVELS))
        # The mean and the most extreme value, by cell and year.
        anchors = np.stack([columns["sketch"].mean(axis=1, dtype=float), top[:, 0]], axis=1)
        moved = np.repeat(anchors[:, None], len(at) or 1, axis=1)
        for place, view in enumerate(cells.views(at)):
            own = view.levels(levels, question.level) if view else levels
            moved[:, place] = view.move(anchors) if view else anchors
            for name in LEVELS:
                found[name][:, place] = getattr(own, name)
        shape, count, capped = steady.shape, steady.n_exceed, steady.capped
        declustered, annual = np.zeros((2, len(n)), bool)
        for cell, fit in cells.own.items():
            declustered[cell], annual[cell] = fit.clusters is not None, fit.annual is not None
            t[cell] = _targets(fit, question)
            if not (asked := np.isfinite(t[cell])).any():
                continue
            for place, then in enumerate([fit.at(year) for year in at] or [fit]):
                one = then.levels(t[cell, asked], question.level)
                for name in LEVELS:
                    found[name][cell, place, asked] = getattr(one, name)
                for name in self.named:
                    level = named_levels(name, fit.annual_sample(), t[cell, asked])
                    found[name][cell, place, asked] = then.move(level)
            shape[cell], count[cell], capped[cell] = one.shape, one.n_exceed, one.capped

        mean, most, least = moved[..., :1], moved[..., 1:], columns["least"]
        calibrated, robust = found["calibrated"], found["robust"]
        with np.errstate(all="ignore"):
            multiples = ((1 - 1e-9) / (n * t))[:, None]
            in_doubt = (calibrated - mean > 1.5 * (robust - mean)) | (
                n < 0.9 * columns["per_period"][:, None]
            )[:, None]
            raised = {
                "beyond_record": (multiples > 100) | ((multiples > 4) & in_doubt),
                "far_beyond_max": calibrated > mean + 3 * (most - mean),
                "few_excesses": (count < 10) & ~annual,
                "capped": capped,
                "lone_extreme": top[:, 0] - top[:, 1 % top.shape[1]]
                > 20 * (top[:, 1 % top.shape[1]] - least),
                "below_zero": (sign < 0) & (top[:, :1, None] <= 0) & (found["upper"] > 0),
                "small_sample": (columns["n"] < 100) & ~annual,
                "declustered": declustered,
                "gaps": columns["coverage"] < 0.9,
                "too_common": np.isnan(calibrated),
            }
        flags = np.zeros(calibrated.shape, np.int64)
        for flag, where in raised.items():
            flags |= _BIT[flag] * (where if where.ndim == 3 else where[:, None, None])
        flags[columns["status"] > 0] = 0
        if sign < 0:
            found |= {"lower": found["upper"], "upper": found["lower"]}
        found = {name: sign * each + 0.0 for name, each in found.items()}
        return found | {"flags": flags, "shape": shape[:, None, None]}

    def rarities(self, fits: Sequence[BlockFit], values: Floats, at: Sequence[int]) -> Floats:
        """`values` are by cell and value."""
        found: list[Columns] = []
        for fit in fits:
            cells, turned = _Cells(self, fit), self.sign * values
            views = cells.views(at)
            t = np.stack(
                [cells.chances(view.residual(turned) if view else turned) for view in views], 1
            )
            for cell, own in fit.own.items():
                known = ~np.isnan(values[cell])
                for place, then in enumerate([own.at(year) for year in at] or [own]):
                    if known.any():
                        t[cell, place, known] = then.tail_probability(values[cell, known])
            rate = fit.columns["per_period"][:, None, None]
            with np.errstate(divide="ignore"):
                periods = 1 / (rate * t)
                if found:  # in the order that `levels` gives the durations
                    shorter = found[-1]["return_period"]
                    growth = self.sign * fit.columns["growth"][:, None, None]
                    crosses = np.where(growth > 0, shorter < periods, shorter > periods) & (
                        growth != 0
                    )
                    periods, t = np.where(crosses, [shorter, 1 / (rate * shorter)], [periods, t])
            share = np.ones(t.shape)
            for cell, own in fit.own.items():
                share[cell] = own.share_of_peaks(t[cell], among_peaks=True)
            found.append({"return_period": periods, "p": 1 - np.minimum(t / share, 1)})
        return self._stacked(fits, found, self.rarity_fields)

    def _stacked(
        self, fits: Sequence[BlockFit], found: list[Columns], fields: Sequence[str]
    ) -> Floats:
        cells, *targets = found[0][fields[0]].shape
        answers = np.empty((cells, len(fields), len(fits), *targets))
        for place, (fit, own) in enumerate(zip(fits, found, strict=True)):
            columns = fit.columns | {
                "per_year": np.where(fit.columns["n"] > 0, fit.columns["per_period"], np.nan)
            }
            if self.covariate:
                columns |= {"slope_se": columns["error"], "trend": columns["kind"] == "scale"}
            for row, name in enumerate(fields):
                answers[:, row, place] = own[name] if name in own else columns[name][:, None, None]
        return answers


def _targets(fit: "TailFit", question: Question) -> Floats:
    """NaN for a target that the cell cannot reach."""
    kind = "p" if question.p else "return_period"
    t = np.full(len(getattr(question, kind)), np.nan)
    for place, target in enumerate(getattr(question, kind)):
        with suppress(Unusable):
            t[place] = fit.targets(question.model_copy(update={kind: (target,)}))[0].t
    return t


class _Cells:
    """The cells of a block that the compiled kernels answer. The others get NaN."""

    def __init__(self, asker: Asker, fit: BlockFit) -> None:
        from dxq.stats.pooling import Prior
        from dxq.stats.posterior import Tops

        self.asker, self.columns, self.own = asker, fit.columns, fit.own
        self.plain = fit.columns["status"] == 0
        self.plain[list(fit.own)] = False
        rows = slice(None) if self.plain.all() else self.plain
        self.tops = Tops(*(fit.columns[key][rows] for key in ("top", "n", "clustering")))
        shape, width = fit.columns["prior"][0].tolist()
        self.prior = None if np.isnan(shape) else Prior(shape, width)

    def _for_all(self, some: NDArray[Any]) -> NDArray[Any]:
        whole = np.full(
            (len(self.plain), *some.shape[1:]), np.nan if some.dtype.kind == "f" else 0, some.dtype
        )
        whole[self.plain] = some
        return whole

    def levels(self, t: Floats, level: float) -> Any:
        from dxq.stats.posterior import block_levels

        found = block_levels(self.tops, t[self.plain], self.prior, level)
        return type(found)(*map(self._for_all, found))

    def chances(self, values: Floats) -> Floats:
        """The tail probability of each value; from the sketch, for one below the top."""
        from dxq.stats.posterior import block_probabilities

        values, sketch = values[self.plain], self.columns["sketch"][self.plain]
        t = block_probabilities(self.tops, values, self.prior)
        rough = (sketch[:, None] > values[..., None]).mean(axis=2)
        kept = np.minimum(self.tops.top.shape[1] / self.tops.n, 1)[:, None]
        return self._for_all(np.where(np.isnan(t) & ~np.isnan(values), np.maximum(rough, kept), t))

    def views(self, at: Sequence[int]) -> list[View | None]:
        """The trends as they stand in each year."""
        if not self.asker.covariate:
            return [None]
        keys = ("kind", "slope", "error", "centre")
        kind, slope, error, centre = (self.columns[key][:, None] for key in keys)
        line = Trend(kind, slope, error, centre, self.asker.sign)
        curves: list[Floats] = []

        def calibrated(t: Floats) -> Floats:
            if not curves:  # every year asks for the same
                curves.append(self.levels(t, 0.9).calibrated)
            return curves[0]

        n = np.maximum(self.columns["n"], 1)
        return [line.at(value, calibrated, n) for value in self.asker.covariate.at(at)]
