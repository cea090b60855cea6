"""The unit of y, which follows the size of the series."""

import math

from dxq.jit import entry, inlined, kernel
from dxq.monitoring.model.histogram import EDGES, bin_of
from dxq.monitoring.model.state import (
    BINS,
    Counts,
    Model,
)

UNIT_SHARE = 0.15  # of the geometric mean; under the unit, y is close to linear


@inlined
def follow_size(s: Model, peers: Counts, value: float) -> None:
    """Keep the unit near a fixed share of the usual value, and convert what depends on it."""
    s.signed |= value < 0
    s.n_sizes += 1
    s.log_size += (math.log(abs(value)) - s.log_size) * max(1 / s.n_sizes, min(s.step / 14, 0.02))
    if s.n_sizes > 32 and s.n_sizes % 32:
        return
    share = 3.0 if s.signed else UNIT_SHARE
    unit = math.exp(s.log_size) * share
    if s.n_sizes > 1 and 0.5 < unit / s.unit < 2:
        return
    _change_unit(s, peers, unit, share)


@kernel(_nrt=True)
def _change_unit(s: Model, peers: Counts, unit: float, share: float) -> None:
    factor, centre, counts, by_time = s.unit / unit, s.centre, s.values.copy(), peers.copy()
    s.unit, s.centre = unit, 0.0 if s.signed else s.sign * math.asinh(1 / share)
    s.values[:] = 0
    peers[:] = 0
    for j in range(BINS):
        if counts[j] > 0:
            y = centre + (EDGES[j] + EDGES[j + 1]) / 2
            moved = bin_of(_converted(y, factor) - s.centre)
            s.values[moved] += counts[j]
            for k in range(peers.shape[1]):
                peers[moved, k] += by_time[j, k]
    s.base = _converted(s.base, factor)
    s.record = _converted(s.record, factor)
    s.normal = _converted(s.normal, factor)
    s.allowance = _converted(s.allowance, factor)
    s.ceiling = _converted(s.ceiling, factor)
    s.precedent = _converted(s.precedent, factor)
    s.highest = _converted(s.highest, factor)
    s.top = _converted(s.top, factor)
    s.refitted = 0


@entry
def _converted(y: float, factor: float) -> float:
    return math.asinh(math.sinh(y) * factor)
