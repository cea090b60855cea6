"""How the selectors did, in a simulation or a backtest."""

import numpy as np
import pandas as pd

from dxq.report.charts.axes import linear_axis, log_axis, name_axis, zero_axis
from dxq.report.charts.model import Chart, Mark, boxes, points, segments, upright
from dxq.report.charts.style import selector_style
from dxq.report.quantities import format_number
from dxq.store.schema import SELECTORS

_BAR = 0.3  # half its thickness, in rows
_ERRORS = 2  # standard errors to each side


def promise_chart(rows: pd.DataFrame) -> Chart:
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
        f"{row.selector}: {row.exceedances:,} observed\n{format_number(row.promised)} promised"
        for row in rows.itertuples()
    ]
    marks += [
        segments("error", low, places, high, places, "± 2 standard errors"),
        upright("promise", rows["promised"].unique(), y, "Promised"),
        *points("hover", rows["exceedances"], places, (x, y), tips=tips),
    ]
    caption = "A level that keeps its promise ends at the dashed line."
    return Chart("Promised against observed", caption, x, y, marks, columns=3)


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
    marks: list[Mark] = [upright("promise", [1], y)]
    for selector, column in values.items():
        tips = [f"{model}, {selector}: {format_number(v, 3)}" for model, v in column.items()]
        marks += points(
            selector_style(selector), column, range(len(values)), (x, y), selector, tips
        )
    return Chart(title, caption, x, y, marks, columns=3)
