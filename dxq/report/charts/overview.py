"""Charts of many units at once: of a run, a backtest or a simulation."""

from dataclasses import replace

import numpy as np
import pandas as pd

from dxq.report.charts.model import (
    Axis,
    Chart,
    Mark,
    boxes,
    floats,
    linear_axis,
    log_axis,
    name_axis,
    points,
    segments,
    selector_style,
    tame,
    upright,
    value_axis,
    zero_axis,
)
from dxq.report.quantities import count, format_interval, format_number, format_quantity
from dxq.report.results import Answers, Sweep
from dxq.store.schema import HEADLINE, SELECTORS

_MOST_DAY_TICKS = 8
_BAR_GROUP = 0.8  # of the distance between two names
_BAR = 0.3  # half its thickness, in rows
_ERRORS = 2  # standard errors to each side


def ranking_chart(sweep: Sweep, target: Answers, most: int, columns: int) -> Chart:
    """The units with the most extreme levels."""
    answered = target.headline.dropna(subset="estimate")
    top = answered.sort_values("estimate", ascending=sweep.sign < 0).head(most)
    x = value_axis("Level", _level_range(sweep, top), sweep.measure)
    axes = (x, name_axis(sweep.labels()[top.index].tolist()))
    rows = range(len(top))
    marks = [
        segments("interval-line", top["lower"], rows, top["upper"], rows, "Interval"),
        *points("record", top[sweep.record_column], rows, axes, "Record so far"),
        *points("level", top["estimate"], rows, axes, HEADLINE, *_links(sweep, top)),
    ]
    extreme = "Highest" if sweep.sign > 0 else "Lowest"
    title = f"{extreme} {len(top)} of {len(answered):,}" if len(top) < len(answered) else "Levels"
    return Chart(title, f"The {target.name}, with its interval.", *axes, marks, columns)


def timeline(sweep: Sweep, target: Answers, days: pd.Series, alarms: pd.DataFrame | None) -> Chart:
    """`days` holds the places in time of the units to show, in order."""
    rows = target.headline.loc[days.index]
    peaks = pd.DataFrame(columns=["peak", "size"], dtype=float)
    caption = f"Each day's {target.name}."
    if alarms is not None:
        worst = "max" if sweep.sign > 0 else "min"
        peaks = alarms.groupby("unit")["bytes"].agg(peak=worst, size="size")
        peaks = peaks.reindex(days.index).dropna()
        caption += " An alarm is traffic that exceeded the level made from an earlier day."
    y = value_axis("Level", [*_level_range(sweep, rows), *peaks["peak"]], sweep.measure)
    axes = (_day_axis(days), y)
    tips = [
        f"{unit}: {count(int(size), 'alarm')}\nthe worst: {format_quantity(peak, sweep.measure)}"
        for unit, peak, size in peaks.itertuples()
    ]
    alarmed = peaks.index.tolist()
    marks = [
        segments("interval-line", days, rows["lower"], days, rows["upper"], "Interval"),
        Mark("level-line", floats(days), floats(rows["estimate"])),
        *points("record", days, rows[sweep.record_column], axes, "The day's record"),
        *points("level", days, rows["estimate"], axes, HEADLINE, *_links(sweep, rows)),
        *points("alarm", days[alarmed], peaks["peak"], axes, "Alarm", tips, alarmed),
    ]
    return Chart("Day by day", caption, *axes, marks, columns=6)


def _day_axis(days: pd.Series) -> Axis:
    apart = (days.max() - days.min()) / _MOST_DAY_TICKS
    ticks: list[tuple[float, str]] = []
    for name, day in days.items():
        if not ticks or day - ticks[-1][0] > apart:
            ticks.append((day, name))
    return replace(linear_axis("Day", [days.min() - 0.3, days.max() + 0.3]), ticks=ticks)


def choice_chart(title: str, shares: pd.DataFrame, columns: int) -> Chart:
    """Bars of how often each candidate (a row) is chosen by each selector (a column)."""
    x = name_axis(shares.index.tolist(), downwards=False)
    y = zero_axis("Chosen (%)", 100 * shares.to_numpy())
    width = _BAR_GROUP / max(shares.shape[1], 1)
    marks: list[Mark] = []
    for position, (selector, share) in enumerate(shares.items()):
        left = np.arange(len(shares)) - _BAR_GROUP / 2 + position * width
        height = 100 * floats(share)
        tips = [
            f"{selector} chose {name}: {format_number(100 * s, 3)}%" for name, s in share.items()
        ]
        marks.append(
            boxes(selector_style(selector, "area"), left, 0, left + width, height, selector)
        )
        marks += points("hover", left + width / 2, height, (x, y), tips=tips)
    return Chart(title, "", x, y, marks, columns)


def _level_range(sweep: Sweep, rows: pd.DataFrame) -> np.ndarray:
    anchors = rows[["estimate", sweep.record_column]]
    return np.append(anchors, tame(rows[["lower", "upper"]], anchors, reach=3))


def _links(sweep: Sweep, rows: pd.DataFrame) -> tuple[list[str], list[str]]:
    """The tips of units' levels, and the units that they open."""
    tips = [
        f"{label}: {format_quantity(row.estimate, row.units)}\n"
        f"interval {format_interval(row.lower, row.upper, row.units)}"
        for label, row in zip(sweep.labels()[rows.index], rows.itertuples(), strict=True)
    ]
    return tips, rows.index.tolist()


def exceedance_chart(rows: pd.DataFrame) -> Chart:
    """`rows` has one row per selector, of a backtest."""
    y = name_axis(rows["selector"].tolist())
    error = _ERRORS * rows["exceedance_ratio_se"] * rows["promised"]
    low, high = (rows["exceedances"] - error).clip(lower=0), rows["exceedances"] + error
    x = zero_axis("Test values beyond the level", [*high, *rows["exceedances"], *rows["promised"]])
    places = np.arange(len(rows))
    marks = [
        boxes(selector_style(row.selector, "area"), [0], i - _BAR, row.exceedances, i + _BAR)
        for i, row in enumerate(rows.itertuples())
    ]
    tips = [
        f"{row.selector}: {row.exceedances:,} observed\n{format_number(row.promised)} expected"
        for row in rows.itertuples()
    ]
    marks += [
        segments("error", low, places, high, places, "± 2 standard errors"),
        upright("expected", rows["promised"].unique(), y, "Expected"),
        *points("hover", rows["exceedances"], places, (x, y), tips=tips),
    ]
    caption = "The bar of a calibrated level ends at the dashed line."
    return Chart("Expected and observed exceedances", caption, x, y, marks, columns=3)


def loss_chart(rows: pd.DataFrame) -> Chart:
    loss, error = rows["relative_loss"], _ERRORS * rows["relative_loss_se"]
    x = linear_axis("Quantile loss, relative to qs", [1, *loss, *(loss - error), *(loss + error)])
    y = name_axis(rows["selector"].tolist())
    places = np.arange(len(rows))
    marks = [
        upright("guide", [1], y),
        segments("error", loss - error, places, loss + error, places, "± 2 standard errors"),
    ]
    for place, (selector, value) in enumerate(zip(rows["selector"], loss, strict=True)):
        tips = [f"{selector}: {format_number(value, 3)}"]
        marks += points(selector_style(selector), [value], [place], (x, y), tips=tips)
    caption = "Lower is better. A needlessly high level loses too."
    return Chart("Relative loss", caption, x, y, marks, columns=3)


def model_chart(values: pd.DataFrame, title: str, caption: str, label: str) -> Chart:
    """A ratio whose ideal is 1, for each model (a row) and selector (a column)."""
    values = values[[selector for selector in values if selector in SELECTORS]]
    x = log_axis(label, [0.8, 1.25, *values.to_numpy().ravel()], most_ticks=8)
    y = name_axis(values.index.tolist())
    marks: list[Mark] = [upright("expected", [1], y)]
    for selector, column in values.items():
        tips = [f"{model}, {selector}: {format_number(v, 3)}" for model, v in column.items()]
        marks += points(
            selector_style(selector), column, range(len(values)), (x, y), selector, tips
        )
    return Chart(title, caption, x, y, marks, columns=3)
