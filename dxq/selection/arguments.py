"""Take the arguments of `dxq.select` in the forms in which Python users hold them."""

import math
import sys
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace
from numbers import Real
from os import PathLike
from typing import Any

import numpy as np

from dxq.errors import UsageError
from dxq.series import Series
from dxq.stats.candidates import Custom, Floats
from dxq.store.schema import SELECTORS
from dxq.timeline import with_rate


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


def as_series(values: Any, name: str, per_period: float | None) -> Series:
    """The values with their dates, if they are a pandas Series that is indexed by dates."""
    if per_period is not None and not (
        isinstance(per_period, Real) and 0 < float(per_period) < math.inf
    ):
        raise UsageError(f"per_period must be a number above 0, not {per_period!r}")
    series = Series(name, as_values(values), per_period=per_period and float(per_period))
    index: Any = getattr(values, "index", None)
    if getattr(getattr(index, "dtype", None), "kind", "") != "M" or index.hasnans:
        return series
    times = index.as_unit("us").asi8
    dated = replace(series, times=times).take(np.argsort(times, kind="stable"))
    return with_rate(dated)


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
