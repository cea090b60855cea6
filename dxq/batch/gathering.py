"""`summary.parquet`: the units' summaries, joined by the workers and written in order."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass

import pyarrow as pa

from dxq.batch.progress import Progress
from dxq.engine.bag import map_bag_or_stop, partitioned
from dxq.engine.cluster import Engine
from dxq.store import schema
from dxq.store.folder import ResultFolder

_FILES_PER_CHUNK = 500


@dataclass(frozen=True)
class _Joiner:
    """Runs on a worker."""

    folder: ResultFolder
    columns: pa.Schema

    def __call__(self, task: tuple[int, list[str]]) -> pa.Table:
        tables = (schema.conform(self.folder.read_parquet(name), self.columns) for name in task[1])
        return pa.concat_tables(tables).combine_chunks()


def gather(
    engine: Engine, folder: ResultFolder, columns: pa.Schema, progress: Progress
) -> dict[str, int]:
    """Write summary.parquet, and count the folder's units by status."""
    counts: Counter[str] = Counter()

    def counted(chunk: pa.Table) -> pa.Table:
        counts.update(schema.statuses(chunk).values())
        return chunk

    chunks = _chunks_in_order(engine, _Joiner(folder, columns), progress)
    folder.write_chunks("summary.parquet", map(counted, chunks), columns)
    return {status: counts[status] for status in schema.STATUSES}


def _chunks_in_order(engine: Engine, joiner: _Joiner, progress: Progress) -> Iterator[pa.Table]:
    files = joiner.folder.unit_files("summary")
    tasks = ([task] for task in enumerate(partitioned(files, _FILES_PER_CHUNK)))
    early: dict[int, pa.Table] = {}
    due = 0
    with progress.stage("gathering", len(files)) as advance:
        joined = map_bag_or_stop(engine, joiner, tasks, lambda _: "gathering the summaries")
        for (place, names), chunk in joined:
            early[place] = chunk
            while due in early:
                yield early.pop(due)
                due += 1
            advance(len(names))
