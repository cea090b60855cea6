"""The robust level, the calibrated level and the interval, from the top of a sample."""

import math
from dataclasses import dataclass

import numpy as np

from dxq.tail.posterior.draws import draw_tails, percentile, sorted_quantiles
from dxq.tail.posterior.ladder import TOP_SIZE, build_ladder
from dxq.tail.posterior.predictive import predictive_levels
from dxq.tail.posterior.prior import SHRINKING, WIDE, Prior
from dxq.tail.posterior.quadrature import fit_posterior
from dxq.tail.posterior.thresholds import weigh_thresholds

__all__ = ["TOP_SIZE", "Levels", "Prior", "posterior_levels", "shape_evidence", "top_size"]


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


def top_size(n: int, t: float) -> int:
    """How many of the largest values are needed for tail probabilities up to ``t``."""
    rank = max((n + 1) * t, TOP_SIZE)
    return min(n, math.ceil(rank + 2 + 4 * math.sqrt(rank)) if n * t > TOP_SIZE / 2 else TOP_SIZE)


def posterior_levels(
    top: np.ndarray, n: int, t: np.ndarray, prior: Prior | None = None, level: float = 0.9
) -> Levels:
    """Answer at each tail probability in ``t``, from the largest of n values in falling order.

    ``top`` holds at least ``top_size(n, max(t))`` values. ``prior`` is one learnt from a sweep,
    or None for a lone series. ``level`` is the coverage of the interval.
    """
    top = np.asarray(top, dtype=float)
    ranks = (n + 1) * np.atleast_1d(np.asarray(t, dtype=float))
    ladder = build_ladder(top, n)
    if ladder is None:
        flat = np.interp(ranks, np.arange(1, top.size + 1), top)
        return Levels(flat, flat, flat, flat, "empirical", math.nan, 0, math.nan, math.nan)

    posterior = fit_posterior(ladder, prior or WIDE)
    weights = weigh_thresholds(ladder, n, posterior.log_evidence)
    calibrated = predictive_levels(ladder, posterior, weights, ranks)
    quantiles = sorted_quantiles(ladder, draw_tails(ladder, posterior, weights), n, ranks)
    lower, upper = percentile(quantiles, (1 - level) / 2), percentile(quantiles, (1 + level) / 2)
    if prior is None:
        posterior = fit_posterior(ladder, SHRINKING)
        quantiles = sorted_quantiles(ladder, draw_tails(ladder, posterior, weights), n, ranks)
    robust = percentile(quantiles, 0.5)

    row = int(np.searchsorted(np.cumsum(weights), 0.5))
    count, scales = int(ladder.counts[row]), posterior.mass[row] / posterior.inverse_scale[row]
    return Levels(
        robust=ladder.origin + ladder.unit * robust,
        calibrated=ladder.origin + ladder.unit * calibrated,
        lower=ladder.origin + ladder.unit * np.minimum(lower, robust),
        upper=ladder.origin + ladder.unit * np.maximum(upper, robust),
        candidate=f"top{count}",
        threshold=ladder.origin + ladder.unit * float(ladder.values[count]),
        n_exceed=count,
        shape=float(scales @ posterior.theta[row]),
        scale=ladder.unit * float(scales.sum()),
    )


def shape_evidence(top: np.ndarray, n: int) -> np.ndarray | None:
    """What one unit tells a sweep about the shape: an estimate and its variance."""
    ladder = build_ladder(np.asarray(top, dtype=float), n)
    if ladder is None:
        return None
    posterior = fit_posterior(ladder, WIDE)
    draws = draw_tails(ladder, posterior, weigh_thresholds(ladder, n, posterior.log_evidence))
    return np.array([draws.shape.mean(), draws.shape.var()])
