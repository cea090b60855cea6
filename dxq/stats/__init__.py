"""Statistics on arrays: distributions, candidates, folds, selectors. No files, no Dask."""

import numpy as np
from numpy.typing import ArrayLike, NDArray


def quantile_score(observed: ArrayLike, level: ArrayLike, t: ArrayLike) -> NDArray[np.float64]:
    """The quantile (pinball) loss of a level meant to be exceeded with probability t = 1 - p.

        score = (1 - t) · (observed - level)    if observed > level
                t · (level - observed)          otherwise

    It is never negative, and the true quantile has the lowest mean. This is the score of Gandy,
    Jana and Veraart, "Scoring predictions at extreme quantiles". The arguments broadcast. For a
    lower tail, negate both ``observed`` and ``level``.

    >>> quantile_score([8.0, 14.0], level=10.0, t=0.25)
    array([0.5, 3. ])
    """
    error, t = np.subtract(observed, level, dtype=np.float64), np.asarray(t)
    return np.maximum(error * (1 - t), error * -t)
