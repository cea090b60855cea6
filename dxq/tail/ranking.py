"""The largest values of a sample, found without sorting the rest."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from dxq.tail.candidates import Floats


@dataclass(frozen=True, slots=True)
class Ranking:
    top: Floats  # descending; every other value is strictly smaller than these
    positions: NDArray[np.intp]  # where in the sample each one is


def rank(values: Floats, depth: int) -> Ranking:
    """At least the `depth` largest values, or all of them."""
    n = len(values)
    if 3 * depth > 2 * n:
        positions = values.argsort()[::-1]
    else:
        positions = np.flatnonzero(values >= np.partition(values, n - depth)[n - depth])
        positions = positions[values[positions].argsort()[::-1]]
    return Ranking(values[positions], positions)
