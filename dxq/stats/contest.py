"""Score every candidate by `qs`, `cv1` and `cv2` (Gandy, Jana and Veraart), on bare arrays."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from dxq.stats import general, scoring
from dxq.stats.candidates import COMPILED_FAMILIES, DEFAULT, Candidate, Custom, Floats
from dxq.stats.folds import Folds, Plan, assign, plan, trial_probability
from dxq.stats.predict import depth_needed, rule_table
from dxq.stats.ranking import Ranking, rank

SCORED = ("qs", "cv1", "cv2")
_PAPERS_FOLDS = Folds()


@dataclass(frozen=True)
class Contest:
    fits: Floats  # to the whole sample: a row of FIT_COLUMNS per candidate
    predictions: Floats  # from those fits, by target and candidate
    scores: Mapping[str, Floats]  # by selector, target and candidate; NaN if no k is usable
    plans: Mapping[str, Sequence[Plan]]  # by cross-validating selector and target
    ranking: Ranking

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
class _Field:
    """The candidates, split into those that run in compiled code and the others."""

    rules: Floats
    others: list[Candidate | Custom]
    order: list[int]  # where each candidate is in the compiled ones followed by the others


@lru_cache(maxsize=16)
def _split(candidates: tuple[Candidate | Custom, ...]) -> _Field:
    compiled = [c for c in candidates if isinstance(c, Candidate) and c.family in COMPILED_FAMILIES]
    others = [c for c in candidates if c not in compiled]
    joined = [*compiled, *others]
    return _Field(rule_table(compiled), others, [joined.index(c) for c in candidates])


def _depth(rules: Floats, n: int, t: float, plans: Mapping[str, Sequence[Plan]]) -> int:
    """How many of the largest values give every training part its own top, barring bad luck."""
    depth = depth_needed(rules, n, t)
    for selector, by_target in plans.items():
        for k in {k for one in by_target for k in one.weights}:
            share = 1 / k if selector == "cv1" else 1 - 1 / k
            trial = min(trial_probability(selector, t, k), 0.5)
            needed = depth_needed(rules, math.ceil(n * share), trial)
            depth = max(depth, int((needed + 4 * math.sqrt(needed) + 4) / share))
    return depth


def compete(
    values: Floats,
    t: Sequence[float] | Floats,
    seed: int,
    candidates: Sequence[Candidate | Custom] = DEFAULT,
    folds: Folds = _PAPERS_FOLDS,
    selectors: Sequence[str] = SCORED,
    depth: int = 0,
) -> Contest:
    """Fit and score the candidates on the upper tail of finite values, in time order.

    `t` holds the targets' tail probabilities, and `seed` lies in [0, 2**64). The ranking that is
    returned holds at least the `depth` largest values.
    """
    values, t = np.require(values, np.float64, ["C", "W"]), np.array(t, np.float64)
    n, field = len(values), _split(tuple(candidates))
    plans = {
        selector: [plan(folds, selector, n, one) for one in t.tolist()]
        for selector in ("cv1", "cv2")
        if selector in selectors
    }
    ranking = rank(values, max(depth, _depth(field.rules, n, max(t.tolist()), plans)))
    fits, predictions, losses = scoring.score_whole(
        values, ranking.top, ranking.origin, field.rules, t
    )
    if field.others:
        more_fits, more_predictions, more_losses = general.score_whole(field.others, values, t)
        fits = np.vstack([fits, more_fits])[field.order]
        predictions = np.hstack([predictions, more_predictions])[:, field.order]
        losses = np.hstack([losses, more_losses])[:, field.order]
    scores = _cross_validate(values, ranking, t.tolist(), field, plans, folds.scheme, seed)
    return Contest(fits, predictions, {"qs": losses, **scores}, plans, ranking)


def _cross_validate(
    values: Floats,
    ranking: Ranking,
    t: list[float],
    field: _Field,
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
        labels = assign(scheme, len(values), k, seed)
        sizes, totals = scoring.fold_totals(values, labels, k, origin)
        for selector, by_target in plans.items():
            targets = [j for j, one in enumerate(by_target) if k in one.weights]
            if not targets:
                continue
            trial = np.array([trial_probability(selector, t[j], k) for j in targets])
            task = (labels, sizes, totals, origin, field.rules, trial, selector == "cv1")
            while True:
                losses = np.zeros((len(targets), len(field.rules)))
                if scoring.score_folds(ranking.top, ranking.positions, *task, losses):
                    break
                # Some fold has few of the largest values, as blocks of a quiet spell do.
                ranking = rank(values, 4 * len(ranking.top))
            if field.others:
                more = general.score_folds(field.others, values, labels, trial, selector == "cv1")
                losses = np.hstack([losses, more])[:, field.order]
            for row, j in enumerate(targets):
                scores[selector][j] += by_target[j].weights[k] * losses[row]
    return scores
