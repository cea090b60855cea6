"""Which files need reading, and how they share the partitions and the cores."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

from dxq.batch.digest import digest
from dxq.sources.base import InputFile
from dxq.store import names
from dxq.store.folder import ResultFolder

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
    outdated: tuple[str, ...] = ()  # the pieces of what the file held before it changed

    @property
    def cost(self) -> int:
        return _FILE_COST + (0 if self.is_stored else self.file.size)


def plan_files(
    files: Sequence[InputFile], folder: ResultFolder, keys: Sequence[str], force: bool
) -> list[FileTask]:
    """One task per file, the dearest first.

    `keys` stand for the reading settings whose pieces will do; new pieces go under the first.
    """
    stored: dict[str, list[str]] = {}
    for name in folder.listing(PIECES):
        stored.setdefault(name.partition("-")[0], []).append(f"{PIECES}/{name}")
    tasks = []
    for file in files:
        present = stored.get(digest(file.label), [])
        version = f"{PIECES}/{digest(file.label)}-{digest([file.url, file.stamp])}"
        wanted = [f"{version}-{key}" for key in keys]
        usable = [name for name in wanted if name in present and file.stamp and not force]
        store = (usable or wanted)[0]
        old = [name for name in present if name != store and (force or version not in name)]
        tasks.append(FileTask(file, store, bool(usable), outdated=tuple(old)))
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
        partition.append(replace(task, threads=threads))
        cost += task.cost
        if cost >= limit or len(partition) == _PARTITION_FILES:
            yield partition
            partition, cost = [], 0
    if partition:
        yield partition
