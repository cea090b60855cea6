"""From `values[unit, time]` to what a fit needs of each unit, in one compiled pass.

NaN is a gap. Time is counted in the values that are kept, so that neither a gap nor an off season
passes for a lull between clusters.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from dxq.jit import entry, inlined, kernel
from dxq.stats.candidates import Floats
from dxq.stats.dependence import BURST_SHARE, BURST_SPACING, LONGEST_BURST, STANDS_OUT, is_sorted
from dxq.stats.lanes import fmax, fmin, row, to_int
from dxq.stats.quadrature import LONG_TOP_SIZE, SHORT, TOP_SIZE, fitted_size

_STRIDE = 17  # of the values that show roughly where a top begins; no factor of a day or a year
_MARGIN = 4.0  # on the root of a target's rank: the interval looks some standard deviations past it
_VALUES_AT_ONCE = 1 << 20
_FEWEST_EXCEEDANCES = 10  # for an extremal index
_LONGEST_RUN = 5  # time steps between near neighbours
# What the kernels find of each unit.
_N, _NEEDED, _FOUND, _OBSERVED, _SUM = range(5)
_INDEX, _CLUSTERING, _MONOTONE, _MAY_BURST, _FACTS = range(5, 10)


class Tops(NamedTuple):
    """All that the posterior needs of each unit's sample."""

    top: np.ndarray  # by unit: the largest values in falling order, then NaN
    n: np.ndarray
    clustering: Floats  # the extremal index of near neighbours: a low one discounts the sample


class Summary(NamedTuple):
    """By unit, with the extremes as the upper tail."""

    tops: Tops
    depth: np.ndarray  # how many values its top has
    observed: np.ndarray  # values that are not NaN, with any zeros that were dropped
    mean: Floats
    extremal_index: Floats  # about 1 over the mean size of a cluster; NaN if that is unknown
    is_sorted: np.ndarray  # the values only rise or only fall, so their order is not that of time
    may_burst: np.ndarray  # the largest value stands far above all that are not near it in time


@inlined
def _depth_for(n: int, t: float) -> int:
    root = math.sqrt((n + 1) * t) + _MARGIN
    return math.ceil(root * root)


def top_size(n: Any, t: Any) -> Any:
    """How many of the largest values are needed for tail probabilities up to ``t``, or NaN."""
    if isinstance(n, int) and t >= 0:
        return min(n, max(fitted_size(n), _depth_for(n, t)))
    depth = np.ceil((np.sqrt((n + 1) * t) + _MARGIN) ** 2)
    return np.minimum(n, np.fmax(np.where(n <= SHORT, TOP_SIZE, LONG_TOP_SIZE), depth)).astype(
        np.int64
    )


@kernel(fastmath={"reassoc"}, _nrt=False, no_rewrites=True)
def _count(values: np.ndarray, drop_zeros: bool, all_facts: Floats) -> None:
    for unit in range(len(values)):
        observed, zeros, total = 0, 0, 0.0
        for i in range(values.shape[1]):
            value = values[unit, i]
            observed += abs(value) < math.inf
            zeros += value == 0
            total += value if abs(value) < math.inf else 0
        facts = row(all_facts, unit)
        facts[_N], facts[_OBSERVED], facts[_SUM] = observed - zeros * drop_zeros, observed, total


@entry
def _gather(
    values: np.ndarray,
    sign: float,
    drop_zeros: bool,
    floors: Floats,
    t: float,
    negated: np.ndarray,
    times: np.ndarray,
    all_facts: Floats,
) -> None:
    """Fill each row of `negated` with the unit's values above its floor, and `times` with their
    places among the values kept. If the floor leaves fewer than are needed, all are taken.
    """
    for unit in range(len(values)):
        floor, chosen, places = floors[unit], row(negated, unit), row(times, unit)
        facts, found = row(all_facts, unit), -1
        n = to_int(facts[_N])
        needed = fmin(n, fmax(fitted_size(n), _depth_for(n, t)))
        while found < needed:
            found = place = 0
            # A value is written in any case, and stays only if it belongs: that spares a branch.
            if n == values.shape[1]:
                for i in range(values.shape[1]):
                    chosen[found], places[found] = values[unit, i], i
                    found += sign * values[unit, i] > floor
            else:
                for i in range(values.shape[1]):
                    value = values[unit, i]
                    kept = (abs(value) < math.inf) & ((value != 0) | (not drop_zeros))
                    chosen[found], places[found] = value, place
                    found += kept & (sign * value > floor)
                    place += kept
            floor = -math.inf
        for i in range(found):
            chosen[i] *= -sign
        facts[_NEEDED], facts[_FOUND] = needed, found


@entry
def _measure_clusters(
    negated: np.ndarray, times: np.ndarray, rising: np.ndarray, all_facts: Floats
) -> None:
    """Two extremal indices, from what `_gather` found and the same in `rising` order.

    One is the intervals estimator of Ferro and Segers, over about the top 2%. The other is the runs
    estimator, for near neighbours only: a daily cycle also gathers the extremes in one part of the
    record, which the first takes for clusters, but it loses no information.
    """
    for unit in range(len(rising)):
        facts = row(all_facts, unit)
        n, found = to_int(facts[_N]), to_int(facts[_FOUND])
        facts[_INDEX], facts[_CLUSTERING] = math.nan, 1.0
        if n < 2:
            continue
        wide = fmin(fmax(n // 50, fmin(n // 5, 100)), 1000)
        near = fmin(fmin(fmax(n // 50, _FEWEST_EXCEEDANCES), 100), n - 1)
        # So short that independent values seldom fall within it.
        run = fmin(fmax(n // (15 * near), 1), _LONGEST_RUN)
        above_wide = above_near = clusters = last_wide = last_near = peak = 0
        waits = spread = 0.0
        for i in range(found):
            value, time = negated[unit, i], times[unit, i]
            if value < rising[unit, wide]:
                wait = (time - last_wide - 1.0) * (above_wide > 0)
                waits, spread = waits + wait, spread + wait * (wait - 1.0)
                above_wide, last_wide = above_wide + 1, time
            if value < rising[unit, near]:
                clusters += above_near == 0 or time - last_near > run
                above_near, last_near = above_near + 1, time
                peak = time if value == rising[unit, 0] else peak
        if above_wide >= _FEWEST_EXCEEDANCES:
            index = 2 * waits * waits / ((above_wide - 1) * spread)
            facts[_INDEX] = fmin(1.0, index) if spread > 0 else 1 / above_wide  # else one cluster
        if above_near >= _FEWEST_EXCEEDANCES:
            facts[_CLUSTERING] = clusters / above_near
        rises = falls = False
        for i in range(1, found):
            rises |= negated[unit, i] > negated[unit, i - 1]
            falls |= negated[unit, i] < negated[unit, i - 1]
            if rises and falls:
                break
        facts[_MONOTONE] = not (rises and falls)
        most = fmin(LONGEST_BURST, n // BURST_SHARE)
        base, apart = rising[unit, fmin(4 * most, to_int(facts[_NEEDED]) - 1)], rising[unit, most]
        if base - rising[unit, 0] > STANDS_OUT * (base - apart):
            for i in range(found if above_near else 0):
                if negated[unit, i] < apart and abs(times[unit, i] - peak) > BURST_SPACING * most:
                    apart = negated[unit, i]
            facts[_MAY_BURST] = base - rising[unit, 0] > STANDS_OUT * (base - apart)


def summarise(
    values: np.ndarray, sign: float = 1, drop_zeros: bool = False, t: float = 0
) -> Summary:
    """Of ``sign * values``, with tops that are deep enough for tail probabilities up to ``t``.

    The tops are float32 if the values are. An infinite value is a gap.
    """
    kind = np.float32 if values.dtype == np.float32 else np.float64
    units, length = values.shape
    depth = top_size(length, t)
    top = np.full((units, max(depth, min(length, TOP_SIZE), 1)), np.nan, kind)
    facts = np.zeros((units, _FACTS))
    at_once = max(min(_VALUES_AT_ONCE // (length + 1), units), 1)
    negated, times = (np.empty((at_once, length + 1), each) for each in (kind, np.int32))
    sampled = math.ceil(depth / _STRIDE + 3.5 * math.sqrt(depth / _STRIDE))
    for start in range(0, units if length else 0, at_once):
        part = slice(start, start + at_once)
        block: Any = np.require(values[part], kind, "C").view()
        block.flags.writeable = False  # as a caller's array may be, so one kernel serves all
        some, own = block[:, ::_STRIDE] * kind(-sign), facts[part]
        floors = np.full(len(block), -np.inf)
        if sampled < some.shape[1]:
            floors = np.fmax(floors, -np.sort(some)[:, sampled])
        _count(block, bool(drop_zeros), own)
        _gather(block, float(sign), bool(drop_zeros), floors, float(t), negated, times, own)
        columns, width = np.arange(max(own[:, _FOUND].max(), 1)), int(own[:, _NEEDED].max())
        chosen = negated[: len(block), : len(columns)]
        np.copyto(chosen, np.inf, where=columns >= own[:, _FOUND, None])
        rising = np.sort(
            chosen if len(columns) < 3 * width + 2 else np.partition(chosen, width)[:, : width + 1]
        )
        is_needed = columns[:width] < own[:, _NEEDED, None]
        np.subtract(0, rising[:, :width], out=top[part, :width], where=is_needed)
        _measure_clusters(negated, times, rising, own)
        for unit in np.flatnonzero(own[:, _MONOTONE]):
            usable = ~np.isnan(block[unit]) & ((block[unit] != 0) | (not drop_zeros))
            own[unit, _MONOTONE] = is_sorted(block[unit, usable])
    n, needed, _, observed = facts[:, :_SUM].T.astype(np.int64)
    was_sorted = facts[:, _MONOTONE] > 0
    facts[was_sorted, _INDEX], facts[was_sorted, _CLUSTERING] = np.nan, 1.0
    total, index, clustering = facts[:, _SUM:_MONOTONE].T
    tops, may_burst = Tops(top, n, clustering), (facts[:, _MAY_BURST] > 0) & ~was_sorted
    return Summary(
        tops,
        needed,
        observed,
        sign * total / np.maximum(n, 1),
        index,
        was_sorted,
        may_burst,
    )
