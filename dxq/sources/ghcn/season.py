"""The calendar: which days are chosen, their seasons, and how much time they cover."""

from dataclasses import dataclass
from functools import cache

import numpy as np
from numpy.typing import NDArray

from dxq.series import in_season
from dxq.settings.stations import StationOptions

# GHCN-Daily begins in 1763. The margins leave room for synthetic and model records.
FIRST_YEAR, LAST_YEAR = 1000, 2999

# Months are numbered from January of FIRST_YEAR, and days from 1970-01-01.
MONTH_STARTS = (
    np.arange(f"{FIRST_YEAR}-01", f"{LAST_YEAR + 1}-02", dtype="datetime64[M]")
    .astype("datetime64[D]")
    .astype(np.int32)
)
MONTH_LENGTHS = np.diff(MONTH_STARTS)
_MEAN_LENGTHS = np.array([31, 28.25, 31, 30, 31, 30, 31, 31, 30, 31, 30, 31])

# The share of the wet days that wet-only months must hold before they are counted whole.
_WET_ONLY_SHARE = 0.1


@dataclass(frozen=True)
class Coverage:
    seasons: float  # observed time, in seasons
    days_spanned: int  # days of the chosen months, from the first reading to the last
    even: bool  # each chosen month is observed at least half as often as they are on average
    presumed_dry: NDArray[np.integer]  # unreported days that were counted as observed and dry


@cache
def _month_table() -> NDArray[np.int16]:
    return np.repeat(np.arange(len(MONTH_LENGTHS), dtype=np.int16), MONTH_LENGTHS)


def month_of(day: NDArray[np.integer]) -> NDArray[np.int16]:
    return _month_table().take(day - MONTH_STARTS[0])


@cache
def _chosen_months(season: tuple[int, ...], span: tuple[int, int]) -> NDArray[np.bool_]:
    return in_season(np.arange(len(MONTH_LENGTHS)) + 12 * FIRST_YEAR, season, span)


def in_window(day: NDArray[np.integer], options: StationOptions) -> NDArray[np.bool_]:
    return _chosen_months(options.season, options.year_span).take(month_of(day))


def coverage(
    day: NDArray[np.integer], wet_day: NDArray[np.integer] | None, season: tuple[int, ...]
) -> Coverage:
    """Measure the time that the sorted days cover. Give `wet_day` if dry ones will be dropped."""
    first, last = month_of(day[[0, -1]]).tolist()
    starts = MONTH_STARTS[first : last + 2]
    reported: NDArray[np.integer] = np.diff(np.searchsorted(day, starts))
    observed, presumed = reported, day[:0]
    if wet_day is not None:
        wet = np.diff(np.searchsorted(wet_day, starts))
        observed = _with_unreported_dry_days(observed, wet, np.diff(starts))
    if (observed > reported).any():
        whole = np.repeat(observed > reported, np.diff(starts))
        whole[day - starts[0]] = False
        presumed = np.flatnonzero(whole) + starts[0]

    chosen = np.array(season) - 1
    of_year = np.arange(first, last + 1) % 12
    by_month = np.bincount(of_year, observed, minlength=12)[chosen] / _MEAN_LENGTHS[chosen]
    possible = np.bincount(of_year, np.diff(starts), minlength=12)[chosen].sum()
    possible -= (day[0] - MONTH_STARTS[first]) + (MONTH_STARTS[last + 1] - 1 - day[-1])
    return Coverage(
        seasons=float(observed.sum() / _MEAN_LENGTHS[chosen].sum()),
        days_spanned=int(possible),
        even=bool(by_month.min() >= by_month.mean() / 2),
        presumed_dry=presumed,
    )


def _with_unreported_dry_days(
    reported: NDArray[np.integer], wet: NDArray[np.integer], lengths: NDArray[np.integer]
) -> NDArray[np.integer]:
    """Days observed per month, where observers may have written down the wet days only.

    Taking their blanks for gaps would make it seem to rain every day. A month without a zero
    is taken for such a month if, at the station's usual rate, that many days picked at random
    would seldom all be wet. A few such months prove nothing and change little, so they are left.
    """
    doubtful = (wet == reported) & (reported > 0) & (reported < lengths)
    plain_days = reported[~doubtful].sum()
    usual_rate = wet[~doubtful].sum() / plain_days if plain_days else 0.0
    wet_only = doubtful & (usual_rate**wet < 0.1)
    if wet[wet_only].sum() <= _WET_ONLY_SHARE * wet.sum():
        return reported
    return np.where(wet_only, lengths, reported)
