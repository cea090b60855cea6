"""What `dxq monitor` watches for."""

import math
from typing import Literal, Self

from pydantic import ConfigDict, Field, field_validator, model_validator

from dxq.settings.base import Options, Several
from dxq.settings.flows import FlowOptions
from dxq.settings.question import in_periods, seconds_in, span_text
from dxq.settings.running import Names

_MAX_HORIZON_DAYS = 7
_RAREST = 1e-12
MOST_WINDOWS = 4
_MOST_EVENTS = 10_000  # a day


def per_day(budget: str) -> float:
    """The events a day in a budget such as 5/d, or ValueError."""
    count, _, span = budget.partition("/")
    try:
        seconds = seconds_in(span if span.strip()[:1].isdigit() else f"1{span.strip()}")
        rate = float(count) * 86_400 / seconds
    except (ValueError, ZeroDivisionError):
        raise ValueError(f"write events per h, d or w, such as 5/d, not {budget!r}") from None
    if not 1 / 366 <= rate <= _MOST_EVENTS:
        raise ValueError(f"give from 1/y to {_MOST_EVENTS}/d, not {budget}")
    return rate


class MonitorOptions(Options):
    """The rate of alarms, and how far ahead levels are set."""

    model_config = ConfigDict(coerce_numbers_to_str=True)

    p: float | None = Field(
        None,
        description="Share of the values that stay within their level, such as 0.999. For the "
        "lower tail, 0.001 means the same.",
    )
    return_period: str | None = Field(
        None,
        description="Mean time between alarms, such as 12h or 30d. A bare number is years, or "
        "days for flows. Default: 7d or 1,000 values, whichever is longer.",
    )
    tail: Literal["upper", "lower", "both"] | None = Field(
        None,
        description="Watch for highs, for lows and silence, or for all. Default: upper, or both "
        "with a budget.",
    )
    horizon: str | None = Field(
        None,
        description="Set the levels for this long at a time, such as 1d at each midnight, and "
        "publish the coming ones in forecast.parquet and forecast.csv. Default: value by value.",
    )
    budget: str | None = Field(
        None, description="Notify about this many events for the whole fleet, such as 5/d or 20/w."
    )
    windows: Several[str] = Field(
        (),
        description="Also watch for values that stay high or low for so long, such as 1h,3h. "
        "Default: those two with a budget, and else none.",
    )
    min_value: float | None = Field(
        None, description="Raise nothing for a high under this, or for a fall from under it."
    )
    settle: str | None = Field(
        None,
        description="Hold back the values within this time of the latest, such as 10min, since "
        "they may still be filling.",
    )

    @property
    def watched_tail(self) -> str:
        return self.tail or ("both" if self.budget else "upper")

    @field_validator("budget")
    @classmethod
    def _budget(cls, given: str | None) -> str | None:
        if given is not None:
            per_day(given)
        return given

    @field_validator("windows")
    @classmethod
    def _windows(cls, given: tuple[str, ...]) -> tuple[str, ...]:
        if len(given) > MOST_WINDOWS or not all(1 <= seconds_in(one) <= 86_400 for one in given):
            raise ValueError(
                f"give up to {MOST_WINDOWS} times from 1s to 1d, not {','.join(given)}"
            )
        return given

    @field_validator("settle")
    @classmethod
    def _settle(cls, given: str | None) -> str | None:
        if given is not None and seconds_in(given) > 86_400:
            raise ValueError(f"give a time of up to 1d, not {given}")
        return given

    @field_validator("return_period")
    @classmethod
    def _period(cls, given: str | None) -> str | None:
        if given is not None and not 1e-7 < in_periods(given, "day") < 1e7:
            raise ValueError(f"give one positive length of time, such as 7d, not {given}")
        return given

    @field_validator("horizon")
    @classmethod
    def _horizon(cls, given: str | None) -> str | None:
        if given is not None and not 1 <= seconds_in(given) <= _MAX_HORIZON_DAYS * 86_400:
            raise ValueError(f"give a time from 1s to {_MAX_HORIZON_DAYS}d, not {given}")
        return given

    @model_validator(mode="after")
    def _one_target(self) -> Self:
        if (p := self.p) is None:
            return self
        if self.return_period is not None:
            raise ValueError("give p or a return period, not both: each sets the rate of alarms")
        if not _RAREST <= (min(p, 1 - p) if self.watched_tail != "upper" else 1 - p) <= 0.2:
            meant = p / 100 if 80 <= p < 100 else 1 - p if 0 < p <= 0.2 else 0.999
            raise ValueError(f"p must be at least 0.8 and under 1, such as {meant:.12g}, not {p:g}")
        return self


class Clock(Options):
    timezone: str | None = Field(
        None,
        description="For times in UTC or with a zone: the zone whose clock the daily and weekly "
        "cycles follow. Default: UTC.",
    )

    @field_validator("timezone")
    @classmethod
    def _known_zone(cls, name: str | None) -> str | None:
        return name and FlowOptions._known_zone(name)


class Signal(Options):
    fail_on_incident: bool = Field(
        False,
        description="Exit with status 4 if the run finds an incident that is new or, with a "
        "budget, notifies a new event.",
    )


class Ignore(Options):
    ignore: str | None = Field(
        None,
        description="A table of times that raise nothing and teach nothing, with the columns "
        "start, end and, unless it is for all series, unit.",
    )


class Keep(Options):
    keep: str | None = Field(
        None,
        description="Drop values, levels and incidents that are older than this, such as 90d. "
        "Default: keep all.",
    )

    @field_validator("keep")
    @classmethod
    def _long_enough(cls, given: str | None) -> str | None:
        if given is not None and not 7 * 86_400 <= seconds_in(given) <= 4e10:
            raise ValueError(f"give 7d to 1000y, since levels take six days to start, not {given}")
        return given


class Forget(Options):
    forget: Names = Field(
        (),
        description="Drop the history of this series, or of this flow day. Repeat it for several.",
    )


def rarity_text(days: float | None, at_least: bool | None = False) -> str:
    """An incident's return period. It has none if no value of it passed a level."""
    if days is None or math.isnan(days):
        return ""
    if days > 36_525:
        return "at least 100 years"
    return "at least " * bool(at_least) + span_text(days / 365.25, "year", digits=2)
