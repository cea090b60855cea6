"""Rows of one file that may be no flows of their own: those that it has twice, and dated totals.

The first reading watches for signs of them, in a small sample. Repeats are reported. A table that
seems to have a total is read again and held whole, and there the rows are told exactly.
"""

import re
import threading
from collections.abc import Callable

import numpy as np

from dxq.errors import InputError
from dxq.sources.flows.fields import MICRO, bare_kernel, count_bits, inlined
from dxq.sources.flows.pieces import VARIED
from dxq.sources.flows.scanner import Numbers
from dxq.sources.text.totals import TOTAL, find_totals

MAX_HELD_FLOWS = 5_000_000

_RUN = 16  # flows that follow each other twice only in a copy
_MOST_MARKS = 1 << 12  # or in a long file, one for so many flows:
_FLOWS_PER_MARK = 64
_MIX = np.uint64(0x9E3779B97F4A7C15)
_TOTAL = re.compile(rf'(?i)(?:^|[,;\t|:])[ "]*{TOTAL}[ "]*(?:$|[,;\t|}}])')

_U = np.uint64


class NeedsAll(Exception):
    """The file must be read again, with a Watch that `holds` its flows."""


class Watch:
    """Sees each flow of a file, from any thread. If it `holds` them, they must come in order."""

    def __init__(self, label: str, holds: bool, form: str) -> None:
        self.holds = holds
        self._label, self._is_export = label, form == "table"
        self._is_idle = form == "lanl"  # whose days are published whole, and are huge
        self._lock = threading.Lock()
        self._marks: list[Numbers] = []
        self._bits = 0  # that are zero in the hash of each flow that is marked
        self._count = self._marked = 0
        self._sum = self._largest = 0.0
        self._met_total = False
        self._held: list[Numbers] = []

    def add(
        self, start: Numbers, duration: Numbers, size: Numbers, line: Callable[[int], str]
    ) -> None:
        """`line` gives the text of a flow."""
        if self._is_idle or not (count := len(start)):
            return
        marks = self._mark(start, size)

        def is_called(flow: int) -> bool:
            return self._is_export and bool(_TOTAL.search(line(flow)))

        largest = int(size.argmax()) if self._is_export else 0
        met_total = is_called(largest) and not all(map(is_called, (0, count // 2, count - 1)))
        total = float(size.sum()) if self._is_export else 0
        if self.holds:
            called = np.fromiter(map(is_called, range(count)), np.int64, count)
            self._held.append(np.stack([start, duration, size, called]))
        with self._lock:
            self._count, self._sum = self._count + count, self._sum + total
            self._largest = max(self._largest, float(size[largest]))
            self._met_total |= met_total
            self._marks.append(marks)
            self._marked += len(marks)
            if self._marked > self._most_marks():
                self._thin()

    def check(self) -> None:
        """Raise NeedsAll if there are signs of a total."""
        is_sum = self._count > 20 and abs(self._sum - 2 * self._largest) < 1e-4 * self._largest
        if is_sum and self._count > MAX_HELD_FLOWS:
            cause = f"a row of {self._largest:.0f} bytes is the total of the others: remove it"
            raise InputError(self._label, cause)
        if self._count <= MAX_HELD_FLOWS and (self._met_total or is_sum):
            raise NeedsAll

    def without_totals(self) -> tuple[Numbers, int]:
        """The rows start, duration and size of the flows held, and the number of totals."""
        flows, self._held = np.concatenate(self._held, axis=1), []
        totals = find_totals(flows[2].astype(float), flows[3] > 0)
        return np.delete(flows[:3], totals, axis=1), len(totals)

    def repeated(self) -> Numbers:
        """The rising seconds at which runs of flows were seen to come again."""
        marks = self._thin()
        runs = np.sort(marks[:, 0])
        return np.unique(marks[np.isin(marks[:, 0], runs[1:][runs[1:] == runs[:-1]]), 2] // MICRO)

    def _mark(self, start: Numbers, size: Numbers) -> Numbers:
        marks = np.empty((len(start), 3), np.int64)
        return marks[: _mark(start, size, (1 << self._bits) - 1, marks)].copy()

    def _most_marks(self) -> int:
        return max(_MOST_MARKS, self._count // _FLOWS_PER_MARK)

    def _thin(self) -> Numbers:
        """Keep the marks few. Both copies of a run go or stay together."""
        marks = np.concatenate([np.empty((0, 3), np.int64), *self._marks])
        hashes = marks[:, 1].copy()
        while (
            np.count_nonzero(kept := hashes & (1 << self._bits) - 1 == 0) > self._most_marks() // 2
        ):
            if self._bits == 32:
                break
            self._bits += 1
        marks = marks.compress(kept, axis=0)
        self._marks, self._marked = [marks], len(marks)
        return marks


@inlined
def _hash(start: int, size: int) -> np.uint64:
    return (_U(start) * _MIX + _U(size)) * _MIX


@bare_kernel
def _mark(start: Numbers, size: Numbers, zeros: int, marks: Numbers) -> int:
    """Note runs of varied flows that end with a step into another second, and say how many.

    A mark is the run's hash, that of its last flow, and that flow's start. A sorted log takes each
    such step once, so it never has a mark twice.
    """
    count, flow, last = 0, _RUN - 2, len(start) - 1
    while flow < last:
        if start[_U(flow)] == start[_U(min(flow + _RUN, last))]:  # busy, and timed in seconds
            flow += _RUN
            continue
        flow += 1
        own = np.int64(_hash(start[_U(flow)], size[_U(flow)]) >> _U(32))
        if own & zeros or _U(start[_U(flow)]) // _U(MICRO) == _U(start[_U(flow - 1)]) // _U(MICRO):
            continue
        run = sizes = _U(0)
        for at in range(flow + 1 - _RUN, flow + 1):
            run = (run << _U(7) | run >> _U(57)) ^ _hash(start[_U(at)], size[_U(at)])
            sizes |= _U(1) << (_U(size[_U(at)]) * _MIX >> _U(58))
        if count_bits(sizes) >= VARIED:
            marks[count, 0], marks[count, 1], marks[count, 2] = np.int64(run), own, start[flow]
            count += 1
    return count
