"""What is usual at a time: a base, a daily and a weekly cycle, and peaks that recur."""

from dxq.jit import entry, inlined
from dxq.monitoring.model.clock import mean_rate
from dxq.monitoring.model.state import HOURS, SLOTS, WEEK_KNOTS, Cycles, Model
from dxq.series import DAY


@inlined
def knots(clock: int, period: int, count: int) -> tuple[int, int, float]:
    """The knots of a cycle on either side of a time, and the share of the second."""
    place = clock % period * (count / period)
    before = min(int(place), count - 1)
    return before, (before + 1) % count, place - before


@inlined
def cycles_at(s: Cycles, clock: int) -> tuple[float, float, float]:
    """The daily cycle, the weekly one, and how much more than usual values stray upwards."""
    a, b, g = knots(clock, DAY, HOURS)
    c, d, h = knots(clock, 7 * DAY, WEEK_KNOTS)
    return (
        s.daily[a] * (1 - g) + s.daily[b] * g,
        (s.weekly[c] * (1 - h) + s.weekly[d] * h) * s.weekly_trust,
        s.daily_rise[a] * (1 - g) + s.daily_rise[b] * g,
    )


@inlined
def learn_cycles(s: Model, y: float, deviation: float, daily: float, clock: int) -> None:
    """`deviation` is that of y from the base and both cycles, of which `daily` is one."""
    week = mean_rate(s, 7.0, 30.0)
    s.spread += (abs(deviation) - s.spread) * max(week, 2 / (s.n + 1))
    rise = min(max(0.0, deviation - s.spread), 8 * s.spread)
    s.rise += (rise - s.rise) * week
    # The cycles learn slowly from an episode, and from no value by more than three spreads.
    share, limit = 0.25 if s.alarms else 1.0, 3 * s.spread
    off_cycle, is_first_day = y - s.base - daily, s.last - s.first < DAY
    surprise = off_cycle if is_first_day else min(max(off_cycle - s.slow, -limit), limit)
    hourly = 1 / (HOURS * s.step)
    a, b, g = knots(clock, DAY, HOURS)
    for knot, part in ((a, share * (1 - g)), (b, share * g)):
        if s.daily_count[knot] == 0 and knot == b:
            s.daily[b] = s.daily[a]
        s.daily_count[knot] = min(s.daily_count[knot] + part, 20 * max(hourly, 2.0))
        rate = part / (s.daily_count[knot] + 1)
        s.daily[knot] += rate * surprise
        s.daily_rise[knot] += rate * (rise - s.rise - s.daily_rise[knot])
    _learn_week(s, min(max(off_cycle, -limit), limit), share, clock)
    _learn_peaks(s, deviation, clock)
    if not is_first_day:
        s.base += (y - daily - s.base) * week


@inlined
def _learn_week(s: Model, off_cycle: float, share: float, clock: int) -> None:
    hourly = 1 / (HOURS * s.step)
    a, b, g = knots(clock, 7 * DAY, WEEK_KNOTS)
    if s.last - s.first > 8 * DAY:  # how much of what earlier weeks foretold comes true
        foretold, rate = s.weekly[a] * (1 - g) + s.weekly[b] * g, min(s.step / 28, 0.02)
        s.weekly_match += (foretold * off_cycle - s.weekly_match) * rate
        s.weekly_power += (foretold**2 - s.weekly_power) * rate
    unproven = 0.02 * s.spread**2 + 1e-30
    s.weekly_trust = min(max((s.weekly_match + unproven / 2) / (s.weekly_power + unproven), 0), 1.2)
    for knot, part in ((a, share * (1 - g)), (b, share * g)):
        if s.last - s.first >= DAY:
            s.weekly_count[knot] = min(s.weekly_count[knot] + part, 8 * max(hourly, 1.0))
            rate = part / (s.weekly_count[knot] + max(hourly, 0.5))
            s.weekly[knot] += rate * (off_cycle - s.weekly[knot])


@inlined
def _learn_peaks(s: Model, deviation: float, clock: int) -> None:
    if clock // DAY != s.today:
        s.today = clock // DAY
        _centre_daily_cycle(s)
        for slot in range(SLOTS):
            s.peaks[slot] += (s.peaks_today[slot] - s.peaks[slot]) / 4
            s.peaks_today[slot] = 0
    slot = knots(clock, DAY, SLOTS)[0]
    s.peaks_today[slot] = max(s.peaks_today[slot], deviation - s.slow - s.spread)


@entry
def _centre_daily_cycle(s: Cycles) -> None:
    total = count = 0.0
    for knot in range(HOURS):
        total += s.daily[knot] * s.daily_count[knot]
        count += s.daily_count[knot]
    s.base += total / count
    for knot in range(HOURS):
        s.daily[knot] -= total / count * (s.daily_count[knot] > 0)
