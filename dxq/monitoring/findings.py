"""From what blocks of series have found to the fleet's tables of incidents and events."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from dxq.monitoring.events import group
from dxq.monitoring.far_tail import PRIOR_DAYS, FarTail
from dxq.monitoring.ignoring import Calendar
from dxq.monitoring.incidents import ROOM, Ledger, listen_to_all
from dxq.monitoring.record import Floats, Integers, Records, joined, taken
from dxq.monitoring.target import Setup
from dxq.monitoring.watch import DIRECTIONS, LOW, SILENT
from dxq.series import DAY, NO_TIME, SECOND
from dxq.store.schema import EVENTS, INCIDENTS

Columns = dict[str, NDArray[Any]]

_LISTENED = 256  # series at a time, which bounds the room kept for their rises


@dataclass(frozen=True)
class Findings:
    """Of a block of series, which its rows name by their places."""

    names: Sequence[str]
    watched: Records
    open: Records
    closed: Records
    rises: Records
    excesses: Records

    @staticmethod
    def key(rows: Records) -> Integers:
        """What tells incidents apart, and leads from a rise to its incident."""
        found: Integers = (rows["series"] * 2 + rows["side"] << 32) + rows["number"]
        return found

    @classmethod
    def together(cls, blocks: Sequence[Self]) -> Self:
        firsts, tables = np.cumsum([0, *(len(block.names) for block in blocks)])[:-1], []
        for name in ("open", "closed", "rises", "excesses"):
            parts = [getattr(block, name) for block in blocks]
            tables.append(rows := joined(*parts))
            rows["series"].T[...] += np.repeat(firsts, [*map(len, parts)])
        names = [name for block in blocks for name in block.names]
        return cls(names, joined(*(block.watched for block in blocks)), *tables)

    def until_now(self, setup: Setup, calendar: Calendar) -> Self:
        """With the silence of series that have stopped while the fleet went on."""
        last, has_values = self.watched["last"], self.watched["n"] > 0
        if LOW not in setup.sides or not has_values.any():
            return self
        # A series' fleet is those that had begun when it stopped.
        first = np.where(has_values, self.watched["first"], np.iinfo(np.int64).max)
        order, opened = np.argsort(first), joined(self.open)
        begun = np.searchsorted(first[order], last, "right") - 1
        now = np.maximum.accumulate(last[order])[begun]
        stopped = np.flatnonzero(has_values & (last < now))
        written = [[self.closed, self.rises]]
        for some in np.split(stopped, range(_LISTENED, len(stopped), _LISTENED)):
            times, ledger = now[some], Ledger.empty(len(some) * ROOM)
            awake = calendar.awake([self.names[i] for i in some], np.arange(len(some)), times)[0]
            lows = opened[some, -1]
            listen_to_all(taken(self.watched, some), lows, setup.min_value, times, awake, ledger)
            opened[some, -1] = lows
            written.append(ledger.written()[:2])
        closed, rises = (joined(*parts) for parts in zip(*written, strict=True))
        return replace(self, open=opened, closed=closed, rises=rises)


@dataclass(frozen=True)
class Outcome:
    """The fleet's incidents by unit and start, and its events by start, as columns of numbers."""

    names: pa.Array
    incidents: Columns
    events: Columns

    @classmethod
    def of(cls, found: Findings, setup: Setup, calendar: Calendar) -> Self:
        found, names = found.until_now(setup, calendar), pa.array(found.names, pa.string())
        ranks = pc.rank(names).to_numpy().astype(np.int64)  # so that no order of blocks matters
        rows = joined(found.closed, taken(found.open, found.open["is_open"] > 0))
        rows = taken(rows, np.lexsort((rows["side"], rows["start"], ranks[rows["series"]])))
        keys, rises = Findings.key(rows), found.rises
        rises = taken(
            rises, np.lexsort((ranks[rises["series"]] * 2 + rises["side"], rises["time"]))
        )
        roots = notified = keys[:0]
        if len(rows):
            order = np.argsort(keys)
            owners = order[np.searchsorted(keys[order], Findings.key(rises))]
            roots, notified = group(rises, owners, rows, setup.budget)
        plain = ("series", "side", "start", "end", "peak", "level", "alarms", "direction", "window")
        incidents = {name: rows[name] for name in (*plain, "score")}
        incidents["return_period"], incidents["at_least"] = _return_periods(found, rows)
        incidents |= {"ongoing": rows["is_open"] > 0, "key": keys, "event": keys[roots]}
        events = _events(incidents, roots, notified)
        incidents["score"] = _once_for_an_outage(incidents)
        return cls(names, incidents, events)

    def incident_table(self, rows: Any = slice(None)) -> pa.Table:
        own = {name: column[rows] for name, column in self.incidents.items()}
        windows, window = np.unique(own["window"], return_inverse=True)
        texts = {
            "unit": self.names.take(own["series"]),
            "direction": pa.array(DIRECTIONS).take(own["direction"]),
            "window": pa.array([*map(_window_text, windows.tolist())], pa.string()).take(window),
            "event": self._event_names(own["event"]),
        }
        return _table(own | texts, INCIDENTS)

    def event_table(self, rows: Any = slice(None)) -> pa.Table:
        own = {name: column[rows] for name, column in self.events.items()}
        own["notified"] = pa.array(own["notified"], mask=own["notified"] == NO_TIME)
        texts = {"event": self._event_names(own["key"]), "top_unit": self.names.take(own["top"])}
        return _table(own | texts, EVENTS)

    def _event_names(self, keys: Integers) -> pa.Array:
        """Such as `web high 2024-03-21T01:00:00`: the incident that began it."""
        order = np.argsort(self.incidents["key"])
        rows = order[np.searchsorted(self.incidents["key"], keys, sorter=order)]
        starts = self.incidents["start"][rows].view("datetime64[us]")
        whole = self.incidents["start"][rows] % SECOND == 0
        stamps = np.where(whole, np.datetime_as_string(starts, "s"), np.datetime_as_string(starts))
        unit, side = (self.incidents[name][rows] for name in ("series", "side"))
        parts = (
            self.names.take(unit),
            pa.array(DIRECTIONS).take(side),
            pa.array(stamps, pa.string()),
        )
        return pc.binary_join_element_wise(*parts, " ")


def changed(now: Columns, before: Columns) -> NDArray[np.bool_]:
    """Which incidents, or events, are new or differ."""
    if not len(before["key"]):
        return np.ones(len(now["key"]), bool)
    order = np.argsort(before["key"])
    rows = order.take(np.searchsorted(before["key"][order], now["key"]), mode="clip")
    differs = np.zeros(len(rows), bool)
    for name, own in now.items():
        old = before[name][rows]
        differs |= (own != old) & ((own == own) | (old == old))  # a NaN stays the same
    return differs


def _return_periods(found: Findings, rows: Records) -> tuple[Floats, NDArray[np.bool_]]:
    """In days, and whether each was cut short at the length of the evidence."""
    tail = FarTail.learnt(found.excesses, "episodes")
    periods = rows["own_period"] * np.exp(tail.rarity_of(rows["over"], rows["side"], rows["start"]))
    # An episode that counts stands for about one own period of one side of one series.
    times = np.sort(found.excesses["time"][found.excesses["is_episode"] > 0])
    seen = np.searchsorted(times, (rows["start"] // DAY - 1) * DAY) / found.open.shape[1]
    most = np.maximum(PRIOR_DAYS + seen * rows["own_period"], rows["period"])
    return np.clip(periods, rows["period"], most), periods > most


def _events(incidents: Columns, roots: Integers, notified: Integers) -> Columns:
    order = np.lexsort((-incidents["score"], roots))
    firsts = np.flatnonzero(np.diff(roots[order], prepend=-1))
    tops = order[firsts]
    pairs = np.sort(roots << 32 | incidents["series"])
    units = np.bincount(pairs[np.diff(pairs, prepend=-1) > 0] >> 32, minlength=len(roots))
    events = {
        "key": incidents["event"][tops],
        "start": np.minimum.reduceat(incidents["start"][order], firsts),
        "end": np.maximum.reduceat(incidents["end"][order], firsts),
        "units": units[roots[tops]],
        "top": incidents["series"][tops],
        "score": incidents["score"][tops],
        "notified": notified[tops],
    }
    by_start = np.argsort(events["start"], kind="stable")
    return {name: column[by_start] for name, column in events.items()}


def _once_for_an_outage(incidents: Columns) -> Floats:
    """Where an event's series sent no rows at all, one of them keeps its score, and the rest 0."""
    scores = incidents["score"].copy()
    absent = np.flatnonzero((incidents["direction"] == SILENT) & np.isnan(incidents["peak"]))
    absent = absent[np.lexsort((-scores[absent], incidents["event"][absent]))]
    scores[absent[np.diff(incidents["event"][absent], prepend=-1) == 0]] = 0
    return scores


def _window_text(window: int) -> str | None:
    for name, seconds in (("h", 3600), ("min", 60), ("s", 1)):
        if window and (window % (seconds * SECOND) == 0 or seconds == 1):
            return f"{window / SECOND / seconds:g}{name}"
    return None


def _table(columns: dict[str, Any], schema: pa.Schema) -> pa.Table:
    arrays = [pa.array(columns[field.name], from_pandas=True).cast(field.type) for field in schema]
    return pa.Table.from_arrays(arrays, schema=schema)
