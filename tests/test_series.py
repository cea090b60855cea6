"""Calendars and lengths of time."""

import numpy as np
import pandas as pd
import pytest

import dxq
from dxq.series import DAY, month_numbers, year_days
from dxq.settings.job import load_job, make_job
from dxq.settings.question import Question, span_text


@pytest.mark.parametrize("calendar", ["standard", "noleap", "all_leap", "360_day", "julian"])
def test_months_are_those_of_cftime(calendar):
    cftime = pytest.importorskip("cftime")
    days = np.random.default_rng(0).integers(-130_000, 300_000, 2000)
    dates = cftime.num2date(days, "days since 1970-01-01", calendar)
    months = month_numbers(days * DAY + DAY // 2, calendar)
    assert months.tolist() == [12 * date.year + date.month - 1 for date in dates]
    assert np.ptp(days) / np.ptp(months) * 12 == pytest.approx(year_days(calendar), abs=0.1)


@pytest.mark.parametrize(
    ("command", "expected"),
    [("series", (10, 0.5 / 365.25, 7 / 365.25, 100)), ("netflow", (10, 0.5, 7, 36_525))],
)
def test_a_return_period_may_carry_a_unit(command, expected, tmp_path):
    text = (
        f"command='{command}'\npaths='in'\nout='out'\nreturn_period=[10, '12h', '7 days', '100y']"
    )
    (tmp_path / "job.toml").write_text(text)
    flags = {"paths": "in", "out": "out", "return_period": ("10,12h", "1w,100Y")}
    for job in (load_job(tmp_path / "job.toml"), make_job(command, flags, as_flags=True)):
        assert job[Question].return_period == pytest.approx(expected)


@pytest.mark.parametrize("text", ["5m", "d", "-7d", "7d5h", "infy"])
def test_an_unclear_length_of_time_is_refused(text):
    with pytest.raises(dxq.UsageError, match="not a length of time"):
        make_job("series", {"paths": "in", "out": "out", "return_period": text})


def test_spans_read_in_their_natural_unit():
    spans = [span_text(1), span_text(7 / 365.25), span_text(0.5, "day"), span_text(1e4, "day")]
    assert spans == ["1 year", "7 days", "12 hours", "10,000 days"]


def test_select_uses_the_dates_as_a_run_does(tmp_path):
    days = pd.date_range("1980", "2019", name="date")
    days = days[days.day <= 24]
    rain = pd.Series(np.random.default_rng(0).exponential(size=len(days)).round(3), days, name="x")
    rain.to_csv(tmp_path / "rain.csv")
    asked = {"decluster": 5, "return_period": 50}
    run = dxq.run("series", paths=tmp_path / "rain.csv", out=tmp_path / "out", **asked).summary
    dated = dxq.select(rain[::-1], unit="rain", **asked).summary
    pd.testing.assert_frame_equal(dated, run[dated.columns])
    undated = dxq.select(rain.values, per_period=365.25, **asked).summary
    assert undated.message[0].split(";")[0] != dated.message[0].split(";")[0]
