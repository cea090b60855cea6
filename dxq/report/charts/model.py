"""A chart as plain data: two axes, the marks between them, and how each kind of mark looks."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Literal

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


@dataclass(frozen=True)
class Mark:
    """Lines, areas or points, as its style says. NaN parts one line or area from the next."""

    style: str
    x: Floats
    y: Floats
    label: str = ""  # for the legend
    tips: Sequence[str] = ()  # for the first points, shown under the pointer
    units: Sequence[str] = ()  # the unit that a click on each point opens
    marker: str = ""  # in place of the style's


@dataclass(frozen=True)
class Chart:
    title: str
    caption: str
    x: Axis
    y: Axis
    marks: Sequence[Mark]
    columns: int = 2  # its width in a grid of six


def points(
    style: str,
    x: ArrayLike,
    y: ArrayLike,
    axes: tuple[Axis, Axis],
    label: str = "",
    tips: Sequence[str] = (),
    units: Sequence[str] = (),
) -> list[Mark]:
    """Markers. Those off the scale become arrowheads at its edge, so that none goes unseen."""
    x, y = floats(x), floats(y)
    (left, right), (bottom, top) = (sorted((axis.start, axis.end)) for axis in axes)
    known = ~np.isnan(x + y)
    side = (x > right) + 2 * (x < left)
    side = np.where(side > 0, side, 3 * (y > top) + 4 * (y < bottom))
    x, y = x.clip(left, right), y.clip(bottom, top)
    marks: list[Mark] = []
    for code in sorted(set(side[known].tolist())):
        kept = np.flatnonzero(known & (side == code))
        texts, names = ([each[i] for i in kept[kept < len(each)]] for each in (tips, units))
        marker = ("", "off-right", "off-left", "off-top", "off-bottom")[code]
        marks.append(Mark(style, x[kept], y[kept], "" if marks else label, texts, names, marker))
    return marks


def segments(
    style: str, x: ArrayLike, y: ArrayLike, x_end: ArrayLike, y_end: ArrayLike, label: str = ""
) -> Mark:
    """Separate straight lines. A single number stands for all of them."""
    return _shapes(style, [x, x_end], [y, y_end], label)


def boxes(
    style: str, x: ArrayLike, y: ArrayLike, x_end: ArrayLike, y_end: ArrayLike, label: str = ""
) -> Mark:
    """Rectangles, each between two opposite corners."""
    return _shapes(style, [x, x_end, x_end, x], [y, y, y_end, y_end], label)


def upright(style: str, x: ArrayLike, y: Axis, label: str = "") -> Mark:
    """Lines over the whole height of a chart."""
    return segments(style, x, y.start, x, y.end, label)


def level(style: str, y: ArrayLike, x: Axis, label: str = "") -> Mark:
    """Lines over the whole width of a chart."""
    return segments(style, x.start, y, x.end, y, label)


def _shapes(style: str, xs: list[ArrayLike], ys: list[ArrayLike], label: str) -> Mark:
    corners = np.column_stack(np.broadcast_arrays(*map(floats, xs + ys)))
    corners = corners[np.isfinite(corners).all(axis=1)]
    gaps = np.full((len(corners), 1), np.nan)
    x, y = (np.hstack([half, gaps]).ravel() for half in np.hsplit(corners, 2))
    return Mark(style, x, y, label if len(corners) else "")


# On a light and on a dark ground. The hues are Okabe and Ito's, which colour-blind readers can
# tell apart, and no series differs from another by colour alone.
COLOURS = {
    "ink": ("#1c2530", "#e8ecf1"),
    "muted": ("#5d6977", "#9daab9"),
    "grey": ("#98a2ae", "#76828f"),
    "grid": ("#e7eaee", "#2a323c"),
    "paper": ("#ffffff", "#181e26"),
    "blue": ("#0072b2", "#56b4e9"),
    "green": ("#009e73", "#2fc79a"),
    "orange": ("#e69f00", "#f0b229"),
    "purple": ("#cc79a7", "#dd93bc"),
    "red": ("#d55e00", "#f57f2a"),
}


def _polygon(corners: int, radius: float, turn: float) -> list[tuple[float, float]]:
    angles = (math.tau * (corner / corners + turn) for corner in range(corners))
    return [(round(radius * math.cos(a), 3), round(radius * math.sin(a), 3)) for a in angles]


# Corners around the origin, y upwards, sized so that the shapes look equally heavy.
MARKERS = {
    "circle": _polygon(24, 1.0, 0),
    "square": _polygon(4, 1.2, 1 / 8),
    "diamond": _polygon(4, 1.3, 0),
    "up": _polygon(3, 1.35, 1 / 4),
    "down": _polygon(3, 1.35, 3 / 4),
    "off-right": [(-1.1, 1.2), (1.2, 0), (-1.1, -1.2), (-0.3, 0)],
    "off-left": [(1.1, 1.2), (-1.2, 0), (1.1, -1.2), (0.3, 0)],
    "off-top": [(1.2, -1.1), (0, 1.2), (-1.2, -1.1), (0, -0.3)],
    "off-bottom": [(1.2, 1.1), (0, -1.2), (-1.2, 1.1), (0, 0.3)],
}


@dataclass(frozen=True)
class Style:
    kind: Literal["line", "area", "points"]
    colour: str
    size: float = 0  # in pixels: a line's width or a marker's radius
    opacity: float = 1
    marker: str = "circle"
    dash: tuple[float, ...] = ()
    halo: bool = False  # a rim of the ground's colour, which parts markers that overlap


_SELECTORS = {
    "qs": ("muted", "square", (1, 3)),
    "cv1": ("orange", "up", (6, 3)),
    "cv2": ("purple", "down", (2, 3)),
    "robust": ("green", "diamond", (10, 3)),
    "calibrated": ("blue", "circle", ()),
    "gev": ("orange", "square", (6, 3)),
    "glo": ("purple", "diamond", (2, 3)),
    "lp3": ("red", "down", (9, 3, 2, 3)),
}

_SERIES = ("calibrated", "cv1", "robust", "cv2", "lp3", "qs")

STYLES = {
    "observed": Style("points", "ink", 2.4, 0.8),
    "historic": Style("points", "ink", 3.6, marker="up"),
    "record": Style("points", "muted", 2.6, marker="square"),
    "candidate": Style("points", "grey", 3.2),
    "candidate-line": Style("line", "grey", 0.8, 0.45),
    "whisker": Style("line", "grey", 1.2, 0.7),
    "guide": Style("line", "muted", 1, 0.8, dash=(3, 3)),
    "expected": Style("line", "ink", 1.5, dash=(5, 3)),
    "error": Style("line", "ink", 1.2, 0.8),
    "interval": Style("area", "blue", opacity=0.13),
    "interval-line": Style("line", "blue", 4, 0.28),
    "level": Style("points", "blue", 3.6),
    "level-line": Style("line", "blue", 1.2, 0.45),
    "alarm": Style("points", "red", 4.4, marker="up", halo=True),
    "alarm-line": Style("line", "red", 1.4, dash=(6, 3)),
    "mass": Style("area", "grey", opacity=0.75),
    "traffic": Style("line", "muted", 1.2),
    "hover": Style("points", "ink", opacity=0),
}
for _name, (_colour, _marker, _dash) in _SELECTORS.items():
    STYLES[_name] = Style("points", _colour, 5, marker=_marker, halo=True)
    STYLES[f"{_name}-small"] = Style("points", _colour, 3.4, marker=_marker)
    STYLES[f"{_name}-line"] = Style("line", _colour, 1.5 if _dash else 2.4, dash=_dash)
    STYLES[f"{_name}-area"] = Style("area", _colour, opacity=0.9)


def selector_style(selector: str, variant: str = "") -> str:
    """The name of a selector's style. Baselines and the like share that of `qs`."""
    base = next((name for name in _SELECTORS if selector.startswith(name)), "qs")
    return f"{base}-{variant}" if variant else base


def series_style(position: int, variant: str = "") -> str:
    """The style of one of several lines of a kind, such as a line per return period."""
    return selector_style(_SERIES[position % len(_SERIES)], variant)
