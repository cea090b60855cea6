"""Reports of folders that the real commands wrote."""

import io

import pandas as pd
import pytest
from playwright.sync_api import expect

import dxq
from dxq.report.export import to_csv
from dxq.report.quantities import format_number
from dxq.store.folder import ResultFolder
from dxq.synthetic.flows import Burst, write_lanl_day


@pytest.fixture(scope="module")
def folders(tmp_path_factory):
    home = tmp_path_factory.mktemp("commands")
    days = [
        write_lanl_day(home / "netflow_day-02", 2, 20_000),
        write_lanl_day(home / "netflow_day-03", 3, 20_000, burst=Burst(45_296, 7 * 10**11)),
    ]
    jobs = {
        "netflow": {"paths": days, "return_period": [30, 365]},
        "backtest netflow": {"paths": days},
        "simulate": {"models": ["ia", "iib"], "replicates": 3},
    }
    return {
        command: ResultFolder(dxq.run(command, out=home / command, workers=1, **settings).out)
        for command, settings in jobs.items()
    }


def test_a_planted_burst_is_marked_over_time_and_within_its_day(folders, show):
    page = show(folders["netflow"])
    assert "bytes per second" in page.inner_text("header")
    timeline = page.locator("figure:visible", has_text="Day by day")
    assert "Level (GB)" in timeline.text_content()
    timeline.locator(".plot > svg > path").last.click(force=True)  # the alarms are drawn last
    expect(page.locator("#unit-title")).to_have_text("day-03")
    alarms = page.locator(".card", has_text="Level made from").locator("tbody tr")
    assert alarms.first.inner_text().split("\t")[:3] == ["12:34:56", "day-02", "700 GB"]


def test_a_simulation_shows_its_errors_and_choices(folders, show):
    page = show(folders["simulate"])
    rmse = pd.read_csv(io.StringIO(to_csv(folders["simulate"].main_table())))
    for name, button in {"A": "Set A", "AB": "All candidates"}.items():
        page.get_by_role("button", name=button).click()
        least = rmse[rmse["candidate_set"] == name].groupby("model")["rmse"].min()
        marked = page.locator("#errors mark:visible").all_inner_texts()
        assert marked == [format_number(value, 3) for value in least]
        expect(page.locator("#choices .plot > svg:visible")).to_have_count(2)


def test_a_backtest_shows_expected_against_observed(folders, show):
    page = show(folders["backtest netflow"])
    totals = pd.read_csv(
        io.StringIO(to_csv(folders["backtest netflow"].main_table())), index_col="selector"
    )
    promised, observed = totals.loc["calibrated", ["promised", "exceedances"]]
    tiles = page.locator(".tiles b").all_inner_texts()
    assert tiles[:3] == ["1", format_number(promised), format_number(observed)]
    assert "Expected and observed" in page.inner_text("figure")
    assert "no next day" in page.inner_text("#problems")
