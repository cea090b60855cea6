"""A result folder for the length of one run: its lock, its manifest and its run.json."""

import os
import platform
import time
import uuid
from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import ExitStack, closing, contextmanager, suppress
from datetime import UTC, datetime
from functools import cached_property
from importlib.metadata import version
from typing import Any

from dxq.batch.progress import log
from dxq.errors import DxqError, InputError, UsageError
from dxq.redact import redact
from dxq.settings.base import as_flag, storable
from dxq.settings.job import Job
from dxq.settings.monitor import Forget
from dxq.settings.running import Cluster, Inputs, Logging, Output, Rerun
from dxq.store import lock, names
from dxq.store.archive import ResultArchive
from dxq.store.commit import Commit, finish_commit
from dxq.store.folder import ResultFolder
from dxq.store.manifest import Manifest
from dxq.version import FORMAT_VERSION, METHOD_VERSION, __version__

_LIBRARIES = ("dask", "distributed", "numba", "numpy", "pyarrow")
_MAX_STORED_PATHS = 100
_NOT_OPTIONS = {"command": "the command", "method_version": "dxq's method", "paths": "the input"}


class Workspace:
    """`identity` is all that an answer depends on besides its input.

    The folder's results always have one identity. Those of another are moved, whole, to
    `earlier/N`, but only once `begin` shows that the new run has something to put in their place.
    What a run adds to `commit` appears together with its run.json, when it ends. A monitor's
    results are all of that kind, so the earlier ones stay until then.
    """

    def __init__(
        self, folder: ResultFolder, manifest: Manifest, job: Job, identity: Mapping[str, Any]
    ) -> None:
        self.folder, self.manifest, self.job, self.commit = folder, manifest, job, Commit()
        self.identity = {"command": job.command, "method_version": METHOD_VERSION, **identity}
        self.before = _earlier_record(folder, job)
        old = self.before.get("identity", self.identity)
        self.changed = sorted(key for key in {*old, *self.identity} if self._differs(old, key))
        self.record = _new_record(job, self.identity)
        self.has_begun = False
        self.is_archived = False  # the archive has all that the folder held
        self.parts_set_aside: set[str] = set()
        self._started = time.monotonic()

    def _differs(self, old: Mapping[str, Any], key: str) -> bool:
        return bool(old.get(key) != self.identity.get(key))

    @property
    def is_new_question(self) -> bool:
        return bool(self.changed)

    @property
    def marker(self) -> str:
        """A file that a worker sees only if it sees this very folder."""
        return f"{self.folder.scratch}/here"

    @cached_property
    def archive(self) -> ResultArchive:
        return ResultArchive.next_in(self.folder, self.before or self.record)

    def note(self, text: str) -> None:
        """Tell the user something now, and keep it in run.json."""
        self.record["notes"].append(text)
        log.info(text, extra={"event": "note"})

    @contextmanager
    def timed(self, stage: str) -> Iterator[None]:
        started = time.monotonic()
        yield
        timings = self.record["timings"]
        timings[stage] = round(timings.get(stage, 0) + time.monotonic() - started, 3)
        self.manifest.save()

    def checkpoint(self) -> None:
        self.manifest.checkpoint()

    @property
    def _goes_on(self) -> bool:
        """Whether the earlier results stay until this run ends."""
        return Forget in self.job and "command" not in self.changed

    @property
    def why_changed(self) -> str:
        return ", ".join(_NOT_OPTIONS.get(key) or as_flag(key) for key in self.changed) + " changed"

    def begin(self) -> None:
        if self.has_begun:
            return
        if self.changed == ["method_version"] and self.folder.listing("summary"):
            self.keep_a_copy(self.why_changed)  # a unit whose input is gone must not go too
        elif (self.changed or not self.before) and not self._goes_on:
            self.parts_set_aside = set(self.folder.listing("summary"))
            results = [*self.results(), *self.folder.unit_files(names.OBSERVED)]
            self.set_aside(results, self.why_changed if self.changed else "run.json was lost")
            self.commit.removed.append(names.STATE)
            self.manifest.forget_results()
            self.is_archived = bool(results)
            if results:
                self._make_commit()
            self.folder.remove(names.STATE)
            self.commit = Commit()
        self.has_begun = True
        self._save("running")

    def set_aside(self, results: Sequence[str], why: str) -> None:
        """Move results to a result folder of their own under `earlier/`, with the commit."""
        for name in results:
            self.archive.take(name, self.commit)
        if results:
            self.note(f"{why}; the earlier results are now in {self.archive.label}")

    def keep_a_copy(self, why: str) -> None:
        """Before a run answers all its units afresh, and leaves the folder's others as they are."""
        if not self.is_archived:
            for name in self.results():
                self.archive.copy(name)
            self.is_archived = True
            self.note(f"{why}; the earlier results are now in {self.archive.label}")

    def results(self) -> list[str]:
        """dxq's own files and subfolders that answer the folder's settings."""
        found = []
        for name in sorted(set(self.folder.listing("")).intersection(names.RESULTS)):
            if names.is_shared(name):
                found += self.folder.unit_files(name)
            elif ("." in name or self.folder.listing(name)) and is_replaceable(
                self.folder, self.manifest, name
            ):
                found.append(name)
        return found

    def note_forgotten(self, asked: Sequence[str], known: Collection[str]) -> None:
        for name in asked:
            said = "the history of {} was dropped" if name in known else "there is no {} to forget"
            self.note(said.format(repr(name)))

    def _save(self, state: str) -> None:
        record = self.before if self._goes_on and self.before else self.record
        self.folder.write_json(names.RECORD, record | {"state": state})

    def _make_commit(self) -> None:
        self.manifest.save(self.commit.stage(self.folder, names.MANIFEST))
        self.folder.write_json(self.commit.stage(self.folder, names.RECORD), self.record)
        self.commit.make(self.folder)

    def _stop_clock(self) -> None:
        self.record["timings"]["total"] = round(time.monotonic() - self._started, 3)
        self.record["ended"] = _now()

    def end(self) -> None:
        self._stop_clock()
        self.record["state"] = "finished"
        self._make_commit()

    def abandon(self, error: BaseException) -> None:
        """Record a stop. A refused run has answered nothing, and leaves the record as it was."""
        if not self.has_begun:
            return
        if isinstance(error, UsageError) and self.before and not self.is_archived:
            self.folder.write_json(names.RECORD, self.before)
        else:
            self._stop_clock()
            self.manifest.save()
            self._save("stopped")


def is_replaceable(folder: ResultFolder, manifest: Manifest | None, name: str) -> bool:
    """dxq replaces only what it wrote. These names are those that a user's own file may have."""
    if name not in (names.REPORT, names.PRIOR) and not name.endswith(".csv"):
        return True
    written = manifest and manifest.file(name)
    if written and name.endswith(".csv"):  # an export that has been edited is the user's
        return folder.checksum(name) in ("", written.checksum) or _is_export(folder, name)
    return bool(written and name == names.PRIOR) or not folder.is_foreign(name)


def _is_export(folder: ResultFolder, name: str) -> bool:
    """Whether a CSV file is exactly what dxq makes of the table beside it."""
    from dxq.report.export import to_csv

    with suppress(DxqError):
        return folder.read_bytes(name) == to_csv(folder.table(name.removesuffix(".csv"))).encode()
    return False


def check_replaceable(
    folder: ResultFolder, manifest: Manifest | None, name: str, advice: str = "rename it"
) -> None:
    if not is_replaceable(folder, manifest, name):
        raise _would_replace(folder, name, advice)


def _would_replace(folder: ResultFolder, name: str, advice: str) -> UsageError:
    return UsageError(
        f"{folder.label} holds {name}, which dxq did not write and would replace; {advice}"
    )


@contextmanager
def open_workspace(job: Job, identity: Mapping[str, Any]) -> Iterator[Workspace]:
    """Hold the job's folder, and record there how the run ended."""
    folder = ResultFolder(job[Output].out, scratch=f"{names.SCRATCH}/{uuid.uuid4().hex}")
    with _claimed(folder), lock.hold(folder), ExitStack() as stack:
        if folder.exists(names.COMMIT):
            folder.make_folder(folder.scratch)
            finish_commit(folder)
        manifest = stack.enter_context(closing(Manifest(folder)))
        workspace = Workspace(folder, manifest, job, identity)
        if Rerun in job and job[Rerun].report:
            check_replaceable(folder, manifest, names.REPORT)
        if manifest.was_damaged:
            workspace.note(f"{folder.label}/{names.MANIFEST} was damaged, and is made again")
        folder.remove(names.SCRATCH)
        folder.make_folder(folder.scratch)
        try:
            folder.write_bytes(workspace.marker, b"")
            try:
                yield workspace
            except BaseException as error:
                with suppress(DxqError):
                    workspace.abandon(error)
                raise
            workspace.end()
        finally:
            with suppress(DxqError):
                if not folder.exists(names.COMMIT):  # whose new files wait there
                    folder.remove(names.SCRATCH)


@contextmanager
def _claimed(folder: ResultFolder) -> Iterator[None]:
    """Refuse a folder with the user's files in the way. A first run, refused, leaves nothing."""
    present = folder.contents()
    if any(
        map(folder.exists, (names.MANIFEST, names.PIECES, names.KEPT, names.COMMIT))
    ) or folder.unit_files(names.OBSERVED):
        yield
        return
    if clashes := present.intersection((names.RECORD, *names.RESULTS)):
        try:
            is_ours = "format_version" in folder.read_json(names.RECORD)
        except (InputError, TypeError):
            is_ours = False
        if not is_ours:
            raise _would_replace(folder, min(clashes), "use another --out")
    was_there = bool(present) or folder.exists("")
    try:
        yield
    except UsageError:
        if not clashes:
            with suppress(DxqError, OSError):
                for name in {names.WORK, names.RECORD, *names.RESULTS} & folder.contents():
                    folder.remove(name)
                if folder.is_local and not was_there:
                    os.rmdir(folder.url)
        raise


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
            f"{folder.label} holds the results of `dxq {command}`, says its {names.RECORD}; use "
            f"another --out, or --force to move them to {names.EARLIER}/"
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


def _now() -> str:
    return datetime.now(UTC).isoformat(timespec="seconds")
