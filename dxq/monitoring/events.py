"""Events: the incidents that belong together, and which of them a budget notifies.

One pass takes the rises of all scores in time order, so each decision rests on the past alone.
"""

import math
from typing import NamedTuple

import numpy as np

from dxq.jit import kernel
from dxq.monitoring.incidents import GRAIN
from dxq.monitoring.record import Floats, Integers, Records
from dxq.monitoring.watch import DIRECTIONS, SILENT
from dxq.series import DAY, HOUR, NO_TIME

# A surge is an hour in which so many times the usual number of incidents, and so many more, pass
# one of these scores. It takes in only those, so in a large fleet lesser incidents stay apart.
_STRATA = np.array([0.0, 0.25, 0.5, 1.0, 2.0, 4.0])
_TIMES_USUAL, _MORE = 3.0, 2.5
_STANDS_OUT = 2.0  # an incident that scores so much more than a surge is not lost in it
_USUAL_MEMORY = 7 * DAY

_BINS = 1500  # of scores, each a GRAIN wide
_FIRST_BAR = math.log(10)  # until a budget's worth of time has been seen: ten times a record
_TOGETHER = 0.05  # of the mean time between notifications; those closer than this are one
_REPEATS = 6.0 * HOUR  # within which a series that passes the bar again is no news
_BAR_DAYS, _BAR_EVENTS = 7.0, 20.0  # the bar is set from so many days, or notifications if longer
_DEBT_DAYS, _DEBT_EVENTS = 1.5, 5.0  # owing so much of the budget lets e times as many pass


class Forest(NamedTuple):
    """By incident. An event is named by its root, at which the last three hold."""

    parents: Integers
    notified: Integers
    grades: Integers  # the bin of its score, if that is among the counts; else -1
    counts: Floats  # of recent events, by grade


class Crowds(NamedTuple):
    """By direction and stratum: the incidents that entered it, and when."""

    members: Integers
    times: Integers
    first: Integers  # the earliest of the last hour
    joined: Integers  # the earliest that is in no surge
    size: Integers
    usual: Floats  # a fading count of entries


@kernel()
def _root(forest: Forest, incident: int) -> int:
    while forest.parents[incident] != incident:
        forest.parents[incident] = forest.parents[forest.parents[incident]]
        incident = forest.parents[incident]
    return incident


@kernel()
def _regrade(forest: Forest, root: int, grade: int) -> None:
    if forest.grades[root] >= 0:
        forest.counts[forest.grades[root]] -= 1
    forest.grades[root] = grade
    if grade >= 0:
        forest.counts[grade] += 1


@kernel()
def _join(forest: Forest, older: int, newer: int) -> None:
    """An event that has been notified keeps its name, and two such stay apart."""
    kept, gone = _root(forest, older), _root(forest, newer)
    if forest.notified[gone] != NO_TIME:
        kept, gone = gone, kept
    if kept != gone and forest.notified[gone] == NO_TIME:
        forest.parents[gone] = kept
        if forest.grades[kept] >= 0:
            _regrade(forest, kept, max(forest.grades[kept], forest.grades[gone]))
        _regrade(forest, gone, -1)


@kernel()
def _at_this_hour(times: Integers, time: int, span: int, age: int) -> float:
    """The entries in a span about this time of day: the fewer of the last two days'."""
    fewest = math.inf
    for then in (time - DAY, time - 2 * DAY):
        if time - then <= age and span < DAY / 2:
            count = np.searchsorted(times, then + span) - np.searchsorted(times, then - span)
            fewest = min(fewest, float(count) / 2)
    return fewest if fewest < math.inf else 0.0


@kernel()
def _enter(
    forest: Forest, crowds: Crowds, k: int, incident: int, time: int, span: int, age: int
) -> bool:
    """Count an incident into a stratum, and if that is surging, join those of the last `span`."""
    at = crowds.size[k]
    if at:
        crowds.usual[k] *= math.exp((crowds.times[k, at - 1] - time) / _USUAL_MEMORY)
    crowds.members[k, at], crowds.times[k, at], crowds.size[k] = incident, time, at + 1
    while crowds.times[k, crowds.first[k]] <= time - span:
        crowds.first[k] += 1
    seen = -_USUAL_MEMORY * math.expm1(-max(age, span) / _USUAL_MEMORY)
    usual = max(crowds.usual[k] * span / seen, _at_this_hour(crowds.times[k, :at], time, span, age))
    bound, count = _TIMES_USUAL * usual + _MORE, at + 1 - crowds.first[k]
    crowds.usual[k] += 1.0 if age < DAY / 2 else min(1.0, bound / count) ** 2
    if count < bound:
        return False
    for other in range(max(crowds.joined[k], crowds.first[k] + 1), at + 1):
        _join(forest, crowds.members[k, other - 1], crowds.members[k, other])
    crowds.joined[k] = at + 1
    return True


@kernel()
def _bar(counts: Floats, wanted: float) -> int:
    """The grade that about so many events have reached."""
    above = 0.0
    for grade in range(_BINS - 1, -1, -1):
        if above + counts[grade] / 2 > wanted:
            return max(grade + 1, round(_FIRST_BAR / GRAIN)) if wanted < 0.5 else grade + 1
        above += counts[grade]
    return round(_FIRST_BAR / GRAIN) if wanted < 0.5 else 0


@kernel()
def group(
    rises: Records, owners: Integers, incidents: Records, budget: float
) -> tuple[Integers, Integers]:
    """For each incident, the one that names its event, and when that was notified.

    `owners` are the incidents of the rises, and `budget` is in events a day, or 0.
    """
    n, lanes = len(incidents), len(DIRECTIONS) * len(_STRATA)
    forest = Forest(np.arange(n), np.full(n, NO_TIME), np.full(n, -1), np.zeros(_BINS))
    entries, places = np.empty((2, lanes, n), np.int64), np.zeros((3, lanes), np.int64)
    crowds = Crowds(entries[0], entries[1], places[0], places[1], places[2], np.zeros(lanes))
    next_lane, opened, opened_at = np.full(n, -1), np.empty(n, np.int64), np.empty(n, np.int64)
    latest = np.full(incidents["series"].max() + 1, -1)  # each series' latest incident
    passed = np.full(len(DIRECTIONS) + len(latest), -1)  # the bar last, by direction and by series
    passed_at = np.zeros(len(passed), np.int64)
    has_passed = np.zeros(n, np.bool_)
    n_opened = expired = 0
    outage, outage_at, origin = -1, 0, rises[0].time
    bar, bar_at, debt = _BINS, origin - HOUR, 0.0
    for row in range(len(rises)):
        rise, own = rises[row], owners[row]
        time, lane, span = rise.time, rise.direction * len(_STRATA), max(HOUR, rise.step)
        grade = min(int(rise.score / GRAIN), _BINS - 1)
        if next_lane[own] < 0:
            opened[n_opened], opened_at[n_opened], n_opened = own, time, n_opened + 1
            _regrade(forest, own, grade)
            before, latest[incidents[own].series] = latest[incidents[own].series], own
            near = max(HOUR, 4 * rise.step)
            if before >= 0 and incidents[own].start - incidents[before].end <= near:
                _join(forest, before, own)
        # Series take their own time to seem silent, so an outage is known by when they fell so.
        if rise.direction == SILENT and outage >= 0 and incidents[own].start <= outage_at:
            _join(forest, outage, own)
        next_lane[own] = max(next_lane[own], lane)
        while next_lane[own] - lane < len(_STRATA) and rise.score >= _STRATA[next_lane[own] - lane]:
            stratum = _STRATA[next_lane[own] - lane]
            is_near = rise.score < stratum + _STANDS_OUT or stratum == _STRATA[-1]
            age = time - origin
            is_surge = is_near and _enter(forest, crowds, next_lane[own], own, time, span, age)
            if is_surge and next_lane[own] == SILENT * len(_STRATA):
                outage, outage_at = own, incidents[own].start + span
            next_lane[own] += 1
        root = _root(forest, own)
        if 0 <= forest.grades[root] < grade:
            _regrade(forest, root, grade)
        if not budget:
            continue

        if time - bar_at >= HOUR:
            memory = max(_BAR_DAYS, _BAR_EVENTS / budget) * DAY
            while expired < n_opened and opened_at[expired] < time - memory:
                _regrade(forest, opened[expired], -1)
                expired += 1
            scale, due = max(_DEBT_DAYS * budget, _DEBT_EVENTS), budget * (time - bar_at) / DAY
            debt = min(max(debt + due, -1.5 * scale), 1.5 * scale)
            wanted = budget * min(time - origin, memory) / DAY * math.exp(debt / scale)
            bar, bar_at = _bar(forest.counts, wanted), time
        if grade >= bar and not has_passed[own]:
            has_passed[own], together = True, min(1.0 * HOUR, _TOGETHER * DAY / budget)
            of_series = len(DIRECTIONS) + incidents[own].series
            for key, near in ((rise.direction, together), (of_series, _REPEATS)):
                if passed[key] >= 0 and time - passed_at[key] <= near:
                    event = _root(forest, passed[key])
                    stands_out = grade >= forest.grades[event] + _STANDS_OUT / GRAIN
                    if not stands_out or forest.notified[event] == time:
                        _join(forest, event, own)
                passed[key], passed_at[key] = own, time
            root = _root(forest, own)
            if forest.notified[root] == NO_TIME:
                forest.notified[root], debt = time, debt - 1
    roots = np.empty(n, np.int64)
    for incident in range(n):
        roots[incident] = _root(forest, incident)
    return roots, forest.notified[roots]
