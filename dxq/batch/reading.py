"""The first bag: each file becomes stored pieces, unless it already has."""

from collections.abc import Sequence
from dataclasses import dataclass, field

from dxq.batch import pieces
from dxq.batch.discover import restamp
from dxq.batch.ledger import Ledger
from dxq.batch.plan import FileTask, partition_files
from dxq.batch.progress import Progress, log
from dxq.engine.bag import DIED, Died, map_bag
from dxq.engine.cluster import Engine, usable_cores
from dxq.errors import Ambiguous, InputError, NotData, WriteError, describe
from dxq.redact import redact
from dxq.sources.base import InputFile, Source
from dxq.store.folder import ResultFolder


@dataclass(frozen=True)
class Receipt:
    index: Sequence[pieces.Entry] = ()
    was_read: bool = False
    growing: bool = False
    error: InputError | None = None


@dataclass(frozen=True)
class Failure:
    file: InputFile
    unit: str
    error: InputError


@dataclass
class Reading:
    """What came of the first bag, besides the ledger."""

    read: int = 0
    failures: list[Failure] = field(default_factory=list)
    passed_over: list[str] = field(default_factory=list)

    @property
    def needs_an_option(self) -> bool:
        return bool(self.failures) and all(isinstance(f.error, Ambiguous) for f in self.failures)


@dataclass(frozen=True)
class Reader:
    """Runs on a worker."""

    source: Source
    folder: ResultFolder

    def __call__(self, task: FileTask) -> Receipt:
        if task.is_stored and (index := pieces.read_index(self.folder, task.store)) is not None:
            return Receipt(index)
        file = task.file
        try:
            found = self.source.read(file, min(task.threads, usable_cores()))
            index = pieces.store(self.folder, task.store, found, file.label)
        except WriteError:
            raise
        except Exception as error:
            return Receipt(error=_explain(file, error))
        return Receipt(index, was_read=True, growing=_has_changed(file))


def _has_changed(file: InputFile) -> bool:
    try:
        return restamp(file) != file.stamp
    except OSError:
        return True


def _explain(file: InputFile, error: Exception) -> InputError:
    """A fresh error, because what caused the old one may not survive the way to the client."""
    if not isinstance(error, InputError):
        return InputError(file.label, describe(error))
    changing = " (the file is still changing)" if _has_changed(file) else ""
    return type(error)(error.file, redact(error.cause) + changing, error.line)


def read_files(
    engine: Engine, reader: Reader, tasks: Sequence[FileTask], ledger: Ledger, progress: Progress
) -> Reading:
    reading = Reading()
    with progress.stage("reading", sum(task.cost for task in tasks)) as advance:
        for task, receipt in map_bag(engine, reader, partition_files(tasks, engine.cores)):
            file = task.file
            if isinstance(receipt, Died):
                receipt = Receipt(error=InputError(file.label, DIED))
            if isinstance(receipt.error, NotData):
                reading.passed_over.append(file.label)
            elif receipt.error:
                reading.failures.append(Failure(file, reader.source.unit_name(file), receipt.error))
            else:
                ledger.add(file.label, task.store, receipt.index, receipt.growing)
                reading.read += receipt.was_read
            if receipt.was_read:
                log.debug("read %s", file.label, extra={"event": "read", "file": file.label})
            advance(task.cost)
    reading.failures.sort(key=lambda failure: failure.file.url)
    return reading
