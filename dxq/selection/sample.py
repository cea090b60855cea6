"""Check a sample and turn it so that its extremes are the upper tail."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from dxq.errors import Unusable
from dxq.settings.question import Question
from dxq.stats.candidates import Floats
from dxq.stats.dependence import Declustered, decluster, is_sorted, local_extremal_index
from dxq.stats.ranking import Ranking

LARGEST = 1e100  # leaves room for squares, sums and extrapolation


@dataclass(frozen=True, slots=True)
class Prepared:
    observed: Floats  # the usable values, times `sign`
    sign: float
    minimum: float  # these two are in the data's own sign
    maximum: float
    missing: int
    is_sorted: bool  # so its order says nothing about clusters
    declustered: Declustered | None

    @property
    def fitted(self) -> Floats:
        return self.observed if self.declustered is None else self.declustered.values

    def local_index(self, ranking: Ranking) -> float:
        """The extremal index that discounts the sample, from a ranking of `fitted`."""
        if self.is_sorted:
            return 1.0
        return local_extremal_index(ranking.top, ranking.positions, len(self.observed))


def _extent(values: Floats) -> tuple[float, float]:
    return (float(values.min()), float(values.max())) if len(values) else (0.0, 0.0)


def _refuse_huge(values: Floats) -> None:
    positions = np.flatnonzero(np.abs(values) > LARGEST)
    first = values[positions[0]]
    fault = "infinite" if math.isinf(first) else f"beyond ±{LARGEST:g}"
    others = f", and {len(positions) - 1} more cannot be used" if len(positions) > 1 else ""
    raise Unusable(
        f"the value at position {positions[0]} is {fault}{others}; "
        "remove such values or mark them as missing"
    )


def _require_size(n: int, missing: int, min_size: int) -> None:
    dropped = f" ({missing:,} missing)" if missing else ""
    if n == 0:
        raise Unusable(f"no usable values{dropped}")
    if n < min_size:
        raise Unusable(
            f"too few usable values: {n}{dropped}, and the minimum is {min_size}; "
            f"lower it with --min-size {n} (min_size={n} in Python or TOML)"
        )


def prepare(values: Floats, question: Question, steps: NDArray[np.int64] | None) -> Prepared:
    """Drop NaN, check what is left, and decluster it if asked. Raises Unusable."""
    given = values = np.asarray(values, dtype=np.float64)
    minimum, maximum = _extent(values)
    if math.isnan(maximum):
        usable = ~np.isnan(values)
        # A missing value still takes up its time step.
        values, steps = values[usable], np.flatnonzero(usable) if steps is None else steps[usable]
        minimum, maximum = _extent(values)
    n, missing = len(values), len(given) - len(values)
    if max(-minimum, maximum) > LARGEST:
        _refuse_huge(given)
    _require_size(n, missing, question.min_size)
    if minimum == maximum:
        raise Unusable(f"all {n:,} values are equal ({minimum:g}), so there is no tail to fit")
    was_sorted = is_sorted(values)
    if was_sorted and question.decluster:
        raise Unusable(
            "the values are sorted by size, so clusters cannot be found; "
            "give them in time order, or leave out --decluster"
        )
    sign = 1.0 if question.tail == "upper" else -1.0
    observed = values if sign > 0 else -values
    thinned = decluster(observed, question.decluster, steps) if question.decluster else None
    return Prepared(observed, sign, minimum, maximum, missing, was_sorted, thinned)
