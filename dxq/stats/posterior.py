"""The robust and calibrated levels and the interval: a Bayesian GPD, averaged over thresholds.

Everything works on a block of cells, each with its own sample, and one sample is a block of one.
Extremes are the upper tail throughout. `quadrature` fits, and `mixture` asks the fits.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from statistics import NormalDist
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from dxq.jit import entry, inlined
from dxq.stats import mixture, quadrature
from dxq.stats.candidates import Floats
from dxq.stats.dependence import local_extremal_indices
from dxq.stats.lanes import fmax, fmin, row
from dxq.stats.pooling import SHAPES, SHRINKING, WIDE, Prior, shape_likelihood
from dxq.stats.quadrature import TOP_SIZE, fitted_size

# The robust level is this percentile under the shrinking prior, for errors are skewed upward. It
# stays within the next two percentiles of the unshrunk posterior, so clear evidence overrules it.
_ROBUST_SHARES = (0.41, 0.1, 0.54)
_normal_score = NormalDist().inv_cdf
_ROBUST_SCORES = tuple(map(_normal_score, _ROBUST_SHARES))
_CELLS_AT_ONCE = 32  # so that their working arrays stay in the processor's cache
_STRIDE = (
    17  # of the values that tell roughly where a cell's top begins; no factor of a day or year
)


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


@inlined
def _depth_for(n: int, t: float) -> int:
    # The interval looks some standard deviations past the target's own rank.
    root = math.sqrt((n + 1) * t) + 4.0
    return math.ceil(root * root)


def top_size(n: int, t: float) -> int:
    """How many of the largest values are needed for tail probabilities up to ``t``."""
    return min(n, max(fitted_size(n), _depth_for(n, t)))


@entry
def _gather(
    values: np.ndarray,
    sign: float,
    drop_zeros: bool,
    floors: Floats,
    t: float,
    negated: np.ndarray,
    times: np.ndarray,
    counts: np.ndarray,
) -> None:
    """Fill each row of `negated` with the cell's values above its floor, and `times` with their
    places among the values kept. `counts` gets the numbers kept, needed and found.

    If the floor leaves fewer than are needed, all are taken.
    """
    for cell in range(len(values)):
        floor, chosen, places = floors[cell], row(negated, cell), row(times, cell)
        while True:
            n = found = 0
            for i in range(values.shape[1]):
                value = sign * values[cell, i]
                kept = (abs(value) < math.inf) & ((value != 0.0) | (not drop_zeros))
                chosen[found], places[found] = -value, n  # they stay only if the value belongs
                found += kept & (value > floor)
                n += kept
            needed = fmin(n, fmax(fitted_size(n), _depth_for(n, t)))
            if found >= needed:
                break
            floor = -math.inf
        counts[0, cell], counts[1, cell], counts[2, cell] = n, needed, found


def summarise(values: np.ndarray, sign: float = 1, drop_zeros: bool = False, t: float = 0) -> Tops:
    """The tops of ``sign * values``, given by cell and time, for tail probabilities up to ``t``.

    NaN is a gap, and so is an infinite value. The tops are float32 if the values are. Their width
    depends on the length of the record and on ``t`` alone.
    """
    kind = np.float32 if values.dtype == np.float32 else np.float64
    cells, length = values.shape
    depth = top_size(length, t)
    top = np.full((cells, max(depth, min(length, TOP_SIZE), 1)), np.nan, kind)
    tops = Tops(top, np.zeros(cells, np.int64), np.ones(cells))
    at_once = max(min(2**20 // (length + 1), cells), 1)
    negated, times = (
        np.empty((at_once, length + 1), kind),
        np.empty((at_once, length + 1), np.int32),
    )
    sampled = math.ceil(depth / _STRIDE + 3.5 * math.sqrt(depth / _STRIDE))
    for start in range(0, cells if length else 0, at_once):
        part = slice(start, start + at_once)
        block: Any = np.ascontiguousarray(values[part], kind)
        some = block[:, ::_STRIDE] * kind(-sign)
        floors = np.full(len(block), -np.inf)
        if sampled < some.shape[1]:
            floors = np.fmax(floors, -np.sort(some)[:, sampled])
        n, needed, found = counts = np.empty((3, len(block)), np.int64)
        _gather(block, float(sign), bool(drop_zeros), floors, float(t), negated, times, counts)
        columns = np.arange(max(found.max(), 1))
        chosen = negated[: len(block), : len(columns)]
        np.copyto(chosen, np.inf, where=columns >= found[:, None])
        width = needed.max()
        rising = np.sort(
            chosen if len(columns) < 3 * width + 2 else np.partition(chosen, width)[:, : width + 1]
        )
        np.subtract(
            0, rising[:, :width], out=top[part, :width], where=columns[:width] < needed[:, None]
        )
        tops.n[part] = n
        tops.extremal_index[part] = local_extremal_indices(chosen, times, rising, n)
    return tops


def _fitted_parts(
    tops: Tops, prior: Prior | None, shrinking: Prior | None = None
) -> Iterator[tuple[slice, Floats, Floats, Floats, Floats]]:
    """A few cells at a time: which they are, their tops, and what `quadrature.fit_block` gives."""
    chosen = (WIDE, prior, None if shrinking == prior else shrinking)
    priors = np.array([(one.shape, one.width) for one in chosen if one], np.float64)
    for start in range(0, len(tops.n), _CELLS_AT_ONCE):
        part = slice(start, start + _CELLS_AT_ONCE)
        top = np.array(tops.top[part], np.float64, order="C")
        n, index = tops.n[part], tops.extremal_index[part]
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
