"""What `dxq monitor` watches for."""

from typing import Literal, Self

from pydantic import ConfigDict, Field, field_validator, model_validator

from dxq.settings.base import Options
from dxq.settings.flows import FlowOptions
from dxq.settings.question import in_periods, seconds_in, span_text
from dxq.settings.running import Names

_MAX_HORIZON_DAYS = 7
_RAREST = 1e-12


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
    tail: Literal["upper", "lower"] = Field("upper", description="Watch for highs or for lows.")
    horizon: str | None = Field(
        None,
        description="Set the levels for this long at a time, such as 1d at each midnight, and "
        "publish the coming ones in forecast.parquet and forecast.csv. Default: value by value.",
    )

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
        if not _RAREST <= (min(p, 1 - p) if self.tail == "lower" else 1 - p) <= 0.2:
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
        False, description="Exit with status 4 if the run finds an incident that is new."
    )


class Forget(Options):
    forget: Names = Field(
        (),
        description="Drop the history of this series, or of this flow day. Repeat it for several.",
    )


def rarity_text(days: float) -> str:
    """An incident's return period. Past a century, it only ranks incidents."""
    return "over 100 years" if days > 36_525 else span_text(days / 365.25, "year", digits=2)
