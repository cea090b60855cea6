"""Axes: their limits, ticks and labels."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike, NDArray

from dxq.report.quantities import display_unit, format_number

Floats = NDArray[np.float64]

_MARGIN = 0.05
_MOST_TICKS = 6
_OFF_AXIS = 3  # in lengths of the axis
_OFF_LOG_AXIS = 1e6  # as a factor
_LARGEST = 1e200  # no axis goes further, so that its margins stay finite
_LOG_BEYOND = 60  # values that span more than this factor get a logarithmic axis


@dataclass(frozen=True)
class Axis:
    label: str
    start: float
    end: float
    ticks: Sequence[tuple[float, str]]
    log: bool = False
    named: bool = False  # the ticks are names, of which none may be left out

    def fraction(self, values: Floats) -> Floats:
        """How far along the axis each value lies: 0 at its start and 1 at its end."""
        if not self.log:
            return (values - self.start) / (self.end - self.start)
        start, end = math.log(self.start), math.log(self.end)
        return (np.log(values) - start) / (end - start)

    def near(self, values: Floats) -> Floats:
        """The values, those far off the axis drawn in to where they cannot overflow a renderer."""
        low, high = sorted((self.start, self.end))
        if self.log:
            return values.clip(low / _OFF_LOG_AXIS, high * _OFF_LOG_AXIS)
        return values.clip(low - _OFF_AXIS * (high - low), high + _OFF_AXIS * (high - low))


def floats(values: ArrayLike | Sequence[float | None]) -> Floats:
    """An array in which None is NaN."""
    return np.asarray(values, dtype=np.float64)


def finite(values: ArrayLike | Sequence[float | None]) -> Floats:
    array = floats(values)
    return array[np.abs(array) < _LARGEST]


def linear_axis(label: str, values: ArrayLike, units: str | None = None) -> Axis:
    """An axis that holds every finite value, with a margin."""
    known = finite(values)
    low, high = (float(known.min()), float(known.max())) if known.size else (0.0, 1.0)
    size = max(abs(low), abs(high))
    margin = _MARGIN * (high - low if high - low > 1e-12 * size else size or 1.0)
    start, end = low - margin, high + margin
    divisor, shown = _scale(size, units)
    step = _round_step((end - start) / _MOST_TICKS)
    digits = max(4, math.ceil(math.log10(max(size, step) / step)) + 2)
    places = (step * i for i in range(math.ceil(start / step), math.floor(end / step) + 1))
    ticks = [(place, format_number(place / divisor, digits)) for place in places]
    return Axis(_with_unit(label, shown), start, end, ticks)


def zero_axis(label: str, values: ArrayLike, units: str | None = None) -> Axis:
    """An axis for bars, which starts at exactly zero."""
    axis = linear_axis(label, [0, finite(values).max(initial=0) or 1], units)
    return replace(axis, start=0.0)


def log_axis(
    label: str, values: ArrayLike, units: str | None = None, most_ticks: int = _MOST_TICKS
) -> Axis:
    """A logarithmic axis that holds every positive value, with a margin."""
    known = finite(values)
    powers = np.log10(known[known > 0]) if (known > 0).any() else np.zeros(1)
    low, high = float(powers.min()), float(powers.max())
    margin = max(0.6 * _MARGIN * (high - low), 0.04)
    start, end = 10 ** (low - margin), 10 ** (high + margin)
    divisor, shown = _scale(10**high, units)
    per_decade = most_ticks / max(high - low, 1)
    leads = (1, 2, 5) if per_decade >= 3 else (1, 3) if per_decade >= 2 else (1,)
    stride = math.ceil(1 / per_decade)
    decades = range(math.floor(low - margin), math.ceil(high + margin) + 1, stride)
    places = (lead * 10.0**decade for decade in decades for lead in leads)
    ticks = [(place, format_number(place / divisor)) for place in places if start <= place <= end]
    return Axis(_with_unit(label, shown), start, end, ticks, log=True)


def value_axis(label: str, values: ArrayLike, units: str | None = None) -> Axis:
    """A linear axis, or a logarithmic one where a heavy tail would flatten all the rest."""
    known = finite(values)
    wide = known.size > 0 and 0 < known.min() < known.max() / _LOG_BEYOND
    return (log_axis if wide else linear_axis)(label, known, units)


def name_axis(names: Sequence[str], label: str = "", downwards: bool = True) -> Axis:
    """An axis with the i-th name at place i. As a y axis it reads from the top."""
    ends = (-0.6, len(names) - 0.4)
    start, end = ends[::-1] if downwards else ends
    return Axis(label, start, end, list(enumerate(map(_shorten, names))), named=True)


def tame(values: ArrayLike, anchors: ArrayLike, reach: float) -> Floats:
    """The values that lie within `reach` times the anchors' span of the anchors.

    An axis made from these is not stretched by a wild fit.
    """
    held, loose = finite(anchors), finite(values)
    if not held.size:
        return loose
    slack = reach * np.ptp(held)
    return loose[(loose >= held.min() - slack) & (loose <= held.max() + slack)]


def _scale(size: float, units: str | None) -> tuple[float, str]:
    """As `display_unit`, but millions are named in the label, to keep the ticks short."""
    divisor, shown = display_unit(size, units)
    for power, word in ((1e12, "trillion"), (1e9, "billion"), (1e6, "million")):
        if 1 <= size / divisor / power < 1000:
            return divisor * power, f"{word} {shown}" if shown else f"{word}s"
    return divisor, shown


def _round_step(least: float) -> float:
    decade = 10.0 ** math.floor(math.log10(least))
    return next(lead * decade for lead in (1, 2, 2.5, 5, 10) if lead * decade >= 0.999 * least)


def _with_unit(label: str, unit: str) -> str:
    return f"{label} ({unit})" if unit else label


def _shorten(name: str, most: int = 22) -> str:
    return name if len(name) <= most else name[: most - 1].rstrip() + "…"
