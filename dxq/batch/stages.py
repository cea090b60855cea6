"""The runner. A command is some stages, each of which maps items to results in a Dask bag."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import TypeVar

from dxq.batch.progress import Progress
from dxq.batch.workspace import Workspace
from dxq.engine.bag import DIED, Died, map_bag, partitioned
from dxq.engine.cluster import Engine
from dxq.errors import ClusterError

Item = TypeVar("Item")
Value = TypeVar("Value")

_UNITS_PER_PARTITION = (4, 128)  # the largest is about a second's work
_PARTITIONS_PER_CORE = 4


@dataclass(frozen=True)
class Runner:
    workspace: Workspace
    engine: Engine
    progress: Progress

    def stage(
        self,
        title: str,
        task: Callable[[Item], Value],
        partitions: Iterable[list[Item]],
        total: float,
        size: Callable[[Item], float] = lambda _: 1,
        if_deadly: Callable[[Item], Value] | None = None,
    ) -> Iterator[tuple[Item, Value]]:
        """Each item with its result, as they finish. `total` is the sum of their sizes.

        What the caller enters in the manifest is saved from time to time. An item that kills its
        worker has the result that `if_deadly` gives; without that, it ends the run.
        """
        with self.workspace.timed(title), self.progress.stage(title, total) as advance:
            for item, value in map_bag(self.engine, task, partitions):
                if isinstance(value, Died):
                    if if_deadly is None:
                        raise ClusterError(f"a task in the stage {title!r}: {DIED}")
                    value = if_deadly(item)
                yield item, value
                self.workspace.checkpoint()
                advance(size(item))

    def partition_size(self, units: int) -> int:
        least, most = _UNITS_PER_PARTITION
        return min(max(units // (_PARTITIONS_PER_CORE * self.engine.cores), least), most)

    def partitions(self, units: Iterable[Item], count: int) -> Iterator[list[Item]]:
        return partitioned(units, self.partition_size(count))


def in_order(numbered: Iterable[tuple[int, Value]]) -> Iterator[Value]:
    """Results by their numbers from 0, each as soon as those before it have come."""
    early: dict[int, Value] = {}
    due = 0
    for number, value in numbered:
        early[number] = value
        while due in early:
            yield early.pop(due)
            due += 1
