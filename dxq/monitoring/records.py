"""Scores: how far a jump, or all the values of a window, pass the series' record of a fortnight.

A score is the log of a ratio to that record, so it compares across series, sides and windows. The
constants were chosen on half of the hosts and labelled series of `benchmarks/fleet.py`.
"""

import math

import numpy as np

from dxq.jit import entry, inlined
from dxq.monitoring.watch import (
    BUCKETS,
    HIGH,
    JUMP,
    KINDS,
    LOW,
    NEIGHBOURS,
    RECORD_DAYS,
    SPANS,
    RecordBook,
    Watched,
)
from dxq.series import DAY, HOUR

_CREDIT = 1.0  # one day alone lifts a record by at most this, in the log
_SMALL, _SMALL_JUMP = 0.1, 0.01  # of the series' size: added to both sides of a ratio
_WINDOW_HANDICAP = 0.5  # since a series has several windows in which to set a record
_HEAVIEST_HOURS = 4  # a window counts by the root of its hours, up to so many
_SIZE_DAYS = 14


@entry
def turn_day(w: RecordBook, clock: int) -> None:
    """At a new day, or when a change has proved lasting, enter the last and renew the records."""
    if clock // DAY <= w.day and w.days and not w.is_shifted:
        return
    for kind in range(KINDS):
        if w.days and w.today[kind] > -math.inf:
            for day in range(RECORD_DAYS - 1, 0, -1):
                w.earlier[day, kind] = w.earlier[day - 1, kind]
            w.earlier[0, kind] = w.today[kind]
        for day in range(RECORD_DAYS):
            if not w.days:
                w.earlier[day, kind] = -math.inf
            elif w.is_shifted and day >= 2:  # the new normal has no older days of its own
                w.earlier[day, kind] = max(w.earlier[day, kind], w.earlier[day % 2, kind])
        w.today[kind], w.records[kind] = -math.inf, _record(w, kind)
    w.day, w.days, w.is_shifted = clock // DAY, w.days + 1, 0


@entry
def _record(w: RecordBook, kind: int) -> float:
    """One attack must not hide the next, so the best day and its neighbours count for little."""
    best, second = 0, -math.inf
    for day in range(RECORD_DAYS):
        if w.earlier[day, kind] > w.earlier[best, kind]:
            best = day
    for day in range(RECORD_DAYS):
        if abs(day - best) > 1:
            second = max(second, w.earlier[day, kind])
    top = float(w.earlier[best, kind])
    if second == -math.inf:
        return top if top > -math.inf else math.nan
    credit = 0.0 if kind == JUMP else math.copysign(_CREDIT, second)
    return min(top, second * math.exp(credit))


@inlined
def learn_size(w: Watched, value: float) -> None:
    w.n += 1
    w.signed |= value < 0
    rate, size = max(1 / w.n, min(w.step / (_SIZE_DAYS * DAY), 0.02)), abs(value)
    most = max(abs(w.records[HIGH * SPANS]), abs(w.records[LOW * SPANS]))
    w.mean += ((most if size > most > 0 else size) - w.mean) * rate
    w.zeros += ((value == 0) - w.zeros) * rate
    if value != 0:
        w.n_sizes += 1
        w.log_size += (math.log(size) - w.log_size) * max(1 / w.n_sizes, rate)
    for side in (HIGH, LOW):
        w.today[side * SPANS] = max(w.today[side * SPANS], -value if side else value)


@inlined
def is_familiar(w: Watched, side: int, value: float) -> bool:
    """Whether the series may just be coming back, from a gap or an incident on the other side."""
    return bool(w.returning[side] and (-value if side else value) <= w.records[side * SPANS])


@entry
def _floor(w: Watched, share: float) -> float:
    """What is too small to tell from nothing. To an idle series that is a usual blip."""
    return max(share * w.mean, w.zeros**2 * math.exp(w.log_size))


@inlined
def jump_score(w: Watched, value: float) -> tuple[int, float, float]:
    """The side and score of a value's distance from the median of those before, and that median."""
    count = min(w.n - 1, NEIGHBOURS)
    median = (w.ranked[(count - 1) // 2] + w.ranked[count // 2]) / 2 if count else value
    _replace_neighbour(w, value, count)
    side, jump = LOW if value < median else HIGH, abs(value - median)
    if w.returning[side]:
        jump = min(jump, (-value if side else value) - w.records[side * SPANS])
    w.today[JUMP] = max(w.today[JUMP], jump)
    if not jump > w.records[JUMP]:
        return side, 0.0, median
    floor = _floor(w, _SMALL_JUMP)
    return side, math.log((jump + floor) / (max(w.records[JUMP], 0.0) + floor)), median


@inlined
def _replace_neighbour(w: Watched, value: float, count: int) -> None:
    oldest, at = (w.n - 1) % NEIGHBOURS, count
    if count == NEIGHBOURS:
        at = 0
        for j in range(NEIGHBOURS):
            at += w.ranked[j] < w.neighbours[oldest]
        while at + 1 < NEIGHBOURS and w.ranked[at + 1] < value:
            w.ranked[at] = w.ranked[at + 1]
            at += 1
    while at and w.ranked[at - 1] > value:
        w.ranked[at] = w.ranked[at - 1]
        at -= 1
    w.ranked[at] = w.neighbours[oldest] = value


@inlined
def slide(w: Watched, k: int, window: int, time: int, value: float) -> None:
    """Add a value to the k-th window."""
    bucket = time // max(window // BUCKETS, 1)
    fresh = min(bucket - w.buckets[k], BUCKETS) if w.n > 1 else BUCKETS
    for side in (HIGH, LOW):
        for back in range(fresh):
            w.least[k, side, (bucket - back) % BUCKETS] = np.inf
        at = bucket % BUCKETS
        w.least[k, side, at] = min(w.least[k, side, at], -value if side else value)
    w.buckets[k] = bucket


@inlined
def window_score(w: Watched, k: int, window: int, side: int, time: int) -> float:
    """How far the mildest value of a window passes the record of such windows."""
    if time - w.unbroken + 1.5 * w.step < window or w.step > 1.5 * window:
        return 0.0
    kind, least = side * SPANS + 1 + k, math.inf
    for bucket in range(BUCKETS):
        least = min(least, w.least[k, side, bucket])
    w.today[kind], record = max(w.today[kind], least), w.records[kind]
    if not least > record or is_familiar(w, side, -least if side else least):
        return 0.0
    if w.signed:  # it has no natural zero, so measure from its other extreme
        origin = min(-w.records[(1 - side) * SPANS], record)
        floor = _SMALL * (w.records[HIGH * SPANS] + w.records[LOW * SPANS]) + _floor(w, _SMALL_JUMP)
        ratio = (least - origin + floor) / (record - origin + floor)
    elif side == HIGH:
        ratio = (least + _floor(w, _SMALL)) / (record + _floor(w, _SMALL))
    else:
        floor = _SMALL * math.exp(w.log_size)
        ratio = (floor - record) / (floor - least)
    return math.log(ratio) * math.sqrt(min(window / HOUR, _HEAVIEST_HOURS)) - _WINDOW_HANDICAP
