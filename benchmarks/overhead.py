"""What a run costs beyond its statistics: python -m benchmarks.overhead

Many small groups, against a plain loop of `dxq.select` on one core; one small file, against a
process that only reads it with pandas; and the same with no kernel compiled yet.
"""

import os
import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd

import dxq
from benchmarks.command import measure

GROUPS, SIZE = 4000, 1000


def seconds(*arguments: object, **options: object) -> float:
    started = time.perf_counter()
    command = [sys.executable, *map(str, arguments)]
    subprocess.run(command, check=True, capture_output=True, **options)
    return time.perf_counter() - started


def many_groups(home: Path) -> None:
    values = np.random.default_rng(0).gamma(2, size=(GROUPS, SIZE)).round(6)
    names = np.repeat([f"g{number:04}" for number in range(GROUPS)], SIZE)
    pd.DataFrame({"group": names, "x": values.ravel()}).to_csv(home / "groups.csv", index=False)
    dxq.select(values[0])
    started = time.perf_counter()
    for own in values:
        dxq.select(own)
    loop = time.perf_counter() - started
    print(f"{GROUPS:,} groups of {SIZE:,} values: a loop of dxq.select takes {loop:.1f} s")
    for name, more in (("a file per unit", []), ("--batch-size 500", ["--batch-size", 500])):
        job = ["series", home / "groups.csv", "--by", "group", "--out", home / name, *more]
        ours = measure(*job, watch_memory=False).seconds
        print(f"  {name}: {ours:.1f} s, {ours / loop:.2f} times the loop")


def one_small_file(home: Path) -> None:
    days = pd.date_range("2000-01-01", periods=2000)
    flow = np.random.default_rng(0).gamma(2, size=len(days)).round(3)
    pd.DataFrame({"date": days, "flow": flow}).to_csv(path := home / "small.csv", index=False)
    job = ["-m", "dxq", "series", path, "--out"]
    ours = min(seconds(*job, home / f"small-{run}") for run in range(6))
    read = f"import pandas; pandas.read_csv({str(path)!r})"
    peer = min(seconds("-c", read) for _ in range(5))
    print(f"one small CSV: {ours:.2f} s, {ours / peer:.1f} times pandas reading it ({peer:.2f} s)")
    before = resource.getrusage(resource.RUSAGE_CHILDREN)
    seconds(*job, home / "cold", env={**os.environ, "NUMBA_CACHE_DIR": str(home / "kernels")})
    after = resource.getrusage(resource.RUSAGE_CHILDREN)
    print(f"  the first time: {sum(after[:2]) - sum(before[:2]):.1f} s of CPU")


def main() -> None:
    with tempfile.TemporaryDirectory() as scratch:
        one_small_file(Path(scratch))
        many_groups(Path(scratch))


if __name__ == "__main__":
    main()
