"""`dxq grid` end to end, beside SciPy's and xclim's GEV: python -m benchmarks.grids [CELLS [FORM]]

The input is 40 years of synthetic daily rain, a file a year, in the temporary folder: 0.6 GB for
the default 10,000 cells. FORM is `plain` NetCDF 4, or `deflated` with a chunk for each day, which
takes the transposing pass and as much room again. Over 20,000 cells the peers are left out.
"""

import math
import os
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import xarray as xr
from scipy.stats import genextreme

from benchmarks.command import measure
from dxq.synthetic.grids import SHAPE, WET_SHARE, coordinates, rain, scales

YEARS = 40
PERIODS = (10, 100)
WORKERS = 2
SCIPY_CELLS = 60
ERA5_CELLS, ERA5_YEARS = 721 * 1440, 85

XCLIM = f"""
import sys, time, dask, lmoments3.distr, xarray as xr
from xclim.indices.stats import fit, parametric_quantile
dask.config.set(num_workers={WORKERS})
daily = xr.open_mfdataset(sys.argv[1] + "/*.nc").pr
maxima = daily.resample(time="YS").max().compute()
started = time.perf_counter()
fits = fit(maxima, lmoments3.distr.gev, method="PWM")
levels = parametric_quantile(fits, [1 - 1 / T for T in {PERIODS}], lmoments3.distr.gev)
print(time.perf_counter() - started)
xr.Dataset({{"levels": levels, "maxima": maxima}}).to_netcdf(sys.argv[2])
"""


def write_input(folder, rows, columns, form):
    lat, lon = coordinates(rows, columns)
    deflated = {"zlib": True, "complevel": 1, "chunksizes": (1, rows, columns)}
    for year in range(YEARS):
        days = xr.date_range(f"{1981 + year}-01-01", f"{1981 + year}-12-31")
        values = rain(rows, columns, len(days), seed=year)
        array = xr.DataArray(values, {"time": days, "lat": lat, "lon": lon}, name="pr")
        array.encoding = {"plain": {}, "deflated": deflated}[form]
        array.assign_attrs(units="mm").to_netcdf(folder / f"{year}.nc")


def error(levels):
    """The RMS relative error of the 100-year level, whose true value the generator fixes."""
    truth = scales(*levels.shape) / SHAPE * ((WET_SHARE * 365.25 * 100) ** SHAPE - 1)
    return f"{np.sqrt(np.mean((levels.values / truth - 1) ** 2)):.1%}"


def compare_peers(home, cells, seconds):
    started = time.perf_counter()
    command = [sys.executable, "-c", XCLIM, home / "in", home / "xclim.nc"]
    fitting = float(subprocess.run(command, check=True, capture_output=True).stdout)
    whole, result = time.perf_counter() - started, xr.load_dataset(home / "xclim.nc")
    started = time.process_time()
    for maxima in result.maxima.values.reshape(YEARS, -1).T[:SCIPY_CELLS]:
        genextreme.isf(1 / np.array(PERIODS), *genextreme.fit(maxima))
    scipy = (time.process_time() - started) / SCIPY_CELLS * cells
    for name, taken in {
        "xclim L-moments, end to end": whole,
        "xclim L-moments, fitting alone": fitting,
        "SciPy likelihood, fitting alone": scipy,
    }.items():
        print(f"{name}: {taken / cells * 1e3:.3f} ms a cell, {taken / seconds:.2f} times dxq's")
    print(f"xclim's error at 100 years: {error(result.levels[-1])}")


def main(cells=10_000, form="plain"):
    rows = 10 ** int(math.log10(cells) / 2)
    columns = cells // rows
    cells = rows * columns
    with tempfile.TemporaryDirectory() as name:
        home = Path(name)
        if shutil.disk_usage(home).free < 2.5 * cells * YEARS * 365 * 4:
            sys.exit(f"{home} has too little room")
        (home / "in").mkdir()
        write_input(home / "in", rows, columns, form)
        job = ("grid", home / "in", "--return-period", ",".join(map(str, PERIODS)))
        job += ("--workers", WORKERS, "--out", home / "out")
        memory = measure(*job)  # and the kernels are now compiled
        shutil.rmtree(home / "out")
        before = sum(os.times()[2:4])
        seconds = measure(*job, watch_memory=False).seconds
        busy = sum(os.times()[2:4]) - before
        print(f"{cells:,} cells, {YEARS} years of days, {form}, {WORKERS} workers")
        print(f"dxq grid, end to end: {seconds:.1f} s, {seconds / cells * 1e3:.3f} ms a cell")
        print(f"processor time: {busy:.1f} s, {busy / cells * 1e3:.3f} ms a cell")
        print(f"peak memory: client {memory.client_mb:.0f} MB, worker {memory.worker_mb:.0f} MB")
        levels = xr.load_dataset(home / "out" / "levels.nc").sel(return_period=100)
        print(f"robust's error at 100 years: {error(levels.robust)}")
        hours = busy / cells * ERA5_CELLS * ERA5_YEARS / YEARS / 3600
        print(f"in proportion, global daily ERA5 ({ERA5_YEARS} years): {hours:.2f} core-hours")
        if cells <= 20_000:
            compare_peers(home, cells, seconds)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:2]), *sys.argv[2:3])
