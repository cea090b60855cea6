"""`dxq.monitor` and `dxq.Monitor`: levels, incidents and events for series in memory."""

import os
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple, Self

import numpy as np
import pandas as pd
import pyarrow as pa
from numpy.typing import NDArray

from dxq.check import STRAY_GAP, are_ahead, first_copies, stray_note, strays, with_doubts
from dxq.errors import InputError, UsageError
from dxq.monitoring.findings import Outcome, changed
from dxq.monitoring.frames import Given, TimeKind
from dxq.monitoring.ignoring import Calendar
from dxq.monitoring.record import Floats, Integers
from dxq.monitoring.tables import (
    decode_state,
    encode_state,
    forecast_table,
    level_columns,
    summary_table,
    to_watch,
    with_counts,
)
from dxq.monitoring.target import Setup
from dxq.monitoring.tracker import METHOD, Tracker
from dxq.series import NO_TIME, Series, Times
from dxq.settings.base import storable, validate
from dxq.settings.monitor import MonitorOptions
from dxq.store.storage import read_file, write_file

_DOUBTED = 20  # fewer new values of a series show no missing-value code or counter


@dataclass(frozen=True, repr=False)
class Watch:
    """What a monitor found. Times have the type and the zone of the input's."""

    levels: pd.DataFrame  # unit, time, value, level, alarm: a row per input row, in its order
    incidents: pd.DataFrame  # unit, start, end, peak, level, return_period (days), score, event...
    summary: pd.DataFrame  # a row per unit: status, and observed against expected alarms
    forecast: pd.DataFrame  # unit, time, level for the coming horizon; empty without one
    events: pd.DataFrame  # event, start, end, units, top_unit, score, notified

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
    tail: Literal["upper", "lower", "both"] | None = None,
    budget: str | None = None,
    windows: Sequence[str] | str | None = None,
    min_value: float | None = None,
    ignore: Any = None,
    settle: str | None = None,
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
        tail: Whether to watch for highs, for lows and silence, or for both. By default
            ``"upper"``, or ``"both"`` with a budget.
        budget: Notify about this many events for all units together, such as ``"5/d"``.
        windows: Also watch for values that stay high or low for so long. With a budget, the
            default is ``["1h", "3h"]``.
        min_value: Raise nothing for a high under this, or for a fall from under it.
        ignore: Times that raise nothing and teach nothing: a table or a file with the columns
            ``start``, ``end`` and, optionally, ``unit``.
        settle: Hold back the values within this time of the latest, which may still be filling.

    Raises:
        UsageError: An argument is wrong.

    Example:
        >>> times = pd.date_range("2024-03-04", periods=3000, freq="10min")
        >>> traffic = pd.Series(np.random.default_rng(1).gamma(50, size=3000), times)
        >>> traffic["2024-03-20 01:00":"2024-03-20 04:50"] *= 4
        >>> worst = monitor(traffic).incidents.nlargest(1, "score")
        >>> print(worst.start.item(), "to", worst.end.item())
        2024-03-20 01:00:00 to 2024-03-20 04:50:00
    """
    live = Monitor(
        value=value,
        time=time,
        by=by,
        p=p,
        return_period=return_period,
        horizon=horizon,
        tail=tail,
        budget=budget,
        windows=windows,
        min_value=min_value,
        ignore=ignore,
        settle=settle,
    )
    if not len((watch := live.update(data)).levels):
        raise UsageError("the data hold no values")
    return watch


class _Rows(NamedTuple):
    series: Integers
    times: Times
    clocks: Times
    values: Floats

    def take(self, rows: Any) -> "_Rows":
        return _Rows(*(column[rows] for column in self))


class Monitor:
    """`dxq.monitor` for rows that keep coming. It takes the same arguments, but for the data.

    Fed in time order, it gives what one call on all the rows would. It keeps no values, so a row
    that is older than its unit's latest gets no level, and a message in ``summary``.

    Example:
        >>> times = pd.date_range("2024-03-04", periods=3000, freq="10min")
        >>> traffic = pd.Series(np.random.default_rng(1).gamma(50, size=3000), times, name="web")
        >>> live = Monitor(budget="1/w")
        >>> history = live.update(traffic[:-1])
        >>> live.update(traffic[-1:] * 100).events.top_unit.tolist()
        ['web']
    """

    def __init__(
        self,
        *,
        value: Hashable | list[Hashable] | None = None,
        time: Hashable | list[Hashable] | None = None,
        by: Hashable | list[Hashable] | None = None,
        p: float | None = None,
        return_period: str | float | None = None,
        horizon: str | None = None,
        tail: Literal["upper", "lower", "both"] | None = None,
        budget: str | None = None,
        windows: Sequence[str] | str | None = None,
        min_value: float | None = None,
        ignore: Any = None,
        settle: str | None = None,
    ) -> None:
        spans = {"return_period": return_period, "horizon": horizon, "settle": settle}
        given = {key: _span(span) for key, span in spans.items()}
        given["windows"] = (
            [*map(_span, windows)] if isinstance(windows, list | tuple) else _span(windows or ())
        )
        given |= {"p": p, "tail": tail, "budget": budget, "min_value": min_value}
        self._options, self._columns = validate(MonitorOptions, given), [value, time, by]
        self._tracker = Tracker.start(Setup.of(self._options, "year"))
        # Until the first rows show their zone, the calendar's times are read as UTC.
        self._ignore, self._calendar = ignore, Calendar.read(ignore)
        self._kind: TimeKind | None = None
        none = np.zeros(0, np.int64)
        self._held = _Rows(none, none, none, np.zeros(0))  # until they have settled
        self._told = self._outcome()

    def __repr__(self) -> str:
        return f"<Monitor of {len(self._tracker.names):,} series>"

    def update(self, rows: Any) -> Watch:
        """Take in new rows, and give their levels and all incidents and events that they changed.

        With `settle`, rows that were held back come first in ``levels`` once they have settled.

        Raises:
            UsageError: The rows do not have the columns, or the kind of times, that were named.
        """
        given, tracker = Given.of(rows, *self._columns), self._tracker
        kind = self._kind_of(given)
        places, count = tracker.places(given.names), len(self._held.series)
        new = _Rows(places[given.units], given.times, given.clocks, given.values)
        every = _Rows._make(map(np.concatenate, zip(self._held, new, strict=True)))
        names, notes = [*tracker.names], dict[int, list[str]]()
        failed = [tracker.names[name] for name in given.errors]
        due, copies = self._due(every, count, failed, notes)
        levels = np.full((len(every.series), len(tracker.setup.sides)), np.nan)
        alarms, own = np.zeros(len(levels), bool), every.take(due)
        watched = to_watch(names, *own, self._calendar)
        levels[due], alarms[due] = tracker.advance(watched, threads=True)
        levels[copies[0]] = levels[copies[1]]  # a repeated row is no second alarm

        columns = level_columns(every.values, levels, alarms)
        shown = np.concatenate([np.sort(due[due < count]), np.arange(count, len(levels))])
        settled = shown[shown < count]
        moments = given.moments
        if len(settled):
            times = pa.table({"time": every.times[settled].view("datetime64[us]")})
            moments = pd.Index(kind.frame(times)["time"]).append(moments)
        table = {"unit": pd.Index(names).take(every.series[shown]), "time": moments}
        table |= {key: column[shown] for key, column in columns.items()}

        before, self._told = self._told, (now := self._outcome())
        incidents = now.incident_table(changed(now.incidents, before.incidents))
        events = now.event_table(changed(now.events, before.events))
        facts = {place: {"message": "; ".join(filter(None, own))} for place, own in notes.items()}
        summary = with_counts(summary_table(tracker, places, facts, given.errors), now)
        summary = summary.drop_columns(["units", "column", "time_column"])
        forecast = forecast_table(tracker, None, places)
        return Watch(pd.DataFrame(table), *map(kind.frame, (incidents, summary, forecast, events)))

    def _outcome(self) -> Outcome:
        return Outcome.of(self._tracker.findings(), self._tracker.setup, self._calendar)

    def _kind_of(self, given: Given) -> TimeKind:
        kind = TimeKind.of(given.moments)
        if not len(given.units):
            return self._kind or kind
        if self._kind is None:
            self._kind = kind
            if kind.zone is not None and self._ignore is not None:
                self._calendar = Calendar.read(self._ignore, kind.zone)
        if (kind.kind, str(kind.zone)) != (self._kind.kind, str(self._kind.zone)):
            old, new = (f"{own.kind} in {own.zone or 'no zone'}" for own in (self._kind, kind))
            raise UsageError(f"these times are {new}, and the earlier ones were {old}")
        return kind

    def _due(
        self, rows: _Rows, held: int, failed: list[int], notes: dict[int, list[str]]
    ) -> tuple[Integers, NDArray[np.int64]]:
        """The rows to watch now, by series and time; and repeated rows, over their first copies."""
        watched, order = self._tracker.memory.watched, np.lexsort((rows.times, rows.series))
        own = rows.take(order)
        has_history, last = watched["n"][own.series] > 0, watched["last"][own.series]
        previous = self._tracker.memory.models["previous"][own.series, 0]
        is_untimed = own.times == NO_TIME
        is_late = has_history & ~is_untimed & (own.times <= last - (own.values != previous))
        is_ahead = has_history & ~is_untimed & are_ahead(own.times) & (own.times > last + STRAY_GAP)
        for mask, why in (
            (is_untimed, "have no time"),
            (is_late, "are no later than the latest before them"),
            (is_ahead, "lie far in the future"),
        ):
            for place, count in zip(*np.unique(own.series[mask], return_counts=True), strict=True):
                notes.setdefault(place, []).append(f"{count:,} rows {why}, and so no level")
        order = order[~(is_untimed | is_late | is_ahead | np.isin(own.series, failed))]
        own = rows.take(order)
        is_same = np.append((np.diff(own.times) == 0) & (np.diff(own.series) == 0), False)
        if held:  # a newer row for its time replaces one that was held back
            order = order[~(is_same[: len(order)] & (order < held))]
            own = rows.take(order)
        is_taken, copies = np.ones(len(order), bool), [np.zeros((2, 0), np.int64)]
        starts = np.flatnonzero(np.diff(own.series, prepend=-1, append=-1))
        gaps = np.where(np.diff(own.series) == 0, np.diff(own.times), 1)
        is_odd = np.isin(own.series[starts[:-1]], own.series[1:][(gaps == 0) | (gaps > STRAY_GAP)])
        for k in np.flatnonzero(is_odd | (np.diff(starts) >= _DOUBTED)):
            part, place = slice(starts[k], starts[k + 1]), own.series[starts[k]]
            times = own.times[part]
            is_first, note = first_copies(series := Series("", own.values[part], times))
            is_stray = np.zeros(len(times), bool)
            is_stray[is_first] = strays(times[is_first])
            said = [stray_note(times[is_stray]), note, *with_doubts(series).notes]
            notes.setdefault(place, []).extend(said)
            is_taken[part] = is_first & ~is_stray
            firsts = np.searchsorted(times, times[~is_first])
            copies.append(np.stack([order[part][~is_first], order[part][firsts]]))
        order, times = order[is_taken], own.times[is_taken]
        settle = self._tracker.setup.settle
        is_due = times <= times.max(initial=NO_TIME + settle) - settle
        self._held = rows.take(order[~is_due])
        return order[is_due], np.concatenate(copies, axis=1)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write one file, with a checksum, from which `Monitor.load` goes on."""
        kind = self._kind and [self._kind.kind, pa.timestamp("us", self._kind.zone).tz]
        if kind is None and self._ignore is not None:
            raise UsageError("update the monitor first: `ignore` is read in the zone of the rows")
        head = {
            "options": storable(self._options),
            "columns": self._columns,
            "times": kind,
            "ignore": self._calendar.rows(),
            "held": [column.tolist() for column in self._held],
        }
        write_file(os.fspath(path), encode_state(head, self._tracker))

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> Self:
        """The monitor that `save` wrote.

        Raises:
            DxqError: The file is missing, damaged, or from a later release.
        """
        try:
            state = decode_state(read_file(os.fspath(path)))
        except OSError as error:
            raise InputError(os.fspath(path), error.strerror or "no such file") from None
        if state is None or "options" not in state.head:
            raise InputError(os.fspath(path), "damaged, or no saved monitor")
        if state.method != METHOD:
            raise InputError(os.fspath(path), "saved by a later release of dxq: upgrade it")
        head = state.head
        value, time, by = head["columns"]
        live = cls(value=value, time=time, by=by, **head["options"])
        live._tracker = state.tracker(live._tracker.setup)
        live._calendar = Calendar.of(map(tuple, head["ignore"]))
        live._held = _Rows(*map(np.array, head["held"], ("i8", "i8", "i8", "f8")))
        if head["times"]:
            kind, zone = head["times"]
            live._kind = TimeKind(kind, pd.DatetimeIndex([], tz=zone).tz)
        live._told = live._outcome()
        return live


def _span(given: Any) -> Any:
    if hasattr(given, "total_seconds"):
        return f"{given.total_seconds():f}s"
    return given.item() if isinstance(given, np.number) else given
