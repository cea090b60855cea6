"""Learn the prior on the shape from the units of a sweep.

The units' shapes are taken to be normal, with a mean and a spread that are both unknown. A unit
contributes the whole likelihood of its shape, so a short record counts for little.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class Prior:
    """A normal prior on the GPD shape, by its mean and standard deviation."""

    shape: float
    width: float


# A lone series may be anything from a bounded temperature to heavy-tailed traffic. The centre is
# below zero because a flat prior is cautious: its levels are passed less often than promised.
WIDE = Prior(-0.25, 0.8)
# Error grows much faster with a shape too high than too low, so the best estimate shrinks more.
SHRINKING = Prior(0.05, 0.2)


MIN_UNITS = 20
# However alike the units are, the shape at a threshold is not quite the shape at the target.
_LEAST_WIDTH = 0.04
# That width, and shapes that fall as the threshold rises, make levels cautious: on simulated
# sweeps they were passed about a tenth less often than promised. A lower centre offsets it.
_CAUTION = 0.012
_SHAPES = np.linspace(-1.6, 3.2, 121)
_SPREADS = np.append(np.linspace(0.02, 0.1, 9), np.geomspace(0.12, 1.5, 15))
_CENTRES = 121
# No single unit may rule a prior out.
_LEAST_LIKELIHOOD = 1e-4


def shape_likelihood(shapes: np.ndarray) -> np.ndarray:
    """The likelihood on a fixed grid of shapes, from draws of the posterior under ``WIDE``."""
    step = _SHAPES[1] - _SHAPES[0]
    place = np.clip((shapes - _SHAPES[0]) / step, 0, _SHAPES.size - 1)
    below = np.minimum(place.astype(np.int64), _SHAPES.size - 2)
    # Sharing a draw between its two neighbours keeps the mean exact.
    mass = np.bincount(below, 1 - (place - below), _SHAPES.size)
    mass += np.bincount(below + 1, place - below, _SHAPES.size)
    likelihood = mass / _normal_mass(np.array([WIDE.shape]), WIDE.width)[0]
    return likelihood / likelihood.max()


def learn_prior(evidence: Sequence[np.ndarray]) -> Prior | None:
    """The prior that the units' ``shape_evidence`` supports, or None below ``MIN_UNITS``."""
    if len(evidence) < MIN_UNITS:
        return None
    # Sorted, so that not even the rounding of a sum depends on the order of the units.
    likelihoods = np.array(sorted(evidence, key=lambda row: np.asarray(row).tobytes()))
    low, high = np.quantile(_SHAPES[likelihoods.argmax(axis=1)], [0.05, 0.95])
    centres = np.linspace(low - _LEAST_WIDTH, high + _LEAST_WIDTH, _CENTRES)
    logs = np.array(
        [
            np.log(_normal_mass(centres, spread) @ likelihoods.T + _LEAST_LIKELIHOOD).sum(axis=1)
            for spread in _SPREADS
        ]
    )
    belief = np.exp(logs - logs.max()) * np.gradient(_SPREADS)[:, None]
    belief /= belief.sum()
    centre = belief.sum(axis=0) @ centres
    # What is unsure about the centre widens the prior, as the spread itself does.
    variance = np.sum(belief * (_SPREADS[:, None] ** 2 + (centres - centre) ** 2))
    width = max(float(np.sqrt(variance)), _LEAST_WIDTH)
    return Prior(round(float(centre) - _CAUTION, 5), round(width, 5))


def _normal_mass(centres: np.ndarray, width: float) -> np.ndarray:
    """A normal distribution on the grid of shapes, in a row for each centre."""
    density = np.exp(-0.5 * ((_SHAPES - centres[:, None]) / width) ** 2)
    return density / density.sum(axis=1, keepdims=True)
