"""The first stage of a run: each input file becomes cached pieces, unless it already has."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace

from dxq.batch import cache
from dxq.batch.cache import Stored, Unit
from dxq.batch.discover import restamp
from dxq.batch.progress import log
from dxq.batch.stages import Runner
from dxq.engine.bag import DIED
from dxq.engine.cluster import usable_cores
from dxq.errors import InputError, NotData, WriteError, describe
from dxq.redact import redact
from dxq.sources.base import InputFile, Piece, Source
from dxq.store import names
from dxq.store.folder import ResultFolder
from dxq.store.manifest import Cached, Manifest, PieceEntry, Written, is_intact
from dxq.store.storage import digest

# A partition holds about a second's work: long enough to hide Dask's overhead.
_PARTITION_BYTES = 16 << 20
_PARTITION_FILES = 200
_FILE_COST = 50_000  # what a file costs beyond its bytes, counted in bytes


@dataclass(frozen=True, slots=True)
class FileTask:
    file: InputFile
    cache: str  # the name of its file of pieces
    cached: Cached | None = None  # what that file should be, if it has been made before
    threads: int = 1

    @property
    def cost(self) -> int:
        return _FILE_COST + (0 if self.cached else self.file.size)


def _version(file: InputFile) -> str:
    return f"{names.PIECES}/{digest([file.url, file.stamp])}"


def plan_files(
    files: Sequence[InputFile], manifest: Manifest, keys: Sequence[str], force: bool
) -> list[FileTask]:
    """One task per file, the largest first.

    `keys` stand for the reading options whose pieces will do; new pieces go under the first.
    """
    tasks = []
    for file in files:
        wanted = [f"{_version(file)}-{key}" for key in keys]
        known = manifest.inputs(file.label) if file.stamp and not force else []
        cached = next((each for name in wanted for each in known if each.cache == name), None)
        tasks.append(FileTask(file, cached.cache if cached else wanted[0], cached))
    return sorted(tasks, key=lambda task: -task.cost)


def partition_files(tasks: Sequence[FileTask], cores: int) -> Iterator[list[FileTask]]:
    """Small files share a partition. A large one has its own, and the cores that would sit idle."""
    total = sum(task.cost for task in tasks)
    large = sum(task.cost >= _PARTITION_BYTES for task in tasks)
    in_last_round = large % cores if large == sum(not task.cached for task in tasks) else 0
    limit = min(_PARTITION_BYTES, total / (4 * cores))
    partition: list[FileTask] = []
    cost = 0
    for place, task in enumerate(tasks):
        threads = max(1, round(cores * task.cost / total - 0.01))
        if large - in_last_round <= place < large:
            threads = max(threads, cores // in_last_round)
        partition.append(replace(task, threads=threads))
        cost += task.cost
        if cost >= limit or len(partition) == _PARTITION_FILES:
            yield partition
            partition, cost = [], 0
    if partition:
        yield partition


@dataclass(frozen=True)
class Receipt:
    checksum: str = ""  # empty if the cached pieces will do, or on an error
    index: Sequence[PieceEntry] = ()
    bin: int = 1
    growing: bool = False
    error: InputError | None = None


@dataclass(frozen=True)
class Reader:
    """Runs on a worker."""

    source: Source
    folder: ResultFolder

    def __call__(self, task: FileTask) -> Receipt:
        if task.cached and is_intact(self.folder, task.cache, Written(task.cached.checksum)):
            return Receipt()
        file, bins = task.file, {1}

        def noted(piece: Piece) -> Piece:
            bins.add(piece.facts.get("bin", 1))
            return piece

        try:
            pieces = self.source.read(file, min(task.threads, usable_cores()))
            checksum, index = cache.store(self.folder, task.cache, map(noted, pieces))
        except WriteError:
            raise
        except InputError as error:  # made anew, as its cause may not survive the way back
            cause = redact(error.cause) + " (the file is still changing)" * _has_changed(file)
            return Receipt(error=type(error)(error.file, cause, error.line))
        except Exception as error:
            return Receipt(error=InputError(file.label, describe(error)))
        return Receipt(checksum, index, math.lcm(*bins), _has_changed(file))


def _has_changed(file: InputFile) -> bool:
    try:
        return restamp(file) != file.stamp
    except OSError:
        return True


@dataclass
class Units:
    """The units of a run. Yearly files hold millions of pieces, so these stay in the manifest."""

    manifest: Manifest
    inputs: dict[int, Cached] = field(default_factory=dict)  # the files that could be read
    growing: set[int] = field(default_factory=set)
    names: set[str] = field(default_factory=set)
    kept: str = ""  # flows: the folder of kept days

    def add(self, cached: Cached, growing: bool) -> None:
        self.inputs[cached.id] = cached
        self.names.update(self.manifest.units_in(cached))
        if growing:
            self.growing.add(cached.id)

    def __getitem__(self, name: str) -> Unit:
        own = [row for row in self.manifest.pieces(name) if row[0] in self.inputs]
        own.sort(key=lambda row: (self.inputs[row[0]].label, row[1]))
        kept, series = (
            self.manifest.file(each) if self.kept else None
            for each in (f"{self.kept}/{name}", names.unit_file("series", name))
        )
        return Unit(
            name,
            tuple(Stored(self.inputs[row[0]].cache, *row[1:4]) for row in own),
            tuple(dict.fromkeys(self.inputs[row[0]].label for row in own if not row[4])),
            ("growing",) * any(row[0] in self.growing for row in own),
            copies=(kept, series),
        )

    def __iter__(self) -> Iterator[Unit]:
        return map(self.__getitem__, sorted(self.names))

    def __contains__(self, name: str) -> bool:
        return name in self.names

    def __len__(self) -> int:
        return len(self.names)


@dataclass
class Reading:
    units: Units
    read: int = 0  # files that were not cached
    failures: dict[InputFile, InputError] = field(default_factory=dict)
    skipped: list[str] = field(default_factory=list)  # labels of files that hold no data
    outdated: list[str] = field(default_factory=list)  # the pieces of files as they once were


def read_files(runner: Runner, reader: Reader, tasks: Sequence[FileTask], units: Units) -> Reading:
    reading, manifest = Reading(units), units.manifest
    for task, receipt in runner.stage(
        "reading",
        reader,
        partition_files(tasks, runner.engine.cores),
        sum(task.cost for task in tasks),
        lambda task: task.cost,
        if_deadly=lambda task: Receipt(error=InputError(task.file.label, DIED)),
    ):
        file, cached = task.file, task.cached
        if receipt.checksum:
            cached = manifest.add_input(
                file.label, task.cache, receipt.checksum, receipt.bin, receipt.index
            )
            reading.read += 1
            reading.outdated += [
                old.cache
                for old in manifest.inputs(file.label)
                if not old.cache.startswith(_version(file))
            ]
            log.debug("read %s", file.label, extra={"event": "read", "file": file.label})
        if isinstance(receipt.error, NotData):
            reading.skipped.append(file.label)
        elif receipt.error:
            reading.failures[file] = receipt.error
        elif cached:
            units.add(cached, receipt.growing)
    reading.failures = dict(sorted(reading.failures.items(), key=lambda pair: pair[0].url))
    return reading
