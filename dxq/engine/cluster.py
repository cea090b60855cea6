"""A connection to Dask: a local cluster that dxq starts and stops, or the user's own."""

import logging
import math
import os
import time
import warnings
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import TYPE_CHECKING, Any

from dxq.engine.local import DASK_SETTINGS, LocalWorkers, close_unused, start_workers
from dxq.errors import ClusterError, UsageError
from dxq.redact import redact
from dxq.settings.running import Cluster

if TYPE_CHECKING:
    from distributed import Client

_CONNECT_SECONDS = 10


@dataclass(frozen=True)
class Engine:
    client: "Client | None"  # None: the work is done in this process
    cores: int
    worker_timeout: float
    local: LocalWorkers | None = None

    def grow_to(self, tasks: int) -> None:
        """Start as many local workers as these tasks can keep busy."""
        if self.local:
            self.local.grow_to(min(tasks, self.cores))

    def no_workers(self) -> ClusterError:
        said = self.local.last_words() if self.local else ""
        return ClusterError(
            f"the cluster has had no worker for {self.worker_timeout:g} s (--worker-timeout)"
            + (f"; a worker's last words: {said}" if said else "")
        )


@cache
def usable_cores() -> int:
    """This process's share of the machine, allowing for affinity and container limits."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return min([cores or 1, *_cpu_quotas(Path("/sys/fs/cgroup"), Path("/proc/self/cgroup"))])


def _cpu_quotas(root: Path, membership: Path) -> Iterator[int]:
    """The limits, in whole cores, of this process's control group and of those above it."""
    limits = [[root / "cpu/cpu.cfs_quota_us", root / "cpu/cpu.cfs_period_us"]]  # version 1
    with suppress(OSError):
        group = Path(membership.read_text().strip().rpartition("::/")[2])
        limits += [[root / each / "cpu.max"] for each in (group, *group.parents)]
    for files in limits:
        with suppress(OSError, ValueError):  # no limit is "max", or -1
            quota, period = map(int, " ".join(file.read_text() for file in files).split())
            if quota > 0:
                yield math.ceil(quota / period)


@contextmanager
def connect(
    options: Cluster, tasks: int, preload: Sequence[str] = (), small: bool = False
) -> Iterator[Engine]:
    """Give an engine for a first `tasks` tasks. Local workers import `preload` as they start.

    Work that is `small` is done in this process, without Dask, unless the options ask for workers.
    """
    if small and not (options.scheduler or options.workers):
        close_unused()
        yield Engine(None, 1, options.worker_timeout)
        return
    with ExitStack() as stack:
        stack.enter_context(_without_dask_noise())
        if options.scheduler:
            close_unused()
            yield _join(options, stack)
        else:
            yield _start(options, tasks, preload, stack)


@contextmanager
def _without_dask_noise() -> Iterator[None]:
    def is_ours(name: str) -> bool:
        return name.partition(".")[0] not in ("distributed", "tornado", "asyncio")

    # Importing distributed sets its loggers' levels, so silence them where records are made.
    make_record = logging.getLogRecordFactory()

    def make_quiet_record(*args: Any, **kwargs: Any) -> logging.LogRecord:
        record = make_record(*args, **kwargs)
        if not is_ours(record.name or ""):
            record.levelno = -1
        return record

    logging.setLogRecordFactory(make_quiet_record)
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="distributed")
            yield
    finally:
        logging.setLogRecordFactory(make_record)


def _start(options: Cluster, tasks: int, preload: Sequence[str], stack: ExitStack) -> Engine:
    workers = start_workers()
    stack.callback(workers.close)
    workers.tell(" ".join(preload))
    cores = options.workers or usable_cores()
    workers.grow_to(min(tasks, cores))

    import dask
    from distributed import Client, LocalCluster

    stack.enter_context(dask.config.set(DASK_SETTINGS))
    cluster = LocalCluster(
        n_workers=0,
        host="127.0.0.1",
        scheduler_port=0,
        dashboard_address=None,
        scheduler_kwargs={"dashboard_address": "127.0.0.1:0"},
    )
    stack.callback(_close, cluster)
    workers.tell(cluster.scheduler_address)
    client = Client(cluster, set_as_default=False)
    stack.callback(_close, client)
    stack.callback(workers.close)  # first of all, or closing would wait for their tasks
    return Engine(client, cores, options.worker_timeout, workers)


def _join(options: Cluster, stack: ExitStack) -> Engine:
    from distributed import Client, Security

    security = None  # Dask then reads its own TLS configuration
    if options.tls_cert:
        security = Security(
            tls_ca_file=options.tls_ca_file,
            tls_client_cert=options.tls_cert,
            tls_client_key=options.tls_key,
            require_encryption=True,
        )
    try:
        client = Client(
            options.scheduler, security=security, timeout=_CONNECT_SECONDS, set_as_default=False
        )
    except (OSError, ValueError, TypeError, RuntimeError) as error:
        cause = error.__cause__ or error
        raise UsageError(
            redact(f"cannot connect to the Dask scheduler at {options.scheduler}: {cause}")
        ) from None
    stack.callback(_close, client)
    return Engine(client, _wait_for_cores(client, options), options.worker_timeout)


def _wait_for_cores(client: "Client", options: Cluster) -> int:
    wanted = options.workers or 1
    deadline = time.monotonic() + options.worker_timeout
    while len(threads := client.nthreads()) < wanted:
        if time.monotonic() > deadline:
            raise ClusterError(
                f"the scheduler has {len(threads)} of the {wanted} workers needed after "
                f"{options.worker_timeout:g} s (--worker-timeout)"
            )
        time.sleep(0.2)
    return sum(threads.values())


def _close(part: Any) -> None:
    with suppress(Exception):  # the results are saved; a scheduler that is gone changes nothing
        part.close(timeout=5)
