"""One day's traffic, with its alarms."""

from collections.abc import Sequence

import numpy as np

from dxq.report.charts.axes import Floats, floats, linear_axis, value_axis
from dxq.report.charts.model import Chart, Mark, level, points
from dxq.report.quantities import format_quantity
from dxq.report.unit import Row

_WINDOW = 300  # seconds
_MOST_ALARMS = 200


def traffic_chart(seconds: Floats, volumes: Floats, alarms: Sequence[Row]) -> Chart:
    """`seconds` count from the day's start, and `alarms` come largest first."""
    window = (seconds // _WINDOW).astype(np.int64)
    peaks = np.full(window.max() + 1, np.nan)
    np.fmax.at(peaks, window, volumes)
    hours = (np.arange(len(peaks)) + 0.5) * _WINDOW / 3600
    levels = sorted({alarm["level"] for alarm in alarms})
    x = linear_axis("Hours into the day", [0, max(24, hours[-1])])
    y = value_axis("Traffic", [*peaks[peaks > 0], *levels], "bytes")
    shown = alarms[:_MOST_ALARMS]
    tips = [f"{clock(a['second'])}: {format_quantity(a['bytes'], 'bytes')}" for a in shown]
    at = floats([alarm["second"] for alarm in shown]) / 3600
    marks = [
        Mark("traffic", hours, peaks, "Peak in five minutes"),
        level("alarm-line", levels, x, "Alarm level"),
        *points("alarm", at, [alarm["bytes"] for alarm in shown], (x, y), "Alarm", tips),
    ]
    caption = "Alarms are judged by a level made from an earlier day, never from this one."
    return Chart("Through the day", caption, x, y, marks, columns=6)


def clock(second: int) -> str:
    return f"{second // 3600:02}:{second // 60 % 60:02}:{second % 60:02}"
