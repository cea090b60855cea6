"""The opening that every run on units shares: find the files, start Dask and read them."""

import math
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from importlib import import_module
from typing import Any, cast

from dxq.batch.cache import Sampler, Unit, stored_days
from dxq.batch.discover import Found, discover, exists
from dxq.batch.progress import Progress, some
from dxq.batch.reading import Reader, Reading, Units, plan_files, read_files
from dxq.batch.stages import Runner
from dxq.batch.workspace import Workspace, open_workspace
from dxq.engine.bag import map_bag, partitioned
from dxq.engine.cluster import connect
from dxq.engine.local import is_small
from dxq.engine.preflight import check_workers
from dxq.errors import Ambiguous, UsageError, describe
from dxq.settings.base import Options, chosen, validate
from dxq.settings.job import READING, Job
from dxq.settings.monitor import Forget
from dxq.settings.running import Cluster, Inputs, Output, Rerun
from dxq.sources.base import InputFile, Source
from dxq.store import names
from dxq.store.folder import ResultFolder
from dxq.store.storage import digest, locate
from dxq.version import METHOD_VERSION

# Imported on use: a station sweep should not wait for the flow readers to load.
_SOURCES = {
    "netflow": ("dxq.sources.flows.source", "FlowSource"),
    "ghcn": ("dxq.sources.ghcn.source", "StationSource"),
    "series": ("dxq.sources.tables.source", "TableSource"),
}
_FOLDERS_TO_PROBE = 50
_FEW_UNITS = 200  # already in a folder, which this process can check sooner than start a cluster


@dataclass(frozen=True)
class Intake:
    runner: Runner
    sampler: Sampler
    reading: Reading
    given: frozenset[str]  # the labels of the input files
    failures: Mapping[str, Unit]  # a unit for each unreadable file, with its error

    @property
    def workspace(self) -> Workspace:
        return self.runner.workspace

    @property
    def units(self) -> Units:
        return self.reading.units

    @property
    def failed(self) -> dict[str, str]:
        return {name: unit.error for name, unit in self.failures.items()}


def make_source(kind: str, options: Options) -> Source:
    module, name = _SOURCES[kind]
    source: Source = getattr(import_module(module), name)(options)
    return source


@contextmanager
def take_in(job: Job, progress: Progress, identity: Mapping[str, Any]) -> Iterator[Intake]:
    """Hold the folder and the cluster, with every file read.

    `identity` is all that the answers depend on besides the input and the options that read it.
    """
    out = ResultFolder(job[Output].out)
    found = discover(_paths(job), out)
    is_monitor = Forget in job
    if found.empty and job.source != "netflow" and not is_monitor:
        raise _no_input(found)
    if found.empty and job.source == "netflow" and _names_its_own_folder(job):
        job = _with_recorded_reading(job, out)
    options, force = job[READING[job.source]], job[Rerun].force
    with open_workspace(job, {**chosen(options), **identity}) as workspace:
        folder, manifest = workspace.folder, workspace.manifest
        keys, kept = _keys(job.source, chosen(options))
        stored = _stored_series(workspace, options, kept)
        days = stored_days(folder, kept, stored)
        has_history = is_monitor and _check_history(workspace, options, kept)
        if found.empty and not (days and _names_its_own_folder(job)):
            # A new question can be put to the stored values. Otherwise a missing path is a fault.
            is_asked = set(workspace.changed) - {"method_version"} or (
                is_monitor and (force or job[Forget].forget)
            )
            if not ((days or has_history) and is_asked):
                raise _no_input(found)
            workspace.note(f"{some(found.empty)}; answering from the stored series")
        tasks = plan_files(found.files, manifest, keys, force)
        history = folder.unit_files(names.OBSERVED) if force or workspace.changed else ()
        small = is_small([*(file.size for file in found.files), *[0] * (len(days) + len(history))])
        small &= sum(manifest.counts().values()) <= _FEW_UNITS
        preload = [_SOURCES[job.source][0], "dxq.selection.tables", "pandas"]
        with connect(job[Cluster], len(tasks), preload, small) as engine:
            check_workers(engine, [folder.path(workspace.marker), *_one_per_folder(found.files)])
            source = make_source(job.source, options)
            workspace.record["period"] = source.period
            if not workspace.is_new_question:
                workspace.begin()
            runner, units = Runner(workspace, engine, progress), Units(manifest, kept=kept)
            reading = read_files(runner, Reader(source, folder), tasks, units)
            if skipped := sorted(found.skipped + reading.skipped):
                workspace.note(f"skipped, as not data: {some(skipped)}")
            if tasks and not units:
                _explain_no_unit(reading, may_rest=bool(days))
            failures = _failed_units(reading, source)
            units.names |= days
            if kept:
                source = make_source(job.source, _with_one_bin(workspace, options, units))
            elif is_monitor:
                source = replace(cast(Any, source), needs_times=True)
            sampler = Sampler(source, folder, kept, stored, afresh=force and not is_monitor)
            given = frozenset(file.label for file in found.files)
            intake = Intake(runner, sampler, reading, given, failures)
            if not workspace.has_begun:
                if tasks or not has_history:
                    _check_something_is_read(intake)
                workspace.begin()
            workspace.record["files"] = {"given": len(tasks), "read": reading.read}
            yield intake
            _drop_old_pieces(intake)


def _keys(source: str, settings: Mapping[str, Any]) -> tuple[list[str], str]:
    """Names for the options under which cached pieces will do, and the folder of kept days."""
    # Buckets are made when pieces merge, and a file with no bad row needs no rule for them.
    reading = {key: value for key, value in settings.items() if key != "bin"}
    strict = {key: value for key, value in reading.items() if key != "on_bad_rows"}
    keys = [digest([source, METHOD_VERSION, each]) for each in (reading, strict)]
    return keys, f"{names.KEPT}/{digest([source, strict])}" * (source == "netflow")


def _stored_series(workspace: Workspace, options: Options, kept: str) -> tuple[str, ...]:
    """Where the folder's series are now and may soon be, if they were read as this run reads."""
    command = workspace.before.get("identity", {}).get("command")
    if workspace.job.command == "monitor netflow" and command in (None, "monitor netflow"):
        return ("series",)
    if command != "netflow" or _kept_before(workspace, options) != kept:
        return ()
    return "series", f"{workspace.archive.place}/series"


def _kept_before(workspace: Workspace, options: Options) -> str:
    before = workspace.before.get("identity", {})
    reading = {key: before[key] for key in type(options).model_fields if key in before}
    return _keys(workspace.job.source, reading)[1]


def _check_history(workspace: Workspace, options: Options, kept: str) -> bool:
    """Whether a monitor has one. Refuses options under which it could not go on."""
    folder = workspace.folder
    own = (folder.unit_files(kind) for kind in (names.OBSERVED, "levels", "series"))
    if "command" in workspace.changed or not any(own):
        return False
    cause = f"{workspace.why_changed}, and the history in {folder.label}"
    if workspace.before and _kept_before(workspace, options) != kept:
        raise UsageError(
            f"{cause} was read with other options: keep to those, or use another --out"
        )
    if "by" in workspace.changed and not workspace.job[Rerun].force:
        raise UsageError(
            f"{cause} is of series under other names: use another --out, or give --force to start "
            "new series beside them"
        )
    return True


def _with_one_bin(workspace: Workspace, options: Any, units: Units) -> Any:
    """A level per second says nothing of sums over minutes, so a folder has one bucket size."""
    force = workspace.job[Rerun].force and Forget not in workspace.job
    earlier = 1 if force else workspace.before.get("finest_bin")
    bins = {cached.bin for cached in units.inputs.values()}
    finest = workspace.record["finest_bin"] = math.lcm(earlier or 1, *bins)
    if options.bin or finest == 1:
        return options
    if earlier not in (None, finest) and not workspace.changed and not force:
        raise UsageError(
            f"the input holds buckets of {finest} s, and the days in {workspace.folder.label} have "
            f"buckets of {earlier} s: give --bin {finest}, or another --out"
        )
    if bins - {finest}:
        workspace.note(f"every day has buckets of {finest} s, as some stored ones have no finer")
    return options.model_copy(update={"bin": finest})


def _failed_units(reading: Reading, source: Source) -> dict[str, Unit]:
    """A unit for each unreadable file: the one that it should have held, if no other file does."""
    failed: dict[str, Unit] = {}
    for file, error in reading.failures.items():
        name = source.unit_name(file)
        if name in reading.units:
            name = file.name if file.name != name else file.label
        same = failed.get(name, Unit(name))
        message = "; ".join(filter(None, (same.error, str(error))))
        failed[name] = Unit(name, files=(*same.files, file.label), error=message)
    return failed


@dataclass(frozen=True)
class _Probe:
    """Runs on a worker."""

    sampler: Sampler

    def __call__(self, unit: Unit) -> bool | str:
        try:
            return self.sampler.series(unit) is not None
        except Exception as error:
            return describe(error)


def _check_something_is_read(intake: Intake) -> None:
    """New settings under which no unit can be read must not displace good results."""
    errors = list(intake.failed.values())[:1]
    units = (unit for unit in intake.units if unit.name not in intake.failures)
    for _, found in map_bag(intake.runner.engine, _Probe(intake.sampler), partitioned(units, 8)):
        if found is True:
            return
        if isinstance(found, str):
            errors = errors or [found]
    raise UsageError(errors[0]) if errors else no_unit_chosen()


def no_unit_chosen() -> UsageError:
    return UsageError("no input: the options choose none of the units in the files")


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


def _no_input(found: Found) -> UsageError:
    return UsageError(f"no input: {some(found.empty)}")


def _explain_no_unit(reading: Reading, may_rest: bool) -> None:
    errors = list(reading.failures.values())
    if errors and all(isinstance(error, Ambiguous) for error in errors):
        raise UsageError(str(errors[0]))
    if not errors and not may_rest:
        raise UsageError("no input: the files hold no data that the options choose")


def _one_per_folder(files: Sequence[InputFile]) -> list[str]:
    by_folder = {file.url.rpartition("/")[0]: file.url for file in files if file.size}
    return list(by_folder.values())[:_FOLDERS_TO_PROBE]


def _drop_old_pieces(intake: Intake) -> None:
    """Those of files that have changed or gone. A rotated log is by now kept with its days."""
    folder, manifest = intake.workspace.folder, intake.workspace.manifest
    outdated, wanted = set(intake.reading.outdated), set()
    for cached in manifest.inputs():
        if cached.cache in outdated or not (cached.label in intake.given or exists(cached.label)):
            manifest.remove_input(cached.cache)
        else:
            wanted.add(cached.cache)
    for name in {f"{names.PIECES}/{name}" for name in folder.listing(names.PIECES)} - wanted:
        folder.remove(name)
