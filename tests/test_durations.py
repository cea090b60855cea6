"""Totals over durations, on synthetic records."""

import numpy as np
import pandas as pd
import pytest
from scipy.signal import lfilter

import dxq
from dxq.durations import window_peaks, window_totals

RNG = np.random.default_rng(0)
DAYS = pd.date_range("1960-01-01", "2019-12-31")
RAIN = pd.Series(RNG.exponential(8, len(DAYS)) * (RNG.random(len(DAYS)) < 0.3), DAYS).round(1)


def calibrated(data, period, **options):
    return dxq.fit(data, **options).levels(period).query("selector == 'calibrated'")


@pytest.mark.parametrize("size", [1, 2, 3, 7, 12])
def test_totals_and_peaks_match_the_obvious_loops(size):
    values = RAIN.values[:600].copy()
    values[[40, 41, 300]] = np.nan
    totals = window_totals(values, size)
    np.testing.assert_allclose(totals, pd.Series(values).rolling(size).sum(), atol=1e-9)
    np.testing.assert_allclose(window_totals(values, size, "mean"), totals / size)
    slow = [
        not np.isnan(total)
        and not (totals[max(i - size + 1, 0) : i] >= total).any()
        and not (totals[i + 1 : i + size] > total).any()
        for i, total in enumerate(totals)
    ]
    assert window_peaks(totals, size).tolist() == slow
    np.testing.assert_array_equal(window_totals(np.array([values] * 2), size)[1], totals)


def test_a_window_with_a_gap_is_missing():
    rain = RAIN.copy()
    rain.iloc[[100, 102]] = 500
    assert calibrated(rain, 10, duration="3d").sample_max.item() >= 1000
    for gappy in (rain.drop(DAYS[101]), rain.mask(DAYS[101] == DAYS)):
        assert 500 <= calibrated(gappy, 10, duration="3d").sample_max.item() < 1000


def test_a_window_stays_within_its_season():
    rain = RAIN.copy()
    rain[["1980-03-31", "1980-11-01"]] = 500
    assert calibrated(rain, 10, duration="2d", months="11-3").sample_max.item() < 1000


def test_the_level_is_exceeded_by_one_event_in_its_return_period():
    rng = np.random.default_rng(1)
    rain = rng.exponential(8, (2000, 371)) * (rng.random((2000, 371)) < 0.3)
    truth = np.quantile(np.nanmax(window_totals(rain, 7), axis=1), np.exp(-1 / 10))
    assert calibrated(RAIN, 10, duration="7d").estimate.item() == pytest.approx(truth, rel=0.06)


def test_one_step_is_the_series_itself_and_labels_stay_as_typed():
    rows = calibrated(RAIN, 20, duration=["1w", "24h"])
    assert rows.duration.tolist() == ["24h", "1w"]
    assert rows.estimate.iloc[0] == calibrated(RAIN, 20).estimate.item()


def test_a_longer_sum_never_gets_a_lower_level():
    rng = np.random.default_rng(2)
    rain = pd.DataFrame(rng.pareto(2, (4000, 12)) * (rng.random((4000, 12)) < 0.1), DAYS[:4000])
    levels = dxq.fit(rain, duration="1d,2d,3d").levels([10, 1000])
    steps = levels.groupby(["unit", "return_period", "selector"])[["estimate", "lower", "upper"]]
    assert (steps.diff().dropna() >= 0).all(axis=None)
    assert levels["flags"].str.contains("from_shorter").any()


@pytest.mark.parametrize(
    ("data", "duration", "reason"),
    [
        (RAIN, "36h", "not a whole number of time steps"),
        (RAIN.values, "3d", "needs dates"),
        (
            RAIN.set_axis(DAYS + pd.to_timedelta(RNG.random(len(DAYS)) * 9, "D")),
            "3d",
            "evenly spaced",
        ),
        (RAIN[:5], "7d", "shorter than 7d"),
        (RAIN.mask(np.arange(len(RAIN)) % 6 == 0), "7d", "has a gap"),
    ],
)
def test_a_duration_that_cannot_be_formed_says_why(data, duration, reason):
    assert reason in dxq.fit(data, duration=duration).levels(p=0.999).message.item()


def test_the_other_durations_are_still_answered():
    rows = calibrated(RAIN, 10, duration="1h,2d")
    assert rows.duration.tolist() == ["2d"]
    assert "no level for 1h" in rows.message.item()


def test_the_seven_day_ten_year_low_flow_is_that_of_the_annual_minima():
    def flow(years):
        noise = np.random.default_rng(years).normal(size=years * 365)
        season = np.cos(np.arange(years * 365) * 2 * np.pi / 365)
        return np.exp(season + lfilter([0.08], [1, -0.985], noise))

    minima = np.nanmin(window_totals(flow(2000), 7, "mean").reshape(-1, 365), axis=1)
    river = pd.Series(flow(60), DAYS[: 60 * 365])
    row = calibrated(river, 10, duration="7d", aggregate="mean", tail="lower").iloc[0]
    assert row.n in (59, 60)
    assert np.mean(minima < row.estimate) == pytest.approx(0.1, abs=0.05)
    # Its floods last for months, and each still counts once.
    assert calibrated(river, 10, duration="7d").n.item() in (59, 60)


def test_a_record_of_wet_days_alone_gives_the_same_levels():
    wet, whole = (calibrated(rain, 20, duration="3d") for rain in (RAIN[RAIN > 0], RAIN))
    assert wet.estimate.item() == pytest.approx(whole.estimate.item(), rel=0.01)
    assert "summed as zeros" in wet.message.item()
