"""The quantile loss of the compiled candidates, on the whole sample and across folds.

At tail probability t the loss of a prediction q is t(q - x) + max(x - q, 0). Its mean therefore
needs only the mean of the validation part and the few values above q. Sums are taken from an
`origin` within the data, so that a large shift costs no digits.
"""

import math

import numpy as np
from numpy.typing import NDArray

from dxq.jit import kernel
from dxq.stats.candidates import FIT_COLUMNS, Floats
from dxq.stats.inline import inlined
from dxq.stats.predict import SNAP, depth_needed, fit_all, predict_all

Labels = NDArray[np.int16]
Counts = NDArray[np.int64]

_FIT_WIDTH = len(FIT_COLUMNS)


@inlined
def _mean_loss(
    q: float, t: float, size: int, total: float, above: int, total_above: float
) -> float:
    """`q` and both totals are measured from the origin; `above` values exceed q."""
    if not math.isfinite(q):
        return math.inf
    slope = t * size - above
    if abs(slope) < SNAP * above:  # the loss is flat here, so candidates must tie exactly
        slope = 0.0
    return max(slope * q + (total_above - t * total), 0.0) / size


@kernel()
def score_whole(
    values: Floats, top: Floats, origin: float, rules: Floats, t: Floats
) -> tuple[Floats, Floats, Floats]:
    """The fits to the whole sample; and by target and candidate, the predictions and their loss."""
    fits = np.empty((len(rules), _FIT_WIDTH))
    predictions, scores = np.empty((len(t), len(rules))), np.empty((len(t), len(rules)))
    size, total = len(values), 0.0
    for i in range(size):
        total += values[i] - origin
    fit_all(top, size, rules, fits)
    for j in range(len(t)):
        predict_all(top, size, fits, t[j], predictions[j])
        for c in range(len(rules)):
            q, above, total_above = predictions[j, c], 0, 0.0
            while above < len(top) and top[above] > q:
                total_above += top[above] - origin
                above += 1
            scores[j, c] = _mean_loss(q - origin, t[j], size, total, above, total_above)
    return fits, predictions, scores


@inlined
def _deal_tops(top: Floats, top_labels: Labels, tops: Floats, found: Counts) -> None:
    """Fill each row of `tops` with one fold's largest values, and count them. Its end is spare."""
    for i in range(len(top)):
        fold = np.uint16(top_labels[i])
        tops[fold, np.uint64(min(found[fold], tops.shape[1] - 1))] = top[i]
        found[fold] += 1


@inlined
def _gather_others(top: Floats, top_labels: Labels, fold: int, part: Floats) -> int:
    """Fill `part` with the largest values outside a fold, and count them."""
    found = 0
    for i in range(len(top)):
        part[np.uint64(found)] = top[i]  # kept only if it belongs: no branch to mispredict
        found += top_labels[i] != fold
        if found == len(part):
            break
    return found


@inlined
def _passing(
    top: Floats, top_labels: Labels, fold: int, inside: bool, q: float, origin: float
) -> tuple[int, float]:
    """The number and total of the values above q, inside or outside a fold."""
    above, total_above = 0, 0.0
    for i in range(len(top)):
        if not top[i] > q:
            break
        belongs = (top_labels[i] == fold) == inside
        above += belongs
        total_above += (top[i] - origin) * belongs
    return above, total_above


@kernel()
def fold_totals(values: Floats, labels: Labels, k: int, origin: float) -> tuple[Counts, Floats]:
    """Each fold's size and total."""
    sizes, totals = np.zeros(k, np.int64), np.zeros(k)
    for i in range(len(values)):
        label = np.uint16(labels[i])
        sizes[label] += 1
        totals[label] += values[i] - origin
    return sizes, totals


@kernel()
def score_folds(
    top: Floats,
    positions: Counts,
    labels: Labels,
    sizes: Counts,
    totals: Floats,
    origin: float,
    rules: Floats,
    trial: Floats,
    train_on_one: bool,
    scores: Floats,
) -> bool:
    """Add the loss, averaged over folds, to `scores` by trial tail probability and candidate.

    Returns False, with `scores` spoilt, if `top` holds too few values of some training part.
    """
    n, total, deepest, largest = 0, 0.0, 0.0, 0
    for fold in range(len(sizes)):
        n, total, largest = n + sizes[fold], total + totals[fold], max(largest, sizes[fold])
    for j in range(len(trial)):
        deepest = max(deepest, trial[j])
    top_labels = np.empty(len(top), np.int16)
    for i in range(len(top)):
        top_labels[i] = labels[positions[i]]
    tops = np.empty((len(sizes), depth_needed(rules, largest, deepest) + 1))
    found = np.zeros(len(sizes), np.int64)
    if train_on_one:
        _deal_tops(top, top_labels, tops, found)
    fits, predictions = np.empty((len(rules), _FIT_WIDTH)), np.empty(len(rules))
    for fold in range(len(sizes)):
        size = sizes[fold] if train_on_one else n - sizes[fold]
        held_total = total - totals[fold] if train_on_one else totals[fold]
        depth = depth_needed(rules, size, deepest)
        part = tops[fold, :depth] if train_on_one else np.empty(depth)
        if (found[fold] if train_on_one else _gather_others(top, top_labels, fold, part)) < depth:
            return False
        fit_all(part, size, rules, fits)
        for j in range(len(trial)):
            predict_all(part, size, fits, trial[j], predictions)
            for c in range(len(rules)):
                q = predictions[c]
                above, total_above = _passing(top, top_labels, fold, not train_on_one, q, origin)
                loss = _mean_loss(q - origin, trial[j], n - size, held_total, above, total_above)
                scores[j, c] += loss / len(sizes)
    return True
