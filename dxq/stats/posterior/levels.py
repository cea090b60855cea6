"""The robust level, the calibrated level and the interval, from the top of a sample."""

import math
from bisect import bisect_left
from dataclasses import dataclass
from itertools import accumulate

import numpy as np

from dxq.stats.posterior.draws import draw_tails, percentile, sorted_quantiles
from dxq.stats.posterior.ladder import TOP_SIZE, Ladder, build_ladder
from dxq.stats.posterior.pooling import shape_likelihood
from dxq.stats.posterior.predictive import predictive_levels
from dxq.stats.posterior.prior import SHRINKING, WIDE, Prior
from dxq.stats.posterior.quadrature import Posterior, fit_posterior, join
from dxq.stats.posterior.thresholds import DEPTH_COST, log_weights, weigh
from dxq.stats.posterior.ties import CAP_TIES

__all__ = ["TOP_SIZE", "Levels", "Prior", "posterior_levels", "shape_evidence", "top_size"]

# The log odds that a unit is unlike the rest of its sweep, so that the learnt prior misleads.
_UNLIKE = -4.0
# The robust level is this percentile under the shrinking prior, for errors are skewed upward.
_ROBUST_SHARE = 0.42
# It stays within these percentiles of the unshrunk posterior, so clear evidence overrules it.
_ROBUST_BOUNDS = (0.1, 0.5)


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
    rank = (n + 1) * t
    # The interval looks some standard deviations past the target's own rank.
    return min(n, max(TOP_SIZE, math.ceil((math.sqrt(rank) + 4) ** 2)))


def posterior_levels(
    top: np.ndarray,
    n: int,
    t: np.ndarray,
    prior: Prior | None = None,
    level: float = 0.9,
    extremal_index: float = 1.0,
) -> Levels:
    """Answer at each tail probability in ``t``, from the largest of n values in falling order.

    ``top`` holds at least ``top_size(n, max(t))`` values. ``prior`` is one learnt from a sweep,
    or None for a lone series. ``level`` is the coverage of the interval. A low
    ``extremal_index``, from ``local_extremal_index``, makes the sample count for less.
    """
    top = np.asarray(top, dtype=float)
    ranks = (n + 1) * np.atleast_1d(np.asarray(t, dtype=float))
    ladder = build_ladder(top, n, extremal_index)
    if ladder is None:
        flat = np.interp(ranks, np.arange(1, top.size + 1), top)
        capped = top.size >= CAP_TIES
        return Levels(flat, flat, flat, flat, "empirical", math.nan, 0, math.nan, math.nan, capped)

    posterior, logs = _fit(ladder, prior)
    # Depth does its harm by way of the shape, so it costs less where a sweep has pinned that.
    weights = weigh(ladder, logs, DEPTH_COST * min((prior or WIDE).width / WIDE.width, 1))
    quantiles = sorted_quantiles(ladder, draw_tails(posterior, weights), ranks)
    least, most = (percentile(quantiles, share) for share in _ROBUST_BOUNDS)
    robust = np.minimum(np.maximum(_shrunk_levels(ladder, prior, logs, ranks), least), most)
    lower = np.minimum(percentile(quantiles, (1 - level) / 2), robust)
    upper = np.maximum(percentile(quantiles, (1 + level) / 2), robust)
    calibrated = predictive_levels(ladder, posterior, weights, ranks)
    lower, robust, calibrated, upper = _as_readings(
        ladder, ranks, np.array([lower, robust, calibrated, upper])
    )
    count, shape, scale = _middle_fit(ladder, posterior, weights)
    return Levels(
        robust=robust,
        calibrated=calibrated,
        lower=lower,
        upper=upper,
        candidate=f"top{count}",
        threshold=float(ladder.restore(ladder.values[count])),
        n_exceed=count,
        shape=shape,
        scale=ladder.unit * scale,
        capped=bool(ladder.ties and ladder.ties.capped),
    )


def _as_readings(ladder: Ladder, ranks: np.ndarray, levels: np.ndarray) -> list[np.ndarray]:
    """The rows lower, robust, calibrated and upper, in the data's own units.

    The fits are to unrounded values, but new data will be rounded like the old: a level of 1.9
    is passed by every count of 2. So the promise and the interval are made to hold for both.
    """
    exact, ties = ladder.restore(levels), ladder.ties
    if ties is None:
        return list(exact)
    if ties.capped:
        cap = ties.readings[0]
        exact[levels >= ties.centres[0] - ties.cells[0] / 2] = cap
        # A level just under the cap would be passed by every value that reaches it.
        exact[1:, ranks <= ties.sizes[0]] = cap
    rounded = ties.round(levels)
    return [np.fmin(exact[0], rounded[0]), exact[1], *np.fmax(exact[2:], rounded[2:])]


def _fit(ladder: Ladder, prior: Prior | None) -> tuple[Posterior, np.ndarray]:
    """The fits under each prior that may apply, and a row of log weights per prior."""
    wide = fit_posterior(ladder, WIDE)
    if prior is None:
        return wide, log_weights(ladder, wide.log_evidence[None])
    both = join(fit_posterior(ladder, prior), wide)
    return both, log_weights(ladder, both.log_evidence.reshape(2, -1) + np.array([[0], [_UNLIKE]]))


def _shrunk_levels(
    ladder: Ladder, prior: Prior | None, logs: np.ndarray, ranks: np.ndarray
) -> np.ndarray:
    shrinking = Prior(prior.shape, min(prior.width, SHRINKING.width)) if prior else SHRINKING
    # An estimate, unlike a promise, gains by trading a little bias for less variance.
    weights = weigh(ladder, np.logaddexp.reduce(logs), depth_cost=0.0)
    draws = draw_tails(fit_posterior(ladder, shrinking), weights)
    return percentile(sorted_quantiles(ladder, draws, ranks), _ROBUST_SHARE)


def _middle_fit(
    ladder: Ladder, posterior: Posterior, weights: np.ndarray
) -> tuple[int, float, float]:
    """The count of excesses at the median threshold, and the mean shape and scale there."""
    size, shares = ladder.counts.size, weights.tolist()
    middle = bisect_left(list(accumulate(sum(shares[i::size]) for i in range(size))), 0.5)
    fits = slice(middle, None, size)  # one for each prior
    scales = posterior.mass[fits] / posterior.inverse_scale[fits] * weights[fits, None]
    shape, total = float(np.vdot(scales, posterior.theta[fits])), sum(shares[fits])
    return int(ladder.counts[middle]), shape / total, float(scales.sum()) / total


def shape_evidence(top: np.ndarray, n: int, extremal_index: float = 1.0) -> np.ndarray | None:
    """What one unit tells a sweep about the shape: its likelihood, for ``learn_prior``."""
    ladder = build_ladder(np.asarray(top, dtype=float), n, extremal_index)
    if ladder is None:
        return None
    posterior, logs = _fit(ladder, None)
    return shape_likelihood(draw_tails(posterior, weigh(ladder, logs, DEPTH_COST)).shape)
