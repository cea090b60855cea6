"""Scores for the candidates that need a whole sample in time order: GEV and the user's own."""

from collections.abc import Sequence

import numpy as np

from dxq.errors import UsageError
from dxq.stats import gev
from dxq.stats.candidates import FIT_COLUMNS, Candidate, Custom, Floats
from dxq.stats.scoring import Labels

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
            errors = held_out - q
            with np.errstate(over="ignore"):
                losses[j, c] = np.maximum(errors * (1 - t[j]), errors * -t[j]).mean()
    return losses


def score_whole(candidates: Candidates, values: Floats, t: Floats) -> tuple[Floats, Floats, Floats]:
    """The fits to the whole sample; and by target and candidate, the predictions and their loss."""
    fits, predictions = _predict(candidates, values, t)
    return fits, predictions, _mean_loss(values, predictions, t)


def score_folds(
    candidates: Candidates, values: Floats, labels: Labels, trial: Floats, train_on_one: bool
) -> Floats:
    """The loss averaged over folds, by trial tail probability and candidate."""
    losses = []
    for fold in range(labels.max() + 1):
        training = (labels == fold) == train_on_one
        _, predictions = _predict(candidates, values[training], trial)
        losses.append(_mean_loss(values[~training], predictions, trial))
    return np.mean(losses, axis=0)
