"""However a grid is stored, it gives xarray's values or an error that names the cause."""

import threading
from dataclasses import replace
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer

import fsspec
import netCDF4
import numpy as np
import psutil
import pytest
import xarray as xr

from dxq.errors import InputError, UsageError
from dxq.grids.opening import describe_array, open_grid
from dxq.grids.reading import Encoding
from dxq.series import DAY, month_numbers
from dxq.settings.grid import GridOptions
from dxq.store.storage import Storage
from tests.grids.cubes import by_cell, by_year, cube

pytestmark = pytest.mark.filterwarnings("ignore:Consolidated metadata")


def opened(*paths, **options):
    return open_grid([str(path) for path in paths], GridOptions(**options))


def read(layout, tmp_path):
    scratch = Storage(str(tmp_path))
    for slab in layout.slabs():
        layout.transpose(slab, scratch, ".slabs")
    values = np.full((np.prod(layout.shape, dtype=int), np.ptp(layout.steps)), -1.0)
    for block in layout.blocks():
        values[block.cells(layout.shape)] = layout.values(block, scratch, ".slabs")
    return values


@pytest.fixture
def rain():
    array = cube(5, 7, years=3)
    array[:, 0, 0] = array[100:200, 2, 3] = np.nan
    return array


def encoded(**encoding):
    return {"encoding": {"pr": encoding}}


PACKED = {"dtype": "i2", "scale_factor": 0.01, "add_offset": 100.0, "_FillValue": -32768}
FORMS = {
    "contiguous": ({}, False),
    "classic": ({"format": "NETCDF3_64BIT"}, True),
    "a chunk a day": (encoded(zlib=True, chunksizes=(1, 5, 7)), True),
    "uneven chunks": (encoded(zlib=True, chunksizes=(100, 2, 3)), False),
    "unlimited time": ({"unlimited_dims": ["time"]}, True),
    "packed": (encoded(**PACKED), False),
    "packed classic": ({"format": "NETCDF3_CLASSIC", **encoded(**PACKED)}, True),
    "missing_value": (encoded(_FillValue=None, missing_value=-999.9), False),
    "big fill": (encoded(_FillValue=1e20), False),
}


@pytest.mark.parametrize("form", FORMS)
def test_files_of_each_form_read_as_xarray_reads_them(rain, tmp_path, form):
    options, is_transposed = FORMS[form]
    folder = by_year(rain, tmp_path / "in", **options)
    grid, layout, notes = opened(folder)
    expected = xr.concat([xr.load_dataarray(path) for path in folder.iterdir()], "time")
    assert (dict(grid.sizes), notes) == ({"lat": 5, "lon": 7}, [])
    assert (np.diff(grid.times) == DAY).all()
    small = replace(layout, block_bytes=4 * 1095 * layout.dtype.itemsize)
    assert small.is_transposed == is_transposed and len(small.blocks()) > 3
    for each in (layout, small):
        np.testing.assert_array_equal(read(each, tmp_path), by_cell(expected.sortby("time")))
    part = read(replace(small, steps=(400, 900)), tmp_path)
    np.testing.assert_array_equal(part, by_cell(expected.sortby("time"))[:, 400:900])


def test_dimensions_may_come_in_any_order_even_from_file_to_file(rain, tmp_path):
    members = xr.concat([rain, 2 * rain], xr.Variable("member", ["a", "b"]))
    orders = [("member", "lat", "time", "lon"), ("lon", "member", "lat", "time"), ("time", ...)]
    for (year, part), order in zip(members.groupby("time.year"), orders, strict=True):
        part.transpose(*order).to_netcdf(tmp_path / f"{year}.nc")
    grid, layout, _ = opened(tmp_path / "*.nc")
    assert list(grid.sizes) == ["member", "lat", "lon"]
    values = read(replace(layout, block_bytes=40_000), tmp_path)
    np.testing.assert_array_equal(values, by_cell(members))


@pytest.mark.parametrize("version", [2, 3])
def test_zarr_is_read_by_its_chunks(rain, tmp_path, version):
    store = f"memory://{tmp_path.name}/rain" if version == 3 else str(tmp_path / "in" / "a.zarr")
    rain.to_zarr(store, zarr_format=version, **encoded(chunks=(400, 5, 4), **PACKED))
    layout = replace(opened(store if version == 3 else tmp_path / "in")[1], block_bytes=40_000)
    assert [(slab.start, slab.stop) for slab in layout.slabs()][:2] == [(0, 400), (400, 800)]
    np.testing.assert_array_equal(read(layout, tmp_path), by_cell(xr.open_zarr(store).pr))


@pytest.mark.parametrize("form", ["NETCDF4", "NETCDF3_64BIT"])
def test_remote_files_are_read_with_or_without_ranges(rain, tmp_path, form):
    folder = by_year(rain, tmp_path / "in", format=form)
    fsspec.filesystem("memory").put(str(folder), f"/{tmp_path.name}", recursive=True)
    handler = partial(SimpleHTTPRequestHandler, directory=folder)
    with ThreadingHTTPServer(("127.0.0.1", 0), handler) as server:
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        served = [f"http://127.0.0.1:{server.server_port}/{path.name}" for path in folder.iterdir()]
        for paths in ([f"memory://{tmp_path.name}/*.nc"], served):
            np.testing.assert_array_equal(read(opened(*paths)[1], tmp_path), by_cell(rain))
        server.shutdown()


def test_a_file_for_each_time_step(rain, tmp_path):
    for step in range(4):
        rain.isel(time=step).to_netcdf(tmp_path / f"{step}.nc")
    np.testing.assert_array_equal(read(opened(tmp_path)[1], tmp_path), by_cell(rain[:4]))


def test_unsigned_bytes_and_records_that_were_never_written(tmp_path):
    with netCDF4.Dataset(tmp_path / "radar.nc", "w") as file:
        file.createDimension("time", None), file.createDimension("x", 2)
        file.createVariable("time", "i4", "time")[:] = range(3)
        file["time"].units = "hours since 2000-01-01"
        echo = file.createVariable("echo", "i1", ("time", "x"), fill_value=-1)
        echo[:2] = [[1, -56], [-1, 7]]
        echo.setncatts({"_Unsigned": "true", "scale_factor": 0.5})
    values = read(opened(tmp_path)[1], tmp_path)
    np.testing.assert_array_equal(values, [[0.5, np.nan, np.nan], [100, 3.5, np.nan]])


@pytest.mark.parametrize(
    "options", [{}, encoded(chunksizes=(1, 40, 50)), {"format": "NETCDF3_64BIT"}]
)
def test_the_input_is_read_once(tmp_path, options):
    if not hasattr(psutil.Process, "io_counters"):
        pytest.skip("needs the system's count of bytes read")
    cube(40, 50, years=2).to_netcdf(tmp_path / "in.nc", **options)
    layout = replace(opened(tmp_path / "in.nc")[1], block_bytes=500_000)
    before = psutil.Process().io_counters().read_chars
    spans = [(slab.box, slab.start, slab.stop) for slab in layout.slabs()]
    spans = spans or [(block.box, *layout.steps) for block in layout.blocks()]
    assert max(layout.read(*span).nbytes for span in spans[:2]) <= 1_000_000
    for span in spans[2:]:
        layout.read(*span)
    headers = len(spans) * (4 << 20) * ("format" in options)  # the library's first buffer
    assert psutil.Process().io_counters().read_chars - before < 1.2 * layout.nbytes + headers


def test_a_damaged_scratch_file_is_found_and_removed(rain, tmp_path):
    layout = replace(
        opened(by_year(rain, tmp_path / "in", format="NETCDF3_64BIT"))[1], block_bytes=20_000
    )
    read(layout, tmp_path)
    slab = tmp_path / ".slabs" / layout.slabs()[0].name
    slab.write_bytes(b"\1" + slab.read_bytes()[1:])
    with pytest.raises(InputError, match="damaged; repeat"):
        layout.values(layout.blocks()[0], Storage(str(tmp_path)), ".slabs")
    assert not slab.exists()


@pytest.mark.parametrize("calendar", ["standard", "noleap", "360_day", "all_leap", "julian"])
def test_each_calendar_keeps_its_months(tmp_path, calendar):
    array = cube(1, 2, calendar=calendar)
    units = {"time": {"units": "hours since 1850-01-01 12:00", "dtype": "f8"}}
    array.to_netcdf(tmp_path / "in.nc", encoding=units)
    months = 12 * array.time.dt.year + array.time.dt.month - 1
    for grid in (opened(tmp_path)[0], describe_array(array, None)[0]):
        assert grid.calendar == calendar
        np.testing.assert_array_equal(month_numbers(grid.times, calendar), months)


def test_times_in_months_or_plain_years(tmp_path):
    time = ("T", np.arange(24) + 0.5, {"units": "months since 1960-03-01"})
    grid = describe_array(xr.DataArray(np.ones(24), {"T": time}, "T"), None)[0]
    np.testing.assert_array_equal(month_numbers(grid.times), 1960 * 12 + 2 + np.arange(24))
    grid = describe_array(xr.DataArray(np.ones(2), {"year": [1950, 2020]}), None)[0]
    assert (month_numbers(grid.times) // 12).tolist() == [1950, 2020]


MISMATCHES = {
    "overlaps .*a.nc from 1981-12-27 to 1981-12-31": lambda whole, rest: whole[360:],
    "its units are 'm', but 'mm' in .*a.nc; dxq converts no": lambda whole, rest: rest.assign_attrs(
        units="m"
    ),
    "its cells are lat 4, lon 7, but lat 5, lon 7": lambda whole, rest: rest[:, 1:],
    "its lat has 43.5, but 36.5": lambda whole, rest: rest[:, ::-1],
    "its calendar is noleap, but standard": lambda whole, rest: rest.convert_calendar("noleap"),
    "its variable is tas, but pr.*--variable": lambda whole, rest: rest.rename("tas"),
    "its time step is 48 h, but 24 h": lambda whole, rest: rest[::2],
    "1982-01-02 comes twice": lambda whole, rest: rest[[0, 1, 1, 2]],
}


@pytest.mark.parametrize("message", MISMATCHES)
def test_files_that_do_not_belong_together_are_named(rain, tmp_path, message):
    rain[:365].to_netcdf(tmp_path / "a.nc")
    MISMATCHES[message](rain, rain[365:]).to_netcdf(tmp_path / "b.nc")
    with pytest.raises(InputError, match=f"b.nc: .*{message}"):
        opened(tmp_path)


@pytest.mark.parametrize(
    ("form", "message"), [("NETCDF4", "damaged"), ("NETCDF3_64BIT", "cut short")]
)
def test_a_truncated_file_is_refused(rain, tmp_path, form, message):
    rain.to_netcdf(path := tmp_path / "in.nc", format=form)
    path.write_bytes(path.read_bytes()[:-9000])
    with pytest.raises(InputError, match=message):
        opened(path)


def test_other_files_and_missing_years_get_a_note(rain, tmp_path):
    folder = by_year(rain, tmp_path / "in")
    (folder / "1018.nc").unlink()
    (folder / "README").write_text("Synthetic rain")
    rain.rename("tas").to_netcdf(folder / "tas.nc")
    gaps, skipped = opened(folder, variable="pr")[2]
    assert gaps.endswith("from 1981-12-31 to 1983-01-01") and skipped.endswith("README and 1 more")
    with pytest.raises(UsageError, match="no numeric variable tp; it has pr"):
        opened(folder, variable="tp")
    with pytest.raises(InputError, match="README: not NetCDF or Zarr"):
        opened(folder / "README")
    with pytest.raises(UsageError, match="not found"):
        opened(folder / "none.nc")


def test_a_packed_zero_is_zero():
    packing = Encoding("f8", scale=0.0031, offset=101.5751)
    decoded = packing.decode(np.array([-32766, -32765], np.int16))
    assert decoded.tolist() == [0, pytest.approx(0.0036)]
