"""The optional libraries that grids need."""

from importlib.util import find_spec

from dxq.errors import UsageError

_LIBRARIES = ("xarray", "netCDF4", "h5netcdf", "h5py", "cftime", "zarr")


def missing_libraries() -> list[str]:
    return [name for name in _LIBRARIES if find_spec(name) is None]


def require_libraries() -> None:
    if missing := missing_libraries():
        raise UsageError(f"grids need {', '.join(missing)}: pip install 'dxq[grid]'")
