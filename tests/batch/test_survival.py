"""After any accident, finished units are whole, no process is left, and a rerun completes."""

import os
import resource
import shutil
import signal
import subprocess

import pytest

from tests.harness import (
    assert_finished_units_are_whole,
    assert_same_results,
    cli,
    make_days,
    make_stations,
    record,
    start,
    statuses,
    summary,
    survivors,
    wait_until,
    written_at,
)
from tests.tripwire import Tripwire


@pytest.fixture(scope="module")
def days(tmp_path_factory):
    folder = tmp_path_factory.mktemp("days")
    make_days(folder, range(2, 8), ending=".bz2")
    return folder


@pytest.fixture(scope="module")
def undisturbed(days, tmp_path_factory):
    out = tmp_path_factory.mktemp("undisturbed")
    cli("netflow", days, "--out", out, "--workers", 1)
    return out


def stalled_while_saving(command, source, unit, tmp_path):
    """A run on one worker that has saved the units before this one, and part of this one."""
    wire = Tripwire(tmp_path / "wire", f"summary/{unit}", event="os.rename")
    run = start(command, source, "--out", tmp_path / "out", "--workers", 1, env=wire.env)
    wire.wait()
    return run, wire


def finish(run):
    _, errors = run.communicate(timeout=120)
    wait_until(lambda: not survivors(run), 20)
    assert "Traceback" not in errors
    assert "distributed" not in errors
    return errors


def test_a_worker_killed_mid_task_costs_nothing(days, undisturbed, tmp_path):
    wire = Tripwire(tmp_path / "wire", "netflow_day-04.bz2")
    run = start("netflow", days, "--out", tmp_path / "out", "--workers", 2, env=wire.env)
    worker = wire.wait()
    assert worker != run.pid
    os.kill(worker, signal.SIGKILL)
    finish(run)
    assert run.returncode == 0
    assert_same_results(tmp_path / "out", undisturbed)


@pytest.mark.parametrize(
    ("send", "number", "status"),
    [
        pytest.param(os.kill, signal.SIGKILL, -9, id="SIGKILL"),
        pytest.param(os.killpg, signal.SIGINT, 130, id="Ctrl-C"),
        pytest.param(os.kill, signal.SIGTERM, 143, id="SIGTERM"),
    ],
)
def test_a_stopped_run_resumes(send, number, status, days, undisturbed, tmp_path):
    out = tmp_path / "out"
    run, _ = stalled_while_saving("netflow", days, "day-04", tmp_path)
    send(run.pid, number)
    finish(run)
    assert run.returncode == status
    assert_finished_units_are_whole(out)
    finished = written_at(out)
    assert {"day-02.parquet", "day-03.parquet"} <= set(finished)
    assert "day-04.parquet" not in finished
    assert "stopped before it finished" in cli("status", out).stdout

    cli("netflow", days, "--out", out)
    assert finished.items() <= written_at(out).items()
    assert record(out)["files"]["read"] == 0
    assert_same_results(out, undisturbed)


def test_a_resumed_pooled_sweep_equals_an_undisturbed_one(tmp_path):
    paths = make_stations(tmp_path / "in", range(24))
    cli("ghcn", tmp_path / "in", "--out", tmp_path / "whole")
    run, _ = stalled_while_saving("ghcn", tmp_path / "in", paths[9].stem, tmp_path)
    run.kill()
    finish(run)
    cli("ghcn", tmp_path / "in", "--out", tmp_path / "out")
    assert record(tmp_path / "out")["prior"]["units"] == 24
    assert_same_results(tmp_path / "out", tmp_path / "whole")


def test_a_second_run_on_the_folder_exits_with_3(days, undisturbed, tmp_path):
    run, wire = stalled_while_saving("netflow", days, "day-04", tmp_path)
    assert "another run" in cli("netflow", days, "--out", tmp_path / "out", status=3).stderr
    assert "running" in cli("status", tmp_path / "out").stdout
    wire.release()
    finish(run)
    assert run.returncode == 0
    assert_same_results(tmp_path / "out", undisturbed)


def test_an_input_that_kills_its_worker_fails_alone(tmp_path):
    source, out = tmp_path / "in", tmp_path / "out"
    paths = make_stations(source, range(12))
    wire = Tripwire(tmp_path / "wire", paths[5].name, deadly=True)
    run = start("ghcn", source, "--out", out, "--workers", 1, env=wire.env)
    assert "its worker died" in finish(run)
    assert run.returncode == 1
    assert statuses(out) == {path.stem: "failed" if path == paths[5] else "ok" for path in paths}

    cli("ghcn", source, "--out", out)
    cli("ghcn", source, "--out", tmp_path / "whole")
    assert_same_results(out, tmp_path / "whole")


def test_truncated_and_corrupted_downloads_fail_alone(days, undisturbed, tmp_path):
    source, out = shutil.copytree(days, tmp_path / "in"), tmp_path / "out"
    cut, flipped = source / "netflow_day-03.bz2", source / "netflow_day-05.bz2"
    cut.write_bytes(cut.read_bytes()[:-300])
    data = bytearray(flipped.read_bytes())
    data[len(data) // 2] ^= 0x10
    flipped.write_bytes(data)

    cli("netflow", source, "--out", out, status=1)
    failed = summary(out).query("status == 'failed'")
    assert failed["unit"].tolist() == ["day-03", "day-05"]
    assert cut.name in failed["message"].iloc[0]
    assert flipped.name in failed["message"].iloc[1]
    assert record(out)["counts"] == {"ok": 4, "skipped": 0, "failed": 2}

    for path in (cut, flipped):
        shutil.copy(days / path.name, path)
    cli("netflow", source, "--out", out)
    assert record(out)["files"]["read"] == 2
    assert_same_results(out, undisturbed)


@pytest.fixture
def small_disk(tmp_path):
    disk = tmp_path / "disk"
    disk.mkdir()
    mount = ["mount", "-t", "tmpfs", "-o", "size=400k", "tmpfs", disk]
    if not shutil.which("mount") or subprocess.run(mount, capture_output=True).returncode:
        pytest.skip("needs the right to mount a small tmpfs")
    yield disk
    subprocess.run(["umount", disk], check=True)


def test_a_full_disk_stops_the_run_plainly(days, undisturbed, small_disk):
    out = small_disk / "out"
    run = start("netflow", days, "--out", out, "--workers", 1)
    assert "No space left on device" in finish(run)
    assert run.returncode == 1
    assert 0 < len(written_at(out)) < 6
    assert_finished_units_are_whole(out)

    subprocess.run(["mount", "-o", "remount,size=50m", small_disk], check=True)
    cli("netflow", days, "--out", out)
    assert_same_results(out, undisturbed)


def test_a_file_that_grows_while_it_is_read_is_flagged_and_redone(tmp_path):
    [day] = make_days(tmp_path / "in", [2])
    cli("netflow", day, "--out", tmp_path / "whole")
    lines = day.read_bytes().splitlines(keepends=True)
    day.write_bytes(b"".join(lines[:3000]))

    wire = Tripwire(tmp_path / "wire", day.name)
    run = start("netflow", day, "--out", tmp_path / "out", env=wire.env)
    wire.wait()
    day.write_bytes(b"".join(lines[:4000]))
    wire.release()
    finish(run)
    assert summary(tmp_path / "out")["flags"].str.contains("growing").all()

    day.write_bytes(b"".join(lines))
    cli("netflow", day, "--out", tmp_path / "out")
    assert_same_results(tmp_path / "out", tmp_path / "whole")


@pytest.mark.parametrize("limit", [2_000, 20_000, 40_000])
def test_a_limit_on_the_size_of_files_gives_one_line(days, tmp_path, limit):
    def limited():
        resource.setrlimit(resource.RLIMIT_FSIZE, (limit, limit))

    said = cli("netflow", days, "--out", tmp_path / "out", status=1, preexec_fn=limited).stderr
    assert "cannot" in said.splitlines()[-1].lower() and "bug" not in said
