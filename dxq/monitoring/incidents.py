"""Incidents: what alarms, records and silence on one side of one series add up to."""

import math
from typing import NamedTuple

import numpy as np

from dxq.jit import entry, inlined
from dxq.monitoring.record import Integers, Records, taken
from dxq.monitoring.watch import (
    EXCESS,
    HIGH,
    INCIDENT,
    LOW,
    NEIGHBOURS,
    QUIET,
    RISE,
    SILENT,
    SPANS,
    Incident,
    Rise,
    Watched,
)
from dxq.series import DAY, HOUR

GRAIN = 0.01  # a score's rise is written down when it passes a multiple of this
CLOSED, RISES, EXCESSES = range(3)
ROOM = 128  # rows of each kind, which is more than one value can add

_LASTING = 20 * HOUR  # an incident of this length is taken for the new normal
_SHORTEST_QUIET = HOUR / 6  # the least record of silence
_TOO_QUIET, _RUNG = 1.5, 2**0.25  # silence is scored at 1.5 times the record, and in these steps on
_RETIRED = 7 * DAY  # after which a silent series is taken to be gone


class Ledger(NamedTuple):
    """Where kernels write rows down. `counts` says how many there are of each kind."""

    closed: Records
    rises: Records
    excesses: Records
    counts: Integers

    @classmethod
    def empty(cls, rows: int) -> "Ledger":
        closed, rises, excesses = (np.empty(rows, kind) for kind in (INCIDENT, RISE, EXCESS))
        return cls(closed, rises, excesses, np.zeros(3, np.int64))

    def written(self) -> list[Records]:
        return [
            taken(rows, np.arange(count)) for rows, count in zip(self[:3], self.counts, strict=True)
        ]


@entry
def extend(
    ledger: Ledger, w: Watched, it: Incident, start: int, time: int, score: float, window: int
) -> None:
    """Open the incident, or make it last until `time`."""
    if not it.is_open:
        # It does not reach back into the one before.
        it.start = max(start, min(it.end + round(w.step), time)) if it.number else start
        it.number += 1
        it.is_open, it.direction, it.score, it.alarms, it.over = 1, it.side, -1.0, 0, 0.0
        it.peak = it.level = it.period = math.nan
    lasting = it.start + max(_LASTING, 6 * w.step)
    w.is_shifted |= it.direction != SILENT and it.end < lasting <= time
    it.end = max(time, it.start)
    w.returning[1 - it.side] = NEIGHBOURS
    has_risen = score // GRAIN > it.score // GRAIN
    if score > it.score:
        it.score, it.window = score, window
    if has_risen:
        _write_rise(ledger, w, it, time)


@entry
def _write_rise(ledger: Ledger, w: Watched, it: Incident, time: int) -> None:
    rise: Rise = ledger.rises[ledger.counts[RISES]]
    rise.series, rise.side, rise.number = it.series, it.side, it.number
    rise.direction = it.direction
    rise.time, rise.step, rise.score = time, round(w.step), it.score
    ledger.counts[RISES] += 1


@entry
def close(ledger: Ledger, it: Incident) -> None:
    it.is_open = 0
    ledger.closed[ledger.counts[CLOSED]] = it
    ledger.counts[CLOSED] += 1


@inlined
def _usual_quiet(w: Watched) -> float:
    return max(_SHORTEST_QUIET, w.step, float(w.records[QUIET]))


@inlined
def _too_quiet(w: Watched) -> float:
    return max(_TOO_QUIET * _usual_quiet(w), _usual_quiet(w) + 2 * w.step)


@inlined
def is_silent(w: Watched, awake: int) -> bool:
    """Whether a series has gone without a value, or with zeros, for far longer than it used to."""
    is_known = w.scored > 0 and w.n_sizes > 0 and not math.isnan(w.records[QUIET])
    return is_known and _too_quiet(w) <= awake - w.heard_awake <= _longest(w)


@inlined
def _longest(w: Watched) -> float:
    return max(_RETIRED, 3 * w.step)


@entry
def listen(
    ledger: Ledger, w: Watched, it: Incident, min_value: float, time: int, awake: int
) -> None:
    """Score the silence up to this time, at which a value is still due.

    It is scored at fixed lengths, so the outcome is the same however often this is called.
    """
    if w.records[HIGH * SPANS] < min_value or awake - w.heard_awake < _SHORTEST_QUIET:
        return
    while w.rungs < ROOM // 2:
        due = w.heard_awake + math.ceil(_too_quiet(w) * _RUNG**w.rungs)
        if due > awake or not is_silent(w, due):
            break
        start, was_silent = w.heard + round(w.step), it.is_open and it.direction == SILENT
        if it.is_open and start - it.end > HOUR + 2 * w.step:
            close(ledger, it)
        score = math.log((due - w.heard_awake) / _usual_quiet(w))
        count = ledger.counts[RISES]
        extend(ledger, w, it, start, time - (awake - due), score, 0)
        it.direction, w.rungs = SILENT, w.rungs + 1
        if ledger.counts[RISES] > count or not was_silent:
            ledger.counts[RISES] = count
            _write_rise(ledger, w, it, time - (awake - due))
    if w.rungs and it.is_open and it.direction == SILENT:
        it.end = max(it.end, time - max(0, awake - w.heard_awake - round(_longest(w))))


@inlined
def hear(w: Watched, time: int, awake: int, value: float) -> None:
    """Note a value's time, and whether it breaks a silence."""
    has_gap = w.n > 0 and time - w.last > max(3.5 * w.step, 1)
    if has_gap or not w.n:
        w.unbroken = time
    if w.n and time - w.last > max(HOUR, 6 * w.step):
        w.returning[HIGH] = w.returning[LOW] = NEIGHBOURS
    if is_silent(w, awake - round(w.step)):
        w.returning[HIGH] = NEIGHBOURS
    if value != 0 or w.signed or not w.n:
        if w.n:
            w.today[QUIET] = max(w.today[QUIET], awake - w.heard_awake)
        w.heard, w.heard_awake, w.rungs = time, awake, 0
    w.first, w.last = w.first if w.n else time, time


@entry
def listen_to_all(
    watched: Records,
    lows: Records,
    min_value: float,
    now: Integers,
    awake: Integers,
    ledger: Ledger,
) -> None:
    """Score the silence of series that have sent nothing up to the fleet's latest time."""
    for series in range(len(watched)):
        listen(ledger, watched[series], lows[series], min_value, now[series], awake[series])
