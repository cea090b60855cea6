"""Synthetic tables with rows that sum up a period, and with rows that only look so."""

import numpy as np
import pandas as pd
import pytest

from dxq.errors import InputError

RANDOM = np.random.default_rng(2)
HOURS = pd.date_range("2019-01-01 00:53", periods=24 * 120, freq="h")
WET = np.repeat(RANDOM.random(len(HOURS) // 4) < 0.15, 4)
RAIN = pd.Series((RANDOM.exponential(1, len(HOURS)) * WET).round(2), HOURS)
WARMTH = pd.Series(RANDOM.normal(10, 5, len(HOURS)).round(1), HOURS)
DAILY = RAIN.resample("D").sum().round(2)
MONTHLY = pd.Series(RANDOM.gamma(4, 20, 360).round(1), pd.date_range("1950", "1979-12", freq="MS"))


def frame(series, kind="obs"):
    return pd.DataFrame({"date": series.index, "kind": kind, "x": series.to_numpy()})


def summary(series, period, how="sum", kind="whole", at="23:59:00"):
    """Dated by the last day of each period."""
    found = series.resample(period).agg(how).round(2)
    return frame(found.set_axis(found.index + pd.Timedelta(at)), kind)


def table(*frames, drop=(), ordered=True):
    joined = pd.concat(frames)
    joined = joined.sort_values("date", kind="stable") if ordered else joined
    return joined.drop(columns=list(drop)).to_csv(index=False)


ON_THE_HOUR = RAIN.set_axis(HOURS.floor("h"))
NESTED = (frame(RAIN), summary(RAIN, "D", kind="D"), summary(RAIN, "ME", kind="M1"))
TABLES = {
    "days and months": (RAIN, table(*NESTED)),
    "below the rest": (RAIN, table(*NESTED, ordered=False)),
    "no label": (RAIN, table(*NESTED, drop=["kind"])),
    "at midnight": (
        ON_THE_HOUR,
        table(frame(ON_THE_HOUR), summary(ON_THE_HOUR, "D", at="0s"), drop=["kind"]),
    ),
    "months among days": (DAILY, table(frame(DAILY), summary(DAILY, "MS", at="0s"), drop=["kind"])),
    "one total": (DAILY, table(frame(DAILY), summary(DAILY, "YE", kind="Total"))),
    "a rounded total": (
        DAILY,
        table(frame(DAILY)) + f"2019-04-30 00:00:00,Total,{DAILY.sum():.1f}\n",
    ),
    **{
        how: (WARMTH, table(frame(WARMTH), summary(WARMTH, "D", how)))
        for how in ("mean", "max", "min")
    },
}


@pytest.mark.parametrize("name", TABLES)
def test_a_dated_summary_is_no_observation(sample_of, name):
    truth, text = TABLES[name]
    series = sample_of(text)
    assert series.values.tolist() == truth.tolist()
    assert series.per_period == (365.25 if truth is DAILY else 8766)
    assert len(series.notes) == 1 and "holds a summary" in series.notes[0]


@pytest.mark.parametrize("drop", [[], ["kind"]])
def test_each_group_loses_its_summaries(read_units, write, drop):
    parts = [part.assign(site=s, x=part.x * n) for n, s in enumerate("AB", 1) for part in NESTED]
    units = read_units(write(table(*parts, drop=drop)), by="site")
    assert [units[site].values.tolist() for site in "AB"] == [RAIN.tolist(), (2 * RAIN).tolist()]


def test_the_summaries_may_be_asked_for(read_units, write):
    assert read_units(write(table(*NESTED)), by="kind")["D"].values.tolist() == DAILY.tolist()


def test_noaa_names_its_summaries(sample_of):
    hours, days = frame(WARMTH, "FM-15"), frame(DAILY.shift(freq="1439min"), "SOD  ")
    text = table(hours, days.assign(daily=days.x)).replace("kind", "REPORT_TYPE")
    assert sample_of(text, column="x").values.tolist() == WARMTH.tolist()
    daily = sample_of(text, column="daily")
    assert (daily.values.tolist(), daily.per_period) == (DAILY.tolist(), 365.25)
    assert not any("pooled" in note for note in daily.notes)


def years(mark, how, head="year,month,x\n"):
    return head + "".join(
        "".join(f"{year},{time.month},{x}\n" for time, x in own.items())
        + f"{year},{mark},{own.agg(how):.1f}\n"
        for year, own in MONTHLY.groupby(MONTHLY.index.year)
    )


@pytest.mark.parametrize("how", ["sum", "mean", "max"])
@pytest.mark.parametrize(
    ("mark", "head"), [(m, "year,month,x\n") for m in (0, 13, "Annual")] + [(0, ""), (13, "")]
)
def test_a_month_may_stand_for_the_year(sample_of, mark, how, head):
    series = sample_of(years(mark, how, head))
    assert (series.values.tolist(), series.per_period) == (MONTHLY.tolist(), 12)
    assert len(series.notes) == 1


def test_a_thirteenth_month_that_sums_up_nothing_is_an_error(sample_of):
    with pytest.raises(InputError, match="line 14: the month, day or hour does not exist"):
        sample_of(years(13, "std"))


@pytest.mark.parametrize("size", [0, 1, 30])
def test_a_rare_kind_of_row_is_kept_however_large(sample_of, size):
    backups = frame(DAILY * 0 + size * RANDOM.lognormal(0, 1, len(DAILY)).round(2), "backup")
    for drop in ([], ["kind"]):
        series = sample_of(table(frame(RAIN), backups, drop=drop))
        assert len(series.values) == len(RAIN) + len(DAILY)


def test_a_total_need_not_be_the_last_row(sample_of):
    text = table(frame(DAILY), drop=["kind"]) + f"2019-05-01,{DAILY.sum():.2f}\n2019-05-02,1\n"
    assert sample_of(text).values.max() == DAILY.max()


def with_totals(series, period, row, total):
    """In both forms, t is the time, e the hour's end and x the value."""
    return "".join(
        "".join(row.format(t=t, e=t.hour + 1, x=x) + "\n" for t, x in own.items())
        + total.format(t=own.index[-1], x=round(own.sum(), 2))
        + "\n"
        for _, own in series.groupby(
            pd.Grouper(freq=period, offset="10h" if period == "24h" else None)
        )
    )


@pytest.mark.parametrize(
    ("series", "period", "head", "row", "total", "per_year"),
    [
        (ON_THE_HOUR, "D", "date,hour,x", "{t:%F},{e},{x}", "{t:%F},25,{x}", 8766),
        (ON_THE_HOUR, "D", "date,hour,x", "{t:%F,%H},{x}", "{t:%F},99,{x}", 8766),
        (ON_THE_HOUR, "D", "date,time,x", "{t:%F},{e}00,{x}", "{t:%F},2500,{x}", 8766),
        (ON_THE_HOUR, "24h", "time,x", "{t},{x}", "{t},{x}", 8766),
        (DAILY, "MS", "year,month,day,x", "{t:%Y,%m,%d},{x}", "{t:%Y,%m},99,{x}", 365.25),
        (DAILY, "MS", "year,month,day,x", "{t:%Y,%m,%d},{x}", "{t:%Y,%m},0,{x}", 365.25),
        (DAILY, "MS", "date,x", "{t:%F},{x}", "{t:%Y-%m},{x}", 365.25),
        (MONTHLY, "YS", "YYYYMM,x", "{t:%Y%m},{x}", "{t:%Y}13,{x}", 12),
    ],
)
def test_a_total_may_be_dated_in_any_way(sample_of, series, period, head, row, total, per_year):
    found = sample_of(f"{head}\n{with_totals(series, period, row, total)}")
    assert (found.values.tolist(), found.per_period) == (series.tolist(), per_year)
