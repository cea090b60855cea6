"""Annual maxima, and the fits by moments that agencies prescribe: GEV, GLO and log-Pearson III.

Values and levels are signed so that the extremes are the upper tail, and t is a probability per
year. The GEV and the generalised logistic (GLO) are both written

    x = median + scale * (exp(shape * z) - 1) / shape

with a z of median 0 that is Gumbel for the one and logistic for the other. A heavy tail has a
positive shape, which is the opposite of Hosking's k.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from dxq.stats.candidates import Floats

GUMBEL_MEDIAN = -math.log(math.log(2))

_MIN_FITTED = 4  # years that are not zero
_INCREDIBLE = 0.01
_NEAR_ZERO = 1e-7  # stands for a shape of 0, at which the formulas divide by zero


@dataclass(frozen=True, eq=False)
class AnnualSample:
    """One value a year. `true_zero` says that the quantity cannot be negative, as with a flow.

    `historic` floods are known to be the largest of `historic_years` years that were not gauged.
    """

    values: ArrayLike
    true_zero: bool
    historic: ArrayLike = ()
    historic_years: float = 0

    @cached_property
    def ordered(self) -> Floats:
        return np.sort(np.asarray(self.values, dtype=float))

    @cached_property
    def flowing(self) -> Floats:
        """The values that a distribution is fitted to, rising. Years of zero flow stand apart."""
        return self.ordered[self.ordered != 0] if self.true_zero else self.ordered

    @property
    def dry(self) -> float:
        """The share of the years with zero flow."""
        return 1 - self.flowing.size / self.ordered.size

    @property
    def low_flows(self) -> bool:
        """Whether the extremes run towards a true zero."""
        return self.true_zero and bool(self.ordered[0] < 0)

    @property
    def fittable(self) -> bool:
        return self.flowing.size >= _MIN_FITTED and bool(self.flowing[0] < self.flowing[-1])

    def conditional(self, t: Floats, dry: Floats | float) -> Floats:
        """The tail probability among the years that flow, if this share of years is dry."""
        return (t - dry * self.low_flows) / (1 - dry)

    def bounded(self, levels: Floats, conditional: Floats) -> Floats:
        """The levels, with zero for those that fall among the dry years or beyond a true zero."""
        if not self.true_zero:
            return levels
        if self.low_flows:
            return np.where(conditional > 0, np.minimum(levels, 0), 0.0)
        return np.where(conditional < 1, np.maximum(levels, 0), 0.0)


def credible_historic(gauged: Floats, peaks: ArrayLike, years: float) -> list[float]:
    """The historic floods that can be the largest of so many ungauged years, falling.

    A flood may have been written down without being rare. If the gauged years exceed it far more
    often than the ungauged ones are said to, taking it at its word would lower every level.
    """
    kept = sorted(np.asarray(peaks, dtype=float).tolist(), reverse=True)
    log_gauged = math.log(gauged.size / (gauged.size + max(years, len(kept), 1)))
    while kept:
        count = len(kept) + int(np.count_nonzero(gauged >= kept[-1]))
        # The binomial chance that no more of these floods fell in the ungauged years.
        logs = (
            math.log(math.comb(count, k))
            + k * math.log(-math.expm1(log_gauged))
            + (count - k) * log_gauged
            for k in range(len(kept) + 1)
        )
        if sum(map(math.exp, logs)) > _INCREDIBLE:
            break
        kept.pop()
    return kept


def inside(t: Floats) -> Floats:
    """Probabilities at which every quantile is finite."""
    return t.clip(1e-300, 1 - 1e-15)


def variate(family: str, t: Floats) -> Floats:
    """The z that is exceeded with probability t."""
    if family == "gev":
        return -np.log(-np.log1p(-t)) - GUMBEL_MEDIAN
    return np.log1p(-t) - np.log(t)


def quantile(family: str, parameters: Floats, t: Floats) -> Floats:
    """The levels under a median, a log scale and a shape, each a number or an array."""
    median, log_scale, shape = parameters
    growth = np.minimum(variate(family, inside(t)) * shape, 300)
    return median + np.exp(log_scale) / shape * np.expm1(growth)


def l_moments(ordered: Floats) -> tuple[float, float, float]:
    """The mean, the L-scale and the L-skewness of rising values, by the unbiased estimators."""
    n, mean = ordered.size, float(ordered.mean())
    rank, centred = np.arange(n), ordered - mean
    first = float(centred @ rank) / (n * (n - 1))
    second = float(centred @ (rank * (rank - 1.0))) / (n * (n - 1) * (n - 2))
    return mean, 2 * first, 3 * (second - first) / first


def shape_of(family: str, skewness: float) -> float:
    """The shape that has this L-skewness."""
    skewness = min(max(skewness, -0.99), 0.99)
    if family == "glo":
        return skewness
    low, high = -9.0, 1.0
    for _ in range(45):
        shape = (low + high) / 2
        own = 2 * math.expm1(shape * math.log(3)) / math.expm1(shape * math.log(2)) - 3
        low, high = (shape, high) if own < skewness else (low, shape)
    return shape


def with_l_moments(family: str, mean: float, l_scale: float, shape: float) -> Floats:
    """The median, log scale and shape of the distribution that has this mean and L-scale."""
    shape = shape if abs(shape) > _NEAR_ZERO else _NEAR_ZERO
    # The mean of exp(shape * z), and its L-scale over that mean and the shape.
    if family == "gev":
        average = math.gamma(1 - shape) * math.log(2) ** shape
        spread = math.expm1(shape * math.log(2)) / shape
    else:
        average, spread = math.pi * shape / math.sin(math.pi * shape), 1.0
    scale = l_scale / (average * spread)
    return np.array([mean - scale * (average - 1) / shape, math.log(scale), shape])


def _log_pearson(values: Floats, t: Floats) -> Floats:
    """By the mean, standard deviation and station skew of the logarithms."""
    from scipy.special import gammainccinv, gammaincinv, ndtri

    sign = np.sign(values[0])
    logs, n = sign * np.log(sign * values), values.size
    mean, deviation = logs.mean(), logs.std(ddof=1)
    skew = n * np.sum(((logs - mean) / deviation) ** 3) / ((n - 1) * (n - 2))
    if abs(skew) < 1e-5:
        factor = -ndtri(t)
    else:
        factor = (gammainccinv if skew > 0 else gammaincinv)(4 / skew**2, t) * skew / 2 - 2 / skew
    with np.errstate(over="ignore"):
        return sign * np.exp(sign * (mean + deviation * factor))


def named_levels(name: str, sample: AnnualSample, t: ArrayLike) -> Floats:
    """The levels of `gev`, `glo` or `lp3` from the gauged years alone; NaN if there is no fit."""
    t = np.atleast_1d(np.asarray(t, dtype=float))
    if not sample.fittable or (name == "lp3" and not sample.true_zero):
        return np.full(t.shape, np.nan)
    conditional = sample.conditional(t, sample.dry)
    if name == "lp3":
        levels = _log_pearson(sample.flowing, inside(conditional))
    else:
        mean, l_scale, skewness = l_moments(sample.flowing)
        parameters = with_l_moments(name, mean, l_scale, shape_of(name, skewness))
        levels = quantile(name, parameters, conditional)
    return sample.bounded(levels, conditional)


def named_quantile(name: str, values: Floats, p: float) -> float:
    """As a candidate in cross-validation. Values of one sign are taken to have a true zero."""
    one_sign = bool(values.min() >= 0 or values.max() <= 0)
    return float(named_levels(name, AnnualSample(values, one_sign), 1 - p)[0])
