import numpy as np
import pandas as pd
import pytest

from dxq.series import Series
from dxq.timeline import rate_of, with_rate

DAYS = pd.date_range("2000-01-01", "2019-12-31")
HOURS = pd.date_range("2019-01-01", "2019-12-31", freq="h")
UNIFORM = np.random.default_rng(0).random(len(DAYS))
ARRIVALS = DAYS[0] + pd.to_timedelta(np.sort(UNIFORM) * len(DAYS), unit="D")

STORMS = ARRIVALS[::120]
CLAIMS = (
    STORMS.repeat(50) + pd.to_timedelta(UNIFORM[: 50 * len(STORMS)] * 3, unit="D")
).sort_values()
YEARS = pd.date_range("1900", "1999", freq="YS")[np.arange(100) % 4 > 0]
PEAKS = YEARS + pd.to_timedelta(UNIFORM[: len(YEARS)] * 360 - 90, unit="D")


def micros(times):
    return times.as_unit("us").asi8


def without_2005_to_2011(times):
    return times[(times.year < 2005) | (times.year > 2011)]


@pytest.mark.parametrize(
    ("times", "per_year", "tolerance"),
    [
        pytest.param(DAYS, 365.25, 1e-9, id="daily"),
        pytest.param(without_2005_to_2011(DAYS), 365.25, 1e-9, id="long gap"),
        pytest.param(DAYS[UNIFORM > 0.1], 365.25, 1e-9, id="scattered gaps"),
        pytest.param(DAYS[:100].append(DAYS[1100:1200]), 365.25, 1e-9, id="two campaigns"),
        pytest.param(DAYS.repeat(3), 3 * 365.25, 1e-9, id="three a day"),
        pytest.param(DAYS[::7], 365.25 / 7, 1e-9, id="weekly"),
        pytest.param(DAYS[DAYS.day == 1], 12, 1e-9, id="monthly"),
        pytest.param(without_2005_to_2011(DAYS[DAYS.day_of_year == 1]), 1, 1e-9, id="yearly"),
        pytest.param(DAYS[DAYS.day_of_week < 5], 365.25 * 5 / 7, 1e-3, id="weekdays"),
        pytest.param(DAYS[DAYS.month.isin([12, 1, 2])], 90.25, 0.015, id="winters"),
        pytest.param(
            HOURS[(HOURS.hour // 8 == 1) & (HOURS.day_of_week < 5)], 2087, 1e-3, id="office"
        ),
        pytest.param(DAYS[UNIFORM < 0.3], 0.3 * 365.25, 0.03, id="wet days"),
        pytest.param(ARRIVALS, 365.25, 0.01, id="arrivals"),
        pytest.param(ARRIVALS.normalize(), 365.25, 0.01, id="arrivals by date"),
        pytest.param(without_2005_to_2011(ARRIVALS), 365.25, 0.02, id="arrivals with a gap"),
        pytest.param(ARRIVALS[::50], 365.25 / 50, 0.02, id="rare arrivals"),
        pytest.param(CLAIMS, len(CLAIMS) / 20, 0.04, id="bursts"),
        pytest.param(CLAIMS.normalize(), len(CLAIMS) / 20, 0.04, id="bursts by date"),
        pytest.param(YEARS, 1, 1e-9, id="annual maxima with absent years"),
        pytest.param(PEAKS, 1, 1e-9, id="dated peaks of water years, some absent"),
    ],
)
def test_values_per_year_count_observed_time(times, per_year, tolerance):
    series = with_rate(Series("a", UNIFORM[np.arange(len(times)) % 999] - 0.5, micros(times)))
    assert series.per_period == pytest.approx(per_year, rel=tolerance)


def test_gaps_and_irregular_times_are_reported():
    assert rate_of(micros(without_2005_to_2011(DAYS))).gap_share == pytest.approx(0.35, abs=0.001)
    assert not rate_of(micros(ARRIVALS)).regular
    assert rate_of(micros(DAYS[:1].repeat(2))) is None


def test_steps_skip_gaps_and_always_rise():
    assert Series("", np.ones(6), micros(DAYS[[0, 1, 1, 2, 3, 10]])).steps().tolist() == [
        0,
        1,
        2,
        3,
        4,
        11,
    ]


def test_partial_years_do_not_lower_the_rate_of_rows_dated_by_year(sample_of):
    frame = pd.DataFrame({"year": DAYS.year, "doy": DAYS.day_of_year, "x": UNIFORM})[300:1900]
    assert sample_of(frame.to_csv(index=False)).per_period == pytest.approx(365.25, rel=1e-3)


def test_events_that_may_be_a_record_with_holes_say_so(sample_of):
    frame = pd.DataFrame({"date": DAYS, "x": UNIFORM})[UNIFORM < 0.7]
    assert "give --per-period 365.25" in "; ".join(sample_of(frame.to_csv(index=False)).notes)


def test_half_the_values_missing_do_not_change_a_daily_rate(sample_of):
    frame = pd.DataFrame({"date": DAYS, "x": np.where(UNIFORM < 0.5, np.nan, UNIFORM)})
    assert sample_of(frame.to_csv(index=False)).per_period == pytest.approx(365.25)
