"""`dxq monitor`: bring a folder's levels up to date, then gather its incidents and forecast."""

import math
from bisect import bisect_right
from collections import Counter
from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
import pyarrow as pa

from dxq.batch.api import Run
from dxq.batch.cache import Unit
from dxq.batch.intake import Intake, take_in
from dxq.batch.monitor_parts import Done, Part, PartWriter, part_of, stored_groups
from dxq.batch.progress import Progress, log, some
from dxq.batch.workspace import Workspace, check_replaceable
from dxq.engine.bag import DIED, Died, map_bag
from dxq.errors import InputError, describe
from dxq.monitoring.tables import (
    FORECAST,
    INCIDENTS,
    LEVELS,
    LevelFiles,
    Watched,
    level_groups,
    load_state,
    numbers,
    save_state,
    summary_table,
)
from dxq.monitoring.tracker import METHOD, Floats, Target, Tracker, local_clock
from dxq.report.export import to_csv
from dxq.series import DAY, Times
from dxq.settings.base import chosen
from dxq.settings.flows import FlowOptions
from dxq.settings.job import Job
from dxq.settings.monitor import Clock, MonitorOptions, Signal
from dxq.settings.running import Rerun
from dxq.sources.base import FlowDay
from dxq.store import names, schema
from dxq.store.manifest import UnitEntry
from dxq.store.storage import digest

FLOW_UNIT = "traffic"

_PART_UNITS, _PART_BYTES = 64, 4 << 20  # of cached input, when the part is made
_OF_THE_LEVELS = {"tail", "p", "return_period", "horizon", "timezone", "method_version"}
_LISTED = 1000  # new incidents that run.json points to


def run_monitor(job: Job, progress: Progress, synthetic: bool = False) -> Run:
    is_flows = job.source == "netflow"
    target = Target.of(job[MonitorOptions], "day" if is_flows else "year")
    identity = {
        "tail": job[MonitorOptions].tail,
        "p": round(1 - target.t, 15),
        "return_period": target.period and f"{target.period / DAY:.10g}d",
        "horizon": target.horizon and f"{target.horizon / DAY:.10g}d",
        "timezone": not is_flows and job[Clock].timezone,
    }
    identity = {key: value for key, value in identity.items() if value}
    with take_in(job, progress, identity) as intake:
        workspace = intake.workspace
        if target.horizon:
            check_replaceable(workspace.folder, workspace.manifest, "forecast.csv")
        workspace.record |= {"synthetic": synthetic, "target": target.describe()}
        with workspace.timed("monitoring"):
            watch = _watch_flows if is_flows else _watch_tables
            new = _gather(workspace, watch(intake, target, progress), bool(target.horizon))
    failed = workspace.record["counts"]["failed"]
    return Run(workspace.folder.url, failed, new * job[Signal].fail_on_incident)


def _watch_tables(intake: Intake, target: Target, progress: Progress) -> Iterator[Watched]:
    workspace, job = intake.workspace, intake.workspace.job
    zone, force = job[Clock].timezone, job[Rerun].force
    writer = PartWriter(intake.sampler, target, zone, workspace.archive, force)
    if workspace.is_archived and workspace.changed and _OF_THE_LEVELS.issuperset(workspace.changed):
        # The values hold under any target, and their input may be gone.
        for name in workspace.folder.listing(f"{workspace.archive.place}/levels"):
            workspace.folder.copy(f"{workspace.archive.place}/levels/{name}", f"levels/{name}")
    files: dict[str, list[str]] = {}
    for file in workspace.folder.unit_files("levels"):
        if part_of(file):
            files.setdefault(part_of(file), []).append(file)
    members = _assign_parts(intake, files)

    def task(name: str) -> list[Part]:
        units = [intake.failures.get(unit) or intake.units[unit] for unit in members[name]]
        return [Part(name, units, files.get(name, []))]

    order, early, redone = sorted(members, reverse=True), dict[str, Done](), list[str]()
    with progress.stage("monitoring", len(members)) as advance:
        for part, done in map_bag(intake.engine, writer, map(task, sorted(members))):
            early[part.name] = writer.failed(part, DIED) if isinstance(done, Died) else done
            while order and order[-1] in early:
                done = early.pop(order.pop())
                redone += done.redone
                for note in done.notes:
                    workspace.note(note)
                yield from done.series
            advance(1)
    if redone:
        workspace.note(f"earlier values changed, so the levels were made again: {some(redone)}")


def _assign_parts(intake: Intake, files: dict[str, list[str]]) -> dict[str, list[str]]:
    """Each part, with those of its series that are in the input. A series stays in its part."""
    folder, manifest = intake.workspace.folder, intake.workspace.manifest
    for part in sorted(files.keys() - set(manifest.parts().values())):  # the manifest was lost
        for unit, found in stored_groups(folder, files[part]):
            if not isinstance(found, InputError):
                manifest.add_unit(UnitEntry(unit, part, "ok"))
    known = manifest.parts()
    members: dict[str, list[str]] = {part: [] for part in (*files, *known.values())}
    size, count, part = 0, _PART_UNITS, ""
    for name in sorted({*intake.units.names, *intake.failures}):
        if name not in known:
            if count >= _PART_UNITS or size >= _PART_BYTES:
                taken = (int(each[5:]) for each in members if each[5:].isdecimal())
                size, count, part = 0, 0, names.part_name(max(taken, default=0) + 1)
            count += 1
            size += sum(piece.end - piece.start for piece in intake.units[name].pieces)
            manifest.add_unit(UnitEntry(name, part, "ok"))
        members.setdefault(known.get(name, part), []).append(name)
    manifest.save()
    return members


def _watch_flows(intake: Intake, target: Target, progress: Progress) -> Iterator[Watched]:
    """All days are one series, with a file of levels and a state for each day.

    A day is done again if its values, or those of an earlier day, have changed.
    """
    workspace = intake.workspace
    folder, manifest = workspace.folder, workspace.manifest
    force = workspace.job[Rerun].force
    stored = {file[7:-8] for file in folder.unit_files("levels")}
    days = sorted(filter(names.day_number, intake.units.names | stored), key=_day_order)
    errors, tracker, chain, new = dict(intake.failed), Tracker.start(target), digest(METHOD), 0
    with progress.stage("monitoring", len(days)) as advance:
        for name in days:
            unit, file, state = (
                intake.units[name],
                f"levels/{name}.parquet",
                f"{names.STATE}/{name}",
            )
            written = manifest.file(file)
            # The digests of the day's input, of its values, and of all the values before it.
            was: Any = written and written.checksum == folder.checksum(file) and written.made_from
            after: Any = load_state(folder, state, target) if was and not force else None
            is_current = after is not None and after["chain"] == digest([chain, was[1]])
            if is_current and was[0] == unit.made_from and _is_kept(intake, name):
                tracker, chain = after["after"], after["chain"]
                advance(1)
                continue
            try:
                times, values, zone = _read_day(intake, unit)
            except Exception as error:
                errors[name], unit, zone = describe(error), Unit(name), _zone(intake, name)
                times, values = _stored_day(intake, file)
            own = digest(times.tobytes() + values.tobytes())
            chain = digest([chain, own])
            if is_current and own == was[1] and written:
                tracker, checksum = after["after"], written.checksum
            else:
                clocks = local_clock(times, zone)
                groups = (
                    rows for _, rows in level_groups(FLOW_UNIT, tracker, times, values, clocks)
                )
                checksum = folder.write_chunks(file, groups, LEVELS) if len(times) else ""
                save_state(folder, state, {"after": tracker, "chain": chain})
                new += len(times)
            manifest.add_file(file, checksum, [unit.made_from * (name not in errors), own])
            manifest.checkpoint()
            advance(1)
    yield Watched.of(FLOW_UNIT, tracker, {"units": "bytes"}, new=new)
    for name, message in errors.items():
        yield Watched.of(name, Tracker.start(target), {}, message)


def _day_order(name: str) -> tuple[bool, int]:
    calendar, number = names.day_number(name) or ("", 0)
    return calendar == "dated", number


def _is_kept(intake: Intake, day: str) -> bool:
    name = intake.sampler.kept_file(day)
    written = intake.workspace.manifest.file(name)
    return bool(written and written.checksum == intake.workspace.folder.checksum(name))


def _read_day(intake: Intake, unit: Unit) -> tuple[Times, Floats, str | None]:
    """Join a day's logs, and keep them for when they have been rotated away."""
    sampler, digests = intake.sampler, {piece.digest for piece in unit.pieces}
    try:
        day = sampler.series(unit)
    except InputError:
        if not unit.counted or not digests.issuperset(unit.counted):
            raise
        day = replace(sampler, afresh=True).series(unit)  # its copy is damaged, but not its logs
    if not isinstance(day, FlowDay) or day.times is None:
        return *_stored_day(intake, f"levels/{unit.name}.parquet"), _zone(intake, unit.name)
    counted = sorted({*digests, *unit.counted})
    intake.workspace.manifest.add_file(sampler.kept_file(unit.name), sampler.keep(day), counted)
    if set(day.flags) - {"partial_day"}:
        intake.workspace.note(f"{unit.name}: {'; '.join(day.notes or day.flags)}")
    return day.times, day.values, _zone(intake, unit.name, day.series_facts["timezone"])


def _zone(intake: Intake, day: str, stored: str | None = None) -> str | None:
    """Whose clock a day's cycles follow. A stored day has its own, and a numbered day none."""
    options = intake.workspace.job[FlowOptions]
    is_chosen = "timezone" in chosen(options)
    return None if day[:3] == "day" else options.timezone if is_chosen or not stored else stored


def _stored_day(intake: Intake, file: str) -> tuple[Times, Floats]:
    """A day that cannot be read keeps the values that it had."""
    with suppress(InputError):
        return LevelFiles(intake.workspace.folder).read(file, 0)[1:]
    return np.zeros(0, np.int64), np.zeros(0)


def _gather(workspace: Workspace, series: Iterable[Watched], has_forecast: bool) -> int:
    """Write the tables of all series, and give the number of incidents that are new."""
    folder, record = workspace.folder, workspace.record
    rows, incidents, values = [], dict[str, pa.Table](), 0

    def forecasts() -> Iterator[pa.Table]:
        nonlocal values
        for one in series:
            rows.append(one.summary)
            incidents[one.summary["unit"]] = one.incidents
            values += one.new_values
            if one.summary["status"] == "failed":
                facts = {"event": "unit", "unit": one.summary["unit"], "status": "failed"}
                log.warning(one.summary["message"], extra=facts)
            if len(one.forecast):
                yield one.forecast

    if has_forecast:
        _write_forecast(workspace, forecasts())
    else:
        list(forecasts())
    rows.sort(key=lambda row: row["unit"])
    tables = [incidents[row["unit"]] for row in rows]
    table = pa.concat_tables(tables or [INCIDENTS.empty_table()]).combine_chunks()
    new = _new_incidents(workspace, table)
    folder.write_parquet("summary.parquet", summary_table(rows))
    counts = Counter(row["status"] for row in rows)
    record["counts"] = {status: counts[status] for status in schema.STATUSES}
    record["monitor"] = {"new_values": values, "new_incidents": len(new), "new_rows": new[:_LISTED]}
    # Last, for it is the record of which incidents have been reported.
    folder.write_parquet("incidents.parquet", table, use_dictionary=True)
    return len(new)


def _write_forecast(workspace: Workspace, tables: Iterable[pa.Table]) -> None:
    with workspace.folder.create("forecast.csv") as append:
        append(to_csv(FORECAST.empty_table()).encode())

        def copied() -> Iterator[pa.Table]:
            for table in tables:
                append(to_csv(table).encode().partition(b"\n")[2])
                yield table

        workspace.folder.write_chunks("forecast.parquet", copied(), FORECAST)
    workspace.manifest.add_file("forecast.csv", append.checksum)


def _new_incidents(workspace: Workspace, table: pa.Table) -> list[int]:
    """The rows, rarest first, that overlap no incident of the last run."""

    def spans(incidents: pa.Table) -> Iterator[tuple[Any, ...]]:
        times = (numbers(incidents[key].combine_chunks(), np.int64) for key in ("start", "end"))
        return zip(incidents["unit"].to_pylist(), *(each.tolist() for each in times), strict=True)

    known: dict[str, list[tuple[int, int]]] = {}
    with suppress(FileNotFoundError, InputError):
        for unit, start, end in spans(workspace.folder.read_parquet("incidents.parquet")):
            known.setdefault(unit, []).append((start, end))
    new = []
    for row, (unit, start, end) in enumerate(spans(table)):
        own = known.get(unit, [])
        before = bisect_right(own, (end, math.inf))  # those that start by this one's end
        if not before or own[before - 1][1] < start:
            new.append(row)
    periods = table["return_period"].to_pylist()
    return sorted(new, key=lambda row: -periods[row])
