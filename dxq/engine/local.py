"""The worker processes of a local cluster.

They are not Dask's nannies, for four reasons: they import while the client does, they import once
for all of them, they stop at once even in the middle of a task, and a script that calls ``dxq.run``
needs no ``__main__`` guard.

``python -m dxq.engine.local`` imports and then forks the workers. It takes its orders from standard
input, and ends with its workers when that closes, however the client ended.
"""

import gc
import glob
import logging
import os
import select
import signal
import subprocess
import sys
import tempfile
import threading
import traceback
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from importlib import import_module
from typing import NoReturn

from dxq.errors import ClusterError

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
_COMMAND = (sys.executable, "-P", "-m", "dxq.engine.local")
_WATCH_SECONDS = 0.1

# Up to here, one process is done before a cluster has started and made up for it.
_SMALL_BYTES = 2_000_000
_SMALL_FILES = 16


def collect_garbage_seldom() -> None:
    """For dxq's own processes: by default a quarter of their start-up goes to idle collections."""
    gc.set_threshold(200_000)


def child_environment() -> dict[str, str]:
    """For a process that is to import what this one does, and to use one core."""
    places = (place or os.curdir for place in sys.path)
    return {**_ONE_THREAD, **os.environ, "PYTHONPATH": os.pathsep.join(places)}


class LocalWorkers:
    """Keeps a number of worker processes alive until closed."""

    def __init__(self) -> None:
        self._orders: dict[str, str] = {}
        self._count = 0
        self._changing = threading.Lock()
        self._closed = threading.Event()
        try:
            self._home = tempfile.TemporaryDirectory(prefix="dxq-", ignore_cleanup_errors=True)
            self._log = os.path.join(self._home.name, "workers.log")
            open(self._log, "x").close()
        except OSError as error:
            cause = f"the workers have no temporary space ({error.strerror})"
            raise ClusterError(f"{cause}: set TMPDIR to a folder that can be written") from None
        self._process = self._start()
        threading.Thread(target=self._restart_if_dead, daemon=True).start()

    def preload(self, modules: Sequence[str]) -> None:
        self._order("import", " ".join(modules))

    def serve(self, scheduler: str) -> None:
        self._order("scheduler", scheduler)

    def grow_to(self, count: int) -> None:
        if count > self._count:
            self._count = count
            self._order("count", str(count))

    def last_words(self) -> str:
        """The last line that any worker wrote to standard error."""
        with open(self._log, errors="replace") as log:
            return log.read().strip().rpartition("\n")[2]

    def close(self) -> None:
        self._closed.set()
        with self._changing:
            if self._process.returncode is None:
                self._process.terminate()
                self._process.communicate()
        self._home.cleanup()

    def _order(self, name: str, value: str) -> None:
        with self._changing:
            self._orders[name] = value
            _send(self._process, f"{name} {value}")

    def _start(self) -> subprocess.Popen[bytes]:
        environment = child_environment() | {"DASK_TEMPORARY_DIRECTORY": self._home.name}
        # Ctrl-C reaches the whole process group. The child inherits this mask and leaves it to us.
        mask = signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT})
        try:
            with open(self._log, "ab") as log:
                process = subprocess.Popen(
                    _COMMAND,
                    bufsize=0,
                    stdin=subprocess.PIPE,
                    stdout=log,
                    stderr=log,
                    env=environment,
                )
        finally:
            signal.pthread_sigmask(signal.SIG_SETMASK, mask)
        for name, value in self._orders.items():
            _send(process, f"{name} {value}")
        return process

    def _restart_if_dead(self) -> None:
        while not self._closed.wait(_WATCH_SECONDS):
            with self._changing:
                if not self._closed.is_set() and self._process.poll() is not None:
                    self._process.communicate()
                    self._process = self._start()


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
def head_start(arguments: Sequence[str]) -> Iterator[None]:
    """Let a first worker load Dask while the command still checks its options and input, unless
    its arguments show that it will need none."""
    flags = {word.partition("=")[0] for word in arguments}
    if "--scheduler" not in flags and ("--workers" in flags or not is_small(_sizes(arguments))):
        with suppress(ClusterError):  # the run will meet it again, and report it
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


def _supervise() -> NoReturn:
    """Keep as many workers alive as the client has asked for."""
    signal.signal(signal.SIGCHLD, signal.SIG_DFL)  # the client's may be ignored
    import_module("distributed")
    orders: dict[str, str] = {}
    workers: set[int] = set()
    unread, lifeline = b"", os.pipe()
    ending = threading.Event()
    while not ending.is_set():
        if select.select([0], [], [], _WATCH_SECONDS)[0]:
            if not (received := os.read(0, 1 << 16)):
                break
            *lines, unread = (unread + received).split(b"\n")
            orders.update(line.decode().partition(" ")[::2] for line in lines)
        for module in orders.pop("import", "").split():
            import_module(module)
        workers = {pid for pid in workers if not os.waitpid(pid, os.WNOHANG)[0]}
        while "scheduler" in orders and len(workers) < int(orders.get("count", 0)):
            signal.signal(signal.SIGTERM, lambda *_: ending.set())  # now there is more to end
            gc.freeze()  # so that the workers go on sharing these pages
            workers.add(os.fork() or _become_worker(orders["scheduler"], *lifeline))
    for pid in workers:
        os.kill(pid, signal.SIGKILL)
    for pid in workers:
        os.waitpid(pid, 0)
    os._exit(0)


def _become_worker(scheduler: str, lifeline: int, other_end: int) -> NoReturn:
    signal.signal(signal.SIGTERM, signal.SIG_DFL)
    os.close(other_end)
    if sys.platform == "darwin":  # whose system libraries do not survive a fork
        os.set_inheritable(lifeline, True)
        os.execv(sys.executable, [*_COMMAND, scheduler, str(lifeline)])
    _work(scheduler, lifeline)


def _work(scheduler: str, lifeline: int) -> NoReturn:
    import asyncio

    import dask
    from distributed import Worker

    def end_with_parent() -> None:
        os.read(lifeline, 1)
        os._exit(0)

    async def serve() -> None:
        # With a memory limit, a worker pauses for good once a library holds memory it cannot spill.
        loopback = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
        worker = await Worker(scheduler, nthreads=1, memory_limit=0, **loopback)  # type: ignore[arg-type]
        await worker.finished()
        os._exit(0)  # a task that is still running would keep the process alive

    try:
        threading.Thread(target=end_with_parent, daemon=True).start()
        dask.config.set(DASK_SETTINGS)
        asyncio.run(serve())
    except BaseException:
        traceback.print_exc()
    os._exit(1)


if __name__ == "__main__":
    logging.disable()
    collect_garbage_seldom()
    if sys.argv[1:]:
        _work(sys.argv[1], int(sys.argv[2]))
    _supervise()
