"""Small synthetic grids, as xarray holds them."""

import numpy as np
import xarray as xr

from dxq.synthetic.grids import coordinates, rain


def cube(rows=3, columns=4, years=4, calendar="standard", seed=0):
    span = {"calendar": calendar, "use_cftime": calendar != "standard", "inclusive": "left"}
    time = xr.date_range("1981-01-01", f"{1981 + years}-01-01", **span)
    lat, lon = coordinates(rows, columns)
    coords = {
        "time": time,
        "lat": ("lat", lat, {"units": "degrees_north"}),
        "lon": ("lon", lon, {"units": "degrees_east"}),
    }
    values = rain(rows, columns, len(time), seed)
    return xr.DataArray(values, coords, tuple(coords), "pr", {"units": "mm", "long_name": "rain"})


def by_year(array, folder, **options):
    folder.mkdir(exist_ok=True)
    # Named so that the order of the names is not that of time.
    for year, part in array.groupby("time.year"):
        part.to_netcdf(folder / f"{3000 - year}.nc", **options)
    return folder


def by_cell(array):
    return np.asarray(array.transpose(..., "time")).reshape(-1, array.sizes["time"])
