"""The kernels that ask a weighted mixture of fits for a level, or for the rarity of one.

A rank is an expected count among n + 1 new values, so the tail probability t has rank (n + 1)·t.
Under its threshold a fit is the empirical distribution. The layouts are those of `quadrature`.
"""

import math

import numpy as np

from dxq.jit import entry, inlined
from dxq.stats.candidates import Floats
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
    to_int,
    total,
    where_positive,
)
from dxq.stats.quadrature import (
    ANCHOR,
    CAPPED,
    COUNT,
    FIT_SIZE,
    FITS,
    GAMMA_SHAPE,
    INVERSE_SCALE,
    KNOWN,
    MASS,
    ORIGIN,
    ROBUST_SHARE,
    ROUNDING,
    SCALE,
    SHAPE,
    SHARE,
    SIZE,
    THETA,
    UNIT,
    VARIANCE,
    WEIGHT,
)

# The questions asked at each target, in order. `robust` is a percentile under its own prior, which
# the next two keep within percentiles of the posterior. Each but CALIBRATED has a normal score.
_SHRUNK, _AT_LEAST, ROBUST, CALIBRATED, LOWER, UPPER, QUESTIONS = range(7)
# The normal distribution's log odds at z are z·(a + b·z²), to within 0.0002 in probability.
_A, _B = 1.5976, 0.070566
_FARTHEST = 230.0  # the search ends at e^230 times the height of the tail, so levels stay finite
_SETTLED = 3e-3  # from a miss this small, one more step mostly comes within 1e-4

# The values; the fits, their number, and the field with their shares; the most excesses of any
# that has a share; and the likeliest of them.
_Mixture = tuple[Pointer, Pointer, int, int, int, Pointer]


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
def _mixture(values: Pointer, fits: Pointer, size: int, field: int) -> _Mixture:
    lowest, likeliest = 0.0, fits
    for i in range(size):
        fit = row(fits, i * FIT_SIZE)
        lowest = fit[COUNT] if fit[field] > 0.0 else lowest
        likeliest = fit if fit[field] > likeliest[field] else likeliest
    return values, fits, size, field, to_int(lowest), likeliest


@inlined
def _log_excess(mixture: _Mixture, level: float, rank: float, noise: float) -> float:
    """How far a level is too low for a rank. It falls as the level rises.

    With a `noise` of 0 it is the log of the level's expected rank over that rank. Otherwise it is
    the log odds that the true quantile is higher, where a count k has a variance of `noise`·k.
    """
    values, fits, size, field, lowest, _ = mixture
    sums, observed = fill(0.0), 0.0
    for i in range(size):
        fit = row(fits, i * FIT_SIZE)
        if fit[field] == 0.0:
            continue
        edge, excess = fit[COUNT] + 1.0, level - values[to_int(fit[COUNT])]
        if excess < 0.0 and observed == 0.0:
            observed = _rank_of(values, lowest, level)
        rarity = (observed if excess < 0.0 else edge) / rank
        theta, shape = load(fit, THETA), load(fit, GAMMA_SHAPE)
        base, inverse = theta * fmax(excess, 0.0) + 1.0, 1.0 / shape
        hazard = where_positive(base, log(base) * (load(fit, INVERSE_SCALE) / theta), 1e100)
        if noise == 0.0:
            # Averaged over the gamma law of λ, the survival exp(-hazard) is a power.
            chance = exp(0.0 - shape * log(hazard * inverse + 1.0)) * rarity
        else:
            # The quantile is higher if the hazard falls short of the log rarity. Both are unsure,
            # and this variance gives the hazard the skew of its gamma law.
            needed, third = math.log(rarity), inverse * (1 / 3)
            hazard = hazard - hazard * third
            variance = hazard * (hazard + 2.0 * fmax(needed, 0.0)) * third
            z = (hazard - needed) / sqrt(variance + noise / fmax(edge, rank))
            chance = 1.0 / (1.0 + exp(fmin(z * (_A + _B * z * z), 700.0)))
        sums = sums + load(fit, MASS) * chance * fit[field]
    found = fmax(total(sums), 1e-30)
    return math.log(found if noise == 0.0 else found / fmax(1.0 - found, 1e-14))


@inlined
def _solve(
    mixture: _Mixture, rank: float, noise: float, z: float, side: float, start: float
) -> float:
    """The level above the lowest threshold, by the secant method within a bracket.

    If `side` is 1 or -1, `start` is returned unless the level lies on that side of it.
    """
    values, _, _, _, lowest, fit = mixture
    base = values[lowest]
    height = fmax(values[2] - base, 1e-40)
    # The search is over log(1 + excess/height). The likeliest fit gives a start and a first slope.
    shape, reach = fit[SHAPE], math.log((fit[COUNT] + 1.0) / rank)
    bend = fmin(0.5 * reach * reach, 3.0 * abs(reach))
    doubt = (1.0 + reach * reach) / fmax(fit[COUNT], rank) + fit[VARIANCE] * bend * bend
    reach += z * math.sqrt(doubt) if noise > 0.0 else 0.5 * doubt
    growth = math.exp(fmin(shape * reach, 200.0))
    excess = values[to_int(fit[COUNT])] - base + fit[SCALE] * (growth - 1.0) / shape
    side *= start > base
    excess = start - base if side != 0.0 else fmax(excess, 0.01 * height)
    guess, low, high = fmin(math.log1p(excess / height), _FARTHEST), 0.0, _FARTHEST
    slope = fit[SCALE] * growth / (height + excess) * (0.6 * math.sqrt(doubt) if noise > 0 else 1.0)
    move = missed = 0.0
    for step in range(200):
        level = base + height * math.expm1(guess)
        miss = _log_excess(mixture, level, rank, noise) + z * (_A + _B * z * z)
        if step == 0 and side * miss < 0.0:
            return start
        low, high = (guess, high) if miss > 0.0 else (low, guess)
        move = miss * (move / (missed - miss) if step > 0 else fmax(slope, 1e-3))
        usable, settled = low <= guess + move <= fmin(high, 3.0 * guess), abs(miss) < _SETTLED
        # Every so often the bracket is halved, in case the secant converges slowly.
        if not usable or (step >= 6 and step & 1 == 0):
            move = 0.0 if settled else fmin(0.5 * (low + high), 3.0 * guess) - guess
        guess, missed = guess + move, miss
        if (settled and step > 0) or high - low < 1e-12:
            break
    return base + height * math.expm1(guess)


@inlined
def _as_reading(
    level: float, j: int, question: int, top: Pointer, steps: Pointer, facts: Pointer
) -> float:
    """A level that lies under the j-th value from 0, in the data's units and allowing for steps.

    The fits are to unrounded values, but new data will be rounded like the old: a level of 1.9
    is exceeded by every count of 2. So the rate and the interval are made to hold for both.
    """
    exact, anchor = facts[ORIGIN] + facts[UNIT] * level, to_int(facts[ANCHOR])
    slack, rounded = 4 * ROUNDING * (abs(exact) + abs(facts[ORIGIN])), exact
    if top[j] - exact > 0.5 * steps[j] + slack and j + 1 < facts[KNOWN]:
        j += 1
    if abs(exact - top[j]) <= 0.5 * steps[j] + slack:
        rounded = top[j]
        if j < facts[CAPPED] or abs(exact - rounded) <= slack:
            return rounded
    elif question >= LOWER and 0.0 < exact - top[anchor] < 1e15 * steps[anchor]:
        # The steps go on beyond the values that show them.
        rounded = top[anchor] + steps[anchor] * to_int((exact - top[anchor]) / steps[anchor] + 0.5)
    if question == ROBUST:
        return rounded
    return fmin(exact, rounded) if question == LOWER else fmax(exact, rounded)


@entry
def solve_levels(
    tops: Floats,
    rows: Floats,
    all_facts: Floats,
    all_fits: Floats,
    scores: Floats,
    all_t: Floats,
    orders: np.ndarray,
    levels: Floats,
) -> None:
    """Fill `levels` by cell, target and question from ROBUST on. `orders` sorts t, falling."""
    (_, depth), (_, targets) = tops.shape, all_t.shape
    for cell in range(len(tops)):
        top, values, facts = row(tops, cell), row(rows, cell), row(all_facts, cell)
        last, size, before = to_int(facts[KNOWN]) - 1, to_int(facts[FITS]), -1
        for i in range(targets):
            target = row(orders, cell)[i]
            t, found, level = row(all_t, cell)[target], row(row(levels, cell), 4 * target), 0.0
            if last < 0 or not t > 0.0:
                continue
            rank, noise = t * (facts[SIZE] + 1.0), fmax(1.0 - t, 1e-9) / facts[WEIGHT]
            for question in range(QUESTIONS):
                field = ROBUST_SHARE if question == _SHRUNK else SHARE
                mixture = _mixture(values, row(all_fits, cell), size, field)
                _, _, _, _, lowest, _ = mixture
                z = row(scores, question)[0] * (size > 0)
                side = 1.0 * (question == _AT_LEAST) - 1.0 * (question == ROBUST)
                place = rank * math.exp(-z * math.sqrt(noise / fmax(lowest + 1.0, rank))) - 1.0
                if place < lowest and size > 0:
                    new = _solve(mixture, rank, noise * (question != CALIBRATED), z, side, level)
                else:
                    place = fmin(fmax(place, 0.0), last)
                    j = to_int(place)
                    new = values[j] + (place - j) * (values[fmin(j + 1, last)] - values[j])
                level = new if side * (new - level) >= 0.0 else level
                if question >= ROBUST:
                    j = to_int(fmin(fmax(_rank_of(values, last, level) - 1.0, 0.0), last))
                    new = _as_reading(level, j, question, top, row(values, depth), facts)
                    # A level just under a cap would be exceeded by every value that reaches it.
                    at_cap = new > top[0] or (rank <= facts[CAPPED] and question != LOWER)
                    new = top[0] if at_cap and facts[CAPPED] > 0.0 else new
                    if question >= LOWER:
                        new = fmin(new, found[0]) if question == LOWER else fmax(new, found[0])
                    # On a flat curve, the solver's last digits could put a rarer level lower.
                    if before >= 0:
                        new = fmax(row(levels, cell)[4 * before + question - ROBUST], new)
                    found[question - ROBUST] = new
            before = target


@entry
def solve_probabilities(
    tops: Floats, rows: Floats, all_facts: Floats, fits: Floats, numbers: Floats
) -> None:
    """Overwrite the levels in `numbers`, by cell, with their tail probabilities."""
    for cell in range(len(tops)):
        top, values, facts = row(tops, cell), row(rows, cell), row(all_facts, cell)
        mixture = _mixture(values, row(fits, cell), to_int(facts[FITS]), SHARE)
        last, lowest = to_int(facts[KNOWN]) - 1, mixture[4]
        for i in range(numbers.shape[1]):
            value = row(numbers, cell)[i]
            level = fmin((value - facts[ORIGIN]) / facts[UNIT], 1e150)
            if last < 0 or not value >= top[last]:
                rank = math.nan
            elif value > top[0] and (lowest == 0 or facts[CAPPED] > 0.0):
                rank = 0.0
            elif lowest > 0 and level > values[lowest]:
                rank = fmax(math.exp(_log_excess(mixture, level, 1.0, 0.0)), facts[CAPPED])
            else:
                rank = fmax(_rank_of(values, last, level), 1.0)
            row(numbers, cell)[i] = rank / (facts[SIZE] + 1.0)


@entry
def add_shapes(facts: Floats, fits: Floats, first: float, step: float, mass: Floats) -> None:
    """Add each cell's posterior of the shape to its row of `mass`, a grid from `first` by `step`.

    A node is spread as a triangle that has the variance of its gamma law and reaches at least to
    its neighbours. What lies off the grid goes to the nearer end.
    """
    last = mass.shape[1] - 1
    for cell in range(len(fits)):
        sums = row(mass, cell)
        for i in range(to_int(row(facts, cell)[FITS])):
            fit = row(row(fits, cell), i * FIT_SIZE)
            for node in range(WIDTH if fit[SHARE] > 0.0 else 0):
                share, other = fit[SHARE] * fit[MASS + node], node + 1 if node == 0 else node - 1
                if share < 1e-6:
                    continue
                shape = fit[THETA + node] / fit[INVERSE_SCALE + node]
                gap = shape - fit[THETA + other] / fit[INVERSE_SCALE + other]
                spread = 6.0 * shape * shape / fit[GAMMA_SHAPE + node]
                # The mean of 1/λ lies above its value at the mean of λ.
                place = (shape + shape / (fit[GAMMA_SHAPE + node] - 1.0) - first) / step
                place = fmin(fmax(place, 0.0), last)
                reach = fmax(math.sqrt(fmax(gap * gap, spread)) / step, 1.0)
                start = to_int(fmax(place - reach + 1.0, 0.0))
                stop, area = to_int(fmin(place + reach, last)) + 1, 0.0
                for j in range(start, stop):
                    area += reach - abs(j - place)
                for j in range(start, stop):
                    sums[j] += fmax(reach - abs(j - place), 0.0) * share / area
