"""The kernels that ask a weighted mixture of fits for a level, or for the rarity of one.

A rank is an expected count among n + 1 new values, so the tail probability t has rank (n + 1)·t.
Under its threshold a fit is the empirical distribution. The layouts are those of `quadrature`.
"""

import math

import numpy as np

from dxq.stats.candidates import Floats
from dxq.jit import entry, inlined
from dxq.stats.lanes import (
    WIDTH,
    Pointer,
    exp,
    fill,
    fmax,
    fmin,
    load,
    log,
    row,
    sqrt,
    total,
    where_positive,
)
from dxq.stats.quadrature import (
    COUNT,
    FIT_SIZE,
    GAMMA_SHAPE,
    INVERSE_SCALE,
    KNOWN,
    MASS,
    SIZE,
    STEPS,
    THETA,
    VALUES,
    WEIGHT,
)

# In place of a percentile's normal score: ask for the level that new values exceed at the rank.
PREDICTIVE = math.inf
# The normal distribution's log odds at z are z·(a + b·z²), to within 0.0002 in probability.
_A, _B = 1.5976, 0.070566
_LATTICE = 2.0**28
_FARTHEST = 230.0  # the search ends at e^230 times the height of the tail, so levels stay finite

# Values with ties spread, fits, their weights, the number of fits, and the lowest one's excesses.
_Mixture = tuple[Pointer, Pointer, Pointer, int, int]


@inlined
def _rank_of(values: Pointer, last: int, level: float) -> float:
    """The rank of a level between the values 0 and `last`, by linear interpolation."""
    above, below = 0, last
    while below - above > 1:
        middle = (above + below) >> 1
        if values[middle] > level:
            above = middle
        else:
            below = middle
    return below + (values[above] - level) / fmax(values[above] - values[below], 1e-300)


@inlined
def _lowest(fits: Pointer, weights: Pointer, size: int) -> int:
    """The most excesses of any fit that has weight."""
    lowest = 0.0
    for i in range(size):
        lowest = fmax(lowest, fits[i * FIT_SIZE + COUNT] * (weights[i] > 0.0))
    return np.int64(lowest)


@inlined
def _log_excess(mixture: _Mixture, level: float, rank: float, noise: float) -> float:
    """How far a level is too low for a rank. It falls as the level rises.

    With a `noise` of 0 it is the log of the level's expected rank over that rank. Otherwise it is
    the log odds that the true quantile is higher, where a count k has a variance of `noise`·k.
    """
    values, fits, weights, size, lowest = mixture
    sums, observed = fill(0.0), 0.0
    for i in range(size):
        if weights[i] == 0.0:
            continue
        fit = row(fits, i * FIT_SIZE)
        edge, excess = fit[COUNT] + 1.0, level - values[np.int64(fit[COUNT])]
        if excess < 0.0 and observed == 0.0:
            observed = _rank_of(values, lowest, level)
        rarity = (observed if excess < 0.0 else edge) / rank
        theta, shape = load(fit, THETA), load(fit, GAMMA_SHAPE)
        base = theta * fmax(excess, 0.0) + 1.0
        hazard = where_positive(base, log(base) * load(fit, INVERSE_SCALE) / theta, 1e100)
        if noise == 0.0:
            # Averaged over the gamma law of λ, the survival exp(-hazard) is a power.
            chance = exp(0.0 - shape * log(hazard / shape + 1.0)) * rarity
        else:
            # The quantile is higher if the hazard falls short of the log rarity. Both are unsure,
            # and this variance gives the hazard the skew of its gamma law.
            needed, third = math.log(rarity), (1 / 3) / shape
            hazard = hazard - hazard * third
            variance = hazard * (hazard + 2.0 * fmax(needed, 0.0)) * third
            z = (hazard - needed) / sqrt(variance + noise / fmax(edge, rank))
            chance = 1.0 / (1.0 + exp(fmin(z * (_A + _B * z * z), 700.0)))
        sums = sums + load(fit, MASS) * chance * weights[i]
    found = fmax(total(sums), 1e-30)
    return math.log(found if noise == 0.0 else found / fmax(1.0 - found, 1e-14))


@inlined
def _solve(mixture: _Mixture, rank: float, noise: float, z: float) -> float:
    """The level above the lowest threshold, by the secant method within a bracket."""
    values, edge = mixture[0], mixture[4] + 1.0
    base = values[mixture[4]]
    height = fmax(values[2] - base, 1e-40)
    # The search is over log(1 + excess/height), and starts as if the tail were exponential.
    reach = fmax(math.log(edge / rank) + z * math.sqrt(fmin(noise / rank, noise / 3)), 0.01)
    guess = math.log(1.0 + reach / math.log(edge / 3))
    low, high, before, missed, steps = 0.0, _FARTHEST, 0.0, reach * (1 + 2 * (noise > 0.0)), 0
    while steps < 200:
        level = base + height * math.expm1(guess)
        miss = _log_excess(mixture, level, rank, noise) + z * (_A + _B * z * z)
        if miss > 0.0:
            low = guess
        else:
            high = guess
        move = miss * (guess - before) / (missed - miss)
        settled = abs(miss * move) < 1e-13 and abs(miss) < 1e-5
        # Every so often the bracket is halved, in case the secant creeps.
        if not (settled or (low < guess + move < fmin(high, 3 * guess) and steps % 6 != 5)):
            move = fmin((low + high) / 2, 3 * guess) - guess
        before, missed, guess, steps = guess, miss, guess + move, steps + 1
        if settled or high - low < 1e-11:
            break
    # Where the curve is flat, the solver's last digits could put a rarer level lower.
    return base + height * math.expm1(np.int64(guess * _LATTICE + 1.0) / _LATTICE)


@entry
def solve_levels(
    rows: Floats,
    all_facts: Floats,
    fits: Floats,
    weights: Floats,
    scores: Floats,
    ranks: Floats,
    levels: Floats,
) -> None:
    """Fill `levels` by cell, question and target: a level, and which value it rounds to or -1.

    A question has a row of `weights` in each cell, and a normal score or PREDICTIVE in `scores`.
    """
    depth, questions, size, targets = rows.shape[2], len(scores), weights.shape[2], ranks.shape[1]
    for task in range(len(rows) * questions):
        cell, question = task // questions, task % questions
        readings, facts = row(rows, cell), row(all_facts, cell)
        values, steps = row(readings, VALUES * depth), row(readings, STEPS * depth)
        shares, last = row(row(weights, 0), task * size), np.int64(facts[KNOWN]) - 1
        lowest = _lowest(row(fits, cell), shares, size)
        mixture = (values, row(fits, cell), shares, size, lowest)
        score = row(scores, question)[0]
        z = 0.0 if score == PREDICTIVE else score
        for target in range(targets):
            rank, found = (
                row(ranks, cell)[target],
                row(row(levels, 0), 2 * (task * targets + target)),
            )
            if last < 0 or not rank > 0.0:
                continue
            noise = fmax(1.0 - rank / (facts[SIZE] + 1.0), 1e-9) / facts[WEIGHT]
            place = rank * math.exp(-z * math.sqrt(noise / fmax(lowest + 1.0, rank))) - 1.0
            if place < lowest and lowest > 0:
                level = _solve(mixture, rank, noise * (score != PREDICTIVE), z)
                place = _rank_of(values, lowest, level) - 1.0
                j = np.int64(fmax(place, 0.0))
            else:
                place = fmin(fmax(place, 0.0), last)
                j = np.int64(place)
                level = values[j] + (place - j) * (values[fmin(j + 1, last)] - values[j])
            if 2 * abs(level - readings[j]) > steps[j]:
                j = fmin(j + 1, last)
            found[0], found[1] = level, j if 2 * abs(level - readings[j]) <= steps[j] else -1


@entry
def solve_ranks(rows: Floats, facts: Floats, fits: Floats, weights: Floats, levels: Floats) -> None:
    """Overwrite `levels`, by cell, with their expected ranks: NaN under the values known."""
    for cell in range(len(rows)):
        values = row(row(rows, cell), VALUES * rows.shape[2])
        size, last = weights.shape[1], np.int64(facts[cell, KNOWN]) - 1
        lowest = _lowest(row(fits, cell), row(weights, cell), size)
        mixture = (values, row(fits, cell), row(weights, cell), size, lowest)
        for i in range(levels.shape[1]):
            level, rank = levels[cell, i], math.nan
            if lowest > 0 and level > values[lowest]:
                rank = math.exp(_log_excess(mixture, fmin(level, 1e150), 1.0, 0.0))
            elif last >= 0 and level >= values[0]:
                rank = 1.0 * (level == values[0])
            elif last > 0 and level >= values[last]:
                rank = _rank_of(values, last, level)
            levels[cell, i] = rank


@entry
def add_shapes(fits: Floats, weights: Floats, first: float, step: float, mass: Floats) -> None:
    """Add each cell's posterior of the shape to its row of `mass`, a grid from `first` by `step`.

    A node is spread as a triangle that has the variance of its gamma law and reaches at least to
    its neighbours. What lies off the grid goes to the nearer end.
    """
    last = mass.shape[1] - 1
    for cell in range(len(fits)):
        shares, sums = row(weights, cell), row(mass, cell)
        for i in range(weights.shape[1]):
            fit = row(row(fits, cell), i * FIT_SIZE)
            for node in range(WIDTH if shares[i] > 0.0 else 0):
                share, other = shares[i] * fit[MASS + node], node + 1 if node == 0 else node - 1
                if share < 1e-6:
                    continue
                shape = fit[THETA + node] / fit[INVERSE_SCALE + node]
                gap = shape - fit[THETA + other] / fit[INVERSE_SCALE + other]
                spread = 6.0 * shape * shape / fit[GAMMA_SHAPE + node]
                # The mean of 1/λ lies above its value at the mean of λ.
                place = (shape + shape / (fit[GAMMA_SHAPE + node] - 1.0) - first) / step
                place = fmin(fmax(place, 0.0), last)
                reach = fmax(math.sqrt(fmax(gap * gap, spread)) / step, 1.0)
                start = np.int64(fmax(place - reach + 1.0, 0.0))
                stop, area = np.int64(fmin(place + reach, last)) + 1, 0.0
                for j in range(start, stop):
                    area += reach - abs(j - place)
                for j in range(start, stop):
                    sums[j] += fmax(reach - abs(j - place), 0.0) * share / area
