"""The robust and calibrated levels and the interval: a Bayesian GPD, averaged over thresholds.

Everything works on a block of cells, each with its own sample, and one sample is a block of one.
Extremes are the upper tail throughout. `quadrature` fits, and `mixture` asks the fits.
"""

from collections.abc import Iterator
from statistics import NormalDist
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from dxq.stats import mixture, quadrature
from dxq.stats.candidates import Floats
from dxq.stats.pooling import SHAPES, SHRINKING, WIDE, Prior, shape_likelihood
from dxq.stats.tops import Tops

# The robust level is this percentile under the shrinking prior, for errors are skewed upward. It
# stays within the next two percentiles of the unshrunk posterior, so clear evidence overrules it.
_ROBUST_SHARES = (0.41, 0.1, 0.54)
_normal_score = NormalDist().inv_cdf
_ROBUST_SCORES = tuple(map(_normal_score, _ROBUST_SHARES))
_CELLS_AT_ONCE = 32  # so that their working arrays stay in the processor's cache


class BlockLevels(NamedTuple):
    """Levels by cell and target; and by cell, the fit at the middle one of the thresholds."""

    robust: Floats
    calibrated: Floats
    lower: Floats
    upper: Floats
    threshold: Floats
    n_exceed: np.ndarray  # 0 if nothing was fitted
    shape: Floats
    scale: Floats
    capped: np.ndarray

    @classmethod
    def unknown(cls, cells: int, targets: int) -> "BlockLevels":
        robust, calibrated, lower, upper = np.full((4, cells, targets), np.nan)
        threshold, shape, scale = np.full((3, cells), np.nan)
        count, capped = np.zeros(cells, np.int64), np.zeros(cells, bool)
        return cls(robust, calibrated, lower, upper, threshold, count, shape, scale, capped)


def _fitted_parts(
    tops: Tops, prior: Prior | None, shrinking: Prior | None = None
) -> Iterator[tuple[slice, Floats, Floats, Floats, Floats]]:
    """A few cells at a time: which they are, their tops, and what `quadrature.fit_block` gives."""
    chosen = (WIDE, prior, None if shrinking == prior else shrinking)
    priors = np.array([(one.shape, one.width) for one in chosen if one], np.float64)
    for start in range(0, len(tops.n), _CELLS_AT_ONCE):
        part = slice(start, start + _CELLS_AT_ONCE)
        top = np.array(tops.top[part], np.float64, order="C")
        n, index = tops.n[part], tops.clustering[part]
        yield part, top, *quadrature.fit_block(top, n, index, priors, prior is not None)


def _by_cell(numbers: ArrayLike, tops: Tops) -> Floats:
    numbers = np.atleast_1d(numbers)
    table = np.empty((len(tops.n), numbers.shape[-1]))
    table[:] = numbers
    return table


def block_levels(
    tops: Tops, t: ArrayLike, prior: Prior | None = None, level: float = 0.9
) -> BlockLevels:
    """Answer at the tail probabilities ``t``, which are by target or by cell and target.

    ``prior`` is one learnt from a sweep, or None for a lone series. ``level`` is the coverage of
    the interval. An empty cell, or a ``t`` of NaN, gives NaN.
    """
    t, end = _by_cell(t, tops), -_normal_score((1 - level) / 2)
    scores, orders = np.array([*_ROBUST_SCORES, 0.0, -end, end]), np.argsort(-t)
    levels, middle = np.full((*t.shape, 4), np.nan), np.empty((quadrature.FACTS, len(t)))
    shrinking = Prior(prior.shape, min(prior.width, SHRINKING.width)) if prior else SHRINKING
    for part, top, rows, facts, fits in _fitted_parts(tops, prior, shrinking):
        mixture.solve_levels(top, rows, facts, fits, scores, t[part], orders[part], levels[part])
        middle[:, part] = facts.T
    threshold, count, shape, scale = middle[quadrature.MIDDLE_THRESHOLD :]
    fit = (threshold, count.astype(np.int64), shape, scale, middle[quadrature.CAPPED] > 0)
    robust, calibrated, lower, upper = levels.transpose(2, 0, 1).copy()
    return BlockLevels(robust, calibrated, lower, upper, *fit)


def block_probabilities(tops: Tops, values: ArrayLike, prior: Prior | None = None) -> Floats:
    """The tail probability at which each value is the calibrated level, by cell and value.

    It is 0 above a cap, and NaN under the least value of the cell's top.
    """
    numbers = _by_cell(values, tops)
    for part, top, rows, facts, fits in _fitted_parts(tops, prior):
        mixture.solve_probabilities(top, rows, facts, fits, numbers[part])
    return numbers


def block_evidence(tops: Tops) -> Floats:
    """What each cell tells a sweep about the shape: a row for `learn_prior`, or else NaN."""
    mass = np.zeros((len(tops.n), SHAPES.size))
    for part, _, _, facts, fits in _fitted_parts(tops, None):
        mixture.add_shapes(facts, fits, SHAPES[0], SHAPES[1] - SHAPES[0], mass[part])
    return shape_likelihood(mass)
