"""Flows under watch: all days are one series, with a file of levels and a state for each day.

A day's observations are its kept pieces and its file in `series/`. It is done again if its values,
or those of an earlier day, have changed.
"""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from dxq.batch.cache import Unit
from dxq.batch.intake import Intake
from dxq.errors import InputError, WriteError, describe
from dxq.monitoring.state import Floats, Target
from dxq.monitoring.tables import LEVELS, Watched, level_groups, load_state, read_levels, save_state
from dxq.monitoring.tracker import METHOD, Tracker, local_clock
from dxq.series import Times
from dxq.settings.base import chosen
from dxq.settings.flows import FlowOptions
from dxq.settings.monitor import Forget
from dxq.settings.running import Rerun
from dxq.sources.base import FlowDay
from dxq.store import names
from dxq.store.manifest import is_intact
from dxq.store.storage import digest

FLOW_UNIT = "traffic"


def watch_flows(intake: Intake, target: Target) -> Iterator[Watched]:
    workspace = intake.workspace
    folder, manifest, commit = workspace.folder, workspace.manifest, workspace.commit
    stored = {name[7:-8] for name in folder.unit_files("levels")}
    days = sorted(filter(names.day_number, intake.units.names | stored), key=_day_order)
    _forget(intake, days)
    errors, tracker, new = dict(intake.failed), Tracker.start(target), 0
    chain = digest([METHOD, target, workspace.job[FlowOptions].bin])
    with (
        workspace.timed("monitoring"),
        intake.runner.progress.stage("monitoring", len(days)) as advance,
    ):
        for name in days:
            unit, file, state = (
                intake.units[name],
                f"levels/{name}.parquet",
                f"{names.STATE}/{name}",
            )
            # What the levels were made from: the day's input, its values, and all those before it.
            was: Any = None if workspace.job[Rerun].force else load_state(folder, state)
            is_known = was and was.get("before") == chain and manifest.is_current(file, digest(was))
            if not (is_known and was["input"] == unit.made_from and _is_kept(intake, name)):
                try:
                    times, values, zone = _read_day(intake, unit)
                except WriteError:
                    raise
                except Exception as error:
                    errors[name], zone = describe(error), _zone(intake, name)
                    times, values = _stored_day(intake, name)
                now = {"before": chain, "input": unit.made_from * (name not in errors)}
                now["values"] = digest(times.tobytes() + values.tobytes())
                if is_known and was["values"] == now["values"]:
                    was, checksum = was | now, folder.checksum(file)
                else:
                    groups = level_groups(
                        FLOW_UNIT, tracker, times, values, local_clock(times, zone)
                    )
                    checksum = (
                        folder.write_chunks(commit.stage(folder, file), groups, LEVELS)
                        if len(times)
                        else ""
                    )
                    commit.removed += [file] * (name in stored and name not in errors)
                    was, new = now | {"after": tracker.to_text()}, new + len(times)
                save_state(folder, commit.stage(folder, state), was)
                manifest.add_file(file, checksum, digest(was))
            tracker, chain = Tracker.from_text(target, was["after"]), digest([chain, was["values"]])
            advance(1)
    yield Watched.of(FLOW_UNIT, tracker, {"units": "bytes"}, new=new)
    for name, message in errors.items():
        yield Watched.of(name, Tracker.start(target), {}, message)


def _forget(intake: Intake, days: list[str]) -> None:
    """Drop these days. One that this run's logs hold starts again from those."""
    workspace, asked = intake.workspace, intake.workspace.job[Forget].forget
    workspace.note_forgotten(asked, [FLOW_UNIT, *days])
    for day in [day for day in days if day in asked or FLOW_UNIT in asked]:
        files = (f"levels/{day}.parquet", f"{names.STATE}/{day}", *intake.sampler.day_files(day))
        for name in files:
            workspace.folder.remove(name)
            workspace.manifest.remove_file(name)
        if not intake.units[day].pieces:
            days.remove(day)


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
