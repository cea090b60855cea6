"""What units learn from each other: which are asked, and how much they count."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import asdict
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from dxq.panel import Panel
from dxq.stats import trend
from dxq.stats.annual_prior import learn_annual_pool
from dxq.stats.pooling import independent_count, learn_prior

Pool = Mapping[str, Any] | None  # as `learn` gives it, which JSON can hold
Spells = tuple[NDArray[np.int64], NDArray[np.float64]]  # their labels, and each one's extreme

ENOUGH_UNITS = 2000  # more hardly change the pool
_GOLDEN = (5**0.5 - 1) / 2
_FEWEST_YEARS = 10  # for yearly extremes to show shared weather
_SPELLS, _LONGEST_SPELL = 40, 39  # of a shorter record; and in microseconds, 2 to this: six days


class Told(NamedTuple):
    """What one duration of a unit tells the others. Each is None where it does not apply."""

    shape: Any
    annual: Any
    yearly: Any


class Evidence(NamedTuple):
    durations: dict[str | None, Told]
    spells: Spells


def turns(places: Any, count: int, at_once: int = ENOUGH_UNITS) -> NDArray[np.int64]:
    """For places among `count` units, the turn from 0 in which each is drawn.

    A turn has about so many units, spread evenly but in step with no row length or cycle.
    """
    return np.asarray(np.asarray(places) * _GOLDEN % 1 * (count / at_once), np.int64)


def spells(panel: Panel, sign: float) -> list[Spells]:
    """Each unit's extremes, by year or by shorter spells, under labels that all units share."""
    axis, (_, first, last), found = panel.axis, panel.observed, []
    times = np.arange(panel.values.shape[1]) if axis.times is None else axis.times
    for values, start, end in zip(panel.values, first.tolist(), last.tolist(), strict=True):
        power = 0
        if axis.dated and panel.years[end] - panel.years[start] >= _FEWEST_YEARS - 1:
            labels = panel.years
        elif axis.times is None and panel.is_annual.any():
            labels = times
        else:
            power = int(math.log2(max((times[end] - times[start]) / _SPELLS, 2)))
            labels = times >> (power := min(power, _LONGEST_SPELL) if axis.dated else power)
        starts = np.flatnonzero(np.diff(labels, prepend=labels[0] - 1))
        extremes = sign * (np.fmax if sign > 0 else np.fmin).reduceat(values, starts).astype(float)
        labels = labels[starts]
        if power:  # the step within each pair of spells leaves out a season or a daily cycle
            pairs = np.flatnonzero((np.diff(labels) == 1) & (labels[:-1] % 2 == 0))
            labels, extremes = labels[pairs], extremes[pairs + 1] - extremes[pairs]
        known = ~np.isnan(extremes)
        found.append((labels[known] * 64 + power, extremes[known]))
    return found


def independent(evidence: Sequence[Evidence]) -> float:
    """How many units that share no weather would tell as much as these."""
    return independent_count([each.spells for each in evidence])


def learn(
    evidence: Sequence[Evidence], durations: Sequence[str | None], covariate: trend.Covariate | None
) -> dict[str, Any] | None:
    """The pool, or None if the units are too few."""
    if not evidence:
        return None
    weight, pools = independent(evidence) / len(evidence), {}
    for duration in durations:
        told = [each.durations[duration] for each in evidence if duration in each.durations]
        shapes, annual, yearly = (
            [t[kind] for t in told if t[kind] is not None] for kind in range(3)
        )
        prior = learn_prior(shapes, weight)
        pool = asdict(prior) if prior else {}
        pool["annual"] = learn_annual_pool(annual, weight)
        if covariate:
            pool["trend"] = trend.learn_trend(yearly, covariate)
        elif any(pool.values()):
            pool["drift"] = trend.drift(yearly)
        pools[duration] = {key: value for key, value in pool.items() if value is not None}
    if not any(pools.values()):
        return None
    return pools.get(None, {"durations": pools})
