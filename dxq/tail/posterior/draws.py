"""Tails drawn from the posterior, evenly and without chance, and the quantiles that they have."""

from dataclasses import dataclass
from statistics import NormalDist

import numpy as np

from dxq.tail.posterior.ladder import Ladder
from dxq.tail.posterior.quadrature import NODES, Posterior

DRAWS = 1024
_STRATA = (np.arange(DRAWS) + 0.5) / DRAWS
_NORMALS = np.array([NormalDist().inv_cdf(share) for share in _STRATA])
# A lattice: these strides spread the draws evenly over node, scale and rate together.
_SCALE_NORMALS = _NORMALS[np.arange(DRAWS) * 275 % DRAWS]
_RATE_NORMALS = _NORMALS[(np.arange(DRAWS) * 421 + DRAWS // 2) % DRAWS]
_LARGEST_EXPONENT = 230.0


@dataclass(frozen=True)
class Draws:
    """Equally likely GPD tails: the count of excesses, shape and scale of each."""

    count: np.ndarray
    shape: np.ndarray
    scale: np.ndarray


def draw_tails(ladder: Ladder, posterior: Posterior, weights: np.ndarray) -> Draws:
    cumulative = np.cumsum(posterior.mass * weights[:, None])
    node = np.searchsorted(cumulative, _STRATA * cumulative[-1])
    # Wilson and Hilferty: the cube root of a gamma variable is nearly normal.
    variance = 1 / (9 * posterior.gamma_shape.ravel()[node])
    root = np.maximum(1 - variance + _SCALE_NORMALS * np.sqrt(variance), 0.1)
    scale = 1 / (posterior.inverse_scale.ravel()[node] * root * root * root)
    return Draws(ladder.counts[node // NODES], posterior.theta.ravel()[node] * scale, scale)


def sorted_quantiles(ladder: Ladder, draws: Draws, n: int, ranks: np.ndarray) -> np.ndarray:
    """A row per rank, with every draw's quantile in rising order."""
    ranks = ranks[:, None]
    threshold_rank = draws.count + 1.0
    extreme = ranks.max() <= threshold_rank.min()
    # Inside the sample, a target is as uncertain as its rank. Beyond a threshold, as that one's.
    anchor = threshold_rank if extreme else np.maximum(ranks, threshold_rank)
    drawn_ranks = ranks * (_draw_ranks(anchor, n) / anchor)
    exponent = draws.shape * np.log(threshold_rank / drawn_ranks)
    growth = np.expm1(np.minimum(exponent, _LARGEST_EXPONENT)) / draws.shape
    quantiles = ladder.values[draws.count] + draws.scale * growth
    inside = drawn_ranks > threshold_rank
    if inside.any():
        quantiles[inside] = ladder.at_rank(drawn_ranks[inside])
    return np.sort(quantiles, axis=1)


def _draw_ranks(ranks: np.ndarray, n: int) -> np.ndarray:
    """Add binomial noise, which has a constant variance on the arcsine scale."""
    angle = np.arcsin(np.sqrt(ranks / (n + 1))) + _RATE_NORMALS / (2 * np.sqrt(n + 1))
    return (n + 1) * np.sin(np.clip(angle, 1e-9, np.pi / 2)) ** 2


def percentile(quantiles: np.ndarray, share: float) -> np.ndarray:
    """The value in each sorted row that has this share of the draws below it."""
    return quantiles[:, min(int(share * DRAWS), DRAWS - 1)]
