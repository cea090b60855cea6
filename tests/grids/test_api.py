"""`dxq.fit` on a DataArray: each cell gets the numbers of its own series."""

import dask
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import dxq
from dxq.stats.pooling import independent_count
from tests.grids.cubes import cube

LEVELS = ["calibrated", "robust", "lower", "upper"]


def words(variable):
    return np.array(variable.attrs["flag_meanings"].split())[variable.values].tolist()


def raised(levels, flag):
    return levels.flags >> levels.flags.attrs["flag_meanings"].split().index(flag) & 1 == 1


def test_annual_maxima_are_fitted_and_pooled_as_gauges_are():
    values = np.random.default_rng(2).gumbel(30, 8, (40, 8))
    frame = pd.DataFrame(values, pd.Index(range(1981, 2021), name="year"))
    array = xr.DataArray(values, {"year": frame.index}, ("year", "gauge"))
    rows = dxq.fit(frame, pool=False).levels(50).query("selector == 'calibrated'")
    alone = dxq.fit(array, pool=False).levels(50)
    np.testing.assert_allclose(alone.calibrated[0], rows.estimate, rtol=1e-6)
    assert dxq.fit(array).levels(50).calibrated.std() < alone.calibrated.std()


def test_a_cell_without_an_answer_gets_a_status_and_costs_no_other():
    whole = cube(1, 8).isel(lat=0)
    array = whole.copy()
    array[:, 0], array[:, 1], array[:, 2], array[50:, 3], array[9, 4] = np.nan, 0, 7, np.nan, np.inf
    array[:, 5] = 9.969209968386869e36
    levels = dxq.fit(array).levels(10)
    assert words(levels.status) == [
        "empty",
        "dry",
        "constant",
        "too_few",
        "infinite",
        "empty",
        "ok",
        "ok",
    ]
    assert levels.calibrated[0, :6].isnull().all() and not levels.flags[0, :6].any()
    xr.testing.assert_equal(levels.isel(lon=[6, 7]), dxq.fit(whole).levels(10).isel(lon=[6, 7]))


def test_flags_mark_the_cells_and_targets_that_they_are_about():
    array = cube(1, 4).isel(lat=0)
    array[5, 0], array[:, 1], array[400:800, 2] = 1e6, array[:, 1].clip(max=12), np.nan
    levels = dxq.fit(array).levels([2, 1000])
    for place, flag in enumerate(["lone_extreme", "capped", "gaps"]):
        assert np.flatnonzero(raised(levels, flag)[0]).tolist() == [place]
    assert raised(levels, "beyond_record")[:, 3].values.tolist() == [False, True]


@pytest.mark.parametrize("options", [{}, {"pool": True, "trend": "time"}])
def test_chunked_input_stays_lazy_and_gives_the_same_numbers(options):
    array = cube(3, 3, years=11).transpose("lat", "time", "lon")

    def refuse(*_, **__):
        raise AssertionError("computed")

    with dask.config.set(scheduler=refuse):
        fits = dxq.fit(array.chunk(time=365, lat=2), dim="time", **options)
        lazy = fits.levels([10, 100]), fits.return_period(array.max("time"))
    eager = dxq.fit(array, **options)
    assert all(each.chunks for each in lazy[0].data_vars.values())
    xr.testing.assert_allclose(lazy[0].compute(), eager.levels([10, 100]), rtol=1e-9)
    xr.testing.assert_allclose(lazy[1].compute(), eager.return_period(array.max("time")), rtol=1e-9)


def test_return_period_inverts_the_map_and_survives_saving(tmp_path):
    array = cube(years=10)
    dxq.fit(array).save(tmp_path / "fits.nc")
    fits = dxq.load(tmp_path / "fits.nc")
    xr.testing.assert_identical(levels := fits.levels(50), dxq.fit(array).levels(50))
    level = levels.calibrated.isel(return_period=0, drop=True).T
    np.testing.assert_allclose(fits.return_period(level).return_period, 50, rtol=1e-4)
    np.testing.assert_allclose(fits.return_period(0.5).p[0], (array <= 0.5).mean("time"), atol=0.05)
    assert raised(fits.levels(p=0.5), "too_common").all()
    with pytest.raises(dxq.UsageError, match="grid's own lat, lon"):
        fits.return_period(level[1:])


@pytest.mark.parametrize(("calendar", "days"), [("360_day", 360), ("noleap", 365)])
def test_a_year_has_its_calendars_days(calendar, days):
    fits = dxq.fit(cube(1, 1, calendar=calendar))
    np.testing.assert_allclose(fits.levels(10).robust, fits.levels(p=1 - 0.1 / days).robust)
    winter = dxq.fit(cube(1, 1, calendar=calendar), months="12-2").levels(10)
    assert (winter.n.item(), winter.per_year.item()) == (360, pytest.approx(90))


def effective_count(rows):
    return independent_count([(np.arange(len(row)), row) for row in rows])


def test_copies_of_a_cell_count_as_one():
    random = np.random.default_rng(3)
    assert effective_count(random.normal(size=(300, 40))) > 200
    assert effective_count(random.normal(size=(10, 40)).repeat(30, axis=0)) == pytest.approx(
        10, rel=0.3
    )
    maxima = xr.DataArray(
        random.gumbel(size=(40, 1)).repeat(8, 1), {"year": range(1981, 2021)}, ("year", "x")
    )
    xr.testing.assert_equal(dxq.fit(maxima).levels(100), dxq.fit(maxima, pool=False).levels(100))
    copies = xr.concat([cube(1, 1, years=10)[:, 0, 0]] * 30, "x")
    xr.testing.assert_equal(dxq.fit(copies, pool=True).levels(100), dxq.fit(copies).levels(100))


def test_pooling_distinct_cells_narrows_the_interval():
    array = cube(18, 18, years=10)[:, ::3, ::3]
    pooled, alone = (dxq.fit(array, pool=pool).levels(100) for pool in (True, False))
    assert (pooled.upper - pooled.lower).mean() < 0.7 * (alone.upper - alone.lower).mean()


@pytest.mark.parametrize(
    ("message", "call"),
    [
        ("no dimension day", lambda array: dxq.fit(array, dim="day")),
        ("comes twice", lambda array: dxq.fit(array[[0, 1, 1]])),
        ("decode_cf", lambda array: dxq.fit(array.assign_attrs(scale_factor=2))),
        ("whole number of time steps", lambda array: dxq.fit(array, duration="6h")),
        ("--per-period", lambda array: dxq.fit(array.drop_vars("time")).levels(10)),
        ("not both", lambda array: dxq.fit(array).levels(10, p=0.99)),
        ("must lie between", lambda array: dxq.fit(array).levels("1h")),
        ("--trend", lambda array: dxq.fit(array).levels(10, at=2000)),
    ],
)
def test_what_no_cell_could_answer_is_refused(message, call):
    with pytest.raises(dxq.UsageError, match=message):
        call(cube(1, 2))


def test_zoned_times_and_stacked_cells_are_fitted_and_saved(tmp_path):
    days = pd.date_range("2000-01-01", periods=4000)
    values = np.random.default_rng(0).gamma(2, size=(4000, 2, 3))
    plain = xr.DataArray(values, {"time": days, "y": [1, 2], "x": [1, 2, 3]})
    odd = plain.assign_coords(time=days.tz_localize("Europe/Prague")).stack(cell=["y", "x"])
    dxq.fit(odd, dim="time", months=1).save(tmp_path / "fits.nc")
    found = dxq.load(tmp_path / "fits.nc").levels(10).calibrated
    expected = dxq.fit(plain, dim="time", months=1).levels(10).calibrated
    np.testing.assert_allclose(found.values.ravel(), expected.values.ravel())
    assert found.x.values.tolist() == [1, 2, 3] * 2
