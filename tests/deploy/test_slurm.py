"""deploy/slurm on a real SLURM of one node, which the test starts on loopback."""

import os
import shutil
import socket
import subprocess
import sys

import pytest

from tests.harness import ROOT, assert_same_results, free_port, wait_until

SLURM_CONF = """
ClusterName=test
SlurmctldHost={host}(127.0.0.1)
SlurmctldPort={controller_port}
SlurmdPort={node_port}
CommunicationParameters=NoCtldInAddrAny,NoInAddrAny
SlurmUser=root
AuthInfo=socket={home}/munge.socket
StateSaveLocation={home}/state
SlurmdSpoolDir={home}/spool
SlurmctldPidFile={home}/controller.pid
SlurmdPidFile={home}/node.pid
ProctrackType=proctrack/linuxproc
SelectType=select/cons_tres
SchedulerParameters=batch_sched_delay=0,sched_interval=1
SlurmdParameters=config_overrides
KillWait=1
NodeName={host} NodeAddr=127.0.0.1 CPUs=2 RealMemory=8000
PartitionName=all Nodes=ALL Default=YES State=UP
"""


@pytest.fixture
def slurm(spawn, tmp_path):
    """The environment in which SLURM's commands reach the test's own controller."""
    if os.geteuid() or not all(map(shutil.which, ("munged", "slurmctld", "slurmd", "sbatch"))):
        pytest.skip("needs root, slurm-wlm and munge")
    (tmp_path / "munge.key").write_bytes(os.urandom(128))
    (tmp_path / "munge.key").chmod(0o600)
    files = {"socket": "socket", "key-file": "key", "pid-file": "pid", "seed-file": "seed"}
    flags = [f"--{flag}={tmp_path}/munge.{ending}" for flag, ending in files.items()]
    spawn("munged", "--foreground", "--force", *flags)
    wait_until((tmp_path / "munge.socket").exists)
    ports = {"controller_port": free_port(), "node_port": free_port()}
    host = socket.gethostname().partition(".")[0]
    (tmp_path / "slurm.conf").write_text(SLURM_CONF.format(host=host, home=tmp_path, **ports))
    env = {**os.environ, "SLURM_CONF": str(tmp_path / "slurm.conf")}
    spawn("slurmctld", "-D", env=env)
    spawn("slurmd", "-D", env=env)

    def ask(*command):
        return subprocess.run(command, env=env, capture_output=True, text=True).stdout

    wait_until(lambda: "idle" in ask("sinfo"), 60)
    yield env
    ask("scancel", "--user", "root")
    wait_until(lambda: not ask("squeue", "--noheader"), 60)


def test_a_job_runs_on_slurm_workers_under_tls(slurm, answered_days, tmp_path):
    (tmp_path / "job.toml").write_text(
        f'command = "netflow"\npaths = "{answered_days}/in"\nout = "out"\n'
    )
    script = [sys.executable, ROOT / "deploy/slurm/run_on_slurm.py", "job.toml"]
    size = ["--jobs", "1", "--cores", "1", "--wait", "120"]
    loopback = ["--host", "127.0.0.1", "--worker-arg=--host=127.0.0.1"]
    subprocess.run([*script, *size, *loopback], env=slurm, cwd=tmp_path, check=True)
    assert_same_results(tmp_path / "out", answered_days / "out")
    [worker_log] = tmp_path.glob("slurm-*.out")
    assert "tls://127.0.0.1" in worker_log.read_text()
