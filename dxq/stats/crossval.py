"""Score every candidate by `qs`, `cv1` and `cv2` (Gandy, Jana and Veraart), on bare arrays."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from dxq.errors import UsageError
from dxq.stats import gev, quantile_score, scoring
from dxq.stats.candidates import COMPILED_FAMILIES, DEFAULT, FIT_COLUMNS, Candidate, Custom, Floats
from dxq.stats.ranking import Ranking, rank
from dxq.stats.scoring import SNAP, Labels, depth_needed, rule_table

MAX_FOLDS = 10_000


@dataclass(frozen=True)
class Folds:
    scheme: str = "random"  # or "interleaved" or "blocked"
    k: tuple[int, ...] = (3, 5, 9, 17)
    alpha: tuple[float, ...] = ()  # if given, used in place of k
    weights: tuple[float, ...] = ()  # one for each k or α; equal if none is given


@dataclass(frozen=True, slots=True)
class Plan:
    """How one selector scores one target."""

    weights: dict[int, float]  # by k, summing to 1; empty if no k is usable
    dropped: bool  # some k had to be left out
    common: bool  # and that because its trial level was not extreme


def trial_probability(selector: str, t: float, k: int) -> float:
    """The tail probability that is as extreme for a training part as t is for the sample."""
    return t * k if selector == "cv1" else t * k / (k - 1)


def _counts_from_alpha(selector: str, alphas: tuple[float, ...], expected: float) -> list[int]:
    ratios = [alpha / expected if selector == "cv1" else expected / alpha for alpha in alphas]
    if max(ratios) < 1 - SNAP:
        # Large α suit only cv1 and small α only cv2. Left with none, each borrows the other's k.
        ratios = [1 / ratio for ratio in ratios]
    return [math.floor(1 + min(ratio * (1 + SNAP), MAX_FOLDS)) for ratio in ratios]


def plan(folds: Folds, selector: str, n: int, t: float) -> Plan:
    counts = _counts_from_alpha(selector, folds.alpha, n * t) if folds.alpha else folds.k
    kept: dict[int, float] = {}
    dropped = common = False
    for k, weight in zip(counts, folds.weights or [1.0] * len(counts), strict=True):
        if k < 2 or weight == 0:
            continue
        if trial_probability(selector, t, k) >= 0.5 - SNAP:
            dropped = common = True
        elif k > min(n, MAX_FOLDS):
            dropped = True
        else:
            kept[k] = kept.get(k, 0.0) + weight
    total = sum(kept.values())
    return Plan({k: weight / total for k, weight in kept.items()}, dropped, common)


def assign(
    scheme: str, values: Floats, k: int, seed: int, origin: float = 0.0
) -> tuple[Labels, Floats]:
    """Each value's fold, and each fold's size and total from the origin.

    A random partition depends on the seed, the number of values and k alone.
    """
    n, folds = len(values), np.zeros((k, 2))
    if scheme == "random":
        labels = np.empty(n, np.int16)
    else:
        places = np.arange(n)
        labels = (places % k if scheme == "interleaved" else places * k // n).astype(np.int16)
    scoring.fill_folds(values, origin, scheme == "random", np.uint64(seed), labels, folds)
    return labels, folds


Candidates = Sequence[Candidate | Custom]


def _call(candidate: Custom, sample: Floats, t: float) -> float:
    answer = candidate.function(sample.copy(), 1 - t)  # a copy, for it may sort in place
    try:
        return float(np.asarray(answer).item())
    except (TypeError, ValueError):
        raise UsageError(
            f"candidate {candidate.name} must return one number, not a {type(answer).__name__}"
        ) from None


def _predict(candidates: Candidates, sample: Floats, t: Floats) -> tuple[Floats, Floats]:
    fits = np.full((len(candidates), len(FIT_COLUMNS)), np.nan)
    predictions = np.empty((len(t), len(candidates)))
    for c, candidate in enumerate(candidates):
        if isinstance(candidate, Custom):
            predictions[:, c] = [_call(candidate, sample, one) for one in t.tolist()]
        else:
            block = int(candidate.parameter)
            fits[c] = gev.fit(sample, block)
            predictions[:, c] = [gev.predict(fits[c], block, one) for one in t.tolist()]
    return fits, predictions


def _mean_loss(held_out: Floats, predictions: Floats, t: Floats) -> Floats:
    losses = np.full(predictions.shape, np.inf)
    for (j, c), q in np.ndenumerate(predictions):
        if np.isfinite(q):
            with np.errstate(over="ignore"):
                losses[j, c] = quantile_score(held_out, q, t[j]).mean()
    return losses


def _score_whole(
    candidates: Candidates, values: Floats, t: Floats
) -> tuple[Floats, Floats, Floats]:
    """The fits to the whole sample; and by target and candidate, the predictions and their loss."""
    fits, predictions = _predict(candidates, values, t)
    return fits, predictions, _mean_loss(values, predictions, t)


def _score_folds(
    candidates: Candidates, values: Floats, labels: Labels, trial: Floats, train_on_one: bool
) -> Floats:
    """The loss averaged over folds, by trial tail probability and candidate."""
    losses = []
    for fold in range(labels.max() + 1):
        training = (labels == fold) == train_on_one
        _, predictions = _predict(candidates, values[training], trial)
        losses.append(_mean_loss(values[~training], predictions, trial))
    return np.mean(losses, axis=0)


SCORED = ("qs", "cv1", "cv2")
_PAPERS_FOLDS = Folds()


@dataclass(frozen=True)
class CandidateScores:
    fits: Floats  # to the whole sample: a row of FIT_COLUMNS per candidate
    predictions: Floats  # from those fits, by target and candidate
    scores: Mapping[str, Floats]  # by selector, target and candidate; NaN if no k is usable
    plans: Mapping[str, Sequence[Plan]]  # by cross-validating selector and target

    def winner(self, selector: str, target: int, among: Iterable[int] | None = None) -> int | None:
        """The first candidate with the lowest score, of those with a finite prediction."""
        scores = self.scores[selector][target].tolist()
        predictions = self.predictions[target].tolist()
        entrants = [
            c
            for c in (range(len(scores)) if among is None else among)
            if math.isfinite(predictions[c]) and not math.isnan(scores[c])
        ]
        return min(entrants, key=scores.__getitem__, default=None)


@dataclass(frozen=True)
class CandidateSet:
    """The candidates, split into those that run in compiled code and the others."""

    rules: Floats
    share: float  # these two are the rules' reach
    most: float
    others: list[Candidate | Custom]
    order: list[int]  # where each candidate is in the compiled ones followed by the others


@lru_cache(maxsize=16)
def _split(candidates: tuple[Candidate | Custom, ...]) -> CandidateSet:
    compiled = [c for c in candidates if isinstance(c, Candidate) and c.family in COMPILED_FAMILIES]
    others = [c for c in candidates if c not in compiled]
    joined = [*compiled, *others]
    rules = rule_table(compiled)
    return CandidateSet(rules, *scoring.reach(rules), others, [joined.index(c) for c in candidates])


def _score_compiled(
    field: CandidateSet,
    ranking: Ranking,
    top_labels: Labels,
    folds: Floats,
    origin: float,
    trial: Floats,
    training: int,
) -> tuple[Floats, Floats, Floats] | None:
    """The last fold's fits and predictions, and the mean losses. None if the top is too short."""
    top, rules, share = ranking.top, field.rules, max(field.share, *trial.tolist())
    fits = np.empty((len(rules), len(FIT_COLUMNS)))
    results = np.zeros((2, len(trial), len(rules)))
    task = (top, top_labels, folds, origin, rules, trial, training, share, field.most)
    enough = scoring.score_folds(*task, np.empty(len(top)), fits, results)
    return (fits, results[1], results[0]) if enough else None


def _depth(field: CandidateSet, n: int, t: float, plans: Mapping[str, Sequence[Plan]]) -> int:
    """How many of the largest values give every training part its own top, nearly always."""
    depth = depth_needed(max(field.share, t), field.most, n)
    for selector, by_target in plans.items():
        for k in {k for one in by_target for k in one.weights}:
            share = 1 / k if selector == "cv1" else 1 - 1 / k
            trial = min(trial_probability(selector, t, k), 0.5)
            needed = depth_needed(max(field.share, trial), field.most, math.ceil(n * share))
            depth = max(depth, int((needed + 4 * math.sqrt(needed) + 4) / share))
    return depth


def score_candidates(
    values: Floats,
    t: Sequence[float] | Floats,
    seed: int,
    candidates: Sequence[Candidate | Custom] = DEFAULT,
    folds: Folds = _PAPERS_FOLDS,
    selectors: Sequence[str] = SCORED,
) -> CandidateScores:
    """Fit and score the candidates on the upper tail of finite values, in time order.

    `t` holds the targets' tail probabilities, and `seed` lies in [0, 2**64).
    """
    values, t = np.require(values, np.float64, ["C", "W"]), np.array(t, np.float64)
    n, field = len(values), _split(tuple(candidates))
    plans = {
        selector: [plan(folds, selector, n, one) for one in t.tolist()]
        for selector in ("cv1", "cv2")
        if selector in selectors
    }
    ranking = rank(values, _depth(field, n, max(t.tolist()), plans))
    origin, one_fold = ranking.origin, np.zeros(len(ranking.top), np.int16)
    folded = np.array([[n, (values - origin).sum()]])
    whole = _score_compiled(field, ranking, one_fold, folded, origin, t, scoring.WHOLE)
    assert whole is not None
    fits, predictions, losses = whole
    if field.others:
        more_fits, more_predictions, more_losses = _score_whole(field.others, values, t)
        fits = np.vstack([fits, more_fits])[field.order]
        predictions = np.hstack([predictions, more_predictions])[:, field.order]
        losses = np.hstack([losses, more_losses])[:, field.order]
    scores = _cross_validate(values, ranking, t.tolist(), field, plans, folds.scheme, seed)
    return CandidateScores(fits, predictions, {"qs": losses, **scores}, plans)


def _cross_validate(
    values: Floats,
    ranking: Ranking,
    t: list[float],
    field: CandidateSet,
    plans: Mapping[str, Sequence[Plan]],
    scheme: str,
    seed: int,
) -> dict[str, Floats]:
    # A target without a usable k has no score.
    scores = {
        selector: np.array([[0.0 if one.weights else np.nan] * len(field.order) for one in planned])
        for selector, planned in plans.items()
    }
    origin = ranking.origin
    for k in sorted({k for by_target in plans.values() for one in by_target for k in one.weights}):
        labels, folds = assign(scheme, values, k, seed, origin)
        top_labels = labels.take(ranking.positions)
        for selector, by_target in plans.items():
            targets = [j for j, one in enumerate(by_target) if k in one.weights]
            if not targets:
                continue
            trial = np.array([trial_probability(selector, t[j], k) for j in targets])
            training = scoring.ONE_FOLD if selector == "cv1" else scoring.OTHER_FOLDS
            task = (folds, origin, trial, training)
            while not (scored := _score_compiled(field, ranking, top_labels, *task)):
                # Some fold has few of the largest values, as blocks of a quiet spell do.
                ranking = rank(values, 4 * len(ranking.top))
                top_labels = labels.take(ranking.positions)
            losses = scored[2]
            if field.others:
                more = _score_folds(field.others, values, labels, trial, selector == "cv1")
                losses = np.hstack([losses, more])[:, field.order]
            for row, j in enumerate(targets):
                scores[selector][j] += by_target[j].weights[k] * losses[row]
    return scores
