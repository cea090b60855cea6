"""The posterior of a GPD at each threshold, under a normal prior on ξ and 1/σ on σ.

With θ = ξ/σ and λ = 1/σ, the likelihood of m excesses y is λ^m exp(-λ·S/θ - S), where
S = Σ log(1 + θy). Given θ that is a gamma density in λ, and stays close to one when the prior is
multiplied in. So only θ needs a grid.
"""

import math
from dataclasses import dataclass

import numpy as np

from dxq.jit import kernel
from dxq.stats.inline import inlined
from dxq.stats.lanes import WIDTH, fill, lane, load, log
from dxq.stats.posterior.ladder import Ladder
from dxq.stats.posterior.prior import Prior

NODES = 2 * WIDTH
# The grid is even in log(1 + θ·max y). It starts this wide and closes in on the posterior.
_LOWEST, _HIGHEST = -24.0, 100.0
_NEGLIGIBLE = 12.0
_MOST_ZOOMS = 8


@dataclass(frozen=True)
class Posterior:
    """Per fit (rows) and node (columns): θ, its probability, and the gamma law of λ."""

    counts: np.ndarray  # per fit: the number of excesses
    theta: np.ndarray
    mass: np.ndarray
    gamma_shape: np.ndarray
    inverse_scale: np.ndarray  # the mean of λ
    log_evidence: np.ndarray  # per fit: the marginal likelihood of its excesses


def fit_posterior(ladder: Ladder, prior: Prior) -> Posterior:
    """One fit per threshold."""
    counts = ladder.counts
    nodes, log_evidence = np.empty((4, counts.size, NODES)), np.empty(counts.size)
    centre, width = float(prior.shape), float(prior.width)
    _integrate(ladder.values, counts, ladder.worth, centre, width, nodes, log_evidence)
    return Posterior(counts, nodes[0], nodes[1], nodes[2], nodes[3], log_evidence)


def join(first: Posterior, second: Posterior) -> Posterior:
    """The fits of both, in that order."""
    pairs = zip(vars(first).values(), vars(second).values(), strict=True)
    return Posterior(*map(np.concatenate, pairs))


@kernel()
def _integrate(
    values: np.ndarray,
    counts: np.ndarray,
    worth: float,
    centre: float,
    width: float,
    nodes: np.ndarray,
    log_evidence: np.ndarray,
) -> None:
    """Fill ``nodes`` with θ, mass, gamma shape and mean λ, and ``log_evidence``."""
    sums, log_mass = np.empty(NODES), np.empty(NODES)
    low, high = _LOWEST, _HIGHEST
    for row in range(counts.size):
        m, size = counts[row], worth * counts[row]
        theta, mass = nodes[0, row], nodes[1, row]
        largest = max(values[0] - values[m], 1e-300)
        for attempt in range(_MOST_ZOOMS):
            step = (high - low) / (NODES - 1)
            for i in range(NODES):
                theta[i] = math.exp(low + i * step) - 1
                if abs(theta[i]) < 1e-7:
                    theta[i] = 1e-7
            _sum_logs(values, m, largest, theta, sums)
            log_cell, peak = math.log(step) - size * math.log(largest), -math.inf
            for i in range(NODES):
                log_area, shape, mean = _fit_gamma(size, theta[i], worth * sums[i], centre, width)
                log_mass[i] = log_area + low + i * step + log_cell
                nodes[2, row, i], nodes[3, row, i] = shape, mean / largest
                theta[i] /= largest
                peak = max(peak, log_mass[i])
            first, last = NODES - 1, 0
            for i in range(NODES):
                if log_mass[i] >= peak - _NEGLIGIBLE:
                    first, last = min(first, i), i
            spills = (first == 0 and low > _LOWEST) or (last == NODES - 1 and high < _HIGHEST)
            if attempt == 0 and spills:
                low, high = _LOWEST, _HIGHEST
                continue
            low, high = low + max(first - 1, 0) * step, low + min(last + 1, NODES - 1) * step
            if last - first >= NODES // 2:
                break
        log_evidence[row] = _normalise(log_mass, peak, mass)
        # The next threshold's posterior is usually narrower than this one's and close to it.
        margin = 0.2 * (high - low)
        low, high = max(low - margin, _LOWEST), min(high + margin, _HIGHEST)


@inlined
def _normalise(log_mass: np.ndarray, peak: float, mass: np.ndarray) -> float:
    """Fill ``mass`` with shares that sum to one, and return the log of the total."""
    total = 0.0
    for i in range(NODES):
        mass[i] = math.exp(log_mass[i] - peak)
        total += mass[i]
    for i in range(NODES):
        mass[i] /= total
    return peak + math.log(total)


@kernel()
def _sum_logs(
    values: np.ndarray, m: int, largest: float, theta: np.ndarray, sums: np.ndarray
) -> None:
    """Σ log(1 + θy) for each θ, taking one logarithm per run of factors that cannot overflow."""
    run = int(600 / max(-math.log1p(theta[0]), math.log1p(theta[-1]), 0.1))
    for first in range(0, NODES, WIDTH):
        slopes, logs = load(theta, first) * (1 / largest), fill(0.0)
        for start in range(0, m, run):
            product = fill(1.0)
            for j in range(start, min(start + run, m)):
                product = product * (slopes * (values[np.uint64(j)] - values[m]) + 1.0)
            logs = logs + log(product)
        for i in range(WIDTH):
            sums[first + i] = lane(logs, i)


@inlined
def _fit_gamma(
    m: float, theta: float, total: float, centre: float, width: float
) -> tuple[float, float, float]:
    """Integrate λ out at one θ, by the gamma density with the same peak and curvature in log λ."""
    rate, precision = max(total / theta, 1e-300), 1.0 / (width * width)
    mean, curvature = (m - 1) / rate, m - 1.0
    for _ in range(40):
        shape = theta / mean
        pull = precision * shape * (shape - centre)
        curvature = max(rate * mean + pull + precision * shape * shape, 0.5 * (m - 1))
        move = (m - 1 - rate * mean + pull) / curvature
        mean *= 1.0 + move if move > 0 else 1.0 / (1.0 - move)
        if abs(move) < 1e-4:
            break
    log_prior = -0.5 * precision * (theta / mean - centre) ** 2
    log_peak = (m - 1) * math.log(mean) - rate * mean - total + log_prior
    return log_peak - 0.5 * math.log(curvature / precision) + 1 / (12 * curvature), curvature, mean
