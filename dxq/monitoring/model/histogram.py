"""A histogram on the scale of y, and the quantile of its GPD tail."""

import math

import numpy as np

from dxq.jit import entry
from dxq.monitoring.model.state import (
    BINS,
)
from dxq.monitoring.record import Floats

# Bins are 4% wide, from a millionth of the scale of y to its whole range.
FINEST, _PER_E = 1e-5, 24.0
EDGES = FINEST * np.sinh((np.arange(BINS + 1) - BINS / 2) / _PER_E)
_TAIL_VALUES = 30.0  # the fewest that a tail is fitted to, and the weight of the usual shape
_USUAL_SHAPE = -0.1


@entry
def bin_of(y: float) -> int:
    return min(BINS - 1, max(0, int(math.asinh(y / FINEST) * _PER_E + BINS / 2)))


@entry
def from_top(counts: Floats, wanted: float) -> tuple[float, float, float]:
    """The point that `wanted` of a histogram lie above, their mean excess, and its L-scale."""
    seen = first = second = point = 0.0
    for j in range(BINS - 1, -1, -1):
        if counts[j] > 0:
            part = min(counts[j], wanted - seen)
            point = EDGES[j + 1] - (EDGES[j + 1] - EDGES[j]) * part / counts[j]
            middle = (point + EDGES[j + 1]) / 2
            first += part * middle
            second += part * middle * (seen + part / 2)
            seen += part
            if part < counts[j]:
                break
    return point, first / seen - point, first / seen - 2 * second / seen**2


@entry
def fit_tail(counts: Floats, t: float, feedback: float, spread: float) -> tuple[float, float]:
    """The predictive quantile of a histogram, and the mean excess of its GPD tail."""
    total = 0.0
    for count in counts:
        total += count
    if total == 0:
        return 3 * spread, spread
    size = min(max(_TAIL_VALUES, 6 * t * total), total / 4)
    threshold, excess, l_scale = from_top(counts, size)
    shape = min(max(2 - excess / max(l_scale, 1e-15), -1.0), 0.6)
    shape = (shape * size + _USUAL_SHAPE * _TAIL_VALUES) / (size + _TAIL_VALUES)
    excess = (excess * size + spread / 2) / (size + 1)
    scale = excess * (1 - shape)
    shape += 1 / (size + 2)  # what not knowing the scale adds to the tail
    above = t * total * math.exp(feedback)
    rarity = math.log(size / above)
    growth = math.expm1(shape * rarity) / shape if abs(shape) > 1e-9 else rarity
    quantile = threshold + scale * growth
    quantile += (from_top(counts, above)[0] - quantile) * above / (above + 3)
    return quantile, excess
