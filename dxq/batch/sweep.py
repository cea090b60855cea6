"""The main job: `dxq ghcn`, `dxq netflow` and `dxq series`."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace

import pyarrow as pa

from dxq.batch.alarms import write_alarms
from dxq.batch.cache import Unit
from dxq.batch.discover import exists
from dxq.batch.intake import Intake, no_unit_chosen, take_in
from dxq.batch.parts import Done, Member, Part, PartWriter, part_files
from dxq.batch.pooling import folder_pool
from dxq.batch.progress import Progress, log, some
from dxq.batch.run import Run
from dxq.batch.stages import in_order
from dxq.engine.bag import DIED, Died, map_bag, partitioned
from dxq.errors import ClusterError, InputError
from dxq.selection.fitter import Fitter
from dxq.settings.base import chosen
from dxq.settings.job import Job
from dxq.settings.running import Batching, Rerun
from dxq.store import names, schema
from dxq.store.folder import unit_slices
from dxq.store.manifest import UnitEntry
from dxq.store.storage import digest

Task = tuple[int, Sequence[Part]]


@dataclass
class _Tally:
    new: int = 0
    up_to_date: int = 0
    failed: int = 0
    removed: int = 0
    left_as_they_were: int = 0
    updated: list[str] = field(default_factory=list)
    archived: list[str] = field(default_factory=list)
    damaged: list[str] = field(default_factory=list)


def run_sweep(job: Job, progress: Progress, synthetic: bool = False) -> Run:
    fitter = Fitter.of(job)
    with take_in(job, progress, fitter.identity | chosen(job[Batching])) as intake:
        workspace, record = intake.workspace, intake.workspace.record
        record["synthetic"] = synthetic
        _adopt_unlisted(intake)
        pool = folder_pool(intake, fitter)
        writer = PartWriter(
            intake.sampler,
            fitter,
            pool,
            digest([workspace.identity, pool]),
            workspace.archive,
            workspace.is_archived,
            job[Rerun].force or "method_version" in workspace.changed,
            workspace.before.get("state", "finished") != "finished",
        )
        sweep = _Sweep(intake, writer)
        sweep.write_summary()
        counts, tally = workspace.manifest.counts(), sweep.tally
        record["counts"] = {status: counts.get(status, 0) for status in schema.STATUSES}
        record["units"] = {"new": tally.new, "up_to_date": tally.up_to_date}
        if job.source == "netflow":
            record |= write_alarms(intake.runner)
        _note_changes(intake, tally)
    return Run(workspace.folder.url, failed=tally.failed)


def _adopt_unlisted(intake: Intake) -> None:
    """Enter the parts that the manifest lacks: those of format 1, or of a run that was killed."""
    workspace = intake.workspace
    folder, manifest = workspace.folder, workspace.manifest
    for name in folder.unit_files("summary"):
        if manifest.file(name):
            continue
        part = name.removeprefix("summary/").removesuffix(".parquet")
        try:
            statuses = schema.statuses(folder.read_parquet(name))
        except (InputError, KeyError):
            statuses = {}
        is_own = part.startswith("part~") or part in map(names.file_stem, statuses)
        if not statuses or not is_own:
            workspace.archive.take_damaged(name)
            workspace.note(
                f"{folder.label}/{name} is no summary that dxq can use, and is now in "
                f"{workspace.archive.label}; a run that names its input answers it again"
            )
            continue
        for unit, status in statuses.items():
            manifest.add_unit(UnitEntry(unit, part, status))
        for file in part_files(part, list(statuses), intake.sampler):
            if not manifest.file(file) and (checksum := folder.checksum(file)):
                manifest.add_file(file, checksum)


class _Sweep:
    """Hands out the folder's parts, and gathers their summaries in order as they come back."""

    def __init__(self, intake: Intake, writer: PartWriter) -> None:
        self.intake, self.writer, self.runner = intake, writer, intake.runner
        self.manifest = intake.workspace.manifest
        self.read = {cached.label for cached in intake.units.inputs.values()}
        self.parts = self._assign_parts()
        self.tally = _Tally()

    def _assign_parts(self) -> dict[str, list[str]]:
        """Each part's units, in the order of their file names. A unit stays in its part."""
        part_of = self.manifest.parts()
        new = sorted({*self.intake.units.names, *self.intake.failures} - part_of.keys(), key=_rank)
        if size := self.intake.workspace.job[Batching].batch_size:
            last = max((int(part.partition("~")[2]) for part in part_of.values()), default=0)
            part_of |= {unit: names.part_name(last + 1 + i // size) for i, unit in enumerate(new)}
        else:
            part_of |= {unit: names.file_stem(unit) for unit in new}
        parts: dict[str, list[str]] = {}
        for unit in sorted(part_of, key=_rank):
            parts.setdefault(part_of[unit], []).append(unit)
        return parts

    def write_summary(self) -> None:
        chunks: Iterable[pa.Table] = self._summaries()
        ranks = [_rank(unit) for units in self.parts.values() for unit in units]
        if ranks != sorted(ranks):  # units were added to a folder with many to a part
            rows = {unit: own for chunk in chunks for unit, own in unit_slices(chunk).items()}
            ordered = partitioned((rows[unit] for unit in sorted(rows, key=_rank)), 500)
            chunks = map(pa.concat_tables, ordered)
        self.writer.folder.write_chunks("summary.parquet", chunks, self.writer.schemas["summary"])

    def _summaries(self) -> Iterator[pa.Table]:
        total = sum(map(len, self.parts.values()))
        answered = self.runner.stage(
            "answering",
            self.writer,
            ([task] for task in self._tasks(total)),
            total,
            lambda task: sum(len(part.members) for part in task[1]),
            if_deadly=self._without_deadly_units,
        )
        yield from filter(None, in_order((task[0], self._enter(done)) for task, done in answered))
        if not (self.tally.new or self.tally.up_to_date or self.tally.failed or self.tally.removed):
            raise no_unit_chosen()

    def _tasks(self, total: int) -> Iterator[Task]:
        size = self.intake.workspace.job[Batching].batch_size or 1
        at_once = max(self.runner.partition_size(total) // size, 1)
        return enumerate(partitioned(map(self._part, self.parts), at_once))

    def _part(self, name: str) -> Part:
        members = [self._member(unit) for unit in self.parts[name]]
        files = part_files(name, self.parts[name], self.intake.sampler)
        known = {file: written.checksum for file in files if (written := self.manifest.file(file))}
        return Part(name, members, known)

    def _member(self, name: str) -> Member:
        intake, entry = self.intake, self.manifest.unit(name)
        if name in intake.failures:
            return Member(name, intake.failures[name], entry)
        if name in intake.units:
            return Member(name, self._with_doubt(intake.units[name]), entry)
        assert entry is not None
        has_left = not self.read.isdisjoint(entry.sources)
        if entry.status == "failed":  # its row goes once its files are tried again, or deleted
            is_tried = not intake.given.isdisjoint(entry.sources)
            has_left = is_tried or not any(map(exists, entry.sources))
        return Member(name, None, entry, has_left)

    def _with_doubt(self, unit: Unit) -> Unit:
        """A file that failed may hold more of a unit. A flow day's coverage shows what it lacks."""
        if self.intake.failures and len(unit.files) > 1 and not self.intake.sampler.kept:
            return replace(unit, flags=(*unit.flags, "file_failed"))
        return unit

    def _without_deadly_units(self, task: Task) -> Done:
        safe = (task[0], [self._disarmed(part) for part in task[1]])
        [(_, done)] = map_bag(self.runner.engine, replace(self.writer, was_stopped=True), [[safe]])
        if isinstance(done, Died):
            raise ClusterError(f"saving results: {DIED}")
        return done

    def _disarmed(self, part: Part) -> Part:
        """The part, with an error in place of the input of each unit that kills its worker."""
        units = ([member.unit] for member in part.members if member.unit)
        tried = map_bag(self.runner.engine, self.writer.try_out, units)
        died = {
            unit.name: Unit(unit.name, files=unit.files, error=DIED)
            for unit, result in tried
            if isinstance(result, Died)
        }
        members = [one._replace(unit=died.get(one.name, one.unit)) for one in part.members]
        return part._replace(members=members)

    def _enter(self, done: Done) -> pa.Table | None:
        """Record a task in the manifest, and give its rows of the summary."""
        manifest, tally = self.manifest, self.tally
        for name, written in done.files.items():
            if written:
                manifest.add_file(name, *written)
            else:
                manifest.remove_file(name)
        tally.damaged += done.damaged
        for outcome in done.outcomes:
            name, entry = outcome.name, outcome.entry
            tally.updated += [name] * outcome.updated
            tally.archived += [name] * outcome.archived
            if entry is None:
                manifest.remove_unit(name)
                tally.removed += outcome.is_new
            elif not outcome.is_new and name not in self.intake.units:
                tally.left_as_they_were += 1
            else:
                manifest.add_unit(entry)
                facts = {"event": "unit", "unit": name, "status": entry.status}
                if entry.status == "failed":
                    tally.failed += 1
                    log.warning(outcome.message, extra=facts)
                    continue
                tally.new += outcome.is_new
                tally.up_to_date += not outcome.is_new
                log.debug(outcome.message or entry.status, extra=facts | {"is_new": outcome.is_new})
        return done.summary


def _rank(unit: str) -> str:
    return names.unit_file("", unit)


def _note_changes(intake: Intake, tally: _Tally) -> None:
    workspace = intake.workspace
    folder, note = workspace.folder, workspace.note
    if tally.damaged:
        note(f"found damaged in {folder.label}: {some(sorted(tally.damaged))}")
    if tally.updated:
        note(f"answered again, from newer input: {some(sorted(tally.updated))}")
    if (standing := workspace.record["counts"]["failed"] - tally.failed) > 0:
        note(f"{standing:,} of the failed units are from earlier runs, on other files")
    if tally.archived:
        units = some(sorted(tally.archived))
        note(f"the input of {units} changed; the earlier answers are in {workspace.archive.label}")
    if workspace.is_archived and (left := tally.left_as_they_were):
        note(f"{left:,} units are not in this run's input, and keep their earlier answers")
    if left := len(workspace.parts_set_aside.difference(folder.listing("summary"))):
        note(f"{left:,} of the earlier units are not in this run's input or choice")
    has_changed = tally.new or tally.failed or tally.removed
    for name in (names.REPORT, "summary.csv")[workspace.job[Rerun].report :]:
        if has_changed and folder.exists(name):
            note(f"{folder.label}/{name} shows the results before this run")
