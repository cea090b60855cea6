"""One day's traffic, with its alarms."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from dxq.report.charts.axes import Axis, floats, value_axis
from dxq.report.charts.model import Chart, Mark, level, points
from dxq.report.quantities import format_quantity
from dxq.report.unit import Row

_WINDOW = 300  # seconds
_DAY = Axis("Hours into the day", 0, 24, [(hour, str(hour)) for hour in range(0, 25, 3)])


def traffic_chart(
    seconds: NDArray[np.int64], volumes: NDArray[np.int64], alarms: Sequence[Row], sign: int
) -> Chart:
    """The seconds, the alarms' too, count from the day's start."""
    _, starts = np.unique(seconds // _WINDOW, return_index=True)
    peaks = floats((np.maximum if sign > 0 else np.minimum).reduceat(volumes, starts))
    hours = seconds[starts] / 3600
    gaps = np.flatnonzero(np.diff(hours) > 3 * np.median(np.diff(hours, prepend=-1))) + 1
    levels = sorted({alarm["level"] for alarm in alarms})
    x = replace(_DAY, end=max(_DAY.end, seconds[-1] / 3600))  # the clocks may have gone back
    y = value_axis("Traffic", [*peaks, *levels], "bytes")
    tips = [f"{clock(a['second'])}: {format_quantity(a['bytes'], 'bytes')}" for a in alarms]
    at = floats([alarm["second"] for alarm in alarms]) / 3600
    label = f"{'Highest' if sign > 0 else 'Lowest'} in five minutes"
    marks = [
        Mark("traffic", np.insert(hours, gaps, np.nan), np.insert(peaks, gaps, np.nan), label),
        level("alarm-line", levels, x, "Alarm level"),
        *points("alarm", at, [alarm["bytes"] for alarm in alarms], (x, y), "Alarm", tips),
    ]
    caption = "Alarms are judged by a level made from an earlier day, never from this one."
    return Chart("Through the day", caption, x, y, marks, columns=6)


def clock(second: int) -> str:
    return f"{second // 3600:02}:{second // 60 % 60:02}:{second % 60:02}"
