"""What a series is watched for, and the record in which the monitor remembers it."""

from typing import NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from dxq.series import DAY, SECOND
from dxq.settings.monitor import MonitorOptions
from dxq.settings.question import in_periods, seconds_in, span_text

Floats = NDArray[np.float64]
Counts = NDArray[np.float32]

BINS = 768  # of each histogram
HOURS, WEEK_KNOTS, SLOTS = 24, 84, 144  # knots of the daily and weekly cycles; ten-minute slots
# With a horizon, values are also counted by the time of day: in a histogram for each knot of a
# working day, then of a weekend day, and in a last one for the latest days at any hour.
PEER_KNOTS = 8
LATEST = 2 * PEER_KNOTS
GAPS = 15
MAX_T = 0.2
FEATURES = 13
# A prediction is a row of the features, then these. All but LEVEL are on the scale of UNIT.
BASE, QUANTILE, CONDITIONAL, OVERALL, UNIT, LEVEL = range(FEATURES, FEATURES + 6)


class Target(NamedTuple):
    """Values exceed the level with probability `t`, or once in `period`, whichever is rarer."""

    sign: float  # -1 for the lower tail
    t: float
    period: float  # microseconds; 0 if only `t` counts
    horizon: int  # microseconds for which levels are set at a time; 0 for the next value

    @classmethod
    def of(cls, options: MonitorOptions, period: str) -> Self:
        """`period` is what a bare return period counts: `year` or `day`."""
        t, days = 0.001, 7.0
        if options.p is not None:
            t, days = min(options.p, 1 - options.p), 0.0
        elif options.return_period is not None:
            t = 1.0
            days = in_periods(options.return_period, period) * (365.25 if period == "year" else 1)
        horizon = round(seconds_in(options.horizon) * SECOND) if options.horizon else 0
        return cls(1.0 if options.tail == "upper" else -1.0, t, float(round(days * DAY)), horizon)

    def describe(self) -> str:
        """Such as `once in 7 days`."""
        rates = [f"once in {span_text(self.period / DAY, 'day')}"] if self.period else []
        rates += [f"once in {1 / self.t:,.0f} values"] if self.t < 1 else []
        return " or ".join(rates) + ", whichever is rarer" * (len(rates) > 1)

    @property
    def slot(self) -> int:
        """With a horizon, one level holds for this many microseconds."""
        return max(1, min(600 * SECOND, self.horizon // (DAY // (600 * SECOND))))


INCIDENT = np.dtype(
    [
        ("start", "i8"),
        ("end", "i8"),
        ("peak", "f8"),
        ("level", "f8"),
        ("return_period", "f8"),  # days
        ("alarms", "i8"),
    ]
)

# The model sees y = sign * asinh(value / unit): a logarithm that also takes zeros and negatives.
STATE = np.dtype(
    [
        ("n", "i8"),  # values seen
        ("first", "i8"),  # time of the first
        ("last", "i8"),
        ("offset", "i8"),  # of the local clock from UTC, at the last value
        ("gaps", "f8", GAPS),  # the latest that were not zero
        ("n_gaps", "i8"),
        ("usual_gap", "f8"),  # their median
        ("step", "f8"),  # mean days from one value to the next, outages apart
        ("t", "f8"),  # the nominal probability of an alarm at one value
        ("scored", "i8"),  # values that had a level
        ("exceeded", "i8"),
        ("expected", "f8"),
        ("refitted", "i8"),  # n at the last refit
        ("aged", "i8"),  # n when old evidence was last discounted
        ("issued", "i8"),  # the first slot that has no prediction yet
        # The scale
        ("unit", "f8"),
        ("log_size", "f8"),
        ("n_sizes", "i8"),
        ("signed", "i8"),  # whether a value has been negative
        # Location and cycles
        ("base", "f8"),
        ("spread", "f8"),  # mean absolute deviation from the base and the cycles
        ("daily", "f8", HOURS),
        ("daily_rise", "f8", HOURS),  # how much more than usual values stray upwards
        ("daily_count", "f8", HOURS),
        ("weekly", "f8", WEEK_KNOTS),
        ("weekly_count", "f8", WEEK_KNOTS),
        ("weekly_match", "f8"),
        ("weekly_power", "f8"),
        ("weekly_trust", "f8"),  # their ratio: the share of the weekly cycle that recurs
        ("peaks", "f8", SLOTS),  # what recurs at one time of day, such as a backup
        ("peaks_today", "f8", SLOTS),
        ("today", "i8"),
        # Recent deviations
        ("previous", "f8"),  # the last value, and how many just before it were the same
        ("repeats", "i8"),
        ("latest", "f8"),
        ("fast", "f8"),
        ("medium", "f8"),
        ("slow", "f8"),
        ("recent_high", "f8"),
        ("day_high", "f8"),
        ("rise", "f8"),
        # The regression
        ("gram", "f8", (FEATURES, FEATURES)),
        ("moment", "f8", FEATURES),
        ("weights", "f8", FEATURES),
        # The tail of its residuals
        ("residuals", "f8", BINS),
        ("margin", "f8"),  # their quantile at the target
        ("excess", "f8"),  # their mean excess over the threshold
        ("shape", "f8"),
        ("feedback", "f8"),  # log of the factor on t that makes up for too many or few alarms
        # The tail of the values themselves
        ("values", "f8", BINS),
        ("centre", "f8"),
        ("high", "f8"),
        ("overall", "f8"),
        ("overall_excess", "f8"),
        ("record", "f8"),
        ("gain", "f8"),  # how far the conditional level lies under the overall one, on average
        ("room", "f8"),  # and how far the base does
        # The tail of a time's peers: the values at that time of day, on that kind of day
        ("peer_levels", "f8", LATEST),
        ("peers_fitted", "i8"),  # n when they were set
        # The open incident, if `alarms` is not 0
        *INCIDENT.descr,
        ("normal", "f8"),  # the location before it
        ("normal_spread", "f8"),
        ("allowance", "f8"),  # the level it broke, less the cycles
        ("decay", "f8"),  # mean excess and shape before it
        ("decay_shape", "f8"),
        ("steps", "i8"),
        ("lift", "f8"),  # mean height above normal
        ("deficit", "f8"),  # the evidence since `end` that it is over
    ]
)
