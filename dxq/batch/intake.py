"""The opening that a sweep and a backtest share: find the files, start Dask, read them."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import closing, contextmanager
from dataclasses import dataclass
from typing import Any

from dxq.batch.digest import digest
from dxq.batch.discover import Found, discover, exists
from dxq.batch.formats import PRELOAD, make_source
from dxq.batch.ledger import Ledger
from dxq.batch.pieces import read_origin
from dxq.batch.plan import PIECES, FileTask, plan_files
from dxq.batch.progress import Progress, some
from dxq.batch.reading import Reader, Reading, read_files
from dxq.batch.samples import Sampler, kept_units
from dxq.batch.workspace import Workspace, open_workspace
from dxq.engine.cluster import Engine, connect
from dxq.engine.preflight import check_workers
from dxq.errors import UsageError
from dxq.selection.fitter import Fitter
from dxq.settings.base import chosen, validate
from dxq.settings.job import READING, Job
from dxq.settings.running import Cluster, Inputs, Output, Rerun
from dxq.settings.sweep import Pooling
from dxq.sources.base import InputFile
from dxq.store import names
from dxq.store.folder import ResultFolder
from dxq.store.storage import locate
from dxq.version import METHOD_VERSION

_FOLDERS_TO_PROBE = 50


@dataclass(frozen=True)
class Intake:
    workspace: Workspace
    engine: Engine
    sampler: Sampler
    ledger: Ledger
    tasks: Sequence[FileTask]
    reading: Reading

    def outdated_pieces(self) -> list[str]:
        """The stored pieces of changed files whose new content could be read."""
        unread = {failure.file for failure in self.reading.failures}
        return [name for task in self.tasks if task.file not in unread for name in task.outdated]


def is_pooled(job: Job) -> bool:
    asked = job[Pooling].pool
    return job.source == "ghcn" if asked is None else asked


@contextmanager
def take_in(job: Job, progress: Progress, identity: Mapping[str, Any]) -> Iterator[Intake]:
    """Hold the folder and the cluster, with every file read. `identity` adds to the settings'."""
    out = ResultFolder(job[Output].out)
    found = discover(_paths(job), out)
    if found.empty and _names_its_own_folder(job):
        job = _with_recorded_reading(job, out)
    options, force = job[READING[job.source]], job[Rerun].force
    piece_keys, kept_key = _keys(job.source, chosen(options))
    kept = kept_units(out, kept_key)
    if found.empty and not kept:
        raise _no_input(job, found)

    identity = {**chosen(options), **Fitter.of(job).identity, **identity}
    with open_workspace(job, identity) as workspace, closing(Ledger()) as ledger:
        folder = workspace.folder
        if found.empty and not _names_its_own_folder(job):
            # A new question can be put to the stored days. Otherwise a missing path is a fault.
            if not workspace.is_new_question:
                raise _no_input(job, found)
            workspace.note(f"{some(found.empty)}; answering from the stored series")
        tasks = plan_files(found.files, folder, piece_keys, force)
        with connect(job[Cluster], len(tasks), PRELOAD[job.source]) as engine:
            check_workers(engine, [folder.path(workspace.marker), *_one_per_folder(found.files)])
            source = make_source(job.source, options)
            workspace.record["period"] = source.period
            if not workspace.is_new_question:
                workspace.begin()
            with workspace.timed("reading"):
                reading = read_files(engine, Reader(source, folder), tasks, ledger, progress)
            if passed_over := sorted(found.passed_over + reading.passed_over):
                workspace.note(f"passed over, as not data: {some(passed_over)}")
            if tasks and not len(ledger):
                _explain_no_unit(reading, may_rest=bool(kept))
            ledger.include(kept)
            workspace.begin()
            workspace.record["files"] = {"given": len(tasks), "read": reading.read}
            sampler = Sampler(source, folder, kept_key, afresh=force)
            intake = Intake(workspace, engine, sampler, ledger, tasks, reading)
            yield intake
            _drop_old_pieces(intake)


def _keys(source: str, settings: Mapping[str, Any]) -> tuple[list[str], str]:
    """Names for the settings under which stored pieces will do, and for those of kept pieces."""
    # Buckets are made when pieces merge, and a file with no bad row needs no rule for them.
    reading = {key: value for key, value in settings.items() if key != "bin"}
    strict = {key: value for key, value in reading.items() if key != "on_bad_rows"}
    piece_keys = [digest([source, METHOD_VERSION, each]) for each in (reading, strict)]
    return piece_keys, digest([source, strict])


def _paths(job: Job) -> list[str]:
    station_list = getattr(job[READING[job.source]], "station_list", None)
    return [*job[Inputs].paths, *filter(None, [station_list])]


def _names_its_own_folder(job: Job) -> bool:
    return [locate(path) for path in job[Inputs].paths] == [locate(job[Output].out)]


def _with_recorded_reading(job: Job, out: ResultFolder) -> Job:
    """The stored days keep the time zone and other reading options that they were made with."""
    old = job[READING[job.source]]
    recorded = out.record()["identity"] if out.exists(names.RECORD) else {}
    new = validate(type(old), {**recorded, **old.model_dump(exclude_unset=True)})
    return Job(job.command, tuple(new if group is old else group for group in job.groups))


def _no_input(job: Job, found: Found) -> UsageError:
    has_series = _names_its_own_folder(job) and ResultFolder(job[Output].out).listing("series")
    hint = "; to ask about its stored series, give another --out" if has_series else ""
    return UsageError(f"no input: {some(found.empty)}{hint}")


def _explain_no_unit(reading: Reading, may_rest: bool) -> None:
    if reading.needs_an_option:
        raise UsageError(str(reading.failures[0].error))
    if not reading.failures and not may_rest:
        raise UsageError("no input: the files hold no data that the options choose")


def _one_per_folder(files: Sequence[InputFile]) -> list[str]:
    by_folder = {file.url.rpartition("/")[0]: file.url for file in files if file.size}
    return list(by_folder.values())[:_FOLDERS_TO_PROBE]


def _drop_old_pieces(intake: Intake) -> None:
    folder = intake.workspace.folder
    for name in intake.outdated_pieces():
        folder.remove(name)
    if intake.workspace.job.source == "netflow":  # rotated logs are by now kept with their days
        in_use = {name for task in intake.tasks for name in (task.store, *task.outdated)}
        for name in {f"{PIECES}/{name}" for name in folder.listing(PIECES)} - in_use:
            if not exists(read_origin(folder, name)):
                folder.remove(name)
