"""The worker processes of a local cluster.

They are plain child processes rather than Dask's nannies, for three reasons: they import while
the client does, they stop at once even in the middle of a task, and a script that calls
``dxq.run`` needs no ``__main__`` guard.
"""

import gc
import os
import signal
import subprocess
import sys
import tempfile
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress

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
                    [sys.executable, "-P", "-m", "dxq.engine.worker"],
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


_spare: list[LocalWorkers] = []


@contextmanager
def head_start() -> Iterator[None]:
    """Let a first worker load Dask while the command still checks its options and input."""
    _spare.append(LocalWorkers())
    try:
        yield
    finally:
        dismiss_spare()


def hire() -> LocalWorkers:
    return _spare.pop() if _spare else LocalWorkers()


def dismiss_spare() -> None:
    if _spare:
        _spare.pop().close()
