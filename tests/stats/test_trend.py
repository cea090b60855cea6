"""Trends on synthetic values, whose true slopes and tails are known."""

import json
from collections import namedtuple

import numpy as np
import pytest
from scipy import signal, stats

from dxq.errors import Unusable
from dxq.stats.trend import (
    Covariate,
    Trend,
    describe_drift,
    drift,
    fit_block,
    learn_trend,
    own_drifts,
    yearly_extremes,
)

TIME = Covariate()
YEARS = np.arange(1960, 2020)
DAYS = YEARS.repeat(365)


Levels = namedtuple("Levels", "robust calibrated lower upper")


def fit_trend(extremes, covariate, pool=None):
    block = fit_block(extremes, covariate, pool)
    return Trend(
        *(own.item() for own in (block.kind, block.slope, block.error, block.centre)), block.sign
    )


def noise(seed, *shape):
    return np.random.default_rng(seed).gumbel(size=shape)


@pytest.mark.parametrize("sign", [1, -1])
def test_a_shift_is_found_and_removed_in_either_tail(sign):
    steady = np.random.default_rng(0).normal(20, 3, DAYS.size)
    values = steady + 0.05 * (DAYS - DAYS.mean())
    trend = fit_trend(yearly_extremes(values, DAYS, sign), TIME)
    assert trend.kind == "shift"
    assert trend.slope == pytest.approx(0.05, abs=3 * trend.error)
    assert trend.error < 0.01
    assert trend.remove(values, DAYS) == pytest.approx(steady, abs=0.4)


def test_rain_scales_and_its_zeros_and_gaps_stay():
    rng = np.random.default_rng(1)
    values = rng.exponential(8, DAYS.size) * (rng.random(DAYS.size) < 0.3)
    values = (values * np.exp(0.01 * (DAYS - 1990))).round()
    values[::50] = np.nan
    trend = fit_trend(yearly_extremes(values, DAYS), TIME)
    assert (trend.kind, trend.slope) == ("scale", pytest.approx(0.01, abs=0.003))
    left = trend.remove(values, DAYS)
    assert np.array_equal(left == 0, values == 0)
    assert np.array_equal(np.isnan(left), np.isnan(values))


@pytest.mark.parametrize(
    ("location", "scale", "units", "kind"),
    [
        (100, 30, "", "scale"),  # floods
        (3.9, 0.2, "", "shift"),  # sea levels
        (305, 1.5, "", "shift"),  # kelvin
        (0, 30, "mm", "shift"),  # negative values cannot scale
        (12, 3, "°C", "shift"),
        (100, 2, "mm", "scale"),
    ],
)
def test_the_units_or_else_the_values_choose_the_kind(location, scale, units, kind):
    maxima = location + scale * noise(2, YEARS.size)
    assert fit_trend(yearly_extremes(maxima, YEARS, units=units), TIME).kind == kind


@pytest.mark.parametrize(
    ("law", "kind"),
    [(stats.gamma(6), "scale"), (stats.gumbel_r(20, 3), "shift"), (stats.norm(20, 4), "shift")],
)
def test_daily_values_scale_if_they_are_skewed_away_from_zero(law, kind):
    values = law.rvs(DAYS.size, random_state=0)
    assert fit_trend(yearly_extremes(values, DAYS), TIME).kind == kind


def test_neither_a_part_year_nor_a_freak_sets_the_slope():
    values = 10 * np.sin(np.arange(DAYS.size) * np.pi / 365) ** 2 + noise(3, DAYS.size)
    values[-300:] = np.nan  # the last year has only its winter
    values[200] = 500
    extremes = yearly_extremes(values, DAYS)
    assert extremes.years[-1] == 2018
    assert abs(fit_trend(extremes, TIME).slope) < 0.01


def test_a_short_record_has_a_trend_only_in_a_pool():
    maxima = noise(4, 30, YEARS.size) + 0.04 * (YEARS - 2020)
    short = yearly_extremes(maxima[0, -6:], YEARS[-6:])
    assert np.isnan(fit_trend(short, TIME).slope)
    pool = learn_trend([yearly_extremes(maxima, YEARS)], TIME)
    assert fit_trend(short, TIME, pool).slope == pytest.approx(0.04, abs=0.005)
    assert learn_trend([yearly_extremes(maxima[:4], YEARS)], TIME) is None


def test_the_pool_does_not_depend_on_order_or_blocks():
    maxima = noise(5, 12, YEARS.size)
    maxima[3, :20] = np.nan
    whole = learn_trend([yearly_extremes(maxima, YEARS)], TIME)
    assert learn_trend([yearly_extremes(row, YEARS) for row in maxima[::-1]], TIME) == whole
    assert json.loads(json.dumps(whole)) == whole


def test_units_that_really_differ_keep_their_own_slopes():
    slopes = np.linspace(-0.1, 0.1, 40)
    extremes = yearly_extremes(noise(6, 40, YEARS.size) + np.outer(slopes, YEARS - 1990), YEARS)
    pool = learn_trend([extremes], TIME)
    assert pool["spread"] == pytest.approx(slopes.std(), rel=0.2)
    assert fit_block(extremes, TIME, pool).slope[:, 0] == pytest.approx(slopes, abs=0.03)


def test_the_pooled_error_allows_for_weather_that_units_share():
    rng, scores, flagged = np.random.default_rng(7), [], 0
    for seed in range(80):
        weather = signal.lfilter([1], [1, -0.4], rng.normal(size=YEARS.size))
        evidence = [yearly_extremes(noise(seed, 25, YEARS.size) + weather - 9, YEARS)]
        pool = learn_trend(evidence, TIME)
        scores.append(pool["slope"] / pool["error"])
        flagged += drift(evidence) is not None
    assert 0.75 < np.std(scores) < 1.3  # with units taken as independent, about 5
    assert flagged <= 3


def test_a_clear_drift_is_described():
    maxima = (100 + 30 * noise(8, 25, YEARS.size)) * np.exp(0.005 * (YEARS - 1990))
    note = describe_drift(drift([yearly_extremes(maxima, YEARS)]))
    assert "1960-2019" in note
    assert float(note.split("by ")[1].split("%")[0]) == pytest.approx(5.1, abs=1.2)


def test_one_record_is_enough_for_a_drift():
    steady = noise(11, 40, YEARS.size)
    assert sum(drift([yearly_extremes(row, YEARS)]) is not None for row in steady) <= 1
    falling = steady - 0.07 * (YEARS - 1990)
    assert sum(drift([yearly_extremes(row, YEARS)]) is not None for row in falling) >= 38


def test_a_covariate_names_the_years_that_it_lacks():
    covariate = Covariate("co2", (1990, 1991, 1993), (1.0, 2.0, 4.0))
    assert covariate.at([1993, 1990]).tolist() == [4, 1]
    with pytest.raises(Unusable, match="no value for 1992, 2030; it covers 1990-1991, 1993"):
        covariate.at([1990, 1992, 2030])


def test_rounded_values_leave_no_clumps():
    values = np.random.default_rng(9).normal(20, 3, DAYS.size).round()
    left = Trend("shift", 1e-6, 0.0, 1990.0).remove(values, DAYS)
    assert np.abs(left - values).max() <= 0.5001
    fractions = np.sort(left)[-1000:] % 1
    assert np.histogram(fractions, 5, (0, 1))[0].min() > 120


@pytest.mark.parametrize(
    ("kind", "sign", "law"),
    [
        ("shift", 1, stats.gumbel_r(30, 1)),
        ("shift", -1, stats.genextreme(0.5, -3, 0.3)),  # ends sooner than the doubt does
        ("scale", 1, stats.genextreme(-0.2, 100, 30)),
        ("scale", -1, stats.weibull_max(3, scale=10)),  # low flows, negated
    ],
)
def test_the_calibrated_level_is_exceeded_as_stated_over_the_slopes_doubt(kind, sign, law):
    t, trend = np.array([0.5, 0.1, 0.01, 0.001]), Trend(kind, 0.01, 0.005, 1990.0, sign)
    exact = law.isf(t)
    view = trend.at(2030, law.isf, 60)
    moved = view.levels(Levels(exact, exact, exact - 0.1, exact + 0.1))
    changes = 40 * stats.norm(0.01, 0.005).ppf((np.arange(20_000) + 0.5) / 20_000)[:, None]
    back = moved.calibrated - sign * changes
    back = back if kind == "shift" else moved.calibrated * np.exp(-changes)
    assert law.sf(back).mean(axis=0) == pytest.approx(t, rel=0.06)
    assert moved.robust == pytest.approx(
        exact + sign * 0.4 if kind == "shift" else exact * 1.4918247
    )
    assert (moved.upper - moved.robust > 0.3).all()
    assert (moved.robust - moved.lower > 0.3).all()
    assert view.residual(moved.calibrated) == pytest.approx(exact)
    at_centre = trend.at(1990, law.isf, 60).levels(Levels(exact, exact, exact, exact))
    assert at_centre.calibrated == pytest.approx(exact)


def test_a_block_gives_the_numbers_of_its_units():
    values = 10 + 3 * noise(10, 4, YEARS.size) + 0.05 * (YEARS - 1990)
    values[1] -= 12
    values[2] = values[2].round()
    values[3] = np.nan
    extremes, law = yearly_extremes(values, YEARS), stats.gumbel_r(10, 3)
    block, exact = fit_block(extremes, TIME), law.isf([0.1, 0.01])
    rows = np.tile(exact, (4, 1))
    view = block.at(2030, law.isf, np.full(4, 60))
    together = view.levels(Levels(rows, rows, rows - 1, rows + 2))
    assert np.isnan(fit_block(extremes, TIME).slope[3])
    assert block.kind[:3, 0].tolist() == ["scale", "shift", "scale"]
    for unit in range(3):
        trend = fit_trend(yearly_extremes(values[unit], YEARS), TIME)
        assert block.remove(values, YEARS)[unit] == pytest.approx(trend.remove(values[unit], YEARS))
        alone = trend.at(2030, law.isf, 60).levels(Levels(exact, exact, exact - 1, exact + 2))
        for name, levels in alone._asdict().items():
            assert getattr(together, name)[unit] == pytest.approx(levels)
        assert view.residual(together.calibrated)[unit] == pytest.approx(exact)


def test_each_units_own_drift_is_that_of_a_pool_of_one():
    maxima = 9 + noise(8, 40, YEARS.size) + np.linspace(0, 0.06, 40)[:, None] * (YEARS - 1960)
    maxima[::3, :15] = maxima[::4, 30:34] = np.nan
    extremes = yearly_extremes(maxima, YEARS)
    found = own_drifts(extremes)
    assert 10 < len(found) < 35
    for unit, own in found.items():
        alone = drift([extremes.of_unit(unit)])
        assert own == pytest.approx({key: alone[key] for key in own})
