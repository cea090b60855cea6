"""A connection to Dask: a local cluster that dxq starts and stops, or the user's own."""

import math
import os
import sys
import threading
import time
import warnings
from collections.abc import Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass, field
from functools import cache
from importlib import import_module
from logging import Filterer, Logger, LogRecord, getLogger
from pathlib import Path
from typing import TYPE_CHECKING, Any

from dxq.engine.local import DASK_SETTINGS, LocalWorkers, close_unused, start_workers
from dxq.errors import ClusterError, UsageError
from dxq.jit import say_compiling
from dxq.redact import redact
from dxq.settings.running import Cluster

if TYPE_CHECKING:
    from distributed import Client

COMPILING = "dxq-compiling"  # the topic under which a worker says so
LOST = "lost the Dask scheduler"

_CONNECT_SECONDS = 8
_ASK_SECONDS = 2
_DASK_THREAD = "IO loop"
_OTHERS_LOGGERS = ("asyncio", "tornado", "bokeh")  # Dask writes to these too


@dataclass
class Engine:
    client: "Client | None"  # None: the work is done in this process
    cores: int  # follows the user's cluster as it grows and shrinks
    worker_timeout: float
    local: LocalWorkers | None = None
    _checked: set[str] = field(default_factory=set)  # the workers whose Dask is known to fit

    def grow_to(self, tasks: int) -> None:
        """Start as many local workers as these tasks can keep busy."""
        if self.local:
            self.local.grow_to(min(tasks, self.cores))

    def ask(self, question: str, **arguments: Any) -> Any:
        """The scheduler's answer to one of its own calls."""
        with suppress(Exception):
            if self.client and self.client.status == "running":
                return self.client.sync(getattr(self.client.scheduler, question), **arguments)
        raise ClusterError(LOST)

    def count_cores(self) -> None:
        """Take note of the workers that the user's cluster has now."""
        if self.local:
            return
        self.cores = sum(self.ask("ncores_running").values()) or 1
        if new := sorted(self.ask("ncores").keys() - self._checked):  # those still starting too
            replies = self.ask("broadcast", msg={"op": "versions"}, workers=new, on_error="ignore")
            for address, versions in replies.items():
                _check_dask(f"the worker at {address}", versions)
            self._checked.update(new)

    def no_workers(self, paused: Sequence[Mapping[str, Any]]) -> ClusterError:
        waited = f"for {self.worker_timeout:g} s (--worker-timeout)"
        if paused:
            used, limit = paused[0]["metrics"].get("memory", 0), paused[0]["memory_limit"] or 0
            return ClusterError(
                f"every worker has been paused {waited}, as Dask pauses one near its memory limit: "
                f"one holds {used >> 20:,} of {limit >> 20:,} MiB. Start the workers with a higher "
                "--memory-limit, or 0 for none"
            )
        said = self.local.last_words() if self.local else ""
        return ClusterError(
            f"the cluster has had no worker {waited}"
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
        if options.scheduler:
            close_unused()
            engine = _join(options, stack)
        else:
            engine = _start(options, tasks, preload, stack)
        assert engine.client
        engine.client.subscribe_topic(COMPILING, lambda _: say_compiling())
        yield engine


@contextmanager
def _quiet_dask() -> Iterator[None]:
    """Import Dask and drop what our use of it logs. The host program's logging stays as it is."""
    if "distributed" not in sys.modules:
        names = ("tornado", "tornado.application", "bokeh")  # which the import would set up anew
        before = [(log, log.level, log.propagate, log.handlers[:]) for log in map(getLogger, names)]
        import_module("distributed")
        for log, level, propagate, handlers in before:
            log.propagate, log.handlers = propagate, handlers
            log.setLevel(level)
    hosts = {thread.ident for thread in threading.enumerate() if thread.name == _DASK_THREAD}

    def is_the_hosts(record: LogRecord) -> bool:
        if record.name.startswith("distributed"):
            return record.thread in hosts
        return record.thread in hosts or record.threadName != _DASK_THREAD

    watched: list[Filterer] = [*getLogger("distributed").handlers]
    for name in list(Logger.manager.loggerDict):
        if name.partition(".")[0] in ("distributed", *_OTHERS_LOGGERS):
            watched.append(getLogger(name))
    for each in watched:
        each.addFilter(is_the_hosts)
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="distributed")
            yield
    finally:
        for each in watched:
            each.removeFilter(is_the_hosts)


def _start(options: Cluster, tasks: int, preload: Sequence[str], stack: ExitStack) -> Engine:
    workers = start_workers()
    stack.callback(workers.close)
    workers.preload(preload)
    cores = options.workers or usable_cores()
    workers.grow_to(min(tasks, cores))
    stack.enter_context(_quiet_dask())

    import dask
    from distributed import Client, LocalCluster

    stack.enter_context(dask.config.set(DASK_SETTINGS))
    cluster = LocalCluster(
        n_workers=0,
        host="127.0.0.1",
        scheduler_port=0,
        silence_logs=False,
        dashboard_address=None,
        scheduler_kwargs={"dashboard_address": "127.0.0.1:0"},
    )
    stack.callback(_close, cluster)
    workers.serve(cluster.scheduler_address)
    client = Client(cluster, set_as_default=False)
    stack.callback(_close, client)
    stack.callback(workers.close)  # first of all, or closing would wait for their tasks
    return Engine(client, cores, options.worker_timeout, workers)


def _join(options: Cluster, stack: ExitStack) -> Engine:
    stack.enter_context(_quiet_dask())

    from distributed import Client, Security

    security = None  # Dask then reads its own TLS configuration
    if options.tls_cert:
        security = Security(
            tls_ca_file=options.tls_ca_file,
            tls_client_cert=options.tls_cert,
            tls_client_key=options.tls_key,
            require_encryption=True,
        )
    # A client may fail in odd ways on another Dask's scheduler, so this comes first.
    with ThreadPoolExecutor(1) as thread:  # the host program may be running an event loop
        asked = thread.submit(_scheduler_versions, options.scheduler, security or Security())
    if not asked.exception():
        _check_dask(f"the scheduler at {options.scheduler}", asked.result())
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
    engine = Engine(client, 1, options.worker_timeout)
    _wait_for_workers(engine, options.workers or 1)
    engine.count_cores()
    return engine


def _scheduler_versions(address: str | None, security: Any) -> Any:
    import asyncio

    from distributed.core import rpc

    async def ask() -> Any:
        async with rpc(address, connection_args=security.get_connection_args("client")) as remote:
            return await remote.versions()

    return asyncio.run(asyncio.wait_for(ask(), _ASK_SECONDS))


def _check_dask(who: str, versions: Mapping[str, Any]) -> None:
    """Dask's messages change from one month's release to the next, and may then kill a worker."""
    for package in ("dask", "distributed"):
        ours, theirs = import_module(package).__version__, versions["packages"].get(package)
        if theirs and theirs.split(".")[:2] != ours.split(".")[:2]:
            cause = f"{who} has {package} {theirs} and this machine has {ours}"
            raise UsageError(redact(f"{cause}; install the same version everywhere"))


def _wait_for_workers(engine: Engine, wanted: int) -> None:
    deadline = time.monotonic() + engine.worker_timeout
    while (present := len(engine.ask("ncores"))) < wanted:
        if time.monotonic() > deadline:
            raise ClusterError(
                f"the scheduler has {present} of the {wanted} workers needed after "
                f"{engine.worker_timeout:g} s (--worker-timeout)"
            )
        time.sleep(0.2)


def _close(part: Any) -> None:
    with suppress(Exception):  # the results are saved; a scheduler that is gone changes nothing
        part.close(timeout=5)
