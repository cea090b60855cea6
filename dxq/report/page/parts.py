"""The content of the tiles and plain tables that templates/parts.html lays out."""

import math
from dataclasses import dataclass

from dxq.report.quantities import format_number


@dataclass(frozen=True)
class Tile:
    label: str
    value: str
    aside: str
    unit: str = ""  # the unit that the aside links to


@dataclass(frozen=True)
class Cell:
    text: str
    aside: str = ""  # in small print, such as a standard error
    best: bool = False
    unit: str = ""  # the unit that it links to


@dataclass(frozen=True)
class Table:
    head: list[str]
    rows: list[list[Cell | str]]
    words: int = 1  # how many columns hold words; those after them hold numbers
    highlight: str = ""  # the first cell of the row that stands out


def with_error(value: float, error: float, best: bool = False) -> Cell:
    aside = f"± {format_number(error, 2)}" if math.isfinite(error) else ""
    return Cell(format_number(value, 3), aside, best)
