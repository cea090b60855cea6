"""The opening that a sweep and a backtest share: find the files, start Dask, read them."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import closing, contextmanager
from dataclasses import dataclass
from typing import Any

from dxq.engine.cluster import Engine, connect
from dxq.engine.preflight import check_workers
from dxq.errors import UsageError
from dxq.pipeline.digest import digest
from dxq.pipeline.discover import Found, discover
from dxq.pipeline.formats import make_source, source_module
from dxq.pipeline.ledger import Ledger
from dxq.pipeline.progress import Progress
from dxq.pipeline.reading import Reader, Reading, plan_files, read_files
from dxq.pipeline.samples import Sampler, kept_units
from dxq.pipeline.workspace import Workspace, open_workspace
from dxq.results.folder import ResultFolder, locate
from dxq.settings.base import Options, chosen
from dxq.settings.job import READING, Job
from dxq.settings.question import Question
from dxq.settings.running import Cluster, Inputs, Output, Rerun
from dxq.settings.sweep import Pooling
from dxq.sources.base import InputFile
from dxq.version import METHOD_VERSION

_SELECTION_MODULE = "dxq.selection.unit"
_FOLDERS_TO_PROBE = 50
_NAMES_IN_A_NOTE = 5


@dataclass(frozen=True)
class Intake:
    workspace: Workspace
    engine: Engine
    sampler: Sampler
    ledger: Ledger
    files: Sequence[InputFile]
    reading: Reading


def is_pooled(job: Job) -> bool:
    chosen = job[Pooling].pool
    return job.source == "ghcn" if chosen is None else chosen


@contextmanager
def take_in(job: Job, progress: Progress, identity: Mapping[str, Any]) -> Iterator[Intake]:
    """Hold the folder and the cluster, with every file read. `identity` adds to the settings'."""
    options = job[READING[job.source]]
    settings = chosen(options)
    # A file with no bad row reads the same whatever is to be done about bad rows.
    strict = {key: value for key, value in settings.items() if key != "on_bad_rows"}
    keys = [digest([job.source, METHOD_VERSION, each]) for each in (settings, strict)]
    kept_key = digest([job.source, strict])

    out = ResultFolder(job[Output].out)
    found = discover(_paths(job, options), out)
    kept = kept_units(out, kept_key)
    if found.empty and not kept:
        raise _no_input(found)

    identity = {**settings, **chosen(job[Question]), "pool": is_pooled(job), **identity}
    with open_workspace(job, identity) as workspace, closing(Ledger()) as ledger:
        folder = workspace.folder
        if found.empty:
            _go_on_without_files(workspace, found)
        tasks = plan_files(found.files, folder, keys, job[Rerun].force)
        preload = (source_module(job.source), _SELECTION_MODULE)
        with connect(job[Cluster], len(tasks), preload) as engine:
            check_workers(engine, [folder.path(workspace.marker), *_one_per_folder(found.files)])
            source = make_source(job.source, options)
            workspace.record["period"] = source.period
            if not workspace.is_new_question:
                workspace.begin()
            with workspace.timed("reading"):
                reading = read_files(engine, Reader(source, folder), tasks, ledger, progress)
            _note_passed_over(workspace, found.passed_over + reading.passed_over)
            _require_units(ledger, reading, found)
            ledger.include(kept)
            workspace.begin()
            workspace.record["files"] = {"given": len(tasks), "read": reading.read}
            sampler = Sampler(source, folder, kept_key)
            yield Intake(workspace, engine, sampler, ledger, found.files, reading)


def _paths(job: Job, options: Options) -> list[str]:
    station_list = getattr(options, "station_list", None)
    return [*job[Inputs].paths, *filter(None, [station_list])]


def _no_input(found: Found) -> UsageError:
    return UsageError(f"no input: {_some(found.empty)}")


def _go_on_without_files(workspace: Workspace, found: Found) -> None:
    """A new question can be put to the stored days. Otherwise a missing path is a fault."""
    names_itself = [locate(path) for path in workspace.job[Inputs].paths] == [workspace.folder.url]
    if names_itself:
        return
    if not workspace.is_new_question:
        raise _no_input(found)
    workspace.note(f"{_some(found.empty)}; answering from the stored series")


def _require_units(ledger: Ledger, reading: Reading, found: Found) -> None:
    if len(ledger) or not found.files:
        return
    if reading.needs_an_option:
        raise UsageError(str(reading.failures[0].error))
    if not reading.failures:
        raise UsageError("no input: the files hold no data that the options choose")


def _one_per_folder(files: Sequence[InputFile]) -> list[str]:
    by_folder = {file.url.rpartition("/")[0]: file.url for file in files if file.size}
    return list(by_folder.values())[:_FOLDERS_TO_PROBE]


def _note_passed_over(workspace: Workspace, labels: Sequence[str]) -> None:
    if labels:
        workspace.note(f"passed over, as not data: {_some(sorted(labels))}")


def _some(texts: Sequence[str]) -> str:
    more = len(texts) - _NAMES_IN_A_NOTE
    return ", ".join(texts[:_NAMES_IN_A_NOTE]) + (f" and {more:,} more" if more > 0 else "")
