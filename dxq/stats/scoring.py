"""The quantile loss of the compiled candidates, on the whole sample and across folds.

At tail probability t the loss of a prediction q is t(q - x) + max(x - q, 0). Its mean therefore
needs only the mean of the validation part and the few values above q. Sums are taken from an
`origin` within the data, so that a large shift costs no digits.
"""

import math

import numpy as np
from numpy.typing import NDArray

from dxq.jit import kernel
from dxq.stats import gpd
from dxq.stats.candidates import (
    COMPILED_FAMILIES,
    FIT_COLUMNS,
    LOGLIK,
    N_EXCEED,
    SCALE,
    SHAPE,
    THRESHOLD,
    Candidate,
    Floats,
)
from dxq.stats.lanes import inlined

_EMPIRICAL, _TOP, _QUANTILE, _PWM, _HILL = range(len(COMPILED_FAMILIES))

# Counts such as n·t are compared with whole numbers, which rounding must not push them past.
SNAP = 1e-9


@kernel()
def depth_needed(rules: Floats, size: int, t: float) -> int:
    """How many of the largest values the candidates read, at tail probabilities up to t."""
    depth = size * t
    for c in range(len(rules)):
        depth = max(depth, size * (1.0 - rules[c, 1]) if rules[c, 0] == _QUANTILE else rules[c, 1])
    return int(min(float(size), depth + 3.0))


@inlined
def _value_at(top: Floats, rank: float) -> float:
    """Interpolate at a rank counted from 0, the maximum."""
    below = math.ceil(rank - SNAP)
    if below - rank <= SNAP:  # else rounding leaves an excess of 1e-13, which wrecks the fit
        return top[below]
    return top[below] + (below - rank) * (top[below - 1] - top[below])


@inlined
def _threshold(top: Floats, size: int, family: float, parameter: float) -> tuple[float, int]:
    """A candidate's threshold, and the number of values strictly above it."""
    rank = (size - 1) * (1.0 - parameter) if family == _QUANTILE else min(parameter, size - 1.0)
    u, m = _value_at(top, rank), math.ceil(rank - SNAP)
    while m > 0 and top[m - 1] <= u:
        m -= 1
    return u, m


@kernel()
def fit_all(top: Floats, size: int, rules: Floats, fits: Floats) -> None:
    """Fill `fits`, a table with FIT_COLUMNS."""
    for c in range(len(rules)):
        family = rules[c, 0]
        u = count = shape = scale = loglik = math.nan
        if family != _EMPIRICAL:
            u, m = _threshold(top, size, family, rules[c, 1])
            count = m
            if m > 0 and family == _PWM:
                shape, scale = gpd.fit_moments(top, m, u)
            elif m > 0 and family == _HILL:
                shape, scale = gpd.fit_hill(top, m, u)
            elif m > 0:
                twin = 0
                while twin < c and (fits[twin, THRESHOLD] != u or rules[twin, 0] > _QUANTILE):
                    twin += 1
                if twin < c:
                    shape, scale = fits[twin, SHAPE], fits[twin, SCALE]
                else:
                    shape, scale = gpd.fit_likelihood(top, m, u)
                loglik = -m * (math.log(scale) + shape + 1.0)
        fits[c, THRESHOLD], fits[c, N_EXCEED] = u, count
        fits[c, SHAPE], fits[c, SCALE], fits[c, LOGLIK] = shape, scale, loglik


@kernel()
def empirical(top: Floats, size: int, t: float) -> float:
    """The maximum if size·t < 1, else the linearly interpolated quantile."""
    return top[0] if size * t < 1.0 - SNAP else _value_at(top, (size - 1) * t)


@kernel()
def predict_all(top: Floats, size: int, fits: Floats, t: float, predictions: Floats) -> None:
    """Fill `predictions` with each candidate's quantile at the tail probability t."""
    fallback = empirical(top, size, t)
    for c in range(len(fits)):
        m = fits[c, N_EXCEED]
        if m > size * t * (1.0 + SNAP):
            rarity = m / (size * t)
            predictions[c] = gpd.level(fits[c, THRESHOLD], fits[c, SHAPE], fits[c, SCALE], rarity)
        else:
            predictions[c] = fallback


def rule_table(candidates: list[Candidate]) -> Floats:
    rows = [(COMPILED_FAMILIES.index(family), parameter) for family, parameter in candidates]
    return np.array(rows, dtype=np.float64).reshape(-1, 2)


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
