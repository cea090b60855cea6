"""Times that are written as one number: 1700000000, 20240131, 1987, a spreadsheet's 45322."""

import re
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dxq.series import DAY, SECOND
from dxq.sources.text.cells import Mask

EARLIEST, LATEST = -719_162 * DAY, 2_932_897 * DAY  # the years 1 to 9999

SPREADSHEET_1970 = 25_569  # the number that a spreadsheet gives 1 January 1970
_PACKED = {"yyyymm": 6, "yyyymmdd": 8, "yyyymmddhh": 10, "yyyymmddhhmm": 12, "yyyymmddhhmmss": 14}
# Each unit of Unix time, with the least value that is taken to be in it: a day in 1973.
_UNIX = {"unix ns": 10**17, "unix us": 10**14, "unix ms": 10**11, "unix s": 10**8}
_DATE_NAME = re.compile("date|datum|fecha|month", re.IGNORECASE)


def find_kind(numbers: NDArray[Any], name: str, coarse: bool) -> str:
    """What a column's numbers stand for. `count` is for those that name no date.

    Nine in ten must agree, so that a damaged cell is blamed and does not change the reading.
    """
    low, middle, high = np.quantile(numbers, [0.05, 0.5, 0.95], method="nearest")
    if coarse and low >= 1000 and high < 2500 and (low >= 1600 or "year" in name.lower()):
        return "year"
    for kind, digits in _PACKED.items():
        scale = 10 ** (digits - 4)
        first_year = 1850 if digits == 10 else 1600  # Unix seconds passed 1600000000 in 2020
        in_range = low >= first_year * scale and high < 2200 * scale
        allowed = in_range and (coarse or digits not in (6, 10))
        if allowed and to_times(numbers, kind)[1].mean() >= 0.9:
            return kind
    if (
        coarse
        and 1_600_000 < low <= high < 2_200_000
        and to_times(numbers, "yyyyddd")[1].mean() > 0.9
    ):
        return "yyyyddd"
    if low >= 367 and high < 80_000 and (_DATE_NAME.search(name) or _like_serials(numbers)):
        return "spreadsheet"
    return next((kind for kind, least in _UNIX.items() if middle >= least), "count")


def _like_serials(numbers: NDArray[Any]) -> bool:
    """Days of this century whose fractions are whole minutes, and not just round decimals."""
    minutes = numbers * 1440.0
    recent = numbers.min() > 36_526 and numbers.max() < 55_000
    on_minutes = np.abs(minutes - np.rint(minutes)).max() < 0.01
    return bool(recent and on_minutes and (np.rint(minutes) % 9).any())


def to_times(numbers: NDArray[Any], kind: str) -> tuple[NDArray[np.int64], Mask]:
    """Microseconds since 1970, and which of them are valid. A `count` is taken as seconds."""
    if kind in _PACKED:
        return _unpack(numbers, _PACKED[kind])
    if kind == "yyyyddd":
        start, valid = to_times(numbers // 1000, "year")
        valid &= (numbers % 1000 >= 1) & (numbers % 1000 <= 366)
        return start + np.where(valid, numbers % 1000 - 1, 0).astype(np.int64) * DAY, valid
    if kind == "year":
        valid = (numbers >= 1000) & (numbers < 9999)
        numbers = np.where(valid, numbers, 1970)
        years = np.floor(numbers).astype(np.int64)
        start, end = (month_start((years + more - 1970) * 12) for more in (0, 1))
        return start + ((numbers - years) * (end - start)).astype(np.int64), valid
    if kind == "spreadsheet":
        return _scaled(np.rint((numbers - SPREADSHEET_1970) * 86_400.0), SECOND)
    if kind == "unix ns":
        return _scaled(numbers // 1000, 1)
    return _scaled(numbers, {"unix us": 1, "unix ms": 1000}.get(kind, SECOND))


def _scaled(numbers: NDArray[Any], factor: int) -> tuple[NDArray[np.int64], Mask]:
    valid = (numbers >= EARLIEST // factor) & (numbers < LATEST // factor)
    times = (numbers if valid.all() else np.where(valid, numbers, 0)) * factor
    return (np.rint(times) if times.dtype.kind == "f" else times).astype(np.int64), valid


def _unpack(numbers: NDArray[Any], digits: int) -> tuple[NDArray[np.int64], Mask]:
    valid = (numbers >= 10 ** (digits - 1)) & (numbers < 10**digits)
    valid &= numbers == np.floor(numbers)
    full = np.where(valid, numbers, 0).astype(np.int64) * 10 ** (14 - digits)
    month, day, hour, minute, second = (full // 10**place % 100 for place in (8, 6, 4, 2, 0))
    if digits == 6:
        day += 1
    months = (full // 10**10 - 1970) * 12 + month - 1
    midnight = month_start(months) + (day - 1) * DAY
    valid &= (month >= 1) & (month <= 12) & (day >= 1) & (midnight < month_start(months + 1))
    valid &= (hour <= 24) & (minute < 60) & (second <= 60)
    return midnight + (hour * 3600 + minute * 60 + second) * SECOND, valid


def month_start(months: NDArray[np.int64]) -> NDArray[np.int64]:
    return months.astype("datetime64[M]").astype("datetime64[us]").astype(np.int64)
