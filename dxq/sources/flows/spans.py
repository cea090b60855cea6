"""Which seconds a log observed: those from its first flow to its last, but for its breaks.

A silence is a break, and so missing time, if it
- holds a whole day;
- lies between two joined logs; or
- is unusually long and cuts off stray flows: those on another day, and the long flows that began
  before the log did, which Zeek and others write when they end.
"""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from dxq.sources.flows.days import DAY, day_of

Seconds = NDArray[np.int64]

_CORE = (0.05, 0.95)
_LEAST_BREAK = 60
_BREAK_RATIO = 10  # to the longest silence in the core


def core_span(seconds: Seconds, flows: Seconds) -> tuple[int, int]:
    """The first and last second of the middle nine tenths of the flows."""
    counted = np.cumsum(flows)
    first, last = np.searchsorted(counted, np.multiply(_CORE, counted[-1]))
    return int(seconds[first]), int(seconds[last])


def observed_spans(
    seconds: Seconds,
    core: tuple[int, int],
    opened: int,
    seams: Sequence[tuple[int, int]],
    timezone: str | None,
) -> Seconds:
    """Rows of a start and an exclusive end. `seconds` are those with flows, in order."""
    silent = np.flatnonzero(np.diff(seconds) > 1)
    before, after = seconds[silent], seconds[silent + 1]
    lengths = after - before
    in_core = (before >= core[0]) & (after <= core[1])
    usual = int(lengths[in_core & (lengths < DAY)].max(initial=1))
    unusual = ~in_core & (lengths > max(_LEAST_BREAK, _BREAK_RATIO * usual))
    breaks = unusual & (after <= core[0]) & (before < opened)
    for at in np.flatnonzero((unusual | (lengths > DAY - 7200)) & ~breaks).tolist():
        midnight = day_of(int(before[at]), timezone).end
        breaks[at] = after[at] >= (midnight if unusual[at] else day_of(midnight, timezone).end)
    for last, first in seams:
        breaks[np.searchsorted(before, last) : np.searchsorted(after, first, "right")] = True
    starts, ends = np.append(seconds[0], after[breaks]), np.append(before[breaks], seconds[-1])
    return np.column_stack([starts, ends + 1])
