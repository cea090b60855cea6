"""A fitted tail: the level for any probability and the probability of any value, without data."""

import json
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from decimal import Decimal
from functools import cached_property
from typing import Any, Self

import numpy as np

from dxq.errors import Unusable
from dxq.settings.question import Question
from dxq.stats.annual import AnnualFit, AnnualSample, fit_annual
from dxq.stats.candidates import Floats
from dxq.stats.pooling import Prior
from dxq.stats.posterior import (
    Levels,
    Tops,
    block_levels,
    posterior_levels,
    tail_probabilities,
    top_size,
)
from dxq.stats.trend import Covariate, Trend, View

RAREST = 1e-16  # any rarer, and p would be stored as 1
# A record carries at least the first of these multiples of its length, and at most the last. In
# between, it stops where calibrated lies this much further from the mean than robust does.
_REACHES, _MOSTLY_DOUBT = (10.0, 22.0, 46.0, 100.0), 2.0
_PART_YEAR_REACH = 4.0  # of a record that has not seen every season
_SHARE_RANKS = (0.5, 100.0)  # where the two shares of peaks hold
_SKETCH_SIZE = 256
_FARTHEST_YEARS = 200
_REMEMBERED = 8


@dataclass(frozen=True, slots=True)
class Target:
    p: float  # as it was asked for
    return_period: float | None
    t: float  # the tail probability in the sample that is fitted


@dataclass(frozen=True, eq=False)
class TailFit:
    """All that the posterior depends on, so that a later question gets a fresh run's answer.

    Arrays and levels are the data times `sign`, so that the extremes are always the upper tail.
    """

    unit: str
    n: int
    sign: float
    top: Floats  # the largest of the values fitted, falling
    minimum: float  # these three are in the data's own sign
    maximum: float
    mean: float
    extremal_index: float  # as reported
    clustering: float  # the extremal index of near neighbours, which discounts the sample
    per_period: float | None = None  # fitted values per period
    clusters: int | None = None  # if declustered
    peak_share: float = 1.0  # of the extremes, that are the peak of their cluster
    far_share: float | None = None  # the same beyond the record, where clusters may be smaller
    prior: Prior | None = None
    sketch: Floats = field(default_factory=lambda: np.empty(0))  # the rest, at `_sketch_ranks`
    burst: int = 0  # so many of the largest values came at once, and stand far above the others
    annual: Mapping[str, Any] | None = None  # for annual maxima: the rest of their sample, and pool
    named: Sequence[str] = ()  # the agencies' methods whose levels are given beside ours
    duration: str | None = None  # as it was typed
    growth: int = 0  # 1 if a longer duration cannot have a lower level, -1 if not a higher one
    trend: Trend | None = None  # if so, `top` and `sketch` are of what it leaves
    covariate: Covariate | None = None
    years: Sequence[int] = ()  # with a trend, the record's first and last
    year: int | None = None  # with a trend, that of the levels: at first the record's last
    dated: bool = False
    units: str = ""
    period: str = "year"
    flags: Sequence[str] = ()  # these two hold for every target
    notes: Sequence[str] = ()

    @property
    def tail(self) -> str:
        return "upper" if self.sign > 0 else "lower"

    def at(self, year: int) -> Self:
        """The fit as it stands in another year."""
        if self.trend is None:
            raise Unusable("a level for a given year needs a fit that was made with --trend")
        first, last = self.years or (year, year)
        if not first - _FARTHEST_YEARS <= year <= last + _FARTHEST_YEARS:
            raise Unusable(
                f"{year} is too far from the record, {first}-{last}, for its trend to hold"
            )
        moved = replace(self, year=year)
        vars(moved).update(_annual_fit=self._annual_fit, _solved=self._solved)
        return moved

    def levels(self, t: Floats, level: float = 0.9) -> Levels:
        """The robust and calibrated levels, and an interval of coverage `level`, at each t."""
        if not self.trend:
            return self._steady_levels(t, level)
        return self._view.levels(self._steady_levels(t, level), level)

    def move(self, values: Any) -> Any:
        """From what the trend leaves, to the fit's year."""
        return self._view.move(values) if self.trend else values

    @cached_property
    def _view(self) -> View:
        assert self.trend and self.covariate
        value = float(self.covariate.at([self.year])[0])
        return self.trend.at(value, lambda t: self._steady_levels(t, 0.9).calibrated, self.n)

    @cached_property
    def _annual_fit(self) -> AnnualFit | None:
        return fit_annual(self.annual_sample(), self.annual["pool"]) if self.annual else None

    @cached_property
    def _solved(self) -> dict[tuple[bytes, float], Levels]:
        """The last few answers without the trend: every year asks for the same ones."""
        return {}

    def _steady_levels(self, t: Floats, level: float) -> Levels:
        if known := self._solved.get((t.tobytes(), level)):
            return known
        if self._annual_fit:
            levels = Levels(*self._annual_fit.levels(t, level))
        else:
            top = self._top(top_size(self.n, float(t.max())))
            levels = posterior_levels(top, self.n, t, self.prior, level, self.clustering)
        if self.trend:
            if len(self._solved) > _REMEMBERED:
                self._solved.clear()
            self._solved[t.tobytes(), level] = levels
        return levels

    def _top(self, depth: int) -> Floats:
        if depth <= len(self.top):
            return self.top
        ranks = _sketch_ranks(len(self.top), self.n, len(self.sketch))
        return np.append(self.top, np.interp(np.arange(len(self.top), depth), ranks, self.sketch))

    def annual_sample(self) -> AnnualSample:
        assert self.annual is not None
        true_zero, historic, years = (self.annual[key] for key in ("zero", "historic", "years"))
        return AnnualSample(self.top, true_zero, tuple(historic), years)

    def tail_probability(self, values: Floats) -> Floats:
        """The least t whose calibrated level is no more extreme than each value; 0 beyond all."""
        values = self.sign * np.asarray(values, np.float64)
        if self.trend:
            values = self._view.residual(values)
        if self._annual_fit:
            return self._annual_fit.probability(values)
        top = self._top(self.n) if (values < self.top[-1]).any() else self.top
        found = tail_probabilities(top, self.n, values, self.prior, self.clustering)
        return np.where(values < top[-1], 1.0, found)

    def reach(self, asked: float = math.inf) -> float:
        """How many times its own length the record can carry; any figure if `asked` is safe."""
        if self.dated and self.period == "year" and self.n < 0.9 * (self.per_period or 0):
            return _PART_YEAR_REACH
        if asked <= _REACHES[0]:
            return _REACHES[0]
        levels = self.levels(1 / np.multiply(self.n, _REACHES))
        mean = self.move(self.sign * self.mean)
        with np.errstate(over="ignore"):
            doubt = (levels.calibrated - mean) / np.maximum(levels.robust - mean, 1e-300)
        doubt = np.minimum(doubt, 1e6)
        return math.exp(np.interp(_MOSTLY_DOUBT, np.maximum.accumulate(doubt), np.log(_REACHES)))

    def share_of_peaks(self, t: Any, among_peaks: bool = False) -> Any:
        """The share of the values beyond tail probability t that are their cluster's peak.

        It moves from `peak_share` among the largest values to `far_share` beyond them all.
        """
        if self.far_share is None:
            return self.peak_share
        shares = np.log([self.far_share, self.peak_share])
        knots = np.log(np.divide(_SHARE_RANKS, self.n)) + among_peaks * shares
        return np.exp(np.interp(np.log(np.maximum(t, 1e-300)), knots, shares))

    def targets(self, question: Question) -> list[Target]:
        """The tail probabilities of the question's targets. Raises Unusable."""
        share, per_period = self.peak_share, self.per_period
        asked = [(p, tail_probability_of(p, self.sign)) for p in question.p]
        if not asked and not question.return_period:
            asked = [(1 - 1 / (2 * self.n), 1 / (2 * self.n))]
        asked = [(p, t * float(self.share_of_peaks(t))) for p, t in asked]
        targets = [Target(p, 1 / (per_period * t) if per_period else None, t) for p, t in asked]
        targets += [self._period_target(period) for period in question.return_period]
        for target in targets:
            if target.t < RAREST * share:
                raise Unusable(f"the target is too rare: its tail probability is below {RAREST:g}")
            if self.clusters and self.clusters <= target.t * self.n:
                raise Unusable(
                    f"the target lies below all {self.clusters:,} cluster peaks; "
                    "ask for a rarer one, or leave out --decluster"
                )
        # A p and a return period may be one target, and the tables tell targets apart by p.
        return list({target.p: target for target in targets}.values())

    def _period_target(self, period: float) -> Target:
        if self.per_period is None:
            raise Unusable(
                "a return period needs the number of values per period, which is not known: "
                "give --time-column or --per-period, or ask with --p"
            )
        values, share = self.per_period * period, self.peak_share
        if values * share <= 1:
            raise Unusable(
                f"a return period of {period:g} is too short for this sample, which has "
                f"{self.per_period:.4g} values per period; "
                f"it must exceed {1 / (self.per_period * share):.4g}"
            )
        share = float(self.share_of_peaks(1 / values, among_peaks=True))
        return Target(1 - 1 / (values * share), period, 1 / values)

    def sketched(self, fitted: Floats) -> Self:
        """With a top of fixed size and a sketch of the other values, to answer for any t."""
        depth = self.n if self.annual is not None else top_size(self.n, 0.0)
        if self.n <= depth + _SKETCH_SIZE:
            return self if len(self.top) == self.n else replace(self, top=-np.sort(-fitted))
        ranks = _sketch_ranks(depth, self.n, _SKETCH_SIZE)
        return replace(self, top=self.top[:depth], sketch=np.sort(fitted)[::-1][ranks])

    def to_row(self) -> dict[str, Any]:
        """The columns of `tails` that hold the fit."""
        facts = {name: getattr(self, name) for name in _FACTS}
        return {
            "fit": json.dumps(facts, default=vars),
            "fit_top": self.top,
            "fit_sketch": self.sketch,
        }

    @classmethod
    def from_row(cls, row: Mapping[str, Any]) -> Self:
        facts = json.loads(row["fit"])
        for name, kind in (("prior", Prior), ("trend", Trend), ("covariate", Covariate)):
            facts[name] = facts[name] and kind(**facts[name])
        top, sketch = (np.array(row[name], np.float64) for name in ("fit_top", "fit_sketch"))
        return cls(unit=row["unit"], top=top, sketch=sketch, **facts)


_FACTS = [each.name for each in fields(TailFit) if each.name not in ("unit", "top", "sketch")]


def solve_together(asked: Mapping[TailFit, Floats], level: float) -> dict[TailFit, Levels]:
    """The `levels` of the plain ones among many fits, each at its own t, in few kernel calls."""
    alike: dict[Any, list[TailFit]] = {}
    for fit, t in asked.items():
        is_plain = type(fit) is TailFit and not (fit.trend or fit.annual)
        if is_plain and top_size(fit.n, float(t.max())) <= len(fit.top):
            alike.setdefault((fit.prior, len(t)), []).append(fit)
    found = {}
    for (prior, _), fits in alike.items():
        block = block_levels(_tops_of(fits), [asked[fit] for fit in fits], prior, level)
        models = zip(*(column.tolist() for column in block[4:]), strict=True)
        for row, (fit, model) in enumerate(zip(fits, models, strict=True)):
            robust, calibrated, lower, upper = (curves[row] for curves in block[:4])
            name = f"top{model[1]}" if model[1] else "empirical"
            found[fit] = Levels(robust, calibrated, lower, upper, name, *model)
    return found


def _tops_of(fits: Sequence[TailFit]) -> Tops:
    top = np.full((len(fits), max(len(fit.top) for fit in fits)), np.nan)
    for row, fit in zip(top, fits, strict=True):
        row[: len(fit.top)] = fit.top
    return Tops(top, np.array([fit.n for fit in fits]), np.array([fit.clustering for fit in fits]))


def _sketch_ranks(first: int, n: int, size: int) -> np.ndarray:
    """Places in the falling sample, evenly spread in the log odds of their tail probability."""
    odds = np.geomspace(first / (n - first + 1), n, size)
    return np.clip(np.rint((n + 1) * odds / (1 + odds)).astype(np.int64) - 1, first - 1, n - 1)


def tail_probability_of(p: float, sign: float) -> float:
    # Nobody asks the lower tail for a high quantile, so there p and 1 - p mean the same.
    if sign < 0 and p < 0.5:
        return p
    # In decimal, as p was written: 1 - 0.9999 in binary falls short of 1/10,000.
    return min(float(1 - Decimal(repr(p))), 1 - RAREST)
