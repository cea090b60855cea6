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
from dxq.sources.flows.tally import FLOWS, SECOND, Table

Seconds = NDArray[np.int64]

_CORE = (0.05, 0.95)
_LEAST_BREAK = 60
_BREAK_RATIO = 10  # to the longest silence in the core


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
    seams: Sequence[tuple[int, int]],
    timezone: str | None,
) -> Seconds:
    """Rows of a start and an exclusive end. `seconds` are those with flows, in order."""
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
    for seam in seams:
        breaks[slice(*np.searchsorted(seconds, seam))] = True
    cuts = np.flatnonzero(breaks & (lengths > 1))
    starts, ends = seconds[np.append(0, cuts + 1)], seconds[np.append(cuts, -1)]
    return np.column_stack([starts, ends + 1])
