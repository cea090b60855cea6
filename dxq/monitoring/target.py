"""What a series is watched for."""

import math
from typing import NamedTuple, Self

from dxq.monitoring.watch import HIGH, LOW
from dxq.series import DAY, SECOND
from dxq.settings.monitor import MonitorOptions, per_day
from dxq.settings.question import in_periods, seconds_in, span_text

# The default target, which is also as far as one series sees its own tail.
OWN_T, OWN_PERIOD = 0.001, 7 * DAY
MAX_T = 0.2
_BUDGET_WINDOWS = ("1h", "3h")
_SIDES = {"upper": (HIGH,), "lower": (LOW,), "both": (HIGH, LOW)}


class Target(NamedTuple):
    """Values exceed the level with probability `t`, or once in `period`, whichever is rarer."""

    t: float = OWN_T
    period: float = 0.0  # microseconds; 0 if only `t` counts
    horizon: int = 0  # microseconds for which levels are set at a time; 0 for the next value

    @classmethod
    def of(cls, options: MonitorOptions, period: str) -> Self:
        """`period` is what a bare return period counts: `year` or `day`."""
        t, days = OWN_T, OWN_PERIOD / DAY
        if options.p is not None:
            t, days = min(options.p, 1 - options.p), 0.0
        elif options.return_period is not None:
            t = 1.0
            days = in_periods(options.return_period, period) * (365.25 if period == "year" else 1)
        horizon = round(seconds_in(options.horizon) * SECOND) if options.horizon else 0
        return cls(t, float(round(days * DAY)), horizon)

    def describe(self) -> str:
        """Such as `once in 7 days`."""
        rates = [f"once in {span_text(self.period / DAY, 'day')}"] if self.period else []
        rates += [f"once in {1 / self.t:,.0f} values"] if self.t < 1 else []
        return " or ".join(rates) + ", whichever is rarer" * (len(rates) > 1)

    @property
    def is_far(self) -> bool:
        """Whether, at some spacing, it is rarer than the default, and needs the fleet's tail."""
        return self.t < OWN_T or self.period > OWN_PERIOD

    @property
    def slot(self) -> int:
        """With a horizon, one level holds for this many microseconds."""
        return max(1, min(600 * SECOND, self.horizon // (DAY // (600 * SECOND))))


class Setup(NamedTuple):
    """All that the options ask of a monitor."""

    target: Target = Target()
    sides: tuple[int, ...] = (HIGH,)
    windows: tuple[int, ...] = ()  # microseconds, rising
    min_value: float = -math.inf
    budget: float = 0.0  # events a day; 0 for none
    settle: int = 0  # microseconds

    @classmethod
    def of(cls, options: MonitorOptions, period: str) -> Self:
        windows = options.windows or _BUDGET_WINDOWS * bool(options.budget)
        return cls(
            Target.of(options, period),
            _SIDES[options.watched_tail],
            tuple(sorted({round(seconds_in(each) * SECOND) for each in windows})),
            -math.inf if options.min_value is None else options.min_value,
            per_day(options.budget) if options.budget else 0.0,
            round(seconds_in(options.settle) * SECOND) if options.settle else 0,
        )

    @property
    def of_levels(self) -> list[object]:
        """What a series' own state depends on, as JSON holds it."""
        lists = map(list, (self.target, self.sides, self.windows))
        return [*lists, str(self.min_value), bool(self.budget), self.settle]
