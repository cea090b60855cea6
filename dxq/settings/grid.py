"""Which variable of a gridded data set is analysed."""

from pydantic import Field

from dxq.settings.base import Options


class GridOptions(Options):
    variable: str | None = Field(None, description="The variable. Default: the only one over time.")
