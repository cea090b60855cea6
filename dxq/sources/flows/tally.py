"""Exact sums per second, kept only for the seconds in which something happens.

A tally is a table with the columns SECOND, FLOWS, BYTES and STEP. A second's volume is its BYTES
plus the STEPs of all seconds up to it, so a flow of any duration takes at most five rows.
"""

import threading

import numpy as np
from numpy.typing import NDArray

from dxq.errors import InputError
from dxq.sources.flows.days import DAY
from dxq.sources.flows.facts import overflow
from dxq.sources.flows.fields import MICRO
from dxq.sources.flows.simd import bare_kernel, inlined

Table = NDArray[np.int64]
SECOND, FLOWS, BYTES, STEP = range(4)
MAX_SECONDS = 8_000_000

_LARGEST = 2**63 - 1
_PENDING_ROWS = 1 << 18


class Tally:
    """The sums of one file. Several threads may add to it."""

    def __init__(self, label: str, spread: bool) -> None:
        self._label, self._spread = label, spread
        self._lock = threading.Lock()
        self._pending: list[Table] = []
        self._pending_rows = 0
        self._by_day: dict[int, list[Table]] = {}  # a day's sums, then what is still to be added

    def add(self, start: Table, duration: Table, size: Table) -> None:
        """Add flows, with times in microseconds."""
        rows = np.empty((len(start) * (5 if self._spread else 1), 4), np.int64)
        rows = rows[: _charge(start, duration, size, self._spread, rows)].copy()
        with self._lock:
            self._pending.append(rows)
            self._pending_rows += len(rows)
            if self._pending_rows < _PENDING_ROWS:
                return
            pending, self._pending, self._pending_rows = self._pending, [], 0
        self._settle(pending)

    def finish(self) -> list[Table]:
        """The table in time order, in parts: joining them would double the memory."""
        if self._pending_rows:
            self._settle(self._pending)
        for day in self._by_day:
            self._compact(day)
        self._check_size()
        return [parts[0] for _, parts in sorted(self._by_day.items()) if len(parts[0])]

    def _settle(self, pending: list[Table]) -> None:
        table = self._sum(pending)
        midnights = np.flatnonzero(np.diff(table[:, SECOND] // DAY)) + 1
        with self._lock:
            for rows in np.split(table, midnights):
                day = int(rows[0, SECOND]) // DAY
                parts = self._by_day.setdefault(day, [])
                parts.append(rows.copy())
                # Summing a day again for every few rows would make long flows slow.
                if 3 * len(parts[0]) < 2 * sum(map(len, parts)):
                    self._compact(day)
            self._check_size()

    def _compact(self, day: int) -> None:
        if len(parts := self._by_day[day]) > 1:
            parts[:] = [self._sum(parts)]

    def _check_size(self) -> None:
        if sum(len(parts[0]) for parts in self._by_day.values()) > MAX_SECONDS:
            cause = f"flows fall in more than {MAX_SECONDS:,} different seconds: split the file"
            raise InputError(self._label, cause)

    def _sum(self, tables: list[Table]) -> Table:
        rows = np.concatenate(tables)
        seconds = np.ascontiguousarray(rows[:, SECOND])
        first, last = int(seconds.min()), int(seconds.max())
        if last - first < 2 * len(rows):
            distinct, slots = np.arange(first, last + 1), seconds - first
        else:
            distinct, slots = np.unique(seconds, return_inverse=True)
        sums = np.zeros((len(distinct), 4), np.int64)
        if (row := _add_rows(rows, slots, sums)) >= 0:
            raise overflow(self._label, int(seconds[row]))
        sums[:, SECOND] = distinct
        return sums[(sums[:, FLOWS] | sums[:, BYTES] | sums[:, STEP]) != 0]


@inlined
def _put(rows: Table, at: int, second: int, flows: int, size: int, step: int) -> int:
    rows[at, SECOND], rows[at, FLOWS], rows[at, BYTES], rows[at, STEP] = second, flows, size, step
    return at + 1


@bare_kernel
def _charge(start: Table, duration: Table, size: Table, spread: bool, rows: Table) -> int:
    """Write the flows as rows, and say how many. Neighbours in one second share a row."""
    used, second, flows, total = 0, -1, 0, 0
    for flow in range(len(start)):
        begin, head = start[flow], size[flow]
        first = begin // MICRO
        if spread and begin + duration[flow] > (first + 1) * MICRO:
            # Part seconds at both ends get their share; the whole seconds a to b get the rest.
            end = begin + duration[flow]
            a, b = (begin + MICRO - 1) // MICRO, end // MICRO
            head = np.int64(size[flow] * ((a * MICRO - begin) / duration[flow]))
            tail = size[flow] - head
            if b > a:
                tail = np.int64(size[flow] * ((end - b * MICRO) / duration[flow]))
                each, extra = divmod(size[flow] - head - tail, b - a)
                used = _put(rows, used, a, 0, 0, each + (extra > 0))
                used = _put(rows, used, b, 0, 0, -each)
                if extra:
                    used = _put(rows, used, a + extra, 0, 0, -1)
            if tail:
                used = _put(rows, used, b, 0, tail, 0)
        if first != second or total > _LARGEST - head:
            if flows:
                used = _put(rows, used, second, flows, total, 0)
            second, flows, total = first, 0, 0
        flows, total = flows + 1, total + head
    return _put(rows, used, second, flows, total, 0) if flows else used


@bare_kernel
def _add_rows(rows: Table, slots: Table, sums: Table) -> int:
    """Add each row to its slot. Gives the row at which a sum would overflow, or -1."""
    for row in range(len(rows)):
        for column in range(FLOWS, STEP + 1):
            term, total = rows[row, column], sums[slots[row], column]
            if total > _LARGEST - max(term, 0) or total < -_LARGEST - min(term, 0):
                return row
            sums[slots[row], column] = total + term
    return -1
