"""Flow logs against Polars, fbz and pyarrow: `python -m benchmarks.flows [GB] [PART...]`.

The parts are plain, bz2 and formats; the default is all of them on 3 GB. All data are synthetic.
To be built in seconds, the plain day repeats a million flows with new times, and the bz2 day is
one 30 MB stream joined to itself. Files are read from the page cache, by every core.
"""

import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

import fbz
import numpy as np
import pyarrow.csv

from benchmarks.command import measure
from dxq.settings.flows import FlowOptions
from dxq.sources.base import InputFile
from dxq.sources.flows.source import FlowSource
from dxq.synthetic.flows import lanl_text
from tests.sources.flows import logs

CORES = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
MB = 10**6
DAY = "netflow_day-03"
POLARS = """
import sys, time, polars as pl
begun = time.perf_counter()
types = [pl.Int64] * 2 + [pl.String] * 5 + [pl.Int64] * 4
flows = pl.scan_csv(sys.argv[1], has_header=False, schema=dict(zip("tdabcefghxy", types)))
sums = flows.group_by("t").agg((pl.col("x") + pl.col("y")).sum()).collect(engine="streaming")
print(time.perf_counter() - begun, sums["x"].sum())
"""
DELIMITERS = {"nfdump": ",", "zeek": "\t", "zeek json": ",", "argus": ",", "vpc": " ", "table": ","}


def write_plain(path: Path, size: int) -> Path:
    text = np.frombuffer(bytearray().join(lanl_text(3, min(10**6, size // 64))), np.uint8)
    starts = np.append(0, np.flatnonzero(text == ord("\n"))[:-1] + 1)
    copies = -(-size // len(text))
    with path.open("wb") as file:
        for copy in range(copies):
            rows = copy * len(starts) + np.arange(len(starts))
            seconds = 172_800 + rows * 86_400 // (copies * len(starts))
            for place in range(6):
                text[starts + place] = ord("0") + seconds // 10 ** (5 - place) % 10
            file.write(text.data)
        os.fsync(file.fileno())  # or writing it out would slow whatever is timed first
    return path


def timed(work: Callable[[], object], repeats: int = 1) -> float:
    best = np.inf
    for _ in range(repeats):
        begun = time.perf_counter()
        work()
        best = min(best, time.perf_counter() - begun)
    return best


def read(path: Path, threads: int = CORES, **options: str) -> int:
    """The total bytes in all days of a file."""
    source, file = FlowSource(FlowOptions(**options)), InputFile(str(path), path.stat().st_size)
    samples = (source.merge(piece.unit, [piece], []) for piece in source.read(file, threads))
    return sum(int(sample.series["bytes"].sum()) for sample in samples)


def whole_job(path: Path, watch_memory: bool = True) -> tuple[float, float]:
    """The seconds that `dxq netflow` takes, and the MB of its largest worker."""
    with tempfile.TemporaryDirectory(dir=path.parent) as out:
        cost = measure("netflow", path, "--out", out, watch_memory=watch_memory)
    return cost.seconds, cost.worker_mb


def polars(path: Path) -> tuple[float, float, int]:
    """The seconds of the query, those of its whole process, and the total bytes."""
    begun = time.perf_counter()
    query, total = subprocess.check_output([sys.executable, "-c", POLARS, path]).split()
    return float(query), time.perf_counter() - begun, int(total)


def report(what: str, size: int, peer: str, theirs: float, ours: float) -> None:
    rates = [f"{size / MB / seconds:6,.0f} MB/s ({seconds:5.2f} s)" for seconds in (theirs, ours)]
    print(f"{what:28} {peer:8}{rates[0]}   dxq {rates[1]}   {theirs / ours:5.2f}x", flush=True)


def report_memory(what: str, size: int, tenth: float, whole: float) -> None:
    sizes = f"{tenth:.0f} MB at {size / 1e10:.2f} GB, {whole:.0f} MB at {size / 1e9:.2f} GB"
    print(f"{what + ', largest worker':28} {sizes}", flush=True)


def plain(folder: Path, size: int) -> None:
    small = write_plain(folder / DAY, size // 10)
    whole_job(small)  # compiles what is not yet cached
    _, small_peak = whole_job(small)
    path = write_plain(folder / DAY, size)
    size = path.stat().st_size
    query, process, total = min(polars(path) for _ in range(3))
    if not read(path) == read(path, attribute="spread") == total:
        raise SystemExit("dxq and Polars disagree")
    report("plain, reading", size, "Polars", query, timed(lambda: read(path), 3))
    spread = timed(lambda: read(path, attribute="spread"))
    report("plain, reading with spread", size, "Polars", query, spread)
    seconds, _ = min(whole_job(path, watch_memory=False) for _ in range(3))
    _, peak = whole_job(path)
    report("plain, whole command", size, "Polars", process, seconds)
    report_memory("plain", size, small_peak, peak)
    path.unlink()


def packed(folder: Path, size: int) -> None:
    text = b"".join(lanl_text(3, min(30 * MB, size // 10) // 63))
    stream, copies = fbz.compress(text, "bzip2", level=9), -(-size // len(text))
    small, path = folder / f"small_{DAY}.bz2", folder / f"{DAY}.bz2"
    small.write_bytes(stream * max(1, copies // 10))
    path.write_bytes(stream * copies)
    size = len(text) * copies

    def unpack(path: Path) -> None:
        with fbz.open(path, threads=CORES) as file:
            buffer = bytearray(MB)
            while file.readinto(buffer):
                pass

    _, small_peak = whole_job(small)
    bare = timed(lambda: unpack(small)), timed(lambda: read(small))
    report("bz2, reading a tenth", len(text) * max(1, copies // 10), "fbz", *bare)
    seconds, peak = whole_job(path)
    report("bz2, whole command", size, "fbz", timed(lambda: unpack(path)), seconds)
    report_memory("bz2", size, small_peak, peak)


def formats(folder: Path, size: int) -> None:
    """pyarrow reads and converts the file and sums nothing."""
    flows = logs.random_flows(logs.MAY_17, 3_600, count=50_000)
    path = folder / "log"
    for name, delimiter in DELIMITERS.items():
        lines = logs.DATED[name]([(t, 1 + d, a, b) for t, d, a, b in flows]).splitlines(True)
        top = {"zeek": 6, "argus": 2, "zeek json": 0}.get(name, 1)
        body = "".join(lines[top : top + len(flows)])
        path.write_text("".join(lines[:top]) + body * max(1, size // 20 // len(body)))

        def stream(delimiter: str = delimiter, top: int = top) -> None:
            reading = pyarrow.csv.ReadOptions(skip_rows=top, autogenerate_column_names=True)
            for _ in pyarrow.csv.open_csv(
                path, reading, pyarrow.csv.ParseOptions(delimiter=delimiter)
            ):
                pass

        theirs, ours = timed(stream, 2), timed(lambda: read(path), 2)
        report(f"{name}, reading", path.stat().st_size, "pyarrow", theirs, ours)


def main() -> None:
    parts = {"plain": plain, "bz2": packed, "formats": formats}
    size = int(float(sys.argv[1]) * 1e9) if len(sys.argv) > 1 else 3 * 10**9
    print(f"{CORES} cores; MB/s of unpacked text; the ratio is the peer's time over dxq's")
    with tempfile.TemporaryDirectory() as folder:
        for name in sys.argv[2:] or parts:
            parts[name](Path(folder), size)


if __name__ == "__main__":
    main()
