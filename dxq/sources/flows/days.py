"""Days, local clocks, and which seconds a log observed.

A log observes the time from its first flow to its last, but for its breaks. A silence is a break,
and so missing time, if it
- holds a whole day;
- lies in none of several joined logs; or
- is unusually long and cuts off stray flows: those on another day, and the long flows that began
  before the log did, which Zeek and others write when they end.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from datetime import datetime, time, timedelta
from functools import lru_cache
from zoneinfo import ZoneInfo

import numpy as np
from numpy.typing import NDArray

from dxq.sources.flows.pieces import FLOWS, SECOND, Table

DAY = 86_400

_MICRO = 1_000_000
_SLOT = 900  # clocks change on quarter hours

Seconds = NDArray[np.int64]

_CORE = (0.05, 0.95)
_LEAST_BREAK = 60
_BREAK_RATIO = 10  # to the longest silence in the core
_OPENING_FLOWS = 64
_LEAST_INTERVALS = 20  # so many do not lie on a grid by chance


@dataclass(frozen=True)
class Day:
    name: str
    start: int
    end: int


def day_of(second: int, timezone: str | None) -> Day:
    """The day that holds a second. Without a zone, days are numbered from 1 as LANL's are."""
    if timezone is None:
        number = second // DAY
        return Day(f"day-{number + 1:02}", number * DAY, (number + 1) * DAY)
    zone = ZoneInfo(timezone)
    date = datetime.fromtimestamp(second, zone).date()
    while True:
        start, end = (
            int(datetime.combine(date + timedelta(days), time(), zone).timestamp())
            for days in (0, 1)
        )
        if second < end:
            return Day(date.isoformat(), start, end)
        date += timedelta(1)  # a clock that was set back across midnight


class LocalClock:
    """Turns times without a zone into UTC, batch by batch in the file's order."""

    def __init__(self, timezone: str) -> None:
        self.timezone = timezone
        self.met_repeated_hour = False
        self._latest: int | None = None

    def to_utc(self, local: NDArray[np.int64]) -> tuple[NDArray[np.int64], NDArray[np.bool_]]:
        """Microseconds in UTC, and which of the times this clock skipped."""
        slots, index = np.unique(local // (_SLOT * _MICRO), return_inverse=True)
        offsets = np.array([_offsets(self.timezone, slot) for slot in slots.tolist()]) * _MICRO
        first, second = local - offsets[index, 0], local - offsets[index, 1]
        utc = self._by_order(first, second) if (first < second).any() else first
        self._latest = int(utc[-1])
        return utc, first > second

    def _by_order(self, first: NDArray[np.int64], second: NDArray[np.int64]) -> NDArray[np.int64]:
        """When an hour comes twice, take the reading that is nearer to the rows before."""
        self.met_repeated_hour = True
        starts_inside = self._latest is None and first[0] < second[0]
        latest = int(first[0]) if self._latest is None else self._latest
        chosen = []
        for early, late in zip(first.tolist(), second.tolist(), strict=True):
            chosen.append(late if abs(late - latest) < abs(early - latest) else early)
            latest = max(latest, chosen[-1])
        # A log that begins in the hour and leaves it without going back began in its second pass.
        leaves = first[-1] == second[-1] and first[-1] > second[0]
        return second if starts_inside and leaves and chosen == first.tolist() else np.array(chosen)


@lru_cache(maxsize=4096)
def _offsets(timezone: str, slot: int) -> tuple[int, ...]:
    """Seconds east of UTC at a local time, on its first and second pass."""
    local = datetime(1970, 1, 1, tzinfo=ZoneInfo(timezone)) + timedelta(seconds=slot * _SLOT)
    offsets = (local.replace(fold=fold).utcoffset() or timedelta() for fold in (0, 1))
    return tuple(int(offset.total_seconds()) for offset in offsets)


@dataclass(frozen=True)
class Stretch:
    """The start times of consecutive rows, in seconds."""

    opening: tuple[int, ...]  # the first few, in the file's order
    earliest: int
    latest: int
    in_order: bool

    @classmethod
    def of(cls, seconds: Seconds) -> "Stretch":
        in_order = bool((seconds[:-1] <= seconds[1:]).all())
        opening = tuple(seconds[:_OPENING_FLOWS].tolist())
        return cls(opening, int(seconds.min()), int(seconds.max()), in_order)

    def then(self, later: "Stretch") -> "Stretch":
        return Stretch(
            (self.opening + later.opening)[:_OPENING_FLOWS],
            min(self.earliest, later.earliest),
            max(self.latest, later.latest),
            self.in_order and later.in_order and self.latest <= later.earliest,
        )

    def opened(self) -> int:
        """When the log began: with its first rows if it was written as flows ended.

        Rows that are sorted, reversed or shuffled give the earliest time.
        """
        opening = sorted(self.opening)
        if self.in_order or opening[-1] == self.latest:
            return self.earliest
        low, high = opening[len(opening) // 4], opening[3 * len(opening) // 4]
        fence = low - max(_LEAST_BREAK, _BREAK_RATIO * (high - low))
        if self.earliest >= fence:
            return self.earliest
        return next(second for second in opening if second >= fence)


def busy_seconds(tables: Sequence[Table]) -> tuple[Seconds, tuple[int, int]]:
    """The seconds with flows, and the first and last of the middle nine tenths of the flows."""
    counted = np.concatenate([table[table[:, FLOWS] > 0, FLOWS] for table in tables])
    np.cumsum(counted, out=counted)
    first, last = np.searchsorted(
        counted, np.ceil(np.multiply(_CORE, counted[-1])).astype(np.int64)
    )
    del counted
    seconds = np.concatenate([table[table[:, FLOWS] > 0, SECOND] for table in tables])
    return seconds, (int(seconds[first]), int(seconds[last]))


def observed_spans(
    seconds: Seconds,
    core: tuple[int, int],
    opened: int,
    logs: Sequence[Stretch],
    timezone: str | None,
) -> Seconds:
    """Rows of a start and an exclusive end. `seconds` are those with flows, in order.

    `opened` is when the file began, and `logs` are the stretches between its repeated headers.
    """
    lengths = np.diff(seconds)  # silence i lies between seconds i and i + 1
    first, last = np.searchsorted(seconds, core)
    usual = int(lengths[first:last].max(initial=1, where=lengths[first:last] < DAY))
    unusual = lengths > max(_LEAST_BREAK, _BREAK_RATIO * usual)
    unusual[first:last] = False
    breaks = np.zeros(len(lengths), bool)
    for at in np.flatnonzero(unusual | (lengths > DAY - 7200)).tolist():
        midnight = day_of(int(seconds[at]), timezone).end
        if unusual[at]:
            breaks[at] = seconds[at + 1] >= midnight or (at < first and seconds[at] < opened)
        else:
            breaks[at] = seconds[at + 1] >= day_of(midnight, timezone).end
    if len(logs) > 1:
        logs_open = np.zeros(len(seconds), np.int32)
        np.add.at(logs_open, np.searchsorted(seconds, [log.opened() for log in logs]), 1)
        np.add.at(logs_open, np.searchsorted(seconds, [log.latest for log in logs]), -1)
        breaks |= np.cumsum(logs_open)[:-1] == 0
    cuts = np.flatnonzero(breaks & (lengths > 1))
    starts, ends = seconds[np.append(0, cuts + 1)], seconds[np.append(cuts, -1)]
    return np.column_stack([starts, ends + 1])


def union(spans: Iterable[Sequence[int]], bridged: int = 0) -> list[list[int]]:
    """The spans joined where they touch, or lie at most `bridged` seconds apart."""
    joined: list[list[int]] = []
    for start, end in sorted(map(tuple, spans)):
        if joined and start <= joined[-1][1] + bridged:
            joined[-1][1] = max(joined[-1][1], end)
        else:
            joined.append([start, end])
    return joined


def without(spans: list[list[int]], holes: list[list[int]]) -> list[list[int]]:
    """What the holes leave of the spans. Each list is in order and has no overlaps."""
    own, cut = (np.array(each, np.int64).ravel() for each in (spans, holes))
    edges = np.union1d(own, cut)
    inside = np.searchsorted(own, edges, "right") % 2 > np.searchsorted(cut, edges, "right") % 2
    return union(edges[at : at + 2].tolist() for at in np.flatnonzero(inside))


def time_step(seconds: Seconds) -> int:
    """The grid on which these seconds lie, as rounded times or a counter's readings do; or 1."""
    intervals = np.diff(seconds)
    if len(intervals) < _LEAST_INTERVALS or 2 * np.count_nonzero(intervals == 1) > len(intervals):
        return 1
    usual = int(np.median(intervals))
    # A poll comes a little early or late, and now and then not at all.
    off = np.abs(intervals - usual * np.maximum(1, np.rint(intervals / usual)))
    is_polled = usual >= 20 and np.mean(off <= max(2, usual / 30)) >= 0.9
    return usual if is_polled else int(np.gcd.reduce(intervals))
