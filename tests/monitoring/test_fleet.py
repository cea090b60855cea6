"""A fleet under watch: the far tail, scores, events and the budget. Most hosts are synthetic."""

import numpy as np
import pandas as pd
import pytest

import dxq
from benchmarks import fleet
from dxq.batch import monitor as command
from tests.monitoring.test_command import write_flows

DAY = 144


def long(wide):
    rows = wide.rename_axis("time").melt(var_name="host", value_name="bytes", ignore_index=False)
    return rows.dropna().reset_index()


def watch(wide, **options):
    return dxq.monitor(long(wide), by="host", **{"budget": "2/d", **options})


def during(table, wide, first, last):
    return table[table.start.between(wide.index[first], wide.index[last])]


@pytest.fixture
def wide():
    return fleet.synthetic(24, 16)


@pytest.fixture
def eventful(wide):
    wide.iloc[10 * DAY : 10 * DAY + 6, 3] *= 300
    wide.iloc[11 * DAY + 60 :, 10:20] *= 4
    wide.iloc[12 * DAY : 14 * DAY, 5] = np.nan
    wide.iloc[15 * DAY :, 6] = np.nan
    wide.iloc[13 * DAY : 13 * DAY + 40, 7] = 0
    return wide.tz_localize("UTC")


@pytest.mark.parametrize(("count", "budget"), [(20, 2), (20, 5), (300, 5)])
def test_the_budget_is_kept(count, budget):
    assert fleet.notified_a_day(fleet.synthetic(count, 21), f"{budget}/d") == pytest.approx(
        budget, 0.3
    )


@pytest.mark.parametrize("hours", [0, 3])
def test_a_rollout_is_one_event(hours):
    wide = fleet.synthetic(120, 15)
    for place in range(80):
        wide.iloc[11 * DAY + 60 + place * hours * 6 // 80 :, place] *= 4
    events = during(watch(wide).events, wide, 11 * DAY + 40, 12 * DAY + 60)
    largest = events.nlargest(1, "units").iloc[0]
    assert largest.units >= 78 and pd.notna(largest.notified)
    assert events.notified.count() <= 4  # it, and the day's usual two or so


def test_an_attack_is_not_lost_in_a_surge(wide):
    wide.iloc[11 * DAY + 60 :, 1:] *= 2.5
    wide.iloc[11 * DAY + 64, 0] *= 1000
    worst = watch(wide).events.nlargest(1, "score").iloc[0]
    assert (worst.top_unit, worst.units, worst.notified) == ("h0", 1, wide.index[11 * DAY + 64])


@pytest.mark.parametrize("nothing", [0, np.nan])
@pytest.mark.parametrize("hosts", [1, 24])
def test_silence_is_one_event_and_the_return_is_none(wide, nothing, hosts):
    by_chance = during(watch(wide).incidents, wide, 13 * DAY + 90, 13 * DAY + 110).unit
    wide.iloc[11 * DAY : 13 * DAY + 90, :hosts] = nothing
    found = watch(wide)
    silent = found.incidents.query("direction == 'silent'")
    assert sorted(silent.unit) == sorted(wide.columns[:hosts])
    assert (silent.end == wide.index[13 * DAY + 89]).all()
    assert found.events[found.events.event.isin(silent.event)].notified.notna().tolist() == [True]
    back = during(found.incidents, wide, 13 * DAY + 90, 13 * DAY + 110)
    assert {*back.unit} & {*silent.unit} <= {*by_chance}


def test_a_plateau_under_the_peaks_is_found_by_a_window(wide):
    wide.iloc[12 * DAY : 12 * DAY + 36, 0] += 3 * wide.h0.quantile(0.99)
    worst = watch(wide).incidents.nlargest(1, "score").iloc[0]
    assert (worst.unit, worst.direction, worst.start) == ("h0", "high", wide.index[12 * DAY])
    quiet = watch(wide, budget=None, p=1 - 1e-11, windows="3h").incidents
    assert quiet.query("unit == 'h0'").window.tolist() == ["3h"]


def test_what_is_ignored_too_small_or_still_filling_raises_nothing(wide):
    calm = watch(wide[:-1]).incidents
    wide.iloc[-1] /= 100
    assert watch(wide).incidents.ongoing.sum() >= 20
    pd.testing.assert_frame_equal(watch(wide, settle="10min").incidents, calm)

    gone = wide.copy()
    wide.iloc[10 * DAY : 10 * DAY + 12] *= 50
    gone.iloc[10 * DAY : 10 * DAY + 12] = np.nan
    spans = {"start": [wide.index[10 * DAY]], "end": [wide.index[10 * DAY + 11]]}
    ignored = watch(wide, ignore=spans).incidents
    assert during(ignored, wide, 10 * DAY, 10 * DAY + 11).empty
    pd.testing.assert_frame_equal(ignored, watch(gone, ignore=spans).incidents)
    one = watch(wide, ignore={**spans, "unit": ["h1"]}).incidents
    assert {*wide} - {*during(one, wide, 10 * DAY, 10 * DAY).unit} == {"h1"}

    wide["h0"] /= 1e6
    large = watch(wide, min_value=1e6)
    assert "h0" not in {*large.incidents.unit} and "h1" in {*large.incidents.unit}
    assert not large.levels.query("unit == 'h0'").alarm.any()


@pytest.mark.parametrize("p", [0.999, 0.9999])
@pytest.mark.parametrize("mean", [0.002, 0.05, 0.5, 3])
def test_counts_raise_few_alarms_and_sparse_ones_say_so(mean, p):
    counts = np.random.default_rng(0).poisson(mean, (28 * DAY, 30))
    times = pd.date_range("2024-03-04", periods=len(counts), freq="10min")
    summary = dxq.monitor(pd.DataFrame(counts, times), p=p).summary
    assert summary.alarms.sum() < 2 * summary.expected.sum()
    assert summary["flags"].str.contains("sparse").all() == (mean < 0.1)


@pytest.mark.parametrize("options", [{"budget": "2/d", "settle": "20min"}, {"p": 0.9999}])
def test_updates_saved_and_loaded_equal_one_run(eventful, tmp_path, options):
    rows, found = long(eventful.tz_convert("Europe/Prague")), []
    whole, live = dxq.monitor(rows, by="host", **options), dxq.Monitor(by="host", **options)
    cuts = eventful.index[np.sort(np.random.default_rng(0).choice(len(eventful), 25))]
    for _, some in rows.groupby(cuts.searchsorted(rows.time)):
        found.append(live.update(some))
        live.save(tmp_path / "state")
        live = dxq.Monitor.load(tmp_path / "state")
    for name, key in (("levels", ["unit", "time"]), ("incidents", ["unit", "start", "peak"])):
        ours = pd.concat(getattr(one, name) for one in found)
        ours = ours.drop_duplicates(key[:2], keep="last").sort_values(key, ignore_index=True)
        theirs = getattr(whole, name).drop_duplicates(key[:2], keep="last")
        pd.testing.assert_frame_equal(
            ours, theirs.sort_values(key, ignore_index=True), check_exact=True
        )
    told = pd.concat(one.events for one in found).dropna()
    assert {*zip(told.event, told.notified, strict=True)} == {
        *whole.events.dropna().set_index("event").notified.items()
    }
    assert "no later than" in live.update(rows[:5]).summary.message[0]
    (tmp_path / "state").write_bytes((tmp_path / "state").read_bytes()[:-3])
    with pytest.raises(dxq.DxqError, match="damaged"):
        dxq.Monitor.load(tmp_path / "state")


def night(home, rows, **options):
    rows.to_parquet(home / "in.parquet")
    return dxq.run(
        "monitor series", paths=home / "in.parquet", out=home / "out", by="host", **options
    )


def test_nights_over_several_parts_equal_one_run(eventful, tmp_path, monkeypatch):
    monkeypatch.setattr(command, "_PART_UNITS", 10)
    rows, options = long(eventful), {"budget": "2/d", "p": 0.9999, "settle": "10min"}
    late = rows.host.isin(["h1", "h2"])
    night(tmp_path, rows[~late & (rows.time < "2024-03-16")], **options)
    night(
        tmp_path,
        rows[(rows.time < "2024-03-18 07:00") & (late | (rows.time >= "2024-03-16"))],
        **options,
    )
    signal = {**options, "fail_on_incident": True}
    assert night(tmp_path, rows[rows.time >= "2024-03-18"], **signal).exit_status == 4
    assert night(tmp_path, rows[-1:], **signal).exit_status == 0
    (tmp_path / "ignore.csv").write_text("start,end,unit\n2024-03-14,2024-03-14,h3\n")
    for more in ({}, {"ignore": str(tmp_path / "ignore.csv")}):
        assert not night(tmp_path, rows[-1:], **options, **more).failed
        whole = dxq.monitor(rows.sort_values(["host", "time"]), by="host", **options, **more)
        for name in ("incidents", "events"):
            pd.testing.assert_frame_equal(
                pd.read_parquet(tmp_path / f"out/{name}.parquet"), getattr(whole, name)
            )
        assert (whole.incidents.query("unit == 'h3'").score.max() > 2) == (not more)
    stored = pd.read_parquet(tmp_path / "out/levels").sort_values(
        ["unit", "time"], ignore_index=True
    )
    settled = whole.levels[whole.levels.time < rows.time.max()].reset_index(drop=True)
    pd.testing.assert_frame_equal(stored, settled, check_exact=True, check_dtype=False)


def test_keep_bounds_the_folder_and_the_levels_go_on(tmp_path):
    rows = long(fleet.synthetic(2, 24).tz_localize("UTC"))
    for end in ("2024-03-20", "2024-03-24", "2024-03-28"):
        assert not night(tmp_path, rows[rows.time < end], keep="8d").failed
    stored = pd.read_parquet(tmp_path / "out/levels")
    assert stored.time.min() == rows.time.max() - pd.Timedelta("8D")
    assert len(pd.read_parquet(tmp_path / "out/observed")) == len(stored)
    np.testing.assert_array_equal(
        stored.level, dxq.monitor(rows, by="host").levels.level[rows.time >= stored.time.min()]
    )

    wrong = rows[:9].assign(host="wrong clock", time=rows.time[:9] + pd.Timedelta("30000D"))
    assert not night(tmp_path, wrong, keep="8d").failed
    assert len(pd.read_parquet(tmp_path / "out/observed")) == len(stored) + 9

    for last in (9, 10):
        write_flows(tmp_path / "logs", range(last))
        for out, keep in (("kept", "7d"), ("all", None)):
            dxq.run(
                "monitor netflow", paths=tmp_path / "logs", out=tmp_path / out, bin=300, keep=keep
            )
    kept, every = (pd.read_parquet(tmp_path / out / "levels") for out in ("kept", "all"))
    pd.testing.assert_frame_equal(kept, every[2 * 288 :].reset_index(drop=True))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("start,end\n2024-03-05,2024-03-06\n2024-03-09,2024-03-08\n", "line 3: the end is before"),
        ("start,end\n05/03/2024,06/03/2024\n", "line 2: write '05/03/2024' with the year first"),
        ("start,end\n45651,45652\n", "line 2: write '45651' with the year first"),
        ("from,to\n2024-03-05,2024-03-06\n", "needs the columns start and end"),
    ],
)
def test_a_faulty_calendar_is_named(tmp_path, text, message):
    (tmp_path / "ignore.csv").write_text(text)
    with pytest.raises(dxq.UsageError, match=message):
        dxq.Monitor(ignore=tmp_path / "ignore.csv")


def test_real_hosts(shared):
    wide = fleet.hosts(shared / "data/traffic")
    assert 0.7 <= fleet.far_tail(wide, 1e-4)["ratio"] <= 1.5
    first, second = fleet.second_attack(wide, "100d")
    assert second >= 0.9 * first > 50
    marked = pd.concat(fleet.planted(wide, seed) for seed in range(3))
    assert marked.found.mean() >= 0.55 and marked.groupby("kind").found.mean().min() >= 0.45
