"""The kernel that fits the posterior: a GPD at each threshold, and how far each is believed.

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

from dxq.stats.candidates import Floats
from dxq.jit import entry, inlined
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
    total,
    where_positive,
)

MOST_EXCESSES = 2048
# This many ties at the very top can be a cap, such as a timeout, above which nothing lies.
CAP_TIES = 10
_CAP_STEP = 1e-6
# Values that differ only by floating-point error, like 0.1 + 0.2 and 0.3, are ties too.
ROUNDING = 5e-16
# Fewer equal values than this are chance, and no sign that new ones will equal them too.
_COMMON = 3

# A cell is described by three rows by rank: its falling values in units of its own; the same with
# ties spread; and the step that each was rounded to, or 0 where none shows.
READINGS, VALUES, STEPS = range(3)
# And by these facts: how many values it has, and of those how many are known and how many fitted;
# the power of its likelihood; the distance to its true zero; and how many values lie at a cap.
SIZE, KNOWN, HEAD, WEIGHT, OFFSET, CAPPED, FACTS = range(7)
# A fit is WIDTH floats each of θ, its probability, and the shape and mean of λ's gamma law. Then
# come its number of excesses, its log weight, and its mean shape and scale.
THETA, MASS, GAMMA_SHAPE, INVERSE_SCALE = range(0, 4 * WIDTH, WIDTH)
COUNT, LOG_WEIGHT, SHAPE, SCALE, FIT_SIZE = range(4 * WIDTH, 4 * WIDTH + 5)

# The grid is even in log(1 + θ·max y), within these ends. It spans the nodes whose log density is
# within _NEGLIGIBLE of the peak.
_LOWEST, _HIGHEST = -24.0, 100.0
_NEGLIGIBLE = 6.0
_MOST_ZOOMS = 12
_LAST = WIDTH - 1.0
_NODES = tuple(map(float, range(WIDTH)))

# The log odds, before the data, that the GPD holds through one more band.
_ONE_MORE_BAND = 2.1
# No lower threshold is tried once the log odds against one have reached this.
_REFUTED = 12.0
_BAND_SHAPES = np.linspace(-1.5, 1.5, WIDTH)
_BAND_PRIOR = np.exp(-0.5 * (_BAND_SHAPES / 0.7) ** 2)
_BAND_LOG_PRIOR = tuple(np.log(_BAND_PRIOR / _BAND_PRIOR.sum()).tolist())
_BAND_POWERS = tuple((1 + _BAND_SHAPES).tolist())
# Tables by rank, from 1. They are arguments, since numba would copy a global into the code.
_LOG_RANKS = np.log(np.arange(1.0, MOST_EXCESSES + 2))
_TILTS = np.exp(_LOG_RANKS[:, None] * _BAND_POWERS)


def fit_thresholds(rows: Floats, facts: Floats, priors: Floats, fits: Floats) -> None:
    """Fill in VALUES, STEPS, CAPPED, and the `fits` by cell, prior and rising COUNT.

    A COUNT of 0 is skipped. `priors` has rows of mean and width; the first decides how low the
    thresholds go. Log weights hold up to a constant for each cell.
    """
    starts = np.empty(MOST_EXCESSES + 3, np.int64)
    _fit_block(rows, facts, priors, fits, _LOG_RANKS, _TILTS, starts)


@inlined
def _spread_ties(
    rows: Pointer, depth: int, facts: Pointer, log_ranks: Pointer, starts: Pointer
) -> None:
    """Spread each run of equal values over the step that it was rounded from.

    Left alone, a run would look like a density without bound. A step reaches halfway to the nearer
    distinct value, and within it the log of the rank is linear, as in an exponential tail. The
    last run stays, for it may be an atom, such as dry days, and may go on past the top.
    """
    values, steps = row(rows, VALUES * depth), row(rows, STEPS * depth)
    size, offset, runs = np.int64(facts[HEAD]), facts[OFFSET], 1
    starts[0] = 0
    for j in range(1, size):
        starts[runs] = j  # kept only if a run starts here: no branch to mispredict
        runs += rows[j - 1] - rows[j] > ROUNDING * (abs(rows[j]) + offset)
    starts[runs] = starts[runs + 1] = size
    ties, below = starts[1], starts[2]
    # Counts thin out by some factor at each step. It is a cap if that leaves several values unseen.
    capped = ties >= CAP_TIES and (runs < 3 or 2 * ties * ties >= CAP_TIES * below)
    facts[CAPPED] = ties * capped
    above = rows[ties] - rows[below] if runs > 2 else math.inf
    if capped:
        above = (rows[0] - rows[ties]) * _CAP_STEP
    for run in range(runs if runs < size else 0):
        first, stop = starts[run], starts[run + 1]
        gap = rows[first] - rows[stop] if stop < size else above
        step, above = fmin(gap, above), gap
        # A rare reading next above a common one lies on the same steps.
        shown = step * (fmax(stop - first, starts[run + 2] - stop) >= _COMMON)
        floor = slope = middle = 0.0
        if stop - first > 1 and stop < size:
            floor, middle = math.log(stop + 0.5), step / 2
            slope = step / (floor - math.log(first + 0.5))
        while first < stop:
            values[first] += slope * (floor - log_ranks[first]) - middle
            steps[first] = shown
            first += 1


@inlined
def _sum_logs(values: Pointer, m: int, slopes: Lanes, reach: float) -> Lanes:
    """Σ log(1 + slope·y), given that each term lies within ±reach. A run takes one logarithm."""
    logs, u, j, run = fill(0.0), values[m], 0, np.int64(600 / fmax(reach, 0.1))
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
def _integrate(
    values: Pointer, m: int, weight: float, prior: Pointer, low: float, high: float, fit: Pointer
) -> tuple[float, float, float]:
    """Fill `fit`, moving the grid's ends until it fits. Returns the log evidence and better ends."""
    largest, zooms, nodes = fmax(values[0] - values[m], 1e-200), 0, pack(_NODES)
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
    area, scales = total(mass), mass / mean
    fit[SHAPE], fit[SCALE] = total(scales * theta) / area, total(scales) * largest / area
    store(fit, THETA, theta * (1.0 / largest))
    store(fit, MASS, mass * (1.0 / area))
    store(fit, GAMMA_SHAPE, gamma_shape)
    store(fit, INVERSE_SCALE, mean * (1.0 / largest))
    return peak + math.log(area * step) - weight * m * math.log(largest), low, high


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


@entry
def _fit_block(
    rows: Floats,
    all_facts: Floats,
    priors: Floats,
    all_fits: Floats,
    log_ranks: Floats,
    tilts: Floats,
    starts: np.ndarray,
) -> None:
    depth, thresholds = rows.shape[2], all_fits.shape[2]
    for cell in range(len(rows)):
        facts, fits = row(all_facts, cell), row(all_fits, cell)
        if facts[HEAD] == 0:
            continue
        _spread_ties(row(rows, cell), depth, facts, row(log_ranks, 0), row(starts, 0))
        values, weight = row(row(rows, cell), VALUES * depth), facts[WEIGHT]
        for p in range(len(priors)):
            low, high, explained, best, before = -6.0, 6.0, 0.0, -math.inf, 0
            for i in range(thresholds):
                fit = row(fits, (p * thresholds + i) * FIT_SIZE)
                m = np.int64(fit[COUNT])
                if m == 0:
                    continue
                if p == 0:
                    if before > 0:
                        band = _band_evidence(values, before, m, weight, row(tilts, 0))
                        explained += band - _ONE_MORE_BAND
                    # The factorial turns the excesses' density into that of their order statistics.
                    offset = weight * math.lgamma(m + 1.0) - explained
                    for other in range(len(priors)):
                        fit[other * thresholds * FIT_SIZE + LOG_WEIGHT] = offset
                elif fit[LOG_WEIGHT] == -math.inf:
                    break
                evidence, low, high = _integrate(values, m, weight, row(priors, p), low, high, fit)
                fit[LOG_WEIGHT] += evidence
                best, before = fmax(fit[LOG_WEIGHT], best), m
                if p == 0 and fit[LOG_WEIGHT] < best - _REFUTED:
                    break
