"""The two sums over posterior draws that take most of the time of a fit to annual maxima.

Draws are given by gauge, parameter (median, log scale, shape) and draw, and their number is a
multiple of the lanes' width. The families are written as in `annual_moments`.
"""

import math

from dxq.jit import entry, inlined
from dxq.stats.annual_moments import GUMBEL_MEDIAN
from dxq.stats.candidates import Floats
from dxq.stats.lanes import (
    WIDTH,
    Lanes,
    exp,
    fill,
    fmax,
    fmin,
    load,
    log,
    row,
    store,
    total,
    where_positive,
)

_OUTSIDE = 100.0  # the log likelihood that a value outside the support costs
_WILD, _WILD_COST = 0.8, 1e3  # towards a shape of ±1 the density at the bound grows without limit
_LARGEST_POWER = 300.0


@inlined
def _reduced(value: float, median: Lanes, slope: Lanes) -> Lanes:
    """shape * z. Outside the support it is -36.7."""
    return log(fmax((value - median) * slope + 1.0, 2.0**-53))


@entry
def log_likelihoods(
    is_gev: bool, points: Floats, below: Floats, draws: Floats, logs: Floats
) -> None:
    """Fill `logs` by gauge and draw. NaN pads the `points`; `below` each lie so many more years."""
    count = draws.shape[2]
    for gauge in range(len(draws)):
        own = row(draws, gauge)
        for start in range(0, count, WIDTH):
            median, log_scale = load(own, start), load(own, count + start)
            shape = load(own, 2 * count + start)
            slope, inverse = shape * exp(fmin(0.0 - log_scale, 700.0)), -1.0 / shape
            wild = fmax(fmax(shape, 0.0 - shape) - _WILD, 0.0)
            sums = wild * wild * -_WILD_COST
            for i in range(points.shape[1]):
                if math.isnan(points[gauge, i]):
                    continue
                reduced = _reduced(points[gauge, i], median, slope)
                minus_z = fmin(reduced * inverse - is_gev * GUMBEL_MEDIAN, _LARGEST_POWER)
                minus_log_cdf = exp(minus_z) if is_gev else log(exp(minus_z) + 1.0)
                sums = sums + minus_z - reduced - log_scale
                sums = sums - minus_log_cdf * (2.0 - is_gev + below[gauge, i])
                sums = sums - where_positive(-36.0 - reduced, _OUTSIDE, 0.0)
            store(row(logs, gauge), start, sums)


@entry
def survivals(is_gev: bool, values: Floats, draws: Floats, weights: Floats, found: Floats) -> None:
    """Add to `found`, by gauge, the weighted sum of the draws' chances to exceed each value."""
    count = draws.shape[2]
    for gauge in range(len(draws)):
        own = row(draws, gauge)
        for start in range(0, count, WIDTH):
            median, shape = load(own, start), load(own, 2 * count + start)
            slope = shape * exp(fmin(0.0 - load(own, count + start), 700.0))
            inverse, weight, chance = -1.0 / shape, load(row(weights, gauge), start), fill(0.0)
            for i in range(len(values)):
                odds = exp(fmin(_reduced(values[i], median, slope) * inverse, _LARGEST_POWER))
                if is_gev:  # 1 - exp(-x), by its series where the difference would lose digits
                    x = odds * math.log(2)
                    series = x * (1.0 - x * (0.5 - x * (1 / 6 - x * (1 / 24))))
                    chance = where_positive(x - 1e-3, 1.0 - exp(0.0 - x), series)
                else:
                    chance = odds / (odds + 1.0)
                found[gauge, i] += total(chance * weight)
