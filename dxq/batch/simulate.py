"""`dxq simulate`: answer samples from known distributions, and measure how far off that is."""

import math
import zlib
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import asdict, dataclass
from functools import cache, partial

import numpy as np
import pyarrow as pa

from dxq.batch.progress import Progress
from dxq.batch.run import Run
from dxq.batch.stages import Runner
from dxq.batch.workspace import Workspace, open_workspace
from dxq.engine.bag import partitioned
from dxq.engine.cluster import connect
from dxq.engine.preflight import check_workers
from dxq.selection.contest import analyse
from dxq.series import Series
from dxq.settings.base import chosen, validate
from dxq.settings.job import Job
from dxq.settings.question import Question
from dxq.settings.running import Cluster, Rerun
from dxq.settings.simulation import SimulationOptions
from dxq.stats.candidates import DEFAULT, EMPIRICAL, SET_A, SET_B
from dxq.stats.crossval import SCORED
from dxq.synthetic.models import MODELS

_TABLES = ("rmse.parquet", "choices.parquet")
# A partition takes about half a second: long beside Dask's overhead, short for the progress bar.
_VALUES_PER_PARTITION = 1_000_000
_MOST_REPLICATES_PER_PARTITION = 125
_ALL = "AB"
_SETS = {
    name: [DEFAULT.index(candidate) for candidate in (EMPIRICAL, *members)]
    for name, members in {_ALL: (*SET_A, *SET_B), "A": SET_A, "B": SET_B}.items()
}
_WITH_INTERVAL = ("robust", "calibrated")

Entrant = tuple[str, str]  # a candidate set and a selector


@dataclass(frozen=True)
class Replicate:
    """The answers to one sample."""

    estimates: Mapping[Entrant, float]
    winners: Mapping[Entrant, int]  # places in the default candidates
    lower: float
    upper: float


@dataclass(frozen=True)
class Accuracy:
    """A row of rmse.parquet. Each standard error is that of the Monte Carlo."""

    model: str
    candidate_set: str
    selector: str
    rmse: float
    rmse_se: float
    bias: float
    bias_se: float
    exceedance_ratio: float
    exceedance_ratio_se: float
    coverage: float  # of the 90% interval; NaN for a selector that has none
    coverage_se: float
    true_quantile: float
    replicates: int


@dataclass(frozen=True)
class Choice:
    """A row of choices.parquet."""

    model: str
    candidate_set: str
    selector: str
    candidate: str
    share: float
    share_se: float


@cache
def _question(options: SimulationOptions) -> Question:
    given = options.model_dump(include={"seed", "folds", "decluster"})
    return validate(Question, {**given, "min_size": 50})


def run_replicate(options: SimulationOptions, task: tuple[str, int]) -> Replicate:
    """Draw and answer one sample, which depends on the seed, the model and its index alone."""
    model, index = task
    rng = np.random.default_rng([options.seed, zlib.crc32(model.encode()), index])
    series = Series(f"{model}-{index}", MODELS[model].draw(rng, options.n))
    fits, analysis = analyse(series, _question(options))
    contest, predictions = analysis.contest, analysis.contest.predictions[0]

    estimates, winners = {}, {}
    for name, members in _SETS.items():
        for selector in SCORED:
            winner = contest.winner(selector, 0, members) or DEFAULT.index(EMPIRICAL)
            estimates[name, selector], winners[name, selector] = float(predictions[winner]), winner
        finite = predictions[members][np.isfinite(predictions[members])]
        estimates[name, "median"] = float(np.median(finite))
        estimates[name, "random"] = float(finite[rng.integers(finite.size)])

    levels = fits.levels(np.array([[analysis.targets[0].t]]))
    estimates[_ALL, "robust"] = levels.robust.item()
    estimates[_ALL, "calibrated"] = levels.calibrated.item()
    return Replicate(estimates, winners, levels.lower.item(), levels.upper.item())


def accuracy(
    options: SimulationOptions, model: str, replicates: Sequence[Replicate]
) -> list[Accuracy]:
    """Each selector's error on one model. The exceedance ratio comes from the true distribution."""
    t = _target(options)
    truth = MODELS[model].quantile(t)
    coverage = _mean_and_se(np.array([one.lower <= truth <= one.upper for one in replicates]))
    rows = []
    for name, selector in sorted(replicates[0].estimates, key=lambda entrant: entrant[0] != _ALL):
        estimates = np.array([one.estimates[name, selector] for one in replicates])
        square, square_se = _mean_and_se((estimates - truth) ** 2)
        rmse = math.sqrt(square)
        rows.append(
            Accuracy(
                model,
                name,
                selector,
                rmse,
                square_se / (2 * rmse),
                *_mean_and_se(estimates - truth),
                *_mean_and_se(MODELS[model].survival(estimates) / t),
                *(coverage if selector in _WITH_INTERVAL else (math.nan, math.nan)),
                true_quantile=truth,
                replicates=len(replicates),
            )
        )
    return rows


def choices(model: str, replicates: Sequence[Replicate]) -> list[Choice]:
    """How often each selector chose each candidate, with those never chosen."""
    rows = []
    for name, selector in replicates[0].winners:
        winners = np.array([one.winners[name, selector] for one in replicates])
        rows += [
            Choice(model, name, selector, DEFAULT[member].name, *_mean_and_se(winners == member))
            for member in _SETS[name]
        ]
    return rows


def _target(options: SimulationOptions) -> float:
    return 1 / (2 * options.n)


def _mean_and_se(values: np.ndarray) -> tuple[float, float]:
    spread = float(values.std(ddof=1)) if values.size > 1 else math.nan
    return float(values.mean()), spread / math.sqrt(values.size)


def run_simulation(job: Job, progress: Progress) -> Run:
    options = job[SimulationOptions]
    with open_workspace(job, chosen(options)) as workspace:
        folder, manifest = workspace.folder, workspace.manifest
        is_done = all(map(manifest.is_current, _TABLES)) and not workspace.is_new_question
        if is_done and not job[Rerun].force:
            workspace.note("the study is up to date; --force runs it again")
            tables = {}
        else:
            tables = dict(zip(_TABLES, _study(workspace, progress), strict=True))
        workspace.record["synthetic"] = True
        workspace.begin()
        for name, table in tables.items():
            manifest.add_file(name, folder.write_parquet(name, table))
    return Run(folder.url)


def _study(workspace: Workspace, progress: Progress) -> tuple[pa.Table, pa.Table]:
    options, cluster = workspace.job[SimulationOptions], workspace.job[Cluster]
    size = min(max(_VALUES_PER_PARTITION // options.n, 1), _MOST_REPLICATES_PER_PARTITION)
    total = len(options.models) * options.replicates
    errors: dict[str, list[Accuracy]] = {}
    shares: dict[str, list[Choice]] = {}
    with connect(cluster, -(-total // size), preload=["dxq.batch.simulate"]) as engine:
        check_workers(engine, [])
        for model, replicates in _finished_models(
            Runner(workspace, engine, progress), options, size
        ):
            errors[model] = accuracy(options, model, replicates)
            shares[model] = choices(model, replicates)
    return (
        _table([row for model in options.models for row in errors[model]]),
        _table([row for model in options.models for row in shares[model]]),
    )


def _finished_models(
    runner: Runner, options: SimulationOptions, size: int
) -> Iterator[tuple[str, list[Replicate]]]:
    """Each model's replicates, in their own order, as soon as it has them all."""
    indices = range(options.replicates)
    tasks = ((model, index) for model in options.models for index in indices)
    waiting: dict[str, dict[int, Replicate]] = {model: {} for model in options.models}
    work, total = partial(run_replicate, options), len(waiting) * len(indices)
    for (model, index), replicate in runner.stage(
        "simulating", work, partitioned(tasks, size), total
    ):
        waiting[model][index] = replicate
        if len(waiting[model]) == len(indices):
            done = waiting.pop(model)
            yield model, [done[index] for index in indices]


def _table(rows: Sequence[Accuracy | Choice]) -> pa.Table:
    """The rows as a table, with NaN as null. A column of nulls stays one of numbers."""
    table = pa.Table.from_pylist([asdict(row) for row in rows])
    columns = [pa.array(column.to_pylist(), column.type, from_pandas=True) for column in table]
    return pa.Table.from_arrays(columns, schema=table.schema)
