"""How much less a sample tells because its largest values follow one another."""

import numpy as np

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
