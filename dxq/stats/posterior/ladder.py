"""The top of a sample, made ready for fitting, and the thresholds that are tried on it."""

import math
from dataclasses import dataclass

import numpy as np

from dxq.stats.posterior.ties import Ties, find_ties

MOST_EXCESSES = 1024
TOP_SIZE = MOST_EXCESSES + 1
_FEWEST_EXCESSES = 10
_FEWEST_FITTED = 4
_STEP = 1.5
# An extremal index above this is within the noise of its estimate on independent values.
_INDEPENDENT = 0.85
_LEAST_WORTH = 0.15


@dataclass(frozen=True)
class Ladder:
    """Falling values, as ``(x - origin) / unit``, and rising counts of excesses.

    The threshold with ``k`` excesses is ``values[k]``. Down to the lowest one, no values tie.
    """

    values: np.ndarray
    counts: np.ndarray
    n: int
    worth: float  # of one value, in independent values: the power of the likelihood
    origin: float
    unit: float
    ties: Ties | None

    def at_rank(self, ranks: np.ndarray) -> np.ndarray:
        """The sample's own level at each rank, where the largest value has rank 1."""
        return np.interp(ranks, np.arange(1.0, self.values.size + 1), self.values)

    def restore(self, levels: np.ndarray) -> np.ndarray:
        """Levels in the data's own units."""
        return self.origin + self.unit * levels


def _spacing(values: np.ndarray) -> np.ndarray:
    """The gap from each magnitude to the next float: np.spacing, several times as fast."""
    sizes = np.abs(values)
    return (sizes.view(np.int64) + 1).view(float) - sizes


def build_ladder(top: np.ndarray, n: int, extremal_index: float = 1.0) -> Ladder | None:
    """None if the top is too short or too flat to have a tail."""
    head = top[:TOP_SIZE]
    # Values that differ only by floating-point error, like 0.1 + 0.2 and 0.3, are ties too.
    falls = head[:-1] - head[1:] > 2 * _spacing(head[1:])
    starts = np.concatenate(([True], falls)).nonzero()[0]
    if head.size <= _FEWEST_FITTED or starts.size == 1:
        return None
    # The last run of ties may be an atom, such as dry days, and may go on past the top.
    deepest = max(min(n // 2, int(starts[-1])), _FEWEST_FITTED)

    origin = float(head[max(deepest, starts[1])])
    unit = float(head[0]) - origin
    values = (top - origin) / unit
    ties = find_ties(head, values[:TOP_SIZE], starts) if starts.size < head.size else None
    fitted = (ties.spread() if ties else values)[: deepest + 1]
    # Far under a huge maximum, the subtraction above can itself make ties.
    fitted = fitted + _spacing(fitted) * np.arange(2 * deepest, -1, -2)
    values = np.concatenate([fitted, np.minimum(values[deepest + 1 :], fitted[-1])])

    worth = extremal_index / _INDEPENDENT if extremal_index < _INDEPENDENT else 1.0
    worth = min(max(worth, _LEAST_WORTH, _FEWEST_EXCESSES / deepest), 1.0)
    steps = int(math.log(max(worth * deepest / _FEWEST_EXCESSES, 1)) / math.log(_STEP))
    counts = np.array([round(deepest / _STEP**step) for step in range(steps, -1, -1)])
    return Ladder(values, counts, n, worth, origin, unit, ties)
