"""What each part of the model remembers.

The model sees y = sign * asinh(value / unit): a logarithm that also takes zeros and negatives.
"""

from typing import Annotated

import numpy as np
from numpy.typing import NDArray

from dxq.monitoring.record import Floats, layout

Counts = NDArray[np.float32]

BINS = 768  # of each histogram
HOURS, WEEK_KNOTS, SLOTS = 24, 84, 144  # knots of the daily and weekly cycles; ten-minute slots
# With a horizon, values are also counted by the time of day: in a histogram for each knot of a
# working day, then of a weekend day, and in a last one for the latest days at any hour.
PEER_KNOTS = 8
LATEST = 2 * PEER_KNOTS
GAPS = 15
TERMS = 13  # of the regression


class Clock:
    n: int  # values seen
    first: int  # time of the first
    last: int
    offset: int  # of the local clock from UTC, at the last value
    gaps: Annotated[Floats, GAPS]  # the latest that were not zero
    n_gaps: int
    usual_gap: float  # their median
    step: float  # mean days from one value to the next, outages apart


class Scale:
    sign: float  # -1 for the lower tail
    unit: float
    log_size: float  # the mean log of the values that are not zero
    n_sizes: int
    signed: int  # whether a value has been negative


class Cycles:
    base: float
    spread: float  # mean absolute deviation from the base and the cycles
    rise: float  # how far values stray upwards, beyond that
    daily: Annotated[Floats, HOURS]
    daily_rise: Annotated[Floats, HOURS]  # how much more than usual they do so at an hour
    daily_count: Annotated[Floats, HOURS]
    weekly: Annotated[Floats, WEEK_KNOTS]
    weekly_count: Annotated[Floats, WEEK_KNOTS]
    weekly_match: float
    weekly_power: float
    weekly_trust: float  # their ratio: the share of the weekly cycle that recurs
    peaks: Annotated[Floats, SLOTS]  # what recurs at one time of day, such as a backup
    peaks_today: Annotated[Floats, SLOTS]
    today: int


class Recent:
    """Deviations from the cycles: the latest, their running means, and their fading maxima."""

    previous: float  # the last value
    repeats: int  # how many just before it were the same
    latest: float
    fast: float
    medium: float
    slow: float
    recent_high: float
    day_high: float


class Regression:
    start_weights: Annotated[Floats, TERMS]
    gram: Annotated[Floats, TERMS, TERMS]
    moment: Annotated[Floats, TERMS]
    weights: Annotated[Floats, TERMS]
    refitted: int  # n at the last refit
    aged: int  # n when old evidence was last discounted
    issued: int  # with a horizon, the first slot that has no prediction yet


class Tails:
    asked: float  # the probability of an alarm at one value that the user wants
    t: float  # that of the series' own level, which is no rarer than the default
    feedback: float  # log of the factor on t that makes up for too many or few alarms
    # Of the regression's residuals
    residuals: Annotated[Floats, BINS]
    margin: float  # their quantile at t
    excess: float  # their mean excess over the threshold
    # Of the values themselves
    values: Annotated[Floats, BINS]
    centre: float
    high: float
    overall: float
    overall_excess: float
    record: float  # which fades
    highest: float  # of all that were learnt
    gain: float  # how far the conditional level lies under the overall one, on average
    room: float  # and how far the base does
    # Of a time's peers: the values at that time of day, on that kind of day
    peer_levels: Annotated[Floats, LATEST]
    peers_fitted: int  # n when they were set


class Episode:
    """A stay beyond the series' own level. It is open if `alarms` is not 0."""

    alarms: int
    start: int
    end: int
    steps: int
    normal: float  # the location before it
    normal_spread: float
    allowance: float  # the level it broke, less the cycles
    reach: float  # that level's `Prediction.reach`
    over: float  # the furthest that it went beyond the allowance, in reaches
    lift: float  # mean height above normal
    deficit: float  # the evidence since `end` that it is over
    ceiling: float  # beyond this it is unheard of
    top: float  # its highest y
    precedent: float  # that of the last one that was unheard of, and its time
    precedent_at: int


class Model(Clock, Scale, Cycles, Recent, Regression, Tails, Episode):
    pass


class Prediction:
    """For one time. All but `level` are on the scale of `unit`."""

    terms: Annotated[Floats, TERMS]
    base: float
    expectile: float
    conditional: float  # the expectile and the margin
    overall: float
    unit: float  # 0 for a guess, which teaches nothing
    level: float  # the series' own
    reach: float  # the size of a usual excess over it


MODEL, PREDICTION = layout(Model), layout(Prediction)
