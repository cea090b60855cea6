"""Levels from annual maxima, for a block of gauges: a posterior from each one's whole sample.

The GEV and the GLO, as annual_moments writes them, are averaged by how well they fit. Arrays have a
row per gauge, and no row depends on the others. docs/floods.md has the method and its accuracy.
"""

import math
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from dxq.stats import annual_moments as moments
from dxq.stats.annual_kernels import log_likelihoods, survivals
from dxq.stats.annual_moments import AnnualSample, bounded, conditional, inside, quantile, variate
from dxq.stats.annual_prior import ANY_SHAPE, FAMILIES, Evidence, Normal, lone_prior, priors
from dxq.stats.candidates import Floats
from dxq.stats.posterior import BlockLevels
from dxq.stats.quadrature import CAP_TIES
from dxq.stats.ranking import row_quantile, tie_runs

_CENSORED = 0.2  # this share of the mildest years counts only as lying below the rest
_TRIMMED = 0.85  # deviations beyond this quantile count as that large, so an outlier sets no unit
_ROUNDS = (128, 128, 512)  # draws per family, in each round of importance sampling
_MOST_ROUNDS = 25
_LATTICE_WIDTH = 0.65  # a variance of 1.4, to reach past the target
# Where the sampling starts, for standardised values: the mean of median, log scale and shape by
# family, and their variances as `a / n + b`.
_START = {"gev": (0.0, 0.15, 0.0), "glo": (0.0, -0.2, 0.15)}
_START_VARIANCES = np.array([(2.5, 1.5, 0.6), (0, 0.005, 0.01)])
_L_SHAPE_VARIANCE = 1.2  # of a GEV's shape by L-moments, times the number of years
_L_POOLING = 0.4  # how far a fit by L-moments takes the region's spread, at most
# The standardised values at which the predictive distribution is tabulated, as their arcsinh.
_NODES = np.concatenate([np.arange(-4, 0, 0.2), np.arange(0, 4, 0.08), np.arange(4, 20, 0.8)])


class _Draws(NamedTuple):
    family: str
    parameters: Floats  # by gauge; median, log scale and shape of the standardised values; draw
    weights: Floats
    log_evidence: Floats


def _padded(rows: Sequence[Any]) -> Floats:
    table = np.full((len(rows), max(map(len, rows))), np.nan)
    for own, row in zip(table, rows, strict=True):
        own[: len(row)] = row
    return table


class _Standardised:
    """Samples less their median and over their spread. Low flows are fitted by their logarithm."""

    def __init__(self, samples: Sequence[AnnualSample]) -> None:
        self.true_zero = np.array([each.true_zero for each in samples])
        self.low, self.dry = (
            np.array([getattr(s, key) for s in samples]) for key in ("low_flows", "dry")
        )
        self.kinds = np.where(self.low, "low", np.where(self.true_zero, "relative", "absolute"))
        self.n = np.array([each.flowing.size for each in samples])
        rows, is_relative = np.arange(len(samples)), self.kinds == "relative"
        read = self._transform(_padded([each.flowing for each in samples]))
        values, self.centre = _untied(read), row_quantile(read, 0.5)
        deviations = np.sort(np.abs(values - self.centre[:, None]))
        limit = deviations[rows, (_TRIMMED * self.n).astype(int), None]
        self.unit = moments.row_sums(np.nan_to_num(np.minimum(deviations, limit))) / self.n
        self.size = np.log(np.where(is_relative, self.centre, 1.0))
        self.spread = np.log(self.unit) - self.size
        self._unit_share = is_relative * self.unit / np.exp(self.size)
        self.values = (values - self.centre[:, None]) / self.unit[:, None]

        floods = [sorted(x for x in each.historic if x or not each.true_zero) for each in samples]
        self.n_historic = np.array([len(own) for own in floods])
        hidden = (_CENSORED * self.n).astype(int)
        gauged = np.where(np.arange(values.shape[1]) < hidden[:, None], np.nan, self.values)
        self.points = np.hstack([gauged, self.standardise(_padded(floods))])
        # How many years are known only to lie below the first gauged, and first historic, point.
        self.below = np.zeros(self.points.shape)
        self.below[rows, hidden] = hidden
        if self.n_historic.any():
            years = np.array([each.historic_years for each in samples]) - self.n_historic
            self.below[:, values.shape[1]] = np.maximum(years, 0) * (1 - self.dry)

    def _transform(self, values: Floats) -> Floats:
        return np.where(self.low[:, None], -np.log(np.maximum(-values, 1e-300)), values)

    def standardise(self, values: Floats) -> Floats:
        return np.asarray((self._transform(values) - self.centre[:, None]) / self.unit[:, None])

    def restore(self, values: Floats, t: Floats) -> Floats:
        """Levels in the data's own units, from standardised ones at the `conditional` t."""
        by_gauge = (slice(None), *[None] * (values.ndim - 1))
        values = self.centre[by_gauge] + self.unit[by_gauge] * values
        values[self.low] = -np.exp(np.minimum(-values[self.low], 700))
        return bounded(values, t, self.true_zero[by_gauge], self.low[by_gauge])

    def spread_and_shape(self, parameters: Floats, rows: Any = slice(None)) -> Floats:
        median, log_scale, shape = parameters.transpose(1, 0, 2)
        relative = np.log(np.maximum(1 + median * self._unit_share[rows, None], 0.2))
        return np.stack([log_scale - relative + self.spread[rows, None], shape])


def _untied(ordered: Floats) -> Floats:
    """Equal readings spread evenly over the finest step, so that no fit can collapse on them."""
    steps, (first, last) = np.diff(ordered), tie_runs(ordered)
    finest = np.fmin.reduce(np.where(steps > 0, steps, np.nan), axis=1, keepdims=True)
    finest = np.where(np.isnan(finest), 1e-9 * (1 + np.abs(ordered[:, :1])), finest)
    place = (np.arange(ordered.shape[1]) - first + 0.5) / (last - first + 1)
    return np.asarray(ordered + finest * (place - 0.5))


def _lattice(count: int) -> tuple[Floats, Floats]:
    """Evenly spread draws of four logistic variables, and the log density of the first three."""
    bases, index = np.array([[2], [3], [5], [7]]), np.arange(1, count + 1)
    digits = range(count.bit_length())  # Halton's sequence mirrors them about the point
    uniform = np.sum([index // bases**i % bases / bases ** (i + 1) for i in digits], axis=0)
    density = np.log(uniform * (1 - uniform) / _LATTICE_WIDTH)[:3].sum(axis=0)
    return _LATTICE_WIDTH * np.log(uniform / (1 - uniform)), density


_LATTICE, _LATTICE_DENSITY = _lattice(max(_ROUNDS))


def _mean_and_covariance(points: Floats, weights: Floats) -> tuple[Floats, Floats]:
    """Of points by gauge, coordinate and draw."""
    mean = (points * weights[:, None]).sum(axis=2)
    offsets = points - mean[..., None]
    products = np.einsum("gid,gjd->gij", offsets * weights[:, None], offsets)
    return mean, products + 1e-12 * np.eye(points.shape[1])


def _draw_posterior(family: str, data: _Standardised, prior: Sequence[Normal]) -> _Draws:
    """Importance sampling, each round from the mean and covariance of the one before."""
    gauges, most = len(data.n), _ROUNDS[-1]
    mean = np.tile(_START[family], (gauges, 1))
    covariance = np.eye(3) * (_START_VARIANCES[0] / data.n[:, None] + _START_VARIANCES[1])[:, None]
    found = _Draws(family, np.empty((gauges, 3, most)), np.empty((gauges, most)), np.empty(gauges))
    attempts = np.zeros(gauges, int)
    for count in _ROUNDS:
        rows = np.arange(gauges)
        while rows.size:  # a gauge repeats the round until a tenth of its draws are effective
            root = np.linalg.cholesky(covariance[rows])
            parameters = mean[rows, :, None] + np.einsum("gij,jd->gid", root, _LATTICE[:3, :count])
            logs, is_gev = np.empty((rows.size, count)), family == "gev"
            parameters = np.ascontiguousarray(parameters)
            log_likelihoods(is_gev, data.points[rows], data.below[rows], parameters, logs)
            points = data.spread_and_shape(parameters, rows)
            logs += np.logaddexp.reduce([part.take(rows).log_density(*points) for part in prior])
            logs -= _LATTICE_DENSITY[:count]
            peak = logs.max(axis=1)
            weights = np.exp(logs - peak[:, None])
            total = weights.sum(axis=1)
            weights /= total[:, None]
            if count == most:
                volume = total / count * root.diagonal(axis1=1, axis2=2).prod(axis=1)
                found.parameters[rows], found.weights[rows] = parameters, weights
                found.log_evidence[rows] = peak + np.log(volume)
            effective = 1 / (weights * weights).sum(axis=1)
            mean[rows], seen = _mean_and_covariance(parameters, weights)
            # Few effective draws understate the covariance, so some of the last one is kept.
            kept = 2.5 / (3 + effective[:, None, None])
            covariance[rows] = seen + (covariance[rows] - seen) * kept
            attempts[rows] += 1
            rows = rows[(effective <= count / 10) & (attempts[rows] <= _MOST_ROUNDS)]
    return found


def _towards_l_moments(fit: _Draws, data: _Standardised, prior: Sequence[Normal]) -> _Draws:
    """The draws, moved halfway to the regional fit by L-moments, but not out of the posterior.

    Real floods follow neither family, and the two ways of fitting then err differently. A gauge
    with historic floods stays, for L-moments cannot use those.
    """
    centre = (data.spread_and_shape(fit.parameters) * fit.weights).sum(axis=2, keepdims=True)
    nearest = np.argmax([part.log_density(*centre)[:, 0] for part in prior], axis=0)
    rows = np.arange(len(nearest))
    usual, scatter, _ = (np.array(each)[nearest, rows] for each in zip(*prior, strict=True))
    mean, covariance = _mean_and_covariance(fit.parameters, fit.weights)
    average, l_scale, skewness = moments.l_moments(data.values)
    noise = _L_SHAPE_VARIANCE * FAMILIES[fit.family][1] ** 2 / data.n
    own = scatter[:, 1, 1] / (scatter[:, 1, 1] + noise)
    shape = own * moments.shape_of(fit.family, skewness) + (1 - own) * usual[:, 1]
    target = moments.with_l_moments(fit.family, average, l_scale, shape.clip(-0.8, 0.8)).T
    unsure = covariance[:, 1, 1] - covariance[:, 1, 2] ** 2 / covariance[:, 2, 2]
    miss = usual[:, 0] - data.spread_and_shape(target[..., None])[0, :, 0]
    target[:, 1] += _L_POOLING * np.minimum(unsure / scatter[:, 0, 0], 1) * miss
    step = (target - mean)[..., None] / 2 * (data.n_historic == 0)[:, None, None]
    distance = np.sqrt((step * np.linalg.solve(covariance, step)).sum(axis=1, keepdims=True))
    return fit._replace(parameters=fit.parameters + step / np.maximum(1, distance / 2))


def _cap(sample: AnnualSample) -> float:
    """So many equal values at the extreme are taken for a limit."""
    ordered = sample.ordered
    tied = ordered.size >= CAP_TIES and ordered[-CAP_TIES] == ordered[-1]
    is_cap = tied and not any(flood > ordered[-1] for flood in sample.historic)
    return float(ordered[-1]) if is_cap else math.inf


class AnnualFits:
    """Weighted draws from the posteriors of `fittable` samples, for any probability or value."""

    def __init__(
        self, samples: Sequence[AnnualSample], pool: Mapping[str, Any] | None = None
    ) -> None:
        """`pool` is from `learn_annual_pool`, or None for lone gauges."""
        self._data = data = _Standardised(samples)
        self._caps = np.array([_cap(each) for each in samples])[:, None]
        self._families = []
        for family in FAMILIES:
            prior = priors(family, data.kinds, data.spread, data.size, pool)
            self._families.append(
                _towards_l_moments(_draw_posterior(family, data, prior), data, prior)
            )
        # Each draw's share of the whole posterior, by family.
        total = np.logaddexp.reduce([fit.log_evidence for fit in self._families])
        self._shares = [f.weights * np.exp(f.log_evidence - total)[:, None] for f in self._families]

    def calibrated(self, t: Floats) -> Floats:
        """The predictive level, by gauge and target."""
        t = conditional(t, self._data.dry[:, None], self._data.low[:, None])
        odds = zip(variate("glo", inside(t)), self._log_odds, strict=True)
        predictive = np.sinh([np.interp(wanted, known, _NODES) for wanted, known in odds])
        return np.asarray(np.minimum(self._data.restore(predictive, t), self._caps))

    def levels(self, t: Floats, level: float = 0.9) -> BlockLevels:
        """With the posterior median, the interval of this coverage, and the mean fit of the GEV."""
        data, gev = self._data, self._families[0]
        percentiles = np.full((3, *t.shape), np.nan)
        for target in np.flatnonzero(~np.isnan(t).all(axis=0)):
            shares = [0.5, (1 - level) / 2, (1 + level) / 2]
            percentiles[..., target] = self._percentiles(t[:, target, None], shares)
        robust, lower, upper = np.minimum(percentiles, self._caps)
        _, log_scale, shape = (gev.parameters * gev.weights[:, None]).sum(axis=2).T
        # Of low flows, the scale is the slope at the median, in the data's own units.
        scale = np.exp(log_scale - data.low * data.centre) * data.unit
        fit = (
            shape * np.nan,
            data.n + data.n_historic,
            shape,
            scale,
            np.isfinite(self._caps[:, 0]),
        )
        return BlockLevels(robust, self.calibrated(t), lower, upper, *fit)

    def probabilities(self, values: Floats) -> Floats:
        """The t at which each value is the calibrated level. Zero gets the chance of a dry year."""
        data, dry = self._data, self._data.dry[:, None]
        places = zip(np.arcsinh(data.standardise(values)), self._log_odds, strict=True)
        t = (1 - dry) / (1 + np.exp([np.interp(own, _NODES, odds) for own, odds in places]))
        of_low_flows = np.where(values > 0, 0, dry + t * (values < 0))
        t = np.where(
            data.low[:, None], of_low_flows, np.where(data.true_zero[:, None] & (values < 0), 1, t)
        )
        return np.where(values > self._caps, 0, t)

    def _percentiles(self, t: Floats, shares: list[float]) -> Floats:
        """By share and gauge. Each draw has its own share of dry years, which is unsure too."""
        data, dry = self._data, self._data.dry[:, None]
        if dry.any():
            with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
                error = 1 / np.sqrt(
                    1.4 * dry * data.n[:, None]
                )  # of its log odds, in the lattice's
                dry = np.where(dry > 0, 1 / (1 + (1 - dry) / dry * np.exp(error * _LATTICE[3])), 0)
        t = conditional(t, dry, data.low[:, None])
        each = (quantile(f.family, f.parameters.transpose(1, 0, 2), t) for f in self._families)
        levels = np.hstack([data.restore(own, t) for own in each])
        order, rows = levels.argsort(axis=1), np.arange(len(levels))
        reached = np.take_along_axis(np.hstack(self._shares), order, axis=1).cumsum(axis=1)
        places = np.array([np.count_nonzero(reached[:, :-1] < share, axis=1) for share in shares])
        return np.asarray(levels[rows, order[rows, places]])

    @cached_property
    def _log_odds(self) -> Floats:
        """The predictive log odds against a flowing year exceeding each of the nodes."""
        t = np.zeros((len(self._caps), len(_NODES)))
        for fit, shares in zip(self._families, self._shares, strict=True):
            survivals(fit.family == "gev", np.sinh(_NODES), fit.parameters, shares, t)
        return np.maximum.accumulate(variate("glo", inside(t)), axis=1)


class EmpiricalFits:
    """In place of `AnnualFits`, for samples whose values are too few or too alike to fit."""

    def __init__(self, samples: Sequence[AnnualSample]) -> None:
        self._capped = np.isfinite([_cap(each) for each in samples])
        sizes = (each.ordered.size for each in samples)
        positions = [np.arange(1, size + 1) / (size + 1) for size in sizes]
        self._curves = list(zip(positions, (each.ordered[::-1] for each in samples), strict=True))

    def calibrated(self, t: Floats) -> Floats:
        return np.array(
            [np.interp(own, *curve) for own, curve in zip(t, self._curves, strict=True)]
        )

    def levels(self, t: Floats, level: float = 0.9) -> BlockLevels:
        flat = self.calibrated(t)
        ends = np.where(self._capped[:, None], flat, np.nan)
        known = {"robust": flat, "calibrated": flat, "lower": ends, "upper": ends}
        return BlockLevels.unknown(*t.shape)._replace(**known, capped=self._capped)

    def probabilities(self, values: Floats) -> Floats:
        pairs = zip(values, self._curves, strict=True)
        return np.array(
            [np.interp(own, x[::-1], t[::-1], left=1, right=0) for own, (t, x) in pairs]
        )


def annual_evidence(samples: Sequence[AnnualSample]) -> list[Evidence | None]:
    """What each gauge tells its region, for `learn_annual_pool`. Short records tell nothing."""
    least = moments.MIN_YEARS
    telling = [s for s in samples if s.flowing.size >= least and len(set(s.flowing)) >= least / 2]
    if not telling:
        return [None] * len(samples)
    data, columns = _Standardised(telling), []
    for family in FAMILIES:
        prior = lone_prior(family, data.kinds, data.spread, ANY_SHAPE)
        fit = _draw_posterior(family, data, [prior])
        points = data.spread_and_shape(fit.parameters).transpose(1, 0, 2)
        mean, covariance = _mean_and_covariance(points, fit.weights)
        # The likelihood is the posterior over the prior, kept from being flat in any direction.
        given = np.linalg.inv(prior.covariance)
        sizes, axes = np.linalg.eigh(np.linalg.inv(covariance) - given)
        covariance = (axes / np.maximum(sizes, 1.0)[:, None]) @ axes.transpose(0, 2, 1)
        peak = mean + (covariance @ given @ (mean - prior.mean)[..., None])[..., 0]
        both = prior._replace(covariance=prior.covariance + covariance)
        overlap = both.log_density(peak[:, :1], peak[:, 1:])[:, 0]
        columns.append((peak, covariance, fit.log_evidence - overlap))
    by_family = (np.stack(each, axis=1) for each in zip(*columns, strict=True))
    told = map(Evidence, data.kinds.tolist(), data.size.tolist(), *by_family)
    return list(map(dict(zip(telling, told, strict=True)).get, samples))
