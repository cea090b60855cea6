"""`dxq grid`, and the commands that read its folder."""

import io
import json
import runpy
import shutil
import signal
import sys
from dataclasses import replace

import netCDF4
import numpy as np
import pandas as pd
import pytest
import xarray as xr
import zarr

import dxq
from dxq.batch import grid as command
from dxq.cli.grid import show_grid
from dxq.grids import opening
from dxq.grids.reading import Layout
from dxq.store import names
from dxq.synthetic.grids import write_grid
from tests.grids.cubes import by_year, cube
from tests.harness import ROOT, cli, record, start, survivors, wait_until, written_at


def grid(paths, out, **options):
    dxq.run("grid", paths=paths, out=out, **options)
    return xr.load_dataset(f"{out}/levels.nc")


@pytest.fixture
def small_blocks(monkeypatch):
    """Blocks of a few cells, in this process."""
    real_open, real_connect = opening.open_grid, command.connect

    def open_grid(*arguments):
        found, layout, notes = real_open(*arguments)
        return found, replace(layout, block_bytes=100_000), notes

    monkeypatch.setattr(opening, "open_grid", open_grid)
    monkeypatch.setattr(command, "connect", lambda *given, small: real_connect(*given, small=True))


@pytest.fixture(scope="module")
def rain():
    array = cube(4, 5, years=11)
    array[:, 0, 0], array[:, 0, 1] = np.nan, 0
    return array


@pytest.fixture(scope="module")
def files(rain, tmp_path_factory):
    return by_year(rain, tmp_path_factory.mktemp("rain") / "in", format="NETCDF3_64BIT")


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"tail": "lower", "months": "6-8", "years": "1983-1989"},
        {"duration": ["1d", "3d"], "trend": "time", "pool": True},
    ],
)
def test_the_command_gives_the_numbers_of_fit(rain, files, tmp_path, small_blocks, options):
    at = [1990, 2020] if "trend" in options else None
    levels = grid(files, tmp_path, return_period=[5, 50], at=at, **options)
    fitted = dxq.fit(rain, **options)
    xr.testing.assert_allclose(levels, fitted.levels([5, 50], at=at), rtol=1e-9)
    xr.testing.assert_allclose(dxq.load(tmp_path).levels(20), fitted.levels(20), rtol=1e-9)
    assert record(tmp_path)["counts"] == {"ok": 18, "skipped": 2}
    assert "transposing" in record(tmp_path)["timings"]
    assert not list(tmp_path.rglob("*.bin"))


def test_levels_keep_the_coordinates_the_projection_and_the_settings(tmp_path):
    array = cube().drop_vars(["lat", "lon"]).rename(lat="rlat", lon="rlon")
    array = xr.concat([array, 2 * array], xr.Variable("member", ["r1", "r2"]))
    place = np.arange(12.0).reshape(3, 4)
    data = array.assign_attrs(grid_mapping="pole").to_dataset()
    data.coords["lat"] = (("rlat", "rlon"), 40 + place, {"units": "degrees_north"})
    data.coords["lon"] = (("rlat", "rlon"), place, {"units": "degrees_east"})
    data.coords["rlon"] = ("rlon", np.arange(4.0), {"bounds": "rlon_bnds"})
    data["rlon_bnds"] = (("rlon", "side"), np.arange(4.0)[:, None] + [-0.5, 0.5])
    data["pole"] = ((), np.bytes_(""), {"grid_mapping_name": "rotated_latitude_longitude"})
    data.transpose("rlon", "time", ...).to_netcdf(tmp_path / "in.nc")
    levels = grid(tmp_path, tmp_path, months="1-6")
    assert levels.calibrated.dims == ("return_period", "rlon", "member", "rlat")
    for name in ("lat", "lon", "rlon_bnds", "member", "pole"):
        assert levels[name].variable.identical(data.transpose("rlon", ...)[name].variable)
    np.testing.assert_allclose(levels.upper.sel(member="r2"), 2 * levels.upper.sel(member="r1"))
    with netCDF4.Dataset(tmp_path / "levels.nc", "a") as file:
        level = file["calibrated"]
        assert (level.units, level.grid_mapping, level.coordinates) == ("mm", "pole", "lat lon")
        assert (file.Conventions, file.dxq_months, file.dxq_level) == ("CF-1.11", "1-6", "0.9")
        assert "_FillValue" not in file["return_period"].ncattrs()
    assert len(dxq.run("grid", paths=tmp_path, out=tmp_path, months="1-6").summary) == 48


def test_codes_and_the_valid_range_are_missing_and_zeros_can_be_dropped(tmp_path):
    clean = cube(1, 2)
    clean[[3, 4]] = np.nan
    dirty = clean.copy().assign_attrs(valid_max=np.float32(5000))
    dirty[3], dirty[4] = 999.9, 6000
    dirty.to_netcdf(tmp_path / "in.nc")
    levels = grid(tmp_path / "in.nc", tmp_path / "out", missing=999.9)
    xr.testing.assert_equal(levels, dxq.fit(clean).levels())
    assert "valid range" in record(tmp_path / "out")["notes"][0]
    wet = grid(tmp_path / "in.nc", tmp_path / "out", missing=999.9, zeros="drop")
    np.testing.assert_array_equal(wet.n, (clean > 0).sum("time"))
    np.testing.assert_allclose(wet.robust, levels.robust, rtol=0.1)


def test_the_papers_selectors_are_an_option(tmp_path):
    (array := cube(1, 2)).to_netcdf(tmp_path / "in.nc")
    levels = grid(
        tmp_path / "in.nc", tmp_path / "out", p=[0.99, 0.9999], selectors="qs,cv1", folds="blocked"
    )
    rows = dxq.select(array[:, 0, 1].values, p=[0.99, 0.9999], folds="blocked").summary
    for name in ("qs", "cv1"):
        np.testing.assert_allclose(levels[name][:, 0, 1], rows[rows.selector == name].estimate)


def test_a_rerun_redoes_only_what_is_damaged_or_changed(rain, files, tmp_path, small_blocks):
    inputs, out = shutil.copytree(files, tmp_path / "in"), tmp_path / "out"
    levels, before = grid(inputs, out), written_at(out, "fits")
    part = next((out / "fits").glob("*-1.npz"))
    part.write_bytes(part.read_bytes()[:-99])
    (out / "levels.nc").write_bytes(b"damaged")
    with pytest.raises(dxq.DxqError, match=r"-1\.npz: missing or damaged"):
        dxq.load(out).levels()
    xr.testing.assert_identical(grid(inputs, out), levels)
    changed = {name for name, time in written_at(out, "fits").items() if time != before[name]}
    assert changed == {part.name}
    (inputs / "1009.nc").unlink()
    xr.testing.assert_allclose(grid(inputs, out), dxq.fit(rain.sel(time=slice("1990"))).levels())
    assert written_at(out, "fits").keys() & before.keys() == {"grid.nc"}


def test_a_stopped_transposition_goes_on_without_reading_again(
    files, tmp_path, small_blocks, monkeypatch
):
    read, real = [], Layout.read

    def stop_once(layout, box, start, stop):
        read.append(start)
        if len(read) == 3:
            raise KeyboardInterrupt
        return real(layout, box, start, stop)

    monkeypatch.setattr(Layout, "read", stop_once)
    with pytest.raises(KeyboardInterrupt):
        grid(files, tmp_path / "out")
    levels = grid(files, tmp_path / "out")
    assert len(read) == len(set(read)) + 1
    xr.testing.assert_equal(levels, grid(files, tmp_path / "fresh"))


def test_a_run_that_is_killed_on_a_cluster_resumes_to_the_same_map(tmp_path):
    [path] = write_grid(tmp_path / "in", 110, 120, years=1)
    arguments = ("grid", path, "--out", out := tmp_path / "out", "--workers", 1)
    process = start(*arguments)
    first = wait_until(lambda: next(out.glob("fits/*.npz"), None)).stat().st_mtime_ns
    manifest = out / names.MANIFEST
    wait_until(lambda: manifest.exists() and manifest.stat().st_mtime_ns > first)
    process.send_signal(signal.SIGKILL)
    process.communicate()
    wait_until(lambda: not survivors(process))
    assert not (out / "levels.nc").exists()
    printed = cli(*arguments).stdout
    assert "4 blocks were up to date" in printed and "in mm" in printed and "empty" in printed
    some = {"lat": slice(None, None, 9), "lon": slice(None, None, 7)}
    expected = dxq.fit(xr.load_dataarray(path).isel(some)).levels()
    xr.testing.assert_allclose(xr.load_dataset(out / "levels.nc").isel(some), expected, rtol=1e-9)


def test_query_and_export_need_no_input(rain, files, tmp_path, small_blocks, capsys):
    levels = grid(shutil.copytree(files, tmp_path / "in"), out := tmp_path / "out")
    shutil.rmtree(tmp_path / "in")
    dxq.run("query", out=out, return_period="100y", to=tmp_path / "asked.nc")
    xr.testing.assert_allclose(
        xr.load_dataset(tmp_path / "asked.nc"), levels.sel(return_period=[100])
    )
    cell = levels.isel(lat=2, lon=1, return_period=1)
    [row] = dxq.run(
        "query", out=out, value=cell.calibrated.item(), unit="lat=41,lon=353.5"
    ).summary.itertuples()
    assert (row.lat, row.lon, row.status) == (cell.lat, cell.lon, "ok")
    assert row.return_period == pytest.approx(100, rel=1e-4)
    for unit, message in {"lat=80,lon=0": "outside the grid", "Paris": "name a cell as in"}.items():
        with pytest.raises(dxq.UsageError, match=message):
            dxq.run("query", out=out, unit=unit)
    dxq.run("export", out=out, to="-")
    table = pd.read_csv(io.StringIO(capsys.readouterr().out)).set_index(
        ["lat", "lon", "return_period"]
    )
    np.testing.assert_allclose(
        table.calibrated.to_xarray().transpose(*levels.calibrated.dims), levels.calibrated
    )
    assert table.status[:6].tolist() == ["empty", "empty", "dry", "dry", "ok", "ok"]


def test_a_grid_without_any_answer_says_why(tmp_path, capsys):
    cube()[:60].to_netcdf(tmp_path / "in.nc")
    grid(tmp_path / "in.nc", tmp_path / "out", report=True)
    show_grid(record(tmp_path / "out"))
    assert "12 cells too_few: There are fewer usable values than --min" in capsys.readouterr().out


def test_without_the_extra_the_command_says_what_to_install(monkeypatch, tmp_path):
    monkeypatch.setitem(sys.modules, "xarray", None)
    with pytest.raises(dxq.UsageError, match=r"need xarray: pip install 'dxq\[grid\]'"):
        dxq.run("grid", paths="in.nc", out=tmp_path)


def test_real_model_output(shared, tmp_path):
    folder = shared / "data" / "grids"
    places = folder / "canesm2_three_places_1950-2100.nc"
    heat = grid(places, tmp_path / "heat", variable="tasmax", trend="time", at=[2000, 2090])
    rise = heat.calibrated.diff("at")
    assert heat.calibrated.units == "K" and ((rise > 2) & (rise < 12)).all()
    [row] = dxq.run(
        "query", out=tmp_path / "heat", unit="Amos", return_period=10, at=2000
    ).summary.itertuples()
    assert row.calibrated == pytest.approx(heat.calibrated.sel(location="Amos")[0, 0].item())
    grid(places, tmp_path / "steady", variable="tasmax")
    assert "drift" in json.dumps(record(tmp_path / "steady")["notes"])

    snow = grid(folder / "canesm5_snowfall_1991-2010.nc", tmp_path / "snow", return_period=1)
    falls = xr.load_dataarray(folder / "canesm5_snowfall_1991-2010.nc")
    assert (falls > snow.calibrated).sum("time").mean() == pytest.approx(20, rel=0.15)
    rain = grid(
        folder / "hadgem2_rain_360day_2095.nc", tmp_path / "rain", variable="pr", return_period=2
    )
    assert (rain.per_year.max(), rain.calibrated.units) == (360, "mm s-1")


def test_the_example_config_and_job_run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    write_grid(tmp_path / "data" / "grid", 3, 4, years=3)
    assert set(dxq.run(config=ROOT / "configs/grid.toml").summary.duration) == {"1d", "3d"}
    monkeypatch.setattr(sys, "argv", ["rain_map.py", "data/grid", "out"])
    with pytest.raises(SystemExit, match="0"):
        runpy.run_path(ROOT / "jobs/rain_map.py")
    assert "calibrated" in capsys.readouterr().out and (tmp_path / "out/report.html").exists()


def test_maps_of_other_data_and_a_users_files_are_kept(tmp_path):
    for seed, name in enumerate("ab"):
        cube(1, 2, seed=seed).to_netcdf(tmp_path / f"{name}.nc")
    first = grid(tmp_path / "a.nc", out := tmp_path / "out")
    (out / "fits/mine.npz").write_text("mine")
    second = grid(tmp_path / "b.nc", out)
    xr.testing.assert_identical(xr.load_dataset(out / "earlier/1/levels.nc"), first)
    xr.testing.assert_allclose(dxq.load(out / "earlier/1").levels(), first)
    with netCDF4.Dataset(out / "levels.nc", "a") as file:
        file.checked_by = "a reviewer"
    xr.testing.assert_identical(grid(tmp_path / "b.nc", out), second)
    assert xr.load_dataset(out / "earlier/2/levels.nc").checked_by == "a reviewer"
    grid(tmp_path / "b.nc", out, force=True)
    grid(tmp_path / "b.nc", out, months="1-6")
    assert (out / "fits/mine.npz").read_text() == "mine"
    assert sorted(path.name for path in (out / "earlier").iterdir()) == ["1", "2", "3"]
    with pytest.raises(dxq.UsageError, match="would replace"):
        dxq.run("query", out=out, to=tmp_path / "b.nc")


@pytest.mark.filterwarnings("ignore:Consolidated metadata")
def test_coordinates_that_change_in_place_are_followed(tmp_path):
    cube(2, 1).to_zarr(store := tmp_path / "a.zarr")
    grid(store, tmp_path / "out")
    zarr.open_array(store / "lat")[:] = [50, 51]
    assert grid(store, tmp_path / "out").lat.values.tolist() == [50, 51]
    assert dxq.load(tmp_path / "out").levels().lat.values.tolist() == [50, 51]
