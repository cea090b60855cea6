"""`dxq monitor`: bring a folder's levels up to date, then gather its incidents and forecast."""

import math
import unicodedata
from bisect import bisect_right
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from dxq.batch.intake import Intake, take_in
from dxq.batch.monitor_days import watch_flows
from dxq.batch.monitor_parts import Part, PartWriter, Survey
from dxq.batch.progress import Progress, log, some
from dxq.batch.run import Run
from dxq.batch.stages import in_order
from dxq.batch.workspace import Workspace, check_replaceable
from dxq.engine.bag import DIED
from dxq.errors import DxqError, InputError
from dxq.monitoring.findings import Findings, Outcome
from dxq.monitoring.ignoring import Calendar
from dxq.monitoring.observed import Observed, Record, records_in
from dxq.monitoring.record import joined
from dxq.monitoring.tables import FORECAST, Watched, read_levels, with_counts, with_tails
from dxq.monitoring.target import Setup
from dxq.monitoring.tracker import METHOD, Tracker
from dxq.monitoring.watch import EXCESS
from dxq.report.export import to_csv
from dxq.series import DAY, NO_TIME, SECOND
from dxq.settings.flows import FlowOptions
from dxq.settings.job import Job
from dxq.settings.monitor import Clock, Forget, Ignore, Keep, MonitorOptions, Signal
from dxq.settings.question import seconds_in
from dxq.settings.running import Rerun
from dxq.settings.tables import TableOptions
from dxq.store import names, schema
from dxq.store.folder import ResultFolder
from dxq.store.manifest import UnitEntry

# Of cached input, when the part is made. Each part writes three files in each run.
_PART_UNITS, _PART_BYTES = 2048, 32 << 20
_OF_THE_LEVELS = {"tail", "p", "return_period", "horizon", "timezone", "bin"}
_LISTED = 1000  # new incidents that run.json points to


@dataclass(frozen=True)
class _Monitored(Run):
    spans: pa.Table | None = field(default=None, repr=False, compare=False)  # of all incidents

    def _record_announced(self) -> None:
        folder = ResultFolder(self.out, names.SCRATCH)
        with suppress(DxqError):  # then the next run announces them again
            folder.make_folder(names.SCRATCH)
            folder.write_parquet(names.ANNOUNCED, self.spans)


def run_monitor(job: Job, progress: Progress, synthetic: bool = False) -> Run:
    is_flows = job.source == "netflow"
    setup = Setup.of(job[MonitorOptions], "day" if is_flows else "year")
    zone = job[FlowOptions].timezone if is_flows else job[Clock].timezone
    target, calendar = setup.target, Calendar.read(job[Ignore].ignore, zone)
    keep = round(seconds_in(job[Keep].keep or "0s") * SECOND)
    identity = {
        "method_version": METHOD,
        "tail": job[MonitorOptions].watched_tail,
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
        workspace.record["settings"]["tail"] = identity["tail"]
        is_new_question = "command" not in workspace.changed and bool(
            _OF_THE_LEVELS & {*workspace.changed}
        )
        announced = _announced(workspace, is_new_question)
        series = (watch_flows if is_flows else _watch_tables)(intake, setup, calendar, keep)
        spans, new = _gather(workspace, series, setup, calendar, announced)
        if is_new_question:  # a failed series' levels stay, for they may be its only copy
            tables = [name for name in workspace.results() if "/" not in name and name != "series"]
            workspace.set_aside([*tables, *workspace.commit.removed], workspace.why_changed)
    failed = workspace.record["counts"]["failed"]
    return _Monitored(workspace.folder.url, failed, new * job[Signal].fail_on_incident, spans)


def _watch_tables(intake: Intake, setup: Setup, calendar: Calendar, keep: int) -> Iterator[Watched]:
    workspace, job = intake.workspace, intake.workspace.job
    options = (
        job[TableOptions],
        setup,
        job[Clock].timezone,
        calendar,
        Tracker.start(setup).far_tail(),
    )
    writer = PartWriter(
        intake.sampler, *options, keep=keep, force=job[Rerun].force, forget=job[Forget].forget
    )
    parts, redone = _parts(intake), list[str]()
    if setup.target.is_far or setup.settle:
        writer, parts = _surveyed(intake, writer, parts)
    done_parts = intake.runner.stage(
        "monitoring",
        writer,
        ([part] for part in parts),
        len(parts),
        if_deadly=lambda part: writer.failed(part, DIED),
    )
    for done in in_order((part.number, done) for part, done in done_parts):
        workspace.commit.add(done.changes)
        for name in done.damaged:
            workspace.archive.take(name, workspace.commit, is_damaged=True)
        for note in done.notes:
            if note not in workspace.record["notes"]:
                workspace.note(note)
        if done.record:
            workspace.manifest.set(done.record.partition("-")[0], done.record)
        redone += done.redone
        yield from filter(None, [done.watched])
    if redone:
        workspace.note(f"earlier values changed, so the levels were made again: {some(redone)}")


def _surveyed(
    intake: Intake, writer: PartWriter, parts: list[Part]
) -> tuple[PartWriter, list[Part]]:
    """After a first pass, which learns the fleet's far tail and its latest time."""
    workspace, setup = intake.workspace, writer.setup
    nothing = Survey(np.zeros(0, EXCESS), NO_TIME, None, [])
    stage = intake.runner.stage(
        "surveying the fleet",
        writer.survey,
        ([part] for part in parts),
        len(parts),
        if_deadly=lambda _: nothing,
    )
    surveys = list(in_order((part.number, survey) for part, survey in stage))
    for note in (note for survey in surveys for note in survey.notes):
        workspace.note(note)
    excesses = joined(*(survey.excesses for survey in (nothing, *surveys)))
    writer = replace(writer, far=Tracker.start(setup).far_tail(excesses), forget=())
    if setup.settle:
        latest = max([NO_TIME + setup.settle, *(survey.latest for survey in surveys)])
        writer = replace(writer, until=latest - setup.settle)
    records = records_in(workspace.folder)
    return writer, [
        replace(part, records=records.get(part.name, []), inputs=survey.inputs)
        for part, survey in zip(parts, surveys, strict=True)
    ]


def _parts(intake: Intake) -> list[Part]:
    """Each part, with those of its series that are in the input. A series stays in its part."""
    workspace = intake.workspace
    folder, manifest, records = workspace.folder, workspace.manifest, records_in(workspace.folder)
    levels: dict[str, list[str]] = {}
    for file in folder.unit_files("levels"):
        if file.startswith("levels/part~"):
            levels.setdefault(file.removeprefix("levels/").partition("-")[0], []).append(file)
    for part in sorted({*records, *levels}):  # the manifest may be lost, or from a backup
        if (
            part not in records
            or manifest.get(f"{names.OBSERVED}/{part}") != records[part][-1].name
        ):
            for unit in _units_in(folder, part, records.get(part, []), levels.get(part, [])):
                manifest.add_unit(UnitEntry(unit, part, "ok"))
    known, given = manifest.parts(), sorted({*intake.units.names, *intake.failures})
    workspace.note_forgotten(workspace.job[Forget].forget, known)
    _warn_of_lookalikes(workspace, sorted(known), [name for name in given if name not in known])
    members: dict[str, list[str]] = {part: [] for part in (*records, *levels, *known.values())}
    size, count, part = 0, _PART_UNITS, ""
    for name in given:
        if name not in known:
            if count >= _PART_UNITS or size >= _PART_BYTES:
                taken = (int(each[5:]) for each in members if each[5:].isdecimal())
                size, count, part = 0, 0, names.part_name(max(taken, default=0) + 1)
            count += 1
            size += sum(piece.end - piece.start for piece in intake.units[name].pieces)
            manifest.add_unit(UnitEntry(name, part, "ok"))
        members.setdefault(known.get(name, part), []).append(name)
    manifest.save()
    return [
        Part(
            number,
            part,
            [intake.failures.get(unit) or intake.units[unit] for unit in members[part]],
            records.get(part, []),
            levels.get(part, []),
        )
        for number, part in enumerate(sorted(members))
    ]


def _units_in(
    folder: ResultFolder, part: str, records: Sequence[Record], levels: Sequence[str]
) -> set[str]:
    observed = Observed(folder, part, records, max([0, *map(names.levels_number, levels)]))
    units = set(observed.facts())
    for name in levels if observed.lacking else ():
        with suppress(InputError):
            units.update(unit for unit, _, _ in read_levels(folder, name))
    return units


def _warn_of_lookalikes(workspace: Workspace, known: Sequence[str], new: Sequence[str]) -> None:
    def looks(name: str) -> str:
        letters = (
            c for c in unicodedata.normalize("NFKC", name) if unicodedata.category(c) != "Cf"
        )
        return " ".join("".join(letters).casefold().split())

    seen = {looks(name): name for name in known} if new else {}
    for name in new:
        if (other := seen.setdefault(looks(name), name)) != name:
            workspace.note(
                f"warning: the new series {name!a} looks like {other!a}, but is watched apart"
            )


def _announced(workspace: Workspace, is_new_question: bool) -> pa.Table:
    """The incidents that a caller has been told of. In format 2 those are all that it lists."""
    folder, known = workspace.folder, schema.INCIDENTS.empty_table()
    if is_new_question:
        folder.write_parquet(workspace.commit.stage(folder, names.ANNOUNCED), known)
        return known
    with suppress(FileNotFoundError, InputError):
        return folder.read_parquet(names.ANNOUNCED)
    with suppress(FileNotFoundError, InputError):
        known = folder.read_parquet("incidents.parquet")
    folder.write_parquet(names.ANNOUNCED, known)
    return known


def _gather(
    workspace: Workspace,
    blocks: Iterable[Watched],
    setup: Setup,
    calendar: Calendar,
    announced: pa.Table,
) -> tuple[pa.Table, int]:
    """Stage the tables of all series. Give the incidents' spans, and how many to signal."""
    folder, record, values = workspace.folder, workspace.record, 0
    nothing = Tracker.start(setup)
    none = Watched.of(nothing, nothing.far_tail(), {}, {})
    summaries, findings = [none.summary], [none.findings]

    def forecasts() -> Iterator[pa.Table]:
        nonlocal values
        for block in blocks:
            summaries.append(block.summary)
            findings.append(block.findings)
            values += block.new_values
            if len(block.forecast):
                yield block.forecast

    if setup.target.horizon:
        _write_forecast(workspace, forecasts(), with_tails(FORECAST, setup))
    else:
        list(forecasts())
    outcome = Outcome.of(Findings.together(findings), setup, calendar)
    summary = with_counts(pa.concat_tables(summaries).sort_by("unit"), outcome)
    incidents, events = outcome.incident_table(), outcome.event_table()
    for name, table in (("summary", summary), ("incidents", incidents), ("events", events)):
        folder.write_parquet(workspace.commit.stage(folder, f"{name}.parquet"), table)
    for row in summary.filter(pc.equal(summary["status"], "failed")).to_pylist():
        log.warning(
            row["message"], extra={"event": "unit", "unit": row["unit"], "status": "failed"}
        )
    if unknown := sorted(calendar.spans.keys() - {"", *summary["unit"].to_pylist()}):
        workspace.note(f"warning: --ignore names no series that is watched in {some(unknown)}")
    counts = Counter(summary["status"].to_pylist())
    record["counts"] = {status: counts[status] for status in schema.STATUSES}

    notified = events.filter(events["notified"].is_valid())["event"]
    spans = incidents.select(["unit", "start", "end", "score", "event"])
    spans = spans.append_column("notified", pc.is_in(spans["event"], notified.combine_chunks()))
    new, new_events = _new_incidents(spans, announced), _new_events(spans, announced)
    record["monitor"] = {"new_values": values, "new_incidents": len(new), "new_rows": new[:_LISTED]}
    record["monitor"]["new_events"] = new_events[-_LISTED:]
    return spans, len(new_events if setup.budget else new)


def _write_forecast(workspace: Workspace, tables: Iterable[pa.Table], columns: pa.Schema) -> None:
    folder, commit = workspace.folder, workspace.commit
    with folder.create(commit.stage(folder, "forecast.csv")) as append:
        append(to_csv(columns.empty_table()).encode())

        def copied() -> Iterator[pa.Table]:
            for table in tables:
                append(to_csv(table).encode().partition(b"\n")[2])
                yield table

        folder.write_chunks(commit.stage(folder, "forecast.parquet"), copied(), columns)
    workspace.manifest.add_file("forecast.csv", append.checksum)


def _new_events(spans: pa.Table, announced: pa.Table) -> list[str]:
    """The notified events, earliest first, of which no incident was announced as notified."""
    if "notified" in announced.schema.names:
        announced = announced.filter(announced["notified"])
    own = spans.filter(spans["notified"])
    is_new = np.isin(np.arange(len(own)), _new_incidents(own, announced))
    told = set(own.filter(~is_new)["event"].to_pylist())
    return [name for name in own.sort_by("start")["event"].unique().to_pylist() if name not in told]


def _new_incidents(table: pa.Table, announced: pa.Table) -> list[int]:
    """The rows, worst first, that overlap no incident that was announced."""

    def spans(incidents: pa.Table) -> Iterator[tuple[Any, ...]]:
        times = (incidents[key].to_numpy().view(np.int64) for key in ("start", "end"))
        return zip(incidents["unit"].to_pylist(), *(each.tolist() for each in times), strict=True)

    known: dict[str, list[tuple[int, int]]] = {}
    for unit, start, end in spans(announced):
        own = known.setdefault(unit, [])  # those of two sides may overlap
        own.append((start, max(end, own[-1][1]) if own else end))
    new = []
    for row, (unit, start, end) in enumerate(spans(table)):
        own = known.get(unit, [])
        before = bisect_right(own, (end, math.inf))  # those that start by this one's end
        if not before or own[before - 1][1] < start:
            new.append(row)
    scores = table["score"].to_pylist()
    return sorted(new, key=lambda row: -scores[row])
