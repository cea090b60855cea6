"""`dask scheduler` and `dask worker` as separate processes."""

import os
import shutil
import subprocess

import pytest
from distributed import Security

from tests.harness import BIN, ROOT, accepts, assert_same_results, cli, free_port, start, wait_until
from tests.tripwire import Tripwire

DASK = BIN / "dask"


def start_scheduler(spawn, *extra, host="127.0.0.1", protocol="tcp", **options):
    port = free_port()
    quiet = ["--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
    process = spawn(DASK, "scheduler", "--host", host, "--port", port, *quiet, *extra, **options)
    wait_until(lambda: accepts(port, host))
    return f"{protocol}://{host}:{port}", process


def start_worker(spawn, address, *extra, host="127.0.0.1", prefix=(), **options):
    flags = ["--host", host, "--nthreads", 1, "--no-nanny", "--no-dashboard"]
    flags += ["--dashboard-address", f"{host}:0"]
    return spawn(*prefix, DASK, "worker", address, *flags, *extra, **options)


def netflow(home, out, address, *extra, status=0):
    return cli("netflow", home / "in", "--out", out, "--scheduler", address, *extra, status=status)


def with_other_dxq(folder, source):
    (folder / "dxq").mkdir(parents=True)
    (folder / "dxq/__init__.py").write_text(source)
    return {**os.environ, "PYTHONPATH": str(folder)}


def test_results_equal_the_local_ones_though_the_scheduler_has_no_dxq(
    spawn, answered_days, tmp_path
):
    address, scheduler = start_scheduler(
        spawn, env=with_other_dxq(tmp_path / "none", "raise ImportError")
    )
    workers = [start_worker(spawn, address) for _ in range(2)]
    netflow(answered_days, tmp_path / "out", address, "--workers", 2)
    assert_same_results(tmp_path / "out", answered_days / "out")
    assert [process.poll() for process in (scheduler, *workers)] == [None] * 3


@pytest.mark.parametrize(
    ("source", "message"),
    [("raise ImportError", "does not have dxq"), ("__version__ = '0.0.1'", "has dxq 0.0.1")],
)
def test_an_unfit_worker_gives_one_message(source, message, spawn, answered_days, tmp_path):
    address, _ = start_scheduler(spawn)
    start_worker(spawn, address, env=with_other_dxq(tmp_path / "other", source))
    [line] = netflow(answered_days, tmp_path / "out", address, status=2).stderr.splitlines()
    assert message in line
    assert not (tmp_path / "out/summary").exists()


def test_a_worker_that_cannot_see_the_input_gives_one_message(spawn, answered_days, tmp_path):
    if not shutil.which("unshare") or subprocess.run(["unshare", "-m", "true"]).returncode:
        pytest.skip("needs the right to make a mount namespace")
    address, _ = start_scheduler(spawn)
    hide = ["unshare", "-m", "sh", "-c", 'mount -t tmpfs tmpfs "$0" && exec "$@"']
    start_worker(spawn, address, prefix=[*hide, answered_days / "in"])
    [line] = netflow(answered_days, tmp_path / "out", address, status=2).stderr.splitlines()
    assert f"cannot see {answered_days / 'in'}" in line


def test_no_scheduler_and_no_worker_are_plain_errors(spawn, answered_days, tmp_path):
    said = netflow(answered_days, tmp_path / "out", f"tcp://127.0.0.1:{free_port()}", status=2)
    assert "cannot connect to the Dask scheduler" in said.stderr
    address, _ = start_scheduler(spawn)
    said = netflow(answered_days, tmp_path / "out", address, "--worker-timeout", 0.5, status=1)
    assert "0 of the 1 workers" in said.stderr


@pytest.mark.parametrize(("lost", "message"), [(0, "lost the Dask scheduler"), (1, "no worker")])
def test_losing_the_cluster_ends_the_run(lost, message, spawn, answered_days, tmp_path):
    wire = Tripwire(tmp_path / "wire", "netflow_day-02")
    address, scheduler = start_scheduler(spawn)
    worker = start_worker(spawn, address, env=wire.env)
    wait_until(lambda: "Registered to" in (tmp_path / "process-1.log").read_text())
    places = [answered_days / "in", "--out", tmp_path / "out"]
    run = start("netflow", *places, "--scheduler", address, "--worker-timeout", 2)
    wire.wait()
    (scheduler, worker)[lost].kill()
    _, errors = run.communicate(timeout=120)
    assert run.returncode == 1
    assert message in errors
    assert "Traceback" not in errors


def test_tls_options_pass_through(spawn, answered_days, tmp_path):
    keys = Security.temporary()
    (tmp_path / "cert.pem").write_text(keys.tls_client_cert)
    (tmp_path / "key.pem").write_text(keys.tls_client_key)
    tls = ["--tls-ca-file", tmp_path / "cert.pem", "--tls-cert", tmp_path / "cert.pem"]
    tls += ["--tls-key", tmp_path / "key.pem"]
    address, _ = start_scheduler(spawn, *tls, protocol="tls")
    start_worker(spawn, address, *tls)
    assert "cannot connect" in netflow(answered_days, tmp_path / "out", address, status=2).stderr
    netflow(answered_days, tmp_path / "out", address, *tls)
    assert_same_results(tmp_path / "out", answered_days / "out")


@pytest.fixture
def hosts():
    """A hub and two more network namespaces, joined to it and to nothing else."""
    names = [f"dxq{os.getpid()}-{number}" for number in range(3)]
    if not shutil.which("ip") or subprocess.run(["ip", "netns", "add", names[0]]).returncode:
        pytest.skip("needs iproute2 and the right to make network namespaces")

    def ip(words):
        subprocess.run(["ip", *words.split()], check=True)

    try:
        ip(f"-n {names[0]} link add hub type bridge")
        for number, name in enumerate(names):
            link = "wire" if number else "hub"
            if number:
                ip(f"netns add {name}")
                ip(f"-n {names[0]} link add port{number} type veth peer name wire netns {name}")
                ip(f"-n {names[0]} link set port{number} master hub up")
            ip(f"-n {name} address add 10.77.0.{number + 1}/24 dev {link}")
            ip(f"-n {name} link set {link} up")
            ip(f"-n {name} link set lo up")
        yield [(["ip", "netns", "exec", name], f"10.77.0.{n + 1}") for n, name in enumerate(names)]
    finally:
        for name in names:
            subprocess.run(["ip", "netns", "delete", name], capture_output=True)


def test_workers_in_separate_network_namespaces(hosts, spawn, answered_days, tmp_path):
    (hub, hub_address), *others = hosts
    spawn(*hub, DASK, "scheduler", "--host", hub_address, "--port", 8786, "--no-dashboard")
    address = f"tcp://{hub_address}:8786"
    wait_until(lambda: "Scheduler at" in (tmp_path / "process-0.log").read_text())
    for prefix, host in others:
        start_worker(spawn, address, host=host, prefix=prefix)
    places = [answered_days / "in", "--out", tmp_path / "out"]
    job = [BIN / "dxq", "netflow", *places, "--scheduler", address, "--workers", "2"]
    subprocess.run([*hub, *job], check=True, cwd=ROOT, capture_output=True)
    assert_same_results(tmp_path / "out", answered_days / "out")
