"""The pass over the values of a block of series: levels, alarms, scores and incidents."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from dxq.jit import entry, inlined
from dxq.monitoring.far_tail import EDGES, FarTail
from dxq.monitoring.incidents import EXCESSES, ROOM, Ledger, close, extend, hear, is_silent, listen
from dxq.monitoring.model.episode import is_unheard_of, pause
from dxq.monitoring.model.state import Counts, Model, Prediction
from dxq.monitoring.model.step import learn, predict
from dxq.monitoring.record import Floats, Integers, Records
from dxq.monitoring.records import (
    is_familiar,
    jump_score,
    learn_size,
    slide,
    turn_day,
    window_score,
)
from dxq.monitoring.target import Target
from dxq.monitoring.watch import HIGH, LOW, SILENT, Excess, Incident, Rules, Watched
from dxq.series import DAY

_REACHES = 1.5  # beyond the own level, that score as much as twice the record


class Memory(NamedTuple):
    """By series, and all but the first also by tail."""

    watched: Records
    models: Records
    waiting: Records  # predictions that await their time
    peers: Counts  # none without a horizon
    open: Records  # incidents


class Values(NamedTuple):
    """Rows of any series. Within a series, times do not fall."""

    series: Integers
    times: Integers
    clocks: Integers  # the times on the local clock, which the cycles follow
    awake: Integers  # and on a clock that stops in ignored times
    values: Floats  # a NaN teaches nothing


@entry
def advance(
    memory: Memory,
    target: Target,
    slot: int,
    rules: Rules,
    far: FarTail,
    rows: Values,
    first: int,
    levels: Floats,
    alarms: NDArray[np.bool_],
    ledger: Ledger,
) -> int:
    """Fill `levels` and `alarms` from row `first` on, until the ledger is full. Gives the next."""
    tails = memory.models.shape[1]
    for i in range(first, len(rows.values)):
        if max(ledger.counts[0], ledger.counts[1], ledger.counts[2]) > len(ledger.rises) - ROOM:
            return i
        series, time, clock, value = rows.series[i], rows.times[i], rows.clocks[i], rows.values[i]
        w: Watched = memory.watched[series]
        is_value, is_mute, jumped, jump, usual = math.isfinite(value), False, HIGH, 0.0, 0.0
        if is_value:
            lows: Incident = memory.open[series, tails - 1]
            is_mute = value == 0 and not w.signed
            late = 0 if is_mute else round(w.step)
            if lows.side == LOW:
                listen(ledger, w, lows, rules.min_value, time - late, rows.awake[i] - late)
            hear(w, time, rows.awake[i], value)
            is_mute = is_mute and is_silent(w, rows.awake[i])
            turn_day(w, clock)
            learn_size(w, value)
            jumped, jump, usual = jump_score(w, value)
            for k in range(len(rules.windows)):
                slide(w, k, rules.windows[k], time, value)
        for tail in range(tails):
            s: Model = memory.models[series, tail]
            it: Incident = memory.open[series, tail]
            peers, waiting = memory.peers[series, tail], memory.waiting[series, tail]
            made: Prediction = waiting[predict(s, waiting, peers, target, slot, time, clock)]
            level = levels[i, tail] = _far_level(s, made, far, it.side, time)
            if not is_value:
                continue
            is_alarm = _count(w, s, rules, level, value, usual)
            alarms[i] |= is_alarm
            if it.is_open and time - it.end > pause(s):
                close(ledger, it)
            over = -1.0
            if not (is_mute and it.side == HIGH):  # or its return would be a surprise
                over = _learn(ledger, s, peers, target, made, it, time, clock, value)
            w.step = s.step * DAY
            own_jump = jump if jumped == it.side else 0.0
            _judge(ledger, w, s, it, rules, time, value, level, is_alarm, over, own_jump, usual)
        if is_value:
            for side in (HIGH, LOW):
                w.returning[side] = max(w.returning[side] - 1, 0)
    return len(rows.values)


@inlined
def _far_level(s: Model, made: Prediction, far: FarTail, side: int, time: int) -> float:
    """The own level, raised by the excess that so few of the fleet's alarms pass as is asked."""
    if s.asked >= s.t or math.isnan(made.level):
        return made.level
    day, rarity = np.searchsorted(far.starts, time, "right") - 1, math.log(s.t / s.asked)
    j = min(int(np.searchsorted(far.rarity[day, side], rarity)), len(EDGES) - 1)
    low, high = far.rarity[day, side, j - 1], far.rarity[day, side, j]
    over = EDGES[j - 1] + (EDGES[j] - EDGES[j - 1]) * (rarity - low) / max(high - low, 1e-9)
    unit = made.unit or s.unit
    y = math.asinh(made.level / unit) + s.sign * min(over * made.reach, 80.0)
    return float(unit * math.sinh(y if s.signed else max(y, 0.0)))


@inlined
def _count(w: Watched, s: Model, rules: Rules, level: float, value: float, usual: float) -> bool:
    """Keep the tally of alarms, and say whether this value is one."""
    if math.isnan(level):
        return False
    w.scored += 1
    w.expected += s.asked
    is_beyond = s.sign * value > s.sign * level
    is_alarm = is_beyond and _matters(rules, value, usual if s.sign < 0 else value)
    w.exceeded += is_alarm
    w.dropped += is_beyond and not is_alarm
    return is_alarm


@inlined
def _matters(rules: Rules, value: float, usual: float) -> bool:
    return max(value, usual) >= rules.min_value


@inlined
def _learn(
    ledger: Ledger,
    s: Model,
    peers: Counts,
    target: Target,
    made: Prediction,
    it: Incident,
    time: int,
    clock: int,
    value: float,
) -> float:
    """Teach the model, and write down what it shows of the far tail."""
    if s.alarms and time - s.end > pause(s):
        _write_excess(ledger, s, it, 1, time, s.over)
        s.alarms = 0
    unit = made.unit or s.unit
    over = learn(s, peers, target, made, time, clock, value)
    if s.asked < s.t and s.sign * value > s.sign * made.level:
        excess = abs(math.asinh(value / unit) - math.asinh(made.level / unit)) / made.reach
        _write_excess(ledger, s, it, 0, time, excess)
    return over


@inlined
def _write_excess(
    ledger: Ledger, s: Model, it: Incident, is_episode: int, time: int, over: float
) -> None:
    if not is_unheard_of(s):  # an attack on many series must not blind them all
        row: Excess = ledger.excesses[ledger.counts[EXCESSES]]
        row.series, row.side, row.is_episode = it.series, it.side, is_episode
        row.time, row.over = time, over
        ledger.counts[EXCESSES] += 1


@inlined
def _judge(
    ledger: Ledger,
    w: Watched,
    s: Model,
    it: Incident,
    rules: Rules,
    time: int,
    value: float,
    level: float,
    is_alarm: bool,
    over: float,
    jump: float,
    usual: float,
) -> None:
    """Score a value on one side, and open or extend the incident there."""
    score, window, is_record = max(jump, math.log1p(over / _REACHES) if over > 0 else 0.0), 0, False
    start = time
    for k in range(len(rules.windows)):
        own = window_score(w, k, rules.windows[k], it.side, time)
        if own > 0 and not (is_record or is_alarm):
            start = max(time - rules.windows[k] + round(w.step), w.unbroken)
        is_record |= own > 0
        if own > score:
            score, window = own, rules.windows[k]
    is_record |= rules.takes_jumps and jump > 0
    is_record &= _matters(rules, value, usual if it.side == LOW else value)
    is_news = (is_alarm and not is_familiar(w, it.side, value)) or is_record
    is_over = it.direction == SILENT and value != 0
    if math.isnan(level) or not (is_news or (it.is_open and over >= 0 and not is_over)):
        return
    extend(ledger, w, it, min(start, time), time, score, window)
    if not s.sign * value <= s.sign * it.peak:
        it.peak = value
    if math.isnan(it.level) or (is_alarm and not it.alarms):
        it.level = level
    if is_alarm and not it.alarms:
        it.own_period, it.period = s.step / s.t, s.step / s.asked
    it.alarms += is_alarm
    it.over = max(it.over, over)
