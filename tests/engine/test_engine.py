"""The engine alone, on real schedulers and workers."""

import os
import re
import shutil
import subprocess
import sys
import tempfile
import threading
import time

import psutil
import pytest
from distributed import LocalCluster
from distributed.core import Status

from dxq.engine import bag, local
from dxq.engine.bag import Died, map_bag
from dxq.engine.cluster import _cpu_quotas, connect, usable_cores
from dxq.errors import ClusterError, UsageError
from dxq.settings.running import Cluster
from tests.engine.test_real_cluster import DASK, start_scheduler, start_worker
from tests.harness import ROOT, wait_until

GATE = threading.Event()


def at_the_gate(item):
    assert GATE.wait(60)
    return -item


@pytest.fixture
def cluster(monkeypatch, request):
    """A scheduler and one worker, which are threads of this process and so share the gate."""
    monkeypatch.setattr(bag, "_POLL_SECONDS", 0.05)
    GATE.clear()
    with LocalCluster(
        n_workers=1,
        threads_per_worker=1,
        processes=False,
        protocol="tcp://",
        host="127.0.0.1",
        dashboard_address=None,
        scheduler_kwargs={"dashboard_address": "127.0.0.1:0"},
        memory_limit=getattr(request, "param", 0),
    ) as cluster:
        yield cluster
        GATE.set()


def in_background(engine, function, count):
    results = {}
    partitions = ([item] for item in range(count))
    thread = threading.Thread(target=lambda: results.update(map_bag(engine, function, partitions)))
    thread.start()
    return thread, results


def test_work_in_flight_follows_the_cluster(cluster):
    with connect(Cluster(scheduler=cluster.scheduler_address), 1) as engine:
        thread, results = in_background(engine, at_the_gate, 60)
        wait_until(lambda: len(cluster.scheduler.tasks) == 4, 30)
        cluster.scale(6)
        workers = cluster.workers.values()
        wait_until(lambda: sum(worker.state.executing_count for worker in workers) == 6, 30)
        assert engine.cores == 6
        GATE.set()
        thread.join()
        cluster.scale(2)
        wait_until(lambda: len(cluster.scheduler.workers) == 2, 30)
        assert dict(map_bag(engine, abs, [[-1]])) == {-1: 1}
        assert engine.cores == 2
    assert results == {item: -item for item in range(60)}


@pytest.mark.parametrize("cluster", ["20 MiB"], indirect=True)
def test_a_paused_only_worker_stops_the_run_and_says_why(cluster):
    wait_until(lambda: not cluster.scheduler.running, 30)
    options = Cluster(scheduler=cluster.scheduler_address, worker_timeout=0.3)
    with pytest.raises(ClusterError, match=r"paused .* of 20 MiB.*--memory-limit"):  # noqa: SIM117
        with connect(options, 1) as engine:
            list(map_bag(engine, abs, [[1]]))


def test_the_work_of_a_paused_worker_goes_to_another(cluster):
    with connect(Cluster(scheduler=cluster.scheduler_address), 1) as engine:
        thread, results = in_background(engine, at_the_gate, 4)
        [first] = cluster.workers.values()
        wait_until(lambda: first.state.executing_count, 30)
        first.loop.add_callback(setattr, first, "status", Status.paused)
        wait_until(lambda: not cluster.scheduler.running, 30)
        GATE.set()
        cluster.scale(2)
        thread.join(30)
    assert results == {item: -item for item in range(4)}


def test_results_that_leave_with_the_last_worker_do_not_hang_the_run(cluster):
    with connect(Cluster(scheduler=cluster.scheduler_address, worker_timeout=0.3), 1) as engine:
        results = map_bag(engine, time.sleep, [[0], [0.5]])
        next(results)
        # The scheduler may still hold the first result, and not yet have heard of the second task.
        wait_until(lambda: {one.status for one in engine.client.futures.values()} == {"finished"})
        wait_until(
            lambda: [task.state for task in cluster.scheduler.tasks.values()] == ["memory"], 30
        )
        cluster.scale(0)
        wait_until(lambda: {one.status for one in engine.client.futures.values()} == {"lost"}, 30)
        with pytest.raises(ClusterError, match="no worker"):
            next(results)


@pytest.mark.parametrize("odd", ["scheduler", "worker"])
def test_another_dask_is_named(odd, spawn, tmp_path):
    record = tmp_path / "other/dask-2024.1.0.dist-info"
    record.mkdir(parents=True)
    (record / "METADATA").write_text("Name: dask\nVersion: 2024.1.0\n")
    other = {"env": {**os.environ, "PYTHONPATH": str(record.parent)}}
    address, _ = start_scheduler(spawn, **other if odd == "scheduler" else {})
    if odd == "worker":
        start_worker(spawn, address, **other)
    message = rf"the {odd} at .* has dask 2024\.1\.0 and this machine has 20"
    with pytest.raises(UsageError, match=message), connect(Cluster(scheduler=address), 1):
        pass


HOST = """
import logging, sys
from dxq.engine.bag import map_bag
from dxq.engine.cluster import connect, usable_cores
from dxq.settings.running import Cluster

with connect(Cluster(), 1, small=True) as engine:
    assert list(map_bag(engine, abs, [[-1, 2], [-3]])) == [(-1, 1), (2, 2), (-3, 3)]
assert usable_cores() and not {"dask", "distributed"} & set(sys.modules)

logging.basicConfig(level="INFO", stream=sys.stdout, format="%(name)s")
logs = [logging.getLogger(name) for name in ("", "asyncio", "tornado", "tornado.application")]
state = lambda: [(log.level, log.propagate, log.handlers[:], log.filters[:]) for log in logs]
before = state()
with connect(Cluster(workers=1), 1, small=True) as engine:
    assert engine.client and list(map_bag(engine, abs, [[-1]])) == [(-1, 1)]
    for log in logs:
        log.info("")
assert state() == before
"""


def test_small_work_needs_no_dask_and_a_cluster_leaves_the_hosts_logging_alone():
    done = subprocess.run([sys.executable, "-c", HOST], capture_output=True, text=True, cwd=ROOT)
    assert done.stderr == ""
    assert done.stdout.split() == ["root", "asyncio", "tornado", "tornado.application"]


def test_local_workers_are_replaced_and_end_with_the_run():
    before = set(psutil.Process().children(recursive=True))
    with connect(Cluster(workers=2), 2) as engine:
        deadly = "__import__('os')._exit(1)"
        results = dict(map_bag(engine, eval, [["1", "2"], [deadly, "4"]]))
        [parent] = set(psutil.Process().children()) - before
        parent.kill()
        assert len(list(map_bag(engine, abs, [[1], [2]]))) == 2
        ours = set(psutil.Process().children(recursive=True)) - before
    assert results == {"1": 1, "2": 2, deadly: Died(), "4": 4}
    assert ours
    assert not any(process.is_running() for process in ours)


def test_no_temporary_space_gives_one_line(monkeypatch, tmp_path):
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path / "none"))
    with local.head_start(["--workers=1"]), pytest.raises(ClusterError, match="set TMPDIR"):  # noqa: SIM117
        with connect(Cluster(), 1):
            pass


@pytest.mark.parametrize(
    ("words", "starts"),
    [
        ("small.csv --out big", False),
        ("big --scheduler tcp://127.0.0.1:1", False),
        ("big --out out", True),
        ("b*/*.csv", True),
        ("small.csv --workers 2", True),
    ],
)
def test_the_head_start_is_for_runs_that_will_need_workers(words, starts, monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "big").mkdir()
    (tmp_path / "big/a.csv").write_bytes(bytes(9_000_000))
    (tmp_path / "small.csv").write_text("1\n")
    before = psutil.Process().children()
    with local.head_start(words.split()):
        assert (psutil.Process().children() != before) == starts
    assert psutil.Process().children() == before


def test_a_container_limit_counts_wherever_it_is_set(tmp_path):
    (tmp_path / "job/step").mkdir(parents=True)
    (tmp_path / "job/cpu.max").write_text("250000 100000\n")
    (tmp_path / "job/step/cpu.max").write_text("max 100000\n")
    (tmp_path / "member").write_text("0::/job/step\n")
    assert list(_cpu_quotas(tmp_path, tmp_path / "member")) == [3]


@pytest.mark.skipif(not shutil.which("taskset"), reason="needs taskset")
def test_the_manuals_worker_command_gives_a_worker_per_core(cluster, spawn):
    [flags] = re.findall(
        r"dask worker tcp://\S+ ([^#\n]*)", (ROOT / "docs/clusters.md").read_text()
    )
    assert "auto" not in flags  # which is right only up to four cores
    cluster.scale(0)
    wait_until(lambda: not cluster.scheduler.workers, 30)
    private = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
    two_cores = sorted(os.sched_getaffinity(0))[:2]
    pinned = ["taskset", "--cpu-list", ",".join(map(str, two_cores))]
    command = spawn(*pinned, DASK, "worker", cluster.scheduler_address, *flags.split(), *private)
    try:
        wait_until(lambda: len(cluster.scheduler.workers) == min(2, usable_cores()))
        assert {worker.nthreads for worker in cluster.scheduler.workers.values()} == {1}
    finally:
        parent = psutil.Process(command.pid)
        for process in [parent, *parent.children(recursive=True)]:
            process.kill()
