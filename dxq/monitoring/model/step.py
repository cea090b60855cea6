"""One value's turn: `predict` its level, then `learn` from it."""

import math

from dxq.jit import entry, inlined
from dxq.monitoring.model.clock import caution, keep_time
from dxq.monitoring.model.cycles import cycles_at, learn_cycles
from dxq.monitoring.model.episode import UNTAUGHT, follow_episode, is_unheard_of
from dxq.monitoring.model.histogram import FINEST, bin_of, fit_tail, from_top
from dxq.monitoring.model.peers import fit_peers, learn_peers, peer_knots
from dxq.monitoring.model.regression import (
    RIDGE,
    expectile,
    follow_deviation,
    learn_residual,
    solve,
)
from dxq.monitoring.model.scale import follow_size
from dxq.monitoring.model.state import (
    BINS,
    TERMS,
    Counts,
    Model,
    Prediction,
)
from dxq.monitoring.record import Records
from dxq.monitoring.target import MAX_T, OWN_PERIOD, OWN_T, Target
from dxq.series import DAY

WARM_UP_DAYS, WARM_UP_VALUES, MIN_VALUES = 6, 1500, 6

# Each of these holds a setting for the next value, and one for a horizon.
_EXPLAINED = (0.45, 0.6)  # the share of the room that a regression must gain to stand alone
_FEEDBACK = (0.08, 0.05)  # what one alarm takes from the log of the target

_TO_OVERALL, _TO_PEERS = 0.15, 0.7  # how far a second opinion draws the level
_IDLE = 0.1  # the share of values that are not zero, under which a series is idle
_HEADROOM = math.log(2)
_REACH = 3.0  # for a bursty series whose level is at its record; further if it is under that
_RESIDUAL_DAYS, _VALUE_DAYS = 110, 40  # the memories of the regression and of the values' tail


@inlined
def predict(
    s: Model, waiting: Records, peers: Counts, target: Target, slot: int, time: int, clock: int
) -> int:
    """Give the place in `waiting` of the prediction for this time."""
    if not target.horizon:
        _predict(s, target, time, clock, waiting[0])
        return 0
    end = time + target.horizon - (time + s.offset) % target.horizon
    due = max(s.issued, (end - 1) // slot + 1)  # as a day opens, all its levels are set
    if due > s.issued and s.aged > s.peers_fitted:
        fit_peers(s, peers, target)
    for k in range(max(s.issued, time // slot) if s.n else time // slot, due):
        _predict(s, target, k * slot, k * slot + s.offset, waiting[k % len(waiting)])
    s.issued = due
    return time // slot % len(waiting)


@entry
def _predict(s: Model, target: Target, time: int, clock: int, made: Prediction) -> None:
    made.base, made.overall = s.base, s.overall
    made.expectile = expectile(s, target, time, clock, made.terms)
    made.conditional = made.expectile + s.margin
    is_guess = s.n < 3 or s.last - s.first < min(target.horizon, DAY)
    made.unit = 0.0 if is_guess else s.unit
    y = _second_opinion(s, target, clock, made.conditional)
    record = max(s.record, s.top) if s.alarms else s.record
    beyond = max(s.excess, s.overall_excess) * math.exp(-s.feedback / 2)
    y = min(y, max(record, s.overall) + beyond)
    if s.precedent_at and time - s.precedent_at < UNTAUGHT:
        y = max(y, s.precedent + _HEADROOM)  # for now, since the model has learnt nothing of it
    level = s.sign * s.unit * math.sinh(min(max(y, -80.0), 80.0))
    if s.repeats >= 2:  # a constant has no scatter to keep its level clear of it
        level = s.sign * max(s.sign * level, s.sign * s.previous)
    if s.sign > 0 and not s.signed and s.t * s.n / 4 < s.n_sizes < _IDLE * s.n:
        level = max(level, 1.001 * math.exp(s.log_size))  # an idle series' usual blip is no alarm
    is_ready = s.n >= WARM_UP_VALUES or time - s.first >= WARM_UP_DAYS * DAY
    if s.n < MIN_VALUES or not is_ready:
        made.level = math.nan
        return
    made.level = level if s.signed else max(level, 0.0)
    # Silence has no scatter, and would make any value that breaks it seem a wonder.
    silence = 0.0 if s.signed else 1 - made.level / s.unit
    scatter = min(1.0, max(1.5 * s.spread, 3 * s.excess, silence, FINEST))
    made.reach = scatter * (1 + scatter) / 2 * (_REACH + max(s.record - y, 0.0))


@inlined
def _second_opinion(s: Model, target: Target, clock: int, y: float) -> float:
    """Where the regression explains little, draw its level to the plain tail of the values."""
    far = min(target.horizon, 1)
    doubt = min(1.0, max(0.0, 1 - s.gain / (_EXPLAINED[far] * s.room + 1e-12)))
    if not far:
        return y + _TO_OVERALL * doubt * (s.overall - y)
    # That of the peers leads, but hardly lifts a series that has long kept to its cycles.
    a, b, g = peer_knots(clock)
    gap = float(s.peer_levels[a] * (1 - g) + s.peer_levels[b] * g - y)
    return y + min(_TO_PEERS * gap, s.spread * (6 * doubt + (caution(s, target) - 1) ** 2))


@inlined
def learn(
    s: Model, peers: Counts, target: Target, made: Prediction, time: int, clock: int, value: float
) -> float:
    """Gives what `follow_episode` does."""
    is_alarm, over = s.sign * value > s.sign * made.level, -1.0
    if not math.isnan(made.level):
        change = _FEEDBACK[min(target.horizon, 1)] * (s.t * (1 - 0.02 * s.feedback) - is_alarm)
        s.feedback = min(max(s.feedback + change, -2.0), 1.5)
    keep_time(s, time)
    s.offset, s.unit = clock - time, s.unit or 1.0
    s.repeats, s.previous = (s.repeats + 1) * (value == s.previous), value
    if is_alarm or s.alarms:
        over = follow_episode(s, value, made, clock)
        if over >= 0 and is_unheard_of(s):  # or an attack would hide the next
            return over
    if 0.25 < made.unit / s.unit < 4:
        learn_residual(s, target, s.sign * math.asinh(value / made.unit), made)
    if value != 0:
        follow_size(s, peers, value)
    _learn_value(s, peers, s.sign * math.asinh(value / s.unit), clock)
    if (is_alarm and s.alarms < 8) or s.n - s.refitted >= min(0.33 / s.step, 256.0, s.n / 8):
        _refit(s, target)
    return over


@inlined
def _learn_value(s: Model, peers: Counts, y: float, clock: int) -> None:
    if s.n == 1:
        s.base = s.record = s.highest = s.high = y
    daily, weekly, _ = cycles_at(s, clock)
    deviation = y - s.base - daily - weekly
    follow_deviation(s, deviation)
    s.record = max(y, s.record - (s.record - s.high) * min(s.step / _VALUE_DAYS, 0.002))
    s.highest = max(s.highest, y)
    place = bin_of(y - s.centre)
    s.values[place] += 1
    if peers.size:
        learn_peers(peers, place, clock)
    learn_cycles(s, y, deviation, daily, clock)


@entry
def _refit(s: Model, target: Target) -> None:
    """Discount old evidence, then fit the regression and both tails."""
    new, s.refitted = s.n - s.aged, s.n
    s.aged = s.n
    # The first residuals come from a model that knew nothing, so they are forgotten sooner.
    keep = math.exp(-new * max(1 / (2.0 * s.n + 300), min(s.step / _RESIDUAL_DAYS, 1 / 3000)))
    keep_values = math.exp(-new * min(s.step / _VALUE_DAYS, 1 / 1000))
    for j in range(TERMS):
        s.moment[j] *= keep
        for k in range(j + 1):
            s.gram[j, k] *= keep
    total = 0.0
    for j in range(BINS):
        s.residuals[j] *= keep
        s.values[j] *= keep_values
        total += s.values[j]
    s.asked = min(target.t, s.step * DAY / target.period if target.period else 1.0, MAX_T)
    s.t = max(s.asked, min(OWN_T, s.step * DAY / OWN_PERIOD))
    solve(s, RIDGE[min(target.horizon, 1)])
    t = s.t / caution(s, target)
    s.margin, s.excess = fit_tail(s.residuals, t, s.feedback, s.spread)
    overall, s.overall_excess = fit_tail(s.values, t, s.feedback, s.spread)
    s.overall = s.centre + overall
    s.high = s.centre + from_top(s.values, total / 300)[0]
