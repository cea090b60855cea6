"""How flow logs become days of bytes per second."""

from typing import Literal
from zoneinfo import ZoneInfo

from pydantic import Field, field_validator

from dxq.settings.base import Several
from dxq.settings.tables import TextOptions


class FlowOptions(TextOptions):
    format: Literal["auto", "lanl", "lanl2015", "nfdump", "zeek", "argus", "vpc", "table"] = Field(
        "auto", description="The files' format, where it is not recognised from their content."
    )
    bin: int | None = Field(
        None, description="Seconds in a bucket. Default: 1, or the bucket of a stored series."
    )
    timezone: str = Field("UTC", description="The zone whose midnight ends a day.")
    file_timezone: str | None = Field(
        None, description="The zone of times that are written without one. Default: --timezone."
    )
    attribute: Literal["start", "spread"] = Field(
        "start", description="Charge a flow's bytes to its first second, or spread them over it."
    )
    on_bad_rows: Literal["fail", "skip"] = Field(
        "fail", description="Whether a malformed row fails its file, or is counted and skipped."
    )
    time_column: str | None = Field(
        None, description="The column with a flow's start, or those of its date and time of day."
    )
    bytes_column: Several[str] = Field(
        (), description="The column with a flow's bytes. Two are added, one for each direction."
    )
    duration_column: str | None = Field(
        None, description="The column with a flow's duration in seconds, or with its end time."
    )

    @field_validator("bin")
    @classmethod
    def _divides_a_day(cls, seconds: int | None) -> int | None:
        if seconds is not None and (seconds < 1 or 86_400 % seconds):
            raise ValueError("give a number of seconds that divides a day, such as 10, 60 or 300")
        return seconds

    @field_validator("timezone", "file_timezone")
    @classmethod
    def _known_zone(cls, name: str | None) -> str | None:
        if name is None:
            return None
        try:
            return ZoneInfo("UTC" if name.upper() == "UTC" else name).key
        except (KeyError, ValueError, OSError):
            raise ValueError(f"{name!r} is not a time zone such as UTC or Europe/Berlin") from None

    @field_validator("bytes_column")
    @classmethod
    def _one_per_direction(cls, names: tuple[str, ...]) -> tuple[str, ...]:
        if len(names) > 2 or len(set(names)) < len(names):
            raise ValueError("give one column, or two different ones")
        return names
