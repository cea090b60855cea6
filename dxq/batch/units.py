"""How units are grouped into partitions."""

from collections.abc import Iterable, Iterator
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
