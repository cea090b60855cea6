"""A caller's frame as rows to watch, and tables back as frames with its kind of times."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd
import pyarrow as pa
from numpy.typing import NDArray

from dxq.errors import UsageError
from dxq.monitoring.record import Floats, Integers
from dxq.selection.arguments import as_times, as_values
from dxq.selection.frames import frame_columns, unit_names
from dxq.series import NO_TIME, SECOND, Times

_MOST_SECONDS = 1e11  # as a time: larger numbers count milliseconds or less


class TimeKind(NamedTuple):
    """How a caller writes times."""

    kind: str  # dates, durations or seconds
    zone: Any = None

    @classmethod
    def of(cls, moments: pd.Index) -> Self:
        kind = {"M": "dates", "m": "durations"}.get(moments.dtype.kind, "seconds")
        return cls(kind, getattr(moments, "tz", None))

    def frame(self, table: pa.Table) -> pd.DataFrame:
        dates = pa.timestamp("us", self.zone)
        for place, field in enumerate(table.schema):
            if pa.types.is_timestamp(field.type):
                counts = table[place].cast(pa.int64())
                if self.kind == "seconds":
                    column = pa.array(counts.to_numpy() / SECOND)
                else:
                    column = counts.cast(dates if self.kind == "dates" else pa.duration("us"))
                table = table.set_column(place, field.name, column)
        return table.to_pandas(use_threads=False)


@dataclass(frozen=True)
class Given:
    """In the order of the input, where a wide frame gives one column after another."""

    names: list[str]
    units: Integers  # each row's place in `names`
    moments: pd.Index
    times: Times  # in UTC
    clocks: Times
    values: Floats
    errors: dict[str, str]  # by unit

    @classmethod
    def of(cls, data: Any, value: Any, time: Any, by: Any) -> Self:
        if hasattr(data, "to_pandas"):  # Polars, Arrow or xarray
            data = data.to_pandas()
        if isinstance(data, pd.Series):
            value = "series" if data.name is None else data.name
            data = data.to_frame(value)
        frame = pd.DataFrame(data) if isinstance(data, Mapping) else data
        if not isinstance(frame, pd.DataFrame):
            raise UsageError(
                "the data must be a DataFrame, or a pandas Series that is indexed by time"
            )
        column, label, labels, cells = frame_columns(frame, value, time, by)
        if column is None:
            raise UsageError("name the column of times with time=, or index the data by time")
        dates, calendar = as_times(column, label, ())  # no offsets: the monitor keeps true times
        moments = _moments(pd.Index(column), dates if calendar else None)
        groups, keys = _groups(labels, len(frame))
        names, errors = unit_names(keys, cells), dict[str, str]()
        units = np.concatenate([groups + len(keys) * place for place in range(len(cells))])
        values = np.concatenate(
            [
                _numbers(own, units[place * len(own) :][: len(own)], names, errors)
                for place, own in enumerate(cells.values())
            ]
        )
        if len(cells) > 1:
            rows, order = (
                np.tile(np.arange(len(frame)), len(cells)),
                np.argsort(units, kind="stable"),
            )
            moments, units, values = moments.take(rows[order]), units[order], values[order]
        return cls(names, units, moments, *_microseconds(moments), values, errors)


def _groups(labels: list[NDArray[Any]], count: int) -> tuple[Integers, list[Any]]:
    """Each row's group, and the groups' keys."""
    if not labels:
        return np.zeros(count, np.int64), [()]
    columns = [*map(pd.Series, labels)]
    grouped = columns[0].groupby(columns, dropna=False)
    return grouped.ngroup().to_numpy(np.int64), grouped.size().index.tolist()


def _numbers(
    cells: NDArray[Any], units: Integers, names: list[str], errors: dict[str, str]
) -> Floats:
    """A unit with a cell that is no number is entered in `errors`."""
    if cells.dtype.kind == "f":
        return cells
    values = np.full(len(cells), np.nan)
    for unit, rows in pd.Series(units).groupby(units).indices.items():
        try:
            values[rows] = as_values(cells[rows])
        except UsageError as problem:
            errors[names[unit]] = str(problem)
    return values


def _moments(column: pd.Index, dates: Any) -> pd.Index:
    """The times as dates, durations or seconds. `dates` are what `dxq.fit` reads, or None."""
    if isinstance(column, pd.CategoricalIndex):
        column = pd.Index(np.asarray(column))
    if isinstance(column, pd.PeriodIndex):
        return column.to_timestamp()
    if column.dtype.kind in "fiu":
        if not len(column):
            return column
        if not len(numbers := column.dropna().to_numpy(float)):
            raise UsageError("the column of times is empty")
        # What might be years counts seconds here, and Unix seconds stay numbers.
        is_dated = dates is not None and numbers.max() >= 3000
        if is_dated and (np.abs(dates[~column.isna()] / SECOND - numbers) > 1).any():
            return pd.DatetimeIndex(dates.view("datetime64[us]"))
        if np.abs(numbers).max() > _MOST_SECONDS:
            raise UsageError("the times are too large for seconds: use pandas.to_datetime")
    if column.dtype.kind in "fiuMm":
        return column
    try:
        return pd.to_datetime(column, format="ISO8601")
    except TypeError:
        raise UsageError("the monitor needs times in the standard calendar") from None
    except ValueError:  # their offsets differ
        return pd.to_datetime(column, format="ISO8601", utc=True)


def _microseconds(moments: pd.Index) -> tuple[Times, Times]:
    """In UTC, and on the local clock."""
    if moments.dtype.kind in "fiu":
        seconds = moments.to_numpy(float, na_value=np.nan)
        times = np.where(np.isnan(seconds), NO_TIME, np.rint(seconds * SECOND)).astype(np.int64)
        return times, times
    moments = (pd.DatetimeIndex if moments.dtype.kind == "M" else pd.TimedeltaIndex)(moments)
    local = moments.tz_localize(None) if getattr(moments, "tz", None) else moments
    return moments.as_unit("us").asi8, local.as_unit("us").asi8
