"""Fits of the generalised Pareto distribution (GPD) to the excesses over a threshold.

Each takes the values in descending order, the number m ≥ 1 of them that lie above the threshold,
and the threshold, and returns (shape, scale).

Maximum likelihood is a search in one dimension (Grimshaw 1993). With the excesses z scaled to a
maximum of 1 and θ = shape/scale > -1,

    shape(θ) = mean log(1 + θz)      scale(θ) = shape/θ      loglik/m = -(log scale + shape + 1)

and the log-likelihood rises wherever (1 + shape) · mean 1/(1 + θz) exceeds 1. The search scans
every θ at which a peak could beat the edge (shape -1, scale 1, log-likelihood 0) and climbs each
peak that it finds.
"""

import math

from dxq.jit import inlined
from dxq.stats.lanes import (
    WIDTH,
    Lanes,
    Pointer,
    fill,
    fmax,
    fmin,
    lane,
    log,
    pack,
    sign_drops,
    to_int,
    total,
)

# The scan is even in log(1 + θ), in which the likelihood is analytic within π of the real line,
# so peaks are several steps wide. It keeps half a step away from θ = 0, where the slope is 0/0.
_STEP = 0.6
_LAST = WIDTH - 1
_SPAN = _LAST * _STEP
_FIRST = -4.5 * _STEP  # one span from here settles most fits
_LOWEST = -29.0  # any lower, and 1 + θ would be lost to rounding
_RATIOS = tuple(math.exp(_STEP * i) for i in range(WIDTH))
_LOG_RANGE = 650.0  # a product within exp(±650) neither overflows nor underflows

# Chebyshev points on [0, 1] and their barycentric weights. Over one step they interpolate the
# slope and the scale to about 1e-13, so climbing a peak takes one more pass over the data.
_NODES = tuple((1 - math.cos(math.pi * i / _LAST)) / 2 for i in range(WIDTH))
_WEIGHTS = tuple((-1.0) ** i / (2 if i in (0, _LAST) else 1) for i in range(WIDTH))


@inlined
def _profile(top: Pointer, m: int, u: float, theta: Lanes, reach: float) -> tuple[Lanes, Lanes]:
    """The means of log(1 + θz) and of 1/(1 + θz), given that |log(1 + θ)| ≤ reach."""
    unit = 1.0 / (top[0] - u)
    logs, inverses = fill(0.0), fill(0.0)
    block = fmax(1, to_int(_LOG_RANGE / reach))
    start = 0
    while start < m:
        # One logarithm and one division serve a whole block of factors.
        stop = fmin(start + block, m)
        product, numerator = fill(1.0), fill(0.0)
        for i in range(start, stop):
            factor = theta * ((top[i] - u) * unit) + 1.0
            numerator = numerator * factor + product
            product = product * factor
        logs = logs + log(product)
        inverses = inverses + numerator / product
        start = stop
    return logs * (1.0 / m), inverses * (1.0 / m)


@inlined
def _interpolate(heights: Lanes, x: float) -> float:
    weights = pack(_WEIGHTS) / (x - pack(_NODES))
    return total(weights * heights) / total(weights)


@inlined
def _root(slopes: Lanes, node: int) -> float:
    """Where the interpolated slope is zero, strictly between this node and the next."""
    low, high = lane(pack(_NODES), node), lane(pack(_NODES), node + 1)
    x, slope = high, lane(slopes, node + 1)
    before, slope_before = low, lane(slopes, node)
    for _ in range(20):
        step = slope * (x - before) / (slope_before - slope)
        before, slope_before = x, slope
        x = fmin(fmax(x + step, low + 1e-14), high - 1e-14)
        if abs(x - before) < 1e-7:  # the secant method's next step would be about 1e-11
            break
        slope = _interpolate(slopes, x)
        if slope == slope_before:
            break
    return x


@inlined
def _climb(
    top: Pointer, m: int, u: float, low: float, high: float, reach: float
) -> tuple[float, float, float]:
    """(loglik/m, shape, scale) at the highest peak with θ between `low` and `high`."""
    width = (high - low) * (1.0 + 2e-9)  # so that a peak on the border is not lost to rounding
    low -= width * 1e-9
    theta = pack(_NODES) * width + low
    shapes, inverses = _profile(top, m, u, theta, reach)
    slopes = ((shapes + 1.0) * inverses - 1.0) / (theta * shapes)
    most, best = -math.inf, (-math.inf, math.nan, math.nan)
    peaks, node = sign_drops(slopes), 0
    while peaks:
        if peaks & 1:
            x = _root(slopes, node)
            scale = _interpolate(shapes / theta, x)
            shape = (low + width * x) * scale
            height = -(math.log(scale) + shape + 1.0)
            if height > most:
                most, best = height, (height, shape, scale)
        peaks, node = peaks >> 1, node + 1
    return best


@inlined
def _ceiling_below(theta: float, shape: float, m: int) -> float:
    """A bound on loglik/m at any peak below this θ < 0, where the shape is lower still.

    A peak has 0 < 1 + shape ≤ m(1 + θ), and then it beats the edge only if 1 + θ > 1/m².
    """
    if shape <= -1.0 or (1.0 + theta) * m * m <= 1.0:
        return 0.0
    return -(math.log(-shape) + shape + 1.0)


@inlined
def _falls_forever(point: tuple[float, float, float], smallest: float) -> bool:
    """Whether the likelihood has no peak beyond a point (θ > 0, shape, mean inverse).

    At rθ the shape is at most log r higher, and the mean inverse is lower at least by the factor
    1 + b(r - 1) that holds for the smallest excess. The worst r is inverse/b, or else 1.
    """
    theta, shape, inverse = point
    b = theta * smallest / (1.0 + theta * smallest)
    room = 1.0 - (1.0 + shape) * inverse
    return room > (inverse * math.log(inverse / b) - inverse + b if inverse > b else 0.0)


@inlined
def fit_likelihood(top: Pointer, m: int, u: float) -> tuple[float, float]:
    """The global maximum of the likelihood over shape ≥ -1."""
    largest = top[0] - u
    if top[m - 1] == top[0]:
        return -1.0, largest
    smallest = (top[m - 1] - u) / largest
    most, shape, scale = 0.0, -1.0, 1.0
    start = lowest = highest = _FIRST
    ceiling, may_rise = math.inf, True
    while True:
        reach = fmax(-start, start + _SPAN)
        theta = pack(_RATIOS) * math.exp(start) - 1.0
        shapes, inverses = _profile(top, m, u, theta, reach)
        peaks, cell = sign_drops((shapes + 1.0) * inverses - 1.0), 0
        while peaks:
            if peaks & 1:
                peak = _climb(top, m, u, lane(theta, cell), lane(theta, cell + 1), reach)
                height, _, _ = peak
                if height > most:
                    most, shape, scale = peak
            peaks, cell = peaks >> 1, cell + 1
        if start == lowest:
            ceiling = _ceiling_below(lane(theta, 0), lane(shapes, 0), m)
        if start == highest:
            last = (lane(theta, _LAST), lane(shapes, _LAST), lane(inverses, _LAST))
            may_rise = not _falls_forever(last, smallest)
        if may_rise and highest < _LOG_RANGE:
            start = highest = highest + _SPAN
        elif ceiling > most and lowest > _LOWEST:
            start = lowest = lowest - _SPAN
        else:
            return shape, scale * largest


@inlined
def fit_moments(top: Pointer, m: int, u: float) -> tuple[float, float]:
    """Unbiased probability-weighted moments (Hosking and Wallis 1987)."""
    if top[m - 1] == top[0]:
        return -1.0, top[0] - u
    mean = spread = 0.0
    for i in range(m):
        mean += (top[i] - u) / m
        spread += (top[i] - top[m - 1]) * (m - 1 - 2 * i) / (m * (m - 1.0))
    shape = 2.0 - mean / spread
    return shape, (1.0 - shape) * mean


@inlined
def fit_hill(top: Pointer, m: int, u: float) -> tuple[float, float]:
    """Hill's shape, and the scale that makes the GPD quantile Weissman's. NaN unless u > 0."""
    if u <= 0.0:
        return math.nan, math.nan
    shape = 0.0
    for i in range(m):
        shape += math.log1p((top[i] - u) / u) / m
    return shape, shape * u


@inlined
def level(u: float, shape: float, scale: float, rarity: float) -> float:
    """The level that is exceeded `rarity` times less often than the threshold u."""
    growth = math.log(rarity)
    return u + scale * (math.expm1(shape * growth) / shape if shape != 0.0 else growth)
