"""What the scanning kernels are told, and what they give back."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from dxq.sources.flows.simd import LANES

PADDING = 3 * LANES  # bytes that must exist on both sides of the lines
MAX_DURATION_DAYS = 400
MAX_DURATION = MAX_DURATION_DAYS * 86_400  # in seconds
UNUSED = -1
DATED = 99  # in place of `places`: times are dates, not numbers

# What became of a line. LOCAL is a flow whose time names no zone; BLANK is no record at all.
FLOW, LOCAL, NO_VALUE, BLANK, ODD_LINE = range(5)

Numbers = NDArray[np.int64]
Places = NDArray[np.int32]


class Plan(NamedTuple):
    """A layout as the kernels need it. Columns are numbered from 0, or UNUSED."""

    json: int
    delimiter: int
    quoted: int
    point: int
    columns: int
    time: int
    length: int  # the duration, or the end time if `ends`
    sent: int
    received: int
    protocol: int  # in which Argus marks its management records
    ends: int
    places: int  # times are numbers, to be multiplied by 10**places; or DATED
    date_order: int
    last_second: int
    gaps: int  # whether a value may be missing


@dataclass(frozen=True)
class Lines:
    """One entry per line. Times are in microseconds."""

    state: NDArray[np.uint8]
    start: Numbers
    duration: Numbers
    size: Numbers
    edges: Places  # line i is text[edges[i] + 1 : edges[i + 1]]

    def first(self, count: int) -> "Lines":
        start, duration, size = (part[:count] for part in (self.start, self.duration, self.size))
        return Lines(self.state[:count], start, duration, size, self.edges[: count + 1])
