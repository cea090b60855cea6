"""One series under watch: what it is watched for, and all that the monitor remembers of it."""

import math
from dataclasses import dataclass
from datetime import datetime
from typing import Any, NamedTuple, Self
from zoneinfo import ZoneInfo

import numpy as np
from numpy.typing import NDArray

from dxq.series import DAY, SECOND, Times
from dxq.settings.monitor import MonitorOptions
from dxq.settings.question import in_periods, seconds_in, span_text

Floats = NDArray[np.float64]
Counts = NDArray[np.float32]

METHOD = 2  # raise it when the levels change, so that stored states are not continued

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

_BLOCK = 1 << 18  # values per call of the kernel, which bounds the room kept for incidents
_QUARTER_HOUR = 900 * SECOND  # clocks change on these
_MAX_FORECAST = 1_000_000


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


@dataclass
class Tracker:
    target: Target
    state: NDArray[Any]  # one record of STATE
    rows: Floats  # predictions that await their time
    peers: Counts  # a histogram like `values` in each column; none without a horizon
    closed: NDArray[Any]  # the incidents that have ended, as INCIDENT

    @classmethod
    def start(cls, target: Target) -> Self:
        waiting = target.horizon // target.slot + 2 if target.horizon else 1
        rows = np.zeros((waiting, LEVEL + 1))
        peers = np.zeros((BINS, LATEST + 1 if target.horizon else 0), np.float32)
        return cls(target, np.zeros(1, STATE), rows, peers, np.zeros(0, INCIDENT))

    @classmethod
    def from_bytes(cls, target: Target, data: bytes) -> Self:
        tracker, at = cls.start(target), 0
        for part in (tracker.state, tracker.rows, tracker.peers):
            part[:] = np.frombuffer(data, part.dtype, part.size, at).reshape(part.shape)
            at += part.nbytes
        tracker.closed = np.frombuffer(data, INCIDENT, offset=at)
        return tracker

    def to_bytes(self) -> bytes:
        return b"".join(part.tobytes() for part in (self.state, self.rows, self.peers, self.closed))

    def advance(self, times: Times, values: Floats, clocks: Times | None = None) -> Floats:
        """The level of each value. Times must not fall, within a call or between calls.

        `clocks` are the times on the local clock, which the cycles follow.
        """
        from dxq.monitoring.kernel import advance  # a run with no new value is spared numba

        levels = np.empty(len(values))
        given = (times, times if clocks is None else clocks, values)
        for at in range(0, len(values), _BLOCK):
            block = slice(at, at + _BLOCK)
            time, clock, value = [
                np.array(each[block], kind)
                for each, kind in zip(given, ("i8", "i8", "f8"), strict=True)
            ]
            closed, slot = np.empty(len(time), INCIDENT), self.target.slot
            memory = (self.state, self.rows, self.peers)
            count = advance(*memory, self.target, slot, time, clock, value, levels[block], closed)
            self.closed = np.concatenate([self.closed, closed[:count]])
        return levels

    def alarms(self, values: Floats, levels: Floats) -> NDArray[np.bool_]:
        return np.isfinite(values) & (values > levels if self.target.sign > 0 else values < levels)

    def incidents(self) -> dict[str, NDArray[Any]]:
        """As columns. The last is `ongoing` if later values may still extend it."""
        is_open = self.state["alarms"] > 0
        columns = {
            name: np.concatenate([self.closed[name], self.state[name][is_open]])
            for name in INCIDENT.names or ()
        }
        return columns | {"ongoing": np.arange(len(columns["start"])) >= len(self.closed)}

    def forecast(self) -> dict[str, NDArray[Any]]:
        """The levels of the time steps within the horizon, as they stand now."""
        s = self.state[0]
        step = max(round(s["usual_gap"]), self.target.horizon // _MAX_FORECAST, 1)
        count = self.target.horizon // step if s["n_gaps"] else 0
        times = s["last"] + step * np.arange(1, count + 1)
        levels = self.from_bytes(self.target, self.to_bytes()).advance(times, times * np.nan)
        return {"time": times[~np.isnan(levels)], "level": levels[~np.isnan(levels)]}

    def summary(self) -> dict[str, Any]:
        """How the levels did, and whether to trust them."""
        s = self.state[0]
        alarms, expected = int(s["exceeded"]), float(s["expected"])
        ratio = alarms / expected if expected else math.nan
        flags, notes = [], []
        # The root of a Poisson count has a standard deviation of a half.
        root = math.sqrt(alarms + (alarms < expected))
        if abs(root - math.sqrt(expected)) > 1.75 and not 0.5 <= ratio <= 2:
            flags.append("too_many_alarms" if ratio > 1 else "too_few_alarms")
            notes.append(f"{alarms:,} alarms, where {expected:,.1f} were expected")
        if s["scored"] and s["t"] == MAX_T < self.target.t:
            notes.append(f"the return period is at most {1 / MAX_T:g} time steps, so that is used")
        if not s["scored"]:
            notes.append(f"{s['n']:,} values so far; levels start after six days or 1,500 values")
        return {
            "status": "ok" if s["scored"] else "skipped",
            "n": int(s["n"]),
            "alarms": alarms,
            "expected": expected,
            "ratio": ratio,
            "incidents": len(self.closed) + int(s["alarms"] > 0),
            "flags": ",".join(flags),
            "message": "; ".join(notes),
        }


def local_clock(times: Times, zone: str | None) -> Times:
    """What the clocks of a zone showed at times in UTC, which do not fall."""
    if zone in (None, "UTC") or not len(times):
        return times
    quarters = times // _QUARTER_HOUR
    starts = np.flatnonzero(np.diff(quarters, prepend=quarters[0] - 1))
    clock = ZoneInfo(str(zone))
    moments = (datetime.fromtimestamp(900 * each, clock) for each in quarters[starts].tolist())
    offsets = np.array([moment.utcoffset() for moment in moments], "m8[us]").astype(np.int64)
    return times + np.repeat(offsets, np.diff(starts, append=len(times)))
