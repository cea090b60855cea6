"""Format version 1, pinned. Add to these lists freely; anything else needs a migration."""

import json
import shutil
from pathlib import Path

import pandas as pd
import pyarrow.parquet as pq
import pytest
from hypothesis import given
from hypothesis import strategies as st

from dxq.store.names import file_stem
from tests.harness import cli, make_days, record, statuses, summary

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
    assert written["format_version"] == 1
    assert written["counts"] == {"ok": 3, "skipped": 0, "failed": 0}
    assert {"command", "state", "settings", "identity", "versions", "timings"} <= set(written)


def test_a_folder_of_a_later_format_is_left_alone(answered_days, tmp_path):
    out = shutil.copytree(answered_days / "out", tmp_path / "out")
    (out / "run.json").write_text(json.dumps({"format_version": 2}))
    for job in (["status", out], ["netflow", answered_days / "in", "--out", out, "--force"]):
        assert "upgrade dxq" in cli(*job, status=2).stderr
    assert record(out) == {"format_version": 2}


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
