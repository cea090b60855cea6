"""The largest values of a sample, found without sorting the rest.

Values are dealt into buckets by their bits. On fresh data that is several times as fast as NumPy's
partition and argsort, whose comparisons the processor cannot predict.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from dxq.jit import kernel
from dxq.stats.candidates import Floats
from dxq.stats.lanes import inlined

Keys = NDArray[np.uint64]
Positions = NDArray[np.int64]

_MAX_BUCKETS = 4096
_SHORT = 16  # a run this short is left to the insertion sort


@dataclass(frozen=True, slots=True)
class Ranking:
    top: Floats  # descending; no other value is larger than the last of these
    positions: Positions  # where in the sample each one is

    @property
    def origin(self) -> float:
        """A value to measure others from: near the top, but no outlier."""
        return float(self.top[len(self.top) // 2])


def rank(values: Floats, depth: int) -> Ranking:
    """At least the `depth` largest values, or all of them."""
    values = np.require(values, np.float64, ["C", "W"])
    keys, positions = _select(values.view(np.int64), depth)
    _sort(keys, positions)
    return Ranking(values.take(positions), positions)


@inlined
def _key(bits: int) -> np.uint64:
    """An integer that rises as the float with these bits falls."""
    return np.uint64(bits ^ (~(bits >> 63) & 0x7FFFFFFFFFFFFFFF))


@inlined
def _bucket_shift(span: np.uint64, buckets: int) -> np.uint64:
    shift = np.uint64(0)
    while span >> shift >= np.uint64(buckets):
        shift += np.uint64(1)
    return shift


@kernel()
def _select(bits: NDArray[np.int64], depth: int) -> tuple[Keys, Positions]:
    """The keys and positions in the first buckets that together hold `depth` values."""
    least = most = _key(bits[0])
    for i in range(len(bits)):
        least, most = min(least, _key(bits[i])), max(most, _key(bits[i]))
    shift = _bucket_shift(most - least, _MAX_BUCKETS)
    counts = np.zeros(_MAX_BUCKETS, np.int64)
    for i in range(len(bits)):
        counts[(_key(bits[i]) - least) >> shift] += 1
    size = buckets = 0
    while size < min(depth, len(bits)):
        size, buckets = size + counts[buckets], buckets + 1
    keys, positions = np.empty(size + 1, np.uint64), np.empty(size + 1, np.int64)
    found = np.uint64(0)
    for i in range(len(bits)):
        keys[found], positions[found] = _key(bits[i]), i  # kept only if it belongs
        found += np.uint64((_key(bits[i]) - least) >> shift < np.uint64(buckets))
    return keys[:size], positions[:size]


@kernel()
def _sort(keys: Keys, positions: Positions) -> None:
    """Sort both by key: split each long run into buckets, then mend the short ones."""
    n = len(keys)
    old_keys, old_positions = np.empty(n, np.uint64), np.empty(n, np.int64)
    ends, runs = np.empty(_MAX_BUCKETS, np.int64), np.empty(2 * (n // _SHORT + 1), np.int64)
    runs[0], runs[1], waiting = 0, n, 2
    while waiting:
        waiting -= 2
        start, stop = runs[waiting], runs[waiting + 1]
        least = most = keys[start]
        for i in range(start, stop):
            old_keys[i], old_positions[i] = keys[i], positions[i]
            least, most = min(least, keys[i]), max(most, keys[i])
        if least == most:
            continue
        buckets = min(4 * (stop - start), _MAX_BUCKETS)
        shift = _bucket_shift(most - least, buckets)
        for bucket in range(buckets):
            ends[bucket] = 0
        for i in range(start, stop):
            ends[(keys[i] - least) >> shift] += 1
        filled = start
        for bucket in range(buckets):
            size, ends[bucket] = ends[bucket], filled
            if size > _SHORT:
                runs[waiting], runs[waiting + 1], waiting = filled, filled + size, waiting + 2
            filled += size
        for i in range(start, stop):
            home = (old_keys[i] - least) >> shift
            keys[ends[home]], positions[ends[home]] = old_keys[i], old_positions[i]
            ends[home] += 1
    for i in range(1, n):
        key, position, j = keys[i], positions[i], i
        while j > 0 and keys[j - 1] > key:
            keys[j], positions[j], j = keys[j - 1], positions[j - 1], j - 1
        keys[j], positions[j] = key, position
