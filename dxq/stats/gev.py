"""The generalised extreme value distribution (GEV), fitted to block maxima by likelihood.

With θ = shape/scale, GEV data z become Gumbel data under z → log(1 + θz)/θ. The Gumbel fit is one
monotone equation, which leaves a search over θ alone.
"""

import math

import numpy as np

from dxq.jit import kernel
from dxq.stats import gpd
from dxq.stats.candidates import FIT_COLUMNS, Floats

MIN_BLOCKS = 3  # as many as the parameters

# The search runs over s = log(1 + θ), for maxima scaled to [0, 1].
_STEP = 0.5
_HIGHEST = 40.0
_GOLDEN = (3 - math.sqrt(5)) / 2


@kernel()
def _fit_gumbel(w: Floats) -> tuple[float, float]:
    """(location, scale) for data whose minimum is 0, by Newton's method within a bracket."""
    mean = w.sum() / len(w)
    low, high, scale, mass = 0.0, mean, mean / 2, 1.0
    for _ in range(100):
        mass = first = second = 0.0
        for value in w:
            weight = math.exp(-value / scale)
            mass, first, second = mass + weight, first + weight * value, second + weight * value**2
        first, second = first / mass, second / mass
        surplus = scale - mean + first
        if abs(surplus) < 1e-13 * scale:
            break
        low, high = (low, scale) if surplus > 0 else (scale, high)
        scale -= surplus / (1 + (second - first**2) / scale**2)
        if not low < scale < high:
            scale = (low + high) / 2
    return -scale * math.log(mass / len(w)), scale


@kernel()
def _profile(z: Floats, s: float) -> tuple[float, float, float, float]:
    """(loglik per maximum, location, shape, scale) of the best fit with log(1 + θ) = s."""
    theta = math.expm1(s) if s != 0.0 else 1e-100
    w = np.empty(len(z))
    for i in range(len(z)):
        w[i] = math.log1p(theta * z[i]) / theta
    centre, spread = _fit_gumbel(w)
    mean = w.sum() / len(w)
    height = -math.log(spread) - (mean - centre) / spread - 1 - theta * mean
    location = math.expm1(theta * centre) / theta
    return height, location, theta * spread, spread * math.exp(theta * centre)


@kernel()
def _climb(z: Floats, low: float, high: float) -> tuple[float, float, float, float]:
    """Golden-section search for the peak that lies between two lower ends."""
    s = (low + high) / 2
    best = _profile(z, s)
    while high - low > 1e-7:
        probe = s + _GOLDEN * (high - s if high - s > s - low else low - s)
        fit = _profile(z, probe)
        if fit[0] > best[0]:
            s, probe, best = probe, s, fit
        low, high = (low, probe) if probe > s else (probe, high)
    return best


def _fit_scaled(z: Floats) -> tuple[float, float, float, float]:
    """The highest peak with shape ≥ -1, or the edge at -1.

    Far to either side the likelihood grows without bound, at fits that nobody wants.
    """
    gap = 1 - float(z.mean())
    best = (-math.log(gap) - 1, 1 - gap, -1.0, gap)
    grid = np.arange(-2 * math.log(len(z)) - 2, _HIGHEST, _STEP).tolist()
    before = middle = math.inf
    for s in grid:
        height, _, shape, _ = _profile(z, s)
        if before < middle >= height:
            peak = _climb(z, s - 2 * _STEP, s)
            if peak[2] >= -1:
                best = max(best, peak)
        if shape > 10:
            break
        before, middle = middle, height
    return best


def fit(sample: Floats, block: int) -> Floats:
    """A row of FIT_COLUMNS, all NaN if there is nothing to fit. A last, short block is left out."""
    blocks = len(sample) // block
    if blocks >= MIN_BLOCKS:
        maxima = sample[: blocks * block].reshape(blocks, block).max(axis=1)
        lowest, span = maxima.min(), np.ptp(maxima)
        if span > 0:
            height, location, shape, scale = _fit_scaled((maxima - lowest) / span)
            loglik = blocks * (height - math.log(span))
            return np.array([lowest + location * span, blocks, shape, scale * span, loglik])
    return np.full(len(FIT_COLUMNS), np.nan)


def predict(row: Floats, block: int, t: float) -> float:
    """The fitted quantile of a block's maximum at the level (1 - t)^block."""
    location, _, shape, scale, _ = row.tolist()
    try:
        return gpd.level(location, shape, scale, -1 / (block * math.log1p(-t)))
    except OverflowError:
        return math.inf
