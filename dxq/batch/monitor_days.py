"""Flows under watch: all days are one series, with a file of levels and a state for each day.

A day's observations are its kept pieces and its file in `series/`. It is done again if its values,
or those of an earlier day, have changed.
"""

from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
import pyarrow as pa

from dxq.batch.cache import Unit
from dxq.batch.intake import Intake
from dxq.errors import InputError, WriteError, describe
from dxq.monitoring.ignoring import Calendar
from dxq.monitoring.record import Floats
from dxq.monitoring.tables import (
    LEVELS,
    Watched,
    encode_state,
    level_groups,
    load_state,
    read_levels,
    with_tails,
)
from dxq.monitoring.target import Setup
from dxq.monitoring.tracker import METHOD, Tracker
from dxq.series import DAY, NO_TIME, Times
from dxq.settings.base import chosen
from dxq.settings.flows import FlowOptions
from dxq.settings.monitor import Forget, Keep
from dxq.settings.running import Rerun
from dxq.sources.base import FlowDay
from dxq.store import names
from dxq.store.manifest import is_intact
from dxq.store.storage import digest

FLOW_UNIT = "traffic"
_DROPPED = f"{names.STATE}/dropped"  # the state after the last day that `--keep` dropped
_FEWEST_KEPT = 4


def watch_flows(intake: Intake, setup: Setup, calendar: Calendar, keep: int) -> Iterator[Watched]:
    workspace = intake.workspace
    folder, manifest, commit = workspace.folder, workspace.manifest, workspace.commit
    stored = {name[7:-8] for name in folder.unit_files("levels")}
    days = sorted(filter(names.day_number, intake.units.names | stored), key=_day_order)
    asked = workspace.job[Forget].forget
    workspace.note_forgotten(asked, [FLOW_UNIT, *days])
    for day in [day for day in days if day in asked or FLOW_UNIT in asked]:
        _drop(intake, day, folder.remove)  # it starts again from this run's logs, if they hold it
        if not intake.units[day].pieces:
            days.remove(day)
    errors, new = dict(intake.failed), 0
    settings = digest([METHOD, setup.of_levels, workspace.job[FlowOptions].bin])
    tracker, chain, dropped = _after_dropped_days(intake, setup, settings)
    for day in [day for day in days if _day_order(day) <= dropped]:
        _drop(intake, day, commit.removed.append)
        days.remove(day)
    latest = max((_day_order(day)[1] for day in days if day not in errors), default=0)
    old = [day for day in days if keep and _day_order(day)[1] < latest - keep / DAY]
    old *= len(days) - len(old) >= _FEWEST_KEPT  # a few days far ahead are a wrong clock's
    with (
        workspace.timed("monitoring"),
        intake.runner.progress.stage("monitoring", len(days)) as advance,
    ):
        for name in days:
            unit, file = intake.units[name], f"levels/{name}.parquet"
            state, settle = f"{names.STATE}/{name}", setup.settle * (name == days[-1])
            # What the levels were made from: the day's input, its values, and all those before it.
            saved = None if workspace.job[Rerun].force else load_state(folder, state)
            was: Any = saved and saved.head
            is_known = was and was.get("before") == chain and manifest.is_current(file, digest(was))
            is_known = is_known and was["rules"] == _rules(calendar, was["latest"], settle)
            if saved and is_known and was["input"] == unit.made_from and _is_kept(intake, name):
                tracker = saved.tracker(setup)
            else:
                try:
                    times, values, zone = _read_day(intake, unit)
                except WriteError:
                    raise
                except Exception as error:
                    errors[name], zone = describe(error), _zone(intake, name)
                    times, values = _stored_day(intake, name)
                now: dict[str, Any] = {
                    "before": chain,
                    "input": unit.made_from * (name not in errors),
                }
                now["values"], now["latest"] = (
                    digest(times.tobytes() + values.tobytes()),
                    int(times.max(initial=0)),
                )
                now["rules"] = _rules(calendar, now["latest"], settle)
                if saved and is_known and was["values"] == now["values"]:
                    tracker, checksum = saved.tracker(setup), folder.checksum(file)
                else:
                    due = times <= now["latest"] - settle * (name not in errors)
                    groups = _levels(tracker, times[due], values[due], zone, calendar)
                    checksum, columns = "", with_tails(LEVELS, setup)
                    if due.any():
                        checksum = folder.write_chunks(commit.stage(folder, file), groups, columns)
                    commit.removed += [file] * (name in stored and name not in errors)
                    new += int(due.sum())
                was = now
                folder.write_bytes(commit.stage(folder, state), encode_state(was, tracker))
                manifest.add_file(file, checksum, digest(was))
            chain = digest([chain, was["values"], was["rules"]])
            if name in old:
                head = {"settings": settings, "chain": chain, "day": name}
                folder.write_bytes(commit.stage(folder, _DROPPED), encode_state(head, tracker))
                _drop(intake, name, commit.removed.append)
            advance(1)
    if keep and len(days) - len(old) >= _FEWEST_KEPT and (old or dropped[1] != NO_TIME):
        tracker.drop_before(int(tracker.memory.watched["last"][0]) - keep)
    yield Watched.of(tracker, tracker.far_tail(), {FLOW_UNIT: {"units": "bytes"}}, errors, new)


def _rules(calendar: Calendar, latest: int, settle: int) -> str:
    return digest([calendar.rows([FLOW_UNIT], latest), settle])


def _levels(
    tracker: Tracker, times: Times, values: Floats, zone: str | None, calendar: Calendar
) -> Iterator[pa.Table]:
    """A lone series is its own fleet. No level takes anything from the day before it, or later."""
    return level_groups(tracker, [(FLOW_UNIT, times, values)], zone, calendar, tracker.far_tail())


def _after_dropped_days(
    intake: Intake, setup: Setup, chain: str
) -> tuple[Tracker, str, tuple[bool, int]]:
    """Where the days that `--keep` dropped left off, unless the settings have changed since."""
    folder, job = intake.workspace.folder, intake.workspace.job
    if FLOW_UNIT in job[Forget].forget:
        folder.remove(_DROPPED)
    saved = load_state(folder, _DROPPED)
    if saved and saved.head["settings"] == chain and job[Keep].keep:
        return saved.tracker(setup), saved.head["chain"], _day_order(saved.head["day"])
    return Tracker.start(setup, [FLOW_UNIT]), chain, (False, NO_TIME)


def _drop(intake: Intake, day: str, remove: Callable[[str], None]) -> None:
    for name in (f"levels/{day}.parquet", f"{names.STATE}/{day}", *intake.sampler.day_files(day)):
        remove(name)
        intake.workspace.commit.staged.pop(name, None)
        intake.workspace.manifest.remove_file(name)


def _day_order(name: str) -> tuple[bool, int]:
    calendar, number = names.day_number(name) or ("", 0)
    return calendar == "dated", number


def _is_kept(intake: Intake, day: str) -> bool:
    folder, manifest = intake.workspace.folder, intake.workspace.manifest
    return all(
        is_intact(folder, name, manifest.file(name)) for name in intake.sampler.day_files(day)
    )


def _read_day(intake: Intake, unit: Unit) -> tuple[Times, Floats, str | None]:
    """Join a day's logs, and keep them for when they have been rotated away."""
    sampler, folder = intake.sampler, intake.workspace.folder
    digests, has_copy = (
        {piece.digest for piece in unit.pieces},
        any(map(folder.exists, sampler.day_files(unit.name))),
    )
    try:
        day = sampler.series(unit)
    except InputError:
        if not unit.counted or not digests.issuperset(unit.counted):
            raise
        day = replace(sampler, afresh=True).series(unit)  # its copies are damaged, but not its logs
    if not isinstance(day, FlowDay) or day.times is None:
        times, values = _stored_day(intake, unit.name)
        if not len(times):
            raise InputError(
                f"{folder.label}/levels/{unit.name}.parquet", "damaged, and no other copy is left"
            )
        return times, values, _zone(intake, unit.name)
    if not has_copy and day.values.sum() < _joined_total(day, *_stored_day(intake, unit.name)):
        raise InputError(
            f"{folder.label}/{sampler.kept_file(unit.name)}",
            f"missing, so these logs cannot be added to {unit.name}, which keeps its earlier "
            "values; restore it from a backup, or name all the day's logs",
        )
    for name, written in sampler.keep(day, sorted({*digests, *unit.counted})).items():
        intake.workspace.manifest.add_file(name, *written)
    if set(day.flags) - {"partial_day"}:
        intake.workspace.note(f"{unit.name}: {'; '.join(day.notes or day.flags)}")
    return day.times, day.values, _zone(intake, unit.name, day.series_facts["timezone"])


def _joined_total(day: FlowDay, times: Times, values: Floats) -> float:
    """The least that a day can sum to which holds both its own values and these."""
    assert day.times is not None
    before = np.searchsorted(day.times, times, "right") - 1
    is_inside = (before >= 0) & (times < day.times[before] + (day.step or 1))
    inside = np.bincount(before[is_inside], values[is_inside], len(day.times))
    return float(np.maximum(day.values, inside).sum() + values[~is_inside].sum())


def _zone(intake: Intake, day: str, stored: str | None = None) -> str | None:
    """Whose clock a day's cycles follow. A stored day has its own, and a numbered day none."""
    options = intake.workspace.job[FlowOptions]
    is_chosen = "timezone" in chosen(options)
    return None if day[:3] == "day" else options.timezone if is_chosen or not stored else stored


def _stored_day(intake: Intake, day: str) -> tuple[Times, Floats]:
    """A day that cannot be read keeps the values that it had."""
    with suppress(InputError):
        return next(read_levels(intake.workspace.folder, f"levels/{day}.parquet"))[1:]
    return np.zeros(0, np.int64), np.zeros(0)
