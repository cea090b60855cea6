"""Totals over a duration, and the events among them. Arrays have time as their last axis."""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dxq.errors import NoFit, Unusable
from dxq.panel import Panel, Rows, Values, count_rows
from dxq.series import DAY, SECOND, Series, month_numbers
from dxq.settings.question import seconds_in, span_text

Floats = NDArray[np.float64]

MIN_YEARS = 10
MAX_STEPS = 50_000_000
_UNEVEN = "a duration needs evenly spaced times, each with one value"
_COMPLETE = 0.8  # of a year's windows, for its extreme to count
_BUNCHED = 0.82  # the largest peaks fall in under this share of the years that chance would give


def _rolling(values: Floats, size: int, combine: np.ufunc) -> Floats:
    """Combine each `size` neighbours, by doubling: a running sum would carry its rounding along."""
    count = values.shape[-1] - size + 1
    result, done, width = None, 0, 1
    while width <= size:
        if size & width:
            part = values[..., done : done + count]
            result, done = part if result is None else combine(result, part), done + width
        if 2 * width <= size:
            values = combine(values[..., :-width], values[..., width:])
        width *= 2
    assert result is not None
    return result


def _padded(values: Any, before: int, after: int) -> Floats:
    return np.pad(values, [*[(0, 0)] * (values.ndim - 1), (before, after)], constant_values=np.nan)


def window_totals(values: Floats, size: int, aggregate: str = "sum") -> Floats:
    """Of the `size` evenly spaced values that end at each place; NaN if one of them is."""
    if size == 1:
        return values
    sums = _rolling(_padded(values, size - 1, 0), size, np.add)
    # Equal totals must stay equal in whatever order they were added, for ties are fitted as such.
    # Veltkamp's splitting rounds them to 40 bits.
    scaled = sums * (2.0**13 + 1)
    sums = np.subtract(scaled, scaled - sums, out=scaled)
    return sums / size if aggregate == "mean" else sums


def window_peaks(totals: Values, size: int) -> NDArray[np.bool_]:
    """Which windows are larger than all that they overlap. Of equal ones, the first is."""
    if size == 1:
        return ~np.isnan(totals)
    near = _rolling(_padded(totals, size - 1, size - 1), size - 1, np.fmax)
    return ~(np.isnan(totals) | (near[..., :-size] >= totals) | (near[..., size:] > totals))


def window_size(duration: str, spacing: float) -> int:
    """How many values, `spacing` microseconds apart, make the duration. Raises Unusable."""
    exact = seconds_in(duration) * SECOND / spacing
    if abs(exact - round(exact)) > min(0.02 * exact, 0.4):
        apart = span_text(spacing / DAY, "day")
        raise Unusable(f"{duration} is not a whole number of time steps, which are {apart}")
    return round(exact)


def _spacing(panel: Panel) -> float:
    series = panel.axis
    if panel.is_annual.all():
        raise Unusable("annual maxima cannot be summed over a duration: give the full record")
    if not series.dated:
        if not series.per_period:
            raise Unusable("a duration needs dates: give --time-column, or --per-period")
        return 365.25 * DAY / series.per_period
    assert series.times is not None
    spacing = series.spacing()
    repeated = np.count_nonzero(np.diff(series.times) == 0) > 0.01 * len(series.times)
    if not spacing or repeated:
        raise Unusable(_UNEVEN)
    if spacing < 27 * DAY:
        return spacing
    return round(spacing / (30.4375 * DAY)) * 30.4375 * DAY  # months differ in length


def _with_dry_spells(wet: Series) -> Series:
    """A record that lists only its wet hours or days, with a zero for each of the others."""
    assert wet.times is not None and wet.per_period
    gaps = np.diff(wet.times)
    step = int(gaps.min())
    if not step or (gaps % step).any() or np.mean(gaps == step) < 0.1 or (wet.values <= 0).any():
        raise Unusable(_UNEVEN)
    places = (wet.times - wet.times[0]) // step
    if places[-1] > MAX_STEPS:
        raise Unusable(f"with its dry spells the record has over {MAX_STEPS:,} time steps")
    values = np.zeros(places[-1] + 1)
    values[places] = wet.values
    for row in np.flatnonzero(gaps > 365 * DAY):  # no dry spell lasts so long
        values[places[row] + 1 : places[row + 1]] = np.nan
    years = np.count_nonzero(~np.isnan(wet.values)) / wet.per_period
    times = wet.times[0] + step * np.arange(len(values))
    whole = replace(wet, values=values, times=times, step=step, drop_zeros=True)
    whole = whole.take(np.isin(month_numbers(times, wet.calendar) % 12 + 1, wet.season))
    rate = np.count_nonzero(~np.isnan(whole.values)) / years
    return replace(whole, per_period=rate).noting("times without a row were summed as zeros")


def totals(panel: Panel, duration: str, aggregate: str) -> tuple[Panel, int]:
    """The total of the window that ends at each time, and its size. One with a gap is NaN."""
    if "irregular_times" in panel.axis.flags:  # such a unit has a panel to itself
        panel = Panel.of(_with_dry_spells(panel.series()))
    axis, values = panel.axis, panel.values.astype(np.float64, copy=False)
    size = window_size(duration, _spacing(panel))
    if size > values.shape[1]:
        raise Unusable(f"the record is shorter than {duration}")
    # A gap breaks a window however short it is, so one empty place stands for each.
    places = np.cumsum(np.minimum(np.diff(axis.steps(), prepend=0), 2))
    if size == 1 or places[-1] + 1 == len(places):
        values = window_totals(values, size, aggregate)
    else:
        spaced = np.full((len(values), places[-1] + 1), np.nan)
        spaced[:, places] = values
        values = window_totals(spaced, size, aggregate).take(places, axis=1)
    openings = sum((month - 2) % 12 + 1 not in axis.season for month in axis.season)
    windows = replace(
        panel, values=values, rates=np.maximum(panel.rates - openings * (size - 1), 1)
    )
    if not windows.observed[0].any():
        raise NoFit(f"every window of {duration} has a gap", "too_few")
    return windows, size


def events(
    windows: Panel, size: int, sign: float, least: int, yearly: bool = False
) -> Iterator[tuple[Rows, Panel]]:
    """One value for each event among the `totals`: the most extreme of windows that overlap.

    A dry spell or a slow river's flood has many such peaks, and a long window leaves under `least`.
    So in these cases, and if `yearly`, a long record gives the extreme of each year instead.
    """
    axis, turned, count = windows.axis, sign * windows.values, windows.observed[0]
    # Whole windows on either side of a gap are `size` rows apart, so they are never compared.
    is_peak = window_peaks(turned, size)
    rates = windows.rates * (count_rows(is_peak) / np.maximum(count, 1))
    peaks = replace(windows, values=np.where(is_peak, windows.values, np.nan), rates=rates)
    by_year = np.zeros(len(peaks), bool)
    if axis.dated and axis.period == "year":
        usable = count_rows(is_peak & (turned != 0) if axis.drop_zeros else is_peak)
        by_year = np.full(len(peaks), True) if yearly or sign < 0 else _bunch(peaks)
        by_year = (by_year | (usable < least)) & (rates > 0)
    for row in np.flatnonzero(by_year).tolist():
        extremes = _yearly(windows.series(row), turned[row])
        if len(extremes.values) < MIN_YEARS:
            by_year[row] = False
        else:
            note = "each year's most extreme window was fitted"
            yield np.array([row]), Panel.of(extremes.noting(note))
    if (rows := np.flatnonzero(~by_year)).size:
        yield rows, peaks.take(rows)


def _bunch(peaks: Panel) -> NDArray[np.bool_]:
    """By unit: whether its largest peaks, as many as it has years, hit too few of those years."""
    count = peaks.observed[0]
    years = np.fmin(np.rint(count / np.where(peaks.rates > 0, peaks.rates, 1)), count).astype(int)
    if (most := years.max()) < MIN_YEARS:
        return np.zeros(len(peaks), bool)
    falling = np.sort(np.partition(-peaks.values, most - 1, axis=1)[:, :most], axis=1)
    cut = -np.take_along_axis(falling, np.maximum(years, 1)[:, None] - 1, axis=1)
    starts = np.flatnonzero(np.diff(peaks.years, prepend=peaks.years[0] - 1))
    hit = count_rows(np.fmax.reduceat(peaks.values, starts, axis=1) >= cut)
    # At random they would hit 63% of them, give or take 0.31 √years.
    expected, noise = years * -math.expm1(-1), 0.31 * np.sqrt(years)
    return (hit < np.minimum(_BUNCHED * expected, expected - 2.5 * noise)) & (years >= MIN_YEARS)


def _yearly(windows: Series, turned: Floats) -> Series:
    """The extreme of each nearly complete year. A year opens in the month least like them."""
    known = np.flatnonzero(~np.isnan(turned))
    windows, turned = windows.take(known), turned[known]
    assert windows.times is not None and windows.per_period
    whole_year = windows.per_period
    if len(windows.season) == 12 and windows.season[0] == 1:
        months = month_numbers(windows.times, windows.calendar) % 12
        means = np.bincount(months, turned, 12) / np.maximum(np.bincount(months, minlength=12), 1)
        season = tuple((int(means.argmin()) + step) % 12 + 1 for step in range(12))
        windows = replace(windows, season=season)
    years = windows.years()
    starts = np.flatnonzero(np.diff(years, prepend=years[0] - 1))
    ends = np.append(starts[1:], len(years))
    complete = ends - starts >= _COMPLETE * whole_year
    rows = [
        a + int(turned[a:b].argmax()) for a, b in zip(starts[complete], ends[complete], strict=True)
    ]
    extremes = windows.take(np.array(rows, np.intp))
    return replace(extremes, per_period=1.0, annual=True, drop_zeros=False, step=None)
