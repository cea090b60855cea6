"""The record of one unit, as every reader, DataFrame and grid cell yields it, and its calendar."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cache
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

Times = NDArray[np.int64]  # microseconds since 1970-01-01 of the series' own calendar

SECOND = 1_000_000
HOUR = 3600 * SECOND
DAY = 24 * HOUR
NO_TIME = np.iinfo(np.int64).min  # a row without a time, as in pandas; no Series has one
ALL_MONTHS = tuple(range(1, 13))

LONGEST_ANNUAL = 1000  # more annual maxima than this are fitted as any other values are
_COMMON_YEAR = (31, 28, 31, 30, 31, 30, 31, 31, 30, 31, 30, 31)
_LEAP_YEAR = (31, 29, *_COMMON_YEAR[2:])
# The lengths of the months in one cycle from January 1970, for calendars other than the standard.
_CYCLES = {
    "360_day": (30,) * 12,
    "noleap": _COMMON_YEAR,
    "365_day": _COMMON_YEAR,
    "all_leap": _LEAP_YEAR,
    "366_day": _LEAP_YEAR,
    "julian": (*_COMMON_YEAR, *_COMMON_YEAR, *_LEAP_YEAR, *_COMMON_YEAR),
}


@dataclass(frozen=True)
class Historic:
    """Floods from outside the gauged record: all that were so large in `years` ungauged years."""

    peaks: tuple[float, ...]
    years: int
    first_year: int = 0  # of those


@dataclass(frozen=True, eq=False)
class Series:
    """Values in time order. NaN, or an absent time, was not observed. Zeros stay."""

    name: str
    values: NDArray[np.float64]
    times: Times | None = None  # never falling
    calendar: str = "standard"  # a CF name, or "" if the times only order and space the values
    step: int | None = None  # microseconds between values, if the reader knows
    quantity: str = ""  # the name of the column or variable
    units: str = ""
    period: str = "year"  # or "day": what a bare return period counts
    per_period: float | None = None  # values per period of observed time, zeros included
    regular: bool = False  # that was inferred from evenly spaced times
    season: tuple[int, ...] = ALL_MONTHS  # the months chosen; the first opens the year
    drop_zeros: bool = False  # the tail is fitted to the other values, as for rain
    annual: bool = False  # each value is the extreme of a year
    historic: Historic | None = None
    flags: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()  # what was inferred, dropped or counted once
    attributes: Mapping[str, Any] = field(default_factory=dict)  # the source's summary columns
    utc_offset: int = 0  # of `times`, where a table gave them with a zone
    skip: str = ""  # why the unit cannot have an answer, whatever its size

    @property
    def dated(self) -> bool:
        return self.times is not None and bool(self.calendar)

    def take(self, rows: NDArray[Any] | slice) -> Self:
        """Some of the values, which stand for as much time each as before."""
        times = None if self.times is None else self.times[rows]
        return replace(self, values=self.values[rows], times=times)

    def noting(self, *notes: str, flags: tuple[str, ...] = ()) -> Self:
        return replace(self, notes=(*self.notes, *filter(None, notes)), flags=self.flags + flags)

    def usable(self) -> NDArray[np.bool_]:
        """Which values the tail is fitted to."""
        observed = ~np.isnan(self.values)
        return observed & (self.values != 0) if self.drop_zeros else observed

    def spacing(self) -> float | None:
        """The usual microseconds from one value to the next."""
        if self.step or self.times is None:
            return self.step
        gaps = np.diff(self.times)
        return float(np.median(gaps[gaps > 0])) if gaps.any() else None

    def steps(self) -> NDArray[np.int64]:
        """Rising places on a grid at the usual spacing. A repeated time takes the next place."""
        if self.times is None or not (spacing := self.spacing()):
            return np.arange(len(self.values))
        if self.step:
            return (self.times - self.times[:1]) // self.step
        gaps = np.diff(self.times, prepend=self.times[:1])
        return np.cumsum(np.maximum(1, np.rint(gaps / spacing)), dtype=np.int64) - 1

    def years(self) -> NDArray[np.int64]:
        """Each value's season, named as a water year is: for the year in which it ends."""
        assert self.times is not None
        return season_years(month_numbers(self.times, self.calendar), self.season)


def year_days(calendar: str) -> float:
    """The mean length of a year."""
    cycle = _CYCLES.get(calendar)
    return 12 * sum(cycle) / len(cycle) if cycle else 365.25


def month_lengths(calendar: str) -> NDArray[np.float64]:
    """The mean number of days in each month."""
    return np.reshape(_CYCLES.get(calendar, _CYCLES["julian"]), (-1, 12)).mean(axis=0)


@cache
def _months_of_cycle(calendar: str) -> NDArray[np.int16]:
    """The month of each day, until the calendar repeats."""
    starts = np.arange("1970-01", "2370-02", dtype="datetime64[M]").astype("datetime64[D]")
    lengths: Any = _CYCLES.get(calendar) or np.diff(starts.astype(np.int64))
    return np.repeat(np.arange(len(lengths), dtype=np.int16), lengths)


def month_numbers(times: Times, calendar: str = "standard") -> NDArray[np.int64]:
    """Each time's month, counted from January of the year 0."""
    months, days = _months_of_cycle(calendar), times // DAY
    cycles = days // len(months)
    return months.take(days - cycles * len(months)) + cycles * (int(months[-1]) + 1) + 1970 * 12


def season_years(months: NDArray[np.int64], season: tuple[int, ...]) -> NDArray[np.int64]:
    """The year in which the season of each of `month_numbers` ends."""
    opening = season[0]
    if len(season) < 12 and {12, 1} <= set(season):
        opening = 12
        while opening - 1 in season:
            opening -= 1
    elif len(season) < 12:
        opening = 1
    return (months + (13 - opening) % 12) // 12


def in_season(
    months: NDArray[np.int64], season: tuple[int, ...], years: tuple[int, int] = (-9999, 99999)
) -> NDArray[np.bool_]:
    """Which of `month_numbers` lie in the chosen months, and within the calendar years."""
    chosen = np.isin(ALL_MONTHS, season).take(months % 12)
    return chosen & (12 * years[0] <= months) & (months < 12 * years[1] + 12)
