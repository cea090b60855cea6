"""The same synthetic values and options give the same answers by every way in."""

import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import example, given, settings
from hypothesis import strategies as st

import dxq
from dxq.series import Series
from dxq.timeline import with_rate, with_rates

DAYS = pd.date_range("1994-01-01", "2015-12-31", name="date")
PERIODS = [5, 100, 1000]
# Each makes some of one unit's values missing, or changes them.
FAULTS = {
    "scattered gaps": lambda x, rng: x.mask(rng.random(len(x)) < rng.choice([0.03, 0.15, 0.45])),
    "long gap": lambda x, rng: x.mask((DAYS.year >= 1999) & (DAYS.year <= 1999 + rng.integers(6))),
    "leading gap": lambda x, rng: x.mask(np.arange(len(x)) < rng.integers(1, 2000)),
    "trailing gap": lambda x, rng: x.mask(np.arange(len(x))[::-1] < rng.integers(1, 2000)),
    "no Sundays": lambda x, rng: x.mask(DAYS.day_of_week == 6),
    "no July": lambda x, rng: x.mask(DAYS.month == 7),
    "burst": lambda x, rng: x + 900 * np.isin(np.arange(len(x)), [4502, 4503, 4504]),
    "drift": lambda x, rng: x * np.linspace(1, 2, len(x)),
    "storms": lambda x, rng: x.rolling(4, min_periods=1).max(),
}
OPTIONS = [
    {},
    {"tail": "lower"},
    {"months": "11-3"},
    {"years": "1997-2012"},
    {"decluster": 3},
    {"duration": ["1d", "3d"]},
    {"duration": "3d", "decluster": 5},
    {"duration": "7d", "aggregate": "mean", "tail": "lower", "candidates": ["default", "gev"]},
    {"trend": "time"},
    {"trend": "time", "duration": "2d", "months": "5-10"},
]


def gauges(seed, faults, count=2, shared=0.0):
    """The wind's run in whole km. The first gauge has the faults."""
    rng = np.random.default_rng(seed)
    own, common = rng.gamma(0.8, 9, (len(DAYS), count)), rng.gamma(0.8, 9, (len(DAYS), 1))
    names = [f"ZZ0SYN{number:05}" for number in range(count)]
    frame = pd.DataFrame(np.where(rng.random(own.shape) < shared, common, own), DAYS, names)
    for fault in sorted(faults):
        frame[names[0]] = FAULTS[fault](frame[names[0]], rng)
    return frame.round() + 1


def of_rows(rows):
    rows = rows.query("selector == 'calibrated'")
    flags = [frozenset(text.split(",")) - {"", "uneven_coverage"} for text in rows["flags"]]
    rows = rows.assign(flags=flags, calibrated=rows.estimate)
    return rows.filter(["unit", "duration", "at", "n", "calibrated", "lower", "upper", "flags"])


def by_grid(frame, home, **options):
    array = xr.DataArray(frame.values, {"time": frame.index.values, "unit": [*frame]}, name="x")
    array.assign_attrs(units="km").to_netcdf(home / "grid.nc")
    rows = dxq.run("grid", paths=home / "grid.nc", out=home / "maps", **options).summary
    return of_rows(
        rows.query("status == 'ok'").assign(selector="calibrated", estimate=rows.calibrated)
    )


def every_way(frame, **options):
    """The answers of `dxq.fit`, and those that must equal them."""
    long = frame.melt(var_name="unit", value_name="x", ignore_index=False).reset_index()
    found = {"fit": of_rows(dxq.fit(frame, units="km", **options).levels(PERIODS))}
    options["return_period"] = PERIODS
    with tempfile.TemporaryDirectory() as name:
        home = Path(name)
        long.to_csv(home / "long.csv", index=False)
        job = {"paths": home / "long.csv", "out": home / "series", "by": "unit", "units": "km"}
        found["series"] = of_rows(dxq.run("series", **job, **options).summary)
        rows = long.dropna().assign(day=long.date.dt.strftime("%Y%m%d"), element="WDMV")
        rows = rows.assign(x=rows.x.astype(int), m="", q="", s="7", time="")
        columns = ["unit", "day", "element", "x", "m", "q", "s", "time"]
        rows[columns].to_csv(home / "stations.csv", index=False, header=False)
        job = {"paths": home / "stations.csv", "out": home / "ghcn", "element": "WDMV"}
        found["ghcn"] = of_rows(dxq.run("ghcn", **job, **options).summary)
        found["grid"] = by_grid(frame, home, **options)
    return {way: rows.reset_index(drop=True) for way, rows in found.items()}


def assert_all_agree(found, off_season=False):
    expected = found.pop("fit")
    assert len(expected)
    for way, rows in found.items():
        # A station's reader chooses the months first, and so counts the days of an off season
        # exactly. From the whole record that is known to a day, which is 0.3% of the values a year.
        close = 1e-3 if way == "ghcn" and off_season else 1e-6
        pd.testing.assert_frame_equal(rows[expected.columns], expected, False, rtol=close, obj=way)


@settings(max_examples=25)
@given(
    st.integers(0, 99), st.sets(st.sampled_from([*FAULTS]), max_size=3), st.sampled_from(OPTIONS)
)
@example(0, {"no Sundays"}, {"duration": "3d"})
@example(0, {"burst"}, {})
@example(0, {"drift", "storms"}, {})
@example(1, {"leading gap", "trailing gap", "drift"}, {"trend": "time"})
def test_a_table_a_station_a_frame_and_a_grid_agree(seed, faults, options):
    found = every_way(gauges(seed, faults), pool=False, **options)
    assert_all_agree(found, "no July" in faults and "months" in options)


@pytest.mark.parametrize(
    "options", [{}, {"trend": "time"}, {"duration": "7d", "tail": "lower"}], ids=str
)
def test_they_agree_where_gauges_that_share_storms_are_pooled(options):
    frame = gauges(2, {"leading gap", "no Sundays"}, 30, shared=0.5)
    found = every_way(frame, pool=True, **options)
    alone = of_rows(dxq.fit(frame, units="km", pool=False, **options).levels(PERIODS))
    assert not np.allclose(found["fit"].calibrated, alone.calibrated, rtol=1e-2)
    assert_all_agree(found)


@pytest.mark.parametrize(
    "options", [{}, {"pool": False}, {"trend": "time"}, {"tail": "lower"}], ids=str
)
def test_annual_maxima_agree(options, tmp_path):
    frame = gauges(3, {"long gap", "trailing gap"}, 8).resample("YS").max()
    frame.to_csv(tmp_path / "maxima.csv")
    job = {
        "paths": tmp_path / "maxima.csv",
        "out": tmp_path / "out",
        "column": "all",
        "units": "km",
    }
    found = {
        "fit": of_rows(dxq.fit(frame, units="km", **options).levels(PERIODS)),
        "series": of_rows(dxq.run("series", **job, return_period=PERIODS, **options).summary),
        "grid": by_grid(frame, tmp_path, return_period=PERIODS, **options),
    }
    assert_all_agree({way: rows.reset_index(drop=True) for way, rows in found.items()})


@settings(max_examples=12)
@given(st.integers(0, 99), st.sets(st.sampled_from([*FAULTS])), st.sampled_from(OPTIONS))
def test_rows_of_nothing_at_either_end_change_no_level(seed, faults, options):
    values = gauges(seed, faults, 1)
    padded = values.reindex(pd.date_range(f"{1993 - seed}-03-01", "2019-06-30"))
    plain, found = (of_rows(dxq.fit(each, **options).levels(PERIODS)) for each in (values, padded))
    pd.testing.assert_frame_equal(found, plain, rtol=1e-9)


@given(
    st.integers(0, 999),
    st.sets(st.sampled_from([*FAULTS])),
    st.sampled_from(["1D", "6h", "7D", "B"]),
)
def test_a_block_has_the_rates_and_flags_of_its_series(seed, faults, spacing):
    values = gauges(seed, faults).to_numpy().T
    times = pd.date_range("1994", periods=len(DAYS), freq=spacing).as_unit("us").asi8
    for rows, panel in with_rates(Series("", np.ones(len(times)), times), values):
        for place, row in enumerate(rows):
            alone, own = with_rate(Series("", values[row], times)), panel.series(place)
            assert (own.per_period, own.flags) == (pytest.approx(alone.per_period), alone.flags)


ODD_YEARS = pd.to_datetime(
    [f"{1900 + year * 4 + year % 3}-0{year % 9 + 1}-05" for year in range(25)]
)
PEAKS = np.random.default_rng(0).gumbel(100, 30, 25).round(1)
RAIN = gauges(0, (), 1).set_axis(["rain"], axis=1).reset_index()[:3000]


@pytest.mark.parametrize(
    ("table", "options"),
    [
        (pd.DataFrame({"peak": PEAKS}), {"per_period": 1}),
        (pd.DataFrame({"date": ODD_YEARS, "peak": PEAKS}), {}),
        (
            pd.DataFrame({"date": ODD_YEARS.where(ODD_YEARS.month > 1), "peak": PEAKS}),
            {"per_period": 1},
        ),
        (pd.concat([RAIN, RAIN[-500:]]), {}),
        (pd.concat([RAIN, RAIN[-500:]]), {"per_period": 365}),
        (RAIN.assign(date=RAIN.date.mask(RAIN.index % 100 == 5)), {}),
    ],
)
def test_a_file_and_a_frame_are_read_alike(table, options, tmp_path):
    table.to_csv(tmp_path / "table.csv", index=False)
    job = {"paths": tmp_path / "table.csv", "out": tmp_path / "out", "return_period": PERIODS}
    found = (
        of_rows(dxq.run("series", **job, **options).summary),
        of_rows(dxq.fit(table, **options).levels(PERIODS)),
    )
    assert len(found[0]) == 3
    pd.testing.assert_frame_equal(
        *(rows.drop(columns="unit").reset_index(drop=True) for rows in found)
    )


def test_the_monitor_reads_a_file_and_a_frame_alike(tmp_path):
    stray = pd.DataFrame({"date": pd.to_datetime(["2099-01-01", None]), "rain": 5.0})
    table = pd.concat([RAIN, RAIN[-500:], stray], ignore_index=True)
    table.to_csv(tmp_path / "rain.csv", index=False)
    dxq.run("monitor series", paths=tmp_path / "rain.csv", out=tmp_path / "out", p=0.99)
    watch, stored = dxq.monitor(table, p=0.99), pd.read_parquet(tmp_path / "out/levels")
    np.testing.assert_array_equal(watch.levels.level[:3000], stored.level)
    np.testing.assert_array_equal(watch.levels.level[3000:-2], stored.level[-500:])
    assert watch.levels.alarm.sum() == stored.alarm.sum()
    summary = pd.read_parquet(tmp_path / "out/summary.parquet")
    assert {*watch.summary.message[0].split("; ")} == {*summary.message[0].split("; ")}
    assert "2099-01-01" in summary.message[0]
