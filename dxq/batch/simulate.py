"""The simulation study: `dxq simulate`."""

from collections.abc import Iterator, Sequence
from dataclasses import asdict
from functools import partial

import pyarrow as pa

from dxq.batch.outcome import Run
from dxq.batch.progress import Progress
from dxq.batch.workspace import open_workspace
from dxq.engine.bag import map_bag_or_stop, partitioned
from dxq.engine.cluster import Engine, connect
from dxq.engine.preflight import check_workers
from dxq.settings.base import chosen
from dxq.settings.job import Job
from dxq.settings.running import Cluster, Rerun
from dxq.settings.simulation import SimulationOptions
from dxq.study.simulation import Accuracy, Choice, Replicate, accuracy, choices, run_replicate

_TABLES = ("rmse.parquet", "choices.parquet")
# A partition takes about half a second: long beside Dask's overhead, short for the progress bar.
_VALUES_PER_PARTITION = 1_000_000
_MOST_REPLICATES_PER_PARTITION = 125


def run_simulation(job: Job, progress: Progress) -> Run:
    options = job[SimulationOptions]
    with open_workspace(job, chosen(options)) as workspace:
        folder = workspace.folder
        is_done = workspace.before.get("state") == "finished" and not workspace.is_new_question
        if is_done and all(map(folder.exists, _TABLES)) and not job[Rerun].force:
            workspace.note("the study is up to date; --force runs it again")
            tables = {}
        else:
            with workspace.timed("simulating"):
                tables = dict(zip(_TABLES, _study(options, job[Cluster], progress), strict=True))
        workspace.record["synthetic"] = True
        workspace.begin()
        for name, table in tables.items():
            folder.write_parquet(name, table)
    return Run(folder.url)


def _study(
    options: SimulationOptions, cluster: Cluster, progress: Progress
) -> tuple[pa.Table, pa.Table]:
    size = min(max(_VALUES_PER_PARTITION // options.n, 1), _MOST_REPLICATES_PER_PARTITION)
    total = len(options.models) * options.replicates
    errors: dict[str, list[Accuracy]] = {}
    shares: dict[str, list[Choice]] = {}
    with connect(cluster, -(-total // size), preload=["dxq.study.simulation"]) as engine:
        check_workers(engine, [])
        for model, replicates in _finished_models(engine, options, size, progress):
            errors[model] = accuracy(options, model, replicates)
            shares[model] = choices(model, replicates)
    return (
        _table([row for model in options.models for row in errors[model]]),
        _table([row for model in options.models for row in shares[model]]),
    )


def _finished_models(
    engine: Engine, options: SimulationOptions, size: int, progress: Progress
) -> Iterator[tuple[str, list[Replicate]]]:
    """Each model's replicates, in their own order, as soon as it has them all."""
    indices = range(options.replicates)
    tasks = ((model, index) for model in options.models for index in indices)
    waiting: dict[str, dict[int, Replicate]] = {model: {} for model in options.models}
    with progress.stage("simulating", len(waiting) * len(indices)) as advance:
        work = partial(run_replicate, options)
        replicates = map_bag_or_stop(
            engine,
            work,
            partitioned(tasks, size),
            lambda task: f"replicate {task[1]} of model {task[0]}",
        )
        for (model, index), replicate in replicates:
            waiting[model][index] = replicate
            advance(1)
            if len(waiting[model]) == len(indices):
                done = waiting.pop(model)
                yield model, [done[index] for index in indices]


def _table(rows: Sequence[Accuracy | Choice]) -> pa.Table:
    """The rows as a table, with NaN as null. A column of nulls stays one of numbers."""
    table = pa.Table.from_pylist([asdict(row) for row in rows])
    columns = [pa.array(column.to_pylist(), column.type, from_pandas=True) for column in table]
    return pa.Table.from_arrays(columns, schema=table.schema)
