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
from functools import cache, partial
from itertools import count, islice
from queue import Empty, SimpleQueue
from typing import Any, Generic, TypeVar

from dxq import jit
from dxq.engine.cluster import COMPILING, LOST, Engine
from dxq.errors import ClusterError, DxqError
from dxq.version import METHOD_VERSION, __version__

Item = TypeVar("Item")
Value = TypeVar("Value")

# Partitions that the scheduler knows at a time, per core. This keeps its memory and ours flat.
_WINDOW = 4
_TRIES_ALONE = 2
_POLL_SECONDS = 1.0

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


def _apply(function: Callable[[Any], Any], items: list[Any], versions: tuple[str, int]) -> bytes:
    if versions != (__version__, METHOD_VERSION):  # it joined after the preflight check
        raise ClusterError(f"a worker has dxq {__version__}; install {versions[0]} on every worker")
    jit.on_compile = _report_compiling
    return pickle.dumps([function(item) for item in items])  # Dask would walk through each value


@cache
def _report_compiling() -> None:
    from distributed import get_worker

    with suppress(ValueError):  # the worker has closed, and its process goes on
        get_worker().log_event(COMPILING, None)


class _Bag(Generic[Item, Value]):
    def __init__(self, engine: Engine, function: Callable[[Item], Value]) -> None:
        self._engine, self._function = engine, function
        self._client: Any = engine.client
        self._order = count()
        self._finished: SimpleQueue[Any] = SimpleQueue()
        self._running: dict[Any, list[Item]] = {}
        self._counted = self._staffed = 0.0  # when the cores were counted, and a worker last worked

    def run(
        self, partitions: Iterator[list[Item]], suspects: list[Item]
    ) -> Iterator[tuple[Item, Value]]:
        running = self._running
        retries: deque[Item] = deque()
        while True:
            if time.monotonic() > self._counted + _POLL_SECONDS:
                self._engine.count_cores()
                self._counted = time.monotonic()
            window = _WINDOW * self._engine.cores
            # Idle workers get a partition each before the others are put together.
            for limit in (self._engine.cores, window)[bool(running) :]:
                if len(running) > window // 2:
                    break
                room = limit - len(running)
                wave = [[retries.popleft()] for _ in range(min(room, len(retries)))]
                wave += islice(partitions, room - len(wave))
                self._engine.grow_to(len(running) + len(wave))
                self._submit(wave)
            if not running:
                return
            for future, values in self._collect(self._wait()):
                items = running.pop(future)
                if values is not None:
                    yield from zip(items, values, strict=True)
                else:
                    (suspects if len(items) == 1 else retries).extend(items)
                self._staffed = time.monotonic()

    def _submit(self, wave: list[list[Item]]) -> None:
        if not wave:
            return
        import dask.bag
        from dask.highlevelgraph import HighLevelGraph
        from distributed import futures_of

        # As bytes, the work is opaque to the scheduler, which therefore needs no dxq. The random
        # name keeps Dask from taking a retry for the failed task.
        name, versions = f"dxq-{uuid.uuid4().hex}", (__version__, METHOD_VERSION)
        calls = (pickle.dumps(partial(_apply, self._function, items, versions)) for items in wave)
        tasks: dict[Any, Any] = {
            (name, at): (operator.call, (pickle.loads, call)) for at, call in enumerate(calls)
        }
        with dask.annotate(priority={key: -next(self._order) for key in tasks}.get):
            bag = dask.bag.Bag(HighLevelGraph.from_collections(name, tasks), name, len(wave))
        for future in futures_of(self._client.persist(bag, optimize_graph=False)):
            self._running[future] = wave[future.key[1]]
            future.add_done_callback(self._finished.put)
        self._staffed = self._staffed or time.monotonic()

    def _wait(self) -> list[Any]:
        """The partitions that have finished, or none after a while."""
        try:
            finished = [self._finished.get(timeout=_POLL_SECONDS)]
        except Empty:
            self._check_workers()
            return []
        finished += [self._finished.get() for _ in range(self._finished.qsize())]
        finished = [future for future in finished if future in self._running]
        # Asking for a result that has left with its worker would wait for another, without limit.
        self._resubmit([future for future in finished if future.status in ("lost", "pending")])
        return [future for future in finished if future in self._running]

    def _check_workers(self) -> None:
        workers = self._engine.ask("identity")["workers"]
        # A paused worker ends the task that it has begun, and may then go on.
        paused = {
            address: worker
            for address, worker in workers.items()
            if worker["status"] == "paused"
            and not worker["metrics"].get("task_counts", {}).get("executing")
        }
        if len(paused) < len(workers):
            self._staffed = time.monotonic()
            if paused:
                self._take_back(list(paused))
        elif time.monotonic() - self._staffed > self._engine.worker_timeout:
            raise self._engine.no_workers(list(paused.values()))

    def _take_back(self, workers: list[str]) -> None:
        """Submit again what waits on paused workers, for Dask leaves some of it there for good."""
        keys = self._engine.ask("processing")
        held = {key for worker in workers for key in keys.get(worker, ())}
        self._resubmit([future for future in self._running if future.key in held])

    def _resubmit(self, futures: list[Any]) -> None:
        self._submit([self._running.pop(future) for future in futures])
        for future in futures:
            future.release()

    def _collect(self, futures: list[Any]) -> Iterator[tuple[Any, list[Value] | None]]:
        """Each partition's results, or None if its worker died."""
        from distributed import KilledWorker

        whole = [future for future in futures if future.status == "finished"]
        fetched = {}
        with suppress(Exception):  # asking one by one, below, tells which failed
            fetched = dict(zip(whole, self._client.gather(whole), strict=True))
        # What is done comes first, so that an error loses none of it.
        for future in sorted(futures, key=lambda future: future not in fetched):
            try:
                values = pickle.loads(fetched.pop(future, None) or future.result())
            except KilledWorker:
                values = None
            except CancelledError:
                raise ClusterError(LOST) from None
            except DxqError:
                raise
            except Exception as error:
                raise ClusterError(f"a worker could not do its work: {error!r}") from error
            finally:
                future.release()
            yield future, values
