"""The robust level, the calibrated level and the interval, from the top of a sample."""

import math
from bisect import bisect_left
from dataclasses import dataclass
from itertools import accumulate
from statistics import NormalDist

import numpy as np

from dxq.jit import kernel
from dxq.stats.lanes import WIDTH, exp, fill, inlined, lane, load, log, total, where_positive
from dxq.stats.pooling import SHRINKING, WIDE, Prior, shape_likelihood

# This many ties at the very top are a cap, such as a timeout, and nothing lies above it.
CAP_TIES = 10
_CAP_CELL = 1e-7
# Fewer equal values than this are chance, and no sign that new ones will equal them too.
_COMMON = 3


@dataclass(frozen=True)
class Ties:
    """Falling runs of equal values, each with the cell that it was rounded from.

    ``readings`` are in the data's own units, and ``centres`` and ``cells`` in the ladder's.
    """

    readings: np.ndarray
    starts: np.ndarray
    sizes: np.ndarray
    centres: np.ndarray
    cells: np.ndarray

    @property
    def capped(self) -> bool:
        return bool(self.sizes[0] >= CAP_TIES)

    def spread(self) -> np.ndarray:
        """Space each run evenly over its cell, or it would look like a density without bound."""
        run = np.repeat(np.arange(self.sizes.size), self.sizes)
        place = (np.arange(run.size) - self.starts[run] + 0.5) / self.sizes[run]
        return self.centres[run] + self.cells[run] * (0.5 - place)

    def round(self, levels: np.ndarray) -> np.ndarray:
        """What each level would be recorded as, and NaN where the sample shows no steps."""
        floors = self.centres - self.cells / 2
        run = np.minimum(np.searchsorted(-floors, -levels), floors.size - 1)
        inside = (floors[run] <= levels) & (levels <= floors[run] + self.cells[run])
        # A rare reading next above a common one lies on the same steps.
        common = np.maximum(self.sizes, np.append(self.sizes[1:], 0)) >= _COMMON
        return np.where(inside & common[run], self.readings[run], np.nan)


def find_ties(readings: np.ndarray, values: np.ndarray, starts: np.ndarray) -> Ties:
    """The runs that begin at ``starts``. A cell reaches halfway to the nearer distinct value."""
    sizes, centres = np.diff(starts, append=values.size), values[starts]
    gaps = centres[:-1] - centres[1:]
    top_cell = _CAP_CELL if sizes[0] >= CAP_TIES else np.sort(gaps)[gaps.size // 2]
    cells = np.minimum(np.append(gaps, np.inf), np.append(top_cell, gaps))
    return Ties(readings[starts], starts, sizes, centres, cells)


MOST_EXCESSES = 1024
TOP_SIZE = MOST_EXCESSES + 1
_FEWEST_EXCESSES = 10
_FEWEST_FITTED = 4
_STEP = 1.5
# An extremal index above this is within the noise of its estimate on independent values.
_INDEPENDENT = 0.85
_LEAST_WORTH = 0.15


@dataclass(frozen=True)
class ThresholdGrid:
    """Falling values, as ``(x - origin) / unit``, and rising counts of excesses.

    The threshold with ``k`` excesses is ``values[k]``. Down to the lowest one, no values tie.
    """

    values: np.ndarray
    counts: np.ndarray
    n: int
    worth: float  # of one value, in independent values: the power of the likelihood
    origin: float
    unit: float
    ties: Ties | None

    def at_rank(self, ranks: np.ndarray) -> np.ndarray:
        """The sample's own level at each rank, where the largest value has rank 1."""
        return np.interp(ranks, np.arange(1.0, self.values.size + 1), self.values)

    def restore(self, levels: np.ndarray) -> np.ndarray:
        """Levels in the data's own units."""
        return self.origin + self.unit * levels


def _spacing(values: np.ndarray) -> np.ndarray:
    """The gap from each magnitude to the next float: np.spacing, several times as fast."""
    sizes = np.abs(values)
    return (sizes.view(np.int64) + 1).view(float) - sizes


def build_ladder(top: np.ndarray, n: int, extremal_index: float = 1.0) -> ThresholdGrid | None:
    """None if the top is too short or too flat to have a tail."""
    head = top[:TOP_SIZE]
    # Values that differ only by floating-point error, like 0.1 + 0.2 and 0.3, are ties too.
    falls = head[:-1] - head[1:] > 2 * _spacing(head[1:])
    starts = np.concatenate(([True], falls)).nonzero()[0]
    if head.size <= _FEWEST_FITTED or starts.size == 1:
        return None
    # The last run of ties may be an atom, such as dry days, and may go on past the top.
    deepest = max(min(n // 2, int(starts[-1])), _FEWEST_FITTED)

    origin = float(head[max(deepest, starts[1])])
    unit = float(head[0]) - origin
    values = (top - origin) / unit
    ties = find_ties(head, values[:TOP_SIZE], starts) if starts.size < head.size else None
    fitted = (ties.spread() if ties else values)[: deepest + 1]
    # Far under a huge maximum, the subtraction above can itself make ties.
    fitted = fitted + _spacing(fitted) * np.arange(2 * deepest, -1, -2)
    values = np.concatenate([fitted, np.minimum(values[deepest + 1 :], fitted[-1])])

    worth = extremal_index / _INDEPENDENT if extremal_index < _INDEPENDENT else 1.0
    worth = min(max(worth, _LEAST_WORTH, _FEWEST_EXCESSES / deepest), 1.0)
    steps = int(math.log(max(worth * deepest / _FEWEST_EXCESSES, 1)) / math.log(_STEP))
    counts = np.array([round(deepest / _STEP**step) for step in range(steps, -1, -1)])
    return ThresholdGrid(values, counts, n, worth, origin, unit, ties)


NODES = 2 * WIDTH
# The grid is even in log(1 + θ·max y). It starts this wide and closes in on the posterior.
_LOWEST, _HIGHEST = -24.0, 100.0
_NEGLIGIBLE = 12.0
_MOST_ZOOMS = 8


@dataclass(frozen=True)
class Posterior:
    """Per fit (rows) and node (columns): θ, its probability, and the gamma law of λ."""

    counts: np.ndarray  # per fit: the number of excesses
    theta: np.ndarray
    mass: np.ndarray
    gamma_shape: np.ndarray
    inverse_scale: np.ndarray  # the mean of λ
    log_evidence: np.ndarray  # per fit: the marginal likelihood of its excesses


def fit_posterior(ladder: ThresholdGrid, prior: Prior) -> Posterior:
    """One fit per threshold."""
    counts = ladder.counts
    nodes, log_evidence = np.empty((4, counts.size, NODES)), np.empty(counts.size)
    centre, width = float(prior.shape), float(prior.width)
    _integrate(ladder.values, counts, ladder.worth, centre, width, nodes, log_evidence)
    return Posterior(counts, nodes[0], nodes[1], nodes[2], nodes[3], log_evidence)


def join(first: Posterior, second: Posterior) -> Posterior:
    """The fits of both, in that order."""
    pairs = zip(vars(first).values(), vars(second).values(), strict=True)
    return Posterior(*map(np.concatenate, pairs))


@kernel()
def _integrate(
    values: np.ndarray,
    counts: np.ndarray,
    worth: float,
    centre: float,
    width: float,
    nodes: np.ndarray,
    log_evidence: np.ndarray,
) -> None:
    """Fill ``nodes`` with θ, mass, gamma shape and mean λ, and ``log_evidence``."""
    sums, log_mass = np.empty(NODES), np.empty(NODES)
    low, high = _LOWEST, _HIGHEST
    for row in range(counts.size):
        m, size = counts[row], worth * counts[row]
        theta, mass = nodes[0, row], nodes[1, row]
        largest = max(values[0] - values[m], 1e-300)
        for attempt in range(_MOST_ZOOMS):
            step = (high - low) / (NODES - 1)
            for i in range(NODES):
                theta[i] = math.exp(low + i * step) - 1
                if abs(theta[i]) < 1e-7:
                    theta[i] = 1e-7
            _sum_logs(values, m, largest, theta, sums)
            log_cell, peak = math.log(step) - size * math.log(largest), -math.inf
            for i in range(NODES):
                log_area, shape, mean = _fit_gamma(size, theta[i], worth * sums[i], centre, width)
                log_mass[i] = log_area + low + i * step + log_cell
                nodes[2, row, i], nodes[3, row, i] = shape, mean / largest
                theta[i] /= largest
                peak = max(peak, log_mass[i])
            first, last = NODES - 1, 0
            for i in range(NODES):
                if log_mass[i] >= peak - _NEGLIGIBLE:
                    first, last = min(first, i), i
            spills = (first == 0 and low > _LOWEST) or (last == NODES - 1 and high < _HIGHEST)
            if attempt == 0 and spills:
                low, high = _LOWEST, _HIGHEST
                continue
            low, high = low + max(first - 1, 0) * step, low + min(last + 1, NODES - 1) * step
            if last - first >= NODES // 2:
                break
        log_evidence[row] = _normalise(log_mass, peak, mass)
        # The next threshold's posterior is usually narrower than this one's and close to it.
        margin = 0.2 * (high - low)
        low, high = max(low - margin, _LOWEST), min(high + margin, _HIGHEST)


@inlined
def _normalise(log_mass: np.ndarray, peak: float, mass: np.ndarray) -> float:
    """Fill ``mass`` with shares that sum to one, and return the log of the total."""
    total = 0.0
    for i in range(NODES):
        mass[i] = math.exp(log_mass[i] - peak)
        total += mass[i]
    for i in range(NODES):
        mass[i] /= total
    return peak + math.log(total)


@kernel()
def _sum_logs(
    values: np.ndarray, m: int, largest: float, theta: np.ndarray, sums: np.ndarray
) -> None:
    """Σ log(1 + θy) for each θ, taking one logarithm per run of factors that cannot overflow."""
    run = int(600 / max(-math.log1p(theta[0]), math.log1p(theta[-1]), 0.1))
    for first in range(0, NODES, WIDTH):
        slopes, logs = load(theta, first) * (1 / largest), fill(0.0)
        for start in range(0, m, run):
            product = fill(1.0)
            for j in range(start, min(start + run, m)):
                product = product * (slopes * (values[np.uint64(j)] - values[m]) + 1.0)
            logs = logs + log(product)
        for i in range(WIDTH):
            sums[first + i] = lane(logs, i)


@inlined
def _fit_gamma(
    m: float, theta: float, total: float, centre: float, width: float
) -> tuple[float, float, float]:
    """Integrate λ out at one θ, by the gamma density with the same peak and curvature in log λ."""
    rate, precision = max(total / theta, 1e-300), 1.0 / (width * width)
    mean, curvature = (m - 1) / rate, m - 1.0
    for _ in range(40):
        shape = theta / mean
        pull = precision * shape * (shape - centre)
        curvature = max(rate * mean + pull + precision * shape * shape, 0.5 * (m - 1))
        move = (m - 1 - rate * mean + pull) / curvature
        mean *= 1.0 + move if move > 0 else 1.0 / (1.0 - move)
        if abs(move) < 1e-4:
            break
    log_prior = -0.5 * precision * (theta / mean - centre) ** 2
    log_peak = (m - 1) * math.log(mean) - rate * mean - total + log_prior
    return log_peak - 0.5 * math.log(curvature / precision) + 1 / (12 * curvature), curvature, mean


_RANKS = np.arange(1.0, MOST_EXCESSES + 1)
_LOG_FACTORIALS = np.append(0.0, np.cumsum(np.log(_RANKS)))
_BAND_SHAPES = np.linspace(-1.5, 1.5, 7)
_BAND_PRIOR = np.exp(-0.5 * (_BAND_SHAPES / 0.7) ** 2)
_BAND_PRIOR /= _BAND_PRIOR.sum()
_TILTS = _RANKS ** (1 + _BAND_SHAPES[:, None])

# The next two were chosen by simulation, over thirteen distributions and n from 65 to 86,400.
# The log odds, before the data, that the GPD holds through one more band.
_ONE_MORE_BAND = 2.1
# Squared bias over variance grows as k²/n, and can spoil a level before any band shows it.
DEPTH_COST = 0.08


def log_weights(ladder: ThresholdGrid, log_evidence: np.ndarray) -> np.ndarray:
    """Log probabilities of the thresholds, up to a constant and before the cost of depth.

    The last axis of ``log_evidence`` has the marginal likelihood of each threshold's excesses.
    """
    return log_evidence + log_evidence_offsets(ladder.values, ladder.counts, ladder.worth)


def weigh(ladder: ThresholdGrid, logs: np.ndarray, depth_cost: float) -> np.ndarray:
    """Probabilities from ``log_weights``, flat and summing to one."""
    logs = logs - depth_cost * ladder.worth * ladder.counts**2 / ladder.n
    weights = np.exp(logs - logs.max()).ravel()
    return weights / weights.sum()


@kernel()
def log_evidence_offsets(values: np.ndarray, counts: np.ndarray, worth: float) -> np.ndarray:
    """What puts the thresholds' marginal likelihoods on one footing.

    In a GPD tail, the gap under the j-th largest value is close to exponential with a mean in
    proportion to j^-(1 + ξ). For a band, the constant of proportion integrates out exactly.
    """
    handicaps, logs, explained = np.empty(counts.size), np.empty(_BAND_SHAPES.size), 0.0
    for row in range(counts.size):
        stop = counts[row]
        if row > 0:
            start, peak, evidence = counts[row - 1], -math.inf, 0.0
            size = worth * (stop - start)
            log_ranks = worth * (_LOG_FACTORIALS[stop] - _LOG_FACTORIALS[start])
            for s in range(logs.size):
                total = 1e-300
                for j in range(start, stop):
                    total += worth * _TILTS[s, j] * (values[j] - values[j + 1])
                logs[s] = (1 + _BAND_SHAPES[s]) * log_ranks - size * math.log(total)
                peak = max(peak, logs[s])
            for s in range(logs.size):
                evidence += _BAND_PRIOR[s] * math.exp(logs[s] - peak)
            # A band's prior on its scale narrows as it grows, or large bands would always conform.
            narrowing = 0.5 * math.log(size)
            explained += peak + math.log(evidence) + math.lgamma(size) + narrowing - _ONE_MORE_BAND
        # The factorial turns the density of the excesses into that of their order statistics.
        handicaps[row] = worth * _LOG_FACTORIALS[stop] - explained
    return handicaps


DRAWS = 1024
_NORMALS = np.array([NormalDist().inv_cdf((i + 0.5) / DRAWS) for i in range(DRAWS)])
# A lattice: these strides spread the draws evenly over node, scale and rate together.
_SCALE_NORMALS = _NORMALS[np.arange(DRAWS) * 275 % DRAWS]
_RATE_NORMALS = _NORMALS[(np.arange(DRAWS) * 421 + DRAWS // 2) % DRAWS]
_LARGEST_EXPONENT = 230.0

_Tails = tuple[np.ndarray, np.ndarray, np.ndarray]  # the fields of Draws


@dataclass(frozen=True)
class Draws:
    """Equally likely GPD tails: the count of excesses, shape and scale of each."""

    count: np.ndarray
    shape: np.ndarray
    scale: np.ndarray


def draw_tails(posterior: Posterior, weights: np.ndarray) -> Draws:
    """Draw from the fits, each in proportion to its weight."""
    draws = Draws(np.empty(DRAWS, np.int64), np.empty(DRAWS), np.empty(DRAWS))
    _draw(
        posterior.counts,
        (posterior.mass * weights[:, None]).ravel(),
        (posterior.theta / posterior.inverse_scale).ravel(),
        np.log(posterior.inverse_scale).ravel(),
        posterior.gamma_shape.ravel(),
        (draws.count, draws.shape, draws.scale),
    )
    return draws


def sorted_quantiles(ladder: ThresholdGrid, draws: Draws, ranks: np.ndarray) -> np.ndarray:
    """A row per rank, with every draw's quantile in rising order."""
    quantiles = np.empty((ranks.size, DRAWS))
    tails = (draws.count, draws.shape, draws.scale)
    _fill_quantiles(ladder.values, ladder.n + 1.0, ladder.worth, tails, ranks, quantiles)
    quantiles.sort(axis=1)
    return quantiles


def percentile(quantiles: np.ndarray, share: float) -> np.ndarray:
    """The value in each sorted row that has this share of the draws below it."""
    return quantiles[:, min(int(share * DRAWS), DRAWS - 1)]


@kernel()
def _draw(
    fit_counts: np.ndarray,
    mass: np.ndarray,
    node_shapes: np.ndarray,
    log_inverse_scales: np.ndarray,
    gamma_shapes: np.ndarray,
    tails: _Tails,
) -> None:
    """Fill `tails` from the middle of each of DRAWS equal shares of the mass."""
    counts, shapes, scales = tails
    total = 0.0
    for node in range(mass.size):
        total += mass[node]
    node, passed = 0, mass[0]
    for i in range(DRAWS):
        share = (i + 0.5) / DRAWS * total
        while passed < share:
            node += 1
            passed += mass[node]
        # A node stands for its whole cell, or the shapes drawn would pile up on the grid.
        offset = 0.5 - (passed - share) / mass[node]
        other = node + 1 if offset > 0 else node - 1
        other, pull = other if other // NODES == node // NODES else node, abs(offset)
        shape = (1 - pull) * node_shapes[node] + pull * node_shapes[other]
        scale = math.exp((pull - 1) * log_inverse_scales[node] - pull * log_inverse_scales[other])
        # Wilson and Hilferty: the cube root of a gamma variable is nearly normal.
        variance = 1 / (9 * gamma_shapes[node])
        root = max(1 - variance + _SCALE_NORMALS[i] * math.sqrt(variance), 0.1)
        factor = 1 / (root * root * root)
        counts[i], scales[i] = fit_counts[node // NODES], scale * factor
        shapes[i] = shape * factor if shape != 0 else 1e-12


@inlined
def _blur(angle: float, size: float) -> float:
    """The rank at an angle of the arcsine scale, on which binomial noise is of one size."""
    return size * math.sin(min(max(angle, 1e-9), math.pi / 2)) ** 2


@kernel()
def _fill_quantiles(
    values: np.ndarray,
    size: float,
    worth: float,
    tails: _Tails,
    ranks: np.ndarray,
    quantiles: np.ndarray,
) -> None:
    """Each draw's quantile at each rank among `size` values, with the rank's own noise."""
    counts, shapes, scales = tails
    noise, angle = 0.5 / math.sqrt(worth * size), 0.0
    # Beyond its threshold, a draw is as unsure of a target's rank as of the threshold's.
    stretches, reaches = np.empty(DRAWS), np.empty(DRAWS)
    for i in range(DRAWS):
        edge = counts[i] + 1.0
        if i == 0 or counts[i] != counts[i - 1]:
            angle = math.asin(math.sqrt(edge / size))
        stretches[i] = _blur(angle + noise * _RATE_NORMALS[i], size) / edge
        reaches[i] = math.log(edge / stretches[i])
    for row in range(ranks.size):
        rank = ranks[row]
        angle, log_rank = math.asin(math.sqrt(rank / size)), math.log(rank)
        for i in range(DRAWS):
            edge = counts[i] + 1.0
            drawn, reach = rank * stretches[i], reaches[i] - log_rank
            if rank > edge:
                drawn = _blur(angle + noise * _RATE_NORMALS[i], size)
                reach = math.log(edge / drawn)
            if drawn > edge:  # under the threshold, the sample speaks for itself
                below = min(int(drawn), values.size - 1)
                gap = values[below - 1] - values[below]
                quantiles[row, i] = values[below] + gap * max(below + 1 - drawn, 0.0)
            else:
                power = min(shapes[i] * reach, _LARGEST_EXPONENT)
                # exp is the faster, and away from zero as exact.
                growth = math.exp(power) - 1 if abs(power) > 1e-3 else math.expm1(power)
                quantiles[row, i] = values[counts[i]] + scales[i] / shapes[i] * growth


_LEAST_MASS = 1e-6
_LATTICE = 2.0**32
_FARTHEST = 230.0  # the search ends at e^230 times the height of the tail, so levels stay finite

_Fits = tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray, np.ndarray]


def predictive_levels(
    ladder: ThresholdGrid, posterior: Posterior, weights: np.ndarray, ranks: np.ndarray
) -> np.ndarray:
    """The levels that on average ``ranks`` of n + 1 new values pass."""
    mass = posterior.mass * weights[:, None]
    mass[mass <= _LEAST_MASS] = 0.0
    mass /= mass.sum()
    fits = (posterior.counts, mass, posterior.theta, posterior.gamma_shape, posterior.inverse_scale)
    levels = ladder.at_rank(ranks)
    _solve(ladder.values[: ladder.counts[-1] + 1], fits, ranks, levels)
    return levels


@inlined
def _expected_rank(values: np.ndarray, fits: _Fits, level: float) -> float:
    """How many of n + 1 new values pass a level. Under its threshold, a fit is the sample."""
    counts, masses, thetas, gamma_shapes, inverse_scales = fits
    above, below = 0, values.size - 1
    while below - above > 1:
        middle = (above + below) // 2
        above, below = (middle, below) if values[middle] > level else (above, middle)
    observed = below + (values[above] - level) / max(values[above] - values[below], 1e-300)
    rank = fill(0.0)
    for node in range(0, masses.size, WIDTH):
        count, mass = counts[node // NODES], load(masses, node)
        excess = level - values[count]
        if excess < 0:
            rank = rank + mass * observed
        elif total(mass) > 0:
            # Averaged over the gamma law of λ, the survival exp(-λ·log(1 + θy)/θ) is a power.
            theta, shape = load(thetas, node), load(gamma_shapes, node)
            base = theta * excess + 1.0
            hazard = log(base) * load(inverse_scales, node) / (shape * theta)
            survival = where_positive(base, exp(0.0 - shape * log(hazard + 1.0)))
            rank = rank + mass * survival * (count + 1.0)
    return total(rank)


@kernel()
def _solve(values: np.ndarray, fits: _Fits, ranks: np.ndarray, levels: np.ndarray) -> None:
    """Overwrite the levels above the lowest threshold, by the Illinois method on log scales."""
    base = values[-1]
    height = max(values[2] - base, 1e-40)
    for target in range(ranks.size):
        if ranks[target] >= values.size:
            continue
        low, low_miss = 0.0, math.log(values.size / ranks[target])
        high, high_miss = math.inf, 0.0
        guess, side = 1.0, 0
        for _ in range(200):
            rank = _expected_rank(values, fits, base + height * math.expm1(guess))
            miss = math.log(max(rank / ranks[target], 1e-30))
            if abs(miss) < 1e-11 or high - low < 1e-13 or low == _FARTHEST:
                break
            if miss > 0:
                high_miss *= 0.5 if side > 0 else 1.0
                low, low_miss, side = guess, miss, 1
            else:
                low_miss *= 0.5 if side < 0 else 1.0
                high, high_miss, side = guess, miss, -1
            if high == math.inf:
                guess = min(2 * low, _FARTHEST)
            else:
                guess = low + (high - low) * low_miss / (low_miss - high_miss)
        # Where the curve is flat, the solver's last digits could put a rarer level lower.
        levels[target] = base + height * math.expm1(math.ceil(guess * _LATTICE) / _LATTICE)


# The log odds that a unit is unlike the rest of its sweep, so that the learnt prior misleads.
_UNLIKE = -4.0
# The robust level is this percentile under the shrinking prior, for errors are skewed upward.
_ROBUST_SHARE = 0.42
# It stays within these percentiles of the unshrunk posterior, so clear evidence overrules it.
_ROBUST_BOUNDS = (0.1, 0.5)


@dataclass(frozen=True)
class Levels:
    """A level per tail probability, and the fit at the middle one of the thresholds averaged."""

    robust: np.ndarray
    calibrated: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    candidate: str
    threshold: float
    n_exceed: int
    shape: float
    scale: float
    capped: bool


def top_size(n: int, t: float) -> int:
    """How many of the largest values are needed for tail probabilities up to ``t``."""
    rank = (n + 1) * t
    # The interval looks some standard deviations past the target's own rank.
    return min(n, max(TOP_SIZE, math.ceil((math.sqrt(rank) + 4) ** 2)))


def posterior_levels(
    top: np.ndarray,
    n: int,
    t: np.ndarray,
    prior: Prior | None = None,
    level: float = 0.9,
    extremal_index: float = 1.0,
) -> Levels:
    """Answer at each tail probability in ``t``, from the largest of n values in falling order.

    ``top`` holds at least ``top_size(n, max(t))`` values. ``prior`` is one learnt from a sweep,
    or None for a lone series. ``level`` is the coverage of the interval. A low
    ``extremal_index``, from ``local_extremal_index``, makes the sample count for less.
    """
    top = np.asarray(top, dtype=float)
    ranks = (n + 1) * np.atleast_1d(np.asarray(t, dtype=float))
    ladder = build_ladder(top, n, extremal_index)
    if ladder is None:
        flat = np.interp(ranks, np.arange(1, top.size + 1), top)
        capped = top.size >= CAP_TIES
        return Levels(flat, flat, flat, flat, "empirical", math.nan, 0, math.nan, math.nan, capped)

    posterior, logs = _fit(ladder, prior)
    # Depth does its harm by way of the shape, so it costs less where a sweep has pinned that.
    weights = weigh(ladder, logs, DEPTH_COST * min((prior or WIDE).width / WIDE.width, 1))
    quantiles = sorted_quantiles(ladder, draw_tails(posterior, weights), ranks)
    least, most = (percentile(quantiles, share) for share in _ROBUST_BOUNDS)
    robust = np.minimum(np.maximum(_shrunk_levels(ladder, prior, logs, ranks), least), most)
    lower = np.minimum(percentile(quantiles, (1 - level) / 2), robust)
    upper = np.maximum(percentile(quantiles, (1 + level) / 2), robust)
    calibrated = predictive_levels(ladder, posterior, weights, ranks)
    lower, robust, calibrated, upper = _as_readings(
        ladder, ranks, np.array([lower, robust, calibrated, upper])
    )
    count, shape, scale = _middle_fit(ladder, posterior, weights)
    return Levels(
        robust=robust,
        calibrated=calibrated,
        lower=lower,
        upper=upper,
        candidate=f"top{count}",
        threshold=float(ladder.restore(ladder.values[count])),
        n_exceed=count,
        shape=shape,
        scale=ladder.unit * scale,
        capped=bool(ladder.ties and ladder.ties.capped),
    )


def _as_readings(ladder: ThresholdGrid, ranks: np.ndarray, levels: np.ndarray) -> list[np.ndarray]:
    """The rows lower, robust, calibrated and upper, in the data's own units.

    The fits are to unrounded values, but new data will be rounded like the old: a level of 1.9
    is passed by every count of 2. So the promise and the interval are made to hold for both.
    """
    exact, ties = ladder.restore(levels), ladder.ties
    if ties is None:
        return list(exact)
    if ties.capped:
        cap = ties.readings[0]
        exact[levels >= ties.centres[0] - ties.cells[0] / 2] = cap
        # A level just under the cap would be passed by every value that reaches it.
        exact[1:, ranks <= ties.sizes[0]] = cap
    rounded = ties.round(levels)
    return [np.fmin(exact[0], rounded[0]), exact[1], *np.fmax(exact[2:], rounded[2:])]


def _fit(ladder: ThresholdGrid, prior: Prior | None) -> tuple[Posterior, np.ndarray]:
    """The fits under each prior that may apply, and a row of log weights per prior."""
    wide = fit_posterior(ladder, WIDE)
    if prior is None:
        return wide, log_weights(ladder, wide.log_evidence[None])
    both = join(fit_posterior(ladder, prior), wide)
    return both, log_weights(ladder, both.log_evidence.reshape(2, -1) + np.array([[0], [_UNLIKE]]))


def _shrunk_levels(
    ladder: ThresholdGrid, prior: Prior | None, logs: np.ndarray, ranks: np.ndarray
) -> np.ndarray:
    shrinking = Prior(prior.shape, min(prior.width, SHRINKING.width)) if prior else SHRINKING
    # An estimate, unlike a promise, gains by trading a little bias for less variance.
    weights = weigh(ladder, np.logaddexp.reduce(logs), depth_cost=0.0)
    draws = draw_tails(fit_posterior(ladder, shrinking), weights)
    return percentile(sorted_quantiles(ladder, draws, ranks), _ROBUST_SHARE)


def _middle_fit(
    ladder: ThresholdGrid, posterior: Posterior, weights: np.ndarray
) -> tuple[int, float, float]:
    """The count of excesses at the median threshold, and the mean shape and scale there."""
    size, shares = ladder.counts.size, weights.tolist()
    middle = bisect_left(list(accumulate(sum(shares[i::size]) for i in range(size))), 0.5)
    fits = slice(middle, None, size)  # one for each prior
    scales = posterior.mass[fits] / posterior.inverse_scale[fits] * weights[fits, None]
    shape, total = float(np.vdot(scales, posterior.theta[fits])), sum(shares[fits])
    return int(ladder.counts[middle]), shape / total, float(scales.sum()) / total


def shape_evidence(top: np.ndarray, n: int, extremal_index: float = 1.0) -> np.ndarray | None:
    """What one unit tells a sweep about the shape: its likelihood, for ``learn_prior``."""
    ladder = build_ladder(np.asarray(top, dtype=float), n, extremal_index)
    if ladder is None:
        return None
    posterior, logs = _fit(ladder, None)
    return shape_likelihood(draw_tails(posterior, weigh(ladder, logs, DEPTH_COST)).shape)
