"""Learn the prior on the shape from the units of a sweep.

The units' shapes are taken to be normal, with a mean and a spread that are both unknown. A unit
contributes the whole likelihood of its shape, so a short record counts for little.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from dxq.stats.ranking import centred_ranks


@dataclass(frozen=True)
class Prior:
    """A normal prior on the GPD shape, by its mean and standard deviation."""

    shape: float
    width: float


# A lone series may be anything from a bounded temperature to heavy-tailed traffic. The centre is
# below zero because a flat prior is cautious: its levels are exceeded less often than stated.
WIDE = Prior(-0.25, 0.8)
# Error grows much faster with a shape too high than too low, so the best estimate shrinks more.
SHRINKING = Prior(0.05, 0.2)


MIN_UNITS = 20
MIN_INDEPENDENT = 2  # with fewer, a pool would count each unit's own record twice
# However alike the units are, the shape at a threshold is not quite the shape at the target.
_LEAST_WIDTH = 0.04
# That width, and shapes that fall as the threshold rises, make levels cautious: on simulated
# sweeps they were exceeded about a tenth less often than stated. A lower centre offsets it.
_CAUTION = 0.012
SHAPES = np.linspace(-1.6, 3.2, 121)
_SPREADS = np.append(np.linspace(0.02, 0.1, 9), np.geomspace(0.12, 1.5, 15))
_CENTRES = 121
_DENSE_LABELS = 4000  # with more, few units share any one
# No single unit may rule a prior out.
_LEAST_LIKELIHOOD = 1e-4


def shape_likelihood(mass: np.ndarray) -> np.ndarray:
    """Rows of likelihoods on SHAPES, from posteriors under ``WIDE``. An empty row becomes NaN."""
    likelihood = mass / _normal_mass(np.array([WIDE.shape]), WIDE.width)
    peak = likelihood.max(axis=1, keepdims=True)
    return likelihood / np.where(peak > 0, peak, np.nan)


def learn_prior(evidence: Sequence[np.ndarray] | np.ndarray, weight: float = 1.0) -> Prior | None:
    """The prior that the units' ``shape_evidence`` supports. Rows of NaN are left out.

    ``weight`` is the effective share of independent units: under 1 where neighbours share storms.
    Gives None if they are fewer than ``MIN_UNITS``, or hardly more than copies of one.
    """
    evidence = [row for row in np.asarray(evidence, np.float64) if not math.isnan(row[0])]
    if len(evidence) < MIN_UNITS or weight * len(evidence) < MIN_INDEPENDENT:
        return None
    # Sorted, so that not even the rounding of a sum depends on the order of the units.
    likelihoods = np.array(sorted(evidence, key=lambda row: row.tobytes()))
    low, high = np.quantile(SHAPES[likelihoods.argmax(axis=1)], [0.05, 0.95])
    centres = np.linspace(low - _LEAST_WIDTH, high + _LEAST_WIDTH, _CENTRES)
    logs = np.array(
        [
            np.log(_normal_mass(centres, spread) @ likelihoods.T + _LEAST_LIKELIHOOD).sum(axis=1)
            for spread in _SPREADS
        ]
    )
    belief = np.exp(weight * (logs - logs.max())) * np.gradient(_SPREADS)[:, None]
    belief /= belief.sum()
    centre = belief.sum(axis=0) @ centres
    # What is unsure about the centre widens the prior, as the spread itself does.
    variance = np.sum(belief * (_SPREADS[:, None] ** 2 + (centres - centre) ** 2))
    width = max(float(np.sqrt(variance)), _LEAST_WIDTH)
    return Prior(round(float(centre) - _CAUTION, 5), round(width, 5))


def _normal_mass(centres: np.ndarray, width: float) -> np.ndarray:
    """A normal distribution on the grid of shapes, in a row for each centre."""
    density = np.exp(-0.5 * ((SHAPES - centres[:, None]) / width) ** 2)
    return density / density.sum(axis=1, keepdims=True)


def independent_count(extremes: Sequence[tuple[np.ndarray, np.ndarray]]) -> float:
    """How many independent units would tell as much about the tail's shape as these do.

    Each unit has labels, such as years, and its extreme under each. Where two units' extremes have
    the rank correlation r, their errors in the shape are taken to have the correlation r², which
    gives Kish's design effect. What chance alone adds to r² is taken off.
    """
    from scipy import sparse

    count = len(extremes)
    labels, columns = np.unique(np.concatenate([own for own, _ in extremes]), return_inverse=True)
    is_shared = np.bincount(columns) > 1
    if count < 2 or not is_shared.any():
        return float(count)
    sizes = np.array([len(own) for own, _ in extremes])
    is_known = np.arange(sizes.max()) < sizes[:, None]
    values = np.full(is_known.shape, np.nan)
    values[is_known] = np.concatenate([own for _, own in extremes])
    ranks = centred_ranks(values)
    lengths, units = np.linalg.norm(ranks, axis=1), np.arange(count).repeat(sizes)
    scores = sparse.csr_array(
        ((ranks / np.maximum(lengths, 1e-300)[:, None])[is_known], (units, columns))
    )
    scores = scores.toarray() if len(labels) <= _DENSE_LABELS else scores
    varies = lengths > 0
    products = scores.T @ scores if len(labels) < count else scores @ scores.T
    squares = ((products * products).sum() - varies.sum()) / (count * (count - 1))
    # By chance, r² is about the number of labels that two units share over the product of theirs.
    chances = varies / np.sqrt(np.maximum(sizes * (sizes - 1), 1))
    by_label = np.bincount(columns, chances[units])
    chance = (by_label @ by_label - sizes @ chances**2) / (count * (count - 1))
    shared = min(max((squares - chance) / max(1 - chance, 0.5), 0.0), 1.0)
    # Rounded, so that the order of the units does not show in the last digits.
    return round(float(count / (1 + (count - 1) * shared)), 3)
