"""What a run costs beyond its statistics: python -m benchmarks.overhead

Many small groups, against a plain loop of `dxq.select` on one core; one small file, against a
process that only reads it with pandas; and the same with no kernel compiled yet. That run is
repeated without each of two shortcuts, to show what they are worth. Last come a unit's three
files by dxq's Parquet writer and by pyarrow's, and `dxq.fit` on all cores and on one.
"""

import os
import resource
import subprocess
import sys
import tempfile
import time
from functools import partial
from pathlib import Path
from unittest import mock

import numpy as np
import pandas as pd

import dxq
from benchmarks.command import measure
from benchmarks.stations import best_seconds
from dxq.engine import cores
from dxq.selection.fitter import Fitter
from dxq.series import Series
from dxq.sources.tables.sample import COLUMNS
from dxq.store.schema import to_table
from dxq.store.small_parquet import ParquetEncoder
from dxq.store.storage import encode_parquet

GROUPS, SIZE = 4000, 1000
SETUPS = {
    "as it is": "pass",
    "with numba's own cache and compiler": "import dxq.jit; dxq.jit._private_classes = type(None)",
    "with pandas imported, as pyarrow.array would": "import pandas",
}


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
    read = f"import pandas; pandas.read_csv({str(path)!r})"
    peer = min(seconds("-c", read) for _ in range(5))
    print(f"one small CSV: pandas reads it in {peer:.2f} s")
    for number, (name, setup) in enumerate(SETUPS.items()):
        job = ["-c", f"{setup}; from dxq.cli.main import main; main()", "series", path, "--out"]
        env = {**os.environ, "NUMBA_CACHE_DIR": str(home / f"kernels-{number}")}
        before = resource.getrusage(resource.RUSAGE_CHILDREN)
        seconds(*job, home / f"cold-{number}", env=env)
        cold = sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2]) - sum(before[:2])
        ours = min(seconds(*job, home / f"small-{number}-{run}", env=env) for run in range(6))
        print(f"  {name}: {ours:.2f} s, {ours / peer:.1f} times that; at first {cold:.1f} s of CPU")


def parquet_writers() -> None:
    values = np.random.default_rng(0).gamma(2, size=(500, SIZE))
    units = Fitter().answer_together([Series(f"g{at}", own) for at, own in enumerate(values)])
    ours = theirs = 0.0
    for table, columns in Fitter().schemas(COLUMNS).items():
        rows = [getattr(unit, table) for unit in units]
        ours += best_seconds(partial(list, map(ParquetEncoder(columns), rows)), 1)
        tables = [to_table(own, columns) for own in rows]
        theirs += best_seconds(partial(list, map(encode_parquet, tables)), 1)
    ours, theirs = (1000 * each / len(units) for each in (ours, theirs))
    print(f"a unit's three files: {ours:.2f} ms; pyarrow, given its tables, {theirs:.2f} ms")


def in_memory() -> None:
    maxima = np.random.default_rng(0).gumbel(100, 30, (50, 1500))

    def levels() -> None:
        dxq.fit(maxima, per_period=1).levels(100)

    shared = best_seconds(levels, 1)
    with mock.patch.object(cores, "usable_cores", lambda: 1):
        alone = best_seconds(levels, 1)
    print(f"dxq.fit and levels, 1,500 gauges: {shared:.1f} s, and on one core {alone:.1f} s")


def main() -> None:
    with tempfile.TemporaryDirectory() as scratch:
        one_small_file(Path(scratch))
        many_groups(Path(scratch))
    parquet_writers()
    in_memory()


if __name__ == "__main__":
    main()
