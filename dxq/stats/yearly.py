"""The kernels that find each year's extremes. A year runs from one of the `starts` to the next."""

import math

import numpy as np

from dxq.jit import entry
from dxq.stats.candidates import Floats


@entry
def _count(values: np.ndarray, starts: np.ndarray, counts: np.ndarray) -> None:
    for unit in range(len(values)):
        for year in range(len(starts) - 1):
            count = 0
            for i in range(np.uint64(starts[year]), np.uint64(starts[year + 1])):
                count += values[unit, i] == values[unit, i]
            counts[unit, year] = count


@entry
def _top_means(
    values: np.ndarray,
    starts: np.ndarray,
    sign: float,
    depths: np.ndarray,
    heap: Floats,
    means: Floats,
) -> None:
    for unit in range(len(values)):
        depth, guess, year = depths[unit], -math.inf, 0
        floor = guess  # under the tops of all earlier years, and so of most later ones
        while year < len(starts) - 1:
            for j in range(depth):
                heap[j] = -math.inf
            least = floor  # that can enter the heap of the most extreme values so far
            for i in range(np.uint64(starts[year]), np.uint64(starts[year + 1])):
                value = sign * values[unit, i]
                if value > least:
                    place, child = 0, 1
                    while child < depth:
                        child += child + 1 < depth and heap[child + 1] < heap[child]
                        if heap[child] >= value:
                            break
                        heap[place], place, child = heap[child], child, 2 * child + 1
                    heap[place] = value
                    least = heap[0] if heap[0] > floor else floor
            if heap[0] == -math.inf and floor > -math.inf:
                floor = -math.inf
                continue
            total = 0.0
            for j in range(depth):
                total += heap[j]
            means[unit, year] = sign * total / depth if abs(total) < math.inf else math.nan
            if heap[0] > -math.inf and (heap[0] < guess or guess == -math.inf):
                guess = heap[0]
            floor, year = guess, year + 1


def _plain(values: np.ndarray) -> np.ndarray:
    values = np.require(values, np.result_type(values, np.float32), "C").view()
    values.flags.writeable = False  # as a caller's array may be, so one kernel serves all
    return values


def yearly_counts(values: np.ndarray, starts: np.ndarray) -> np.ndarray:
    """By unit and year, how many values are not NaN."""
    _count(_plain(values), starts, counts := np.empty((len(values), len(starts) - 1), np.int64))
    return counts


def yearly_tops(values: np.ndarray, starts: np.ndarray, sign: float, depths: np.ndarray) -> Floats:
    """By unit and year: the mean of its `depths` most extreme values, and the largest value.

    A year with too few values gets NaN.
    """
    found, listed = np.full((2, len(values), len(starts) - 1), np.nan), starts[1:] > starts[:-1]
    _top_means(_plain(values), starts, float(sign), depths, np.empty(depths.max()), found[0])
    found[1][:, listed] = np.fmax.reduceat(values, starts[:-1][listed], axis=1)
    return found
