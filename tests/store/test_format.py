"""The format, pinned. Add to these lists freely; anything else needs a migration."""

import json
import shutil
import tarfile
from pathlib import Path

import pandas as pd
import pyarrow.parquet as pq
import pytest
from hypothesis import given
from hypothesis import strategies as st

import dxq
from dxq.store.names import file_stem
from tests.harness import (
    assert_same_results,
    cli,
    make_days,
    make_stations,
    record,
    statuses,
    summary,
)

TEXT, COUNT, NUMBER, LIST = "string", "int64", "double", "list<element: double>"
SUMMARY = {
    TEXT: "unit status message tail selector candidate units flags",
    COUNT: "n n_exceed",
    NUMBER: "p return_period estimate lower upper threshold shape scale sample_max sample_min "
    "extremal_index coverage",
}
COLUMNS = {
    "summary.parquet": SUMMARY,
    "summary/day-03.parquet": SUMMARY,
    "scores/day-03.parquet": {
        TEXT: "unit selector candidate",
        COUNT: "n_exceed",
        NUMBER: "p score estimate threshold shape scale loglik",
    },
    "tails/day-03.parquet": {
        TEXT: "unit",
        COUNT: "n",
        NUMBER: "per_period",
        LIST: "extremes bin_edges curve_t curve_robust curve_calibrated curve_lower curve_upper",
        "list<element: int64>": "bin_counts",
    },
    "series/day-03.parquet": {TEXT: "unit", COUNT: "second bytes"},
    "exceedances/day-03.parquet": {
        TEXT: "unit level_from",
        COUNT: "second bytes",
        NUMBER: "level p return_period",
    },
}


@pytest.mark.parametrize("name", COLUMNS)
def test_columns(name, answered_days):
    found = {field.name: str(field.type) for field in pq.read_schema(answered_days / "out" / name)}
    pinned = {column: kind for kind, names in COLUMNS[name].items() for column in names.split()}
    assert pinned.items() <= found.items()


def test_record(answered_days):
    written = record(answered_days / "out")
    assert written["format_version"] == 3
    assert written["counts"] == {"ok": 3, "skipped": 0, "failed": 0}
    assert {"command", "state", "settings", "identity", "versions", "timings"} <= set(written)


def test_a_folder_of_a_later_format_is_left_alone(answered_days, tmp_path):
    out = shutil.copytree(answered_days / "out", tmp_path / "out")
    (out / "run.json").write_text(json.dumps({"format_version": 4}))
    for job in (["status", out], ["netflow", answered_days / "in", "--out", out, "--force"]):
        assert "upgrade dxq" in cli(*job, status=2).stderr
    assert record(out) == {"format_version": 4}


def test_file_names():
    units = ["day-03", "2024-05-17", "USC00040693", "a/b"]
    assert list(map(file_stem, units)) == [*units[:3], "a-b~c14cddc033f64b9d"]


@given(st.text() | st.from_regex("[a-zA-Z]{2}[a-zA-Z0-9]{9}", fullmatch=True))
def test_file_names_are_safe_and_differ_where_only_case_does(unit):
    units = {unit, unit.lower(), unit.upper()}
    stems = {file_stem(each).lower() for each in units}
    assert len(stems) == len(units)
    assert all(stem[0].isalnum() and "/" not in stem and len(stem) < 100 for stem in stems)


def test_a_folder_written_in_format_1_opens_whole(tmp_path):
    """format-1/ was written from synthetic days, and must never be regenerated."""
    old = shutil.copytree(Path(__file__).with_name("format-1"), tmp_path / "old")
    assert "2 ok, 0 skipped, 0 failed" in cli("status", old).stdout
    assert "day-03" in Path(cli("report", old).stdout.strip()).read_text()
    exported = pd.read_csv(cli("export", old).stdout.strip())
    assert exported["estimate"].tolist() == pytest.approx(summary(old)["estimate"].tolist())
    cli("netflow", old, "--out", tmp_path / "new", "--seed", 1)
    assert summary(tmp_path / "new")["sample_max"].equals(summary(old)["sample_max"])

    make_days(tmp_path / "later", [4])
    cli("netflow", tmp_path / "later", "--out", old, "--bin", 600)
    assert list(statuses(old)) == ["day-02", "day-03", "day-04"]


@pytest.fixture
def released(tmp_path):
    """Synthetic input of each source, with what the release of format 1 made of it in `out`."""
    with tarfile.open(Path(__file__).with_name("format-1.tar.xz")) as archive:
        archive.extractall(tmp_path, filter="data")
    return tmp_path


@pytest.mark.parametrize("source", ["flows", "stations", "tables"])
def test_format_1_folders_and_their_earlier_results_open_whole(released, source):
    for out in (released / source / "out", released / source / "out/earlier/1"):
        before = summary(out)
        pd.testing.assert_frame_equal(dxq.run("status", out=out).summary, before)
        dxq.run("export", out=out)
        assert pd.read_csv(out / "summary.csv")["unit"].tolist() == before["unit"].tolist()
    dxq.run("report", out=released / source / "out")
    assert before["unit"][0] in (released / source / "out/report.html").read_text()


@pytest.mark.parametrize("logs", [["late.csv"], ["late.csv", "rotated"]])
def test_a_log_adds_to_the_days_that_format_1_kept(released, logs):
    home, options = released / "flows", {"bin": 60, "return_period": 7}
    before = summary(home / "out")
    dxq.run("netflow", paths=[home / name for name in logs], out=home / "out", **options)
    dxq.run("netflow", paths=[home / "rotated", home / "late.csv"], out=home / "fresh", **options)
    assert_same_results(home / "out", home / "fresh")
    pd.testing.assert_frame_equal(summary(home / "out/earlier/2"), before)
    assert record(home / "out")["format_version"] == 3


@pytest.mark.parametrize(
    ("source", "command", "options"),
    [
        ("stations", "ghcn", {"return_period": 20}),
        ("tables", "series", {"by": "river", "return_period": [10, 100]}),
    ],
)
def test_a_rerun_on_format_1_equals_a_fresh_run(released, source, command, options):
    home = released / source
    before = summary(home / "out")
    for out in ("out", "fresh"):
        after = dxq.run(command, paths=home / "in", out=home / out, **options).summary
    assert_same_results(home / "out", home / "fresh")
    pd.testing.assert_frame_equal(summary(home / "out/earlier/2"), before)
    papers = before["selector"].isin(["qs", "cv1", "cv2"])
    columns = ["unit", "n", "p", "selector", "candidate", "estimate"]
    pd.testing.assert_frame_equal(after[papers][columns], before[papers][columns], rtol=1e-9)


def test_units_of_format_1_stay_when_others_are_added(released):
    out = released / "stations/out"
    before = summary(out)
    paths = make_stations(released / "more", [30])
    after = dxq.run("ghcn", paths=paths, out=out, return_period=20).summary
    pd.testing.assert_frame_equal(after[: len(before)][before.columns], before)
    assert after["unit"].nunique() == 22
    assert record(out)["prior"]["units"] == 21
    for table in ("summary", "scores", "tails"):  # else a reader of the whole folder drops columns
        assert len({tuple(pq.read_schema(file).names) for file in (out / table).iterdir()}) == 1
    assert set(dxq.load(out).levels(20).status) == {"ok"}
    dxq.run("ghcn", paths=paths, out=out, return_period=20)
    assert not any("damaged" in note for note in record(out)["notes"])
