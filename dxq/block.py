"""Many fits side by side, asked at once. Arrays have a row per fit, and the upper tail's sign."""

from collections.abc import Sequence
from decimal import Decimal
from functools import cached_property
from operator import attrgetter
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from dxq.model import Solver, TailFit
from dxq.settings.question import Question
from dxq.stats.annual import AnnualFits, EmpiricalFits
from dxq.stats.annual_moments import AnnualSample
from dxq.stats.candidates import Floats
from dxq.stats.posterior import BlockLevels, block_levels, block_probabilities
from dxq.stats.tops import Tops, top_size
from dxq.stats.trend import Steady, Trend, View

RAREST = 1e-16  # any rarer, and p would be stored as 1
_GAUGES_AT_ONCE = 32  # whose draws stay in the processor's cache


class Target(NamedTuple):
    column: int  # of the block's targets
    p: float  # as it was asked for
    return_period: float | None
    t: float  # the tail probability in the sample that is fitted


class Targets(NamedTuple):
    """By fit and target. `t` is NaN for one that a fit cannot have, and `faults` says why."""

    p: Floats
    return_period: Floats
    t: Floats
    faults: dict[int, str]

    def of_fit(self, row: int) -> list[Target]:
        """A p and a return period may be one target, and the tables tell targets apart by p."""
        own = zip(*(each[row].tolist() for each in self[:3]), strict=True)
        found = (
            Target(j, p, period if period > 0 else None, t) for j, (p, period, t) in enumerate(own)
        )
        return list({target.p: target for target in found}.values())


def tail_probability_of(p: float, sign: float) -> float:
    # Nobody asks the lower tail for a high quantile, so there p and 1 - p mean the same.
    if sign < 0 and p < 0.5:
        return p
    # In decimal, as p was written: 1 - 0.9999 in binary falls short of 1/10,000.
    return min(float(1 - Decimal(repr(p))), 1 - RAREST)


class FitBlock:
    """Fits of one tail that were made with the same options."""

    def __init__(self, fits: Sequence[TailFit], places: Any = 0) -> None:
        """`places` numbers each unit's fits from 0. They lie together, shortest duration first."""
        self.fits, self.places, self.sign = fits, np.asarray(places), fits[0].sign
        self._columns: dict[str, Floats] = {}
        self._curve: Floats | None = None
        self._targets: tuple[Question, Targets] | None = None

    @classmethod
    def of_units(cls, units: Sequence[Sequence[TailFit]]) -> Self:
        places = [place for own in units for place in range(len(own))]
        return cls([fit for own in units for fit in own], places)

    def __len__(self) -> int:
        return len(self.fits)

    def __getitem__(self, name: str) -> Floats:
        """A number of each fit, such as `n` or `trend.slope`, as a column. None is NaN."""
        if name not in self._columns:
            self._columns[name] = np.array(list(map(attrgetter(name), self.fits)), float)[:, None]
        return self._columns[name]

    def shares_of_peaks(self, t: Floats, among_peaks: bool = False) -> Floats:
        shares = self["peak_share"].repeat(t.shape[1], axis=1)
        for row in [row for row, fit in enumerate(self.fits) if fit.far_share]:
            shares[row] = self.fits[row].share_of_peaks(t[row], among_peaks)
        return shares

    def targets(self, question: Question) -> Targets:
        if self._targets is None or self._targets[0] is not question:
            self._targets = question, self._work_out(question)
        return self._targets[1]

    def _work_out(self, question: Question) -> Targets:
        n, rate, share = self["n"], self["per_period"], self["peak_share"]
        count = len(question.p) or int(not question.return_period)
        p, periods, t = np.empty((3, len(self), count + len(question.return_period)))
        if count:
            asked = [tail_probability_of(each, self.sign) for each in question.p] or 1 / (2 * n)
            t[:, :count], p[:, :count] = asked, question.p or 1 - 1 / (2 * n)
            t[:, :count] *= self.shares_of_peaks(t[:, :count])
            periods[:, :count] = 1 / (rate * t[:, :count])
        if question.return_period:
            periods[:, count:], values = question.return_period, rate * question.return_period
            t[:, count:] = 1 / values
            p[:, count:] = 1 - 1 / (values * self.shares_of_peaks(1 / values, among_peaks=True))
        is_fault = ~(t >= RAREST * share) | (self["clusters"] <= t * n) & (self["clusters"] > 0)
        is_fault[:, count:] |= t[:, count:] >= share
        rows = np.flatnonzero(is_fault.any(axis=1)).tolist() if is_fault.any() else ()
        faults = {row: _fault(self.fits[row], question, t[row]) for row in rows}
        return Targets(p, periods, np.where(is_fault, np.nan, t), faults)

    def levels(self, t: Floats, level: float = 0.9) -> BlockLevels:
        """Of what any trend leaves; with an interval of coverage `level`."""
        if len(self._solvers) == 1:
            return BlockLevels(*self._solvers[0][1].levels(t, level))
        found = BlockLevels.unknown(*t.shape)
        for rows, solver in self._solvers:
            for whole, part in zip(found, solver.levels(t[rows], level), strict=True):
                whole[rows] = part
        return found

    def probabilities(self, values: Floats, view: View | Steady) -> Floats:
        """The least t whose calibrated level is no more extreme than each value; 0 beyond all."""
        values, found = view.residual(values), np.empty(values.shape)
        for rows, solver in self._solvers:
            found[rows] = solver.probabilities(values[rows])
        return np.where(np.isnan(values), np.nan, found)

    def years(self, at: Sequence[int]) -> Floats:
        """By fit, those that a question is answered for: by default, the last of its record."""
        return np.ones_like(self["year"]) * at if at else self["year"]

    def view(self, years: Floats) -> View | Steady:
        """The trends as they stand, each in its own one of these years."""
        if not (covariate := self.fits[0].covariate):
            return Steady()
        kinds = np.array(list(map(attrgetter("trend.kind"), self.fits)))[:, None]
        line = Trend(
            kinds, self["trend.slope"], self["trend.error"], self["trend.centre"], self.sign
        )
        return line.at(covariate.at(years)[:, None], self._calibrated_curve, self["n"])

    def _calibrated_curve(self, t: Floats) -> Floats:
        if self._curve is None:  # every year asks for the same t
            self._curve = np.empty(t.shape)
            for rows, solver in self._solvers:
                self._curve[rows] = solver.calibrated(t[rows])
        return self._curve

    @cached_property
    def _solvers(self) -> list[tuple[list[int], Solver]]:
        """The fits, in groups that one call of a kernel can answer."""
        found: list[tuple[list[int], Solver]] = []
        tails: dict[Any, list[int]] = {}
        pools, samples, unfitted = list[Any](), dict[int, AnnualSample](), []
        gauges: dict[int, list[int]] = {}
        for row, fit in enumerate(self.fits):
            if fit.curves:
                found.append(([row], fit.curves))
            elif fit.annual is None:
                tails.setdefault(fit.prior, []).append(row)
            elif samples.setdefault(row, fit.annual_sample()).fittable:
                pool = fit.annual["pool"]
                pools += [pool] * (pool not in pools)
                gauges.setdefault(pools.index(pool), []).append(row)
            else:
                unfitted.append(row)
        found += [(rows, _Tails([self.fits[row] for row in rows])) for rows in tails.values()]
        for place, every in gauges.items():
            for start in range(0, len(every), _GAUGES_AT_ONCE):
                rows = every[start : start + _GAUGES_AT_ONCE]
                found.append((rows, AnnualFits([samples[row] for row in rows], pools[place])))
        if unfitted:
            found.append((unfitted, EmpiricalFits([samples[row] for row in unfitted])))
        return found


def _fault(fit: TailFit, question: Question, t: Floats) -> str:
    if question.return_period and fit.per_period is None:
        return (
            "a return period needs the number of values per period, which is not known: "
            "give --time-column or --per-period, or ask with --p"
        )
    peaks = (fit.per_period or 0) * fit.peak_share
    if short := [period for period in question.return_period if period * peaks <= 1]:
        return (
            f"a return period of {short[0]:g} is too short for this sample, which has "
            f"{fit.per_period:.4g} values per period; it must exceed {1 / peaks:.4g}"
        )
    if t.min() < RAREST * fit.peak_share:
        return f"the target is too rare: its tail probability is below {RAREST:g}"
    return (
        f"the target lies below all {fit.clusters:,} cluster peaks; "
        "ask for a rarer one, or leave out --decluster"
    )


def tops_of(fits: Sequence[TailFit]) -> Tops:
    top = np.full((len(fits), max(len(fit.top) for fit in fits)), np.nan)
    for row, fit in zip(top, fits, strict=True):
        row[: len(fit.top)] = fit.top
    return Tops(top, np.array([fit.n for fit in fits]), np.array([fit.clustering for fit in fits]))


class _Tails:
    """GPD tails with one prior. What lies below a fit's top is answered from its sketch."""

    def __init__(self, fits: Sequence[TailFit]) -> None:
        self._fits, self._prior, self._tops = fits, fits[0].prior, tops_of(fits)
        self._depths = np.array([len(fit.top) for fit in fits])

    def _deep(self, row: int, depth: int) -> Tops:
        _, n, clustering = (each[row : row + 1] for each in self._tops)
        return Tops(self._fits[row].deep_top(depth)[None], n, clustering)

    def calibrated(self, t: Floats) -> Floats:
        return block_levels(self._tops, t, self._prior).calibrated

    def levels(self, t: Floats, level: float) -> BlockLevels:
        needed = top_size(self._tops.n[:, None], t)
        is_below: NDArray[np.bool_] = needed > self._depths[:, None]
        found = block_levels(self._tops, np.where(is_below, np.nan, t), self._prior, level)
        for row in np.flatnonzero(is_below.any(axis=1)).tolist():
            if not self._fits[row].rough:
                own = block_levels(self._deep(row, needed[row].max()), t[row], self._prior, level)
                for whole, part in zip(found, own, strict=True):
                    whole[row] = part[0]
        return found

    def probabilities(self, values: Floats) -> Floats:
        found = block_probabilities(self._tops, values, self._prior)
        is_below = np.isnan(found) & ~np.isnan(values)
        for row in np.flatnonzero(is_below.any(axis=1)).tolist():
            fit, t = self._fits[row], np.ones(values.shape[1])
            if fit.rough:
                t = np.maximum(
                    (fit.sketch > values[row, :, None]).mean(axis=1), len(fit.top) / fit.n
                )
            elif len(fit.top) < fit.n:
                t = np.fmin(
                    block_probabilities(self._deep(row, fit.n), values[row], self._prior)[0], 1
                )
            found[row] = np.where(is_below[row], t, found[row])
        return found
