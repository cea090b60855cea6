"""What a run of the `dxq` command costs."""

import subprocess
import sys
import time
from contextlib import suppress
from dataclasses import dataclass

import psutil


@dataclass(frozen=True)
class Cost:
    seconds: float
    client_mb: float  # the local scheduler runs in the client's process
    worker_mb: float

    def __str__(self) -> str:
        memory = f"client and scheduler {self.client_mb:.0f} MB, worker {self.worker_mb:.0f} MB"
        return f"{self.seconds:.1f} s; peak memory: {memory}"


def measure(*arguments: object, watch_memory: bool = True) -> Cost:
    """Watching the memory takes a few percent of a core from the run."""
    started = time.perf_counter()
    command = [sys.executable, "-m", "dxq", *map(str, arguments)]
    client = psutil.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
    client_peak = worker_peak = 0
    while watch_memory and client.poll() is None:
        with suppress(psutil.NoSuchProcess):
            client_peak = max(client_peak, client.memory_info().rss)
            worker_peak = max(
                [worker_peak, *(one.memory_info().rss for one in client.children(recursive=True))]
            )
        time.sleep(0.05)
    if client.wait():
        sys.exit(f"{command} exited with {client.returncode}")
    return Cost(time.perf_counter() - started, client_peak / 1e6, worker_peak / 1e6)
