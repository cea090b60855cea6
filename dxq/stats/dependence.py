"""Extremes that come in clusters: how strongly they do, and how to count each cluster once."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from dxq.stats.candidates import Floats
from dxq.stats.ranking import Ranking, rank

_MIN_EXCEEDANCES = 10
_PEAK_SHARE_DEPTH = 100


def _exceedances(ranking: Ranking, count: int) -> NDArray[np.intp]:
    """The positions, in time order, of the values strictly above the (count + 1)-th largest."""
    above = np.count_nonzero(ranking.top[:count] > ranking.top[count])
    return np.sort(ranking.positions[:above])


def is_sorted(values: Floats) -> bool:
    """Whether the values only rise or only fall, so that their order is not that of time."""
    rising = values if values[0] <= values[-1] else values[::-1]
    # The first few settle it for nearly every sample.
    return not any((part[1:] < part[:-1]).any() for part in (rising[:64], rising))


def extremal_index(values: Floats, ranking: Ranking | None = None) -> float:
    """About 1 over the mean size of a cluster, by the intervals estimator of Ferro and Segers.

    It looks at the top 2% of the values, within limits, and is NaN if they are too few. Time is
    counted in kept values, so that neither a gap nor an off season passes for a lull.
    """
    n = len(values)
    count = min(max(n // 50, min(n // 5, 100)), 1000)
    if ranking is None or len(ranking.top) <= count:
        ranking = rank(values, count + 1)
    times = _exceedances(ranking, count)
    if len(times) < _MIN_EXCEEDANCES:
        return np.nan
    waits = times[1:] - times[:-1] - 1.0
    spread = float(waits @ (waits - 1))
    if spread == 0:
        # No lull between them: they form one cluster.
        return 1 / len(times)
    return min(1.0, 2 * float(waits.sum()) ** 2 / (len(waits) * spread))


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

    # Kept, the lower values would make the density jump at the threshold and wreck fits across it.
    thinned = np.full(n, ranking.top[count])
    thinned[peaks] = values[peaks]
    # Clusters shrink as the level rises, so the share is measured among the very largest values.
    cut = ranking.top[min(len(high), _PEAK_SHARE_DEPTH) - 1]
    share = np.count_nonzero(values[peaks] >= cut) / np.count_nonzero(values[high] >= cut)
    shrinks = bool(share > 1.1 * len(peaks) / len(high))
    return Declustered(thinned, len(peaks), float(share), shrinks)


_FEWEST, _MOST = 10, 100
_LONGEST_RUN = 5


def local_extremal_index(top: np.ndarray, positions: np.ndarray, n: int) -> float:
    """The share of the largest values that start a cluster, by the runs estimator.

    ``positions`` are the places in time of ``top``, the largest of n values in falling order.
    Only near neighbours count. A daily cycle also gathers the extremes into one part of the
    record, which an estimator without a time scale takes for clusters, but it loses no information.
    """
    count = min(max(n // 50, _FEWEST), _MOST, top.size - 1)
    times = np.sort(positions[:count][top[:count] > top[count]])
    if times.size < _FEWEST:
        return 1.0
    # Short enough that independent values seldom fall within it.
    run = min(max(n // (15 * count), 1), _LONGEST_RUN)
    return (1 + np.count_nonzero(times[1:] - times[:-1] > run)) / times.size


def local_extremal_indices(
    negated: np.ndarray, times: np.ndarray, rising: np.ndarray, n: np.ndarray
) -> Floats:
    """``local_extremal_index`` of each cell of a block, or 1 if its top only rises or only falls.

    A row of `negated` has the cell's largest values negated, in time order and then infinities.
    `times` has their places among its n values, and `rising` the first of them in sorted order.
    """
    cells = np.arange(len(n))
    count = np.minimum(np.clip(n // 50, _FEWEST, _MOST), np.maximum(n - 1, 0))
    places = np.flatnonzero(negated < rising[cells, count, None])
    cell, column = np.divmod(places, negated.shape[1])
    run = np.clip(n // (15 * np.maximum(count, 1)), 1, _LONGEST_RUN)
    joined = (np.diff(times[cell, column]) <= run[cell[1:]]) & (cell[1:] == cell[:-1])
    sizes = np.bincount(cell, minlength=len(n))
    clusters = sizes - np.bincount(cell[1:], joined, len(n))
    indices = np.where(sizes < _FEWEST, 1.0, clusters / np.maximum(sizes, 1))
    for one in cells[(sizes >= _FEWEST) & (clusters == 1)]:
        if is_sorted(negated[one, negated[one] < np.inf]):
            indices[one] = 1.0
    return indices
