"""`dxq.monitor`: levels and incidents for series in memory."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any, Literal

import numpy as np
import pandas as pd
import pyarrow as pa

from dxq.check import first_copies, stray_note, strays, with_doubts
from dxq.engine.cores import in_threads, one_by_one
from dxq.errors import UsageError
from dxq.monitoring.state import Floats, Target
from dxq.monitoring.tables import Watched, summary_table
from dxq.monitoring.tracker import Tracker
from dxq.selection.arguments import as_times, as_values
from dxq.selection.frames import Part, split_frame
from dxq.series import NO_TIME, SECOND, Series, Times
from dxq.settings.base import validate
from dxq.settings.monitor import MonitorOptions

_MOST_SECONDS = 1e11  # as a time: larger numbers count milliseconds or less


@dataclass(frozen=True, repr=False)
class Watch:
    """What `dxq.monitor` found. Times have the type and the zone of the input's."""

    levels: pd.DataFrame  # unit, time, value, level, alarm: a row per input row, in its order
    incidents: pd.DataFrame  # unit, start, end, peak, level, return_period (days), alarms, ongoing
    summary: pd.DataFrame  # a row per unit: status, and observed against expected alarms
    forecast: pd.DataFrame  # unit, time, level for the coming horizon; empty without one

    def __repr__(self) -> str:
        alarms, expected = self.summary["alarms"].sum(), self.summary["expected"].sum()
        return (
            f"<Watch of {len(self.summary):,} series: {len(self.incidents):,} incidents, "
            f"{alarms:,} alarms where {expected:,.1f} were expected>"
        )


def monitor(
    data: Any,
    *,
    value: Hashable | list[Hashable] | None = None,
    time: Hashable | list[Hashable] | None = None,
    by: Hashable | list[Hashable] | None = None,
    p: float | None = None,
    return_period: str | float | None = None,
    horizon: str | None = None,
    tail: Literal["upper", "lower"] = "upper",
) -> Watch:
    """Give each value a level from earlier values only, and group the alarms into incidents.

    A unit that cannot be watched has its ``status`` and ``message`` in ``summary``.

    Args:
        data: A DataFrame, or a pandas Series that is indexed by time. A frame without `by` is
            wide: each numeric column is a unit. Rows may come in any order.
        value: The column of values, or several for a wide frame.
        time: The column of times, or a list of them, as for `fit`. Numbers that spell no date are
            seconds. If the times have a zone, the daily and weekly cycles follow its clock.
        by: The column, or columns, whose every value makes a unit.
        p: The share of values that stay within their level, such as 0.999.
        return_period: In place of `p`, the mean time between alarms, such as ``"7d"``. A bare
            number is years. By default 7 days or 1,000 values, whichever is longer.
        horizon: Set the levels for this long at a time, such as ``"1d"`` at each midnight.
        tail: Whether to watch for highs or for lows.

    Raises:
        UsageError: An argument is wrong.

    Example:
        >>> times = pd.date_range("2024-03-04", periods=3000, freq="10min")
        >>> traffic = pd.Series(np.random.default_rng(1).gamma(50, size=3000), times)
        >>> traffic["2024-03-20 01:00":"2024-03-20 04:50"] *= 4
        >>> worst = monitor(traffic).incidents.nlargest(1, "return_period")
        >>> print(worst.start.item(), "to", worst.end.item())
        2024-03-20 01:00:00 to 2024-03-20 04:50:00
    """
    given = {"p": p, "return_period": _span(return_period), "horizon": _span(horizon), "tail": tail}
    target = Target.of(validate(MonitorOptions, given), "year")
    if hasattr(data, "to_pandas"):  # Polars, Arrow or xarray
        data = data.to_pandas()
    if isinstance(data, pd.Series):
        value = "series" if data.name is None else data.name
        data = data.to_frame(value)
    frame = pd.DataFrame(data) if isinstance(data, Mapping) else data
    if not isinstance(frame, pd.DataFrame):
        raise UsageError("the data must be a DataFrame, or a pandas Series that is indexed by time")
    column, label, _, units = split_frame(frame, value, time, by)
    if column is None:
        raise UsageError("name the column of times with time=, or index the data by time")
    dates, calendar = as_times(column, label, ())  # no offsets: the monitor keeps true times
    if not len(frame):
        raise UsageError("the data hold no values")
    moments = _moments(pd.Index(column), dates if calendar else None)
    times, clocks = _microseconds(moments)
    done = in_threads(one_by_one(partial(_watch, target, times, clocks)), units, "monitoring")

    rows = np.concatenate([np.arange(len(frame))[own] for *_, own in units])
    owners = np.repeat(np.arange(len(units)), [len(values) for _, _, values, _ in units])
    # Back in the order of the input; a wide frame gives one column after another.
    order = np.argsort(rows, kind="stable") if len(rows) == len(frame) else slice(None)
    levels = pd.DataFrame(
        {
            "unit": pd.Index([name for name, *_ in units]).take(owners[order]),
            "time": moments.take(rows[order]),
            **{key: np.concatenate([each[key] for each, _ in done])[order] for key in done[0][0]},
        }
    )
    incidents, forecast = (
        _as_frame(pa.concat_tables(getattr(one, table) for _, one in done), moments)
        for table in ("incidents", "forecast")
    )
    summary = summary_table([one.summary for _, one in done]).to_pandas()
    summary = summary.drop(columns=["units", "column", "time_column"])
    return Watch(levels, incidents, summary, forecast)


def _span(given: Any) -> Any:
    if hasattr(given, "total_seconds"):
        return f"{given.total_seconds():f}s"
    return given.item() if isinstance(given, np.number) else given


def _moments(column: pd.Index, dates: Any) -> pd.Index:
    """The times as dates, durations or seconds. `dates` are what `dxq.fit` reads, or None."""
    if isinstance(column, pd.CategoricalIndex):
        column = pd.Index(np.asarray(column))
    if isinstance(column, pd.PeriodIndex):
        return column.to_timestamp()
    if column.dtype.kind in "fiu":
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


def _watch(
    target: Target, times: Times, clocks: Times, unit: Part
) -> tuple[dict[str, Any], Watched]:
    name, _, cells, rows = unit
    tracker, error, times = Tracker.start(target), "", times[rows]
    levels: Floats = np.full(len(times), np.nan)
    untimed = np.count_nonzero(times == NO_TIME)
    notes = [f"{untimed:,} rows have no time, and so no level"] * bool(untimed)
    alarms = np.zeros(len(times), bool)
    try:
        values = as_values(cells)
    except UsageError as problem:
        values, error = levels, str(problem)
    else:
        order = np.argsort(times, kind="stable")[untimed:]
        is_first, note = first_copies(series := Series(name, values[order], times[order]))
        taken = order[is_first]
        is_stray = strays(times[taken])
        notes += [stray_note(times[taken][is_stray]), note, *with_doubts(series).notes]
        taken = taken[~is_stray]
        levels[taken] = tracker.advance(times[taken], values[taken], clocks[rows][taken])
        alarms = tracker.alarms(values, levels)
        # A repeated row shows the level of its time, and is no second alarm.
        copies = order[~is_first]
        levels[copies] = levels[order[np.searchsorted(times[order], times[copies])]]
    facts = {"message": "; ".join(filter(None, notes))}
    return {"value": values, "level": levels, "alarm": alarms}, Watched.of(
        name, tracker, facts, error
    )


def _as_frame(table: pa.Table, moments: pd.Index) -> pd.DataFrame:
    frame = table.to_pandas()
    for key in frame.select_dtypes("datetimetz"):
        if moments.dtype.kind == "M":
            frame[key] = frame[key].dt.tz_convert(pd.DatetimeIndex(moments).tz)
        else:
            since = frame[key] - pd.Timestamp(0, tz="UTC")
            frame[key] = since if moments.dtype.kind == "m" else since.dt.total_seconds()
    return frame
