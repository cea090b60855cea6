"""A high expectile of y, by ridge regression on the cycles and the recent deviations."""

import math

import numpy as np

from dxq.jit import inlined, kernel
from dxq.monitoring.model.clock import caution
from dxq.monitoring.model.cycles import cycles_at, knots
from dxq.monitoring.model.histogram import bin_of
from dxq.monitoring.model.state import (
    SLOTS,
    TERMS,
    Model,
    Prediction,
)
from dxq.monitoring.record import Floats
from dxq.monitoring.target import Target
from dxq.series import DAY

# The terms, in the order of `weights.START_WEIGHTS`.
SPREAD, DAILY, WEEKLY, LAST, FAST, MEDIUM, SLOW = range(7)
RECENT_HIGH, DAY_HIGH, SURGE, DAILY_RISE, PEAK, USUAL_HIGH = range(7, TERMS)

# Each of these holds a setting for the next value, and one for a horizon.
_ASYMMETRY = (250.0, 10.0)  # the weight of a value above the regression, against one below
RIDGE = (1200.0, 400.0)  # how many values the starting weights are worth

_FADING = 0.4 * DAY  # over which the latest values cease to say anything
_NEIGHBOUR = 0.7  # the share of a recurring peak that is allowed ten minutes early or late
_CENSORING = 4.0  # mean excesses beyond the level, past which a residual counts no more


@inlined
def follow_deviation(s: Model, deviation: float) -> None:
    pace = math.sqrt(min(s.step * SLOTS, 4.0))  # 1 at ten minutes
    s.latest = deviation
    s.fast += (deviation - s.fast) * 0.25 * math.sqrt(pace)
    s.medium += (deviation - s.medium) * 0.04 * pace
    s.recent_high = max(deviation, s.recent_high * (1 - 0.1 * pace))
    s.slow += (deviation - s.slow) * min(s.step, 1 / 16)
    s.day_high = max(deviation, s.day_high * (1 - min(0.6 * s.step, 0.1)))


@inlined
def expectile(s: Model, target: Target, time: int, clock: int, terms: Floats) -> float:
    """Fill in the terms at a time, and give the regression's value."""
    fading = math.exp(min(s.last - time, 0) / _FADING) if target.horizon else 1.0
    slot = knots(clock, DAY, SLOTS)[0]
    nearby = _NEIGHBOUR * max(s.peaks[slot - 1], s.peaks[(slot + 1) % SLOTS])
    terms[SPREAD] = s.spread
    terms[DAILY], terms[WEEKLY], terms[DAILY_RISE] = cycles_at(s, clock)
    terms[LAST] = max(s.latest, -s.spread) * fading
    terms[FAST], terms[MEDIUM], terms[SLOW] = s.fast * fading, s.medium * fading, s.slow
    terms[RECENT_HIGH], terms[DAY_HIGH] = s.recent_high * fading, s.day_high
    terms[SURGE] = max(0.0, s.latest - 2 * s.spread) * fading
    terms[PEAK], terms[USUAL_HIGH] = max(s.peaks[slot], nearby), s.high - s.base
    total = s.base
    for j in range(TERMS):
        total += s.weights[j] * terms[j]
    return total


@inlined
def learn_residual(s: Model, target: Target, y: float, made: Prediction) -> None:
    """Add a value to the regression and to the tail of its residuals."""
    residual, far = y - made.expectile, min(target.horizon, 1)
    weight = _ASYMMETRY[far] if residual > 0 else 1.0
    weight /= max(1.0, abs(residual) / (5 * s.spread + 1e-9))
    for j in range(TERMS):
        term = weight * made.terms[j]
        s.moment[j] += term * (y - made.base)
        for k in range(j + 1):
            s.gram[j, k] += term * made.terms[k]
    # An episode counts for little more than its first value, lest it hide the next one.
    share = 1.0 / s.steps if s.alarms else 1.0
    # In the first fortnight of horizons, a large miss may be no incident but the first weekend.
    most = s.margin + _CENSORING * max(1.0, (caution(s, target) - 1) ** 2) * s.excess
    s.residuals[bin_of(min(residual, most))] += share
    rate = max(4.0 / (s.n + 4), min(s.step / 14, 0.01))
    s.gain += (made.overall - made.conditional - s.gain) * rate
    s.room += (made.overall - made.base - s.room) * rate


@kernel(_nrt=True)
def solve(s: Model, stiffness: float) -> None:
    """Ridge regression towards the starting weights, by Cholesky's method."""
    factor = np.empty((TERMS, TERMS))
    for i in range(TERMS):
        ridge = (
            stiffness * (0.1 if i == SPREAD else 1.0) * s.spread**2 + 1e-9 * s.gram[i, i] + 1e-30
        )
        for j in range(i + 1):
            rest = s.gram[i, j] + (ridge if i == j else 0.0)
            for k in range(j):
                rest -= factor[i, k] * factor[j, k]
            factor[i, j] = math.sqrt(max(rest, ridge)) if i == j else rest / factor[j, j]
        rest = s.moment[i] + ridge * s.start_weights[i]
        for k in range(i):
            rest -= factor[i, k] * s.weights[k]
        s.weights[i] = rest / factor[i, i]
    for i in range(TERMS - 1, -1, -1):
        for k in range(i + 1, TERMS):
            s.weights[i] -= factor[k, i] * s.weights[k]
        s.weights[i] /= factor[i, i]
