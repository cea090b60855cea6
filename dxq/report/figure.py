"""Charts drawn with matplotlib."""

import io
import os
import textwrap
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.axis import Axis as DrawnAxis
from matplotlib.collections import PolyCollection
from matplotlib.figure import Figure
from matplotlib.ticker import NullLocator
from matplotlib.transforms import ScaledTranslation

from dxq.errors import UsageError
from dxq.report.charts.model import COLOURS, MARKERS, STYLES, Axis, Chart, Mark
from dxq.report.charts.unit import unit_charts
from dxq.report.quantities import format_quantity
from dxq.report.results import Row, UnitResult, beyond_record_warning, qualified

FilePath = str | os.PathLike[str]

_ENDINGS = (".png", ".svg", ".pdf")
_WIDTH = 11.0  # inches
_POINTS_PER_PIXEL = 0.75
_LIGHT = {name: light for name, (light, _) in COLOURS.items()}


class _NotebookFigure(Figure):
    """Shows itself in a notebook without pyplot, and so without global state or a display."""

    def _repr_png_(self) -> bytes:
        image = io.BytesIO()
        self.savefig(image, format="png", dpi=100)
        return image.getvalue()


def plot_unit(
    summary: pd.DataFrame,
    scores: pd.DataFrame,
    tail: Mapping[str, Any],
    path: FilePath | None = None,
    period: str = "period",
) -> Figure:
    """Draw one unit's plots, and save them if a path ending in .png, .svg or .pdf is given.

    `summary` and `scores` hold that unit's rows, and `tail` is its row of `tails/`.
    `period` names what a return period counts, such as `year`.
    """
    unit = unit_result(summary, scores, tail, period)
    first = unit.targets[0]
    level = format_quantity(first.headline["estimate"], unit.units)
    name = qualified(first.name, unit.duration, first.headline.get("at"))
    title = f"{first.headline['unit']}: the {first.headline['selector']} {name} is {level}"
    if warning := beyond_record_warning([target.headline for target in unit.targets], period):
        title = textwrap.fill(f"{first.headline['unit']}: {warning}", 80)
    return draw(unit_charts(unit), title, path)


def unit_result(
    summary: pd.DataFrame, scores: pd.DataFrame, tail: Mapping[str, Any], period: str = "period"
) -> UnitResult:
    """One unit's tables in the form that the charts read."""
    if summary["unit"].nunique(dropna=False) != 1 or summary["estimate"].isna().all():
        raise UsageError("a plot needs the rows of exactly one unit, which has an answer")
    tail = {name: None if np.ndim(v) == 0 and pd.isna(v) else v for name, v in tail.items()}
    return UnitResult(_rows(summary), _rows(scores), tail, period)


def draw(charts: Sequence[Chart], title: str = "", path: FilePath | None = None) -> Figure:
    """Lay charts out in rows of six columns."""
    if path is not None and Path(path).suffix.lower() not in _ENDINGS:
        raise UsageError(f"cannot save a plot as {path}: end the name with {', '.join(_ENDINGS)}")
    rows = _fill_rows(charts)
    heights = [_height(row[0]) for row in rows]
    figure = _NotebookFigure((_WIDTH, sum(heights) + 0.5 * bool(title)), layout="constrained")
    figure.set_layout_engine("constrained", w_pad=0.14, h_pad=0.12)
    grid = figure.add_gridspec(len(rows), 1, height_ratios=heights)
    for index, row in enumerate(rows):
        cells = grid[index].subgridspec(1, len(row))
        for column, chart in enumerate(row):
            _draw_chart(figure.add_subplot(cells[column]), chart)
    if title:
        figure.suptitle(title, x=0.013, ha="left", size=16, weight="bold", **_text("ink"))
    if path is not None:
        figure.savefig(Path(path), dpi=150)
    return figure


def _rows(frame: pd.DataFrame) -> list[Row]:
    return frame.astype(object).where(frame.notna(), None).to_dict("records")


def _fill_rows(charts: Sequence[Chart]) -> list[list[Chart]]:
    rows: list[list[Chart]] = []
    for chart in charts:
        if not rows or sum(other.columns for other in rows[-1]) + chart.columns > 6:
            rows.append([])
        rows[-1].append(chart)
    return rows


def _height(chart: Chart) -> float:
    if chart.y.named:
        return 1.7 + 0.145 * len(chart.y.ticks)
    return 5.2 if chart.columns == 6 else 3.9


def _text(colour: str) -> dict[str, Any]:
    # Without parse_math, a name holding two dollar signs would be set as a formula.
    return {"color": _LIGHT[colour], "parse_math": False}


def _draw_chart(axes: Axes, chart: Chart) -> None:
    axes.set(xscale="log" if chart.x.log else "linear", yscale="log" if chart.y.log else "linear")
    axes.set_autoscale_on(False)
    drawn = [(_draw_mark(axes, mark, chart.y), mark.label) for mark in chart.marks]
    _draw_axis(axes.xaxis, chart.x)
    _draw_axis(axes.yaxis, chart.y)
    axes.set(xlim=(chart.x.start, chart.x.end), ylim=(chart.y.start, chart.y.end), axisbelow=True)
    axes.spines[["top", "right", "left"]].set_visible(False)
    axes.spines["bottom"].set_color(_LIGHT["grey"])

    # The title, caption and legend are stacked above the plot, where they hide no data.
    narrow = chart.columns < 3
    caption = (
        textwrap.fill(chart.caption, 44)
        if narrow
        else textwrap.fill(chart.caption, 28 * chart.columns)
    )
    pad = 51 if narrow else 40  # points
    above = axes.transAxes + ScaledTranslation(0, (pad - 7) / 72, axes.figure.dpi_scale_trans)
    axes.text(0, 1, caption, transform=above, size=8.5, va="top", **_text("muted"))
    axes.set_title(chart.title, loc="left", pad=pad, size=11.5, weight="bold", **_text("ink"))
    if entries := [entry for entry in drawn if entry[1]]:
        _draw_legend(axes, entries)


def _draw_legend(axes: Axes, entries: list[tuple[Artist, str]]) -> None:
    legend = axes.legend(
        *zip(*entries, strict=True),
        loc="lower left",
        bbox_to_anchor=(0, 1.01),
        ncols=len(entries),
        frameon=False,
        fontsize=8.5,
        borderpad=0,
        borderaxespad=0.3,
        columnspacing=0.9,
        handlelength=1.1,
        handletextpad=0.35,
    )
    legend.set_in_layout(False)
    for text in legend.get_texts():
        text.set(**_text("ink"))


def _draw_axis(drawn: DrawnAxis, axis: Axis) -> None:
    places, labels = [tick[0] for tick in axis.ticks], [tick[1] for tick in axis.ticks]
    drawn.set_ticks(places, labels, size=8 if axis.named else 9, **_text("muted"))
    drawn.set_minor_locator(NullLocator())
    drawn.set_tick_params(length=0, pad=5)
    drawn.set_label_text(axis.label, size=9.5, **_text("ink"))
    drawn.grid(color=_LIGHT["grid"], linewidth=0.7)


def _draw_mark(axes: Axes, mark: Mark, y_axis: Axis) -> Artist:
    style = STYLES[mark.style]
    size = style.size * _POINTS_PER_PIXEL
    look: dict[str, Any] = {"color": _LIGHT[style.colour], "alpha": style.opacity}
    y = y_axis.near(mark.y)
    if style.kind == "area":
        shapes = np.split(np.column_stack([mark.x, y]), np.flatnonzero(np.isnan(mark.x)))
        outlines = [shape[~np.isnan(shape[:, 0])] for shape in shapes]
        return axes.add_collection(PolyCollection(outlines, linewidth=0, **look))
    if style.kind == "line":
        dashes = (0, [length / style.size for length in style.dash]) if style.dash else "-"
        return axes.plot(mark.x, y, linewidth=size, linestyle=dashes, **look)[0]
    corners = np.array(MARKERS[mark.marker or style.marker])
    look |= {
        "marker": np.vstack([corners, corners[:2]]),
        "markersize": 2 * size * np.abs(corners).max() + style.halo,
        "markeredgecolor": _LIGHT["paper"],
        "markeredgewidth": 0.8 * style.halo,
    }
    return axes.plot(mark.x, y, linestyle="", clip_on=False, in_layout=False, **look)[0]
