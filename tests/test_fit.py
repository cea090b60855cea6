"""`dxq.fit` and `dxq.load`, on synthetic records."""

import doctest
import json
import math

import numpy as np
import pandas as pd
import pytest

import dxq
from dxq import api
from dxq.engine import cores
from dxq.store.schema import SUMMARY
from dxq.synthetic.models import MODELS

DAYS = pd.date_range("1990-01-01", "2019-12-31", name="date")
WIDE = pd.DataFrame(
    np.random.default_rng(0).exponential([1, 2, 4], (len(DAYS), 3)), DAYS, ["a", "b", "c"]
)
LONG = WIDE.reset_index().melt("date", var_name="gauge", value_name="flow")


def calibrated(fits, *periods, **question):
    return fits.levels(list(periods) or None, **question).query("selector == 'calibrated'")


def test_the_example_runs():
    assert doctest.testmod(api) == (0, 3)


def test_levels_are_those_of_select_with_the_summarys_columns():
    levels = dxq.fit(WIDE.a).levels([10, "100y"], p=0.999)
    chosen = dxq.select(WIDE.a, return_period=[10, 100], p=0.999, unit="a").summary
    assert list(levels) == SUMMARY.names
    chosen = chosen[chosen.selector.isin(["robust", "calibrated"])].reset_index(drop=True)
    pd.testing.assert_frame_equal(levels, chosen, check_dtype=False)
    assert calibrated(dxq.fit(WIDE.a), 10).estimate.item() == pytest.approx(
        math.log(3652.5), rel=0.08
    )


@pytest.mark.parametrize(
    ("data", "columns"),
    [
        (LONG, {"by": "gauge"}),
        (LONG.sample(frac=1, random_state=0), {"by": "gauge", "value": "flow", "time": "date"}),
        (LONG.assign(date=LONG.date.astype(str)), {"by": "gauge"}),
        (LONG.assign(date=LONG.date.dt.date).astype({"gauge": "category"}), {"by": "gauge"}),
        (LONG.set_index(["gauge", "date"]).flow, {"by": "gauge"}),
        (WIDE.reset_index().assign(remark="none"), {}),
        (WIDE.to_period().astype("Float64"), {}),
        (WIDE.tz_localize("Europe/Berlin"), {}),
        (dict(WIDE.items()), {}),
        (WIDE.set_axis(DAYS.astype(str)), {}),
        (LONG.assign(date=LONG.date.dt.strftime("%Y%m%d").astype(int)), {"by": "gauge"}),
        (WIDE.assign(Year=DAYS.year, Month=DAYS.month, Day=DAYS.day).reset_index(drop=True), {}),
    ],
)
def test_every_form_of_the_same_data_gives_the_same_levels(data, columns):
    expected = calibrated(dxq.fit(WIDE, months="1"), 50)
    found = calibrated(dxq.fit(data, months="1", **columns), 50)
    assert (found.unit.tolist(), found.n.tolist()) == (["a", "b", "c"], [930] * 3)
    np.testing.assert_allclose(found.estimate, expected.estimate, rtol=1e-3)


def test_a_season_has_its_own_rate_and_years_are_chosen():
    row = calibrated(dxq.fit(WIDE.a, months=[12, 1, 2], years=(2000, 2009)), 10).iloc[0]
    assert (row.n, 1 / (1 - row.p)) == (903, pytest.approx(902.5))


def test_a_month_that_is_never_observed_takes_nothing_from_the_season():
    row = calibrated(dxq.fit(WIDE.a.mask(DAYS.month == 7), months="11-3"), 1).iloc[0]
    assert 1 / (1 - row.p) == pytest.approx(151.25, rel=0.01)


def test_bad_units_are_rows():
    frame = WIDE.assign(flat=1.0, empty=np.nan, endless=WIDE.a.mask(WIDE.a > 8, np.inf))
    frame["text"] = WIDE.a.astype(object).mask(WIDE.a > 8, "off")
    fits = dxq.fit(frame)
    for table in (fits.levels(10), fits.return_period(5)):
        rows = table.groupby("unit").first()
        assert rows.status[["a", "flat", "empty", "endless", "text"]].tolist() == [
            *["ok", "skipped", "skipped", "skipped", "failed"]
        ]
        assert "'off'" in rows.message["text"]
    assert "too short" in dxq.fit(WIDE.a).levels("1h").message.item()
    assert "time= or per_period=" in dxq.fit(WIDE.a.values).levels(10).message.item()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: dxq.fit(LONG, by="gage"), "did you mean 'gauge'"),
        (lambda: dxq.fit(LONG.assign(stage=1.0), by="gauge"), "value="),
        (lambda: dxq.fit(LONG.assign(date="1/2/2020"), by="gauge"), "'1/2/2020'"),
        (lambda: dxq.fit(WIDE, duration="3m"), "not a length of time"),
        (lambda: dxq.fit(WIDE, trend=3), "trend must be"),
        (lambda: dxq.fit(WIDE).levels(10, at=2000), "no trend"),
        (lambda: dxq.fit(WIDE).levels(-1), "above 0"),
        (lambda: dxq.load("nowhere"), "not a result folder"),
        (lambda: dxq.load(__file__), "not Parquet"),
    ],
)
def test_a_wrong_argument_says_why(call, message):
    with pytest.raises(dxq.UsageError, match=message):
        call()


@pytest.mark.parametrize(
    "options",
    [{}, {"tail": "lower"}, {"decluster": 3}, {"duration": ["1d", "5d"]}, {"trend": "time"}],
    ids=str,
)
def test_return_period_inverts_the_level_and_both_survive_saving(options, tmp_path):
    fits = dxq.fit(WIDE[["a"]].assign(flat=1.0) + 100, **options)
    fits.save(tmp_path / "fits.parquet")
    loaded = dxq.load(tmp_path / "fits.parquet")
    pd.testing.assert_frame_equal(loaded.levels([2, 200]), fits.levels([2, 200]))
    for row in calibrated(loaded, 2, 30, 200).itertuples():
        back = loaded.return_period(row.estimate).query("unit == 'a'")
        back = back[back.duration == row.duration] if "duration" in options else back
        assert back.return_period.item() == pytest.approx(row.return_period, rel=1e-3)


def test_common_targets_come_from_the_sketch_as_from_the_data():
    values, p = np.random.default_rng(1).lognormal(size=50_000), [0.01, 0.3, 0.5, 0.9, 0.98]
    exact = dxq.select(values, p=p, selectors="calibrated").summary
    found = calibrated(dxq.fit(values), p=p)
    for column in ("estimate", "lower", "upper"):
        np.testing.assert_allclose(found[column], exact[column], rtol=0.005)
    rarity = dxq.fit(values).return_period([-1, 1, 1e300])
    np.testing.assert_allclose(rarity.p, [0, 0.5, 1], atol=0.01)


def test_pooling_narrows_the_intervals():
    values = np.random.default_rng(2).exponential(size=(300, 25))
    alone, pooled = (calibrated(dxq.fit(values, pool=pool), p=0.9999) for pool in (False, True))
    assert (pooled.upper - pooled.lower).median() < 0.7 * (alone.upper - alone.lower).median()


def test_a_trend_moves_the_level_and_without_it_the_drift_is_flagged():
    warming = WIDE.a + 0.1 * (DAYS.year - 1990)
    assert "drift" in calibrated(dxq.fit(warming), 50)["flags"].item()
    assert "drift" not in calibrated(dxq.fit(WIDE.a), 50)["flags"].item()
    covariate = pd.Series(np.arange(60) / 10, range(1980, 2040))
    for trend, slope in (("time", 0.1), (covariate, 1.0)):
        fits = dxq.fit(warming, trend=trend, units="°C")
        rows = calibrated(fits, 50, at=[2000, 2030])
        assert rows["at"].tolist() == [2000, 2030]
        assert rows.slope.iloc[0] == pytest.approx(slope, rel=0.25)
        assert rows.estimate.diff().iloc[1] == pytest.approx(3, rel=0.25)
        assert 55 < rows.return_period_then.iloc[0] < rows.return_period_then.iloc[1]
    with pytest.raises(dxq.UsageError, match="no value for 2050"):
        fits.levels(50, at=2050)


def test_the_display_shows_levels_and_keeps_names_as_text():
    fits = dxq.fit(WIDE.rename(columns={"a": "<b>"}).assign(flat=1.0))
    assert f"{calibrated(fits, 100).estimate.iloc[0]:.5g}" in repr(fits)
    assert "3 ok, 1 skipped" in repr(fits)
    assert "&lt;b&gt;" in fits._repr_html_()


def test_only_long_work_shows_progress(capsys, monkeypatch):
    dxq.fit(np.ones((5, 30)))
    assert not capsys.readouterr().err
    monkeypatch.setattr(cores, "_QUIET_SECONDS", 0.0)
    dxq.fit(np.ones((5, 30)))
    assert "fitting: 30 of 30 units" in capsys.readouterr().err


def gauges(count=12, years=25):
    values = np.random.default_rng(3).gumbel(100, 30, count * years).round(1)
    year = np.tile(np.arange(1990, 1990 + years), count)
    return pd.DataFrame({"gauge": np.arange(count).repeat(years), "year": year, "peak": values})


def test_annual_maxima_are_answered_from_ten_values_and_pooled_unasked():
    pooled, alone = (
        calibrated(dxq.fit(gauges(), by="gauge", pool=pool), 100) for pool in (None, False)
    )
    assert (pooled.n.tolist(), set(pooled.p), set(pooled["flags"]) - {"drift"}) == (
        [25] * 12,
        {0.99},
        {""},
    )
    assert pooled.estimate.median() == pytest.approx(100 + 30 * 4.6, rel=0.1)
    assert pooled.estimate.std() < 0.7 * alone.estimate.std()
    by_year = gauges(1).set_index("year").peak.rename_axis(None)
    assert calibrated(dxq.fit(by_year), 100).message.item() == "the index was taken for years"
    short = dxq.fit({n: gauges().peak.values[:n] for n in (9, 10)}, per_period=1).levels(10)
    assert short.status.tolist() == ["skipped", "ok", "ok"]


def test_named_methods_get_rows_of_their_own(tmp_path):
    dxq.fit(gauges(1, 60), value="peak", candidates="gev,lp3", trend="time").save(tmp_path / "f")
    levels = dxq.load(tmp_path / "f").levels(50)
    assert levels.selector.tolist() == ["robust", "calibrated", "gev", "lp3"]
    assert levels.estimate.tolist() == pytest.approx([217] * 4, rel=0.15)
    assert "annual maxima" in dxq.fit(WIDE.a, candidates="gev").levels(50).message.item()
    result = dxq.select(gauges(1, 60).peak, per_period=1, candidates="default,glo")
    assert result["glo"].estimate == pytest.approx(
        result.scores.query("candidate == 'glo'").estimate.iloc[0]
    )


def test_a_target_beyond_the_record_is_flagged_with_the_longest_that_it_can_carry():
    hours = pd.Series(WIDE.a.values[:2192], pd.date_range("2020", periods=2192, freq="h"))
    rows = calibrated(dxq.fit(hours), "30d", 100)
    assert ["beyond_record" in flags for flags in rows["flags"]] == [False, True]
    assert rows.max_return_period.tolist() == pytest.approx([np.nan, 1], rel=0.01, nan_ok=True)
    assert repr(dxq.select(hours, return_period=100)).startswith("The record is too short")
    assert calibrated(dxq.fit(WIDE), 200).max_return_period.isna().all()


def test_a_level_that_one_burst_lifts_is_flagged():
    values = np.random.default_rng(4).pareto(3, 20_000)
    assert "one_burst" not in dxq.select(values)["calibrated"].flags
    values[500:503] = 1e5, 1.1e5, 0.9e5
    assert "one_burst" in dxq.select(values)["calibrated"].flags
    assert "one_burst" not in dxq.select(values, p=0.99)["calibrated"].flags


def test_a_stored_fit_keeps_its_names(tmp_path):
    """Saved fits must open in later releases: add names, with defaults, and never change one."""
    dxq.fit(gauges(1), value="peak", trend="time").save(tmp_path / "f")
    stored = json.loads(pd.read_parquet(tmp_path / "f").fit.item())
    pinned = {
        "": "n sign minimum maximum mean extremal_index clustering per_period clusters peak_share "
        "far_share prior burst named duration growth years year dated units period flags notes",
        "annual": "zero historic years pool",
        "trend": "kind slope error centre sign",
        "covariate": "name years values",
    }
    for part, names in pinned.items():
        assert set(names.split()) <= set(stored[part] if part else stored)


def test_a_declustered_level_keeps_its_rate_where_clusters_shrink():
    model, random, t = MODELS["autocorrelated"], np.random.default_rng(0), 1 / 15_000
    fits = dxq.fit({str(unit): model.draw(random, 7500) for unit in range(300)}, decluster=3)
    levels = fits.levels(p=1 - t).query("selector == 'calibrated'")
    assert 0.85 < model.survival(levels.estimate.to_numpy()).mean() / t < 1.5
    back = fits.return_period(levels.estimate.iloc[0]).query("unit == @levels.unit.iloc[0]")
    assert 1 - back.p.item() == pytest.approx(t, rel=0.01)


def test_codes_and_counters_in_memory_get_a_note():
    coded = WIDE.a.where(np.arange(len(WIDE)) % 100 > 0, 9999)
    fits = dxq.fit({"coded": coded, "counter": WIDE.a.cumsum(), "plain": WIDE.a})
    said = fits.levels(return_period=10).groupby("unit").message.first()
    assert "9999 looks like a missing-value code" in said["coded"]
    assert "counter" in said["counter"]
    assert not said["plain"]


@pytest.mark.parametrize("outage", [1, 3])
def test_the_absent_days_of_a_river_are_not_dry(outage):
    random = np.random.default_rng(0)
    swings = pd.Series(random.normal(size=len(DAYS)), DAYS).ewm(alpha=0.03).mean()
    river = np.exp(2 + 5 * swings + 0.7 * np.cos(DAYS.day_of_year / 58.1))
    kept = np.repeat(random.random(len(DAYS)) > 0.2, outage)[: len(DAYS)]
    low = {"duration": "7d", "aggregate": "mean", "tail": "lower"}
    blank, absent = (dxq.fit(each, **low).levels(10) for each in (river.where(kept), river[kept]))
    assert absent.estimate.tolist() == pytest.approx(blank.estimate.tolist(), rel=1e-9)
    assert absent.sample_min[0] >= river.rolling(7).mean().min() * (1 - 1e-9)


def test_dry_years_do_not_flatten_a_trend():
    random, years = np.random.default_rng(0), np.arange(60)
    peaks = (
        random.gumbel(100, 30, (20, 60)) * np.exp(0.015 * years) * (random.random((20, 60)) > 0.4)
    )
    fits = dxq.fit(pd.DataFrame(peaks.T, 1960 + years), trend="time")
    assert fits.levels(100).slope.mean() == pytest.approx(0.015, rel=0.15)


def test_a_longer_sum_is_no_lower_though_zeros_are_a_hair_negative():
    fits = dxq.fit(WIDE.a.where(WIDE.a > 1, -1e-9), duration=["1d", "2d"])
    assert [fit.growth for fit in fits._units[0].fits] == [1, 1]


@pytest.mark.parametrize("form", ["s", "ms", "ns", "%Y%m%d", "%Y%m%d%H", "%Y%j"])
def test_dates_as_numbers_give_the_levels_of_the_dates(form):
    days = pd.date_range("1995-01-01", periods=3000)
    frame = pd.DataFrame({"when": days, "x": np.random.default_rng(0).gamma(2, size=3000)})
    numbers = days.strftime(form).astype(int) if "%" in form else days.as_unit(form).asi8
    found, expected = (
        dxq.fit(each, time="when", months="6-8").levels(50)
        for each in (frame.assign(when=numbers), frame)
    )
    assert found.status.tolist() == ["ok", "ok"]
    pd.testing.assert_frame_equal(found, expected)


@pytest.mark.parametrize("form", [lambda times: times, lambda times: times.astype(str)])
def test_months_are_those_of_each_units_own_clock(form):
    frames = []
    for zone in ("Europe/Prague", "Pacific/Honolulu"):
        firsts = pd.date_range("1900", "2019-12-01", freq="MS").shift(600, "MS")
        times = (firsts + pd.Timedelta(hours=0 if "Prague" in zone else -1)).tz_localize(
            zone, ambiguous=False
        )
        noise = np.random.default_rng(0).gamma(20, size=len(times))
        frames.append(pd.DataFrame({"zone": zone, "date": form(times), "x": noise}))
        frames[-1].loc[times.month == 1, "x"] += 100
    levels = dxq.fit(pd.concat(frames), by="zone", months=1, pool=False).levels(50)
    assert levels.estimate.between(125, 140).all()


HOURS = pd.date_range("2001-01-01", periods=5000, freq="h")


@pytest.mark.parametrize(
    ("columns", "time"),
    [
        ({"date": HOURS.normalize(), "hour": HOURS.hour}, None),
        ({"date": HOURS.strftime("%Y%m%d").astype(int), "Hour": HOURS.hour, "minute": 0}, None),
        ({"date": HOURS, "hour": HOURS.hour}, None),
        ({"year": HOURS.year, "month": HOURS.month, "day": HOURS.day, "hour": HOURS.hour}, None),
        ({"on": HOURS.strftime("%Y-%m-%d"), "at": HOURS.strftime("%H:%M")}, ["on", "at"]),
        ({"on": HOURS.date, "at": HOURS.time}, ["on", "at"]),
        ({"time": HOURS.strftime("%Y%m%d%H").astype(int)}, None),
        ({"time": HOURS.as_unit("ms").asi8}, None),
    ],
)
def test_times_in_parts_or_as_numbers_are_the_same_times(columns, time):
    values = np.random.default_rng(0).gamma(2, size=len(HOURS))
    frames = [
        (pd.DataFrame({**columns, "x": values}), time),
        (pd.DataFrame({"x": values}, HOURS), None),
    ]
    found, expected = (dxq.fit(each, time=own, duration="6h").levels(1) for each, own in frames)
    pd.testing.assert_frame_equal(found, expected)
    found, expected = (dxq.monitor(each, time=own).levels for each, own in frames)
    assert (found.time == HOURS).all()
    pd.testing.assert_series_equal(found.level, expected.level)


def test_a_column_that_is_no_part_of_a_time_is_named():
    frame = pd.DataFrame({"date": HOURS, "week": 1, "x": 1.0})
    with pytest.raises(dxq.UsageError, match="cannot add 'week'"):
        dxq.fit(frame, time=["date", "week"])
    with pytest.raises(dxq.UsageError, match="times is empty"):
        dxq.monitor(pd.DataFrame({"time": np.nan, "x": [1.0]}))


@pytest.mark.parametrize("kind", ["Int64", "category"])
def test_whole_numbers_name_their_units_though_one_is_missing(kind):
    ids = pd.Series([2**60, 2**60 + 1, None], dtype="Int64").astype(kind)
    levels = dxq.fit(pd.DataFrame({"id": ids, "x": 1.0}), by="id").levels()
    assert len(levels) == 3
    assert {str(2**60), str(2**60 + 1)} < set(levels.unit)


@pytest.mark.parametrize(
    ("units", "kind"), [("", "scale"), ("ft^3/s", "scale"), ("ML/d", "scale"), ("degF", "shift")]
)
def test_a_falling_trend_takes_no_low_flow_below_zero(units, kind):
    years = np.arange(1970, 2020)
    flows = 10 * np.exp(np.random.default_rng(0).normal(0, 0.05, 50) - 0.02 * (years - 1970))
    fits = dxq.fit(pd.Series(flows, years), tail="lower", trend="time", units=units)
    [row] = fits.levels(10, at=2050).query("selector == 'calibrated'").itertuples()
    assert row.trend == kind
    assert kind == "shift" or row.estimate == pytest.approx(1.89, rel=0.1)


@pytest.mark.parametrize(
    ("form", "zone"),
    [
        (None, "Europe/London"),
        ("%d.%m.%Y %H:%M %Z", "Europe/Prague"),
        ("%Y-%m-%dT%H:%M:%S%z", "Asia/Kolkata"),
        ("parquet", "Europe/Prague"),
    ],
)
def test_the_command_keeps_local_months_and_the_monitor_true_times(tmp_path, form, zone):
    days = pd.date_range("2000-01-01", periods=4000, tz=zone)
    values = np.random.default_rng(0).gamma(2, size=len(days))
    values[(days.month == 7) & (days.day == 1)] += 30
    frame, path = pd.DataFrame({"date": days, "x": values}), tmp_path / "zoned.csv"
    if form == "parquet":
        frame.to_parquet(path := path.with_suffix(".parquet"))
    else:
        frame.to_csv(path, index=False, date_format=form)
    found = dxq.run("series", out=tmp_path / "july", months=7, return_period=20, paths=path).summary
    expected = calibrated(dxq.fit(frame, months=7), 20)
    assert found.sample_max[0] == pytest.approx(values.max())
    assert found.query("selector == 'calibrated'").estimate.item() == pytest.approx(
        expected.estimate.item()
    )
    dxq.run("monitor series", out=tmp_path / "watch", paths=path)
    assert (pd.read_parquet(tmp_path / "watch/levels").time == days).all()


@pytest.mark.parametrize("form", ["unix with an exponent", "a first cell that is null"])
def test_only_a_spelled_zone_is_an_offset(tmp_path, form):
    hours = pd.date_range("2024-01-01", periods=2000, freq="h", tz="Etc/GMT-1")
    values = np.random.default_rng(0).gamma(2, size=len(hours))
    if form.startswith("unix"):
        times, last = [f"{second:.9e}" for second in hours.as_unit("s").asi8], 744  # of January
    else:
        times, last = [None, *hours[1:].astype(str)], 743
    values[last : last + 2] = 50, 99
    frame, path = pd.DataFrame({"time": times, "x": values}), tmp_path / "table"
    (frame.to_csv if form.startswith("unix") else frame.to_parquet)(path, index=False)
    found = dxq.run("series", paths=path, out=tmp_path / "out", months=1).summary
    assert found.sample_max[0] == 50
