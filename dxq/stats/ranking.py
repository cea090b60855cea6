"""The largest values of a sample, found without sorting the rest."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from dxq.stats.candidates import Floats


@dataclass(frozen=True, slots=True)
class Ranking:
    top: Floats  # descending; no other value is larger than the last of these
    positions: NDArray[np.int64]  # where in the sample each one is

    @property
    def origin(self) -> float:
        """A value to measure others from: near the top, but no outlier."""
        return float(self.top[len(self.top) // 2])


def rank(values: Floats, depth: int) -> Ranking:
    """The `depth` largest values, or all of them."""
    values = np.asarray(values, np.float64)
    if depth < len(values):
        least = np.partition(values, -depth)[-depth]
        positions = (values >= least).nonzero()[0]
        if len(positions) > 2 * depth:  # an atom, such as dry days
            above = values[positions] > least
            positions = np.concatenate([positions[above], positions[~above][:depth]])
        positions = positions[np.argsort(-values[positions])[:depth]]
    else:
        positions = np.argsort(-values)
    return Ranking(values[positions], positions)
