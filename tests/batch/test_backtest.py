"""Backtests. All values are synthetic but those of the `shared` stations."""

import math
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import dxq
from dxq.batch.backtest import Split, join_splits, ratio_of_sums, score_split, summarise
from dxq.errors import Unusable, UsageError
from dxq.selection.fitter import Fitter
from dxq.series import DAY, Series
from dxq.settings.question import Design, Question
from dxq.settings.stations import StationSplit
from tests.harness import cli, record

PLAIN = Fitter()


def daily(values, name="a", **facts):
    times = np.arange(len(values)) * DAY  # from 1970
    return Series(name, np.asarray(values, float), times, "noleap", DAY, per_period=365, **facts)


def scores(series, fitter=PLAIN, **split):
    return score_split(fitter, None, *Split(fitter, **split).parts(series))


def calibrated(scored):
    return [score.row for score in scored if score.row["selector"] == "calibrated"]


def test_each_year_that_has_values_trains_in_one_of_the_four_splits():
    values = np.ones(7 * 365)
    values[365:730] = np.nan
    trained = [set(Split(PLAIN, turn)(daily(values)).years()) for turn in range(4)]
    assert trained == [{1970, 1975}, {1972, 1976}, {1973}, {1974}]


def test_a_forward_split_trains_on_the_past():
    series = daily(np.arange(1.0, 3651))
    assert Split(PLAIN)(series).values.max() == 1825
    train, test = Split(PLAIN, test_from=1978).parts(series)
    assert (train.years().max(), test.years().min()) == (1977, 1978)


@pytest.mark.parametrize(
    ("split", "reason"),
    [
        (Split(PLAIN, 0, needs=StationSplit()), "80 years with values and has 10"),
        (Split(PLAIN, 0, needs=StationSplit(backtest_years=8, backtest_size=1096)), "has 1095"),
        (Split(PLAIN, test_from=1975, needs=StationSplit()), "30 years to train on and has 5"),
        (Split(PLAIN, test_from=1980), "no values to test on"),
        (Split(PLAIN, test_from=1970), "no values to train on"),
    ],
)
def test_short_records_are_refused_with_the_reason(split, reason):
    with pytest.raises(Unusable, match=reason):
        split(daily(np.ones(3650)))


def test_values_and_years_are_counted_and_a_tie_is_no_exceedance():
    test = np.zeros(3 * 365)
    test[[5, 6, 7, 400]] = 400, 500, 600, 365
    row = scores(daily([*range(1, 366), *test]), test_from=1971)[0].row
    t = 1 / 730
    assert (row["selector"], row["level"], row["top_median"]) == ("qs", 365, 265.5)
    assert (row["exceedances"], row["promised"]) == (3, pytest.approx(1.5))
    assert row["exceeded_years"] == 1
    assert row["expected_years"] == pytest.approx(3 * (1 - (1 - t) ** 365))
    assert row["loss"] == pytest.approx(np.mean((test - 365) * (1 - t - (test < 365))) / t)


def test_a_return_period_counts_time_however_many_days_are_wet():
    rng = np.random.default_rng(0)
    rain = rng.exponential(size=7300) * (rng.random(7300) < np.repeat([0.2, 0.6], 3650))
    fitter = Fitter(Question(return_period=5), Design(duration="1d,3d"))
    for each in (fitter, replace(fitter, design=Design())):
        rows = calibrated(scores(daily(rain, drop_zeros=True), each, test_from=1980))
        assert [row["promised"] for row in rows] == pytest.approx([2] * len(rows), rel=0.01)
        assert [row["duration"] for row in rows] == list(each.design.duration or [None])
        assert [row["target"] for row in rows] == list(range(len(rows)))


def test_with_a_trend_each_year_meets_its_own_level():
    values = np.random.default_rng(1).normal(size=60 * 365) + np.arange(60).repeat(365) * 0.05
    fitter = Fitter(Question(return_period=2))
    [fixed] = calibrated(scores(daily(values), fitter))
    [moving] = calibrated(scores(daily(values), replace(fitter, design=Design(trend="time"))))
    assert fixed["promised"] == pytest.approx(moving["promised"]) == pytest.approx(15)
    assert fixed["exceedances"] > 150
    assert 5 <= moving["exceedances"] <= 30


def test_units_are_summed_after_scaling_and_in_any_order():
    values = np.random.default_rng(2).exponential(size=(2, 730))
    first, second = (join_splits(scores(daily(values[i], str(i)))) for i in range(2))
    larger = join_splits(scores(daily(1024 * values[1], "1")))
    totals = pd.DataFrame(summarise(first + second))
    assert totals["relative_loss"][0] == 1
    assert totals["exceedances"][0] == first[0].row["exceedances"] + second[0].row["exceedances"]
    pd.testing.assert_frame_equal(pd.DataFrame(summarise(larger + first)), totals)


def test_relative_loss_holds_for_temperatures_near_or_below_zero():
    values = np.random.default_rng(0).normal(size=(3, 2000))

    def relative_loss(shift):
        units = (scores(daily(row + shift, str(i))) for i, row in enumerate(values))
        totals = summarise(score for unit in units for score in join_splits(unit))
        return list(totals)[-1]["relative_loss"]

    assert relative_loss(-2.0) == pytest.approx(relative_loss(-30.0))


@pytest.mark.parametrize(("of_units", "of_years"), [(0, 0), (0.7, 0), (0, 0.7), (0.7, 0.7)])
def test_standard_errors_match_the_scatter_between_backtests(of_units, of_years):
    rng, results = np.random.default_rng(0), []
    for _ in range(200):
        rates = np.exp(rng.normal(0, of_units, (40, 1)) + rng.normal(0, of_years, 50)) / 10
        results.append(ratio_of_sums(rng.poisson(rates), np.ones((40, 50)), [np.arange(50)] * 40))
    ratios, errors = np.array(results).T
    assert errors.mean() == pytest.approx(ratios.std(), rel=0.2)


def test_one_undated_unit_has_only_a_counting_error():
    series = Series("a", np.array([*range(200), *[300] * 4, *[0] * 196], float))
    total = next(summarise(join_splits(scores(series))))
    assert (total["exceedance_ratio"], total["exceedance_ratio_se"]) == pytest.approx((8, 4))
    assert math.isnan(total["relative_loss_se"])
    assert "year_ratio" not in total


def test_pooled_levels_are_exceeded_as_stated_at_real_stations(shared, tmp_path):
    said = cli("backtest", "ghcn", shared / "data/ghcn/backtest", "--out", tmp_path)
    assert "324 ok, 63 skipped" in said.stdout
    assert "split by split" in said.stdout
    totals, units, splits = (
        pd.read_parquet(tmp_path / f"backtest{name}.parquet").dropna(subset="selector")
        for name in ("", "_units", "_splits")
    )
    first = splits.query("selector == 'qs' and split == 0")
    assert first["exceedances"].sum() / first["promised"].sum() == pytest.approx(1.58, abs=0.005)
    assert (len(units), len(splits)) == (324 * 5, 324 * 20)
    assert len({table["exceedances"].sum() for table in (totals, units, splits)}) == 1
    row = totals.set_index("selector").loc["calibrated"]
    assert 0.85 <= row["exceedance_ratio"] <= 1.2
    assert row["relative_loss"] <= 0.94
    assert record(tmp_path)["prior"]["units"] == 324


def test_annual_maxima_go_forward_with_a_pooled_trend(tmp_path):
    years = np.arange(1940, 2020)
    flows = np.random.default_rng(3).gumbel(100, 30, (30, 80)) * np.exp(0.01 * (years - 1980))
    table = {"gauge": np.arange(30).repeat(80), "year": np.tile(years, 30), "flow": flows.ravel()}
    pd.DataFrame(table).to_csv(tmp_path / "t.csv", index=False)
    options = {"paths": tmp_path / "t.csv", "by": "gauge", "return_period": 10, "test_from": 2000}
    options |= {"out": tmp_path / "out"}
    fixed, moving = (
        dxq.run("backtest series", trend=trend, **options).summary.set_index("selector")
        for trend in (None, "time")
    )
    assert moving.loc["calibrated", "expected_years"] == pytest.approx(60)
    assert fixed.loc["calibrated", "year_ratio"] > 2.5
    assert 0.6 < moving.loc["calibrated", "year_ratio"] < 1.5
    with pytest.raises(UsageError, match="leave out --at"):
        dxq.run("backtest series", trend="time", at=2030, **options)


def test_each_days_level_meets_the_next_day(answered_days, tmp_path):
    dxq.run("backtest netflow", paths=answered_days / "in", out=tmp_path)
    rows = pd.read_parquet(tmp_path / "backtest_units.parquet")
    assert rows.query("status == 'skipped'")["unit"].tolist() == ["day-04"]
    tested = rows.query("unit == 'day-02'")
    answers = pd.read_parquet(answered_days / "out/summary/day-02.parquet")
    assert tested["level"].tolist() == answers["estimate"].tolist()
    next_day = pd.read_parquet(answered_days / "out/series/day-03.parquet")["bytes"]
    assert tested["exceedances"].tolist() == [(next_day > level).sum() for level in tested["level"]]


@pytest.mark.parametrize(("tail", "p", "sign"), [("upper", 0.999, 1), ("lower", 0.001, -1)])
def test_a_series_earlier_half_meets_its_later_half(tail, p, sign, tmp_path):
    values = np.random.default_rng(1).normal(size=4000)
    values[2000:] *= 2
    pd.DataFrame({"x": values}).to_parquet(tmp_path / "t.parquet")
    options = {"tail": tail, "p": p, "return_period": 10, "per_period": 365}
    run = dxq.run("backtest series", paths=tmp_path / "t.parquet", out=tmp_path / "out", **options)
    at_p, at_period = (row for _, row in run.summary.query("selector == 'qs'").iterrows())
    assert (at_p["promised"], at_period["promised"]) == pytest.approx((2, 2000 / 3650))
    assert at_period["exceedances"] == (sign * values[2000:] > (sign * values[:2000]).max()).sum()
