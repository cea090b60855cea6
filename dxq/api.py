"""`dxq.fit` and `dxq.load`: many units in memory, with no folder and no cluster."""

import os
import sys
from collections.abc import Hashable, Iterable, Sequence
from functools import partial
from typing import Any, Literal

import numpy as np

from dxq.engine.cores import in_processes, in_threads, one_by_one
from dxq.errors import DxqError, UsageError
from dxq.panel import Panel
from dxq.selection.arguments import checked_rate
from dxq.selection.fits import Fits, Unit
from dxq.selection.fitter import Fitter
from dxq.selection.frames import Maker, find_column, make_fitter, series_makers
from dxq.selection.pool import Pool, turns
from dxq.selection.units import skipped_row
from dxq.series import Series

_LONG_SERIES = 50_000  # values, from which a fit is mostly NumPy's work and suits threads


def fit(
    data: Any,
    *,
    value: Hashable | list[Hashable] | None = None,
    time: Hashable | list[Hashable] | None = None,
    by: Hashable | list[Hashable] | None = None,
    dim: str | None = None,
    tail: Literal["upper", "lower"] = "upper",
    per_period: float | None = None,
    months: str | int | Iterable[int] | None = None,
    years: str | int | tuple[int, int] | range | None = None,
    decluster: int | None = None,
    duration: str | Iterable[str] | None = None,
    aggregate: Literal["sum", "mean"] = "sum",
    trend: Any = None,
    pool: bool | None = None,
    candidates: str | Iterable[str] | None = None,
    min_size: int | None = None,
    units: str = "",
) -> Any:
    """Fit the tail of each unit once, to ask for levels and return periods afterwards.

    A unit that cannot be fitted keeps its ``status`` and ``message`` in every answer.

    Args:
        data: An array, a pandas Series, a DataFrame, or an xarray DataArray. A frame without
            `by` is wide: each numeric column is a unit. So is each entry of a dict.
        value: The column of values, or several for a wide frame.
        time: The column of dates or years, or a list such as ``["date", "hour"]``. By default
            an index or the columns that hold them.
        by: The column, or columns, whose every value makes a unit.
        dim: A DataArray's dimension of time.
        tail: Which extreme to fit.
        per_period: Values per year, by default from the times. With 1, they are annual maxima.
        months: Only these months, such as ``"11-3"``.
        years: Only these calendar years, such as ``"1950-2000"`` or ``(1950, 2000)``.
        decluster: Count each cluster once; it ends after this many steps that are not high.
        duration: Fit the totals over each of these, such as ``["1d", "7d"]``.
        aggregate: How the values within a duration are combined.
        trend: ``"time"``, a pandas Series indexed by year, or the path of such a table.
        pool: Whether the units learn from each other. By default annual maxima and trends do.
        candidates: Any of ``gev``, ``glo`` and ``lp3``, to get their levels beside ours.
        min_size: Skip a unit with fewer usable values: by default 100, or 10 annual maxima.
        units: A label for the values, such as ``"mm"``.

    Returns:
        `Fits`; for a DataArray, fits whose answers are Datasets.

    Raises:
        UsageError: An argument is wrong.

    Example:
        >>> fits = fit(np.random.default_rng(1).exponential(size=5000), per_period=100)
        >>> level = fits.levels(return_period=100).query("selector == 'calibrated'").estimate
        >>> round(fits.return_period(level).return_period.item())
        100
    """
    if isinstance(years, range | tuple | list) and len(years):
        if len(years) > 2 and list(years) != list(range(years[0], years[-1] + 1)):
            raise UsageError("years must be one span: give its first and last")
        years = f"{years[0]}-{years[-1]}"
    options: dict[str, Any] = {
        "tail": tail,
        "per_period": per_period,
        "months": months,
        "years": years,
    }
    options |= {"decluster": decluster, "duration": duration, "aggregate": aggregate}
    options |= {"pool": pool, "candidates": candidates, "min_size": min_size}
    given: dict[str, Any] = {key: each for key, each in options.items() if each is not None}
    xarray = sys.modules.get("xarray")
    if xarray and isinstance(data, xarray.DataArray | xarray.Dataset):
        from dxq.grids.api import fit_array

        if isinstance(data, xarray.Dataset):
            data = data[find_column(list(data.data_vars), value, "value")]
        given |= {} if trend is None else {"trend": trend}
        return fit_array(data.assign_attrs(units=units) if units else data, dim=dim, **given)
    if dim is not None:
        raise UsageError("dim is for an xarray DataArray; for a DataFrame, give time")

    fitter = make_fitter(given, trend)
    template = Series("", np.empty(0), units=units, per_period=checked_rate(per_period))
    makers = list(series_makers(data, value, time, by, template))
    if not makers:
        raise UsageError("the data hold no values")
    made = in_threads(one_by_one(_make), makers, "reading")
    every = sorted((each for each in made if isinstance(each, Series)), key=lambda each: each.name)
    is_long = sum(each.values.size for each in every) > _LONG_SERIES * len(every)
    in_kernels = is_long or (all(each.annual for each in every) and not fitter.covariate)
    on_all_cores, learnt = in_threads if in_kernels else in_processes, None
    if len(every) > 1 and fitter.pools is not False:
        drawn = [
            every[place] for place in np.flatnonzero(turns(range(len(every)), len(every)) == 0)
        ]
        learnt = fitter.learn(on_all_cores(fitter.evidence, list(map(Panel.of, drawn)), "pooling"))
    return Fits(on_all_cores(partial(_fit_units, fitter, learnt), made, "fitting"))


def load(path: str | os.PathLike[str]) -> Any:
    """The fits in a result folder, or in a file that ``save`` wrote. Raises UsageError."""
    from dxq.batch import query

    if query.is_grid(path := os.fspath(path)):
        from dxq.grids.api import load_grid

        return load_grid(path)
    return query.load(path)


def _make(maker: Maker) -> Series | Unit:
    name, make = maker
    try:
        return make()
    except DxqError as error:
        return Unit({"unit": name, "status": "failed", "message": str(error), "flags": ""})


def _fit_units(fitter: Fitter, pool: Pool, made: Sequence[Series | Unit]) -> list[Unit]:
    fitted = iter(fitter.fit([Panel.of(each) for each in made if isinstance(each, Series)], pool))

    def unit(series: Series) -> Unit:
        if (own := next(fitted)).fits:
            return Unit({"unit": series.name, "status": "ok"}, own.fits)
        return Unit(skipped_row(series, fitter.question.tail, own.reason))

    return [unit(each) if isinstance(each, Series) else each for each in made]
