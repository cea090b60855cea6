"""The spacing of a series, and what follows from its age."""

from dxq.jit import entry, inlined
from dxq.monitoring.model.state import GAPS, Clock
from dxq.monitoring.target import Target
from dxq.series import DAY

_CAUTION = 15  # with one horizon seen, the target is this much rarer


@entry
def keep_time(s: Clock, time: int) -> None:
    """Count a value, and follow the spacing."""
    s.n += 1
    if s.n == 1:
        s.first, s.step = time, 1.0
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


@inlined
def mean_rate(s: Clock, days: float, at_least: float) -> float:
    """The weight of a new value in a mean over `days`, or over `at_least` values."""
    return float(max(1.0 / s.n, min(s.step / days, 1.0 / at_least)))


@inlined
def caution(s: Clock, target: Target) -> float:
    """A history of few horizons has seen few of the ways in which one can go wrong."""
    return float(1 + _CAUTION * target.horizon / (s.last - s.first + 1))
