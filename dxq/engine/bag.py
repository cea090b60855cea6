"""Runs a function over many small descriptions of work, as a Dask bag that survives its workers."""

import operator
import pickle
import time
import uuid
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import CancelledError
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from itertools import count, islice
from queue import Empty, SimpleQueue
from typing import Any, Generic, TypeVar

from dxq.engine.cluster import Engine
from dxq.errors import ClusterError, DxqError
from dxq.version import METHOD_VERSION, __version__

Item = TypeVar("Item")
Value = TypeVar("Value")

# Partitions that the scheduler knows at a time, per core. This keeps its memory and ours flat.
_WINDOW = 4
_TRIES_ALONE = 2
_POLL_SECONDS = 1.0

_LOST = "lost the Dask scheduler"
DIED = "its worker died every time it was tried, perhaps for lack of memory"


@dataclass(frozen=True)
class Died:
    """Stands for the result of an item that kills its worker."""


def partitioned(items: Iterable[Item], size: int) -> Iterator[list[Item]]:
    remaining = iter(items)
    while partition := list(islice(remaining, size)):
        yield partition


def map_bag(
    engine: Engine, function: Callable[[Item], Value], partitions: Iterable[list[Item]]
) -> Iterator[tuple[Item, Value | Died]]:
    """Yield each item with its result as partitions finish. The function must be safe to repeat.

    When a worker dies, Dask blames all that it held. Such partitions are split into single items,
    and an item blamed again is tried with nothing else running before it is given up.
    """
    if engine.client is None:
        yield from ((item, function(item)) for items in partitions for item in items)
        return
    bag = _Bag(engine, function)
    suspects: list[Item] = []
    yield from bag.run(iter(partitions), suspects)
    for item in suspects:
        for _ in range(_TRIES_ALONE):
            blamed: list[Item] = []
            yield from bag.run(iter([[item]]), blamed)
            if not blamed:
                break
        else:
            yield item, Died()


def map_bag_or_stop(
    engine: Engine,
    function: Callable[[Item], Value],
    partitions: Iterable[list[Item]],
    name: Callable[[Item], str],
) -> Iterator[tuple[Item, Value]]:
    """As `map_bag`, for work that cannot do without an item: one that kills its worker ends it."""
    for item, value in map_bag(engine, function, partitions):
        if isinstance(value, Died):
            raise ClusterError(f"{name(item)}: {DIED}")
        yield item, value


def _apply(function: Callable[[Any], Any], items: list[Any], versions: tuple[str, int]) -> Any:
    if versions != (__version__, METHOD_VERSION):  # it joined after the preflight check
        raise ClusterError(f"a worker has dxq {__version__}; install {versions[0]} on every worker")
    return [function(item) for item in items]


class _Bag(Generic[Item, Value]):
    def __init__(self, engine: Engine, function: Callable[[Item], Value]) -> None:
        self._engine, self._function = engine, function
        self._client: Any = engine.client
        self._order = count()
        self._finished: SimpleQueue[Any] = SimpleQueue()

    def run(
        self, partitions: Iterator[list[Item]], suspects: list[Item]
    ) -> Iterator[tuple[Item, Value]]:
        window = _WINDOW * self._engine.cores
        running: dict[Any, list[Item]] = {}
        retries: deque[Item] = deque()
        while True:
            if len(running) <= window // 2:
                room = window - len(running)
                wave = [[retries.popleft()] for _ in range(min(room, len(retries)))]
                wave += islice(partitions, room - len(wave))
                self._engine.grow_to(len(running) + len(wave))
                running.update(self._submit(wave))
            if not running:
                return
            future = self._next_finished()
            items = running.pop(future)
            values = _collect(future)
            if values is not None:
                yield from zip(items, values, strict=True)
            else:
                (suspects if len(items) == 1 else retries).extend(items)

    def _submit(self, wave: list[list[Item]]) -> Iterator[tuple[Any, list[Item]]]:
        import dask.bag

        # As bytes, the work is opaque to the scheduler, which therefore needs no dxq. The random
        # ending, which unpickling ignores, keeps Dask from taking a retry for the failed task.
        versions = (__version__, METHOD_VERSION)
        calls = [
            pickle.dumps(partial(_apply, self._function, items, versions)) + uuid.uuid4().bytes
            for items in wave
        ]
        bag = dask.bag.from_sequence(calls, partition_size=1).map(pickle.loads).map(operator.call)
        for partition, items in zip(bag.to_delayed(), wave, strict=False):
            future = self._client.compute(partition, priority=-next(self._order))
            future.add_done_callback(self._finished.put)
            yield future, items

    def _next_finished(self) -> Any:
        staffed = time.monotonic()
        while True:
            try:
                return self._finished.get(timeout=_POLL_SECONDS)
            except Empty:
                if self._has_workers():
                    staffed = time.monotonic()
                elif time.monotonic() - staffed > self._engine.worker_timeout:
                    raise self._engine.no_workers() from None

    def _has_workers(self) -> bool:
        client = self._client
        with suppress(Exception):
            if client.status == "running":
                return bool(client.nthreads())
        raise ClusterError(_LOST)


def _collect(future: Any) -> list[Any] | None:
    """A partition's results, or None if its worker died."""
    from distributed import KilledWorker

    try:
        [values] = future.result()
    except KilledWorker:
        return None
    except CancelledError:
        raise ClusterError(_LOST) from None
    except DxqError:
        raise
    except Exception as error:
        raise ClusterError(f"a worker could not do its work: {error!r}") from error
    finally:
        future.release()
    return list(values)
