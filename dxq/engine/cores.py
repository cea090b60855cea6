"""Work in memory on all cores, without Dask. Long work shows its progress on standard error.

Threads suit work that is mostly in kernels, which release the GIL. Other work needs processes.
These are plain children, not multiprocessing's, so that a script needs no ``__main__`` guard, and
nobody waits for one to start or to end.
"""

import math
import os
import pickle
import subprocess
import sys
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager, suppress
from functools import partial
from typing import IO, Any, TypeVar

from dxq.engine.bag import partitioned
from dxq.engine.cluster import usable_cores
from dxq.engine.local import child_environment, collect_garbage_seldom

_Item = TypeVar("_Item")
_Done = TypeVar("_Done")
OnChunk = Callable[[Sequence[_Item]], list[_Done]]

_LONGEST_CHUNK = 64
_START_SECONDS = 1.5  # about what a process takes to import and to load the kernels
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
    done: list[_Done] = []
    show, pool = _Progress(title, len(items)), ThreadPoolExecutor(usable_cores())
    try:
        for results in pool.map(work, _chunks(items, 2)):
            done += results
            show(len(done))
    finally:
        pool.shutdown(cancel_futures=True)
    return done


def in_processes(
    work: OnChunk[_Item, _Done], items: Sequence[_Item], title: str = ""
) -> list[_Done]:
    """As `in_threads`, for work that can be pickled and is safe to repeat.

    This process begins at once, and others join in if it proves long. It ends by doing whatever
    they have not, so their errors, or their deaths, change nothing.
    """
    chunks, show = _chunks(items, 16), _Progress(title, len(items))
    done: dict[int, list[_Done]] = {}
    untaken, helpers = iter(list(enumerate(chunks))), 0  # a list's iterator suits threads
    with ExitStack() as stack:
        for count, (place, chunk) in enumerate(untaken):
            done[place] = work(chunk)
            if not count:  # the first may have loaded the kernels, and says nothing of the pace
                started = time.monotonic()
            left = (time.monotonic() - started) / max(count, 1) * (len(chunks) - 1 - place)
            while helpers + 1 < min(usable_cores(), left / _START_SECONDS):
                helpers += 1
                with suppress(OSError):
                    stack.enter_context(_helper(work, untaken, done))
            show(min(len(done) * len(chunks[0]), len(items) - 1))
        results = [done[at] if at in done else work(chunk) for at, chunk in enumerate(chunks)]
    show(len(items))
    return [result for own in results for result in own]


def _chunks(items: Sequence[_Item], per_core: int) -> list[Sequence[_Item]]:
    size = min(math.ceil(len(items) / usable_cores() / per_core), _LONGEST_CHUNK) or 1
    return list(partitioned(items, size))


@contextmanager
def _helper(work: Any, untaken: Iterator[tuple[int, Any]], done: dict[int, Any]) -> Iterator[None]:
    """A process that takes chunks until the block ends."""
    process = subprocess.Popen(
        [sys.executable, "-P", "-m", __name__],
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        stderr=subprocess.DEVNULL,
        env=child_environment(),
    )

    def ask(message: Any) -> Any:
        assert process.stdin and process.stdout
        _send(message, process.stdin)
        return pickle.load(process.stdout)

    def feed() -> None:
        with suppress(Exception):
            ask(work)
            for place, chunk in untaken:
                done[place] = ask(chunk)

    feeder = threading.Thread(target=feed, daemon=True)
    with suppress(BrokenPipeError), process:
        try:
            feeder.start()
            yield
        finally:
            process.kill()
            with suppress(RuntimeError):  # it never started
                feeder.join()


def _send(message: Any, pipe: IO[bytes]) -> None:
    pipe.write(pickle.dumps(message, pickle.HIGHEST_PROTOCOL))
    pipe.flush()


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


def _serve() -> None:
    collect_garbage_seldom()
    answers = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)  # so that nothing printed can get among them
    work = pickle.load(sys.stdin.buffer)
    _send(None, answers)
    while True:  # until the pipe closes
        _send(work(pickle.load(sys.stdin.buffer)), answers)


if __name__ == "__main__":
    _serve()
