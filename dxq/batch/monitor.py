"""`dxq monitor`: bring a folder's levels up to date, then gather its incidents and forecast."""

import math
import unicodedata
from bisect import bisect_right
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pyarrow as pa

from dxq.batch.intake import Intake, take_in
from dxq.batch.monitor_days import watch_flows
from dxq.batch.monitor_parts import Part, PartWriter
from dxq.batch.progress import Progress, log, some
from dxq.batch.run import Run
from dxq.batch.stages import in_order
from dxq.batch.workspace import Workspace, check_replaceable
from dxq.engine.bag import DIED
from dxq.errors import DxqError, InputError
from dxq.monitoring.observed import Observed, Record, records_in
from dxq.monitoring.state import Target
from dxq.monitoring.tables import FORECAST, INCIDENTS, Watched, read_levels, summary_table
from dxq.monitoring.tracker import METHOD
from dxq.report.export import to_csv
from dxq.series import DAY
from dxq.settings.job import Job
from dxq.settings.monitor import Clock, Forget, MonitorOptions, Signal
from dxq.settings.running import Rerun
from dxq.settings.tables import TableOptions
from dxq.store import names, schema
from dxq.store.folder import ResultFolder
from dxq.store.manifest import UnitEntry

_PART_UNITS, _PART_BYTES = 64, 4 << 20  # of cached input, when the part is made
_OF_THE_LEVELS = {"tail", "p", "return_period", "horizon", "timezone", "bin", "method_version"}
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
    target = Target.of(job[MonitorOptions], "day" if is_flows else "year")
    identity = {
        "method_version": METHOD,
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
        is_new_question = "command" not in workspace.changed and bool(
            _OF_THE_LEVELS & {*workspace.changed}
        )
        announced = _announced(workspace, is_new_question)
        series = (watch_flows if is_flows else _watch_tables)(intake, target)
        spans, new = _gather(workspace, series, bool(target.horizon), announced)
        if (
            is_new_question
        ):  # the levels of a series that failed stay, for they may be its only copy
            tables = [name for name in workspace.results() if "/" not in name and name != "series"]
            workspace.set_aside([*tables, *workspace.commit.removed], workspace.why_changed)
    failed = workspace.record["counts"]["failed"]
    return _Monitored(workspace.folder.url, failed, new * job[Signal].fail_on_incident, spans)


def _watch_tables(intake: Intake, target: Target) -> Iterator[Watched]:
    workspace, job = intake.workspace, intake.workspace.job
    options = (job[TableOptions], target, job[Clock].timezone, job[Rerun].force, job[Forget].forget)
    writer, parts, redone = PartWriter(intake.sampler, *options), _parts(intake), list[str]()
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
            workspace.note(note)
        if done.record:
            workspace.manifest.set(done.record.partition("-")[0], done.record)
        redone += done.redone
        yield from done.series
    if redone:
        workspace.note(f"earlier values changed, so the levels were made again: {some(redone)}")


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
    folder, known = workspace.folder, INCIDENTS.empty_table()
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
    workspace: Workspace, series: Iterable[Watched], has_forecast: bool, announced: pa.Table
) -> tuple[pa.Table, int]:
    """Stage the tables of all series. Give the incidents' spans, and how many of them are new."""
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
    new = _new_incidents(table, announced)
    folder.write_parquet(workspace.commit.stage(folder, "summary.parquet"), summary_table(rows))
    counts = Counter(row["status"] for row in rows)
    record["counts"] = {status: counts[status] for status in schema.STATUSES}
    record["monitor"] = {"new_values": values, "new_incidents": len(new), "new_rows": new[:_LISTED]}
    folder.write_parquet(
        workspace.commit.stage(folder, "incidents.parquet"), table, use_dictionary=True
    )
    return table.select(["unit", "start", "end"]), len(new)


def _write_forecast(workspace: Workspace, tables: Iterable[pa.Table]) -> None:
    folder, commit = workspace.folder, workspace.commit
    with folder.create(commit.stage(folder, "forecast.csv")) as append:
        append(to_csv(FORECAST.empty_table()).encode())

        def copied() -> Iterator[pa.Table]:
            for table in tables:
                append(to_csv(table).encode().partition(b"\n")[2])
                yield table

        folder.write_chunks(commit.stage(folder, "forecast.parquet"), copied(), FORECAST)
    workspace.manifest.add_file("forecast.csv", append.checksum)


def _new_incidents(table: pa.Table, announced: pa.Table) -> list[int]:
    """The rows, rarest first, that overlap no incident that was announced."""

    def spans(incidents: pa.Table) -> Iterator[tuple[Any, ...]]:
        times = (incidents[key].to_numpy().view(np.int64) for key in ("start", "end"))
        return zip(incidents["unit"].to_pylist(), *(each.tolist() for each in times), strict=True)

    known: dict[str, list[tuple[int, int]]] = {}
    for unit, start, end in spans(announced):
        known.setdefault(unit, []).append((start, end))
    new = []
    for row, (unit, start, end) in enumerate(spans(table)):
        own = known.get(unit, [])
        before = bisect_right(own, (end, math.inf))  # those that start by this one's end
        if not before or own[before - 1][1] < start:
            new.append(row)
    periods = table["return_period"].to_pylist()
    return sorted(new, key=lambda row: -periods[row])
