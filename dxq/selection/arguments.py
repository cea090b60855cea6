"""Take the arguments of `dxq.select` and `dxq.fit` in the forms in which Python users hold them."""

import math
import sys
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace
from numbers import Real
from os import PathLike
from typing import Any

import numpy as np

from dxq.check import checked
from dxq.errors import UsageError
from dxq.series import NO_TIME, SECOND, Series, Times
from dxq.stats.candidates import Custom, Floats
from dxq.store.schema import SELECTORS


def _number(item: Any, position: int) -> float:
    pandas = sys.modules.get("pandas")  # its NA exists only once it has been imported
    if item is None or (pandas and item is pandas.NA):
        return np.nan
    try:
        return float(item)
    except (TypeError, ValueError, OverflowError):
        raise UsageError(
            f"the value at position {position} is not a usable number: {item!r:.60}"
        ) from None


def _as_array(values: Any) -> np.ndarray:
    if isinstance(values, str | bytes | PathLike | Mapping) or not hasattr(values, "__iter__"):
        raise UsageError(
            f"values must be an array, list or Series of numbers, not a {type(values).__name__}"
        )
    try:
        array = np.asarray(list(values) if isinstance(values, Iterator | set) else values)
    except ValueError:
        raise UsageError("values must be one series of numbers, not nested lists") from None
    if sum(length > 1 for length in array.shape) > 1:
        raise UsageError(
            f"values must be one series, not a table of shape {array.shape}; choose one column"
        )
    return array.reshape(-1)


def as_values(values: Any) -> Floats:
    """The values as floats of our own, with NaN for whatever is missing or masked."""
    array = _as_array(values)
    if array.dtype.kind in "fiub":
        numbers = array.astype(np.float64)
    elif array.dtype.kind in "OUST":
        numbers = np.array([_number(item, i) for i, item in enumerate(array.tolist())])
    else:
        hint = "; convert durations to seconds first" if array.dtype.kind == "m" else ""
        raise UsageError(f"values must be real numbers, not {array.dtype}{hint}")
    if type(values) is not np.ndarray and np.ma.isMaskedArray(values):
        numbers[np.ma.getmaskarray(values).reshape(-1)] = np.nan
    return numbers


def checked_rate(per_period: Any) -> float | None:
    if per_period is None:
        return None
    if not (isinstance(per_period, Real) and 0 < float(per_period) < math.inf):
        raise UsageError(f"per_period must be a number above 0, not {per_period!r}")
    return float(per_period)


def as_times(given: Any, name: str, units: Iterable[Any] = (slice(None),)) -> tuple[Times, str]:
    """A pandas column or index as times, NO_TIME where one is missing, and their calendar.

    `units` are the rows of each series, which may have a time zone of its own.
    """
    import pandas as pd

    index = given = pd.Index(given)
    if isinstance(index, pd.CategoricalIndex):
        index = given = pd.Index(np.asarray(index))
    if index.dtype.kind in "fiu":
        return _numbers_as_times(index.to_numpy(float, na_value=np.nan))
    if index.dtype.kind == "m":
        return index.as_unit("us").asi8, ""
    if calendar := getattr(next(iter(index), None), "calendar", None):
        import cftime

        return cftime.date2num(list(index), "microseconds since 1970-01-01", calendar), calendar
    try:
        if isinstance(index, pd.PeriodIndex):
            index = index.to_timestamp()
        elif not isinstance(index, pd.DatetimeIndex):
            index = pd.to_datetime(index, format="ISO8601", utc=True)
    except (ValueError, TypeError):
        unread = index[pd.to_datetime(index, format="ISO8601", utc=True, errors="coerce").isna()]
        raise UsageError(
            f"{name} holds {next(iter(unread.dropna()), None)!r:.60}, which is not a date such as "
            "2024-01-31; convert the times with pandas.to_datetime"
        ) from None
    times = index.as_unit("us").asi8.copy()
    first = next(iter(given.dropna()[:1]), None)
    is_plain = isinstance(first, str) and len(first) <= len("2024-01-31")  # a date has no zone
    for rows in units if index.tz is not None and not is_plain else ():
        known = given[rows][times[rows] != NO_TIME]
        # One offset for all keeps the steps even over a clock change, and the months local.
        some = (pd.Timestamp(each).utcoffset() for each in known[:: len(known) // 20 + 1])
        offset = max((each.total_seconds() for each in some if each is not None), default=0)
        times[rows] += round(offset) * SECOND * (times[rows] != NO_TIME)
    return times, "standard"


def _numbers_as_times(numbers: Floats) -> tuple[Times, str]:
    """Those that spell a date in a table do so here. Others only order and space the values."""
    from dxq.sources.text.serials import find_kind, to_times

    known = np.isfinite(numbers)
    numbers = np.where(known, numbers, numbers[known.argmax()] if known.any() else 0.0)
    is_years = ((numbers >= 1000) & (numbers < 3000)).all()
    if (kind := "year" if is_years else find_kind(numbers, "", coarse=True)) != "count":
        times, valid = to_times(numbers, kind)
        if (valid | ~known).all():
            return np.where(known, times, NO_TIME), "standard"
    span = float(np.ptp(numbers)) or 1.0
    steps = (numbers - numbers.min()) * 10.0 ** (15 - math.ceil(math.log10(span)))
    return np.where(known, np.rint(steps).astype(np.int64), NO_TIME), ""


def as_series(values: Any, name: str, per_period: float | None) -> Series:
    """The values with their dates, if they are a pandas Series that has a date for each."""
    series = Series(name, as_values(values), per_period=checked_rate(per_period))
    index: Any = getattr(values, "index", None)
    kind = getattr(index, "inferred_type", "")
    if kind not in ("datetime64", "date", "period") or index.hasnans:
        return series
    if len(index) != len(series.values):  # one row of a frame
        return series
    times, calendar = as_times(index, "the index")
    return checked(replace(series, times=times, calendar=calendar, quantity=str(values.name)))


def as_items(given: Any) -> list[Any]:
    """A list from None, one item, several, or text separated by commas."""
    if hasattr(given, "tolist"):
        given = given.tolist()
    if isinstance(given, str):
        return [part.strip() for part in given.split(",")]
    return [] if given is None else list(given) if isinstance(given, Iterable) else [given]


def as_candidates(given: Any) -> tuple[str | Custom, ...]:
    """Names as they are, and functions under names that tell them apart."""
    candidates: list[str | Custom] = []
    items = as_items(given)
    taken = {item for item in items if isinstance(item, str)}
    for item in items:
        if isinstance(item, str):
            candidates += as_items(item)
        elif callable(item):
            name = stem = getattr(getattr(item, "func", item), "__name__", type(item).__name__)
            count = 1
            while name in taken:
                count += 1
                name = f"{stem}_{count}"
            taken.add(name)
            candidates.append(Custom(name, item))
        else:
            raise UsageError(f"a candidate is a name such as 'top50' or a function, not {item!r}")
    if not candidates:
        raise UsageError("give at least one candidate")
    return tuple(candidates)


def as_selectors(given: Any) -> tuple[str, ...]:
    names = as_items(given)
    if not names or any(name not in SELECTORS for name in names):
        raise UsageError(f"selectors must be some of {', '.join(SELECTORS)}, not {given!r}")
    return tuple(selector for selector in SELECTORS if selector in names)
