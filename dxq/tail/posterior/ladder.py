"""The top of a sample, made ready for fitting, and the thresholds that are tried on it."""

from dataclasses import dataclass

import numpy as np

MOST_EXCESSES = 1024
TOP_SIZE = MOST_EXCESSES + 1
_FEWEST_EXCESSES = 10
_FEWEST_FITTED = 4
_STEP = 1.5
# An extremal index above this is within the noise of its estimate on independent values.
_INDEPENDENT = 0.85
_LEAST_WORTH = 0.15
_CAP_CELL = 1e-7
_LARGEST = float(np.finfo(float).max)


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

    def at_rank(self, ranks: np.ndarray) -> np.ndarray:
        """The sample's own level at each rank, where the largest value has rank 1."""
        return np.interp(ranks, np.arange(1.0, self.values.size + 1), self.values)

    def restore(self, levels: np.ndarray) -> np.ndarray:
        """Levels in the data's own units, and finite."""
        with np.errstate(over="ignore"):
            return np.clip(self.origin + self.unit * levels, -_LARGEST, _LARGEST)


def build_ladder(top: np.ndarray, n: int, extremal_index: float = 1.0) -> Ladder | None:
    """None if the top is too short or too flat to have a tail."""
    head = top[:TOP_SIZE]
    # Values that differ only by floating-point error, like 0.1 + 0.2 and 0.3, are ties too.
    falls = head[:-1] - head[1:] > 2 * np.spacing(np.abs(head[1:]))
    if head.size <= _FEWEST_FITTED or not falls.any():
        return None
    starts = np.flatnonzero(np.append(True, falls))
    # The last run of ties may be an atom, such as dry days, and may go on past the top.
    deepest = max(min(n // 2, int(starts[-1])), _FEWEST_FITTED)

    origin = float(head[max(deepest, starts[1])])
    unit = float(head[0]) - origin
    values = (top - origin) / unit
    fitted = spread_ties(values[:TOP_SIZE], starts)[: deepest + 1]
    # Far under a huge maximum, the subtraction above can itself make ties.
    fitted = fitted + np.spacing(np.abs(fitted)) * np.arange(2 * deepest, -1, -2)
    values = np.concatenate([fitted, np.minimum(values[deepest + 1 :], fitted[-1])])

    worth = extremal_index / _INDEPENDENT if extremal_index < _INDEPENDENT else 1.0
    worth = min(max(worth, _LEAST_WORTH, _FEWEST_EXCESSES / deepest), 1.0)
    steps = int(np.log(max(worth * deepest / _FEWEST_EXCESSES, 1)) / np.log(_STEP))
    counts = np.rint(deepest / _STEP ** np.arange(steps, -1, -1)).astype(np.int64)
    return Ladder(values, counts, n, worth, origin, unit)


def spread_ties(values: np.ndarray, starts: np.ndarray) -> np.ndarray:
    """Undo rounding: space each run of equal values evenly over the cell that it was rounded from.

    The runs begin at ``starts``. A cell reaches halfway to the nearer distinct value. Left in
    place, ties would look like a density without bound.
    """
    if starts.size == values.size:
        return values
    sizes = np.diff(starts, append=values.size)
    gaps = -np.diff(values[starts])
    # Many ties at the very top are a cap, such as a timeout, and nothing lies above it.
    top_cell = _CAP_CELL if sizes[0] >= _FEWEST_EXCESSES else np.sort(gaps)[gaps.size // 2]
    cells = np.minimum(np.append(gaps, np.inf), np.append(top_cell, gaps))
    place = (np.arange(values.size) - np.repeat(starts, sizes) + 0.5) / np.repeat(sizes, sizes)
    return np.repeat(values[starts], sizes) + np.repeat(cells, sizes) * (0.5 - place)
