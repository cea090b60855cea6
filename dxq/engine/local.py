"""The worker processes of a local cluster.

They are plain child processes rather than Dask's nannies, for three reasons: they import while
the client does, they stop at once even in the middle of a task, and a script that calls
``dxq.run`` needs no ``__main__`` guard.

A worker is ``python -m dxq.engine.local``. From standard input it reads a line of modules to import
while its parent starts the scheduler, then the scheduler's address. It ends when that input closes,
however the parent ended.
"""

import gc
import glob
import logging
import os
import signal
import subprocess
import sys
import tempfile
import threading
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from importlib import import_module

DASK_SETTINGS: dict[str, object] = {
    "distributed.scheduler.allowed-failures": 0,  # the bag retries, and finds the item at fault
    "distributed.scheduler.worker-ttl": None,  # a dead local worker closes its connection
    "distributed.scheduler.http.routes": [],
    "distributed.worker.http.routes": [],
    "distributed.worker.profile.enabled": False,
    "distributed.admin.low-level-log-length": 0,
}

# dxq hands out the cores itself; a library's own thread pool would only oversubscribe them.
_ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")
_WATCH_SECONDS = 0.1

# Up to here, one process is done before a cluster has started and made up for it.
_SMALL_BYTES = 2_000_000
_SMALL_FILES = 16


def collect_garbage_seldom() -> None:
    """For dxq's own processes: by default a quarter of their start-up goes to idle collections."""
    gc.set_threshold(200_000)


class LocalWorkers:
    """Keeps a number of worker processes alive until closed."""

    def __init__(self) -> None:
        self._home = tempfile.TemporaryDirectory(prefix="dxq-", ignore_cleanup_errors=True)
        self._log = os.path.join(self._home.name, "workers.log")
        self._processes: list[subprocess.Popen[bytes]] = []
        self._told: list[str] = []
        self._changing = threading.Lock()
        self._closed = threading.Event()
        self.grow_to(1)
        threading.Thread(target=self._replace_the_dead, daemon=True).start()

    def grow_to(self, count: int) -> None:
        with self._changing:
            while len(self._processes) < count:
                self._processes.append(self._start())

    def tell(self, line: str) -> None:
        """Send a line to every worker, present or future."""
        with self._changing:
            self._told.append(line)
            for process in self._processes:
                _send(process, line)

    def last_words(self) -> str:
        """The last line that any worker wrote to standard error."""
        with open(self._log, errors="replace") as log:
            return log.read().strip().rpartition("\n")[2]

    def close(self) -> None:
        self._closed.set()
        with self._changing:
            for process in self._processes:
                process.kill()
            for process in self._processes:
                process.communicate()
            self._processes.clear()
        self._home.cleanup()

    def _start(self) -> subprocess.Popen[bytes]:
        environment = {
            **_ONE_THREAD,
            **os.environ,
            "PYTHONPATH": os.pathsep.join(filter(None, sys.path)),
            "DASK_TEMPORARY_DIRECTORY": self._home.name,
        }
        # Ctrl-C reaches the whole process group. The child inherits this mask and leaves it to us.
        mask = signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT})
        try:
            with open(self._log, "ab") as log:
                process = subprocess.Popen(
                    [sys.executable, "-P", "-m", "dxq.engine.local"],
                    bufsize=0,
                    stdin=subprocess.PIPE,
                    stdout=log,
                    stderr=log,
                    env=environment,
                )
        finally:
            signal.pthread_sigmask(signal.SIG_SETMASK, mask)
        for line in self._told:
            _send(process, line)
        return process

    def _replace_the_dead(self) -> None:
        while not self._closed.wait(_WATCH_SECONDS):
            with self._changing:
                for place, process in enumerate(self._processes):
                    if process.poll() is not None and not self._closed.is_set():
                        process.communicate()
                        self._processes[place] = self._start()


def _send(process: subprocess.Popen[bytes], line: str) -> None:
    if process.stdin:
        with suppress(BrokenPipeError):  # it is already dead, and will be replaced
            process.stdin.write(f"{line}\n".encode())


def is_small(sizes: Iterable[int]) -> bool:
    """Whether files of these sizes are too little work for a cluster."""
    total = 0
    for count, size in enumerate(sizes, 1):
        total += size
        if total > _SMALL_BYTES or count > _SMALL_FILES:
            return False
    return True


_unused: list[LocalWorkers] = []


@contextmanager
def head_start(arguments: Sequence[str] = ("--workers",)) -> Iterator[None]:
    """Let a first worker load Dask while the command still checks its options and input, unless
    its arguments show that it will need none."""
    flags = {word.partition("=")[0] for word in arguments}
    if "--scheduler" not in flags and ("--workers" in flags or not is_small(_sizes(arguments))):
        with suppress(OSError):  # the run will meet it again, and report it
            _unused.append(LocalWorkers())
    try:
        yield
    finally:
        close_unused()


def _sizes(arguments: Sequence[str]) -> Iterator[int]:
    """The sizes of the files that a command line names as input. A URL may hold anything."""
    for before, word in zip(["", *arguments], arguments, strict=False):
        if before == "--out":
            continue
        if "://" in word:
            yield sys.maxsize
        for path in [word] if os.path.exists(word) else glob.iglob(word):
            with suppress(OSError):
                if not os.path.isdir(path):
                    yield os.path.getsize(path)
                for folder, _, names in os.walk(path):
                    yield from (os.path.getsize(os.path.join(folder, name)) for name in names)


def start_workers() -> LocalWorkers:
    return _unused.pop() if _unused else LocalWorkers()


def close_unused() -> None:
    if _unused:
        _unused.pop().close()


def _end_with_parent() -> None:
    sys.stdin.read()
    os._exit(0)


async def _serve(address: str) -> None:
    import dask
    from distributed import Worker

    dask.config.set(DASK_SETTINGS)
    # With a memory limit, a worker pauses for good once a library holds memory it cannot spill.
    worker = await Worker(
        address, nthreads=1, memory_limit=0, host="127.0.0.1", dashboard_address="127.0.0.1:0"
    )
    await worker.finished()
    os._exit(0)  # a task that is still running would keep the process alive


def _work() -> None:
    import asyncio

    logging.disable()
    collect_garbage_seldom()
    import_module("distributed")
    for module in sys.stdin.readline().split():
        import_module(module)
    if address := sys.stdin.readline().strip():
        threading.Thread(target=_end_with_parent, daemon=True).start()
        asyncio.run(_serve(address))


if __name__ == "__main__":
    _work()
