import math

import numpy as np
import pytest

from dxq.errors import Unusable
from dxq.study.backtest import score_unit, series_split, station_split, summarise


def scores(units, levels, t=0.01):
    return [
        row
        for name, (train, test) in enumerate(units)
        for row in score_unit(str(name), np.array(train, float), np.array(test, float), t, levels)
    ]


def test_every_fourth_year_that_has_values_trains():
    years = np.repeat([1900, 1901, 1905, 1906, 1950, 1951], 2)
    assert years[station_split(years, 6, 4)].tolist() == [1900, 1900, 1950, 1950]


def test_the_earlier_half_of_a_series_trains():
    assert series_split(5, 2).tolist() == [True, True, False, False, False]


def test_short_records_are_refused_with_the_reason():
    with pytest.raises(Unusable, match="80 years with values and has 79"):
        station_split(np.repeat(np.arange(79), 100))
    with pytest.raises(Unusable, match="500 training values and has 480"):
        station_split(np.repeat(np.arange(80), 24))
    with pytest.raises(Unusable, match="100 training values and has 99"):
        series_split(199)
    with pytest.raises(Unusable, match="no values to test on"):
        scores([([1, 2], [])], {"qs": 2})


def test_a_unit_is_scored_by_the_quantile_loss_and_a_tie_is_no_exceedance():
    test = np.array([1, 5, 7, 12])
    [row] = scores([(range(1, 301), test)], {"qs": 5})
    assert row.loss == pytest.approx(np.mean((test - 5) * (0.99 - (test < 5))) / 0.01)
    assert (row.exceedances, row.promised, row.top_median) == (2, 0.04, 200.5)


def test_units_are_summed_after_scaling_and_in_any_order():
    rows = scores([([1, 3], [0, 4]), ([10, 30], [1, 1])], {"qs": 2, "robust": 5}, t=0.5)
    baseline, robust = summarise(rows)
    assert (baseline.n_units, baseline.exceedance_ratio, baseline.relative_loss) == (2, 0.5, 1)
    assert robust.relative_loss == pytest.approx((3 / 2 + 4 / 20) / (2 / 2 + 1 / 20))
    assert summarise(rows[2:] + rows[:2]) == [baseline, robust]
    assert summarise([]) == []


@pytest.mark.parametrize("shift", [-2.0, -30.0])
def test_relative_loss_holds_for_temperatures_near_or_below_zero(shift):
    units = np.random.default_rng(0).normal(size=(5, 2, 4000))

    def relative_loss(shift):
        rows = scores(units + shift, {"qs": 4 + shift, "robust": 2.3 + shift})
        return summarise(rows)[1].relative_loss

    assert relative_loss(shift) == pytest.approx(relative_loss(-10.0))
    assert relative_loss(shift) == pytest.approx(relative_loss(0.0), rel=0.01)


def test_standard_errors_match_the_scatter_between_backtests():
    rng = np.random.default_rng(0)
    results = [
        summarise(scores(rng.exponential(size=(30, 2, 300)), {"qs": 6, "robust": 4.6}))[1]
        for _ in range(100)
    ]
    for name in ("exceedance_ratio", "relative_loss"):
        stated = np.mean([getattr(result, f"{name}_se") for result in results])
        assert stated == pytest.approx(np.std([getattr(r, name) for r in results]), rel=0.25)


def test_one_unit_has_only_a_counting_error():
    [only] = summarise(scores([([1, 2], [3] * 4 + [0] * 196)], {"qs": 2}))
    assert (only.exceedance_ratio, only.exceedance_ratio_se) == (2, 1)
    assert math.isnan(only.relative_loss_se)
