"""A result folder for the length of one run: its lock, its settings and its run.json."""

import platform
import time
import uuid
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from datetime import UTC, datetime
from importlib.metadata import version
from typing import Any

from dxq.batch.attic import Attic
from dxq.batch.progress import log
from dxq.errors import DxqError, InputError, UsageError
from dxq.redact import redact
from dxq.settings.base import as_flag, storable
from dxq.settings.job import Job
from dxq.settings.running import Cluster, Inputs, Logging, Output, Rerun
from dxq.store import lock, names
from dxq.store.folder import ResultFolder
from dxq.version import FORMAT_VERSION, METHOD_VERSION, __version__

_SCRATCH = f"{names.WORK}/scratch"
_LIBRARIES = ("dask", "distributed", "numba", "numpy", "pyarrow")
_MAX_STORED_PATHS = 100
_NOT_OPTIONS = {"command": "the command", "method_version": "dxq's method", "paths": "the input"}


class Workspace:
    """`identity` is all that an answer depends on besides its input.

    The folder's results always have one identity. Those of another are moved, whole, to
    `earlier/N`, but only once `begin` shows that the new run has something to put in their place.
    """

    def __init__(self, folder: ResultFolder, job: Job, identity: Mapping[str, Any]) -> None:
        self.folder, self.job = folder, job
        self.identity = {"command": job.command, "method_version": METHOD_VERSION, **identity}
        self.before = _earlier_record(folder, job)
        self.is_new_question = bool(self.before) and self.before["identity"] != self.identity
        self.record = _new_record(job, self.identity)
        self.has_begun = False
        self._used_attic: Attic | None = None
        self.summaries_set_aside: set[str] = set()
        self._started = time.monotonic()

    @property
    def marker(self) -> str:
        """A file that a worker sees only if it sees this very folder."""
        return f"{self.folder.scratch}/here"

    def note(self, text: str) -> None:
        """Tell the user something now, and keep it in run.json."""
        self.record["notes"].append(text)
        log.info(text, extra={"event": "note"})

    @contextmanager
    def timed(self, stage: str) -> Iterator[None]:
        started = time.monotonic()
        yield
        self.record["timings"][stage] = round(time.monotonic() - started, 3)

    def begin(self) -> None:
        if self.has_begun:
            return
        if self.is_new_question:
            self.set_aside(_differences(self.before["identity"], self.identity))
        elif not self.before:
            self.set_aside("run.json was lost")
        self.has_begun = True
        self.save()

    def attic(self) -> Attic:
        return Attic.next_in(self.folder, self.before or self.record)

    def set_aside(self, why: str) -> None:
        """Move the present results to a result folder of their own under `earlier/`."""
        if _has_results(self.folder):
            attic = self._used_attic = self.attic()
            self.summaries_set_aside = set(self.folder.listing("summary"))
            attic.take(*names.RESULTS)
            self.note(f"{why}; the earlier results are now in {attic.label}")
        self.folder.remove(names.PRIOR)
        self.before = {}

    def save(self) -> None:
        self.folder.write_json(names.RECORD, self.record)

    def end(self, state: str) -> None:
        self.record["timings"]["total"] = round(time.monotonic() - self._started, 3)
        self.record.update(state=state, ended=_now())
        self.save()

    def abandon(self, error: BaseException) -> None:
        """Record a stop. A refused run has answered nothing, and leaves the folder as it was."""
        if not self.has_begun:
            return
        if not isinstance(error, UsageError) or not (self._used_attic or self.before):
            self.end("stopped")
        elif self._used_attic:
            self._used_attic.give_back()
            log.info("the earlier results are back in place", extra={"event": "note"})
        else:
            self.folder.write_json(names.RECORD, self.before)


def _has_results(folder: ResultFolder) -> bool:
    whole_tables = (f"{table}.parquet" for table in names.WHOLE_TABLES)
    return bool(folder.listing("summary")) or any(map(folder.exists, whole_tables))


@contextmanager
def open_workspace(job: Job, identity: Mapping[str, Any]) -> Iterator[Workspace]:
    """Hold the job's folder, and record there how the run ended."""
    folder = _usable_folder(job[Output].out)
    with lock.hold(folder):
        folder.remove(_SCRATCH)
        folder.make_folder(folder.scratch)
        try:
            workspace = Workspace(folder, job, identity)
            folder.write_bytes(workspace.marker, b"")
            try:
                yield workspace
            except BaseException as error:
                with suppress(DxqError):
                    workspace.abandon(error)
                raise
            workspace.end("finished")
        finally:
            with suppress(DxqError):
                folder.remove(_SCRATCH)


def _usable_folder(out: str) -> ResultFolder:
    folder = ResultFolder(out, scratch=f"{_SCRATCH}/{uuid.uuid4().hex}")
    try:
        is_file = folder.filesystem.isfile(folder.url)
        present = set() if is_file else set(folder.listing(""))
    except Exception as error:  # each file system has errors of its own
        raise UsageError(redact(f"cannot use {folder.url} for results: {error}")) from None
    if is_file:
        raise UsageError(f"--out {folder.label} is a file, not a folder")
    clashes = present.intersection(names.RESULTS)
    if clashes and names.RECORD not in present and names.WORK not in present:
        raise UsageError(
            f"{folder.label} holds {min(clashes)}, which dxq did not write and would replace; "
            "use another --out"
        )
    return folder


def _earlier_record(folder: ResultFolder, job: Job) -> dict[str, Any]:
    if not folder.exists(names.RECORD):
        return {}
    try:
        record = folder.record()
    except InputError as error:
        if job[Rerun].force:
            return {}
        raise UsageError(f"{error}; --force moves the results to {names.EARLIER}/") from None
    command = record["identity"]["command"]
    if command != job.command and not job[Rerun].force:
        raise UsageError(
            f"{folder.label} holds the results of `dxq {command}`; use another --out, or --force "
            f"to move them to {names.EARLIER}/"
        )
    return record


def _new_record(job: Job, identity: Mapping[str, Any]) -> dict[str, Any]:
    settings: dict[str, Any] = {}
    for group in job.groups:
        if not isinstance(group, Inputs | Output | Rerun | Cluster | Logging):
            settings |= storable(group)
    paths = job[Inputs].paths[:_MAX_STORED_PATHS] if Inputs in job else ()
    libraries = {name: version(name) for name in _LIBRARIES}
    return {
        "format_version": FORMAT_VERSION,
        "command": job.command.split()[0],
        "source": job.source,
        "state": "running",
        "started": _now(),
        "paths": [redact(path) for path in paths],
        "settings": settings,
        "identity": identity,
        "versions": {
            "dxq": __version__,
            "method": METHOD_VERSION,
            "python": platform.python_version(),
            **libraries,
        },
        "counts": {},
        "timings": {},
        "notes": [],
    }


def _differences(old: Mapping[str, Any], new: Mapping[str, Any]) -> str:
    changed = sorted(key for key in {*old, *new} if old.get(key) != new.get(key))
    return f"{', '.join(_NOT_OPTIONS.get(key) or as_flag(key) for key in changed)} changed"


def _now() -> str:
    return datetime.now(UTC).isoformat(timespec="seconds")
