"""How units are grouped into partitions, and how days follow one another."""

import re
from collections.abc import Iterable, Iterator
from datetime import date
from typing import TypeVar

from dxq.engine.bag import partitioned
from dxq.engine.cluster import Engine

Item = TypeVar("Item")

# At some 15 ms a unit, the largest partition is about a second's work.
_MOST_PER_PARTITION = 64
_LEAST_PER_PARTITION = 4


def partition_units(units: Iterable[Item], count: int, engine: Engine) -> Iterator[list[Item]]:
    size = min(max(count // (4 * engine.cores), _LEAST_PER_PARTITION), _MOST_PER_PARTITION)
    return partitioned(units, size)


def day_number(unit: str) -> tuple[str, int] | None:
    """A day's calendar and its place there. LANL's days and dated days have one calendar each."""
    if match := re.fullmatch(r"day-(\d+)", unit):
        return "numbered", int(match[1])
    try:
        return "dated", date.fromisoformat(unit).toordinal()
    except ValueError:
        return None
