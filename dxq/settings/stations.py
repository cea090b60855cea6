"""Which GHCN-Daily stations and values are used, and how their files are read."""

import re
from typing import Literal

from pydantic import Field, field_validator

from dxq.settings.base import Options, Several
from dxq.settings.question import Season
from dxq.settings.tables import TextOptions

# Two letters for the country, then nine characters. Some CoCoRaHS ids hold lower case or "_".
STATION_ID = "[A-Za-z]{2}[A-Za-z0-9_-]{9}"


def _require(codes: tuple[str, ...], pattern: str, expected: str) -> tuple[str, ...]:
    for code in codes:
        if not re.fullmatch(pattern, code):
            raise ValueError(f"{code!r} is not {expected}")
    return tuple(code.upper() for code in codes)


class StationChoice(Options):
    """A station is chosen when it passes every test that is given."""

    element: str = Field("PRCP", description="GHCN element, such as PRCP, TMAX, TMIN or SNOW.")
    station: Several[str] = Field((), description="Only the stations with these ids.")
    state: Several[str] = Field((), description="Only these US states or Canadian provinces: CA.")
    country: Several[str] = Field(
        (), description="Only these countries, by the FIPS code that begins an id: US, UK, GM."
    )
    bbox: Several[float] = Field((), description="Only within WEST,SOUTH,EAST,NORTH, in degrees.")
    min_years: int = Field(0, ge=0, description="Only stations with this many years of record.")

    @field_validator("element")
    @classmethod
    def _check_element(cls, element: str) -> str:
        return _require((element,), "[A-Za-z0-9]{4}", "an element such as PRCP or TMAX")[0]

    @field_validator("station")
    @classmethod
    def _check_ids(cls, ids: tuple[str, ...]) -> tuple[str, ...]:
        bare = tuple(station.upper().removeprefix("GHCND:") for station in ids)
        return _require(bare, STATION_ID, "a station id of 11 characters, such as USC00040693")

    @field_validator("state", "country")
    @classmethod
    def _check_codes(cls, codes: tuple[str, ...]) -> tuple[str, ...]:
        return _require(codes, "[A-Za-z]{2}", "a code of two letters")

    @field_validator("bbox")
    @classmethod
    def _check_box(cls, box: tuple[float, ...]) -> tuple[float, ...]:
        # West may lie east of east: such a box crosses the 180th meridian.
        if box and not (
            len(box) == 4 and max(abs(box[0]), abs(box[2])) <= 180 and -90 <= box[1] <= box[3] <= 90
        ):
            raise ValueError("write WEST,SOUTH,EAST,NORTH in degrees, such as -124.5,32.5,-114,42")
        return box


class StationOptions(Season, TextOptions, StationChoice):
    units: Literal["metric", "standard", "stored"] | None = Field(
        None,
        description="Units of an export that does not name them: metric (mm, °C), standard "
        "(inches, °F) or stored (NOAA's tenths). Results are always metric.",
    )
    format: Literal["dly", "by_station", "by_year", "parquet", "access", "cdo"] | None = Field(
        None, description="Form of the data files. Default: recognised from each file's content."
    )
    station_list: str | None = Field(
        None, description="Path of ghcnd-stations.txt, for names, states and coordinates."
    )
    zeros: Literal["drop", "keep"] | None = Field(
        None, description="Default: drop the zeros of rain and snow, and keep all others."
    )
    keep_flagged: bool = Field(False, description="Keep values that failed NOAA's quality checks.")
    on_bad_rows: Literal["fail", "skip"] = Field(
        "fail", description="Whether a malformed row fails its file, or is counted and skipped."
    )


class StationSplit(Options):
    backtest_years: int = Field(80, ge=4, description="Years with data that a station needs.")
    backtest_size: int = Field(500, ge=1, description="Training values that a station needs.")
