"""A stay beyond the series' own level: how long it lasts, how far it goes, what it may teach."""

import math

from dxq.jit import entry, inlined
from dxq.monitoring.model.cycles import cycles_at
from dxq.monitoring.model.state import (
    Model,
    Prediction,
)
from dxq.series import DAY

# An episode that goes so far beyond all earlier values teaches nothing, for so long. If another
# comes within a fortnight that is little larger, such episodes are part of the series' life.
_UNHEARD_OF, UNTAUGHT = math.log(50), DAY // 2
_NO_CEILING = 200.0
_LITTLE_LARGER, _PRECEDENT_LASTS = 1.0, 14 * DAY


@inlined
def pause(s: Model) -> float:
    """The microseconds without an alarm after which the next one belongs to something else."""
    return DAY * max(3.5 * s.step, min(1 / 24, s.step / s.t / 20))


@entry
def has_settled(s: Model) -> bool:
    """Whether the episode has lasted so long that it is the new normal."""
    return s.last - s.start > max(1.0, 8 * s.step) * DAY


@entry
def is_unheard_of(s: Model) -> bool:
    """Whether it is far beyond all that came before, and too young to be a change that lasts."""
    return s.top > s.ceiling and s.end - s.start < UNTAUGHT


@entry
def follow_episode(s: Model, value: float, made: Prediction, clock: int) -> float:
    """Open an episode at an alarm, or extend it while values stay above what was normal.

    Gives the value's excess in reaches if it belongs to the episode, and else -1.
    """
    daily, weekly, _ = cycles_at(s, clock)
    cycles, is_alarm = daily + weekly, s.sign * value > s.sign * made.level
    y = s.sign * math.asinh(value / s.unit)
    if not s.alarms:
        level = s.sign * math.asinh(made.level / s.unit)
        s.start, s.steps, s.lift, s.over, s.top = s.last, 0, 0.0, 0.0, y
        s.normal, s.normal_spread = s.base + max(s.slow, 0.0), s.spread  # an outage is not normal
        # Nothing says how large the first value after only zeros is.
        s.allowance, s.reach = level - cycles, made.reach if s.n_sizes else math.inf
        s.ceiling = max(s.highest, level) + (_UNHEARD_OF if s.n_sizes else _NO_CEILING)
        if s.precedent_at and s.last - s.precedent_at < _PRECEDENT_LASTS:
            s.ceiling = max(s.ceiling, s.precedent + _LITTLE_LARGER)
    s.steps += 1
    s.alarms += is_alarm
    s.top, height = max(s.top, y), y - cycles - s.normal
    clear = max(4 * s.normal_spread, s.lift / 10)
    s.deficit += height - min(max(s.lift / 2, s.normal_spread), clear)
    s.lift += (height - s.lift) / s.steps
    if not (is_alarm or (s.deficit > 0 and not has_settled(s))):
        return -1.0
    over = max(0.0, y - cycles - s.allowance) / s.reach
    s.end, s.deficit, s.over = s.last, 0.0, max(s.over, over)
    if is_unheard_of(s):
        s.precedent, s.precedent_at = s.top, s.last
    return over
