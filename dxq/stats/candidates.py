"""The candidates: rules that map a sample and a tail probability t to a predicted quantile."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]

# These need only the top of a sample and run in compiled code, which knows them by position.
COMPILED_FAMILIES = ("empirical", "top", "q", "pwm", "hill")


class Candidate(NamedTuple):
    """A built-in candidate, such as ("top", 50) or ("q", 0.99)."""

    family: str
    parameter: float = 0

    @property
    def name(self) -> str:
        return f"{self.family}{self.parameter or ''}"


@dataclass(frozen=True, eq=False)
class Custom:
    """A user's own candidate: function(sample, p) gives the predicted quantile."""

    name: str
    function: Callable[[Floats, float], float]


EMPIRICAL = Candidate("empirical")
SET_A = tuple(Candidate("top", count) for count in (150, 125, 100, 75, 50, 40, 30, 20, 10, 3))
SET_B = tuple(
    Candidate("q", level)
    for level in (0.98, 0.9833, 0.9867, 0.99, 0.993, 0.995, 0.996, 0.9973, 0.9987, 0.9996)
)
DEFAULT = (EMPIRICAL, *SET_A, *SET_B)

# The columns of a table of fits, which has a row per candidate and NaN where none applies.
# A GEV fit has its location as the threshold and its number of blocks as the count.
FIT_COLUMNS = ("threshold", "n_exceed", "shape", "scale", "loglik")
THRESHOLD, N_EXCEED, SHAPE, SCALE, LOGLIK = range(len(FIT_COLUMNS))
