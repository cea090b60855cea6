"""Answer samples from known distributions, and measure how far off the answers are."""

import math
import zlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from dxq.settings.simulation import SimulationOptions
from dxq.stats.candidates import DEFAULT, EMPIRICAL, SET_A, SET_B
from dxq.stats.crossval import SCORED, Folds, score_candidates
from dxq.stats.dependence import decluster, local_extremal_index
from dxq.stats.posterior import posterior_levels, top_size
from dxq.study.models import MODELS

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


def run_replicate(options: SimulationOptions, task: tuple[str, int]) -> Replicate:
    """Draw and answer one sample, which depends on the seed, the model and its index alone."""
    model, index = task
    rng = np.random.default_rng([options.seed, zlib.crc32(model.encode()), index])
    n, t = options.n, _target(options)
    values = MODELS[model].draw(rng, n)
    if options.decluster:
        thinned = decluster(values, options.decluster)
        values, t = thinned.values, t * thinned.peak_share
    seed = int(rng.integers(2**63))
    contest = score_candidates(values, [t], seed, folds=Folds(options.folds), depth=top_size(n, t))
    predictions = contest.predictions[0]

    estimates, winners = {}, {}
    for name, members in _SETS.items():
        for selector in SCORED:
            winner = contest.winner(selector, 0, members) or DEFAULT.index(EMPIRICAL)
            estimates[name, selector], winners[name, selector] = float(predictions[winner]), winner
        finite = predictions[members][np.isfinite(predictions[members])]
        estimates[name, "median"] = float(np.median(finite))
        estimates[name, "random"] = float(finite[rng.integers(finite.size)])

    top = contest.ranking.top
    clustering = local_extremal_index(top, contest.ranking.positions, n)
    levels = posterior_levels(top, n, np.array([t]), extremal_index=clustering)
    estimates[_ALL, "robust"] = float(levels.robust[0])
    estimates[_ALL, "calibrated"] = float(levels.calibrated[0])
    return Replicate(estimates, winners, float(levels.lower[0]), float(levels.upper[0]))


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
