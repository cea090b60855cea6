"""Days and local clocks."""

from dataclasses import dataclass
from datetime import datetime, time, timedelta
from functools import lru_cache
from zoneinfo import ZoneInfo

import numpy as np
from numpy.typing import NDArray

DAY = 86_400

_MICRO = 1_000_000
_SLOT = 900  # clocks change on quarter hours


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
