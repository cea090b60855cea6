"""Work in memory on all cores, without Dask. Long work shows its progress on standard error.

Threads suit work that is mostly in kernels, which release the GIL. Other work needs processes.
"""

import math
import multiprocessing
import sys
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import TypeVar

from dxq.engine.bag import partitioned
from dxq.engine.cluster import usable_cores
from dxq.engine.local import child_environment

_Item = TypeVar("_Item")
_Done = TypeVar("_Done")
OnChunk = Callable[[Sequence[_Item]], list[_Done]]

_LONGEST_CHUNK = 64
_START_SECONDS = 2.5  # about what a process takes to import and to load the kernels
_QUIET_SECONDS = 2.0
_MANY_UNITS = 20  # fewer take long only while the kernels load


def one_by_one(work: Callable[[_Item], _Done]) -> OnChunk[_Item, _Done]:
    return partial(_each, work)


def _each(work: Callable[[_Item], _Done], chunk: Sequence[_Item]) -> list[_Done]:
    return [work(item) for item in chunk]


def in_threads(work: OnChunk[_Item, _Done], items: Sequence[_Item], title: str = "") -> list[_Done]:
    """The results in the order of the items. Without a title, no progress is shown."""
    if len(items) < 2:
        return work(items)
    pool = ThreadPoolExecutor(usable_cores())
    try:
        return _gathered(pool.map(work, _chunks(items, 2)), _Progress(title, len(items)))
    finally:
        pool.shutdown(cancel_futures=True)


def in_processes(
    work: OnChunk[_Item, _Done], items: Sequence[_Item], title: str = ""
) -> list[_Done]:
    """As `in_threads`, for work that can be pickled. Work that proves short stays here."""
    return _gathered(_here_or_in_processes(work, _chunks(items, 8)), _Progress(title, len(items)))


def _here_or_in_processes(
    work: OnChunk[_Item, _Done], chunks: Sequence[Sequence[_Item]]
) -> Iterator[list[_Done]]:
    cores = (
        1 if multiprocessing.current_process().daemon else usable_cores()
    )  # it may have no child
    for place, chunk in enumerate(chunks):
        started = time.monotonic()
        yield work(chunk)
        saved = (time.monotonic() - started) * (len(chunks) - 1 - place) * (1 - 1 / cores)
        if place and saved > _START_SECONDS:  # the first chunk may have loaded the kernels
            import loky  # unlike multiprocessing, it needs no `__main__` guard in a script

            pool = loky.get_reusable_executor(cores, env=child_environment())
            yield from pool.map(work, chunks[place + 1 :])
            return


def _gathered(chunks: Iterable[list[_Done]], show: "_Progress") -> list[_Done]:
    done: list[_Done] = []
    for results in chunks:
        done += results
        show(len(done))
    return done


def _chunks(items: Sequence[_Item], per_core: int) -> list[Sequence[_Item]]:
    size = min(math.ceil(len(items) / usable_cores() / per_core), _LONGEST_CHUNK) or 1
    return list(partitioned(items, size))


class _Progress:
    def __init__(self, title: str, total: int) -> None:
        self._title, self._total, self._is_shown = title, total, False
        is_told = title and total >= _MANY_UNITS
        self._due = time.monotonic() + _QUIET_SECONDS if is_told else math.inf
        # A terminal or a notebook redraws the line; a log gets one now and then.
        self._redraws = bool(sys.stderr and sys.stderr.isatty()) or "ipykernel" in sys.modules

    def __call__(self, count: int) -> None:
        is_last = count == self._total
        if self._is_shown if is_last else time.monotonic() > self._due:
            line = f"dxq: {self._title}: {count:,} of {self._total:,} units"
            end = "\r" if self._redraws and not is_last else "\n"
            print(line, end=end, file=sys.stderr, flush=True)
            self._due, self._is_shown = time.monotonic() + (0.2 if self._redraws else 10.0), True
