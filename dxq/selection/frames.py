"""What a Python caller hands over: the units in an array, dict or DataFrame, and the options."""

import os
import re
from collections import Counter
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from dataclasses import replace
from difflib import get_close_matches
from functools import partial
from itertools import product
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from dxq.check import checked, with_doubts
from dxq.errors import UsageError
from dxq.selection.arguments import as_items, as_times, as_values
from dxq.selection.covariate import covariate_of
from dxq.selection.fitter import Fitter
from dxq.series import NO_TIME, Series
from dxq.settings.base import validate
from dxq.settings.question import Design, Pooling, Question, Season
from dxq.sources.tables.clock import Clock
from dxq.sources.text.cells import Cells
from dxq.sources.text.header import CLOCK

_TIME_NAMES = ("date", "time", "datetime", "timestamp")
_DATE_PARTS = ("year", "month", "day", "hour", "minute")

# A unit's name, and what makes its series: that is left to the threads.
Maker = tuple[str, Callable[[], Series]]


def make_fitter(given: dict[str, Any], trend: Any) -> Fitter:
    covariate = None
    if isinstance(trend, str | os.PathLike):
        given["trend"] = os.fspath(trend)
    elif isinstance(trend, pd.Series | Mapping):
        trend = pd.Series(trend)
        covariate = covariate_of(trend.index, trend.values, str(trend.name or "trend"))
    elif trend is not None:
        raise UsageError('trend must be "time", or a pandas Series that is indexed by year')
    for key in {"duration", "months", "candidates"} & given.keys():
        given[key] = as_items(given[key])
    question, design, season, pooling = (
        validate(group, given) for group in (Question, Design, Season, Pooling)
    )
    return Fitter(question, design, season, pooling.pool, covariate)  # type: ignore[arg-type,attr-defined]


def series_makers(data: Any, value: Any, time: Any, by: Any, template: Series) -> Iterator[Maker]:
    if hasattr(data, "to_pandas"):  # Polars or Arrow
        data = data.to_pandas()
    if isinstance(data, Mapping) and value is None and time is None and by is None:
        for name, own in data.items():
            yield str(name), partial(_entry, str(name), own, template)
        return
    if isinstance(data, pd.Series):
        value = "series" if data.name is None else data.name
        data = data.to_frame(value)
    elif isinstance(data, Mapping) or getattr(data, "ndim", 1) == 2:
        data = data if isinstance(data, pd.DataFrame) else pd.DataFrame(data)
    elif value is not None or time is not None or by is not None:
        raise UsageError("value, time and by name the columns of a DataFrame")
    else:
        yield "series", partial(_series, "series", as_values(data), None, template)
        return
    yield from _frame_makers(data, value, time, by, template)


def _entry(name: str, data: Any, template: Series) -> Series:
    if not isinstance(data, pd.Series):
        return _series(name, data, None, template)
    return next(_frame_makers(data.to_frame(name), name, None, None, template))[1]()


def _frame_makers(
    frame: pd.DataFrame, value: Any, time: Any, by: Any, template: Series
) -> Iterator[Maker]:
    clock, label, labels, cells = frame_columns(frame, value, time, by)
    groups: Mapping[Any, Any] = {(): slice(None)}
    if keys := [*map(pd.Series, labels)]:
        groups = keys[0].groupby(keys, dropna=False).indices
    times, calendar = (None, "") if clock is None else as_times(clock, label, groups.values())
    if times is None and template.per_period in (None, 1) and _looks_like_years(frame.index):
        times, calendar = as_times(frame.index, "the index")
        template = template.noting("the index was taken for years")
    template = replace(template, calendar=calendar)
    parts = product(cells.items(), groups.values())
    for name, ((column, values), rows) in zip(unit_names(groups, cells), parts, strict=True):
        own = replace(template, quantity=str(column))
        yield (
            name,
            partial(_series, name, values[rows], None if times is None else times[rows], own),
        )


def frame_columns(
    frame: pd.DataFrame, value: Any, time: Any, by: Any
) -> tuple[Any, str, list[np.ndarray], dict[Any, np.ndarray]]:
    """The column of times and its name; the labels that make groups; and the columns of values."""
    if not frame.columns.is_unique:
        repeated = frame.columns[frame.columns.duplicated()][0]
        raise UsageError(f"two columns are named {repeated!r}")
    known = {name: frame.index.get_level_values(name) for name in frame.index.names if name}
    known |= {name: frame[name] for name in frame.columns}
    keys = [find_column(list(known), name, "by") for name in _listed(by)]
    wanted = [find_column(list(frame.columns), name, "value") for name in _listed(value)]
    clock, used = _clock(frame, known, time, [*keys, *wanted])
    label = repr(used[0]) if used else "the index"
    if not wanted:
        others = [name for name in frame.columns if name not in (*used, *keys)]
        wanted = [name for name in others if _is_numeric(frame[name])]
        if not wanted or (keys and len(wanted) > 1):
            raise UsageError(f"name the column of values with value=; the columns: {_some(others)}")
    cells = {
        column: frame[column].to_numpy(float, na_value=np.nan)
        if frame[column].dtype.kind in "fiub"
        else np.asarray(frame[column])
        for column in wanted
    }
    return clock, label, [_labels(known[key]) for key in keys], cells


def unit_names(keys: Iterable[Any], columns: Collection[Any]) -> list[str]:
    """For each column in turn, those of the groups with these keys."""

    def text(key: Any) -> str:
        return "/".join(map(str, key)) if isinstance(key, tuple) else str(key)

    groups = [*keys]
    names = [*map(text, columns if groups == [()] else groups)]
    if groups != [()] and len(columns) > 1:
        names = [f"{name}/{text(column)}" for column in columns for name in names]
    if len(set(names)) < len(names):
        raise UsageError(f"two units would both be named {Counter(names).most_common(1)[0][0]!r}")
    return names


def _labels(cells: Any) -> np.ndarray:
    """Whole numbers stay whole, though one is missing."""
    kind = getattr(cells.dtype, "categories", cells).dtype.kind
    if kind in "iu" and cells.hasnans:
        return np.array([str(np.nan if pd.isna(cell) else cell) for cell in cells], object)
    return np.asarray(cells)


def _series(name: str, values: np.ndarray, times: np.ndarray | None, template: Series) -> Series:
    return with_doubts(checked(replace(template, name=name, values=as_values(values), times=times)))


def _looks_like_years(index: pd.Index) -> bool:
    return bool(index.dtype.kind in "iu" and len(index) and 1700 < index.min() < index.max() < 2400)


def _is_numeric(cells: pd.Series) -> bool:
    """A column of numbers counts though a few words have turned it into text."""
    if cells.dtype.kind != "O":
        return cells.dtype.kind in "fiu"
    first = cells.dropna().head(200)
    return bool(pd.to_numeric(first.astype(object), errors="coerce").notna().mean() > 0.5)


def _clock(
    frame: pd.DataFrame, known: Mapping[Any, Any], time: Any, taken: list[Any]
) -> tuple[Any, list[Any]]:
    """What holds the rows' times, if anything does, and the columns that it accounts for."""
    if listed := [find_column(list(known), name, "time") for name in _listed(time)]:
        return _joined([(name, known[name]) for name in listed]), listed
    free = [name for name in known if name not in taken]
    parts = {str(name).lower(): name for name in free if str(name).lower() in _DATE_PARTS}
    first = next(iter(frame.index), None)
    is_dated = frame.index.inferred_type in ("datetime64", "datetime", "date", "period")
    if is_dated or hasattr(first, "calendar") or re.match(r"\d{4}-\d\d-\d\d", str(first)):
        return frame.index, []
    found = [name for name in free if known[name].dtype.kind == "M"]
    found = found or [name for name in free if str(name).lower() in _TIME_NAMES]
    if len(found) > 1:
        raise UsageError(f"choose the column of times with time=, from {_some(found)}")
    if not found and {"year", "month"} <= parts.keys():
        found = [parts["year"]]
    found = found or [name for name in free if str(name).lower() in ("year", "water_year")][-1:]
    if not found:
        return None, []
    # Such columns may only repeat what the first says: then it has a month, or an hour, itself.
    is_year = found[0] == parts.get("year") and "month" in parts
    finer = _DATE_PARTS[1:] if is_year else _DATE_PARTS[3:]
    rest = [(parts[part], known[parts[part]]) for part in finer if part in parts]
    if rest and not is_year and not _are_midnights(known[found[0]]):
        rest = []
    return _joined([(found[0], known[found[0]]), *rest]), [*found, *parts.values()]


def _as_dates(name: Any, cells: Any) -> pd.DatetimeIndex:
    cells = pd.Index(cells)
    if isinstance(cells, pd.DatetimeIndex):
        return cells
    times, calendar = as_times(cells, repr(name))
    if calendar != "standard":
        raise UsageError(f"{name!r} holds no dates, so no other column can be added to it")
    return pd.DatetimeIndex(times.view("datetime64[us]"))


def _are_midnights(cells: Any) -> bool:
    try:
        return bool(_as_dates("", cells).dropna().is_normalized)
    except UsageError:
        return False


def _joined(columns: list[tuple[Any, Any]]) -> Any:
    """A year or a date, with the finer parts that other columns give."""
    (name, first), *rest = columns
    if not rest:
        return first
    given = {str(each).lower(): pd.Series(np.asarray(cells)) for each, cells in rest}
    if "month" in given:
        zone, parts = None, {"year": pd.Series(np.asarray(first))}
        parts |= {part: given.pop(part) for part in ("month", "day") if part in given}
    else:
        dates = _as_dates(name, first)
        zone, parts = dates.tz, {"stamp": pd.Series(dates.tz_localize(None))}
    for part, cells in given.items():
        if part in ("hour", "minute", "second") and _is_numeric(cells):
            parts[part] = cells
        elif cells.astype(str).str.strip().str.fullmatch(CLOCK.pattern, case=False).any():
            parts["clock"] = cells
        else:
            raise UsageError(
                f"cannot add {part!r} to the times: after a year or a date, time= takes columns "
                "named month, day, hour, minute and second, or a time of day such as 13:45"
            )
    rows = np.arange(len(first))
    columns_of = {part: Cells("", part, _as_arrow(own), rows) for part, own in parts.items()}
    read, beyond = Clock(None)((columns_of, np.zeros(len(rows), np.int32)))
    unknown = read.bad | (beyond != 0) | pd.DataFrame(parts).isna().any(axis=1).to_numpy()
    times = pd.DatetimeIndex(np.where(unknown, NO_TIME, read.values).view("datetime64[us]"))
    return times.tz_localize(zone, ambiguous=np.ones(len(times), bool), nonexistent="NaT")


def _as_arrow(cells: pd.Series) -> pa.Array:
    if cells.dtype.kind in "Mfiu":
        return pa.array(cells)
    return pa.array(cells.astype(str).tolist(), pa.string(), from_pandas=True)


def _listed(names: Any) -> list[Any]:
    return [] if names is None else list(names) if isinstance(names, list | pd.Index) else [names]


def _some(names: list[Any]) -> str:
    return ", ".join(map(repr, names[:12])) + ", ..." * (len(names) > 12)


def find_column(names: list[Any], name: Any, argument: str) -> Any:
    if name is None and len(names) == 1:
        return names[0]
    if name in names:
        return name
    close = get_close_matches(str(name), [*map(str, names)], n=1)
    hint = f"did you mean {close[0]!r}?" if close else f"there are {_some(names)}"
    raise UsageError(f"{argument}={name!r} names no column; {hint}")
