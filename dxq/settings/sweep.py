"""Options that concern many units together."""

from pydantic import Field

from dxq.settings.base import Options


class Pooling(Options):
    pool: bool | None = Field(
        None,
        description="Learn the prior on the tail's shape from the units. Default: for stations.",
    )


class StationSplit(Options):
    backtest_years: int = Field(80, ge=4, description="Years with data that a station needs.")
    backtest_size: int = Field(500, ge=1, description="Training values that a station needs.")
