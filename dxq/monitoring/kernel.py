"""The online model: a level for each value from earlier ones. docs/monitor.md has the method.

`s` is a record of `state.STATE`. All that passes from one value to the next is in it, `rows` and
`peers`, so a series gives the same levels however it is cut into calls. Memories are in days.
"""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dxq.jit import kernel
from dxq.monitoring.state import (
    BASE,
    BINS,
    CONDITIONAL,
    FEATURES,
    GAPS,
    HOURS,
    LATEST,
    LEVEL,
    MAX_T,
    OVERALL,
    PEER_KNOTS,
    QUANTILE,
    SLOTS,
    UNIT,
    WEEK_KNOTS,
    Counts,
    Floats,
    Target,
)
from dxq.series import DAY, Times

WARM_UP_DAYS, WARM_UP_VALUES, MIN_VALUES = 6, 1500, 6

# Bins are 4% wide, from a millionth of the scale of y to its whole range.
_FINEST, _PER_E = 1e-5, 24.0
_EDGES = _FINEST * np.sinh((np.arange(BINS + 1) - BINS / 2) / _PER_E)
# Each of these holds a setting for the next value, and one for a horizon.
_PRIOR = np.array(  # the weights that the regression starts from
    [
        [1.2, 0.8, 0.8, 0.2, 0.2, 0.3, 0.0, 0.1, 0.1, 0.4, 0.4, 0.2, 0.4],
        [0.7, 1.0, 0.8, 0.5, 0.7, 0.5, 0.2, 0.1, 0.3, 0.6, 0.6, 0.6, 0.3],
    ]
)
_ASYMMETRY = (250.0, 10.0)  # the weight of a value above the regression, against one below
_EXPLAINED = (0.45, 0.6)  # the share of the room that a regression must gain to stand alone
_FEEDBACK = (0.08, 0.05)
_RIDGE = (1200.0, 400.0)

_CENSORING = 4.0  # mean excesses beyond the level, past which a residual counts no more
_TO_OVERALL, _TO_PEERS = 0.15, 0.7
_LATEST_WEIGHT = 0.1  # of the latest days, against a time's peers
_JITTER = 0.08  # the mean of the exponential error by which a value may come back higher

_UNIT_SHARE = 0.15  # of the geometric mean; under the unit, y is close to linear


@kernel()
def _rate(s: Any, days: float, at_least: float) -> float:
    """The weight of a new value in a mean over `days`, or over `at_least` values."""
    return float(max(1.0 / s.n, min(s.step / days, 1.0 / at_least)))


@kernel()
def _bin(y: float) -> int:
    return min(BINS - 1, max(0, int(math.asinh(y / _FINEST) * _PER_E + BINS / 2)))


@kernel()
def _knots(clock: int, period: int, count: int) -> tuple[int, int, float]:
    """The knots of a cycle on either side of a time, and the share of the second."""
    place = clock % period * (count / period)
    before = min(int(place), count - 1)
    return before, (before + 1) % count, place - before


@kernel()
def _peer_knots(clock: int) -> tuple[int, int, float]:
    """As `_knots`, among those of working days or of weekends."""
    a, b, g = _knots(clock, DAY, PEER_KNOTS)
    first = PEER_KNOTS if (clock // DAY + 3) % 7 >= 5 else 0  # day 0 was a Thursday
    return first + a, first + b, g


@kernel()
def _caution(s: Any, target: Target) -> float:
    """A history of few horizons has seen few of the ways in which one can go wrong."""
    return float(1 + 15 * target.horizon / (s.last - s.first + 1))


@kernel()
def _cycles(s: Any, clock: int) -> tuple[float, float, float]:
    a, b, g = _knots(clock, DAY, HOURS)
    c, d, h = _knots(clock, 7 * DAY, WEEK_KNOTS)
    return (
        s.daily[a] * (1 - g) + s.daily[b] * g,
        (s.weekly[c] * (1 - h) + s.weekly[d] * h) * s.weekly_trust,
        s.daily_rise[a] * (1 - g) + s.daily_rise[b] * g,
    )


@kernel()
def _predict(s: Any, target: Target, time: int, clock: int, row: Floats) -> None:
    """Fill a row with the features at a time and the level that follows from them."""
    slot = _knots(clock, DAY, SLOTS)[0]
    row[0] = s.spread
    row[1], row[2], row[10] = _cycles(s, clock)
    row[3], row[4], row[5], row[6] = max(s.latest, -s.spread), s.fast, s.medium, s.slow
    row[7], row[8], row[9] = s.recent_high, s.day_high, max(0.0, s.latest - 2 * s.spread)
    row[11] = max(s.peaks[slot], 0.7 * s.peaks[slot - 1], 0.7 * s.peaks[(slot + 1) % SLOTS])
    row[12] = s.high - s.base
    if target.horizon:  # the latest values say less of later hours
        fading = math.exp(min(s.last - time, 0) / (0.4 * DAY))
        for j in (3, 4, 5, 7, 9):
            row[j] *= fading
    quantile = s.base
    for j in range(FEATURES):
        quantile += s.weights[j] * row[j]
    y = quantile + s.margin
    row[BASE], row[QUANTILE], row[CONDITIONAL] = s.base, quantile, y
    is_guess = s.n < 3 or s.last - s.first < min(target.horizon, DAY)  # and so teaches nothing
    row[OVERALL], row[UNIT] = s.overall, 0.0 if is_guess else s.unit

    # Where the regression explains little, the plain tail of the values is a second opinion.
    far = min(target.horizon, 1)
    doubt = min(1.0, max(0.0, 1 - s.gain / (_EXPLAINED[far] * s.room + 1e-12)))
    if far:  # that of the peers leads, but hardly lifts a series that has long kept to its cycles
        a, b, g = _peer_knots(clock)
        gap = s.peer_levels[a] * (1 - g) + s.peer_levels[b] * g - y
        y += min(_TO_PEERS * gap, s.spread * (6 * doubt + (_caution(s, target) - 1) ** 2))
    else:
        y += _TO_OVERALL * doubt * (s.overall - y)
    reach = max(s.excess, s.overall_excess) * math.exp(-s.feedback / 2)
    y = min(y, max(s.record, s.overall) + reach)
    level = target.sign * s.unit * math.sinh(min(max(y, -80.0), 80.0))
    if s.repeats >= 2:  # a constant has no scatter to keep its level clear of it
        level = target.sign * max(target.sign * level, target.sign * s.previous)
    is_ready = s.n >= WARM_UP_VALUES or time - s.first >= WARM_UP_DAYS * DAY
    if s.n < MIN_VALUES or not is_ready:
        row[LEVEL] = math.nan
    else:
        row[LEVEL] = level if s.signed else max(level, 0.0)


@kernel()
def _keep_time(s: Any, time: int) -> None:
    """Count a value, and follow the spacing."""
    s.n += 1
    if s.n == 1:
        s.first, s.step, s.unit = time, 1.0, 1.0
    elif time > s.last:
        s.gaps[s.n_gaps % GAPS] = time - s.last
        s.n_gaps += 1
        if s.n_gaps <= GAPS or s.n_gaps % GAPS == 0:
            known = min(s.n_gaps, GAPS)
            for i in range(known):
                smaller = 0
                for j in range(known):
                    smaller += s.gaps[j] < s.gaps[i] or (s.gaps[j] == s.gaps[i] and j < i)
                if smaller == (known - 1) // 2:
                    s.usual_gap = s.gaps[i]
        if s.n_gaps <= GAPS:
            s.step = s.usual_gap / DAY
    if s.n_gaps > GAPS and time - s.last <= 10 * max(s.usual_gap, s.step * DAY):
        s.step += ((time - s.last) / DAY - s.step) / min(s.n, 2000)
    s.last = time


@kernel()
def _follow_size(s: Any, peers: Counts, target: Target, value: float) -> None:
    """Keep the unit near a fixed share of the usual value, and convert what depends on it."""
    s.signed |= value < 0
    s.n_sizes += 1
    s.log_size += (math.log(abs(value)) - s.log_size) * max(1 / s.n_sizes, min(s.step / 14, 0.02))
    if s.n_sizes > 32 and s.n_sizes % 32:
        return
    share = 3.0 if s.signed else _UNIT_SHARE
    unit = math.exp(s.log_size) * share
    if s.n_sizes > 1 and 0.5 < unit / s.unit < 2:
        return
    factor, centre, counts, by_time = s.unit / unit, s.centre, s.values.copy(), peers.copy()
    s.unit, s.centre = unit, 0.0 if s.signed else target.sign * math.asinh(1 / share)
    s.values[:] = 0
    peers[:] = 0
    for j in range(BINS):
        if counts[j] > 0:
            y = centre + (_EDGES[j] + _EDGES[j + 1]) / 2
            moved = _bin(math.asinh(math.sinh(y) * factor) - s.centre)
            s.values[moved] += counts[j]
            for k in range(peers.shape[1]):
                peers[moved, k] += by_time[j, k]
    s.base = math.asinh(math.sinh(s.base) * factor)
    s.record = math.asinh(math.sinh(s.record) * factor)
    s.normal = math.asinh(math.sinh(s.normal) * factor)
    s.allowance = math.asinh(math.sinh(s.allowance) * factor)
    s.refitted = 0


@kernel()
def _learn_residual(s: Any, target: Target, value: float, row: Floats) -> None:
    """Add a value to the regression and to the tail of its residuals."""
    y = target.sign * math.asinh(value / row[UNIT])
    residual, far = y - row[QUANTILE], min(target.horizon, 1)
    weight = _ASYMMETRY[far] if residual > 0 else 1.0
    weight /= max(1.0, abs(residual) / (5 * s.spread + 1e-9))
    for j in range(FEATURES):
        term = weight * row[j]
        s.moment[j] += term * (y - row[BASE])
        for k in range(j + 1):
            s.gram[j, k] += term * row[k]
    # An incident counts for little more than its first value, lest it hide the next one.
    share = 1.0 / s.steps if s.alarms else 1.0
    # In the first fortnight of horizons, a large miss may be no incident but the first weekend.
    most = s.margin + _CENSORING * max(1.0, (_caution(s, target) - 1) ** 2) * s.excess
    s.residuals[_bin(min(residual, most))] += share
    rate = max(4.0 / (s.n + 4), min(s.step / 14, 0.01))
    s.gain += (row[OVERALL] - row[CONDITIONAL] - s.gain) * rate
    s.room += (row[OVERALL] - row[BASE] - s.room) * rate


@kernel()
def _centre_daily_cycle(s: Any) -> None:
    total = count = 0.0
    for knot in range(HOURS):
        total += s.daily[knot] * s.daily_count[knot]
        count += s.daily_count[knot]
    s.base += total / count
    for knot in range(HOURS):
        s.daily[knot] -= total / count * (s.daily_count[knot] > 0)


@kernel()
def _learn_value(s: Any, peers: Counts, y: float, clock: int) -> None:
    """Move the location, the cycles and the recent deviations."""
    if s.n == 1:
        s.base = s.record = s.high = y
    daily, weekly, _ = _cycles(s, clock)
    deviation = y - s.base - daily - weekly
    week, pace = _rate(s, 7.0, 30.0), math.sqrt(min(s.step * SLOTS, 4.0))
    s.spread += (abs(deviation) - s.spread) * max(week, 2 / (s.n + 1))
    s.latest = deviation
    s.fast += (deviation - s.fast) * 0.25 * math.sqrt(pace)
    s.medium += (deviation - s.medium) * 0.04 * pace
    s.slow += (deviation - s.slow) * min(s.step, 1 / 16)
    s.recent_high = max(deviation, s.recent_high * (1 - 0.1 * pace))
    s.day_high = max(deviation, s.day_high * (1 - min(0.6 * s.step, 0.1)))
    s.record = max(y, s.record - (s.record - s.high) * min(s.step / 40, 0.002))
    rise = min(max(0.0, deviation - s.spread), 8 * s.spread)
    s.rise += (rise - s.rise) * week
    j = _bin(y - s.centre)
    s.values[j] += 1
    if peers.size:
        a, b, g = _peer_knots(clock)
        peers[j, a] += 1 - g
        peers[j, b] += g
        peers[j, LATEST] += 1

    # The cycles learn slowly from an incident, and from no value by more than three spreads.
    share, limit = 0.25 if s.alarms else 1.0, 3 * s.spread
    off_cycle, is_first_day = y - s.base - daily, s.last - s.first < DAY
    surprise = off_cycle if is_first_day else min(max(off_cycle - s.slow, -limit), limit)
    hourly = 1 / (HOURS * s.step)
    a, b, g = _knots(clock, DAY, HOURS)
    for knot, part in ((a, share * (1 - g)), (b, share * g)):
        if s.daily_count[knot] == 0 and knot == b:
            s.daily[b] = s.daily[a]
        s.daily_count[knot] = min(s.daily_count[knot] + part, 20 * max(hourly, 2.0))
        rate = part / (s.daily_count[knot] + 1)
        s.daily[knot] += rate * surprise
        s.daily_rise[knot] += rate * (rise - s.rise - s.daily_rise[knot])
    a, b, g = _knots(clock, 7 * DAY, WEEK_KNOTS)
    if s.last - s.first > 8 * DAY:  # how much of what earlier weeks foretold comes true
        foretold, rate = s.weekly[a] * (1 - g) + s.weekly[b] * g, min(s.step / 28, 0.02)
        s.weekly_match += (foretold * min(max(off_cycle, -limit), limit) - s.weekly_match) * rate
        s.weekly_power += (foretold**2 - s.weekly_power) * rate
    unproven = 0.02 * s.spread**2 + 1e-30
    s.weekly_trust = min(max((s.weekly_match + unproven / 2) / (s.weekly_power + unproven), 0), 1.2)
    for knot, part in ((a, share * (1 - g)), (b, share * g)):
        if not is_first_day:
            s.weekly_count[knot] = min(s.weekly_count[knot] + part, 8 * max(hourly, 1.0))
            rate = part / (s.weekly_count[knot] + max(hourly, 0.5))
            s.weekly[knot] += rate * (min(max(off_cycle, -limit), limit) - s.weekly[knot])
    if clock // DAY != s.today:
        s.today = clock // DAY
        _centre_daily_cycle(s)
        for slot in range(SLOTS):
            s.peaks[slot] += (s.peaks_today[slot] - s.peaks[slot]) / 4
            s.peaks_today[slot] = 0
    slot = _knots(clock, DAY, SLOTS)[0]
    s.peaks_today[slot] = max(s.peaks_today[slot], deviation - s.slow - s.spread)
    if not is_first_day:
        s.base += (y - daily - s.base) * week


@kernel()
def _from_top(counts: Floats, wanted: float) -> tuple[float, float, float]:
    """The point that `wanted` of a histogram lie above, their mean excess, and its L-scale."""
    seen = first = second = point = 0.0
    for j in range(BINS - 1, -1, -1):
        if counts[j] > 0:
            part = min(counts[j], wanted - seen)
            point = _EDGES[j + 1] - (_EDGES[j + 1] - _EDGES[j]) * part / counts[j]
            middle = (point + _EDGES[j + 1]) / 2
            first += part * middle
            second += part * middle * (seen + part / 2)
            seen += part
            if part < counts[j]:
                break
    return point, first / seen - point, first / seen - 2 * second / seen**2


@kernel()
def _fit_tail(counts: Floats, t: float, feedback: float, spread: float) -> tuple[float, ...]:
    """The predictive quantile of a histogram, and the mean excess and shape of its GPD tail."""
    total = 0.0
    for count in counts:
        total += count
    if total == 0:
        return 3 * spread, spread, 0.0
    size = min(max(30.0, 6 * t * total), total / 4)
    threshold, excess, l_scale = _from_top(counts, size)
    shape = min(max(2 - excess / max(l_scale, 1e-15), -1.0), 0.6)
    shape = (shape * size - 0.1 * 30) / (size + 30)  # as if 30 more values had shown -0.1
    excess = (excess * size + spread / 2) / (size + 1)
    scale = excess * (1 - shape)
    shape += 1 / (size + 2)  # what not knowing the scale adds to the tail
    above = t * total * math.exp(feedback)
    rarity = math.log(size / above)
    growth = math.expm1(shape * rarity) / shape if abs(shape) > 1e-9 else rarity
    quantile = threshold + scale * growth
    quantile += (_from_top(counts, above)[0] - quantile) * above / (above + 3)
    return quantile, excess, shape


@kernel()
def _peer_quantiles(
    peers: Counts, used: NDArray[np.intp], t: float, jitter: float, found: Floats
) -> None:
    """For each knot, what a value plus an exponential of mean `jitter` exceeds with probability t.

    The value is drawn from the knot's own or, seldom, from those of the latest days. It counts as
    the top of its bin, lest ties lie above their level. `used` are the bins that hold any.
    """
    totals = np.zeros(LATEST + 1)
    for j in used:
        for k in range(LATEST + 1):
            totals[k] += peers[j, k]
    # The weight in higher bins, less what is wanted; and the weight that the jitter carries here.
    surplus, carried, odds = np.empty(LATEST), np.zeros(LATEST), np.ones(LATEST)
    for k in range(LATEST):
        surplus[k] = (totals[k] + _LATEST_WEIGHT * (totals[k] + 1)) * (1 - t)
    for i, j in enumerate(used):
        top, latest = _EDGES[j + 1], _LATEST_WEIGHT * peers[j, LATEST] / totals[LATEST]
        decay = math.exp((top - _EDGES[used[i + 1] + 1]) / jitter) if i + 1 < len(used) else 0.0
        for k in range(LATEST):
            weight = peers[j, k] + latest * (totals[k] + 1)
            surplus[k] -= weight
            carried[k] += weight
            if surplus[k] + carried[k] * decay < 0:
                found[k], odds[k], surplus[k] = top, carried[k] / -surplus[k], math.inf
            carried[k] *= decay
    for k in range(LATEST):
        found[k] += jitter * math.log(odds[k])


@kernel()
def _fit_peers(s: Any, peers: Counts, target: Target) -> None:
    """Set the level of each knot, then discount old evidence."""
    # The peers go as far as three values bear out. From there on, the tail of all values is added.
    t = min(max(s.t * math.exp(s.feedback), 3 / s.values.sum()), MAX_T)
    beyond = _fit_tail(s.values, s.t / _caution(s, target), s.feedback, s.spread)[0]
    beyond -= _fit_tail(s.values, t, 0.0, s.spread)[0]
    used = np.flatnonzero(s.values)
    _peer_quantiles(peers, used, t, min(_JITTER, s.spread / 5 + 1e-9), s.peer_levels)
    for k in range(LATEST):
        s.peer_levels[k] += s.centre + beyond
    new, s.peers_fitted = s.n - s.peers_fitted, s.n
    keep = math.exp(-new * min(s.step / 40, 1 / 1000))
    keep_latest = math.exp(-new * min(s.step / 2, 1 / 30))
    for j in used:
        for k in range(LATEST):
            peers[j, k] *= keep
        peers[j, LATEST] *= keep_latest


@kernel()
def _solve(s: Any, prior: Floats, stiffness: float, factor: Floats) -> None:
    """Ridge regression towards `prior`, by Cholesky's method."""
    for i in range(FEATURES):
        ridge = stiffness * (0.1 if i == 0 else 1.0) * s.spread**2 + 1e-9 * s.gram[i, i] + 1e-30
        for j in range(i + 1):
            rest = s.gram[i, j] + (ridge if i == j else 0.0)
            for k in range(j):
                rest -= factor[i, k] * factor[j, k]
            factor[i, j] = math.sqrt(max(rest, ridge)) if i == j else rest / factor[j, j]
        rest = s.moment[i] + ridge * prior[i]
        for k in range(i):
            rest -= factor[i, k] * s.weights[k]
        s.weights[i] = rest / factor[i, i]
    for i in range(FEATURES - 1, -1, -1):
        for k in range(i + 1, FEATURES):
            s.weights[i] -= factor[k, i] * s.weights[k]
        s.weights[i] /= factor[i, i]


@kernel()
def _refit(s: Any, target: Target, factor: Floats) -> None:
    """Discount old evidence, then fit the regression and both tails."""
    new, s.refitted = s.n - s.aged, s.n
    s.aged = s.n
    # The first residuals come from a model that knew nothing, so they are forgotten sooner.
    keep = math.exp(-new * max(1 / (2.0 * s.n + 300), min(s.step / 110, 1 / 3000)))
    keep_values = math.exp(-new * min(s.step / 40, 1 / 1000))
    for j in range(FEATURES):
        s.moment[j] *= keep
        for k in range(j + 1):
            s.gram[j, k] *= keep
    total = 0.0
    for j in range(BINS):
        s.residuals[j] *= keep
        s.values[j] *= keep_values
        total += s.values[j]
    s.t = min(target.t, s.step * DAY / target.period if target.period else 1.0, MAX_T)
    far = min(target.horizon, 1)
    _solve(s, _PRIOR[far], _RIDGE[far], factor)
    t = s.t / _caution(s, target)
    s.margin, s.excess, s.shape = _fit_tail(s.residuals, t, s.feedback, s.spread)
    overall, s.overall_excess, _ = _fit_tail(s.values, t, s.feedback, s.spread)
    s.overall = s.centre + overall
    s.high = s.centre + _from_top(s.values, total / 300)[0]


@kernel()
def _follow_incident(s: Any, sign: float, value: float, level: float, clock: int) -> None:
    """Open an incident at an alarm, or extend it while values stay above what was normal."""
    daily, weekly, _ = _cycles(s, clock)
    cycles, is_alarm = daily + weekly, sign * value > sign * level
    y = sign * math.asinh(value / s.unit) - cycles
    if not s.alarms:
        s.start, s.peak, s.level, s.return_period = s.last, value, level, 0.0
        s.normal, s.normal_spread = s.base + max(s.slow, 0.0), s.spread  # an outage is not normal
        s.allowance = sign * math.asinh(level / s.unit) - cycles
        # Silence has no scatter, and would make any value that breaks it seem a wonder.
        silence = 0.0 if s.signed else 1 - level / s.unit
        s.decay, s.decay_shape = max(s.excess, silence, _FINEST), max(s.shape, 0.05)
        s.steps, s.lift = 0, 0.0
    s.steps += 1
    s.alarms += is_alarm
    clear = max(4 * s.normal_spread, s.lift / 10)
    s.deficit += y - s.normal - min(max(s.lift / 2, s.normal_spread), clear)
    s.lift += (y - s.normal - s.lift) / s.steps
    has_settled = s.last - s.start > max(1.0, 8 * s.step) * DAY  # into the new normal
    if is_alarm or (s.deficit > 0 and not has_settled):
        s.end, s.deficit = s.last, 0.0
        s.peak = sign * max(sign * s.peak, sign * value)
        over = max(0.0, y - s.allowance) / s.decay
        rarity = min(math.log1p(s.decay_shape * over) / s.decay_shape, 200.0)
        s.return_period = max(s.return_period, s.step / s.t * math.exp(rarity))


@kernel()
def advance(
    state: NDArray[Any],
    rows: Floats,
    peers: Counts,
    target: Target,
    slot: int,
    times: Times,
    clocks: Times,
    values: Floats,
    levels: Floats,
    closed: NDArray[Any],
) -> int:
    """Fill `levels`, and `closed` with the incidents that end. A NaN teaches nothing.

    `clocks` are the times on the local clock, and `rows` the predictions that await their time.
    Returns the number of incidents that ended.
    """
    s, sign, count = state[0], target.sign, 0
    factor = np.empty((FEATURES, FEATURES))
    for i in range(len(values)):
        time, clock, value = times[i], clocks[i], values[i]
        row = rows[time // slot % len(rows)]
        if target.horizon:  # as a day opens, all its levels are set
            end = time + target.horizon - (time + s.offset) % target.horizon
            due = max(s.issued, (end - 1) // slot + 1)
            if due > s.issued and s.aged > s.peers_fitted:
                _fit_peers(s, peers, target)
            for k in range(max(s.issued, time // slot) if s.n else time // slot, due):
                _predict(s, target, k * slot, k * slot + s.offset, rows[k % len(rows)])
            s.issued = due
        else:
            _predict(s, target, time, clock, row)
        level = levels[i] = row[LEVEL]
        if not math.isfinite(value):
            continue

        is_alarm = sign * value > sign * level
        if not math.isnan(level):
            s.scored += 1
            s.exceeded += is_alarm
            s.expected += s.t
            change = s.t * (1 - 0.02 * s.feedback) - is_alarm
            s.feedback = min(
                max(s.feedback + _FEEDBACK[min(target.horizon, 1)] * change, -2.0), 1.5
            )
        if s.alarms and time - s.end > DAY * max(3.5 * s.step, min(1 / 24, s.step / s.t / 20)):
            done = closed[count]
            done.start, done.end, done.peak, done.level = s.start, s.end, s.peak, s.level
            done.return_period, done.alarms = s.return_period, s.alarms
            count, s.alarms = count + 1, 0
        _keep_time(s, time)
        s.offset = clock - time
        s.repeats, s.previous = (s.repeats + 1) * (value == s.previous), value
        if is_alarm or s.alarms:
            _follow_incident(s, sign, value, level, clock)
        if 0.25 < row[UNIT] / s.unit < 4:
            _learn_residual(s, target, value, row)
        if value != 0:
            _follow_size(s, peers, target, value)
        _learn_value(s, peers, sign * math.asinh(value / s.unit), clock)
        since = s.n - s.refitted
        if (is_alarm and s.alarms < 8) or since >= min(0.33 / s.step, 256.0, s.n / 8):
            _refit(s, target, factor)
    return count
