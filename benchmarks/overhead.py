"""What a run costs beyond its statistics: python -m benchmarks.overhead

Many small groups, against a plain loop of `dxq.select` on one core; one small file, against a
process that only reads it with pandas; and the same with no kernel compiled yet. Then annual
maxima in memory, against SciPy's GEV fit. Last, what `stats/lanes.py` is worth: the GPD's innermost
sum with it, and as plain loops for numba.
"""

import os
import resource
import subprocess
import sys
import tempfile
import time
from functools import partial
from pathlib import Path

import numba
import numpy as np
import pandas as pd
import xarray as xr
from scipy.stats import genextreme

import dxq
from benchmarks.command import measure
from benchmarks.stations import best_seconds
from dxq.stats.lanes import WIDTH, load, row, store
from dxq.stats.quadrature import _sum_logs

GROUPS, SIZE = 4000, 1000
GAUGES = 1500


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
    job = ["-m", "dxq", "series", path, "--out"]
    env = {**os.environ, "NUMBA_CACHE_DIR": str(home / "kernels")}
    before = resource.getrusage(resource.RUSAGE_CHILDREN)
    seconds(*job, home / "cold", env=env)
    cold = sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2]) - sum(before[:2])
    ours = min(seconds(*job, home / f"small-{run}", env=env) for run in range(6))
    print(f"  dxq: {ours:.2f} s, {ours / peer:.1f} times that; at first {cold:.1f} s of CPU")


def annual_maxima() -> None:
    maxima = np.random.default_rng(0).gumbel(100, 30, (50, GAUGES))
    frame = pd.DataFrame(maxima, pd.Index(range(1970, 2020), name="year"))
    peer = best_seconds(lambda: [genextreme.fit(own) for own in maxima.T[:20]], 1) / 20
    print(f"{GAUGES:,} gauges of 50 annual maxima: SciPy's GEV fit takes {peer * 1e3:.0f} ms each")
    grid = xr.DataArray(maxima, {"year": frame.index}, ("year", "gauge"))
    for name, data in (("a DataFrame", frame), ("a grid", grid)):
        ours = best_seconds(lambda data=data: dxq.fit(data).levels(100), 2) / GAUGES
        print(f"  pool, fit and ask {name}: {ours * 1e3:.2f} ms, {peer / ours:.0f} times as fast")


@numba.njit
def with_lanes(values: np.ndarray, slopes: np.ndarray, sums: np.ndarray) -> None:
    for unit in range(len(values)):
        own = _sum_logs(row(values, unit), values.shape[1] - 1, load(row(slopes, 0), 0), 6.0)
        store(row(sums, unit), 0, own)


@numba.njit(fastmath={"contract"}, error_model="numpy")
def with_loops(values: np.ndarray, slopes: np.ndarray, sums: np.ndarray) -> None:
    products, last = np.empty(WIDTH), values.shape[1] - 1
    for unit in range(len(values)):
        sums[unit] = 0.0
        for start in range(0, last, 100):
            products[:] = 1.0
            for j in range(start, min(start + 100, last)):
                excess = values[unit, j] - values[unit, last]
                for lane in range(WIDTH):
                    products[lane] *= slopes[lane] * excess + 1.0
            for lane in range(WIDTH):
                sums[unit, lane] += np.log(products[lane])


def lanes() -> None:
    slopes = np.linspace(-0.9, 50, WIDTH)
    for size in (30, 300):
        values, found = -np.sort(-np.random.default_rng(0).random((5000, size))), []
        for kernel in (with_lanes, with_loops):
            kernel(values, slopes, sums := np.empty((len(values), WIDTH)))
            found.append((best_seconds(partial(kernel, values, slopes, sums), 9), sums))
        np.testing.assert_allclose(found[0][1], found[1][1])
        print(f"sums over {size} excesses: lanes are {found[1][0] / found[0][0]:.1f} times as fast")


def main() -> None:
    with tempfile.TemporaryDirectory() as scratch:
        one_small_file(Path(scratch))
        many_groups(Path(scratch))
    annual_maxima()
    lanes()


if __name__ == "__main__":
    main()
