"""format-2.tar.xz is that release's work on synthetic data, and must never be regenerated."""

import tarfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import dxq
from tests.harness import record, summary

SAVED = [
    "plain.parquet",
    "declustered.parquet",
    "trend.parquet",
    "low.parquet",
    "plain.nc",
    "annual.nc",
]


@pytest.fixture
def old(tmp_path, monkeypatch):
    with tarfile.open(Path(__file__).with_name("format-2.tar.xz")) as archive:
        archive.extractall(tmp_path, filter="data")
    monkeypatch.chdir(tmp_path)
    return tmp_path


def levels(out):
    return pd.read_parquet(f"{out}/levels").sort_values(["unit", "time"], ignore_index=True)


@pytest.mark.parametrize("name", [*(f"saved/{name}" for name in SAVED), "grid/out", "batched/out"])
def test_stored_fits_keep_their_answers(old, name):
    fits = dxq.load(name)
    if name.startswith("saved"):  # and so they do once saved again
        fits.save(again := f"again{Path(name).suffix}")
        fits = dxq.load(again)
    for kind, found in {
        "levels": fits.levels([5, 200]),
        "rarity": fits.return_period([3, 60, 150]),
    }.items():
        expected = pd.read_csv(f"answers/{name.replace('/', '-')}-{kind}.csv")
        if isinstance(found, xr.Dataset):
            found, is_ok = found.to_dataframe().reset_index(), expected.status == 0
            assert found.status.tolist() == expected.status.tolist()
            # Cells now have the flags of a series; and under a top, a rarity is only rough.
            is_ok &= (expected.get("value", 60) > 3) | ("annual" in name)
            found, expected = found[is_ok], expected[is_ok].drop(columns="flags", errors="ignore")
        elif "flags" in found:
            ours, theirs = (
                [{*text.split(",")} for text in own["flags"].astype(object).fillna("")]
                for own in (found, expected)
            )
            assert ours == theirs
            # That release gave this for the level which a duration had before it took another's.
            if "return_period_then" in found:
                is_own = ~found["flags"].str.contains("from_shorter")
                for own in (found, expected):
                    own["return_period_then"] *= is_own
        numbers = expected.select_dtypes("number").dropna(axis=1, how="all")
        np.testing.assert_allclose(
            found[numbers.columns].astype(float), numbers, rtol=1e-6, atol=1e-8
        )


@pytest.mark.parametrize("name", ["series", "flows", "grid", "batched"])
def test_each_folder_opens(old, name):
    for command in ("status", "export", "report"):
        assert len(dxq.run(command, out=f"{name}/out").summary.columns) > 5
    assert (old / name / "out/report.html").exists()


@pytest.mark.parametrize("options", [{}, {"force": True}, {"p": 0.99}], ids=str)
def test_a_monitor_goes_on_without_its_input(old, options):
    job = {"paths": "series/next.csv", "out": "series/out", "by": "host", "horizon": "1d"}
    new = pd.read_csv("series/next.csv").set_axis(["time", "unit", "value"], axis=1)
    every = pd.concat([levels("series/out"), new.assign(time=pd.to_datetime(new.time, utc=True))])
    assert not dxq.run("monitor series", **job, **options).failed
    watch = dxq.monitor(
        every.sort_values(["unit", "time"]),
        value="value",
        by="unit",
        horizon="1d",
        p=options.get("p"),
    )
    pd.testing.assert_frame_equal(levels("series/out"), watch.levels, check_exact=True)
    assert len(pd.read_parquet("series/out/observed")) == len(every)
    assert set(summary("series/out").units) == {"MB"}
    news = record("series/out")["monitor"]
    assert (news["new_values"], news["new_incidents"] > 0) == (len(new), "p" in options)


def test_a_damaged_file_of_levels_costs_only_its_own_values(old):
    job = {"paths": "series/next.csv", "out": "series/out", "by": "host", "horizon": "1d"}
    count, path = len(levels("series/out")), old / "series/out/levels/part~00001-00002.parquet"
    path.write_bytes(path.read_bytes()[:-99])
    assert dxq.run("monitor series", **job).failed == 2
    assert path.name in summary("series/out").message[0]
    assert not dxq.run("monitor series", **job, force=True).failed
    assert len(levels("series/out")) == count - 96 + 192
    assert (old / "series/out/earlier/1/damaged/levels" / path.name).exists()


def test_a_monitor_of_flows_goes_on_without_its_logs(old):
    before = levels("flows/out")
    assert not dxq.run("monitor netflow", paths="flows/next.csv", out="flows/out", bin=1800).failed
    pd.testing.assert_frame_equal(levels("flows/out")[: len(before)], before, check_exact=True)
    assert len(levels("flows/out")) == len(pd.read_parquet("flows/out/series")) == 9 * 48


def test_a_rerun_keeps_the_earlier_results_whole(old):
    before, maps = summary("batched/out"), xr.load_dataset("grid/out/levels.nc")
    dxq.run(
        "series",
        paths="batched/in.csv",
        out="batched/out",
        by="gauge",
        batch_size=3,
        return_period=100,
    )
    pd.testing.assert_frame_equal(summary("batched/out/earlier/1"), before)
    papers = before.selector.isin(["qs", "cv1", "cv2"])
    np.testing.assert_allclose(
        summary("batched/out").estimate[papers], before.estimate[papers], 1e-12
    )
    dxq.run("grid", paths="grid/in.nc", out="grid/out", duration="1d,3d", trend="time")
    np.testing.assert_allclose(
        dxq.load("grid/out/earlier/1").levels().calibrated, maps.calibrated, 1e-6
    )


@pytest.mark.parametrize("ending", ["parquet", "nc"])
def test_a_saved_fit_with_a_flipped_bit_is_refused_or_the_same(tmp_path, ending):
    values, path = np.random.default_rng(0).gamma(2, size=(3000, 1)), tmp_path / f"fits.{ending}"
    data = xr.DataArray(values, {"x": [5.0]}, ("time", "x")) if ending == "nc" else values
    dxq.fit(data, per_period=365).save(path)
    whole, expected = path.read_bytes(), dxq.load(path).levels(50)
    places = np.linspace(0, 8 * len(whole) - 1, 100), np.arange(-8 * 900, 0, 37)
    for bit in np.concatenate(places).astype(int):
        damaged = bytearray(whole)
        damaged[bit // 8] ^= 1 << bit % 8
        path.write_bytes(damaged)
        try:
            assert dxq.load(path).levels(50).equals(expected)
        except dxq.UsageError as error:
            assert path.name in str(error)
