"""Tails drawn from the posterior, evenly and without chance, and the quantiles that they have."""

import math
from dataclasses import dataclass
from statistics import NormalDist

import numpy as np

from dxq.jit import kernel
from dxq.stats.inline import inlined
from dxq.stats.posterior.ladder import Ladder
from dxq.stats.posterior.quadrature import NODES, Posterior

DRAWS = 1024
_NORMALS = np.array([NormalDist().inv_cdf((i + 0.5) / DRAWS) for i in range(DRAWS)])
# A lattice: these strides spread the draws evenly over node, scale and rate together.
_SCALE_NORMALS = _NORMALS[np.arange(DRAWS) * 275 % DRAWS]
_RATE_NORMALS = _NORMALS[(np.arange(DRAWS) * 421 + DRAWS // 2) % DRAWS]
_LARGEST_EXPONENT = 230.0

_Tails = tuple[np.ndarray, np.ndarray, np.ndarray]  # the fields of Draws


@dataclass(frozen=True)
class Draws:
    """Equally likely GPD tails: the count of excesses, shape and scale of each."""

    count: np.ndarray
    shape: np.ndarray
    scale: np.ndarray


def draw_tails(posterior: Posterior, weights: np.ndarray) -> Draws:
    """Draw from the fits, each in proportion to its weight."""
    draws = Draws(np.empty(DRAWS, np.int64), np.empty(DRAWS), np.empty(DRAWS))
    _draw(
        posterior.counts,
        (posterior.mass * weights[:, None]).ravel(),
        (posterior.theta / posterior.inverse_scale).ravel(),
        np.log(posterior.inverse_scale).ravel(),
        posterior.gamma_shape.ravel(),
        (draws.count, draws.shape, draws.scale),
    )
    return draws


def sorted_quantiles(ladder: Ladder, draws: Draws, ranks: np.ndarray) -> np.ndarray:
    """A row per rank, with every draw's quantile in rising order."""
    quantiles = np.empty((ranks.size, DRAWS))
    tails = (draws.count, draws.shape, draws.scale)
    _fill_quantiles(ladder.values, ladder.n + 1.0, ladder.worth, tails, ranks, quantiles)
    quantiles.sort(axis=1)
    return quantiles


def percentile(quantiles: np.ndarray, share: float) -> np.ndarray:
    """The value in each sorted row that has this share of the draws below it."""
    return quantiles[:, min(int(share * DRAWS), DRAWS - 1)]


@kernel()
def _draw(
    fit_counts: np.ndarray,
    mass: np.ndarray,
    node_shapes: np.ndarray,
    log_inverse_scales: np.ndarray,
    gamma_shapes: np.ndarray,
    tails: _Tails,
) -> None:
    """Fill `tails` from the middle of each of DRAWS equal shares of the mass."""
    counts, shapes, scales = tails
    total = 0.0
    for node in range(mass.size):
        total += mass[node]
    node, passed = 0, mass[0]
    for i in range(DRAWS):
        share = (i + 0.5) / DRAWS * total
        while passed < share:
            node += 1
            passed += mass[node]
        # A node stands for its whole cell, or the shapes drawn would pile up on the grid.
        offset = 0.5 - (passed - share) / mass[node]
        other = node + 1 if offset > 0 else node - 1
        other, pull = other if other // NODES == node // NODES else node, abs(offset)
        shape = (1 - pull) * node_shapes[node] + pull * node_shapes[other]
        scale = math.exp((pull - 1) * log_inverse_scales[node] - pull * log_inverse_scales[other])
        # Wilson and Hilferty: the cube root of a gamma variable is nearly normal.
        variance = 1 / (9 * gamma_shapes[node])
        root = max(1 - variance + _SCALE_NORMALS[i] * math.sqrt(variance), 0.1)
        factor = 1 / (root * root * root)
        counts[i], scales[i] = fit_counts[node // NODES], scale * factor
        shapes[i] = shape * factor if shape != 0 else 1e-12


@inlined
def _blur(angle: float, size: float) -> float:
    """The rank at an angle of the arcsine scale, on which binomial noise is of one size."""
    return size * math.sin(min(max(angle, 1e-9), math.pi / 2)) ** 2


@kernel()
def _fill_quantiles(
    values: np.ndarray,
    size: float,
    worth: float,
    tails: _Tails,
    ranks: np.ndarray,
    quantiles: np.ndarray,
) -> None:
    """Each draw's quantile at each rank among `size` values, with the rank's own noise."""
    counts, shapes, scales = tails
    noise, angle = 0.5 / math.sqrt(worth * size), 0.0
    # Beyond its threshold, a draw is as unsure of a target's rank as of the threshold's.
    stretches, reaches = np.empty(DRAWS), np.empty(DRAWS)
    for i in range(DRAWS):
        edge = counts[i] + 1.0
        if i == 0 or counts[i] != counts[i - 1]:
            angle = math.asin(math.sqrt(edge / size))
        stretches[i] = _blur(angle + noise * _RATE_NORMALS[i], size) / edge
        reaches[i] = math.log(edge / stretches[i])
    for row in range(ranks.size):
        rank = ranks[row]
        angle, log_rank = math.asin(math.sqrt(rank / size)), math.log(rank)
        for i in range(DRAWS):
            edge = counts[i] + 1.0
            drawn, reach = rank * stretches[i], reaches[i] - log_rank
            if rank > edge:
                drawn = _blur(angle + noise * _RATE_NORMALS[i], size)
                reach = math.log(edge / drawn)
            if drawn > edge:  # under the threshold, the sample speaks for itself
                below = min(int(drawn), values.size - 1)
                gap = values[below - 1] - values[below]
                quantiles[row, i] = values[below] + gap * max(below + 1 - drawn, 0.0)
            else:
                power = min(shapes[i] * reach, _LARGEST_EXPONENT)
                # exp is the faster, and away from zero as exact.
                growth = math.exp(power) - 1 if abs(power) > 1e-3 else math.expm1(power)
                quantiles[row, i] = values[counts[i]] + scales[i] / shapes[i] * growth
