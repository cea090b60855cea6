"""Extremes that come in clusters: how to count each cluster once, and bursts."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from dxq.stats.candidates import Floats
from dxq.stats.ranking import Ranking, rank

_PEAK_SHARE_DEPTH = 100
LONGEST_BURST, BURST_SHARE = 300, 20  # values; and at most one in so many of the record
STANDS_OUT = 8.0  # a burst rises this many times as far above the base as the other values do
BURST_SPACING = 5  # time steps for each of a burst's values, at most


def _exceedances(ranking: Ranking, count: int) -> NDArray[np.intp]:
    """The positions, in time order, of the values strictly above the (count + 1)-th largest."""
    above = np.count_nonzero(ranking.top[:count] > ranking.top[count])
    return np.sort(ranking.positions[:above])


def is_sorted(values: Floats) -> bool:
    """Whether the values only rise or only fall, so that their order is not that of time."""
    rising = values if values[0] <= values[-1] else values[::-1]
    # The first few settle it for nearly every sample.
    return not any((part[1:] < part[:-1]).any() for part in (rising[:64], rising))


@dataclass(frozen=True, slots=True)
class Declustered:
    """The peak of each cluster, with every other value set to the clusters' threshold.

    It is as long as the original, so a return period keeps its tail probability. A level that
    single values exceed with probability t is exceeded here with probability `peak_share` · t.
    """

    values: Floats
    clusters: int
    peak_share: float
    shrinks: bool = False  # clusters are smaller among the largest values than among all high ones


def decluster(values: Floats, run: int, steps: NDArray[np.int64] | None = None) -> Declustered:
    """Runs declustering: a cluster ends after `run` time steps in a row without a high value.

    High means the top tenth, or less for a long run, which would else chain all into one cluster.
    """
    n = len(values)
    count = max(min(n // 10, n // (2 * run)), min(n // 5, 50))
    ranking = rank(values, count + 1)
    high = _exceedances(ranking, count)
    if len(high) == 0:
        return Declustered(values, 0, 1.0)
    times = high if steps is None else steps[high]
    starts = np.flatnonzero(np.concatenate([[True], np.abs(np.diff(times)) > run]))
    cluster = np.searchsorted(starts, np.arange(len(high)), side="right")
    peaks = high[np.lexsort((-values[high], cluster))[starts]]

    # Kept, the lower values would make the density jump at the threshold and bias fits across it.
    thinned = np.full(n, ranking.top[count])
    thinned[peaks] = values[peaks]
    # Clusters shrink as the level rises, so the share is measured among the very largest values.
    cut = ranking.top[min(len(high), _PEAK_SHARE_DEPTH) - 1]
    share = np.count_nonzero(values[peaks] >= cut) / np.count_nonzero(values[high] >= cut)
    shrinks = bool(share > 1.1 * len(peaks) / len(high))
    return Declustered(thinned, len(peaks), float(share), shrinks)


def burst_size(values: Floats, depth: int) -> int:
    """How many of the `depth` largest values came together, if they stand far above the others."""
    ranking, most = rank(values, depth), min(LONGEST_BURST, len(values) // BURST_SHARE)
    top, places = ranking.top, ranking.positions[:most]
    base = top[min(4 * most, len(top) - 1)]
    spans = np.maximum.accumulate(places) - np.minimum.accumulate(places)
    count = int(np.flatnonzero(spans <= BURST_SPACING * np.arange(most))[-1]) + 1 if most else 0
    return count if top[0] - base > STANDS_OUT * (top[count] - base) > 0 else 0
