"""From `values[cells, time]` to the Fitter's panels, and from its fits to a block's file."""

import io
import json
import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, Self

import numpy as np
from numpy.typing import NDArray

from dxq import durations
from dxq.errors import Unusable, UsageError
from dxq.model import TailFit, from_arrays, to_arrays
from dxq.panel import Panel, Rows, Values
from dxq.selection.fitter import Fitter, UnitFits
from dxq.selection.pool import Evidence, Pool, independent
from dxq.series import Series
from dxq.settings.grid import GridOptions
from dxq.stats.pooling import Prior
from dxq.stats.trend import Covariate, Trend
from dxq.store.flags import CELL_STATUSES
from dxq.timeline import with_rate, with_rates

if TYPE_CHECKING:
    from dxq.selection.contest import Analysis

Columns = dict[str, NDArray[Any]]

STATUS = {word: code for code, word in enumerate(CELL_STATUSES)}
_VALUES_AT_ONCE, _CELLS_AT_ONCE = 1 << 20, 256
_NETCDF_FILL = 9.969209968386869e36  # where nothing was written


@dataclass(frozen=True)
class CellFits:
    """Some cells. The fits are those with the status `ok`, by cell and then by duration."""

    status: NDArray[np.int8]  # these two are by cell and duration
    n: NDArray[np.int64]
    fits: Sequence[TailFit]
    analyses: Sequence["Analysis"] = field(default=())  # for each fit, where selectors are mapped

    def runs(self) -> Iterator[tuple[slice, "CellFits"]]:
        ends = np.append(0, np.count_nonzero(self.status == 0, axis=1).cumsum())
        for start in range(0, len(self.status), _CELLS_AT_ONCE):
            run = slice(start, stop := min(start + _CELLS_AT_ONCE, len(self.status)))
            yield run, CellFits(self.status[run], self.n[run], self.fits[ends[start] : ends[stop]])


@dataclass(frozen=True)
class CellFitter:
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
        made, design, season = cls(fitter, options, axis, valid), fitter.design, fitter.season
        if not axis.dated and (fitter.covariate or season.months or season.years):
            raise UsageError("a trend, --months and --years need dates: give --dim")
        if design.duration and not (axis.dated or axis.per_period):
            raise UsageError("a duration needs dates: give --dim, or --per-period")
        try:
            if made.chosen.axis.skip:
                raise Unusable(made.chosen.axis.skip)
            for duration in design.duration:
                durations.totals(made.chosen, duration, design.aggregate)
            if fitter.covariate:
                fitter.covariate.at(made.chosen.years)
        except Unusable as reason:
            raise UsageError(str(reason)) from None
        if (named := fitter.question.named) and not fitter.may_be_annual(made.chosen):
            raise UsageError(f"{named[0]} is for annual maxima: add --duration to take them")
        return made

    @cached_property
    def chosen(self) -> Panel:
        """A cell without gaps, in the chosen months and years."""
        return self.fitter.chosen(Panel.of(with_rate(self.axis)))

    @property
    def pools(self) -> bool:
        pools = self.fitter.pools
        return self.fitter.may_be_annual(self.chosen) if pools is None else pools

    @property
    def is_slow(self) -> bool:
        """Whether a cell takes several times as long as a plain one."""
        question, design = self.fitter.question, self.fitter.design
        has_spells = question.sign < 0 and design.duration and self.axis.dated
        is_annual = has_spells or question.named or self.chosen.is_annual.any()
        return bool(is_annual or question.decluster or self.options.selectors)

    def clean(self, values: Values) -> Values:
        """With NaN for all that means no value. It copies only if there is such a one."""
        has_floor, high = (
            self.options.missing or self.valid[0] > -math.inf,
            np.fmax.reduce(values, None),
        )
        low = np.fmin.reduce(values, None) if has_floor else -math.inf
        codes = [code for code in (*self.options.missing, _NETCDF_FILL) if low <= code <= high]
        if not codes and not (low < self.valid[0] or high > self.valid[1]):
            return values
        missing = (values < self.valid[0]) | (values > self.valid[1])
        for code in codes:  # which packing may have rounded
            missing |= np.abs(values - code) <= 1e-6 * abs(code)
        return np.where(missing, np.nan, values)

    def runs(self, cells: int) -> list[slice]:
        """So many cells, in runs whose working arrays stay small."""
        size = min(max(_VALUES_AT_ONCE // len(self.axis.values), 1), _CELLS_AT_ONCE)
        return [slice(start, start + size) for start in range(0, cells, size)]

    def _panels(self, values: Values) -> tuple[Rows, list[Panel]]:
        """The panels, and where each cell is among all their units."""
        rows, panels = zip(*with_rates(self.axis, self.clean(values)), strict=True)
        return np.argsort(np.concatenate(rows)), list(panels)

    def fit(self, values: Values, pool: Pool = None) -> CellFits:
        """Of one run. The fits keep enough values for the fitter's own question."""
        order, panels = self._panels(values)
        found = self.fitter.fit(panels, pool, "rough", self.options.selectors)
        return _by_cell([found[place] for place in order], self.fitter.durations)

    def evidence(self, values: Values) -> list[Evidence]:
        told = []
        for run in self.runs(len(values)):
            order, panels = self._panels(values[run])
            found = self.fitter.evidence(panels)
            told += [found[place] for place in order]
        return list(filter(None, told))

    def learn(self, evidence: Sequence[Evidence]) -> dict[str, Any]:
        """The pool, or None under `pool`, and how many cells it rests on."""
        effective = round(independent(evidence), 1) if evidence else 0.0
        return {"pool": self.fitter.learn(evidence), "cells": len(evidence), "effective": effective}

    def drift_evidence(self, values: Values) -> Columns:
        """The yearly extremes of a few cells, for a note on the grid as a whole."""
        if not len(values) or self.fitter.covariate or not self.fitter.may_drift(self.chosen).any():
            return {}
        values = self.clean(values)
        panel = Panel.of(self.axis, np.where(np.isfinite(values), values, np.nan))
        found = self.fitter.yearly(self.fitter.chosen(panel))
        return {key: np.asarray(value) for key, value in vars(found).items()}


def _by_cell(units: Sequence[UnitFits], spans: Sequence[str | None]) -> CellFits:
    status, n = (np.zeros((len(units), len(spans)), kind) for kind in (np.int8, np.int64))
    for cell, unit in enumerate(units):
        for duration, fault in unit.faults.items():
            place = cell, spans.index(duration)
            status[place], n[place] = STATUS[fault.status], fault.n
    fits = [fit for unit in units for fit in unit.fits]
    n[status == 0] = [fit.n for fit in fits]
    return CellFits(status, n, fits, [each for unit in units for each in unit.analyses])


def pack(runs: Sequence[CellFits], **more: NDArray[Any]) -> bytes:
    """The fits of a block's runs and any other arrays, as NumPy's .npz."""
    arrays: dict[str, Any] = dict(more)
    arrays |= {key: np.vstack([getattr(run, key) for run in runs]) for key in ("status", "n")}
    fits = to_arrays([fit for run in runs for fit in run.fits])
    arrays |= {f"fits/{key}": own for key, own in fits.items()}
    np.savez(stream := io.BytesIO(), **arrays)
    return stream.getvalue()


def unpack(arrays: Mapping[str, NDArray[Any]], shared: Any) -> CellFits:
    """`shared` is the grid's Asker, which format 2 needs."""
    if "status" in arrays:
        return CellFits(arrays["status"], arrays["n"], from_arrays(group(arrays, "fits/")))
    spans = [group(arrays, f"{place}/") for place in range(len(shared.durations) or 1)]
    status, n = (np.column_stack([own[key] for own in spans]) for key in ("status", "n"))
    by_span = [dict(_fits_of_format_2(own, shared)) for own in spans]
    fits = [by_span[place][cell] for cell, place in np.argwhere(status == 0).tolist()]
    return CellFits(status, n, fits)


def _fits_of_format_2(columns: Columns, shared: Any) -> Iterator[tuple[int, TailFit]]:
    """One duration: columns by cell, and under `own` the rows of cells that were fitted singly."""
    own, sign = json.loads(columns["own"].tobytes()), shared.sign
    covariate: Covariate | None = shared.covariate
    for cell in np.flatnonzero(columns["status"] == 0).tolist():
        row = {key: column[cell] for key, column in columns.items() if key != "own"}
        if str(cell) in own:
            yield cell, replace(TailFit.from_row(own[str(cell)]), year=shared.last_year, years=())
            continue
        top = row["top"][~np.isnan(row["top"])]
        low, high = sorted((sign * float(row["least"]), sign * float(top[0])))
        line = covariate and (row[key].item() for key in ("kind", "slope", "error", "centre"))
        yield (
            cell,
            TailFit(
                *("", int(row["n"]), sign, top, low, high, sign * row["sketch"].mean(dtype=float)),
                extremal_index=math.nan,
                clustering=float(row["clustering"]),
                per_period=float(row["per_period"]) if row["per_period"] > 0 else None,
                prior=None if np.isnan(row["prior"][0]) else Prior(*row["prior"].tolist()),
                sketch=row["sketch"],
                rough=True,
                growth=int(row.get("growth", 0)),
                trend=Trend(*line, sign) if line else None,  # type: ignore[call-arg]
                covariate=covariate,
                year=shared.last_year,
                dated=bool(shared.per_period),
                flags=("gaps",) * bool(row["coverage"] < 0.9),
            ),
        )


def group(arrays: Mapping[str, NDArray[Any]], prefix: str) -> Columns:
    return {key.removeprefix(prefix): arrays[key] for key in arrays if key.startswith(prefix)}
