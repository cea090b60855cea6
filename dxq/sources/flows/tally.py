"""Exact sums per second, kept only for the seconds in which something happens.

A tally is a table with the columns SECOND, FLOWS, BYTES and STEP. A second's volume is its BYTES
plus the STEPs of all seconds up to it, so a flow of any duration takes at most five rows.

A day with many rows gets a sheet, with a place for each second, to which rows are added in any
order. The rows of other days are sorted and summed now and then, which takes less memory.
"""

import threading

import numpy as np
from numpy.typing import NDArray

from dxq.errors import InputError
from dxq.sources.flows.days import DAY
from dxq.sources.flows.fields import LAST_SECOND, MICRO, bare_kernel, inlined, prefetch
from dxq.sources.flows.pieces import BYTES, FLOWS, SECOND, STEP, Table, overflow
from dxq.sources.flows.scanner import MAX_DURATION

MAX_SECONDS = 8_000_000

_LARGEST = 2**63 - 1
_PENDING_ROWS = 1 << 16
_SHEET_ROWS = DAY // 16  # what earns a day a sheet
_MAX_SHEETS = MAX_SECONDS // DAY
_FLOWS_AT_ONCE = 1 << 14
_ROWS_AHEAD = 16  # long flows end all over the sheets, so waiting for memory is their main cost


class Tally:
    """The sums of one file. Several threads may add to it."""

    def __init__(self, label: str, spread: bool) -> None:
        self._label, self._spread = label, spread
        self._lock = threading.Lock()
        self._own = threading.local()
        self._sheets = np.zeros((_MAX_SHEETS * DAY, 4), np.int64)  # costs nothing until touched
        # By day. The last entry is spare, for the day before 1970 that a local time may fall on.
        self._sheet_of = np.full((LAST_SECOND + MAX_DURATION) // DAY + 2, -1, np.int8)
        self._pending: list[Table] = []
        self._pending_rows = 0
        self._by_day: dict[int, list[Table]] = {}  # a day's sums, then what is still to be added

    def add(self, start: Table, duration: Table, size: Table) -> None:
        """Add flows, with times in microseconds."""
        if not hasattr(self._own, "rows"):
            self._own.rows = np.empty((5 * _FLOWS_AT_ONCE, 4), np.int64)
        rows = self._own.rows
        for at in range(0, len(start), _FLOWS_AT_ONCE):
            some = slice(at, at + _FLOWS_AT_ONCE)
            used = _charge(start[some], duration[some], size[some], self._spread, rows)
            with self._lock:
                if len(left := self._enter(rows[:used])):
                    self._pending.append(left.copy())
                    self._pending_rows += len(left)
                if self._pending_rows >= _PENDING_ROWS:
                    self._settle()

    def finish(self) -> list[Table]:
        """The table in time order, in parts: joining them would double the memory."""
        if self._pending:
            self._settle()
        for parts in self._by_day.values():
            parts[:] = [self._sum(parts)] if len(parts) > 1 else parts
        for day in np.flatnonzero(self._sheet_of >= 0).tolist():
            sheet = self._sheets.reshape(-1, DAY, 4)[self._sheet_of[day]]
            sheet[:, SECOND] = np.arange(day * DAY, (day + 1) * DAY)
            self._by_day[day] = [sheet[: _drop_empty(sheet)]]
        self._check_size()
        return [parts[0] for _, parts in sorted(self._by_day.items()) if len(parts[0])]

    def _enter(self, rows: Table) -> Table:
        """Add rows to their days' sheets, and give those that have none."""
        left = _add_to_sheets(rows, self._sheet_of, self._sheets)
        if left < 0:
            raise overflow(self._label, int(rows[~left, SECOND]))
        return rows[:left]

    def _settle(self) -> None:
        table = self._sum(self._pending)
        self._pending, self._pending_rows = [], 0
        midnights = np.flatnonzero(np.diff(table[:, SECOND] // DAY)) + 1
        sheets = int(self._sheet_of.max()) + 1
        for rows in filter(len, np.split(table, midnights)):
            day = int(rows[0, SECOND]) // DAY
            parts = self._by_day.setdefault(day, [])
            parts.append(rows.copy())
            held = sum(map(len, parts))
            if held >= _SHEET_ROWS and sheets < _MAX_SHEETS and day >= 0:
                self._sheet_of[day], sheets = sheets, sheets + 1
                self._enter(np.concatenate(self._by_day.pop(day)))
            elif 2 * held > 3 * len(parts[0]):  # summing again for every few rows would be slow
                parts[:] = [self._sum(parts)]
        self._check_size()

    def _check_size(self) -> None:
        if sum(len(parts[0]) for parts in self._by_day.values()) > MAX_SECONDS:
            cause = f"flows fall in more than {MAX_SECONDS:,} different seconds: split the file"
            raise InputError(self._label, cause)

    def _sum(self, tables: list[Table]) -> Table:
        rows = np.concatenate(tables)
        distinct, slots = np.unique(rows[:, SECOND], return_inverse=True)
        sums = np.zeros((len(distinct), 4), np.int64)
        if (row := _add_to_slots(rows, slots, sums)) >= 0:
            raise overflow(self._label, int(rows[row, SECOND]))
        sums[:, SECOND] = distinct
        return sums[: _drop_empty(sums)]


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


@inlined
def _add_row(rows: Table, row: int, sums: Table, slot: int) -> bool:
    """False if a sum would overflow."""
    for column in range(FLOWS, STEP + 1):
        term, total = rows[row, column], sums[slot, column]
        if total > _LARGEST - max(term, 0) or total < -_LARGEST - min(term, 0):
            return False
        sums[slot, column] = total + term
    return True


@bare_kernel
def _add_to_slots(rows: Table, slots: Table, sums: Table) -> int:
    """Gives the row at which a sum would overflow, or -1."""
    for row in range(len(rows)):
        if not _add_row(rows, row, sums, slots[row]):
            return row
    return -1


@inlined
def _slot(second: int, sheet_of: NDArray[np.int8]) -> int:
    """A second's row in the sheets, or a negative number."""
    day = second // DAY
    return second + (sheet_of[day] - day) * DAY


@bare_kernel
def _add_to_sheets(rows: Table, sheet_of: NDArray[np.int8], sheets: Table) -> int:
    """Gives how many rows had no sheet and were moved to the top, or ~row on an overflow."""
    left = 0
    for row in range(len(rows)):
        prefetch(sheets, 4 * _slot(rows[min(row + _ROWS_AHEAD, len(rows) - 1), SECOND], sheet_of))
        second = rows[row, SECOND]
        slot = _slot(second, sheet_of)
        if slot < 0:
            left = _put(rows, left, second, rows[row, FLOWS], rows[row, BYTES], rows[row, STEP])
        elif not _add_row(rows, row, sheets, slot):
            return ~row
    return left


@bare_kernel
def _drop_empty(rows: Table) -> int:
    """Move the rows that hold anything to the top, and say how many they are."""
    kept = 0
    for row in range(len(rows)):
        flows, size, step = rows[row, FLOWS], rows[row, BYTES], rows[row, STEP]
        if flows | size | step:
            kept = _put(rows, kept, rows[row, SECOND], flows, size, step)
    return kept
