"""The main job, from files to the result folder."""

import os

import numpy as np
import pandas as pd
import pytest

import dxq
from dxq.store.flags import FLAGS
from dxq.synthetic.flows import Burst, write_lanl_day
from tests.harness import (
    assert_same_results,
    cli,
    make_days,
    make_stations,
    record,
    statuses,
    summary,
)

SELECTORS = ["qs", "cv1", "cv2", "robust", "calibrated"]


def test_the_californian_winters_match_the_reference(shared, tmp_path):
    stations = shared / "data/ghcn/california"
    said = cli("ghcn", stations, "--months", "11-3", "--years", "1940-2015", "--out", tmp_path)
    assert "50 ok, 0 skipped, 0 failed" in said.stdout
    assert "177.3 mm" in said.stdout
    rows = summary(tmp_path)
    reference = pd.read_csv(shared / "reference/california.csv", index_col="unit")
    assert rows["selector"].tolist() == SELECTORS * 50
    assert set(rows["units"]) == {"mm"}
    assert np.isfinite(rows[["estimate", "lower", "upper"]]).all(axis=None)
    first = rows.groupby("unit").first()
    assert first["n"].to_dict() == reference["n"].to_dict()
    assert first["sample_max"].to_dict() == pytest.approx(reference["sample_max"].to_dict())


def test_volumes_equal_a_pandas_group_by(answered_days):
    flows = pd.concat(pd.read_csv(path, header=None) for path in (answered_days / "in").iterdir())
    expected = (flows[9] + flows[10]).groupby(flows[0]).sum()
    series = pd.read_parquet(answered_days / "out/series").set_index("second")["bytes"]
    assert series[series > 0].to_dict() == expected[expected > 0].to_dict()


def test_one_worker_gives_what_two_give(answered_days, tmp_path):
    make_stations(tmp_path / "stations", range(22))
    for command, source in (("netflow", answered_days / "in"), ("ghcn", tmp_path / "stations")):
        outs = [tmp_path / f"{command}-{workers}" for workers in (1, 2)]
        for workers, out in enumerate(outs, 1):
            dxq.run(command, paths=source, out=out, workers=workers)
        assert_same_results(*outs)


def test_bad_units_are_named_and_lose_no_other(tmp_path):
    good, cut, without = make_stations(tmp_path / "in", range(3))
    [short] = make_stations(tmp_path / "in", [3], years=1)
    cut.write_bytes(cut.read_bytes()[:1000])
    without.write_bytes(without.read_bytes().replace(b"PRCP", b"TMAX"))
    (tmp_path / "in/README.txt").write_text("Synthetic stations.\n")
    said = cli("ghcn", tmp_path / "in", "--out", tmp_path / "out", status=1)
    assert statuses(tmp_path / "out") == {
        good.stem: "ok",
        cut.stem: "failed",
        without.stem: "skipped",
        short.stem: "skipped",
    }
    assert f"{cut.name}, line 4" in said.stdout
    assert "--min-size" in said.stdout
    assert "PRCP" in said.stdout
    assert "skipped, as not data" in said.stderr
    assert len(pd.read_parquet(tmp_path / "out/summary")) == len(SELECTORS) + 3
    flags = summary(tmp_path / "out")["flags"].str.split(",").explode()
    assert set(flags) <= {"", *FLAGS}


def test_any_group_name_is_its_own_unit_inside_the_folder(tmp_path):
    groups = ["a", "A", "../up", "/root", "a/b", "..", "_hidden", ".x", "NA", "é" * 200, "\x1b[2J"]
    values = np.random.default_rng(0).exponential(size=150 * len(groups))
    pd.DataFrame({"who": groups * 150, "x": values}).to_csv(tmp_path / "t.csv", index=False)
    said = cli("series", tmp_path / "t.csv", "--by", "who", "--out", tmp_path / "deep/out")
    assert "\x1b" not in said.stdout
    assert set(pd.read_parquet(tmp_path / "deep/out/summary")["unit"]) == set(groups)
    files = {path.name.lower() for path in (tmp_path / "deep/out/summary").iterdir()}
    assert len(files) == len(groups)
    assert [path.name for path in (tmp_path / "deep").iterdir()] == ["out"]


def test_a_file_name_that_is_not_utf8_is_read(tmp_path):
    path = tmp_path / os.fsdecode(b"caf\xe9.csv")
    path.write_text("\n".join(map(str, np.random.default_rng(0).exponential(size=150))))
    cli("series", path, "--out", tmp_path / "out")
    assert statuses(tmp_path / "out") == {"caf\\xe9": "ok"}


def test_many_units_are_gathered_whole_and_in_order(tmp_path):
    groups = [f"g{number:04}" for number in range(1100)]
    pd.DataFrame({"who": groups, "x": np.arange(1100) / 7}).to_csv(tmp_path / "t.csv", index=False)
    run = dxq.run("series", paths=tmp_path / "t.csv", by="who", out=tmp_path / "out", workers=2)
    assert run.summary["unit"].tolist() == groups
    assert record(tmp_path / "out")["counts"]["skipped"] == 1100


def test_an_ambiguous_table_asks_for_the_option(tmp_path):
    values = np.random.default_rng(0).exponential(size=(150, 2))
    pd.DataFrame(values, columns=["up", "down"]).to_csv(tmp_path / "t.csv", index=False)
    job = ["series", tmp_path / "t.csv", "--out", tmp_path / "out"]
    said = cli(*job, status=2).stderr
    assert all(word in said for word in ("up", "down", "--column"))
    cli(*job, "--column", "down")
    assert summary(tmp_path / "out")["sample_max"][0] == values[:, 1].max()
    assert not (tmp_path / "out/earlier").exists()


def test_alarms_find_bursts_with_levels_from_earlier_days_only(tmp_path):
    source, out = tmp_path / "in", tmp_path / "out"
    make_days(source, range(2, 6), rows=20_000)
    for day in (6, 7):  # the first burst must not hide the smaller second one
        burst = Burst(second=50_000, size=10 ** (17 - day), seconds=3)
        write_lanl_day(source / f"netflow_day-{day:02}", day, 20_000, burst=burst)
    levels = dxq.run("netflow", paths=source, out=out).summary.query("selector == 'calibrated'")
    alarms = pd.read_parquet(out / "exceedances")
    planted = {(day - 1) * 86_400 + 50_000 + offset for day in (6, 7) for offset in range(3)}
    assert planted <= set(alarms["second"])
    assert (alarms["level_from"] < alarms["unit"]).all()
    by_day = levels.set_index("unit")["estimate"]
    assert alarms["level"].tolist() == by_day[alarms["level_from"]].tolist()
    series = pd.read_parquet(out / "series")
    for day, own in alarms.groupby("unit"):
        above = series[(series["unit"] == day) & (series["bytes"] > own["level"].iloc[0])]
        assert own["second"].tolist() == above["second"].tolist()

    assert record(out)["updated_alarms"] == alarms["unit"].value_counts().to_dict()

    write_lanl_day(source / "netflow_day-08", 8, 20_000, burst=Burst(second=100, size=10**12))
    dxq.run("netflow", paths=source, out=out)
    later = pd.read_parquet(out / "exceedances")
    pd.testing.assert_frame_equal(later.query("unit < 'day-08'"), alarms)
    assert 7 * 86_400 + 100 in set(later["second"])
    assert record(out)["updated_alarms"] == {"day-08": len(later) - len(alarms)}
