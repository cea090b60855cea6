"""Run the real command, make synthetic input for it, and compare what it leaves behind."""

import json
import os
import socket
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pandas as pd
import psutil

from dxq.selection.units import answer_units
from dxq.synthetic.flows import write_lanl_day
from dxq.synthetic.stations import station_id, write_station

ROOT = Path(__file__).parents[1]
BIN = Path(sys.executable).parent
DXQ = [sys.executable, "-m", "dxq"]


def cli(*arguments, status=0, **options):
    """Run dxq to its end, expecting this exit status and never a traceback."""
    done = subprocess.run([*DXQ, *map(str, arguments)], capture_output=True, text=True, **options)
    assert "Traceback" not in done.stderr, done.stderr
    assert done.returncode == status, done.stdout + done.stderr
    return done


def start(*arguments, **options):
    """Start dxq in a session of its own, by which its processes can be found after it has died."""
    return subprocess.Popen(
        [*DXQ, *map(str, arguments)],
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
        start_new_session=True,
        **options,
    )


def survivors(process):
    alive = []
    for other in psutil.process_iter():
        try:
            if os.getsid(other.pid) == process.pid and other.status() != psutil.STATUS_ZOMBIE:
                alive.append(other)
        except (psutil.Error, OSError):
            continue
    return alive


def wait_until(condition, seconds=120):
    deadline = time.monotonic() + seconds
    while not (value := condition()):
        assert time.monotonic() < deadline, "waited in vain"
        time.sleep(0.05)
    return value


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


def accepts(port, host="127.0.0.1"):
    with socket.socket() as probe:
        return probe.connect_ex((host, port)) == 0


def make_days(folder, days, rows=5000, ending="", **options):
    folder.mkdir(parents=True, exist_ok=True)
    names = {day: folder / f"netflow_day-{day:02}{ending}" for day in days}
    return [write_lanl_day(path, day, rows, **options) for day, path in names.items()]


def write_log(path, hour, hours):
    """Synthetic flows of these hours, counted from the start of 17 May 2024."""
    random = np.random.default_rng(hour)
    times = 1_715_904_000 + 3600 * hour + np.sort(random.integers(0, 3600 * hours, 100 * hours))
    path.parent.mkdir(parents=True, exist_ok=True)
    sizes = random.lognormal(8, 1.5, len(times)).astype(int)
    pd.DataFrame({"time": times, "bytes": sizes}).to_csv(path, index=False)
    return path


def make_stations(folder, numbers, years=12):
    folder.mkdir(parents=True, exist_ok=True)
    paths = [folder / f"{station_id(number)}.dly" for number in numbers]
    for number, path in zip(numbers, paths, strict=True):
        write_station(path, path.stem, years, seed=number)
    return paths


def answer_one(fitter, series):
    return answer_units(fitter, [series])[0]


def summary(out):
    return pd.read_parquet(Path(out) / "summary.parquet")


def statuses(out):
    return summary(out).groupby("unit")["status"].first().to_dict()


def record(out):
    return json.loads((Path(out) / "run.json").read_text())


def written_at(out, table="summary"):
    return {path.name: path.stat().st_mtime_ns for path in (Path(out) / table).iterdir()}


def assert_same_results(first, second):
    for table in ("summary.parquet", "summary", "scores", "tails", "series", "exceedances"):
        assert (first / table).exists() == (second / table).exists(), table
        if (first / table).exists():
            ours, theirs = pd.read_parquet(first / table), pd.read_parquet(second / table)
            pd.testing.assert_frame_equal(ours, theirs, check_exact=True)


def assert_finished_units_are_whole(out):
    """Every table opens, and a unit with a summary has the rest of its files."""
    for table in ("summary", "scores", "tails", "series"):
        for path in (out / table).glob("*"):
            pd.read_parquet(path)
    for path in (out / "summary").glob("*"):
        if pd.read_parquet(path)["status"][0] == "ok":
            assert (out / "scores" / path.name).exists()
            assert (out / "tails" / path.name).exists()
