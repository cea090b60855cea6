"""What the monitor remembers of a series besides its models, and the rows that it writes down."""

from typing import Annotated, NamedTuple

from dxq.monitoring.record import Floats, Integers, layout
from dxq.settings.monitor import MOST_WINDOWS

HIGH, LOW, SILENT = range(3)  # an incident's direction. The first two are also its side
DIRECTIONS = ("high", "low", "silent")
SPANS = 1 + MOST_WINDOWS  # a single value, then the windows
BUCKETS = 6  # that a window slides by
NEIGHBOURS = 30  # the latest values, from whose median a value may jump
RECORD_DAYS = 14
# A record is kept of each span's highs, of its lows, of jumps, and of silences.
JUMP, QUIET, KINDS = 2 * SPANS, 2 * SPANS + 1, 2 * SPANS + 2


class Rules(NamedTuple):
    """What makes an incident."""

    windows: Integers  # microseconds, rising
    min_value: float
    takes_jumps: bool  # whether a record jump does, with no alarm


class Rate:
    n: int  # values seen
    scored: int  # those that had a level
    exceeded: int
    expected: float
    dropped: int  # alarms under the least value that matters


class Size:
    mean: float  # of the absolute values, each at most the record
    log_size: float  # the mean log of those that are not zero
    n_sizes: int
    zeros: float  # their share
    signed: int


class RecordBook:
    """The extremes of the last fortnight. Lows are negated, so that all are maxima."""

    day: int
    days: int  # that are filled
    today: Annotated[Floats, KINDS]
    earlier: Annotated[Floats, RECORD_DAYS, KINDS]
    records: Annotated[Floats, KINDS]  # what today's values are measured against
    is_shifted: int  # whether a change has just proved lasting


class Windows:
    neighbours: Annotated[Floats, NEIGHBOURS]  # in the order in which they came
    ranked: Annotated[Floats, NEIGHBOURS]
    buckets: Annotated[Integers, MOST_WINDOWS]  # the number of the latest
    least: Annotated[Floats, MOST_WINDOWS, 2, BUCKETS]  # of the values, and of their negatives
    unbroken: int  # the time since which there has been no gap
    returning: Annotated[Integers, 2]  # values for which a side may still be going back to normal


class Silence:
    first: int  # the time of the first value
    last: int
    step: float  # the usual microseconds between values
    heard: int  # the time of the last that was not zero
    heard_awake: int  # the same, on a clock that stops in ignored times
    rungs: int  # how many times the silence since has been scored


class Watched(Rate, Size, RecordBook, Windows, Silence):
    pass


class Incident:
    """On one side of one series. It is open if `is_open` is not 0."""

    series: int
    side: int
    number: int  # among those of its series and side
    is_open: int
    direction: int
    start: int
    end: int
    peak: float
    level: float  # that it first broke
    alarms: int
    window: int  # that gave its score; 0 for a single value
    score: float
    over: float  # the furthest that it went beyond the series' own level, in reaches
    own_period: float  # days between alarms at that level
    period: float  # and at the target


class Rise:
    """An incident's score reached a new high."""

    series: int
    side: int
    number: int
    direction: int
    time: int
    step: int
    score: float


class Excess:
    """Evidence of the far tail: how far a value, or a whole episode, went beyond an own level."""

    series: int
    side: int
    is_episode: int
    time: int
    over: float  # in reaches


WATCHED, INCIDENT, RISE, EXCESS = map(layout, (Watched, Incident, Rise, Excess))
