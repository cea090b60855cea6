"""A rerun does what is missing or changed, and neither mixes nor loses results."""

import bz2
import os
import shutil

import numpy as np
import pandas as pd
import pytest

import dxq
from tests.harness import (
    assert_same_results,
    cli,
    make_days,
    make_stations,
    record,
    statuses,
    summary,
    write_log,
    written_at,
)


@pytest.fixture(scope="module")
def first_run(tmp_path_factory):
    home = tmp_path_factory.mktemp("first")
    make_days(home / "in", [2, 3, 4])
    cli("netflow", home / "in", "--out", home / "out")
    shutil.copytree(home, home.with_name("as-it-was"))
    return home


@pytest.fixture
def home(first_run):
    """Three days in `in`, already answered in `out`."""
    shutil.rmtree(first_run)
    return shutil.copytree(first_run.with_name("as-it-was"), first_run)


def rerun(home, **options):
    dxq.run("netflow", **{"paths": home / "in", "out": home / "out", **options})
    return record(home / "out")


def redone(home, before):
    return sorted(name for name, at in written_at(home / "out").items() if before.get(name) != at)


def test_nothing_changed_means_nothing_done(home):
    before = written_at(home / "out")
    assert rerun(home)["files"] == {"given": 3, "read": 0}
    assert redone(home, before) == []


def test_only_new_changed_and_damaged_units_are_redone(home):
    before = written_at(home / "out")
    make_days(home / "in", [3, 5], seed=1)
    os.utime(home / "in/netflow_day-02")  # read again, and found to be the same
    (home / "out/scores/day-04.parquet").write_bytes(b"")
    rerun(home)
    assert redone(home, before) == ["day-03.parquet", "day-04.parquet", "day-05.parquet"]
    rerun(home, out=home / "fresh")
    assert_same_results(home / "out", home / "fresh")


def test_force_redoes_everything(home):
    before = written_at(home / "out")
    assert rerun(home, force=True)["files"]["read"] == 3
    assert redone(home, before) == sorted(before)


def test_a_new_question_needs_no_flow_file_and_keeps_the_old_answers(home):
    old = summary(home / "out")
    rerun(home, out=home / "fresh", return_period=7, seed=3)
    shutil.rmtree(home / "in")
    said = cli("netflow", home / "in", "--out", home / "out", "--return-period", 7, "--seed", 3)
    assert "--return-period, --seed changed" in said.stderr
    assert_same_results(home / "out", home / "fresh")
    pd.testing.assert_frame_equal(summary(home / "out/earlier/1"), old)
    assert "3 ok" in cli("status", home / "out/earlier/1").stdout


def test_a_result_folder_is_input_for_a_new_question(home):
    rerun(home, out=home / "fresh", p=0.99999)
    rerun(home, paths=home / "out", out=home / "other", p=0.99999)
    rerun(home, paths=home / "out", p=0.99999)
    columns = ["unit", "selector", "n", "estimate", "coverage"]
    for out in ("other", "out"):
        pd.testing.assert_frame_equal(
            summary(home / out)[columns], summary(home / "fresh")[columns]
        )


def test_a_missing_path_is_a_fault_when_the_question_is_the_same(home):
    with pytest.raises(dxq.DxqError, match=r"no input: .*gone not found"):
        rerun(home, paths=home / "gone")
    assert record(home / "out")["state"] == "finished"


def test_another_method_version_redoes_the_answers(home):
    path = home / "out/run.json"
    path.write_text(path.read_text().replace('"method_version": ', '"method_version": -'))
    assert rerun(home)["units"] == {"new": 3, "up_to_date": 0}
    assert (home / "out/earlier/1/summary.parquet").exists()


def test_a_day_given_twice_is_counted_once(home):
    plain = home / "in/netflow_day-03"
    plain.with_suffix(".bz2").write_bytes(bz2.compress(plain.read_bytes()))
    series = pd.read_parquet(home / "out/series")
    rerun(home, paths=[home / "in", plain])
    pd.testing.assert_frame_equal(pd.read_parquet(home / "out/series"), series)


def test_days_whose_files_were_rotated_away_stay(home):
    (home / "in/netflow_day-02").unlink()
    make_days(home / "in", [5])
    rerun(home)
    assert list(statuses(home / "out")) == ["day-02", "day-03", "day-04", "day-05"]
    assert len(list((home / "out/.dxq/pieces").iterdir())) == 3
    assert not (home / "out/earlier").exists()

    assert rerun(home, bin=60)["files"]["read"] == 0
    assert rerun(home, paths=home / "out", seed=1)["counts"]["ok"] == 4
    assert set(summary(home / "out")["bin_seconds"]) == {60}
    assert "1 of the earlier units are not" in rerun(home, attribute="spread")["notes"][-1]


def test_a_file_gone_bad_fails_its_unit_but_loses_no_answer(home):
    old = summary(home / "out").query("unit == 'day-03'").reset_index(drop=True)
    with (home / "in/netflow_day-03").open("a") as file:
        file.write("not,a,flow\n")
    assert rerun(home)["counts"]["failed"] == 1
    [message] = summary(home / "out").query("unit == 'day-03'")["message"]
    assert "netflow_day-03, line 5001" in message
    pd.testing.assert_frame_equal(pd.read_parquet(home / "out/earlier/1/summary"), old)

    assert rerun(home, on_bad_rows="skip")["files"]["read"] == 1
    assert summary(home / "out").query("unit == 'day-03'")["estimate"].tolist() == list(
        old.estimate
    )


def test_the_row_of_a_bad_file_goes_when_the_file_does(home):
    (home / "in/junk.bin").write_bytes(bytes(range(256)))
    assert rerun(home)["counts"] == {"ok": 3, "skipped": 0, "failed": 1}
    (home / "in/junk.bin").unlink()
    assert rerun(home)["counts"] == {"ok": 3, "skipped": 0, "failed": 0}


def test_force_takes_a_wrong_log_out_of_a_day(home):
    right = summary(home / "out")
    make_days(home / "wrong", [3], seed=9)[0].rename(home / "wrong/other")
    rerun(home, paths=[home / "in", home / "wrong"])
    assert summary(home / "out")["rows"].max() == 10_000
    rerun(home, force=True)
    pd.testing.assert_frame_equal(summary(home / "out"), right)
    assert pd.read_parquet(home / "out/earlier/1/summary")["rows"].max() == 10_000


def test_a_damaged_record_needs_force_and_loses_nothing(home):
    (home / "out/run.json").write_text("{")
    with pytest.raises(dxq.DxqError, match="--force moves"):
        rerun(home)
    assert rerun(home, force=True)["counts"]["ok"] == 3
    assert len(summary(home / "out/earlier/1")) == 15


def test_answers_that_changed_input_displaces_are_kept(tmp_path):
    def answer(folder, **sizes):
        rng = np.random.default_rng(0)
        sites = [site for site, size in sizes.items() for _ in range(size)]
        (tmp_path / folder).mkdir(exist_ok=True)
        rows = pd.DataFrame({"site": sites, "x": rng.exponential(size=len(sites))})
        rows.to_csv(tmp_path / folder / "t.csv", index=False)
        dxq.run("series", paths=tmp_path / folder, out=tmp_path / "out", by="site")
        return record(tmp_path / "out")["notes"]

    def earlier(number):
        rows = pd.read_parquet(tmp_path / f"out/earlier/{number}/summary")
        return rows.groupby("unit")["n"].first().to_dict()

    answer("x", grows=200, shrinks=200, typo=200)
    (tmp_path / "out/report.html").touch()
    updated, changed, stale = answer("x", grows=400, shrinks=50)
    assert updated.endswith("newer input: grows")
    assert "shrinks, typo" in changed
    assert "report.html shows the results before" in stale
    assert statuses(tmp_path / "out") == {"grows": "ok", "shrinks": "skipped"}
    assert earlier(1) == {"shrinks": 200, "typo": 200}
    answer("y", other=100, grows=400)
    assert earlier(2) == {"grows": 400}

    finished = record(tmp_path / "out")
    (tmp_path / "y/t.csv").write_text("site,a,b\n" + "s,1.5,2.5\ns,0.5,7.5\n" * 100)
    with pytest.raises(dxq.DxqError, match="--column"):
        dxq.run("series", paths=tmp_path / "y", out=tmp_path / "out", by="site")
    assert record(tmp_path / "out") == finished

    (tmp_path / "y/t.csv").write_bytes(bytes(range(256)))
    dxq.run("series", paths=tmp_path / "y", out=tmp_path / "out", by="site")
    answer("y", grows=400)
    assert "other" not in statuses(tmp_path / "out")


def test_a_mistyped_option_leaves_the_folder_as_it_was(home):
    before = written_at(home / "out"), record(home / "out")
    with pytest.raises(dxq.DxqError, match="'byts' is none of the columns"):
        rerun(home, bytes_column="byts")
    assert (written_at(home / "out"), record(home / "out")) == before
    assert not (home / "out/earlier").exists()


def test_a_day_can_be_dropped_as_the_manual_says(home):
    for pattern in ("in/*day-03", "out/*/day-03.parquet", "out/.dxq/kept/*/day-03"):
        for path in home.glob(pattern):
            path.unlink()
    rerun(home)
    rerun(home, out=home / "fresh")
    assert_same_results(home / "out", home / "fresh")


def test_a_station_that_may_lack_a_failed_file_is_flagged_until_it_is_repaired(tmp_path):
    [whole] = make_stations(tmp_path / "whole", [1])
    lines = whole.read_bytes().splitlines(keepends=True)
    parts = [tmp_path / f"{part}.dly" for part in range(3)]
    for part, path in enumerate(parts):
        path.write_bytes(b"".join(lines[part::3])[: 100 if part == 1 else None])
    options = {"paths": parts, "out": tmp_path / "out"}
    answers = dxq.run("ghcn", **options).summary.query("status == 'ok'")
    assert answers["flags"].str.contains("file_failed").tolist() == [True] * 5
    parts[1].write_bytes(b"".join(lines[1::3]))
    assert not dxq.run("ghcn", **options).summary["flags"].str.contains("file_failed").any()


def test_a_sweep_that_failed_files_left_too_small_to_pool_is_pooled_once_repaired(tmp_path):
    for path in make_stations(tmp_path / "in", range(21))[:3]:
        path.write_bytes(path.read_bytes()[:100])
    assert dxq.run("ghcn", paths=tmp_path / "in", out=tmp_path / "out").failed == 3
    make_stations(tmp_path / "in", range(3))
    for out in ("out", "fresh"):
        dxq.run("ghcn", paths=tmp_path / "in", out=tmp_path / out)
    assert_same_results(tmp_path / "out", tmp_path / "fresh")


def test_another_command_is_refused_the_folder(home):
    make_stations(home / "stations", [1])
    with pytest.raises(dxq.DxqError, match="holds the results of `dxq netflow`"):
        dxq.run("ghcn", paths=home / "stations", out=home / "out")


def test_a_folder_of_the_users_own_is_not_overwritten(home):
    (home / "mine/summary").mkdir(parents=True)
    with pytest.raises(dxq.DxqError, match="which dxq did not write"):
        rerun(home, out=home / "mine")


def test_new_stations_do_not_shift_earlier_answers_until_forced(tmp_path):
    options = {"paths": tmp_path / "in", "out": tmp_path / "out"}
    make_stations(tmp_path / "in", range(21))
    old = dxq.run("ghcn", **options).summary
    make_stations(tmp_path / "in", range(21, 30))
    new = dxq.run("ghcn", **options).summary
    assert record(tmp_path / "out")["prior"]["units"] == 21
    pd.testing.assert_frame_equal(new[: len(old)], old)

    forced = dxq.run("ghcn", **options, force=True).summary
    assert record(tmp_path / "out")["prior"]["units"] == 30
    assert not forced[: len(old)].equals(old)
    pd.testing.assert_frame_equal(summary(tmp_path / "out/earlier/1"), new)

    alone = dxq.run("ghcn", **options, pool=False).summary
    changed = set(alone["selector"][alone["estimate"] != forced["estimate"]])
    assert changed == {"robust", "calibrated"}


@pytest.mark.parametrize(("tried", "count"), [(5, 21), (20, 41)])
def test_a_sweep_after_a_trial_on_a_few_stations_equals_a_fresh_one(tried, count, tmp_path):
    paths = make_stations(tmp_path / "in", range(count), years=4)
    dxq.run("ghcn", paths=paths[:tried], out=tmp_path / "out")
    for out in ("out", "fresh"):
        dxq.run("ghcn", paths=paths, out=tmp_path / out)
    assert record(tmp_path / "out")["prior"]["units"] == count
    assert_same_results(tmp_path / "out", tmp_path / "fresh")
    assert len(summary(tmp_path / "out/earlier/1")) == 5 * tried


def write_groups(path, **sizes):
    rows = [
        f"{site},{value}\n"
        for site, size in sizes.items()
        for value in np.random.default_rng(list(site.encode())).exponential(size=size)
    ]
    path.parent.mkdir(exist_ok=True)
    path.write_text("site,x\n" + "".join(rows))


def test_the_row_of_a_failed_group_goes_with_its_file(tmp_path):
    write_groups(tmp_path / "in/good.csv", a=150)
    write_groups(bad := tmp_path / "in/bad.csv", b=150)
    bad.write_text(bad.read_text() + "b,-9999\nb,1\n")
    options = {"paths": tmp_path / "in", "out": tmp_path / "out", "by": "site"}
    dxq.run("series", **options)
    assert statuses(tmp_path / "out") == {"a": "ok", "b": "failed"}
    bad.unlink()
    assert dxq.run("series", **options).exit_status == 0
    assert statuses(tmp_path / "out") == {"a": "ok"}


def test_a_folder_has_one_bucket_size(tmp_path):
    first, second = (write_log(tmp_path / f"{hour}.csv", hour, 24) for hour in (0, 24))
    dxq.run("netflow", paths=second, out=tmp_path / "stored", bin=300)
    dxq.run("netflow", paths=[first, second], out=tmp_path / "coarse", bin=300)
    for paths in ([first, tmp_path / "stored"], [first]):
        mixed = dxq.run("netflow", paths=paths, out=tmp_path / "mixed").summary
        assert mixed["estimate"].tolist() == summary(tmp_path / "coarse")["estimate"].tolist()
    dxq.run("netflow", paths=first, out=tmp_path / "fine")
    with pytest.raises(dxq.UsageError, match="--bin 300"):
        dxq.run("netflow", paths=tmp_path / "stored", out=tmp_path / "fine")
    assert list(statuses(tmp_path / "fine")) == ["2024-05-17"]


def test_batches_hold_what_files_per_unit_do_as_units_come_change_and_go(tmp_path):
    def check(parts, **sizes):
        write_groups(tmp_path / "in/t.csv", **sizes)
        options = {"paths": tmp_path / "in", "by": "site"}
        batched = dxq.run("series", out=tmp_path / "out", batch_size=2, **options).summary
        single = dxq.run("series", out=tmp_path / "single", **options).summary
        pd.testing.assert_frame_equal(batched, single)
        assert len(written_at(tmp_path / "out")) == parts
        for table in ("summary", "scores", "tails"):
            ours, theirs = (pd.read_parquet(tmp_path / out / table) for out in ("out", "single"))
            ours = ours.sort_values("unit", kind="stable", ignore_index=True)
            pd.testing.assert_frame_equal(ours, theirs)

    check(3, b=150, c=150, d=5, e=150, f=150)
    before = written_at(tmp_path / "out")
    check(3, a=150, b=150, c=120, d=5, e=150)
    assert redone(tmp_path, before) == ["part~00001.parquet", "part~00004.parquet"]
    assert set(pd.read_parquet(tmp_path / "out/earlier/1/summary")["unit"]) == {"c", "f"}
    dxq.run("report", out=tmp_path / "out", unit="c")
