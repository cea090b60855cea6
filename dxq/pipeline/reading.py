"""The first bag: each file becomes stored pieces, unless it already has."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field

from dxq.engine.bag import DIED, Died, map_bag
from dxq.engine.cluster import Engine, usable_cores
from dxq.errors import Ambiguous, InputError, NotData, WriteError, describe
from dxq.pipeline import pieces
from dxq.pipeline.digest import digest
from dxq.pipeline.discover import restamp
from dxq.pipeline.ledger import Ledger
from dxq.pipeline.progress import Progress, log
from dxq.redact import redact
from dxq.results import names
from dxq.results.folder import ResultFolder
from dxq.sources.base import InputFile, Source

PIECES = f"{names.WORK}/pieces"

# A partition holds about a second's work: long enough to hide Dask's overhead.
_PARTITION_BYTES = 16 << 20
_PARTITION_FILES = 200
# What a file costs beyond its bytes, counted in bytes.
_FILE_COST = 50_000


@dataclass(frozen=True, slots=True)
class FileTask:
    file: InputFile
    store: str  # the name of its file of pieces
    is_stored: bool = False
    threads: int = 1

    @property
    def cost(self) -> int:
        return _FILE_COST + (0 if self.is_stored else self.file.size)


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
            index = pieces.store(self.folder, task.store, found)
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


def plan_files(
    files: Sequence[InputFile], folder: ResultFolder, keys: Sequence[str], force: bool
) -> list[FileTask]:
    """One task per file, the dearest first. Removes the pieces of files that have since changed.

    `keys` stand for the reading settings whose pieces will do; new pieces go under the first.
    """
    stored: dict[str, list[str]] = {}
    for name in folder.listing(PIECES):
        stored.setdefault(name.partition("-")[0], []).append(name)
    tasks = []
    for file in files:
        version = f"{digest(file.label)}-{digest([file.url, file.stamp])}"
        present = stored.get(version.partition("-")[0], [])
        wanted = [f"{version}-{key}" for key in keys]
        usable = [name for name in wanted if name in present and file.stamp and not force]
        for name in present:
            if force or not name.startswith(version):
                folder.remove(f"{PIECES}/{name}")
        tasks.append(FileTask(file, f"{PIECES}/{(usable or wanted)[0]}", bool(usable)))
    return sorted(tasks, key=lambda task: -task.cost)


def partition_files(tasks: Sequence[FileTask], cores: int) -> Iterator[list[FileTask]]:
    """Small files share a partition. A large one has its own, and the cores that would sit idle."""
    total = sum(task.cost for task in tasks)
    large = sum(task.cost >= _PARTITION_BYTES for task in tasks)
    in_last_round = large % cores if large == sum(not task.is_stored for task in tasks) else 0
    limit = min(_PARTITION_BYTES, total / (4 * cores))
    partition: list[FileTask] = []
    cost = 0
    for place, task in enumerate(tasks):
        threads = max(1, round(cores * task.cost / total - 0.01))
        if large - in_last_round <= place < large:
            threads = max(threads, cores // in_last_round)
        partition.append(FileTask(task.file, task.store, task.is_stored, threads))
        cost += task.cost
        if cost >= limit or len(partition) == _PARTITION_FILES:
            yield partition
            partition, cost = [], 0
    if partition:
        yield partition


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
