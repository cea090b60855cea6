"""Synthetic daily rain on a grid, as NetCDF 3 files that SciPy alone can write."""

from pathlib import Path

import numpy as np
from numpy.typing import NDArray
from scipy.io import netcdf_file

FIRST_YEAR = 1981
WET_SHARE = 0.45
SHAPE = 0.1
_FILL = np.float32(1e20)
_STORM_CELLS = 3


def coordinates(rows: int, columns: int) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
    """Latitudes and longitudes, over the Iberian Peninsula."""
    return np.linspace(36.5, 43.5, rows), np.linspace(-9.5, 0.5, columns)


def scales(rows: int, columns: int) -> NDArray[np.float32]:
    """The GPD scale of each cell's wet days, in mm: highest in the north-west and on a ridge."""
    north, east = np.linspace(0, 1, rows)[:, None], np.linspace(0, 1, columns)
    ridge = np.exp(-(((north - 0.25 - 0.5 * east) / 0.1) ** 2))
    return (3 + 6 * north * (1 - east) + 4 * ridge).astype(np.float32)


def rain(rows: int, columns: int, days: int, seed: int) -> NDArray[np.float32]:
    """`[day, row, column]`. A storm covers a few cells. A cell's wet days are exactly GPD."""
    random = np.random.default_rng(seed)
    reach = _STORM_CELLS
    storms = random.standard_exponential((days, rows + reach - 1, columns + reach - 1), np.float32)
    # The least of k exponentials, times k, is exponential again.
    along = np.minimum.reduce([storms[:, i : i + rows] for i in range(reach)])
    depth = reach**2 * np.minimum.reduce([along[:, :, i : i + columns] for i in range(reach)])
    excess = np.maximum(depth + np.float32(np.log(WET_SHARE)), 0)
    return np.expm1(SHAPE * excess) * (scales(rows, columns) / SHAPE)


def write_grid(folder: Path, rows: int = 24, columns: int = 32, years: int = 30) -> list[Path]:
    """Write `pr` in a file for each 365-day year. The south-east corner is masked, as sea."""
    folder.mkdir(parents=True, exist_ok=True)
    latitude, longitude = coordinates(rows, columns)
    sea = latitude[:, None] < 38.5 + 1.1 * longitude
    paths = [folder / f"pr_{FIRST_YEAR + year}.nc" for year in range(years)]
    for year, path in enumerate(paths):
        axes = {
            "time": (365.0 * year + np.arange(365), f"days since {FIRST_YEAR}-01-01"),
            "lat": (latitude, "degrees_north"),
            "lon": (longitude, "degrees_east"),
        }
        with netcdf_file(path, "w", version=2) as file:
            file.title = "Synthetic rain, made by dxq"
            for name, (values, units) in axes.items():
                file.createDimension(name, len(values))
                axis = file.createVariable(name, "d", (name,))
                axis[:], axis.units = values, units
            file.variables["time"].calendar = "noleap"
            variable = file.createVariable("pr", "f", tuple(axes))
            variable.units, variable.long_name, variable._FillValue = "mm", "daily rain", _FILL
            variable[:] = np.where(sea, _FILL, rain(rows, columns, 365, seed=year))
    return paths
