"""Reports of annual maxima, durations, trends and records that are too short. All synthetic."""

import numpy as np
import pandas as pd
import pytest
from playwright.sync_api import expect

import dxq
from dxq.report.build import render_report
from dxq.report.charts.unit import unit_charts
from dxq.report.quantities import format_quantity
from dxq.report.results import arrange, by_duration
from dxq.selection.fitter import Fitter
from dxq.series import Historic, Series
from dxq.settings.question import Question
from dxq.store import schema
from dxq.store.folder import ResultFolder
from tests.harness import answer_one
from tests.report.results import rain, unit_tables, write_folder
from tests.report.test_charts import mark, on_curve

FLOODS = np.random.default_rng(0).gumbel(100, 30, 39)


def annual_chart(tail="upper", **facts):
    question = Question(return_period=(50,), candidates=("gev", "glo", "lp3"), tail=tail)
    answer = answer_one(Fitter(question), Series("river", FLOODS, per_period=1, **facts))
    tables = (
        schema.to_table(getattr(answer, kind), getattr(schema, kind.upper())).to_pylist()
        for kind in ("summary", "scores", "tails")
    )
    (unit,) = by_duration(*tables, "year")
    return unit, unit_charts(unit)[0]


@pytest.mark.parametrize(
    ("tail", "title"), [("upper", "Flood frequency"), ("lower", "Annual minima")]
)
def test_the_frequency_plot_has_every_year_and_the_agencies_curves(tail, title):
    unit, chart = annual_chart(tail)
    place = {label: x for x, label in chart.x.ticks}
    observed = mark(chart, "observed")
    assert (chart.title, sorted(observed.y)) == (title, sorted(FLOODS))
    assert observed.x[[1, 19]] == pytest.approx([place["20"], place["2"]])
    for name in ("gev", "glo", "lp3", "calibrated"):
        level = unit.targets[0].answers[name]["estimate"]
        assert on_curve(chart, f"{name}-line", place["50"]) == pytest.approx(level, rel=0.005)


def test_historic_floods_are_ranked_among_all_the_years():
    second = np.sort(FLOODS)[-2:].mean()  # one gauged flood exceeds it
    _, chart = annual_chart(historic=Historic((second, 900.0), 81))
    # Three floods in 120 years share a probability of 1 in 40.
    assert mark(chart, "historic").x + 1 == pytest.approx([160, 160 / 3])
    assert mark(chart, "observed").x[0] + 1 == pytest.approx(80)


@pytest.fixture(scope="module")
def rainfall(tmp_path_factory):
    home, days = tmp_path_factory.mktemp("design"), pd.date_range("1990", "2019-12-31")
    growing = np.exp(0.01 * (days.year - 1990))
    table = {name: rain(seed, n=len(days)) * growing for seed, name in enumerate("ab")}
    pd.DataFrame(table, index=days.rename("date")).round(1).to_csv(home / "rain.csv")
    asked = {"duration": "1d,3d", "trend": "time", "at": "1995,2030", "return_period": "10,50"}
    run = dxq.run(
        "series", paths=home / "rain.csv", out=home / "out", column="all", batch_size=5, **asked
    )
    return ResultFolder(run.out)


def test_durations_and_years_each_get_their_level(rainfall, show):
    rows = rainfall.summary().to_pandas().query("selector == 'calibrated'")
    level = rows.set_index(["unit", "duration", "at", "return_period"])["estimate"]
    page = show(rainfall)
    page.get_by_role("button", name="50-year level, 3d, in 1995").click()
    assert page.locator("td.headline").first.inner_text() == f"{level['a', '3d', 1995, 50]:.1f}"
    page.click("#listing td.unit a")
    expect(page.locator("#unit figure h3").first).to_have_text("Level by duration")
    cells = page.locator("#unit tbody").first.locator("tr").last.inner_text().split()
    assert cells[:3] == ["3d", "2030", format_quantity(level["a", "3d", 2030, 10], "")]


def test_the_curves_run_through_the_answers(rainfall):
    tables = (
        rainfall.unit_tables(kind, ["b"]).to_pylist() for kind in ("summary", "scores", "tails")
    )
    results = by_duration(*tables, "year")
    durations, _, years, *_ = unit_charts(*results)
    expected = [unit.by_year[2030][0].headline["estimate"] for unit in results]
    assert mark(durations, "calibrated-line").y.tolist() == expected
    curve, answers = mark(years, "calibrated-line"), mark(years, "calibrated")
    assert answers.x.tolist() == [1995, 2030]
    assert np.interp(answers.x, curve.x, curve.y) == pytest.approx(answers.y, rel=0.01)


def test_a_unit_that_lacks_a_duration_shifts_no_column(rainfall):
    summary = rainfall.summary()
    rows = summary.to_pandas()
    targets = arrange(
        summary.take(rows.query("unit != 'a' or duration != '1d'").index.tolist()), "year"
    ).targets
    assert [target.headline["estimate"].count() for target in targets] == [1] * 4 + [2] * 4
    assert targets[0].name == "10-year level, 1d, in 1995"


def test_too_short_a_record_is_said_first(tmp_path):
    asked = {"return_period": (100,)}
    units = [
        unit_tables("short", rain(), per_period=8766, **asked),
        unit_tables("long", rain(), **asked),
    ]
    page = render_report(write_folder(tmp_path, units)).decode()
    warning = page.index("The record is too short for the 100-year level at 1 of 2 stations")
    assert warning < page.index("can carry about") < page.index("Use the <b>calibrated")
    assert not (tmp_path / "report.html").exists()
    alone = render_report(write_folder(tmp_path / "alone", units[:1])).decode()
    assert "Use the <b>calibrated" not in alone
    figure = dxq.select(rain(), per_period=8766, **asked).plot(period="year")
    assert "too short for a return period of 100 years" in figure.get_suptitle()
