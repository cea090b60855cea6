"""Levels from annual maxima: a posterior from the whole sample, with a prior learnt from a region.

The GEV and the GLO, as annual_moments writes them, are averaged by how well they fit. The gauges of
a region share a normal prior on the shape and on the spread: the log of the scale, taken relative
to the median where zero is a true zero. docs/floods.md has the method and its accuracy.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from dxq.stats import annual_moments as moments
from dxq.stats.annual_moments import GUMBEL_MEDIAN, AnnualSample, inside, quantile, variate
from dxq.stats.candidates import Floats

__all__ = [
    "MIN_YEARS",
    "AnnualFit",
    "AnnualSample",
    "annual_evidence",
    "fit_annual",
    "learn_annual_pool",
]

MIN_YEARS = 10
MIN_GAUGES = 5

# The GLO that resembles a GEV has the shape `offset + slope * shape`.
_FAMILIES = {"gev": (0.0, 1.0), "glo": (0.17, 0.65)}
_CENSORED = 0.2  # this share of the mildest years counts only as lying below the rest
_CAP_TIES = 10  # as many equal values at the extreme are taken for a limit
_UNLIKE = 0.03  # the chance that a gauge is unlike its region
# The more a record varies for its size, the heavier its tail, as with a lognormal. The steps are
# temperatures, sea levels, rain and temperate rivers, flashy rivers, and those of arid lands.
_SHAPE_BY_SPREAD = ((-4, -3, -1.5, -0.5, 0.5), (-0.14, -0.07, 0.05, 0.25, 0.5))

# Standard deviations of priors. Those of the shape are the GEV's.
_ANY_SPREAD = 3.0
_ANY_SHAPE = 0.3  # for evidence, which the prior is then divided out of
_LONE_SHAPE = 0.16
_USUAL_WIDTHS = (0.25, 0.1)  # of spread and shape within a region, worth two gauges
_LEAST_WIDTHS = (0.05, 0.04)  # however alike the gauges are
_SIZE_SLOPES = (0.2, 0.02)  # of spread and shape against the logarithm of the median

_ROUNDS = (128, 128, 512)  # draws per family, in each round of importance sampling
_MOST_ROUNDS = 25
# The standardised values at which the predictive distribution is tabulated, as their arcsinh.
_NODES = np.concatenate([np.arange(-4, 0, 0.2), np.arange(0, 4, 0.08), np.arange(4, 20, 0.8)])


class AnnualLevels(NamedTuple):
    """A level per tail probability, and the mean fit of the GEV."""

    robust: Floats
    calibrated: Floats
    lower: Floats
    upper: Floats
    candidate: str
    threshold: float
    n_exceed: int
    shape: float
    scale: float
    capped: bool


class Evidence(NamedTuple):
    """A gauge's likelihood of (spread, shape) as a normal curve, with a row per family."""

    kind: str
    size: float
    peak: Floats
    covariance: Floats
    log_area: Floats


class _Normal(NamedTuple):
    """A normal distribution of (spread, shape), as one part of a mixture."""

    mean: Floats
    covariance: Floats
    weight: float = 1.0

    def log_density(self, points: Floats) -> Floats:
        (a, b), (_, c) = self.covariance.tolist()
        x, y, determinant = points[0] - self.mean[0], points[1] - self.mean[1], a * c - b * b
        height = math.log(self.weight / (math.tau * math.sqrt(determinant)))
        return height - (c * x * x - 2 * b * x * y + a * y * y) / (2 * determinant)


class _Draws(NamedTuple):
    family: str
    parameters: Floats  # rows of median, log scale and shape, for the standardised values
    weights: Floats
    log_evidence: float


class _Standardised:
    """A sample less its median and over its spread. Low flows are fitted by their logarithm."""

    def __init__(self, sample: AnnualSample) -> None:
        self.kind = "low" if sample.low_flows else "relative" if sample.true_zero else "absolute"
        values = _untied(self._transform(sample.flowing))
        self.n, self.centre = values.size, float(np.median(self._transform(sample.flowing)))
        deviations = np.sort(np.abs(values - self.centre))
        self.unit = float(np.minimum(deviations, deviations[int(0.85 * self.n)]).mean())
        self.size = math.log(self.centre) if self.kind == "relative" else 0.0
        self.spread = math.log(self.unit) - self.size
        self.values = (values - self.centre) / self.unit
        historic = np.sort(np.asarray(sample.historic, dtype=float))
        self.historic = self.standardise(historic[historic != 0] if sample.true_zero else historic)
        hidden = int(_CENSORED * self.n)
        self.points = np.append(self.values[hidden:], self.historic)
        # How many years are known only to lie below the first gauged, and first historic, point.
        self.below = {0: float(hidden)}
        if self.historic.size:
            years = max(sample.historic_years - self.historic.size, 0)
            self.below[self.n - hidden] = years * (1 - sample.dry)

    def _transform(self, values: Floats) -> Floats:
        return -np.log(np.maximum(-values, 1e-300)) if self.kind == "low" else values

    def standardise(self, values: Floats) -> Floats:
        return (self._transform(values) - self.centre) / self.unit

    def restore(self, values: Floats) -> Floats:
        values = self.centre + self.unit * values
        return -np.exp(np.minimum(-values, 700)) if self.kind == "low" else values

    def spread_and_shape(self, parameters: Floats) -> Floats:
        median, log_scale, shape = parameters
        if self.kind == "relative":
            log_scale = log_scale - np.log(np.maximum(1 + median * self.unit / self.centre, 0.2))
        return np.array([log_scale + self.spread, shape])


def _untied(ordered: Floats) -> Floats:
    """Equal readings spread evenly over the finest step, so that no fit can collapse on them."""
    readings, first, counts = np.unique(ordered, return_index=True, return_counts=True)
    if readings.size == 1:
        readings = np.append(readings, readings[0] + 1e-9 * (1 + abs(readings[0])))
    place = (np.arange(ordered.size) - first.repeat(counts) + 0.5) / counts.repeat(counts)
    return ordered + np.diff(readings).min() * (place - 0.5)


def _reduced(values: Floats, parameters: Floats) -> Floats:
    """shape * z, for each value (a row) under each draw. Outside the support it is -36.7."""
    median, log_scale, shape = parameters
    stretched = (values[:, None] - median) * (shape * np.exp(-log_scale))
    return np.log1p(np.maximum(stretched, -1 + 1e-16, out=stretched), out=stretched)


def _log_likelihood(family: str, data: _Standardised, parameters: Floats) -> Floats:
    _, log_scale, shape = parameters
    reduced, gev = _reduced(data.points, parameters), family == "gev"
    minus_z = np.minimum(reduced / -shape - gev * GUMBEL_MEDIAN, 300)
    minus_log_cdf = np.exp(minus_z) if gev else np.log1p(np.exp(minus_z))
    logs = (minus_z - reduced - (2 - gev) * minus_log_cdf).sum(axis=0) - len(reduced) * log_scale
    logs -= sum(years * minus_log_cdf[row] for row, years in data.below.items())
    # Towards a shape of 1 or -1 the density at the bound grows without limit.
    wild = np.maximum(np.abs(shape) - 0.8, 0)
    return logs - 1e3 * wild**2 - 100 * (reduced < -36).sum(axis=0)


def _survival(fit: _Draws, values: Floats) -> Floats:
    odds = np.exp(np.minimum(_reduced(values, fit.parameters) / -fit.parameters[2], 300))
    each = -np.expm1(-math.log(2) * odds) if fit.family == "gev" else odds / (1 + odds)
    return each @ fit.weights


def _lattice(count: int) -> tuple[Floats, Floats]:
    """Evenly spread draws of four logistic variables, and the log density of the first three."""
    bases, index = np.array([[2], [3], [5], [7]]), np.arange(1, count + 1)
    digits = range(count.bit_length())  # Halton's sequence mirrors them about the point
    uniform = np.sum([index // bases**i % bases / bases ** (i + 1) for i in digits], axis=0)
    width = 0.65  # a variance of 1.4, to reach past the target
    density = np.log(uniform * (1 - uniform) / width)[:3].sum(axis=0)
    return width * np.log(uniform / (1 - uniform)), density


_LATTICE, _LATTICE_DENSITY = _lattice(max(_ROUNDS))


def _mean_and_covariance(points: Floats, weights: Floats) -> tuple[Floats, Floats]:
    mean = points @ weights
    offsets = points - mean[:, None]
    return mean, (offsets * weights) @ offsets.T + 1e-12 * np.eye(len(points))


def _draw_posterior(family: str, data: _Standardised, prior: Sequence[_Normal]) -> _Draws:
    """Importance sampling, each round from the mean and covariance of the one before."""
    mean = np.array([0.0, 0.15, 0.0] if family == "gev" else [0.0, -0.2, 0.15])
    covariance = np.diag(np.array([2.5, 1.5, 0.6]) / data.n + np.array([0, 0.005, 0.01]))
    rounds = list(_ROUNDS)
    for attempt in range(_MOST_ROUNDS + len(rounds)):
        count, root = rounds[0], np.linalg.cholesky(covariance)
        parameters = mean[:, None] + root @ _LATTICE[:3, :count]
        points = data.spread_and_shape(parameters)
        logs = np.logaddexp.reduce([part.log_density(points) for part in prior])
        logs += _log_likelihood(family, data, parameters) - _LATTICE_DENSITY[:count]
        weights = np.exp(logs - logs.max())
        total = weights.sum()
        weights /= total
        effective = 1 / (weights @ weights)
        if effective > count / 10 or attempt >= _MOST_ROUNDS:  # else the round is repeated
            del rounds[0]
        if not rounds:
            break
        mean, found = _mean_and_covariance(parameters, weights)
        covariance = found + (covariance - found) * 2.5 / (3 + effective)
    volume = total / count * root.diagonal().prod()
    return _Draws(family, parameters, weights, logs.max() + math.log(volume))


def _lone_prior(family: str, kind: str, spread: float, width: float) -> _Normal:
    """What is believed of a gauge without a region."""
    shape = np.interp(spread if kind == "relative" else -np.inf, *_SHAPE_BY_SPREAD)
    offset, slope = _FAMILIES[family]
    mean = np.array([spread, offset + slope * shape])
    return _Normal(mean, np.diag([_ANY_SPREAD, slope * width]) ** 2)


def _towards_l_moments(fit: _Draws, data: _Standardised, prior: _Normal) -> _Draws:
    """The draws, moved halfway to the regional fit by L-moments, but not out of the posterior.

    Real floods follow neither family, and the two ways of fitting then err differently.
    """
    mean, covariance = _mean_and_covariance(fit.parameters, fit.weights)
    average, l_scale, skewness = moments.l_moments(data.values)
    noise = 1.2 * _FAMILIES[fit.family][1] ** 2 / data.n  # the variance of the gauge's own shape
    own = prior.covariance[1, 1] / (prior.covariance[1, 1] + noise)
    shape = own * moments.shape_of(fit.family, skewness) + (1 - own) * prior.mean[1]
    target = moments.with_l_moments(fit.family, average, l_scale, min(max(shape, -0.8), 0.8))
    pooled = (covariance[1, 1] - covariance[1, 2] ** 2 / covariance[2, 2]) / prior.covariance[0, 0]
    target[1] += 0.4 * min(pooled, 1) * (prior.mean[0] - data.spread_and_shape(target)[0])
    step = (target - mean) / 2
    step /= max(1, math.sqrt(step @ np.linalg.solve(covariance, step)) / 2)
    return fit._replace(parameters=fit.parameters + step[:, None])


@dataclass(frozen=True, eq=False)
class AnnualFit:
    """Weighted draws from the posterior, which answer for any probability or value."""

    sample: AnnualSample
    _data: _Standardised | None = None  # None where the values are too few or too alike to fit
    _families: Sequence[_Draws] = ()

    def levels(self, t: ArrayLike, level: float = 0.9) -> AnnualLevels:
        """The posterior median, the predictive level, and the interval that has this coverage."""
        t = np.atleast_1d(np.asarray(t, dtype=float))
        sample, data, capped = self.sample, self._data, math.isfinite(self._cap)
        if data is None:
            flat = np.interp(t, self._positions, sample.ordered[::-1])
            ends = flat if capped else np.full(t.shape, np.nan)
            return AnnualLevels(
                flat, flat, ends, ends, "empirical", math.nan, 0, math.nan, math.nan, capped
            )
        conditional = sample.conditional(t, sample.dry)
        predictive = np.sinh(np.interp(variate("glo", inside(conditional)), self._log_odds, _NODES))
        calibrated = sample.bounded(data.restore(predictive), conditional)
        robust, lower, upper = self._percentiles(data, t, [0.5, (1 - level) / 2, (1 + level) / 2])
        gev = self._families[0]
        _, log_scale, shape = gev.parameters @ gev.weights
        scale = math.exp(log_scale) * data.unit
        if data.kind == "low":
            scale *= math.exp(-data.centre)  # the slope at the median, in the data's own units
        robust, calibrated, lower, upper = np.minimum([robust, calibrated, lower, upper], self._cap)
        years = data.n + data.historic.size
        return AnnualLevels(
            robust,
            calibrated,
            lower,
            upper,
            "gev+glo",
            math.nan,
            years,
            float(shape),
            scale,
            capped,
        )

    def probability(self, values: ArrayLike) -> Floats:
        """The t at which each value is the calibrated level. Zero gets the chance of a dry year."""
        values = np.atleast_1d(np.asarray(values, dtype=float))
        sample = self.sample
        if self._data is None:
            return np.interp(values, sample.ordered, self._positions[::-1], left=1, right=0)
        log_odds = np.interp(np.arcsinh(self._data.standardise(values)), _NODES, self._log_odds)
        t = (1 - sample.dry) / (1 + np.exp(log_odds))
        if sample.low_flows:
            t = np.where(values > 0, 0, sample.dry + t * (values < 0))
        elif sample.true_zero:
            t = np.where(values < 0, 1, t)
        return np.where(values > self._cap, 0, t)

    def _percentiles(self, data: _Standardised, t: Floats, shares: list[float]) -> Floats:
        """Of the level at each t. Each draw has its own share of dry years, which is unsure too."""
        dry: Any = self.sample.dry
        if dry:
            error = 1 / math.sqrt(1.4 * dry * data.n)  # of its log odds, over the lattice's own
            dry = 1 / (1 + (1 - dry) / dry * np.exp(error * _LATTICE[3]))
        conditional = self.sample.conditional(t[:, None], dry)
        each = (quantile(fit.family, fit.parameters, conditional) for fit in self._families)
        levels = np.hstack([self.sample.bounded(data.restore(own), conditional) for own in each])
        weights = np.concatenate([fit.weights * share for fit, share in self._shares])
        order = levels.argsort(axis=1)
        places = (weights[order].cumsum(axis=1) < np.array(shares)[:, None, None]).sum(axis=2)
        rows = np.arange(t.size)
        return levels[rows, order[rows, np.minimum(places, weights.size - 1)]]

    @cached_property
    def _log_odds(self) -> Floats:
        """The predictive log odds against a flowing year exceeding each of the nodes."""
        t = np.sum([_survival(fit, np.sinh(_NODES)) * share for fit, share in self._shares], axis=0)
        return np.maximum.accumulate(variate("glo", inside(t)))

    @property
    def _shares(self) -> list[tuple[_Draws, float]]:
        """Each family with its posterior probability."""
        total = np.logaddexp.reduce([fit.log_evidence for fit in self._families])
        return [(fit, math.exp(fit.log_evidence - total)) for fit in self._families]

    @property
    def _positions(self) -> Floats:
        return np.arange(1, self.sample.ordered.size + 1) / (self.sample.ordered.size + 1)

    @cached_property
    def _cap(self) -> float:
        ordered = self.sample.ordered
        tied = ordered.size >= _CAP_TIES and ordered[-_CAP_TIES] == ordered[-1]
        exceeded = np.any(np.asarray(self.sample.historic) > ordered[-1])
        return float(ordered[-1]) if tied and not exceeded else math.inf


def fit_annual(sample: AnnualSample, pool: Mapping[str, Any] | None = None) -> AnnualFit:
    """The posterior of one gauge. `pool` is from `learn_annual_pool`, or None for a lone gauge."""
    if not sample.fittable:
        return AnnualFit(sample)
    data, fits = _Standardised(sample), []
    region = (pool or {}).get("regions", {}).get(data.kind)
    for family in _FAMILIES:
        lone = _lone_prior(family, data.kind, data.spread, _LONE_SHAPE)
        prior = [lone._replace(weight=_UNLIKE / len(_FAMILIES))]
        if region:
            own, (least, usual, most) = region[family], region["sizes"]
            size = min(max(data.size, least), most) - usual
            mean = np.array(own["mean"]) + size * np.array(own["slope"])
            prior.append(_Normal(mean, np.array(own["covariance"]), own["weight"]))
        fit = _draw_posterior(family, data, prior)
        if not data.historic.size:  # of which L-moments know nothing
            centre = data.spread_and_shape(fit.parameters) @ fit.weights
            nearest = max(prior, key=lambda part: float(part.log_density(centre)))
            fit = _towards_l_moments(fit, data, nearest)
        fits.append(fit)
    return AnnualFit(sample, data, fits)


def annual_evidence(sample: AnnualSample) -> Evidence | None:
    """What one gauge tells its region, for `learn_annual_pool`."""
    if sample.flowing.size < MIN_YEARS or np.unique(sample.flowing).size < MIN_YEARS / 2:
        return None
    data, rows = _Standardised(sample), []
    for family in _FAMILIES:
        prior = _lone_prior(family, data.kind, data.spread, _ANY_SHAPE)
        fit = _draw_posterior(family, data, [prior])
        found = _Normal(*_mean_and_covariance(data.spread_and_shape(fit.parameters), fit.weights))
        # The likelihood is the posterior over the prior, kept from being flat in any direction.
        given = np.linalg.inv(prior.covariance)
        sizes, axes = np.linalg.eigh(np.linalg.inv(found.covariance) - given)
        covariance = (axes / np.maximum(sizes, 1.0)) @ axes.T
        peak = found.mean + covariance @ given @ (found.mean - prior.mean)
        overlap = _Normal(prior.mean, prior.covariance + covariance).log_density(peak)
        rows.append((peak, covariance, fit.log_evidence - overlap))
    peaks, covariances, areas = map(np.array, zip(*rows, strict=True))
    return Evidence(data.kind, data.size, peaks, covariances, areas)


def learn_annual_pool(evidence: Sequence[Evidence], weight: float = 1.0) -> dict[str, Any] | None:
    """The prior that the gauges support, fit for JSON, or None below `MIN_GAUGES`.

    Spreads of different kinds cannot be compared, so each kind is a region of its own. `shape` and
    `width` are the mean and the standard deviation of the GEV's shape in the largest. Where
    units share their storms, as a grid's cells do, `weight` is the share that is independent.
    """
    kinds: dict[str, list[Evidence]] = {}
    # Sorted, so that not even the rounding of a sum depends on the order of the gauges.
    for each in sorted(evidence, key=lambda each: (each.peak.tobytes(), each.size)):
        kinds.setdefault(each.kind, []).append(each)
    regions = {
        kind: _learn_region(own, weight)
        for kind, own in kinds.items()
        if weight * len(own) >= MIN_GAUGES
    }
    if not regions:
        return None
    gev = max(regions.values(), key=lambda region: region["gauges"])["gev"]
    width = round(math.sqrt(gev["covariance"][1][1]), 5)
    return {"shape": round(gev["mean"][1], 5), "width": width, "regions": regions}


def _learn_region(evidence: Sequence[Evidence], weight: float) -> dict[str, Any]:
    _, sizes, peaks, noises, areas = map(np.array, zip(*evidence, strict=True))
    summary = np.round([sizes.min(), sizes.mean(), sizes.max()], 6).tolist()
    region: dict[str, Any] = {"gauges": len(evidence), "sizes": summary}
    for f, family in enumerate(_FAMILIES):
        lone = _lone_prior(family, evidence[0].kind, np.median(peaks[:, 0, 0]), _LONE_SHAPE)
        region[family], log_fit = _regress(
            family, sizes - summary[1], peaks[:, f], noises[:, f], lone, weight
        )
        areas[:, f] += log_fit
    # The share of gauges that follow the GLO, as its posterior mean.
    shares = np.linspace(0.025, 0.975, 20)
    odds = np.expm1(np.clip(areas[:, 1] - areas[:, 0], -10, 10))
    logs = weight * np.log1p(shares[:, None] * odds).sum(axis=1)
    share = round(float(np.average(shares, weights=np.exp(logs - logs.max()))), 4)
    region["gev"]["weight"], region["glo"]["weight"] = round(1 - share, 4), share
    return region


def _regress(
    family: str, sizes: Floats, peaks: Floats, noises: Floats, lone: _Normal, weight: float
) -> tuple[dict[str, Any], Floats]:
    """Spread and shape against size, with the scatter between gauges that their noise leaves.

    By expectation-maximisation. Also gives the log density of each gauge's peak.
    """
    design = np.column_stack([np.ones(sizes.size), sizes])
    scaling = np.array([1, _FAMILIES[family][1]])
    usual, least = (np.diag(scaling * widths) ** 2 for widths in (_USUAL_WIDTHS, _LEAST_WIDTHS))
    given = 1 / np.append(lone.covariance.diagonal(), np.square(_SIZE_SLOPES))
    between, trust = usual, np.ones(sizes.size)
    for _ in range(60):
        precisions = np.linalg.inv(noises + between)
        rows = weight * design * trust[:, None]
        normal = np.einsum("ga,gb,gij->aibj", rows, design, precisions).reshape(4, 4)
        doubt = np.linalg.inv(normal + np.diag(given))
        totals = np.einsum("ga,gij,gj->ai", rows, precisions, peaks).ravel()
        line = (doubt @ (totals + given * np.append(lone.mean, [0, 0]))).reshape(2, 2)
        residuals = peaks - design @ line
        pulls = np.einsum("gij,gj->gi", precisions, residuals)
        distances = (pulls * residuals).sum(axis=1)
        trust = 12 / np.maximum(distances, 12)  # a gauge far unlike the rest counts for less
        surplus = (pulls.T * trust) @ pulls - precisions.sum(axis=0)
        seen = weight * (sizes.size * between + between @ surplus @ between)
        between = (seen + 2 * usual) / (weight * sizes.size + 2)
    parts = {"mean": line[0], "slope": line[1], "covariance": between + doubt[:2, :2] + least}
    log_fit = (np.log(np.linalg.det(precisions)) - distances) / 2
    return {name: part.round(6).tolist() for name, part in parts.items()}, log_fit
