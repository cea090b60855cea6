"""`dxq.monitor`."""

import numpy as np
import pandas as pd
import pytest

import dxq
from dxq.synthetic.flows import host_traffic, write_hosts


@pytest.fixture(scope="module")
def frame(tmp_path_factory):
    return pd.read_csv(
        write_hosts(tmp_path_factory.mktemp("hosts") / "h.csv"), parse_dates=["time"]
    )


def watch(frame, **options):
    return dxq.monitor(frame, value="bytes", time="time", by="host", **options)


def test_rows_in_any_order_get_their_own_levels(frame):
    shuffled = frame.sample(frac=1, random_state=0)
    found, ordered = watch(shuffled, p=0.999), watch(frame, p=0.999)
    assert list(found.levels) == ["unit", "time", "value", "level", "alarm"]
    assert found.levels.unit.tolist() == shuffled.host.tolist()
    assert found.levels.time.tolist() == shuffled.time.tolist()
    np.testing.assert_array_equal(found.levels.level, ordered.levels.level[shuffled.index])
    assert found.levels.alarm.equals(found.levels.value > found.levels.level)
    pd.testing.assert_frame_equal(found.incidents, ordered.incidents)
    burst = found.incidents.query("unit == 'web'").nlargest(1, "return_period").iloc[0]
    assert (str(burst.start), str(burst.end)) == ("2024-03-21 01:00:00", "2024-03-21 04:50:00")


def test_wide_frames_seconds_and_text_give_the_same_levels(frame):
    expected = watch(frame).levels.level
    wide = frame.pivot(index="time", columns="host", values="bytes")
    np.testing.assert_array_equal(dxq.monitor(wide).levels.level, expected)
    np.testing.assert_array_equal(watch(frame.astype({"time": str})).levels.level, expected)
    counted = watch(frame.assign(time=frame.time.dt.as_unit("s").astype("int64")))
    np.testing.assert_array_equal(counted.levels.level, expected)
    assert pd.Timestamp("2024-03-21 01:00").timestamp() in counted.incidents.start.tolist()


def test_the_cycles_follow_a_zones_clock_over_its_change():
    times = pd.date_range("2024-03-11", periods=23 * 144, freq="10min", tz="Europe/Prague")
    values = host_traffic(23) * np.where(times.hour == 8, 10, 1)
    local = dxq.monitor(pd.Series(values, times))
    in_utc = dxq.monitor(pd.Series(values, times.tz_convert("UTC")))
    change = pd.Timestamp("2024-03-31 08:00", tz="Europe/Prague")
    assert change in in_utc.incidents.start.tolist()
    assert change not in local.incidents.start.tolist()
    assert local.incidents.start.dt.tz == times.tz


def test_a_horizon_gives_a_forecast(frame):
    found = watch(frame, return_period=pd.Timedelta("7D"), horizon="1d")
    assert found.forecast.groupby("unit").size().tolist() == [144] * 3
    assert found.forecast.time.min() == pd.Timestamp("2024-03-25")
    assert found.summary.expected.tolist() == pytest.approx([15 / 7] * 3)


def test_a_unit_that_cannot_be_watched_is_a_row(frame):
    frame = frame.astype({"bytes": object})
    frame.loc[3, "bytes"] = "many"
    frame.loc[4000, "time"] = pd.NaT
    frame.loc[len(frame)] = ["new", pd.Timestamp("2024-03-05"), 1]
    found = watch(frame)
    summary = found.summary.set_index("unit")
    assert summary.status.to_dict() == {
        "dns": "failed",
        "mail": "ok",
        "new": "skipped",
        "web": "ok",
    }
    assert "'many'" in summary.message["dns"]
    assert "1 rows have no time" in summary.message["mail"]
    assert len(found.levels) == len(frame)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"p": 99.9}, "such as 0.999"),
        ({"p": 0.01}, "such as 0.99,"),
        ({"p": 0.999, "return_period": "7d"}, "not both"),
        ({"return_period": "soon"}, "not a length of time"),
        ({"return_period": -1}, "positive"),
        ({"horizon": "30d"}, "1s to 7d"),
    ],
)
def test_wrong_options_are_named(frame, options, message):
    with pytest.raises(dxq.UsageError, match=message):
        watch(frame, **options)


def test_values_without_times_are_refused():
    with pytest.raises(dxq.UsageError, match="time"):
        dxq.monitor(pd.Series([1.0, 2.0]))
