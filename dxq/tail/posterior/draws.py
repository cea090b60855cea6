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


def draw_tails(posterior: Posterior, weights: np.ndarray) -> Draws:
    """Draw from the fits, each in proportion to its weight."""
    mass = (posterior.mass * weights[:, None]).ravel()
    cumulative = np.cumsum(mass)
    shares = _STRATA * cumulative[-1]
    node = np.searchsorted(cumulative, shares)
    # A node stands for its whole cell, or the shapes drawn would pile up on the grid.
    offset = 0.5 - (cumulative[node] - shares) / mass[node]
    first = node - node % NODES
    place, grid = np.clip(node + offset, first, first + NODES - 1), np.arange(mass.size)
    shape = np.interp(place, grid, (posterior.theta / posterior.inverse_scale).ravel())
    scale = np.exp(-np.interp(place, grid, np.log(posterior.inverse_scale).ravel()))
    # Wilson and Hilferty: the cube root of a gamma variable is nearly normal.
    variance = 1 / (9 * posterior.gamma_shape.ravel()[node])
    root = np.maximum(1 - variance + _SCALE_NORMALS * np.sqrt(variance), 0.1)
    factor = root * root * root
    shape = np.where(shape == 0, 1e-12, shape)
    return Draws(posterior.counts[node // NODES], shape / factor, scale / factor)


def sorted_quantiles(ladder: Ladder, draws: Draws, ranks: np.ndarray) -> np.ndarray:
    """A row per rank, with every draw's quantile in rising order."""
    threshold_rank = draws.count + 1.0
    # Beyond its threshold, a draw is as unsure of a target's rank as of the threshold's.
    stretch = _draw_ranks(ladder, threshold_rank) / threshold_rank
    reach = np.log(threshold_rank / stretch) - np.log(ranks)[:, None]
    quantiles = _extrapolate(ladder, draws, reach)
    near = np.flatnonzero(ranks > (threshold_rank / np.maximum(stretch, 1)).min())
    if near.size:
        target = ranks[near, None]
        drawn = np.where(target > threshold_rank, _draw_ranks(ladder, target), target * stretch)
        fitted = _extrapolate(ladder, draws, np.log(threshold_rank / drawn))
        quantiles[near] = np.where(drawn > threshold_rank, ladder.at_rank(drawn), fitted)
    quantiles.sort(axis=1)
    return quantiles


def _extrapolate(ladder: Ladder, draws: Draws, reach: np.ndarray) -> np.ndarray:
    """Each draw's level that is e^reach times as rare as its threshold."""
    growth = np.expm1(np.minimum(draws.shape * reach, _LARGEST_EXPONENT))
    return ladder.values[draws.count] + draws.scale / draws.shape * growth


def _draw_ranks(ladder: Ladder, ranks: np.ndarray) -> np.ndarray:
    """Add binomial noise, which has a constant variance on the arcsine scale."""
    size = ladder.n + 1
    angle = np.arcsin(np.sqrt(ranks / size)) + _RATE_NORMALS / (2 * np.sqrt(ladder.worth * size))
    return size * np.sin(np.clip(angle, 1e-9, np.pi / 2)) ** 2


def percentile(quantiles: np.ndarray, share: float) -> np.ndarray:
    """The value in each sorted row that has this share of the draws below it."""
    return quantiles[:, min(int(share * DRAWS), DRAWS - 1)]
