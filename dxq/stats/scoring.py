"""The kernel that fits the compiled candidates and scores them, on a sample or across its folds.

`top` holds the largest values of a sample of `size`, in descending order. `rules` has a row per
candidate: its position in COMPILED_FAMILIES, and its parameter.

At tail probability t the quantile score of a prediction q is t(q - x) + max(x - q, 0). Its mean
therefore needs only the mean of the validation part and the few values above q. Sums are taken from
an `origin` within the data, so that a large shift costs no digits.
"""

import math

import numpy as np
from numpy.typing import NDArray

from dxq.jit import entry, inlined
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
from dxq.stats.lanes import Pointer, fmax, fmin, row, to_int

Labels = NDArray[np.int16]

_EMPIRICAL, _TOP, _QUANTILE, _PWM, _HILL = range(len(COMPILED_FAMILIES))
_FIT_WIDTH = len(FIT_COLUMNS)
# What a fold trains on: itself, the other folds, or (as the only fold) the sample that it scores.
ONE_FOLD, OTHER_FOLDS, WHOLE = range(3)

# Counts such as n·t are compared with whole numbers, which rounding must not push them past.
SNAP = 1e-9


def rule_table(candidates: list[Candidate]) -> Floats:
    rows = [(COMPILED_FAMILIES.index(family), parameter) for family, parameter in candidates]
    return np.array(rows, dtype=np.float64).reshape(-1, 2)


def reach(rules: Floats) -> tuple[float, float]:
    """The greatest share of a sample, and the greatest count, above any rule's threshold."""
    by_share = rules[:, 0] == _QUANTILE
    return float(1 - rules[by_share, 1].min(initial=1)), float(rules[~by_share, 1].max(initial=0))


@inlined
def depth_needed(share: float, most: float, size: int) -> int:
    """How many of the largest values the candidates read. `share` covers the targets too."""
    depth = (size * share if size * share > most else most) + 3.0
    return math.floor(depth) if depth < size else size


@inlined
def _value_at(top: Pointer, rank: float) -> float:
    """Interpolate at a rank counted from 0, the maximum."""
    below = math.ceil(rank - SNAP)
    if below - rank <= SNAP:  # else rounding leaves an excess of 1e-13, which distorts the fit
        return top[below]
    return top[below] + (below - rank) * (top[below - 1] - top[below])


@inlined
def empirical(top: Pointer, size: int, t: float) -> float:
    """The maximum if size·t < 1, else the linearly interpolated quantile."""
    return _value_at(top, 0.0 if size * t < 1.0 - SNAP else (size - 1) * t)


@inlined
def _fit_all(top: Pointer, size: int, rules: Pointer, count: int, fits: Pointer) -> None:
    """Fill `fits`, a table with FIT_COLUMNS."""
    for c in range(count):
        family, parameter, fit = rules[2 * c], rules[2 * c + 1], row(fits, c * _FIT_WIDTH)
        rank = (size - 1) * (1.0 - parameter) if family == _QUANTILE else fmin(parameter, size - 1)
        u, m = _value_at(top, rank), math.ceil(rank - SNAP)
        while m > 0 and top[m - 1] <= u:
            m -= 1
        shape = scale = loglik = math.nan
        if m > 0 and family == _PWM:
            shape, scale = gpd.fit_moments(top, m, u)
        elif m > 0 and family == _HILL:
            shape, scale = gpd.fit_hill(top, m, u)
        elif m > 0:
            twin = 0
            while twin < c and (fits[twin * _FIT_WIDTH] != u or rules[2 * twin] > _QUANTILE):
                twin += 1
            if twin < c:
                shape, scale = fits[twin * _FIT_WIDTH + SHAPE], fits[twin * _FIT_WIDTH + SCALE]
            else:
                shape, scale = gpd.fit_likelihood(top, m, u)
            loglik = -m * (math.log(scale) + shape + 1.0)
        fit[THRESHOLD], fit[N_EXCEED], fit[SHAPE], fit[SCALE], fit[LOGLIK] = (
            u,
            m,
            shape,
            scale,
            loglik,
        )
        if family == _EMPIRICAL:
            fit[THRESHOLD] = fit[N_EXCEED] = math.nan


@inlined
def _mean_loss(
    q: float, t: float, size: float, total: float, above: int, total_above: float
) -> float:
    """`q` and both totals are measured from the origin; `above` values exceed q."""
    slope = t * size - above
    if abs(slope) < SNAP * above:  # the loss is flat here, so candidates must tie exactly
        slope = 0.0
    return (
        fmax(slope * q + (total_above - t * total), 0.0) / size if abs(q) < math.inf else math.inf
    )


@entry
def score_folds(
    top: Floats,
    top_labels: Labels,
    folds: Floats,
    origin: float,
    rules: Floats,
    trial: Floats,
    training: int,
    share: float,
    most: float,
    part: Floats,
    fits: Floats,
    results: Floats,
) -> bool:
    """Add the loss, averaged over folds, to `results[0]` by trial probability and candidate.

    `folds` has each fold's size and total, and `share` and `most` are the `reach` of the rules at
    the trial probabilities. `part` is room for the values that they read. The last fold leaves its
    `fits`, and its predictions in `results[1]`.

    Returns False, with the results spoilt, if `top` holds too few values of some training part.
    """
    values, labels, chosen, known = row(top, 0), row(top_labels, 0), row(part, 0), len(top)
    count, losses, predictions = len(rules), row(results, 0), row(results, 1)
    n = total = 0.0
    for fold in range(len(folds)):
        n, total = n + row(folds, fold)[0], total + row(folds, fold)[1]
    for fold in range(len(folds)):
        held, held_total, found, i = row(folds, fold)[0], row(folds, fold)[1], 0, 0
        if training == ONE_FOLD:
            held, held_total = n - held, total - held_total
        size = to_int(n if training == WHOLE else n - held)
        depth = depth_needed(share, most, size)
        while found < depth and i < known:
            chosen[found] = values[i]  # kept only if it belongs: no branch to mispredict
            found += (labels[i] == fold) != (training == OTHER_FOLDS)
            i += 1
        if found < depth:
            return False
        _fit_all(chosen, size, row(rules, 0), count, row(fits, 0))
        for j in range(len(trial)):
            t = row(trial, j)[0]
            for c in range(count):
                fit = row(fits, c)
                if fit[N_EXCEED] > size * t * (1.0 + SNAP):
                    q = gpd.level(
                        fit[THRESHOLD], fit[SHAPE], fit[SCALE], fit[N_EXCEED] / (size * t)
                    )
                else:
                    q = empirical(chosen, size, t)
                above, total_above, i = 0, 0.0, 0
                while i < known and values[i] > q:
                    held_out = (labels[i] == fold) != (training == ONE_FOLD)
                    above += held_out
                    total_above += (values[i] - origin) * held_out
                    i += 1
                loss = _mean_loss(q - origin, t, held, held_total, above, total_above)
                losses[j * count + c] += loss / len(folds)
                predictions[j * count + c] = q
    return True


@inlined
def _mix(state: np.uint64) -> np.uint64:
    """The output function of SplitMix64 (Steele, Lea and Flood 2014)."""
    state = (state ^ (state >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    state = (state ^ (state >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return state ^ (state >> np.uint64(31))


@entry
def fill_folds(
    values: Floats, origin: float, shuffle: bool, seed: np.uint64, labels: Labels, folds: Floats
) -> None:
    """Sum each fold's size and total. With `shuffle`, first fill `labels` with i mod k, shuffled.

    That is faster than NumPy's shuffle, and the same in every version of it.
    """
    numbers, dealt, sums, k = row(values, 0), row(labels, 0), row(folds, 0), len(folds)
    state, label = _mix(_mix(seed) + np.uint64(k)), 0
    for i in range(len(values) * shuffle):
        state += np.uint64(0x9E3779B97F4A7C15)
        other = ((_mix(state) >> np.uint64(32)) * np.uint64(i + 1)) >> np.uint64(32)
        dealt[i] = dealt[other]
        dealt[other] = np.int16(label)
        label = label + 1 if label + 1 < k else 0
    for i in range(len(values)):
        fold = row(sums, 2 * dealt[i])
        fold[0] += 1.0
        fold[1] += numbers[i] - origin
