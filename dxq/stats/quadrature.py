"""The kernel that fits the posterior: a GPD at each threshold, and each one's posterior weight.

The prior is normal on ξ and 1/σ on σ. With θ = ξ/σ and λ = 1/σ, the likelihood of m excesses y is
λ^m exp(-λ·S/θ - S), where S = Σ log(1 + θy). Given θ that is a gamma density in λ, and stays close
to one when the prior is multiplied in. So only θ needs a grid, which has a node in each lane.

A threshold stands for the claim that one GPD holds above it and no further. Every claim is made
to explain the same values: those above its threshold by the GPD, and each band between two lower
thresholds by a scale and a shape of the band's own. A threshold that is too low then loses to
the ones above it, by Bayes' rule.
"""

import math

import numpy as np

from dxq.jit import entry, inlined
from dxq.stats.candidates import Floats
from dxq.stats.lanes import (
    WIDTH,
    Lanes,
    Pointer,
    exp,
    fill,
    fmax,
    fmin,
    highest,
    load,
    log,
    pack,
    row,
    store,
    to_int,
    total,
    where_positive,
)

# The values fitted. Only in a short sample can a threshold with more excesses be of any use.
TOP_SIZE, LONG_TOP_SIZE, SHORT = 2049, 1025, 4096
# The odds of exceeding a threshold grow by _STEP from one to the next, between these bounds.
_FEWEST_EXCESSES, _DEEPEST_SHARE, _STEP, MOST_THRESHOLDS = 10, 0.9, 1.5, 21
_FEWEST_FITTED = 4
# An extremal index above this is within the noise of its estimate on independent values.
_INDEPENDENT = 0.85
_LEAST_WEIGHT = 0.15

# This many ties at the very top can be a cap, such as a timeout, above which nothing lies.
CAP_TIES = 10
_CAP_STEP = 1e-6
# Values that differ only by floating-point error, like 0.1 + 0.2 and 0.3, are ties too.
ROUNDING = 5e-16
# Fewer equal values than this are chance, and no sign that new ones will equal them too.
_COMMON = 3

# A cell has two rows by rank: its values as (x - ORIGIN)/UNIT with ties spread, and the step that
# each was rounded to, or 0 where none shows. Its facts are: how many values it has, and how many
# are known; the power of its likelihood; the ties at a cap; the highest value that shows a step;
# the number of its fits; and the fit at the middle one of the thresholds.
ORIGIN, UNIT, SIZE, KNOWN, WEIGHT, CAPPED, ANCHOR, FITS = range(8)
MIDDLE_THRESHOLD, MIDDLE_COUNT, MIDDLE_SHAPE, MIDDLE_SCALE, FACTS = range(8, 13)
# A fit is WIDTH floats each of θ, its probability, and the shape and mean of λ's gamma law. Then
# come its number of excesses, log evidence and share of the posterior and of `robust`; the mean
# and variance of its shape and its mean scale; and the ends of its grid.
THETA, MASS, GAMMA_SHAPE, INVERSE_SCALE, COUNT = range(0, 5 * WIDTH, WIDTH)
EVIDENCE, SHARE, ROBUST_SHARE, SHAPE, VARIANCE, SCALE, _LOW, _HIGH, FIT_SIZE = range(65, 74)

# The grid is even in log(1 + θ·max y), within these ends. It spans the nodes whose log density is
# within _NEGLIGIBLE of the peak.
_LOWEST, _HIGHEST = -24.0, 100.0
_NEGLIGIBLE = 6.0
_MOST_ZOOMS = 12
_LAST = WIDTH - 1.0
_NODES = tuple(map(float, range(WIDTH)))

# The constants from here to _UNLIKE were chosen by simulation, for n from 65 to 86,400.
# The log odds, before the data, that the GPD holds through one more band.
_ONE_MORE_BAND = 2.1
# Squared bias over variance grows as k²/n, and can spoil a level before any band shows it. An
# estimate, unlike a rate of exceedance, gains by trading a little bias for less variance.
_DEPTH_COST, _ROBUST_COST = 0.08, 0.003
# That bias comes of a gradual approach to the GPD. A tail that begins abruptly has none, and pays
# no such cost: the next band must refute it by log odds of _ABRUPT, and _ABRUPT_EACH per value.
_ABRUPT, _ABRUPT_EACH, _ABRUPT_BONUS = 4.0, 0.15, 2.0
# The log odds that a unit is unlike the rest of its sweep, so that the learnt prior misleads.
_UNLIKE = -4.0
# No lower threshold is tried once the log odds against one have reached this.
_REFUTED = 12.0
_LEAST_SHARE = 1e-3  # a fit with less, beside the likeliest, is left out

_BAND_SHAPES = np.linspace(-1.5, 1.5, WIDTH)
_BAND_PRIOR = np.exp(-0.5 * (_BAND_SHAPES / 0.7) ** 2)
_BAND_LOG_PRIOR = tuple(np.log(_BAND_PRIOR / _BAND_PRIOR.sum()).tolist())
_BAND_POWERS = tuple((1 + _BAND_SHAPES).tolist())
# Tables by rank, from 1. They are arguments, since numba would copy a global into the code.
_LOG_RANKS = np.log(np.arange(1.0, TOP_SIZE + 1))
_TILTS = np.exp(_LOG_RANKS[:, None] * _BAND_POWERS)


@inlined
def fitted_size(n: int) -> int:
    """How many of the largest of n values are fitted."""
    most = TOP_SIZE if n <= SHORT else LONG_TOP_SIZE
    return most if most < n else n


def fit_block(
    top: Floats, n: np.ndarray, extremal_index: Floats, priors: Floats, learnt: bool
) -> tuple[Floats, Floats, Floats]:
    """Each cell's rows, facts, and fits by rising number of excesses and then by prior.

    `priors` has rows of mean and width: the wide prior; then, if `learnt`, that of a sweep. The
    last row is the one for `robust`.
    """
    rows, facts = np.empty((len(top), 2, top.shape[1])), np.zeros((len(top), FACTS))
    fits = np.empty((len(top), MOST_THRESHOLDS * len(priors), FIT_SIZE))
    facts[:, SIZE], facts[:, WEIGHT] = n, extremal_index
    starts = np.empty(TOP_SIZE + 2, np.int64)
    _fit_cells(top, priors, int(learnt), _LOG_RANKS, _TILTS, starts, rows, facts, fits)
    return rows, facts, fits


@inlined
def _spread_ties(
    top: Pointer, depth: int, log_ranks: Pointer, starts: Pointer, values: Pointer, facts: Pointer
) -> int:
    """Fill a cell's rows, and return how many of the values fitted lie above the least of them.

    A run of equal values would look like a density without bound, so it is spread over the step
    that it was rounded from. A step reaches halfway to the nearer distinct value, and within it
    the log of the rank is linear, as in an exponential tail. The last run stays, for it may be an
    atom, such as dry days, and may go on past the top.
    """
    known, steps = fmin(to_int(facts[SIZE]), depth), row(values, depth)
    while known > 0 and top[known - 1] != top[known - 1]:
        known -= 1
    if known == 0:
        return 0
    size, runs = fmin(fitted_size(to_int(facts[SIZE])), known), 1
    origin, unit = top[size >> 1], top[0] - top[size - 1] if top[0] > top[size - 1] else 1.0
    for j in range(known):
        values[j], steps[j] = (top[j] - origin) / unit, 0.0
    starts[0] = 0
    for j in range(1, size):
        starts[runs] = j  # kept only if a run starts here: no branch to mispredict
        runs += top[j - 1] - top[j] > ROUNDING * (abs(top[j]) + abs(origin))
    starts[runs] = starts[runs + 1] = size
    ties, below, anchor = starts[1], starts[2], 0
    # Counts thin out by some factor at each step. It is a cap if that leaves several values unseen.
    capped = ties >= CAP_TIES and (runs < 3 or 2 * ties * ties >= CAP_TIES * below)
    above = top[ties] - top[below] if runs > 2 else math.inf
    for run in range(runs * (1 < runs < size)):
        first, stop = starts[run], starts[run + 1]
        # A rare reading next above a common one lies on the same steps.
        shows = fmax(stop - first, starts[run + 2] - stop) >= _COMMON
        gap = top[stop - 1] - top[stop] if stop < size else above
        step, above = gap * _CAP_STEP if capped and run == 0 else fmin(gap, above), gap
        if shows or stop - first > 1:
            width, floor = step / unit * (stop < size), math.log(stop + 0.5)
            slope = width / (floor - math.log(first + 0.5))
            anchor = first if shows and steps[anchor] == 0.0 else anchor
            for j in range(first, stop):
                values[j] += slope * (floor - log_ranks[j]) - 0.5 * width
                steps[j] = step * shows
    facts[ORIGIN], facts[UNIT], facts[KNOWN] = origin, unit, known
    facts[CAPPED], facts[ANCHOR] = ties * capped, anchor
    return starts[runs - 1] * (size > _FEWEST_FITTED)


@inlined
def _sum_logs(values: Pointer, m: int, slopes: Lanes, reach: float) -> Lanes:
    """Σ log(1 + slope·y), given that each term lies within ±reach. A run takes one logarithm."""
    logs, u, j, run = fill(0.0), values[m], 0, to_int(600 / fmax(reach, 0.1))
    while j < m:
        product, stop = fill(1.0), fmin(j + run, m)
        while j < stop:
            product = product * (slopes * (values[j] - u) + 1.0)
            j += 1
        logs = logs + log(product)
    return logs


@inlined
def _fit_gamma(
    m: float, theta: Lanes, sums: Lanes, centre: float, width: float
) -> tuple[Lanes, Lanes, Lanes]:
    """Integrate λ out at each θ, by the gamma density with the same peak and curvature in log λ.

    Returns the log of the integral, and the gamma's shape and mean.
    """
    rate, precision = fmax(sums / theta, 1e-300), 1.0 / (width * width)
    mean, curvature, steps = (m - 1.0) / rate, fill(m - 1.0), 0
    while steps < 40:
        shape = theta / mean
        pull = precision * shape * (shape - centre)
        curvature = fmax(rate * mean + pull + precision * shape * shape, 0.5 * (m - 1.0))
        move = (m - 1.0 - rate * mean + pull) / curvature
        mean = mean * (1.0 + fmax(move, 0.0)) / (1.0 - fmin(move, 0.0))
        steps += 1 if total(move * move) > 1e-5 else 40
    miss = theta / mean - centre
    peak = (m - 1.0) * log(mean) - rate * mean - sums - 0.5 * precision * miss * miss
    return peak - 0.5 * log(curvature * (width * width)) + (1 / 12) / curvature, curvature, mean


@inlined
def _integrate(values: Pointer, m: int, weight: float, prior: Pointer, fit: Pointer) -> float:
    """Fill `fit`, moving the ends of its grid until they suit. Returns the log evidence."""
    largest, zooms, nodes = fmax(values[0] - values[m], 1e-200), 0, pack(_NODES)
    low, high = fit[_LOW], fit[_HIGH]
    while True:
        step = (high - low) / _LAST
        places = nodes * step + low
        theta = exp(places) - 1.0
        theta = where_positive(theta * theta - 1e-14, theta, 1e-7)
        sums = _sum_logs(values, m, theta * (1.0 / largest), fmax(-low, high)) * weight
        logs, gamma_shape, mean = _fit_gamma(weight * m, theta, sums, prior[0], prior[1])
        peak = highest(logs + places)
        logs = logs + places - peak
        first = _LAST - highest(where_positive(logs + _NEGLIGIBLE, _LAST - nodes, 0.0))
        last = highest(where_positive(logs + _NEGLIGIBLE, nodes, 0.0))
        under, over = first == 0.0 and low > _LOWEST, last == _LAST and high < _HIGHEST
        high = fmin(low + step * (last + (8.0 if over else 1.5)), _HIGHEST)
        low = fmax(low + step * (first - (8.0 if under else 1.5)), _LOWEST)
        zooms += 1
        if zooms == _MOST_ZOOMS or (last - first >= 7.0 and not (under or over)):
            break
    mass = exp(logs)
    area = total(mass)
    mass, scales = mass * (1.0 / area), 1.0 / mean
    store(fit, THETA, theta * (1.0 / largest))
    store(fit, MASS, mass)
    store(fit, GAMMA_SHAPE, gamma_shape)
    store(fit, INVERSE_SCALE, mean * (1.0 / largest))
    fit[COUNT], fit[_LOW], fit[_HIGH] = m, low, high
    fit[SHAPE], fit[SCALE] = total(mass * scales * theta), total(mass * scales) * largest
    errors = scales * theta - fit[SHAPE]
    fit[VARIANCE] = total(mass * errors * errors)
    return peak + math.log(area * step) - weight * m * math.log(largest)


@inlined
def _band_evidence(values: Pointer, start: int, stop: int, weight: float, tilts: Pointer) -> float:
    """The log evidence of the gaps between two thresholds, with a scale and shape of their own.

    In a GPD tail, the gap under the j-th largest value is close to exponential with a mean in
    proportion to j^-(1 + ξ). The constant of proportion integrates out exactly.
    """
    sums, size = fill(1e-300), weight * (stop - start)
    for j in range(start, stop):
        sums = sums + load(tilts, j * WIDTH) * (values[j] - values[j + 1])
    log_ranks = weight * (math.lgamma(stop + 1.0) - math.lgamma(start + 1.0))
    logs = pack(_BAND_POWERS) * log_ranks - size * log(sums * weight) + pack(_BAND_LOG_PRIOR)
    peak = highest(logs)
    # A band's prior on its scale narrows as it grows, or large bands would always conform.
    return peak + math.log(total(exp(logs - peak)) * math.sqrt(size)) + math.lgamma(size)


@inlined
def _fit_thresholds(
    values: Pointer,
    deepest: int,
    n: float,
    weight: float,
    priors: Pointer,
    count: int,
    tilts: Pointer,
    fits: Pointer,
) -> int:
    """Fit ever lower thresholds under each of `count` priors. Returns how many fits that made."""
    odds, steps = n / deepest - 1.0, 0
    while weight * n / (1.0 + odds * _STEP) >= _FEWEST_EXCESSES and steps < MOST_THRESHOLDS - 1:
        odds, steps = odds * _STEP, steps + 1
    explained, best, before, made = 0.0, -math.inf, 0, 0
    while steps >= 0:
        m = to_int(n / (1.0 + odds) + 0.5)
        if before > 0:
            explained += _band_evidence(values, before, m, weight, tilts) - _ONE_MORE_BAND
        # The factorial turns the density of the excesses into that of their order statistics.
        offset = weight * math.lgamma(m + 1.0) - explained
        for p in range(count):
            fit = row(fits, (made + p) * FIT_SIZE)
            last = row(fit, -count * FIT_SIZE)
            fit[_LOW], fit[_HIGH] = (last[_LOW], last[_HIGH]) if before > 0 else (-6.0, 6.0)
            fit[EVIDENCE] = offset + _integrate(values, m, weight, row(priors, 2 * p), fit)
        evidence = fits[made * FIT_SIZE + EVIDENCE]
        best, before, made, odds = fmax(evidence, best), m, made + count, odds / _STEP
        steps = steps - 1 if evidence > best - _REFUTED else -1
    return made


@inlined
def _normalise(shares: Pointer, size: int) -> None:
    """Turn one field of the fits from log weights into shares that sum to one."""
    peak, whole = -math.inf, 0.0
    for i in range(size):
        peak = fmax(shares[i * FIT_SIZE], peak)
    for i in range(size):
        share = math.exp(shares[i * FIT_SIZE] - peak)
        shares[i * FIT_SIZE] = share = share if share >= _LEAST_SHARE else 0.0
        whole += share
    for i in range(size):
        shares[i * FIT_SIZE] /= whole


@inlined
def _share_out(
    fits: Pointer, size: int, count: int, learnt: int, weight: float, cost: float
) -> None:
    """Fill in each fit's SHARE and ROBUST_SHARE. A threshold's depth is `cost` times its k²."""
    for i in range(size):
        p, fit = i % count, row(fits, i * FIT_SIZE)
        wide, abrupt = row(fit, -p * FIT_SIZE), -math.inf
        if i + count < size:
            lower = row(wide, count * FIT_SIZE)
            needed = _ABRUPT + _ABRUPT_EACH * weight * (lower[COUNT] - wide[COUNT])
            abrupt = fmin(3.0 * (wide[EVIDENCE] - lower[EVIDENCE] - needed), _ABRUPT_BONUS)
        depth = cost * fit[COUNT] * fit[COUNT]
        own = fit[EVIDENCE] + _UNLIKE * (p < learnt)
        either = fmax(wide[EVIDENCE] + _UNLIKE, wide[learnt * FIT_SIZE + EVIDENCE])
        fit[SHARE] = own + fmax(-_DEPTH_COST * depth, abrupt) if p <= learnt else -math.inf
        robust = either + fmax(-_ROBUST_COST * depth, abrupt)
        fit[ROBUST_SHARE] = robust if p == count - 1 else -math.inf
    for field in range(SHARE, ROBUST_SHARE + 1):
        _normalise(row(fits, field), size)


@entry
def _fit_cells(
    top: Floats,
    priors: Floats,
    learnt: int,
    log_ranks: Floats,
    tilts: Floats,
    starts: np.ndarray,
    rows: Floats,
    all_facts: Floats,
    all_fits: Floats,
) -> None:
    table, count, (_, depth) = row(priors, 0), len(priors), top.shape
    for cell in range(len(top)):
        values, facts, fits = row(rows, cell), row(all_facts, cell), row(all_fits, cell)
        n, index = facts[SIZE], facts[WEIGHT]
        facts[MIDDLE_THRESHOLD] = facts[MIDDLE_SHAPE] = facts[MIDDLE_SCALE] = math.nan
        above = _spread_ties(
            row(top, cell), depth, row(log_ranks, 0), row(starts, 0), values, facts
        )
        deepest = fmax(fmin(above, to_int(n * _DEEPEST_SHARE)), _FEWEST_FITTED)
        least = fmax(_FEWEST_EXCESSES / deepest, _LEAST_WEIGHT)
        facts[WEIGHT] = weight = fmin(fmax(least, index / _INDEPENDENT), 1.0)
        if above == 0:
            continue
        size = _fit_thresholds(values, deepest, n, weight, table, count, row(tilts, 0), fits)
        # Depth does its harm by way of the shape, so it costs less where a sweep has pinned that.
        cost = weight / n * fmin(table[2 * learnt + 1] / table[1], 1.0)
        _share_out(fits, size, count, learnt, weight, cost)
        i, passed = 0, fits[SHARE]
        while passed < 0.5 and i < size - 1:
            i += 1
            passed += fits[i * FIT_SIZE + SHARE]
        fit = row(fits, (i - i % count) * FIT_SIZE)
        fit = row(fit, learnt * FIT_SIZE * (fit[learnt * FIT_SIZE + SHARE] > fit[SHARE]))
        facts[MIDDLE_THRESHOLD] = facts[ORIGIN] + facts[UNIT] * values[to_int(fit[COUNT])]
        facts[FITS], facts[MIDDLE_COUNT] = size, fit[COUNT]
        facts[MIDDLE_SHAPE], facts[MIDDLE_SCALE] = fit[SHAPE], fit[SCALE] * facts[UNIT]
