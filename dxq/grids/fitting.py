"""From `values[cells, time]` to fits: `Fitter`'s steps, taken for a block of cells at once.

A cell that needs a model of its own (annual maxima, declustering, an off season) is handed to
`Fitter` as a `Series`. Only the methods that compute import numba, so a client need not.
"""

import io
import json
import math
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, Self

import numpy as np
from numpy.typing import NDArray

from dxq import durations
from dxq.errors import Unusable, UsageError
from dxq.grids.reading import Values
from dxq.selection.fitter import Fitter
from dxq.series import Series, in_season, month_numbers
from dxq.settings.candidates import ANNUAL
from dxq.settings.grid import GridOptions
from dxq.stats import trend
from dxq.store.flags import CELL_STATUSES
from dxq.timeline import with_rate

if TYPE_CHECKING:
    from dxq.model import TailFit

Pool = Mapping[str, Any] | None
Columns = dict[str, NDArray[Any]]

STATUS = {word: code for code, word in enumerate(CELL_STATUSES)}
POOLED_CELLS = 500  # more hardly change the pool, as neighbours tell the same
_VALUES_AT_ONCE = 1 << 20
_SKETCHED, _SKETCH_SIZE = 1024, 64
_GOLDEN = (5**0.5 - 1) / 2
_NETCDF_FILL = 9.969209968386869e36  # where nothing was written
_LARGEST = 1e100
_FEWEST_SPELLS = 10


@dataclass(frozen=True)
class BlockFit:
    """The fits of some cells for one duration, with the extremes as the upper tail."""

    columns: Columns  # each has a row per cell
    own: Mapping[int, "TailFit"] = field(default_factory=dict)  # of cells fitted one by one


def spread(count: int, most: int) -> NDArray[np.intp]:
    """Up to `most` of `count` places, spread evenly but in step with no row length or cycle."""
    if count <= most:
        return np.arange(count)
    return ((np.arange(most) + np.arange(most) * _GOLDEN % 1) * (count / most)).astype(np.intp)


@dataclass(frozen=True)
class BlockFitter:
    fitter: Fitter
    options: GridOptions
    axis: Series  # the times, and all else that the cells share
    valid: tuple[float, float] = (-math.inf, math.inf)

    @classmethod
    def of(
        cls, fitter: Fitter, options: GridOptions, axis: Series, valid: tuple[float, float]
    ) -> Self:
        """Refuses at once what no cell could answer."""
        axis = replace(axis, per_period=options.per_period, drop_zeros=options.zeros == "drop")
        made = cls(fitter, options, with_rate(axis), valid)
        try:
            if made.chosen.skip:
                raise Unusable(made.chosen.skip)
            for duration in fitter.design.duration:
                durations.totals(made.chosen, duration, fitter.design.aggregate)
            if fitter.covariate:
                if not axis.dated:
                    raise Unusable("a trend needs dates")
                fitter.covariate.at([*made.chosen.years(), *fitter.design.at])
            if made.named and not fitter.may_be_annual(made.chosen):
                raise Unusable(f"{made.named[0]} is for annual maxima: add --duration to take them")
        except Unusable as reason:
            raise UsageError(str(reason).replace("--time-column", "--dim")) from None
        return made

    @cached_property
    def chosen(self) -> Series:
        """The axis in the chosen months and years."""
        return self.fitter.chosen(self.axis)

    @property
    def sign(self) -> float:
        return 1.0 if self.fitter.question.tail == "upper" else -1.0

    @property
    def named(self) -> tuple[str, ...]:
        given = (name.lower() for name in self.fitter.question.candidates)
        return tuple(dict.fromkeys(name for name in given if name in ANNUAL))

    @property
    def pools(self) -> bool:
        pools = self.fitter.pools
        return self.fitter.may_be_annual(self.chosen) if pools is None else pools

    @property
    def goes_cell_by_cell(self) -> bool:
        """Whether every cell needs a model of its own, which takes twenty times as long."""
        has_spells = self.sign < 0 and self.fitter.design.duration and self.chosen.dated
        is_annual = has_spells or self.named or self.chosen.holds_annual_maxima
        return bool(is_annual or self.fitter.question.decluster)

    def clean(self, values: Values) -> Values:
        """With NaN for all that means no value. It copies only if there is such a one."""
        low, high = np.fmin.reduce(values, axis=None), np.fmax.reduce(values, axis=None)
        codes = [code for code in (*self.options.missing, _NETCDF_FILL) if low <= code <= high]
        if not codes and not (low < self.valid[0] or high > self.valid[1]):
            return values
        missing = (values < self.valid[0]) | (values > self.valid[1])
        for code in codes:  # which packing may have rounded
            missing |= np.abs(values - code) <= 1e-6 * abs(code)
        return np.where(missing, np.nan, values)

    def series(self, values: Values) -> Series:
        """One clean cell, as `dxq.fit` would take it."""
        series = replace(self.axis, values=values.astype(np.float64))
        if self.options.per_period or not np.isnan(values).any():
            return series
        return with_rate(replace(series, per_period=None, flags=(), notes=()))

    def fit(self, values: Values, pool: Pool = None, t: float = 0.0) -> list[BlockFit]:
        """For each duration. The fits keep enough values for tail probabilities up to `t`."""
        size = max(_VALUES_AT_ONCE // values.shape[1], 1)
        starts = range(0, len(values), size)
        spans = self.fitter.design.duration or (None,)
        pieces = []
        for start in starts:
            some = self.clean(values[start : start + size])
            pieces.append([self._fit(some, duration, pool, t) for duration in spans])
        return [
            BlockFit(
                {
                    key: np.concatenate([fit.columns[key] for fit in fits])
                    for key in fits[0].columns
                },
                {
                    s + i: own
                    for s, fit in zip(starts, fits, strict=True)
                    for i, own in fit.own.items()
                },
            )
            for fits in zip(*pieces, strict=True)
        ]

    def _in_season(self, values: Values) -> Values:
        if len(self.chosen.values) == len(self.axis.values):
            return values
        return values.take(self._season_steps, axis=1)

    @cached_property
    def _season_steps(self) -> NDArray[np.intp]:
        assert self.axis.times is not None
        months, season = month_numbers(self.axis.times, self.axis.calendar), self.fitter.season
        return np.flatnonzero(in_season(months, season.season, season.year_span))

    def _fit(self, whole: Values, duration: str | None, pool: Pool, t: float) -> BlockFit:
        from dxq.stats.posterior import summarise

        question, axis, values = self.fitter.question, self.chosen, self._in_season(whole)
        own_pool = (pool["durations"][duration] if pool and duration else pool) or {}
        low, high = np.fmin.reduce(values, axis=1), np.fmax.reduce(values, axis=1)
        status = np.select(
            [
                np.isnan(high),
                np.fmax(high, -low).astype(float) > _LARGEST,
                (low == 0) & (high == 0),
                low == high,
            ],
            [STATUS[word] for word in ("empty", "infinite", "dry", "constant")],
        )
        if (status == STATUS["infinite"]).any():
            values = np.where(status[:, None] == STATUS["infinite"], np.nan, values)
        columns: Columns = {"least": (low if self.sign > 0 else -high).astype(float)}
        size = 1
        if duration:
            axis, size = durations.totals(axis, duration, self.fitter.design.aggregate)
            values = self._totals(values, size)
            is_mean = self.fitter.design.aggregate == "mean"
            columns["growth"] = np.where(is_mean, -self.sign, trend.never_negative(low, high))
        if self.fitter.covariate:
            values = self._without_trend(values, own_pool.get("trend"), columns)
            status[(status == 0) & np.isnan(columns["slope"])] = STATUS["no_trend"]
        observed = _count(~np.isnan(values))
        if size > 1:
            peaks = durations.window_peaks(np.multiply(values, self.sign, dtype=float), size)
            values = np.where(peaks, values, np.nan)
        tops = summarise(
            values, self.sign, axis.drop_zeros, t * len(axis.values) / max(observed.max(), 1)
        )
        columns |= {
            "status": status,
            "top": tops.top,
            "n": tops.n,
            "clustering": tops.extremal_index,
            "per_period": (axis.per_period or np.nan) * (tops.n / np.maximum(observed, 1)),
            "coverage": observed / np.count_nonzero(~np.isnan(axis.values)),
            "prior": np.tile(
                [own_pool.get(key, np.nan) for key in ("shape", "width")], (len(values), 1)
            ),
            "sketch": self._sketch(values),
        }
        alone = self._has_off_season(whole, columns["coverage"])
        alone |= self.goes_cell_by_cell
        if duration and axis.dated and not alone.all():
            alone |= (tops.n < question.min_size) | self._may_bunch(values)
        status[(status == 0) & ~alone & (tops.n < question.min_size)] = STATUS["too_few"]
        own = {}
        for cell in np.flatnonzero(alone & (status == 0)).tolist():
            if fit := self._fit_alone(whole[cell], duration, pool, columns, cell):
                own[cell] = fit
        return BlockFit(columns, own)

    def _totals(self, values: Values, size: int) -> Values:
        places = np.cumsum(np.minimum(np.diff(self.chosen.steps(), prepend=0), 2))
        aggregate = self.fitter.design.aggregate
        if size == 1 or places[-1] + 1 == len(places):
            return (
                values
                if size == 1
                else durations.window_totals(values.astype(float), size, aggregate)
            )
        spaced = np.full((len(values), places[-1] + 1), np.nan)
        spaced[:, places] = values
        return durations.window_totals(spaced, size, aggregate).take(places, axis=1)

    @cached_property
    def _years(self) -> NDArray[np.int64]:
        return self.chosen.years()

    def yearly(self, values: Values) -> trend.Extremes:
        annual = self.fitter.may_be_annual(self.chosen)
        values, units = values.astype(float), self.axis.units
        return trend.yearly_extremes(values, self._years, self.sign, units, annual)

    def _without_trend(self, values: Values, pool: Pool, columns: Columns) -> Values:
        assert self.fitter.covariate
        line = trend.fit_block(self.yearly(values), self.fitter.covariate, pool)
        columns |= {key: getattr(line, key)[:, 0] for key in ("kind", "slope", "error", "centre")}
        return line.remove(values, self.fitter.covariate.at(self._years))

    def _sketch(self, values: Values) -> Values:
        """Quantiles of some of the values, falling, for what is too common to be in the top."""
        some = values.take(spread(values.shape[1], _SKETCHED), axis=1) * -self.sign
        if self.axis.drop_zeros:
            some[some == 0] = np.nan
        some.sort(axis=1)
        places = _count(~np.isnan(some))[:, None] * ((np.arange(_SKETCH_SIZE) + 0.5) / _SKETCH_SIZE)
        return -np.take_along_axis(some, places.astype(int), axis=1)

    def _has_off_season(self, values: Values, coverage: NDArray[Any]) -> NDArray[np.bool_]:
        """Which cells never have some month, and so have fewer values a year."""
        found = np.zeros(len(values), bool)
        gappy = np.flatnonzero((coverage > 0) & (coverage < 0.93))
        if gappy.size and self.axis.times is not None and self.axis.dated:
            months = month_numbers(self.axis.times, self.axis.calendar) % 12
            absent = np.isnan(values[gappy])
            never = [absent[:, months == month].all(axis=1) for month in np.unique(months)]
            found[gappy] = np.any(never, axis=0)
        return found

    def _may_bunch(self, peaks: Values) -> NDArray[np.bool_]:
        """At least the cells whose largest peaks share their years, by `durations.events`."""
        starts = np.flatnonzero(np.diff(self._years, prepend=self._years[0] - 1))
        maxima = np.fmax.reduceat(peaks, starts, axis=1)
        counts = _count(~np.isnan(maxima))
        falling = np.sort(np.partition(-peaks, len(starts) - 1, axis=1)[:, : len(starts)], axis=1)
        cut = -np.take_along_axis(falling, np.maximum(counts, 1)[:, None] - 1, axis=1)
        return durations.are_bunched(_count(maxima > cut), counts)

    def _fit_alone(
        self, values: Values, duration: str | None, pool: Pool, columns: Columns, cell: int
    ) -> "TailFit | None":
        design = self.fitter.design.model_copy(update={"duration": (duration,) * bool(duration)})
        # Any pool spares `Fitter` the search for a drift, which is made for the grid as a whole.
        pool = pool or {"durations": {duration: {"drift": None}}}
        try:
            [fit] = replace(self.fitter, design=design).fit(self.series(values), pool)
        except Unusable as reason:
            columns["status"][cell] = STATUS[
                "too_few" if "too few" in str(reason) else "not_fitted"
            ]
            return None
        columns["n"][cell], columns["per_period"][cell] = fit.n, fit.per_period or np.nan
        columns["top"][cell, :2] = fit.top[:2]
        return fit

    def evidence(self, values: Values) -> list[tuple[Any, Values]]:
        """For each cell that tells the pool something: that, and the extreme of each spell."""
        found = []
        for cell in self.clean(values) if len(values) else ():
            if not np.isnan(cell).all() and (told := self.fitter.evidence(self.series(cell))):
                turned = self.sign * self._in_season(cell[None])[0]
                found.append((told, np.fmax.reduceat(turned, self._spells)))
        return found

    @cached_property
    def _spells(self) -> NDArray[np.intp]:
        """Where each year starts, or each fortieth of a short record."""
        if self.chosen.dated:
            starts = np.flatnonzero(np.diff(self._years, prepend=self._years[0] - 1))
            if len(starts) >= _FEWEST_SPELLS:
                return starts
        return np.unique(np.arange(40) * len(self.chosen.values) // 40)

    def learn(self, evidence: Sequence[tuple[Any, Values]]) -> dict[str, Any]:
        """The pool, or None under `pool`, and how many cells it rests on."""
        if not evidence:
            return {"pool": None, "cells": 0, "effective": 0.0}
        told, extremes = zip(*evidence, strict=True)
        effective = effective_count(np.array(extremes, float))
        pool = self.fitter.learn(told, effective / len(told))
        return {"pool": pool, "cells": len(told), "effective": round(effective, 1)}

    def drift_evidence(self, values: Values) -> Columns:
        """The yearly extremes of a few cells, unless a trend is fitted or the record is short."""
        if (
            not len(values)
            or self.fitter.covariate
            or not self.chosen.dated
            or np.ptp(self._years) < 20
        ):
            return {}
        values = self._in_season(self.clean(values))
        found = self.yearly(np.where(np.isfinite(values), values, np.nan))
        return {key: np.asarray(value) for key, value in vars(found).items()}

    def selected(self, values: Values, pool: Pool, shape: tuple[int, ...]) -> NDArray[np.float64]:
        """The paper's selectors' levels, by cell, selector, and the `shape` of the targets."""
        found = np.full((len(values), len(self.options.selectors), *shape), np.nan)
        spans = self.fitter.design.duration or (None,)
        for cell, own in zip(found, self.clean(values), strict=True):
            rows = self.fitter.answer(self.series(own), pool).summary
            if rows["status"][0] == "ok":
                estimates, names = np.array(rows["estimate"], float), np.array(rows["selector"])
                lengths = np.array(rows.get("duration", [None] * len(names)), object)
                for levels, selector in zip(cell, self.options.selectors, strict=True):
                    for level, duration in zip(levels, spans, strict=True):
                        with suppress(ValueError):  # it has no level for this duration
                            level[:] = estimates[
                                (names == selector) & (lengths == duration)
                            ].reshape(level.shape)
        return found


def _count(mask: NDArray[np.bool_]) -> NDArray[np.int64]:
    """Along each row, several times as fast as a sum."""
    return np.asarray(np.bitwise_count(np.packbits(mask, axis=1)).sum(axis=1, dtype=np.int64))


def effective_count(extremes: NDArray[np.float64]) -> float:
    """How many independent cells would tell as much about the tail's shape as these do.

    Each row holds a cell's yearly extremes. Where two cells' extremes have the rank correlation r,
    their errors in the shape are taken to have the correlation r², which gives Kish's design
    effect. What chance alone adds to r² is taken off.
    """
    known = np.isfinite(extremes)
    ranks = np.where(known, extremes, np.inf)
    ranks = (ranks[:, :, None] > ranks[:, None]).sum(axis=2, dtype=float) * known
    ranks -= (
        known * ranks.sum(axis=1, keepdims=True) / np.maximum(known.sum(axis=1, keepdims=True), 1)
    )
    lengths = np.linalg.norm(ranks, axis=1)
    scores = ranks[lengths > 0] / lengths[lengths > 0, None]
    count, chance = len(scores), 1 / max(known.any(axis=0).sum() - 1, 2)
    if count < 2:
        return float(count)
    squares = (np.sum((scores.T @ scores) ** 2) - count) / (count * (count - 1))
    shared = min(max((squares - chance) / (1 - chance), 0.0), 1.0)
    return float(count / (1 + (count - 1) * shared))


def pack(fits: Sequence[BlockFit], **more: NDArray[Any]) -> bytes:
    """A block's fits and any other arrays, as NumPy's .npz."""
    arrays: dict[str, Any] = dict(more)
    for place, fit in enumerate(fits):
        rows = {cell: {"unit": "", **own.to_row()} for cell, own in fit.own.items()}
        own = np.frombuffer(json.dumps(rows, default=np.ndarray.tolist).encode(), np.uint8)
        arrays |= {f"{place}/{key}": column for key, column in {**fit.columns, "own": own}.items()}
    np.savez(stream := io.BytesIO(), **arrays)
    return stream.getvalue()


def unpack(arrays: Mapping[str, NDArray[Any]]) -> Iterable[BlockFit]:
    from dxq.model import TailFit

    for place in range(sum(key.endswith("/own") for key in arrays)):
        columns = group(arrays, f"{place}/")
        rows = json.loads(columns.pop("own").tobytes())
        yield BlockFit(columns, {int(cell): TailFit.from_row(row) for cell, row in rows.items()})


def group(arrays: Mapping[str, NDArray[Any]], prefix: str) -> Columns:
    return {key.removeprefix(prefix): arrays[key] for key in arrays if key.startswith(prefix)}
