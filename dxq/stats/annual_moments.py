"""Annual maxima, and the fits by moments that agencies prescribe: GEV, GLO and log-Pearson III.

Values and levels are signed so that the extremes are the upper tail, and t is a probability per
year. The GEV and the generalised logistic (GLO) are both written

    x = median + scale * (exp(shape * z) - 1) / shape

with a z of median 0 that is Gumbel for the one and logistic for the other. A heavy tail has a
positive shape, which is the opposite of Hosking's k.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from dxq.stats.candidates import Floats

GUMBEL_MEDIAN = -math.log(math.log(2))

MIN_YEARS = 10  # for a fit, unless the user asks for one on fewer

_MIN_FITTED = 4  # years that are not zero
_INCREDIBLE = 0.01
_NEAR_ZERO = 1e-7  # stands for a shape of 0, at which the formulas divide by zero
# The GEV's L-skewness has no inverse in closed form. This table gives the shape to 1e-8.
_GEV_SHAPES = np.arange(-9 + 1e-4, 1, 2e-4)
_GEV_SKEWNESS = 2 * np.expm1(_GEV_SHAPES * math.log(3)) / np.expm1(_GEV_SHAPES * math.log(2)) - 3
_gamma = np.vectorize(math.gamma, [float])


@dataclass(frozen=True, eq=False)
class AnnualSample:
    """One value a year. `true_zero` says that the quantity cannot be negative, as with a flow.

    `historic` floods are known to be the largest of `historic_years` years that were not gauged.
    """

    values: ArrayLike
    true_zero: bool
    historic: Sequence[float] = ()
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


def conditional(t: Any, dry: Any, low_flows: Any) -> Floats:
    """The tail probability among the years that flow, if this share of years is dry."""
    return np.asarray((t - dry * low_flows) / (1 - dry))


def bounded(levels: Floats, t: Floats, true_zero: Any, low_flows: Any) -> Floats:
    """Zero for the levels beyond a true zero, and where the `conditional` t is of a dry year."""
    is_zero = np.where(low_flows, (t <= 0) | (levels > 0), (t >= 1) | (levels < 0))
    return np.where(true_zero & is_zero, 0.0, levels)


def credible_historic(gauged: Floats, peaks: ArrayLike, years: float) -> list[float]:
    """The historic floods that can be the largest of so many ungauged years, falling.

    A flood may have been written down without being rare. If the gauged years exceed it far more
    often than the ungauged ones are said to, using it would lower every level.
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


def l_moments(ordered: Floats) -> tuple[Any, Any, Any]:
    """The mean, the L-scale and the L-skewness of rising values, by the unbiased estimators.

    Each row of a block is a sample, and may end in NaN.
    """
    known, rank = ~np.isnan(ordered), np.arange(ordered.shape[-1])
    n = known.sum(axis=-1)
    mean = row_sums(np.where(known, ordered, 0)) / n
    centred = np.where(known, ordered - mean[..., None], 0)
    first = row_sums(centred * rank) / (n * (n - 1))
    second = row_sums(centred * (rank * (rank - 1.0))) / (n * (n - 1) * (n - 2))
    return mean, 2 * first, 3 * (second - first) / first


def row_sums(rows: Floats) -> Any:
    """From left to right, so that zeros at a row's end change not even the rounding."""
    return rows.cumsum(axis=-1)[..., -1]


def shape_of(family: str, skewness: Any) -> Any:
    """The shape that has this L-skewness."""
    skewness = np.clip(skewness, -0.99, 0.99)
    return skewness if family == "glo" else np.interp(skewness, _GEV_SKEWNESS, _GEV_SHAPES)


def with_l_moments(family: str, mean: Any, l_scale: Any, shape: Any) -> Floats:
    """The median, log scale and shape of the distribution that has this mean and L-scale."""
    shape = np.where(np.abs(shape) > _NEAR_ZERO, shape, _NEAR_ZERO)
    # The mean of exp(shape * z), and its L-scale over that mean and the shape.
    if family == "gev":
        average = _gamma(1 - shape) * math.log(2) ** shape
        spread = np.expm1(shape * math.log(2)) / shape
    else:
        average, spread = math.pi * shape / np.sin(math.pi * shape), 1.0
    scale = l_scale / (average * spread)
    return np.array([mean - scale * (average - 1) / shape, np.log(scale), shape])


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
    t = conditional(t, sample.dry, sample.low_flows)
    if name == "lp3":
        levels = _log_pearson(sample.flowing, inside(t))
    else:
        mean, l_scale, skewness = l_moments(sample.flowing)
        parameters = with_l_moments(name, mean, l_scale, shape_of(name, skewness))
        levels = quantile(name, parameters, t)
    return bounded(levels, t, sample.true_zero, sample.low_flows)


def named_quantile(name: str, values: Floats, p: float) -> float:
    """As a candidate in cross-validation. Values of one sign are taken to have a true zero."""
    one_sign = bool(values.min() >= 0 or values.max() <= 0)
    return float(named_levels(name, AnnualSample(values, one_sign), 1 - p)[0])
