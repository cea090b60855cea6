"""The top of a sample, made ready for fitting, and the thresholds that are tried on it."""

from dataclasses import dataclass

import numpy as np

MOST_EXCESSES = 1024
TOP_SIZE = MOST_EXCESSES + 1
_FEWEST_EXCESSES = 10
_FEWEST_UNTIED = 4
_STEP = 1.5


@dataclass(frozen=True)
class Ladder:
    """Descending values, as ``(x - origin) / unit``, and rising counts of excesses.

    The threshold with ``k`` excesses is ``values[k]``. Down to the lowest one, no values tie.
    """

    values: np.ndarray
    counts: np.ndarray
    origin: float
    unit: float

    def at_rank(self, ranks: np.ndarray) -> np.ndarray:
        """The sample's own level at each rank, where the largest value has rank 1."""
        return np.interp(ranks, np.arange(1.0, self.values.size + 1), self.values)


def build_ladder(top: np.ndarray, n: int) -> Ladder | None:
    """None if the top is too short or too flat to have a tail."""
    head = top[:TOP_SIZE]
    if head.size <= _FEWEST_UNTIED or head[0] == head[-1]:
        return None
    deepest = min(MOST_EXCESSES, max(n // 2, _FEWEST_UNTIED))
    # The last run of ties may be an atom, such as dry days, and may go on past the top.
    deepest = min(deepest, max(int(np.count_nonzero(head > head[-1])), _FEWEST_UNTIED))
    origin, unit = float(head[-1]), float(head[0] - head[-1])
    values = (top - origin) / unit
    fitted = spread_ties(values[:TOP_SIZE])[: deepest + 1]
    values = np.concatenate([fitted, np.minimum(values[deepest + 1 :], fitted[-1])])
    steps = int(np.log(max(deepest / _FEWEST_EXCESSES, 1)) / np.log(_STEP))
    counts = np.rint(deepest / _STEP ** np.arange(steps, -1, -1)).astype(np.int64)
    return Ladder(values, counts, origin, unit)


def spread_ties(values: np.ndarray) -> np.ndarray:
    """Undo rounding: space each run of equal values evenly over the cell that it was rounded from.

    The cell reaches halfway to the nearer distinct value. Left in place, ties would look like
    a density without bound.
    """
    starts = np.flatnonzero(np.diff(values, prepend=np.inf))
    if starts.size == values.size:
        return values
    sizes = np.diff(starts, append=values.size)
    gaps = -np.diff(values[starts])
    cells = np.minimum(np.append(gaps, np.inf), np.append(np.inf, gaps))
    place = (np.arange(values.size) - np.repeat(starts, sizes) + 0.5) / np.repeat(sizes, sizes)
    return values + np.repeat(cells, sizes) * (0.5 - place)
