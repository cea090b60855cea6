"""`dxq query`, and what a sweep prints, on synthetic tables."""

import shlex
import tarfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import dxq
from dxq.cli import query
from dxq.cli.answers import show_sweep
from dxq.settings.job import make_job
from dxq.store.folder import ResultFolder
from tests.harness import cli

COMPARED = ["unit", "p", "selector", "estimate", "lower", "upper", "flags", "column"]


def write_rivers(path, days=3000):
    flow = np.random.default_rng(0).gamma(2, size=2 * days)
    dates = pd.date_range("2000", periods=days).repeat(2)
    frame = pd.DataFrame({"date": dates, "river": ["Exe", "Dart, East"] * days, "flow": flow})
    frame.loc[len(frame)] = dates[0], "Short", 1.0
    frame.to_csv(path, index=False)
    return {"paths": path, "by": "river"}


def fitted(summary):
    rows = summary[summary.selector.isin(["robust", "calibrated"])]
    return rows.sort_values(["unit", "p"], kind="stable").reset_index(drop=True)


@pytest.mark.parametrize(
    "options",
    [
        {"batch_size": 10},
        {"tail": "lower", "decluster": 2},
        {"duration": "1d,3d", "months": "10-3"},
        {"trend": "time", "at": [2000, 2030]},
    ],
    ids=str,
)
def test_a_query_equals_a_fresh_run_with_the_input_gone(options, tmp_path):
    given = write_rivers(tmp_path / "rivers.csv", 4500) | options
    asked = {"return_period": ["6mo", 200], "level": 0.8}
    fresh = dxq.run("series", out=tmp_path / "fresh", **given, **asked).summary
    dxq.run("series", out=tmp_path / "out", **given)
    given["paths"].unlink()
    found = dxq.run("query", out=tmp_path / "out", at=options.get("at"), **asked).summary
    assert set(found) == set(fresh)
    assert len(fitted(found)) >= 8
    pd.testing.assert_frame_equal(fitted(found)[COMPARED], fitted(fresh)[COMPARED], rtol=1e-6)
    assert found.query("unit == 'Short'").status.tolist() == ["skipped"]


@pytest.fixture(scope="module")
def rivers(tmp_path_factory):
    home = tmp_path_factory.mktemp("rivers")
    dxq.run("series", out=home / "out", return_period=5000, **write_rivers(home / "rivers.csv"))
    return home / "out"


def test_the_table_is_shown_or_written(rivers, tmp_path, capsys):
    level = dxq.load(rivers).levels(20).query("unit == 'Dart, East'").estimate.iloc[1]
    asked = {"out": rivers, "value": [level, 1e4], "unit": "Dart, East", "return_period": "7d"}
    query.show(make_job("query", asked), dxq.run("query", **asked))
    shown = capsys.readouterr().out
    assert all(text in shown for text in ("once in 7 days", " 20 years", " over "))
    assert "Exe" not in shown
    for name, read in (("a.csv", pd.read_csv), ("a.parquet", pd.read_parquet)):
        dxq.run("query", **asked, to=tmp_path / name)
        assert read(tmp_path / name).return_period[2] == pytest.approx(20)
    with pytest.raises(dxq.UsageError, match="did you mean 'Exe'"):
        dxq.run("query", out=rivers, unit="Exx")


def test_a_sweep_warns_first_and_says_what_it_read(rivers, capsys):
    assert not show_sweep(ResultFolder(str(rivers)))
    shown = capsys.readouterr().out
    assert "too short for a return period of 5,000 years" in shown.splitlines()[0]
    assert "Use calibrated" not in shown
    assert "Read column 'flow'" in shown
    assert "2000-01-01 to 2008-03-18, 365.25 a year" in shown


def test_a_sweep_without_an_answer_closes_with_the_reason(tmp_path):
    dxq.run("series", out=tmp_path / "out", **write_rivers(tmp_path / "rivers.csv", 50))
    last = show_sweep(ResultFolder(str(tmp_path / "out")))
    assert last.startswith("Nothing was answered")
    assert "too few usable values" in last


@pytest.fixture
def released(tmp_path, monkeypatch):
    with tarfile.open(Path(__file__).parents[1] / "store/format-1.tar.xz") as archive:
        archive.extractall(tmp_path, filter="data")
    return tmp_path


@pytest.mark.parametrize("source", ["flows", "stations", "tables"])
def test_format_1_answers_from_its_curves(released, source):
    out = released / source / "out"
    stored = fitted(pd.read_parquet(out / "summary.parquet"))
    fits = dxq.load(out)
    for row in stored.query("selector == 'calibrated'").head(4).itertuples():
        own = f"unit == {row.unit!r}"
        found = fits.levels(row.return_period).query(own).iloc[1]
        assert found.estimate == pytest.approx(row.estimate, rel=0.005)
        assert found.upper == pytest.approx(row.upper, rel=0.02)  # its stored curve is rough
        period = fits.return_period(row.estimate).query(own).return_period.item()
        assert period == pytest.approx(row.return_period, rel=0.02)


def test_format_1_names_the_command_that_adds_the_fits(released):
    home = released / "tables"
    with pytest.raises(dxq.UsageError, match="to add the fits, run: dxq series") as refusal:
        dxq.run("query", out=home / "out", return_period=1e6)
    _, command, _, *options = shlex.split(str(refusal.value).partition("run: ")[2])
    before = pd.read_parquet(home / "out/summary.parquet")
    cli(command, home / "in", *options)  # the fixture was made in another folder
    after = pd.read_parquet(home / "out/summary.parquet")
    pd.testing.assert_frame_equal(after[["unit", "n", "p"]], before[["unit", "n", "p"]])
    assert "calibrated" in cli("query", home / "out", "--return-period", 1e6).stdout
