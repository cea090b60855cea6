"""Whatever befalls a monitor's folder, it keeps every value, and ends as after one calm run."""

import errno
import os
import shutil
import tempfile
from contextlib import contextmanager, suppress
from pathlib import Path
from unittest import mock

import numpy as np
import pandas as pd
import pytest
from hypothesis import settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, initialize, precondition, rule

import dxq
from dxq.batch import monitor, monitor_parts
from tests.harness import cli, record

START = pd.Timestamp("2024-03-04", tz="UTC")
HOSTS = ("db", "mail", "web 1")
CHANGES = ("replace", "remove", "rmdir", "unlink")


class Killed(BaseException):
    pass


@contextmanager
def failing(step, error):
    """From this change to a file on, none is made: the process is dead, or the disk is full."""
    count = [0]

    def guarded(real):
        def change(*arguments, **options):
            count[0] += 1
            if count[0] > step and (error is Killed or real.__name__ == "replace"):
                raise error
            return real(*arguments, **options)

        return change

    with mock.patch.multiple(os, **{name: guarded(getattr(os, name)) for name in CHANGES}):
        yield


def days(first, last=None, hosts=HOSTS):
    """Synthetic hourly traffic, with a burst on every fifth day."""
    tables = []
    for day in range(first, (last or first) + 1):
        for host in hosts:
            sizes = np.random.default_rng([day, len(host)]).gamma(20, 50, 24).round()
            sizes[3] *= 1 + 30 * (day % 5 == 0)
            times = START + pd.to_timedelta(24 * day + np.arange(24), "h")
            tables.append(pd.DataFrame({"time": times, "host": host, "bytes": sizes}))
    return pd.concat(tables, ignore_index=True)


def night(home, table, **options):
    """Replace the input with this table, and run."""
    (home / "in").mkdir(exist_ok=True)
    table.to_csv(home / "in/today.csv", index=False)
    return dxq.run(
        "monitor series", paths=home / "in", out=home / "out", **{"by": "host", **options}
    )


def levels(home):
    files = sorted((home / "out/levels").glob("part~*"))
    return pd.concat(map(pd.read_parquet, files)).sort_values(["unit", "time"], ignore_index=True)


def assert_calm(home, table, **options):
    watch = dxq.monitor(table.sort_values(["host", "time"]), by="host", **options)
    pd.testing.assert_frame_equal(levels(home), watch.levels, check_dtype=False, check_exact=True)
    for name in ("incidents", "events", "forecast")[: 2 + bool(options.get("horizon"))]:
        stored = pd.read_parquet(home / f"out/{name}.parquet")
        pd.testing.assert_frame_equal(stored, getattr(watch, name), check_dtype=False)


class Nights(RuleBasedStateMachine):
    def __init__(self):
        super().__init__()
        self.home, self.options, self.day = Path(tempfile.mkdtemp()), {"p": 0.99}, 16
        self.small = [
            mock.patch.object(monitor, "_PART_UNITS", 2),
            mock.patch.object(monitor_parts, "_MOST_FILES", 4),
        ]
        for patch in self.small:
            patch.start()

    def teardown(self):
        for patch in self.small:
            patch.stop()
        shutil.rmtree(self.home)

    @initialize()
    def first_night(self):
        self.accepted = days(8, 15)
        night(self.home, self.accepted, **self.options)

    def run(self, table, mishap=None, strays=(), **once):
        if mishap:
            with failing(*mishap), suppress(Killed, dxq.DxqError):
                night(self.home, pd.concat([table, *strays]), **self.options, **once)
        assert not night(self.home, pd.concat([table, *strays]), **self.options, **once).failed
        self.accepted = pd.concat([self.accepted, table]).drop_duplicates(
            ["host", "time"], keep="last"
        )
        assert_calm(self.home, self.accepted, **self.options)

    def next_day(self):
        self.day += 1
        return days(self.day - 1)

    mishaps = st.none() | st.tuples(
        st.integers(0, 30), st.sampled_from([Killed, OSError(errno.ENOSPC, "No space left")])
    )

    @rule(mishap=mishaps, force=st.booleans())
    def new_rows(self, mishap, force):
        self.run(self.next_day(), mishap, force=force)

    @rule(mishap=mishaps, day=st.integers(1, 7))
    def late_rows(self, mishap, day):
        self.run(pd.concat([days(day, 7, HOSTS[:2]), self.next_day()]), mishap)

    @rule(mishap=mishaps, seed=st.integers(0, 9))
    def corrected_rows(self, mishap, seed):
        wrong = self.accepted.sample(5, random_state=seed)
        self.run(pd.concat([wrong.assign(bytes=wrong.bytes + 1), self.next_day()]), mishap)

    @rule(mishap=mishaps, year=st.sampled_from(["1970", "2025", "2099"]))
    def absurd_row(self, mishap, year):
        stray = pd.DataFrame({"time": [pd.Timestamp(year, tz="UTC")], "host": "db", "bytes": 1e3})
        self.run(self.next_day(), mishap, [stray])

    @rule(
        mishap=mishaps,
        p=st.sampled_from([0.99, 0.9999]),
        horizon=st.sampled_from([None, "1d"]),
        budget=st.sampled_from([None, "2/d"]),
    )
    def other_options(self, mishap, p, horizon, budget):
        self.options = {"p": p, "horizon": horizon, "budget": budget}
        self.run(self.next_day(), mishap)

    @rule(mishap=mishaps, host=st.sampled_from(HOSTS))
    def forget(self, mishap, host):
        self.accepted = self.accepted[self.accepted.host != host]
        self.run(
            pd.concat([days(self.day - 4, self.day - 1, [host]), self.next_day()]),
            mishap,
            forget=host,
        )

    @rule(mishap=mishaps, pick=st.integers(0, 99), how=st.sampled_from(["flip", "cut", "delete"]))
    def damage(self, mishap, pick, how):
        out = self.home / "out"
        files = sorted(path for path in out.rglob("*") if path.is_file() and path.stat().st_size)
        files = [path for path in files if "earlier" not in path.parts and path.suffix != ".csv"]
        data = bytearray((path := files[pick % len(files)]).read_bytes())
        data[len(data) // 2] ^= 0x80
        path.unlink() if how == "delete" else path.write_bytes(data[: -9 if how == "cut" else None])
        self.run(self.next_day(), mishap, force=path.name == "run.json")

    @rule()
    def back_up_the_work_folder(self):
        shutil.rmtree(self.home / "backup", ignore_errors=True)
        shutil.copytree(self.home / "out/.dxq", self.home / "backup")

    @precondition(lambda self: (self.home / "backup").exists())
    @rule(mishap=mishaps)
    def restore_it(self, mishap):
        shutil.rmtree(self.home / "out/.dxq")
        shutil.copytree(self.home / "backup", self.home / "out/.dxq")
        self.run(self.next_day(), mishap)


TestNights = Nights.TestCase
TestNights.settings = settings(
    max_examples=int(os.environ.get("DXQ_NIGHTS", "12")), stateful_step_count=10
)


@pytest.mark.parametrize("error", [Killed, OSError(errno.ENOSPC, "No space left")])
def test_a_stop_at_any_write_loses_no_value_and_no_signal(tmp_path, error):
    night(tmp_path, days(1, 14), horizon="1d")
    before, options = levels(tmp_path), {"horizon": "1d", "p": 0.99, "fail_on_incident": True}
    for step in range(99):
        home = shutil.copytree(tmp_path / "out", tmp_path / f"{step}/out").parent
        with failing(step, error), suppress(Killed, dxq.DxqError):
            if night(home, days(15), **options) and error is Killed:
                break
        if not (home / "out/.dxq/commit").exists() and record(home / "out")["state"] != "finished":
            pd.testing.assert_frame_equal(levels(home), before)
        status = night(home, days(15), **options).exit_status
        assert_calm(home, days(1, 15), horizon="1d", p=0.99)
        pd.testing.assert_frame_equal(pd.read_parquet(home / "out/earlier/1/levels"), before)
        if status != 4:  # the first run had got through
            assert error is not Killed
            break
    assert 15 < step < 98


def test_values_that_a_killed_run_took_in_outlive_their_input(tmp_path):
    night(tmp_path, days(1, 8))
    with mock.patch.object(monitor, "with_counts", side_effect=Killed), pytest.raises(Killed):
        night(tmp_path, days(9))
    night(tmp_path, days(10))
    assert_calm(tmp_path, days(1, 10))


def test_a_code_and_a_label_that_are_named_later_keep_the_history(tmp_path):
    night(tmp_path, days(1, 12))
    coded = days(13).assign(bytes=lambda rows: rows.bytes.mask(rows.index % 9 == 0, -9999))
    assert night(tmp_path, coded).failed
    assert not night(tmp_path, coded, missing=-9999, units="B").failed
    assert_calm(tmp_path, pd.concat([days(1, 12), coded.replace(-9999, np.nan)]))
    assert set(pd.read_parquet(tmp_path / "out/summary.parquet").units) == {"B"}
    assert not (tmp_path / "out/earlier").exists()


@pytest.mark.parametrize(("first", "then"), [("size (MB)", "size (kB)"), ("bytes", "packets")])
def test_another_quantity_is_refused_by_name(tmp_path, first, then):
    night(tmp_path, days(1, 8).rename(columns={"bytes": first}))
    assert night(tmp_path, days(9).rename(columns={"bytes": then})).failed == 3
    said = pd.read_parquet(tmp_path / "out/summary.parquet").message[0]
    assert first[-3:-1] in said and then[-3:-1] in said
    assert_calm(tmp_path, days(1, 8))


def test_a_name_that_only_looks_the_same_is_shown(tmp_path):
    night(tmp_path, days(1, 8))
    night(tmp_path, days(9).replace("web 1", "web\u00a01"))
    assert r"'web\xa01' looks like 'web 1'" in record(tmp_path / "out")["notes"][0]


def test_options_that_would_part_with_the_history_are_refused(tmp_path):
    night(tmp_path, days(1, 8, ["db"]), by=None)
    before = record(tmp_path / "out")
    with pytest.raises(dxq.UsageError, match="--by changed"):
        night(tmp_path, days(9, hosts=["db"]))
    assert record(tmp_path / "out") == before


@pytest.mark.parametrize("name", ["levels-2023.parquet", "my-notes.parquet"])
def test_a_users_file_among_the_levels_is_left_alone(tmp_path, name):
    night(tmp_path, days(1, 8))
    levels(tmp_path)[:100].assign(unit="mine").to_parquet(mine := tmp_path / "out/levels" / name)
    content = mine.read_bytes()
    night(tmp_path, days(9), p=0.99, report=True)
    assert mine.read_bytes() == content
    assert_calm(tmp_path, days(1, 9), p=0.99)


def test_a_new_target_and_forgetting_need_no_input(tmp_path):
    night(tmp_path, days(1, 8))
    (tmp_path / "in/today.csv").unlink()
    job = ["monitor", "series", tmp_path / "in", "--by", "host", "--out", tmp_path / "out"]
    assert "'db' was dropped" in cli(*job, "--p", "0.99", "--forget", "db").stderr
    assert_calm(tmp_path, days(1, 8, HOSTS[1:]), p=0.99)
    assert set(pd.read_parquet(tmp_path / "out/observed").unit) == {*HOSTS[1:]}


def flow_night(home, start, **options):
    """Replace the log by one of 3,000 seconds from this one of the day on."""
    (home / "in").mkdir(exist_ok=True)
    for path in (home / "in").iterdir():
        path.unlink()
    seconds = int(START.timestamp()) + start + np.arange(3000)
    flows = pd.DataFrame({"time": seconds, "bytes": seconds % 977 + 1})
    flows.to_csv(home / f"in/{start}.csv", index=False)
    return dxq.run("monitor netflow", paths=home / "in", out=home / "out", **options)


@pytest.mark.parametrize(
    "lost", [".dxq/kept", ".dxq/state", ".dxq/manifest", ".dxq", "series", "levels", "backup"]
)
def test_a_flow_day_outlives_any_one_copy(tmp_path, lost):
    flow_night(tmp_path, 0)
    shutil.copytree(tmp_path / "out/.dxq", tmp_path / "backup")
    flow_night(tmp_path, 3000)
    path = tmp_path / "out" / lost.replace("backup", ".dxq")
    shutil.rmtree(path) if path.is_dir() else path.unlink()
    if lost == "backup":
        shutil.copytree(tmp_path / "backup", path)
    assert not flow_night(tmp_path, 6000, force=lost == "series").failed
    values = pd.read_parquet(tmp_path / "out/levels").value
    np.testing.assert_array_equal(values, (int(START.timestamp()) + np.arange(9000)) % 977 + 1)


def test_a_flow_day_without_any_copy_fails_and_keeps_its_levels_until_forgotten(tmp_path):
    flow_night(tmp_path, 0)
    with pytest.raises(dxq.UsageError, match="--timezone changed"):
        flow_night(tmp_path, 3000, timezone="Asia/Tokyo")
    for name in (".dxq/kept", "series"):
        shutil.rmtree(tmp_path / "out" / name)
    assert flow_night(tmp_path, 3000).failed == 1
    assert pd.read_parquet(tmp_path / "out/levels").time[0] == START
    assert not flow_night(tmp_path, 3000, forget="2024-03-04").failed
    assert pd.read_parquet(tmp_path / "out/levels").time[0] == START + pd.Timedelta(3000, "s")
