"""`dxq monitor`: whatever happened between runs, the folder is as after one run on all the data."""

import json
import shutil

import numpy as np
import pandas as pd
import pytest

import dxq
from dxq.batch import monitor as command
from dxq.batch import monitor_parts as parts
from dxq.cli.monitor import show_monitor
from dxq.store.folder import ResultFolder
from dxq.synthetic.flows import host_traffic, write_hosts
from tests.harness import cli, record

OPTIONS = {"by": "host", "p": 0.999, "horizon": "1d"}
KEYS = {"levels": "time", "incidents.parquet": "start", "forecast.parquet": "time"}


@pytest.fixture(scope="module")
def frame(tmp_path_factory):
    return pd.read_csv(write_hosts(tmp_path_factory.mktemp("hosts") / "h.csv"))


@pytest.fixture
def run(tmp_path):
    """Write these tables, or delete those that are None, and run the monitor on the rest."""
    (tmp_path / "in").mkdir()

    def run_on(options=OPTIONS, **tables):
        for name, table in tables.items():
            path = tmp_path / f"in/{name}.csv"
            path.unlink() if table is None else table.to_csv(path, index=False)
        return dxq.run("monitor series", paths=tmp_path / "in", out=tmp_path / "out", **options)

    return run_on


def read(out, name):
    table = pd.read_parquet(f"{out}/{name}")
    return table.sort_values(["unit", KEYS[name]], kind="stable", ignore_index=True)


def assert_as_one_run(done, frame):
    assert not done.failed
    frame = frame.assign(time=pd.to_datetime(frame.time, utc=True))
    frame = frame.sort_values(["host", "time"], kind="stable")
    watch = dxq.monitor(frame, **OPTIONS)
    for name in KEYS:
        expected = getattr(watch, name.partition(".")[0])
        pd.testing.assert_frame_equal(read(done.out, name), expected, check_exact=True)


def days(frame, first, last=31):
    return frame[frame.time.str[8:10].astype(int).between(first, last)]


def taken_in(tmp_path):
    return record(tmp_path / "out")["monitor"]["new_values"]


def files(tmp_path):
    return sorted((tmp_path / "out/levels").iterdir())


def flip(path):
    data = bytearray(path.read_bytes())
    data[len(data) // 8] ^= 1
    path.write_bytes(data)


@pytest.mark.parametrize(
    "second",
    [
        lambda frame: {"a": frame},  # the file grew
        lambda frame: {"b": days(frame, 21)},
        lambda frame: {"a": None, "b": days(frame, 21)},  # rotated
        lambda frame: {"a": days(frame, 18)},  # a rolling export
    ],
)
def test_a_rerun_adds_only_the_new_values(run, frame, tmp_path, second):
    run(a=days(frame, 1, 20))
    [first] = files(tmp_path)
    written = first.stat().st_mtime_ns
    assert_as_one_run(run(**second(frame)), frame)
    assert taken_in(tmp_path) == 3 * 4 * 144
    assert_as_one_run(run(), frame)
    assert taken_in(tmp_path) == 0
    assert (len(files(tmp_path)), first.stat().st_mtime_ns) == (2, written)


@pytest.mark.parametrize("is_rotated", [False, True])
def test_late_rows_take_their_place(run, frame, tmp_path, is_rotated):
    early = days(frame, 1, 20)
    late = early.sample(40, random_state=0)
    run(a=early.drop(late.index))
    gone = {"a": None} if is_rotated else {}
    assert_as_one_run(run(b=pd.concat([days(frame, 21), late]), **gone), frame)
    assert "earlier values changed" in record(tmp_path / "out")["notes"][-1]


def test_a_corrected_row_is_followed_and_one_that_the_input_lacks_stays(run, frame):
    run(a=frame)
    assert_as_one_run(run(a=frame.drop(range(900, 950))), frame)
    frame.loc[5000, "bytes"] *= 50
    assert_as_one_run(run(a=frame), frame)


def test_series_come_and_go_over_several_parts(run, frame, tmp_path, monkeypatch):
    monkeypatch.setattr(command, "_PART_UNITS", 1)
    monkeypatch.setattr(parts, "_MOST_FILES", 1)
    frame = frame.drop(days(frame, 21).query("host == 'mail'").index)
    run(a=days(frame, 1, 20).query("host != 'dns'"))
    run(a=None, b=pd.concat([days(frame, 1, 20).query("host == 'dns'"), days(frame, 21, 22)]))
    assert_as_one_run(run(b=days(frame, 23)), frame)
    assert_as_one_run(run(), frame)
    assert len(files(tmp_path)) == 3


@pytest.mark.parametrize("lost", [".dxq/state/part~00001", ".dxq/manifest", ".dxq"])
def test_a_lost_state_is_rebuilt_from_the_levels(run, frame, tmp_path, lost):
    run(a=days(frame, 1, 15))
    run(a=days(frame, 16, 20))
    (shutil.rmtree if lost == ".dxq" else flip)(tmp_path / "out" / lost)
    assert_as_one_run(run(a=days(frame, 21)), frame)


def test_damaged_levels_are_rebuilt_from_the_input(run, frame, tmp_path):
    run(a=frame)
    flip(files(tmp_path)[0])
    assert_as_one_run(run(), frame)


def test_damage_to_the_only_copy_is_named_and_left(run, frame, tmp_path):
    run(a=days(frame, 1, 20))
    [path] = files(tmp_path)
    [observed] = (tmp_path / "out/observed").iterdir()
    flip(path)
    flip(observed)
    assert run(a=days(frame, 21)).failed == 3
    assert observed.name in pd.read_parquet(tmp_path / "out/summary.parquet").message[0]
    assert files(tmp_path) == [path] and observed.exists()
    shutil.copytree(tmp_path / "out", tmp_path / "copy")
    flip(observed)
    assert_as_one_run(run(a=days(frame, 23)), frame)

    options = {"paths": tmp_path / "in", "out": tmp_path / "copy", "force": True}
    assert not dxq.run("monitor series", **options, **OPTIONS).failed
    assert (tmp_path / "copy/earlier/1/damaged/observed" / observed.name).exists()
    assert len(read(tmp_path / "copy", "levels")) == len(
        frame.drop(days(frame, 1, 20).query("host == 'dns'").index)
    )


@pytest.mark.parametrize("where", [(parts, "encode_state"), (command, "with_counts")])
@pytest.mark.parametrize("is_first", [False, True])
def test_a_killed_run_is_finished_by_the_next(run, frame, monkeypatch, where, is_first):
    def kill(*arguments):
        raise KeyboardInterrupt

    if not is_first:
        run(a=days(frame, 1, 20).drop(100))
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(*where, kill)
        run(a=frame)
    done = run({**OPTIONS, "fail_on_incident": True})
    assert_as_one_run(done, frame)
    assert done.exit_status == 4


def test_each_incident_is_signalled_once(run, frame):
    web = frame.query("host == 'web'")
    signal = {"by": "host", "p": 0.99999, "fail_on_incident": True}
    ends = ("2024-03-21T00", "2024-03-21T03", "2024-03-22")  # before, in and after the burst
    assert [run(signal, a=web[web.time < end]).exit_status for end in ends] == [0, 4, 0]
    assert run({"by": "host", "p": 0.9999}).exit_status == 0  # all are new, but none is signalled


def test_problems_and_a_rate_far_off_are_shown(run, frame, tmp_path, capsys):
    web = frame.query("host == 'web'").drop(columns="host")
    (tmp_path / "in/bad.csv").write_bytes(b"time,bytes\n2024-03-04,1\n2024-03-05,2,3,4\n\0\1")
    options = {"column": "bytes", "p": 0.99}
    done = run(options, flat=web.assign(bytes=7), short=web[:50], untimed=web[["bytes"]], web=web)
    show_monitor(ResultFolder(done.out))
    shown = capsys.readouterr().out
    assert "far fewer alarms than expected in flat (0 for 21.6)" in shown
    assert "skipped short: 50 values so far" in shown
    assert "skipped untimed: the monitor needs a date and time" in shown
    assert "2 ok, 2 skipped, 1 failed" in shown
    assert run(options, bad=None).failed == 0


def test_the_users_own_forecast_file_is_kept(run, frame, tmp_path):
    run(a=frame)
    published = pd.read_csv(tmp_path / "out/forecast.csv")
    np.testing.assert_allclose(published.level, read(tmp_path / "out", "forecast.parquet").level)
    (tmp_path / "out/forecast.csv").write_text("mine")
    with pytest.raises(dxq.UsageError, match=r"forecast\.csv"):
        run()


def test_the_command_line_on_a_cluster(frame, tmp_path):
    frame.to_csv(tmp_path / "hosts.csv", index=False)
    flags = ["--by", "host", "--p", "0.999", "--horizon", "1d", "--workers", "1"]
    out = tmp_path / "out"
    shown = cli(
        "monitor",
        "series",
        tmp_path / "hosts.csv",
        "--out",
        out,
        *flags,
        "--fail-on-incident",
        status=4,
    )
    assert "2024-03-21 01:00:00  2024-03-21 04:50:00" in shown.stdout
    assert_as_one_run(dxq.run("export", out=out), frame)
    assert "web,2024-03-21 01:00:00+00:00" in (out / "incidents.csv").read_text()


def write_flows(folder, numbers, name="{}"):
    """A flow every five minutes from 4 March 2024, with a burst in the night of the ninth day."""
    sizes = host_traffic(10, 300).astype(int).reshape(10, 288)
    sizes[8, 12:60] *= 4
    folder.mkdir(exist_ok=True)
    for day in numbers:
        times = 1_709_510_400 + 86_400 * day + 300 * np.arange(288) + np.arange(288) // 287 * 299
        flows = pd.DataFrame({"time": times, "bytes": sizes[day]})
        flows.to_csv(folder / f"{name.format(day)}.csv", index=False)


def watch_flows(paths, out):
    done = dxq.run("monitor netflow", paths=paths, out=out, bin=300, horizon="1d")
    return done, json.dumps([read(out, name).astype(str).to_dict() for name in KEYS])


def test_flow_days_rotated_late_and_damaged_equal_one_run(tmp_path):
    logs, out = tmp_path / "logs", tmp_path / "out"
    write_flows(tmp_path / "all", range(10))
    done, expected = watch_flows(tmp_path / "all", tmp_path / "fresh")
    burst = done.summary.nlargest(1, "return_period").iloc[0]
    assert f"{burst.start:%d %H:%M} {burst.end:%H:%M}" == "12 01:00 04:55"

    write_flows(logs, [0, 1, 2, 3, 4, 5, 7, 8])
    watch_flows(logs, out)
    shutil.rmtree(logs)
    write_flows(logs, [9])
    watch_flows(logs, out)
    assert taken_in(tmp_path) == 288
    write_flows(logs, [6])
    assert watch_flows(logs, out)[1] == expected
    assert taken_in(tmp_path) == 4 * 288

    [kept] = (out / ".dxq/kept").iterdir()
    for path in (
        out / "levels/2024-03-05.parquet",
        out / ".dxq/state/2024-03-07",
        kept / "2024-03-13",
    ):
        flip(path)
    done, found = watch_flows(logs, out)
    assert (done.failed, found) == (0, expected)
    flip(kept / "2024-03-06")
    assert watch_flows(logs, out)[0].failed == 0
    flip(kept / "2024-03-06")
    flip(out / "series/2024-03-06.parquet")
    done, found = watch_flows(logs, out)
    assert (done.failed, found) == (1, expected)


def test_a_stored_result_folder_stands_in_for_the_logs(tmp_path):
    write_flows(tmp_path / "logs", range(10))
    dxq.run("netflow", paths=tmp_path / "logs", out=tmp_path / "days", bin=300)
    expected = watch_flows(tmp_path / "logs", tmp_path / "raw")[1]
    assert watch_flows(tmp_path / "days", tmp_path / "stored")[1] == expected


def test_a_new_target_keeps_the_values_whose_input_is_gone(run, frame):
    is_old = frame.time < "2024-03-23"
    run({"by": "host"}, old=frame[is_old])
    assert_as_one_run(run(old=None, new=frame[~is_old]), frame)


def test_a_file_a_day_is_joined_by_its_column(run, frame):
    web = frame.query("host == 'web'").drop(columns="host")
    done = run({"column": "all"}, **dict(iter(web.groupby(web.time.str[:10]))))
    assert str(done.summary.nlargest(1, "return_period").start.item())[:16] == "2024-03-21 01:00"


def test_stored_days_keep_their_time_zone(tmp_path):
    write_flows(tmp_path / "logs", range(10))
    options = {"paths": tmp_path / "logs", "bin": 300, "timezone": "Asia/Tokyo"}
    dxq.run("netflow", out=tmp_path / "days", **options)
    dxq.run("monitor netflow", out=tmp_path / "raw", horizon="1d", **options)
    watch_flows(tmp_path / "days", tmp_path / "stored")
    found, expected = (pd.read_parquet(tmp_path / out / "levels") for out in ("stored", "raw"))
    pd.testing.assert_frame_equal(found, expected)
