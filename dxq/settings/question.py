"""What is asked of each sample."""

from typing import Literal

from pydantic import Field

from dxq.settings.base import Options, Several


class Question(Options):
    p: Several[float] = Field((), description="Target probability. Default: 1 - 1/(2n).")
    return_period: Several[float] = Field(
        (), description="Target as a return period: years for stations and series, days for flows."
    )
    tail: Literal["upper", "lower"] = Field("upper", description="Which extreme to predict.")
    seed: int = Field(0, ge=0, description="Seed of the random folds.")
    min_size: int = Field(100, description="Skip a unit with fewer usable values.")
    level: float = Field(0.9, gt=0, lt=1, description="Coverage of the interval.")
