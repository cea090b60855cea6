"""Which variable of a gridded data set is analysed, and how."""

from typing import Literal

from pydantic import Field

from dxq.settings.base import Options, Several


class GridOptions(Options):
    variable: str | None = Field(None, description="The variable. Default: the only one over time.")
    dim: str | None = Field(None, description="The time dimension. Default: the one with dates.")
    missing: Several[float] = Field(
        (), description="Values that mean no value, besides those that the file declares."
    )
    per_period: float | None = Field(
        None, gt=0, description="Values a year. Default: judged from the times."
    )
    zeros: Literal["drop", "keep"] = Field(
        "keep", description="Drop zeros, such as dry days, so that p is for the other values."
    )
    selectors: Several[Literal["qs", "cv1", "cv2"]] = Field(
        (), description="Also map these selectors of the paper, which are fitted cell by cell."
    )
