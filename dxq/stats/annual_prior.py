"""The prior for a gauge's annual maxima: alone, or from its region.

The gauges of a region share a normal prior on the shape and on the spread: the log of the scale,
taken relative to the median where zero is a true zero.
"""

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from dxq.stats.candidates import Floats
from dxq.stats.pooling import MIN_INDEPENDENT

MIN_GAUGES = 5

# The GLO that resembles a GEV has the shape `offset + slope * shape`.
FAMILIES = {"gev": (0.0, 1.0), "glo": (0.17, 0.65)}
_UNLIKE = 0.03  # the chance that a gauge is unlike its region
# The more a record varies for its size, the heavier its tail, as with a lognormal. The steps are
# temperatures, sea levels, rain and temperate rivers, flashy rivers, and those of arid lands.
_SHAPE_BY_SPREAD = ((-4, -3, -1.5, -0.5, 0.5), (-0.14, -0.07, 0.05, 0.25, 0.5))

# Standard deviations of priors. Those of the shape are the GEV's.
_ANY_SPREAD = 3.0
ANY_SHAPE = 0.3  # for evidence, which the prior is then divided out of
LONE_SHAPE = 0.16
_USUAL_WIDTHS = (0.25, 0.1)  # of spread and shape within a region, worth two gauges
_LEAST_WIDTHS = (0.05, 0.04)  # however alike the gauges are
_SIZE_SLOPES = (0.2, 0.02)  # of spread and shape against the logarithm of the median

_FAR = 12.0  # a squared distance that one gauge in 400 exceeds by chance
_EM_STEPS = 60


class Evidence(NamedTuple):
    """A gauge's likelihood of (spread, shape) as a normal curve, with a row per family."""

    kind: str
    size: float
    peak: Floats
    covariance: Floats
    log_area: Floats


class Normal(NamedTuple):
    """For each gauge, a normal distribution of (spread, shape) as one part of a mixture."""

    mean: Floats  # [gauge, 2]
    covariance: Floats  # [gauge, 2, 2]
    weight: Floats

    def take(self, gauges: Any) -> "Normal":
        return Normal(*(part[gauges] for part in self))

    def log_density(self, spread: Floats, shape: Floats) -> Floats:
        """At points that are given by gauge and draw."""
        a, b, _, c = self.covariance.reshape(-1, 4, 1).transpose(1, 0, 2)
        x, y, determinant = spread - self.mean[:, :1], shape - self.mean[:, 1:], a * c - b * b
        with np.errstate(divide="ignore"):
            height = np.log(self.weight[:, None] / (math.tau * np.sqrt(determinant)))
        return np.asarray(height - (c * x * x - 2 * b * x * y + a * y * y) / (2 * determinant))


def lone_prior(family: str, kinds: Any, spreads: Floats, width: float) -> Normal:
    """The prior for gauges without a region."""
    shapes = np.interp(np.where(kinds == "relative", spreads, -np.inf), *_SHAPE_BY_SPREAD)
    offset, slope = FAMILIES[family]
    covariance = np.tile(np.diag([_ANY_SPREAD, slope * width]) ** 2, (len(spreads), 1, 1))
    return Normal(
        np.column_stack([spreads, offset + slope * shapes]), covariance, np.ones(len(shapes))
    )


def priors(
    family: str, kinds: Any, spreads: Floats, sizes: Floats, pool: Mapping[str, Any] | None
) -> list[Normal]:
    """The lone prior and, where the pool has a region of the gauge's kind, that one's."""
    lone = lone_prior(family, kinds, spreads, LONE_SHAPE)
    lone.weight[:] = _UNLIKE / len(FAMILIES)
    if not pool:
        return [lone]
    regional = Normal(lone.mean.copy(), lone.covariance.copy(), np.zeros(len(sizes)))
    for kind, region in pool["regions"].items():
        own, (least, usual, most), rows = region[family], region["sizes"], kinds == kind
        regional.mean[rows] = own["mean"] + np.outer(
            sizes[rows].clip(least, most) - usual, own["slope"]
        )
        regional.covariance[rows], regional.weight[rows] = own["covariance"], own["weight"]
    return [lone, regional]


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
        if len(own) >= MIN_GAUGES and weight * len(own) >= MIN_INDEPENDENT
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
    for f, family in enumerate(FAMILIES):
        lone = lone_prior(family, evidence[0].kind, np.median(peaks[:, :1, 0], axis=0), LONE_SHAPE)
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
    family: str, sizes: Floats, peaks: Floats, noises: Floats, lone: Normal, weight: float
) -> tuple[dict[str, Any], Floats]:
    """Spread and shape against size, with the scatter between gauges that their noise leaves.

    By expectation-maximisation. Also gives the log density of each gauge's peak.
    """
    design = np.column_stack([np.ones(sizes.size), sizes])
    scaling = np.array([1, FAMILIES[family][1]])
    usual, least = (np.diag(scaling * widths) ** 2 for widths in (_USUAL_WIDTHS, _LEAST_WIDTHS))
    given = 1 / np.append(lone.covariance[0].diagonal(), np.square(_SIZE_SLOPES))
    between, trust = usual, np.ones(sizes.size)
    for _ in range(_EM_STEPS):
        precisions = np.linalg.inv(noises + between)
        rows = weight * design * trust[:, None]
        normal = np.einsum("ga,gb,gij->aibj", rows, design, precisions).reshape(4, 4)
        doubt = np.linalg.inv(normal + np.diag(given))
        totals = np.einsum("ga,gij,gj->ai", rows, precisions, peaks).ravel()
        line = (doubt @ (totals + given * np.append(lone.mean, [0, 0]))).reshape(2, 2)
        residuals = peaks - design @ line
        pulls = np.einsum("gij,gj->gi", precisions, residuals)
        distances = (pulls * residuals).sum(axis=1)
        trust = _FAR / np.maximum(distances, _FAR)  # a gauge far unlike the rest counts for less
        surplus = (pulls.T * trust) @ pulls - precisions.sum(axis=0)
        seen = weight * (sizes.size * between + between @ surplus @ between)
        between = (seen + 2 * usual) / (weight * sizes.size + 2)
    parts = {"mean": line[0], "slope": line[1], "covariance": between + doubt[:2, :2] + least}
    log_fit = (np.log(np.linalg.det(precisions)) - distances) / 2
    return {name: part.round(6).tolist() for name, part in parts.items()}, log_fit
