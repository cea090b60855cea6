"""The level that a new observation passes with probability t, whatever the true tail is."""

import math

import numpy as np

from dxq.jit import kernel
from dxq.stats.inline import inlined
from dxq.stats.lanes import WIDTH, exp, fill, load, log, total, where_positive
from dxq.stats.posterior.ladder import Ladder
from dxq.stats.posterior.quadrature import NODES, Posterior

_NEGLIGIBLE = 1e-6
_LATTICE = 2.0**32
_FARTHEST = 230.0  # the search ends at e^230 times the height of the tail, so levels stay finite

_Fits = tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray, np.ndarray]


def predictive_levels(
    ladder: Ladder, posterior: Posterior, weights: np.ndarray, ranks: np.ndarray
) -> np.ndarray:
    """The levels that on average ``ranks`` of n + 1 new values pass."""
    mass = posterior.mass * weights[:, None]
    mass[mass <= _NEGLIGIBLE] = 0.0
    mass /= mass.sum()
    fits = (posterior.counts, mass, posterior.theta, posterior.gamma_shape, posterior.inverse_scale)
    levels = ladder.at_rank(ranks)
    _solve(ladder.values[: ladder.counts[-1] + 1], fits, ranks, levels)
    return levels


@inlined
def _expected_rank(values: np.ndarray, fits: _Fits, level: float) -> float:
    """How many of n + 1 new values pass a level. Under its threshold, a fit is the sample."""
    counts, masses, thetas, gamma_shapes, inverse_scales = fits
    above, below = 0, values.size - 1
    while below - above > 1:
        middle = (above + below) // 2
        above, below = (middle, below) if values[middle] > level else (above, middle)
    observed = below + (values[above] - level) / max(values[above] - values[below], 1e-300)
    rank = fill(0.0)
    for node in range(0, masses.size, WIDTH):
        count, mass = counts[node // NODES], load(masses, node)
        excess = level - values[count]
        if excess < 0:
            rank = rank + mass * observed
        elif total(mass) > 0:
            # Averaged over the gamma law of λ, the survival exp(-λ·log(1 + θy)/θ) is a power.
            theta, shape = load(thetas, node), load(gamma_shapes, node)
            base = theta * excess + 1.0
            hazard = log(base) * load(inverse_scales, node) / (shape * theta)
            survival = where_positive(base, exp(0.0 - shape * log(hazard + 1.0)))
            rank = rank + mass * survival * (count + 1.0)
    return total(rank)


@kernel()
def _solve(values: np.ndarray, fits: _Fits, ranks: np.ndarray, levels: np.ndarray) -> None:
    """Overwrite the levels above the lowest threshold, by the Illinois method on log scales."""
    base = values[-1]
    height = max(values[2] - base, 1e-40)
    for target in range(ranks.size):
        if ranks[target] >= values.size:
            continue
        low, low_miss = 0.0, math.log(values.size / ranks[target])
        high, high_miss = math.inf, 0.0
        guess, side = 1.0, 0
        for _ in range(200):
            rank = _expected_rank(values, fits, base + height * math.expm1(guess))
            miss = math.log(max(rank / ranks[target], 1e-30))
            if abs(miss) < 1e-11 or high - low < 1e-13 or low == _FARTHEST:
                break
            if miss > 0:
                high_miss *= 0.5 if side > 0 else 1.0
                low, low_miss, side = guess, miss, 1
            else:
                low_miss *= 0.5 if side < 0 else 1.0
                high, high_miss, side = guess, miss, -1
            if high == math.inf:
                guess = min(2 * low, _FARTHEST)
            else:
                guess = low + (high - low) * low_miss / (low_miss - high_miss)
        # Where the curve is flat, the solver's last digits could put a rarer level lower.
        levels[target] = base + height * math.expm1(math.ceil(guess * _LATTICE) / _LATTICE)
