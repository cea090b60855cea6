"""How many values a year brings, judged from their times. A gap is not observed time."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from dxq.series import DAY, Series, Times

YEAR = 365.25 * DAY
_NOTABLE_GAPS = 0.1
_REGULAR_SHARE = 0.8  # of the spacings, that must be the usual one
_JITTER = 0.15  # by which a spacing may differ from the usual one, as months do
_GAP_FACTOR = 10  # times the 95th percentile: 30 mean waits for random arrivals
_RECURRING = 5  # long pauses, for them to be the quiet between bursts
_BEYOND_CHANCE = 30  # years, none of which has two values


@dataclass(frozen=True)
class Rate:
    per_year: float
    regular: bool
    gap_share: float  # of the time from the first value to the last
    per_time: float  # values that share a time
    if_complete: float | None = None  # per year, if irregular times may be a grid with holes


def with_rate(series: Series) -> Series:
    """The series with its values per year, unless they are known, and what is in doubt of them."""
    if series.per_period or series.times is None or not series.dated:
        return series
    times = series.times[~np.isnan(series.values)]
    rate = rate_of(times)
    if rate is None:
        return series
    if not rate.regular and len(series.times) > len(times):
        rate = rate_of(series.times) or rate  # the missing values may be all that breaks the grid
    flags = ("irregular_times",) * (not rate.regular) + ("gaps",) * (rate.gap_share > _NOTABLE_GAPS)
    return replace(series, per_period=rate.per_year).noting(_doubt(rate), flags=flags)


def _doubt(rate: Rate) -> str:
    """What the times cannot settle, though the return periods hang on it."""
    if rate.if_complete:
        return (
            f"the rows were taken for events, {rate.per_year:,.1f} a year: if those that are "
            f"absent were not observed, give --per-period {rate.if_complete:.6g}"
        )
    if rate.regular and 1.5 < rate.per_time < rate.per_year / 1.5:
        advice = "if the rows are of several series, give --by"
        return f"each time has {rate.per_time:.3g} values, which all count: {advice}"
    return ""


def rate_of(times: Times) -> Rate | None:
    """None if all times are the same.

    At a regular spacing, every absent value is a gap. At an irregular one, such as that of
    claims, a quiet spell is observed time unless it is far longer than the others.
    """
    distinct = times[np.diff(times, prepend=times[:1] - 1) > 0]
    if len(distinct) < 2:
        return None
    opened, open_share = _open_time((distinct - distinct[0]).astype(np.float64))
    spacings = np.diff(opened)
    usual = np.median(spacings)
    on_grid = np.abs(spacings - usual) <= _JITTER * usual
    per_time = _values_per_time(times, distinct)
    regular = bool(on_grid.mean() >= _REGULAR_SHARE and per_time < 1.1)
    longest = 1.5 * usual if regular else _longest_pause(spacings)
    step = float(spacings[on_grid if regular else spacings <= longest].mean())
    gaps = float((spacings[spacings > longest] - step).sum())
    months = 12 * step / YEAR
    if regular and months > 0.95 and abs(months / round(months) - 1) < 0.02:
        step = round(months) * YEAR / 12
    per_year, gap_share = per_time * open_share * YEAR / step, gaps / float(spacings.sum())
    if regular or on_grid.all():
        return Rate(per_year, True, gap_share, per_time)
    if 0.5 < per_year < 2 and (years := _years_spanned_by_annual(times)):
        return Rate(1.0, True, 1 - len(times) / years, 1.0)
    shortest = float(spacings.min())
    has_holes = per_time == 1 and np.isclose(spacings, shortest).mean() > 0.2
    if_complete = open_share * YEAR / shortest if has_holes else None
    return Rate(per_year, False, gap_share, per_time, if_complete)


def _longest_pause(spacings: NDArray[np.float64]) -> float:
    """Of irregular times, that is still observed time.

    Claims come in bursts, after each storm. Long pauses that recur and fill most of the record
    lie between the bursts, and only one that is far longer still is a gap.
    """
    longest = _GAP_FACTOR * float(np.quantile(spacings, 0.95, method="lower"))
    pauses = spacings[spacings > longest]
    if (
        len(pauses) >= _RECURRING
        and len(pauses) * np.median(pauses) > spacings.sum() - pauses.sum()
    ):
        return _longest_pause(pauses)
    return longest


def _years_spanned_by_annual(times: Times) -> int | None:
    """Annual maxima have one value in a year, or in a water year, where events would have two."""
    months = times.astype("datetime64[us]").astype("datetime64[M]").astype(np.int64)
    if len(times) >= _BEYOND_CHANCE or not (months % 12).any():
        for start in range(12):
            years = (months - start) // 12
            if np.diff(years).all():
                return int(years[-1] - years[0]) + 1
    return None


def _values_per_time(times: Times, distinct: Times) -> float:
    """Where weeks or days are dated only by their year, the first and last year may be partial."""
    inner = np.diff(np.searchsorted(times, distinct[1:]))
    if len(inner) > 1 and inner.max() <= 1.02 * inner.min():
        return float(inner.mean())
    return len(times) / len(distinct)


def _open_time(times: NDArray[np.float64]) -> tuple[NDArray[np.float64], float]:
    """The times on a clock that stops while nothing is ever recorded, and the share that it runs.

    Nights, weekends and the off season recur, and so will in future: they are not gaps.
    """
    usual, share = float(np.median(np.diff(times))), 1.0
    for length in (DAY, 7 * DAY, YEAR):
        cycle = length * share
        phases = np.sort(times % cycle)
        pauses = np.diff(phases, append=phases[0] + cycle)
        closed = float(pauses.max()) - usual
        if usual > cycle / 3 or closed < max(usual / 2, cycle / 50):
            continue
        opening = phases[(pauses.argmax() + 1) % len(phases)] - usual / 2
        turns, phase = np.divmod(times - opening, cycle)
        if np.count_nonzero(np.diff(turns)) >= 2:  # seen to recur
            times = turns * (cycle - closed) + phase
            share *= 1 - closed / cycle
    return times, share
