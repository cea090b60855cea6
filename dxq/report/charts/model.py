"""A chart as plain data: two axes and the marks between them."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from dxq.report.charts.axes import Axis, Floats, floats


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
