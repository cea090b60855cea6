"""The robust level, the calibrated level and the interval: a Bayesian GPD, averaged over thresholds.

Everything works on a block of cells, each with its own sample, and one sample is a block of one.
Extremes are the upper tail throughout. `quadrature` fits, and `mixture` asks the fits.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from statistics import NormalDist
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from dxq.stats import mixture
from dxq.stats import quadrature as q
from dxq.stats.candidates import Floats
from dxq.stats.dependence import local_extremal_indices
from dxq.stats.pooling import SHAPES, SHRINKING, WIDE, Prior, shape_likelihood

TOP_SIZE = q.MOST_EXCESSES + 1
_FEWEST_EXCESSES = 10
_FEWEST_FITTED = 4
_DEEPEST_SHARE = 0.9
_STEP = 1.5
_ODDS = _STEP ** np.arange(20.0, -1, -1)
# An extremal index above this is within the noise of its estimate on independent values.
_INDEPENDENT = 0.85
_LEAST_WEIGHT = 0.15
_DEPTH_COST = 0.08
# The log odds that a unit is unlike the rest of its sweep, so that the learnt prior misleads.
_UNLIKE = -4.0
# The robust level is this percentile under the shrinking prior, for errors are skewed upward.
_ROBUST_SHARE = 0.42
_ROBUST_BOUNDS = (0.1, 0.5)
_LEAST_SHARE = 1e-3  # a fit with less weight is left out
_CELLS_AT_ONCE = 64  # so that their working arrays stay in the processor's cache
_score = NormalDist().inv_cdf


class Tops(NamedTuple):
    """All that the posterior needs of each cell's sample."""

    top: np.ndarray  # by cell: the largest values in falling order, then NaN
    n: np.ndarray
    extremal_index: Floats  # a low one makes the sample count for less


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


@dataclass(frozen=True)
class Levels:
    """A level per tail probability, and the fit at the middle one of the thresholds averaged."""

    robust: np.ndarray
    calibrated: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    candidate: str
    threshold: float
    n_exceed: int
    shape: float
    scale: float
    capped: bool


def top_size(n: int, t: float) -> int:
    """How many of the largest values are needed for tail probabilities up to ``t``."""
    # The interval looks some standard deviations past the target's own rank.
    return min(n, max(TOP_SIZE, math.ceil((math.sqrt((n + 1) * t) + 4) ** 2)))


def summarise(values: np.ndarray, sign: float = 1, drop_zeros: bool = False, t: float = 0) -> Tops:
    """The tops of ``sign * values``, given by cell and time, for tail probabilities up to ``t``.

    NaN is a gap, and so is an infinite value. The tops are float32 if the values are.
    """
    kind = np.float32 if values.dtype == np.float32 else np.float64
    cells, length = values.shape
    depth = top_size(length, t)
    tops = Tops(np.empty((cells, depth), kind), np.zeros(cells, np.int64), np.ones(cells))
    at_once = max(2**17 // max(length, 1), 1)
    for start in range(0, cells if length else 0, at_once):
        part = slice(start, start + at_once)
        falling = np.multiply(values[part], -sign, dtype=kind, order="C")
        with np.errstate(invalid="ignore"):
            kept = np.isfinite(falling)
            if drop_zeros:
                kept &= falling != 0
            if not kept.all():
                falling = np.fmin(falling / kept * kept, np.inf)  # every gap sorts last
        top = np.sort(np.partition(falling, depth - 1)[:, :depth])
        tops.n[part] = n = np.bitwise_count(np.packbits(kept, axis=1)).sum(axis=1)
        tops.extremal_index[part] = local_extremal_indices(falling, kept, top, n)
        np.subtract(0, top, out=tops.top[part])
    tops.top[tops.top == -np.inf] = np.nan
    return tops


class _Posterior:
    """The fits to a few cells, under the wide prior first and then the others."""

    def __init__(self, tops: Tops, prior: Prior | None, *more: Prior) -> None:
        top, n = np.asarray(tops.top, np.float64), tops.n
        self.top, self.n, self.prior, self.cells = top, n, prior, np.arange(len(n))
        known = (top == top).sum(axis=1)  # noqa: PLR0124
        head = np.minimum(known, TOP_SIZE)
        last = top[self.cells, head - 1]
        self.origin = top[self.cells, head // 2]
        self.unit = np.where(top[:, 0] > last, top[:, 0] - last, 1.0)
        self.rows = np.zeros((len(n), 3, top.shape[1]))
        self.rows[:, q.READINGS] = (top - self.origin[:, None]) / self.unit[:, None]
        self.rows[:, q.VALUES] = self.rows[:, q.READINGS]

        # The last run of ties may be an atom, such as dry days, so no threshold lies under it.
        margin = 2 * q.ROUNDING * (np.abs(last) + np.abs(self.origin))
        above = (top[:, :TOP_SIZE] > (last + margin)[:, None]).sum(axis=1)
        fitted = (head > _FEWEST_FITTED) & (above > 0)
        deepest = np.maximum(np.minimum(above, (n * _DEEPEST_SHARE).astype(int)), _FEWEST_FITTED)
        least = np.maximum(_FEWEST_EXCESSES / deepest, _LEAST_WEIGHT)
        self.weight = np.fmin(np.maximum(tops.extremal_index / _INDEPENDENT, least), 1.0)
        counts = np.rint(n[:, None] / (1 + np.abs(n / deepest - 1)[:, None] * _ODDS + 1e-9))
        counts[counts * self.weight[:, None] < _FEWEST_EXCESSES - 1e-9] = 0
        counts[:, -1] = deepest
        self.counts = counts * fitted[:, None]

        self.facts = np.zeros((len(n), q.FACTS))
        self.facts.T[: q.CAPPED] = (
            n,
            known,
            head * fitted,
            self.weight,
            abs(self.origin / self.unit),
        )
        flat_cap = (above == 0) & (head >= q.CAP_TIES)
        self.facts[:, q.CAPPED] = flat_cap * head
        priors = np.array([(one.shape, one.width) for one in (WIDE, prior, *more) if one], float)
        self.fits = np.empty((len(n), len(priors), _ODDS.size, q.FIT_SIZE))
        self.fits[..., q.COUNT :] = 0, -np.inf, 0, 0
        self.fits[..., q.COUNT] = self.counts[:, None]
        q.fit_thresholds(self.rows, self.facts, priors, self.fits)
        self.logs = self.fits[:, : 1 + bool(prior), :, q.LOG_WEIGHT].copy()
        self.logs[:, 0] += _UNLIKE

    def weights(self) -> Floats:
        """The probability of each fit, by cell, prior and threshold."""
        # Depth does its harm by way of the shape, so it costs less where a sweep has pinned that.
        cost = _DEPTH_COST * min((self.prior or WIDE).width / WIDE.width, 1)
        costs = (cost * self.weight / (self.n + 1))[:, None] * self.counts**2
        logs = np.full(self.fits.shape[:3], -np.inf)
        logs[:, : self.logs.shape[1]] = self.logs - costs[:, None]
        return _shares(logs)

    def robust_weights(self) -> Floats:
        """Likewise under the last prior. An estimate gains by trading a little bias for variance."""
        logs = np.full(self.fits.shape[:3], -np.inf)
        logs[:, -1] = self.logs.max(axis=1)
        return _shares(logs)

    def levels(self, weights: list[Floats], scores: list[float], ranks: Floats) -> Floats:
        """By cell, question and target: the level, and the reading it rounds to or else NaN."""
        found = np.full((len(ranks), len(scores), ranks.shape[1], 2), np.nan)
        stacked = np.concatenate(weights, axis=1).reshape(len(ranks), len(scores), -1)
        mixture.solve_levels(
            self.rows, self.facts, self.fits, stacked, np.array(scores), ranks, found
        )
        exact = self.origin[:, None, None] + self.unit[:, None, None] * found[..., 0]
        shown = found[..., 1] >= 0
        readings = self.top[
            self.cells[:, None, None], np.where(shown, found[..., 1], 0).astype(int)
        ]
        return exact, np.where(shown, readings, np.nan)


def _shares(logs: Floats) -> Floats:
    weights = np.exp(logs - logs.max(axis=(1, 2), keepdims=True, initial=-1e300))
    weights[weights < _LEAST_SHARE] = 0
    return weights / np.maximum(weights.sum(axis=(1, 2), keepdims=True), 1)


def _parts(tops: Tops) -> Iterator[tuple[slice, Tops]]:
    for start in range(0, len(tops.n), _CELLS_AT_ONCE):
        part = slice(start, start + _CELLS_AT_ONCE)
        yield part, Tops(tops.top[part], tops.n[part], tops.extremal_index[part])


def _by_cell(numbers: ArrayLike, tops: Tops) -> Floats:
    return np.atleast_1d(np.asarray(numbers, np.float64)) * np.ones((len(tops.n), 1))


def block_levels(
    tops: Tops, t: ArrayLike, prior: Prior | None = None, level: float = 0.9
) -> BlockLevels:
    """Answer at the tail probabilities ``t``, which are by target or by cell and target.

    ``prior`` is one learnt from a sweep, or None for a lone series. ``level`` is the coverage of
    the interval. An empty cell, or a ``t`` of NaN, gives NaN.
    """
    ranks = _by_cell(t, tops) * (tops.n[:, None] + 1)
    levels, middle = np.empty((4, *ranks.shape)), np.empty((5, len(ranks)))
    shrinking = Prior(prior.shape, min(prior.width, SHRINKING.width)) if prior else SHRINKING
    for part, some in _parts(tops):
        posterior = _Posterior(some, prior, shrinking)
        weights = posterior.weights()
        levels[:, part] = _four_levels(posterior, weights, ranks[part], level)
        middle[:, part] = _middle_fit(posterior, weights)
    threshold, count, shape, scale, ties = middle
    return BlockLevels(*levels, threshold, count.astype(np.int64), shape, scale, ties > 0)


def _four_levels(posterior: _Posterior, weights: Floats, ranks: Floats, level: float) -> Floats:
    """Robust, calibrated, lower and upper.

    The fits are to unrounded values, but new data will be rounded like the old: a level of 1.9
    is exceeded by every count of 2. So the rate and the interval are made to hold for both.
    """
    end = -_score((1 - level) / 2)
    scores = [_score(_ROBUST_SHARE), mixture.PREDICTIVE, -end, end, *map(_score, _ROBUST_BOUNDS)]
    exact, rounded = posterior.levels([posterior.robust_weights(), *[weights] * 5], scores, ranks)
    nearest = np.where(np.isnan(rounded), exact, rounded)
    robust = np.minimum(np.maximum(nearest[:, 0], nearest[:, 4]), nearest[:, 5])
    calibrated, upper = np.fmax(exact[:, 1], rounded[:, 1]), np.fmax(exact[:, 3], rounded[:, 3])
    lower = np.minimum(np.fmin(exact[:, 2], rounded[:, 2]), robust)
    levels = np.array([robust, calibrated, lower, np.maximum(upper, robust)])
    ties = posterior.facts[:, q.CAPPED, None]
    if ties.any():
        cap = np.where(ties > 0, posterior.top[:, :1], np.inf)
        # A level just under the cap would be exceeded by every value that reaches it.
        levels[[0, 1, 3]] = np.where(ranks <= ties, cap, levels[[0, 1, 3]])
        levels = np.minimum(levels, cap)
    return levels


def _middle_fit(posterior: _Posterior, weights: Floats) -> tuple[Floats, ...]:
    """The median threshold, its excesses, the mean shape and scale there, and the ties at a cap."""
    cells, middle = posterior.cells, (weights.sum(axis=1).cumsum(axis=1) >= 0.5).argmax(axis=1)
    count, shares = posterior.counts[cells, middle], weights[cells, :, middle, None]
    unit = np.where(count > 0, posterior.unit, np.nan)
    sums = (posterior.fits[cells, :, middle, q.SHAPE :] * shares).sum(axis=1)
    shape, scale = sums.T / np.where(count > 0, shares.sum(axis=(1, 2)), np.nan)
    threshold = posterior.origin + unit * posterior.rows[cells, q.VALUES, count.astype(int)]
    return threshold, count, shape, unit * scale, posterior.facts[:, q.CAPPED]


def block_probabilities(tops: Tops, values: ArrayLike, prior: Prior | None = None) -> Floats:
    """The tail probability at which each value is the calibrated level, by cell and value.

    It is 0 above a cap, and NaN under the least value of the cell's top.
    """
    values = _by_cell(values, tops)
    ranks = np.empty(values.shape)
    for part, some in _parts(tops):
        posterior = _Posterior(some, prior)
        ranks[part] = (values[part] - posterior.origin[:, None]) / posterior.unit[:, None]
        weights = posterior.weights().reshape(len(some.n), -1)
        mixture.solve_ranks(posterior.rows, posterior.facts, posterior.fits, weights, ranks[part])
        ties, cap = posterior.facts[:, q.CAPPED, None], posterior.top[:, :1]
        at_cap = np.where(values[part] > cap, 0, np.maximum(ranks[part], ties))
        ranks[part] = np.where(ties > 0, at_cap, ranks[part])
    return ranks / (tops.n[:, None] + 1)


def block_evidence(tops: Tops) -> Floats:
    """What each cell tells a sweep about the shape: a row for ``learn_prior``, or NaN if nothing."""
    mass = np.zeros((len(tops.n), SHAPES.size))
    for part, some in _parts(tops):
        posterior = _Posterior(some, None)
        weights = posterior.weights().reshape(len(some.n), -1)
        mixture.add_shapes(posterior.fits, weights, SHAPES[0], SHAPES[1] - SHAPES[0], mass[part])
    return shape_likelihood(mass)


def _one(top: ArrayLike, n: int, extremal_index: float) -> Tops:
    return Tops(np.asarray(top, np.float64)[None], np.array([n]), np.array([extremal_index], float))


def posterior_levels(
    top: ArrayLike,
    n: int,
    t: ArrayLike,
    prior: Prior | None = None,
    level: float = 0.9,
    extremal_index: float = 1.0,
) -> Levels:
    """``block_levels`` of one sample, from at least its ``top_size(n, max(t))`` largest values."""
    *levels, threshold, count, shape, scale, capped = block_levels(
        _one(top, n, extremal_index), t, prior, level
    )
    robust, calibrated, lower, upper = (one[0] for one in levels)
    name = f"top{count[0]}" if count[0] else "empirical"
    fit = (threshold.item(), count.item(), shape.item(), scale.item(), capped.item())
    return Levels(robust, calibrated, lower, upper, name, *fit)


def tail_probabilities(
    top: ArrayLike,
    n: int,
    values: ArrayLike,
    prior: Prior | None = None,
    extremal_index: float = 1.0,
) -> Floats:
    """``block_probabilities`` of one sample."""
    return block_probabilities(_one(top, n, extremal_index), values, prior)[0]


def shape_evidence(top: ArrayLike, n: int, extremal_index: float = 1.0) -> Floats | None:
    """``block_evidence`` of one sample, or None."""
    [likelihood] = block_evidence(_one(top, n, extremal_index))
    return None if math.isnan(likelihood[0]) else likelihood
