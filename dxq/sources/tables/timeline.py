"""How many values a year brings, judged from their times. A gap is not observed time."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from dxq.sources.text.serials import DAY

Times = NDArray[np.int64]  # microseconds, sorted

YEAR = 365.25 * DAY
_REGULAR_SHARE = 0.8  # of the spacings, that must be the usual one
_JITTER = 0.15  # by which a spacing may differ from the usual one, as months do
_GAP_FACTOR = 10  # times the 95th percentile: 30 mean waits for random arrivals


@dataclass(frozen=True)
class Rate:
    per_year: float
    regular: bool
    gap_share: float  # of the time from the first value to the last
    per_time: float  # values that share a time


def steps_of(times: Times) -> NDArray[np.int64]:
    """Rising places on a grid at the usual spacing. A repeated time takes the next place."""
    spacings = np.diff(times)
    usual = np.median(spacings[spacings > 0]) if spacings.any() else 1
    return (
        np.cumsum(np.maximum(1, np.rint(np.diff(times, prepend=times[:1]) / usual)), dtype=np.int64)
        - 1
    )


def years_of(times: Times) -> NDArray[np.int64]:
    return times.astype("datetime64[us]").astype("datetime64[Y]").astype(np.int64) + 1970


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
    longest = 1.5 * usual if regular else _GAP_FACTOR * np.quantile(spacings, 0.95, method="lower")
    step = float(spacings[on_grid if regular else spacings <= longest].mean())
    gaps = float((spacings[spacings > longest] - step).sum())
    months = 12 * step / YEAR
    if regular and months > 0.95 and abs(months / round(months) - 1) < 0.02:
        step = round(months) * YEAR / 12
    is_grid = regular or bool(on_grid.all())
    return Rate(
        per_time * open_share * YEAR / step, is_grid, gaps / float(spacings.sum()), per_time
    )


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
