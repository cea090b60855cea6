"""The plots of one unit: its levels, its candidates, its sample and a day's traffic."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from dxq.report.charts.levels import (
    duration_chart,
    plotting_positions,
    return_level_chart,
    stored_curve,
    trend_chart,
)
from dxq.report.charts.model import (
    Axis,
    Chart,
    Mark,
    boxes,
    finite,
    floats,
    level,
    linear_axis,
    log_axis,
    name_axis,
    points,
    segments,
    selector_style,
    tame,
    upright,
    value_axis,
)
from dxq.report.quantities import format_number, format_quantity
from dxq.report.results import Row, Target, UnitResult, has_fit, qualified
from dxq.store.schema import HEADLINE

_MOST_TARGETS = 5  # that get their own plots of the candidates
# Below this shape the likelihood is not regular and the usual standard error does not hold.
_REGULAR_SHAPE = -0.5
_APART = 0.45  # of a row, so that selectors which agree do not hide each other
_HISTOGRAM_FLOOR = 0.5  # on a logarithmic axis a count of one needs something to stand on
_WINDOW = 300  # seconds
_DAY = Axis("Hours into the day", 0, 24, [(hour, str(hour)) for hour in range(0, 25, 3)])


def level_charts(results: Sequence[UnitResult]) -> list[Chart]:
    """What a unit's levels are, given its result for each duration."""
    charts = []
    if len(results) > 1:
        lines: dict[int, list[Target]] = {}
        for unit in results:
            for position, target in enumerate(unit.targets):
                lines.setdefault(position, []).append(target)
        levels = {line[0].name: [target.headline for target in line] for line in lines.values()}
        caption = qualified(f"The {HEADLINE} level", at=results[0].targets[0].headline.get("at"))
        charts.append(
            duration_chart([unit.duration or "" for unit in results], levels, f"{caption}.")
        )
    for unit in results:
        charts.append(return_level_chart(unit))
        if unit.tail.get("trend_years") is not None:
            charts.append(trend_chart(unit))
    return charts


def check_charts(unit: UnitResult) -> list[Chart]:
    """How far the levels can be trusted. Annual maxima have no threshold to choose."""
    if unit.annual:
        charts = [replace(chart, columns=3) for chart in (qq_chart(unit), histogram(unit))]
    else:
        charts = []
        for target in unit.targets[:_MOST_TARGETS]:
            charts += [prediction_chart(unit, target), score_chart(target)]
        charts += [shape_chart(unit), qq_chart(unit), histogram(unit)]
    return [replace(chart, title=qualified(chart.title, unit.duration)) for chart in charts]


def unit_charts(*results: UnitResult) -> list[Chart]:
    """All of a unit's plots. Only the first duration gets the checks."""
    return [*level_charts(results), *check_charts(results[0])]


def prediction_chart(unit: UnitResult, target: Target) -> Chart:
    names = [row["candidate"] for row in target.fits]
    predictions = [row["estimate"] for row in target.fits]
    selector, estimate, lower, upper = (
        target.headline[column] for column in ("selector", "estimate", "lower", "upper")
    )
    anchors = [unit.tail["extremes"][0], estimate, lower, upper]
    x = value_axis("Prediction", [estimate, *tame(predictions, anchors, reach=1)], unit.units)
    y = name_axis(names)
    tips = [f"{r['candidate']}: {format_quantity(r['estimate'], unit.units)}" for r in target.fits]
    marks = [
        boxes("interval", [lower], y.start, [upper], y.end, "Interval"),
        upright(selector_style(selector, "line"), [estimate], y, selector),
        *points("candidate", predictions, range(len(names)), (x, y), tips=tips),
        *_winners(target, names, (x, y)),
    ]
    caption = f"For the {target.name}, with each selector's choice."
    return Chart("Candidates' predictions", caption, x, y, marks, columns=3)


def _winners(target: Target, names: list[str], axes: tuple[Axis, Axis]) -> list[Mark]:
    scored = dict.fromkeys(row["selector"] for row in target.scores)
    chosen = {selector: target.answers[selector]["candidate"] for selector in scored}
    marks = []
    for selector, name in chosen.items():
        if name in names:
            agreeing = [other for other in chosen if chosen[other] == name]
            row = names.index(name) + _APART * (agreeing.index(selector) - (len(agreeing) - 1) / 2)
            estimate = target.answers[selector]["estimate"]
            marks += points(selector_style(selector), [estimate], [row], axes, selector)
    return marks


def score_chart(target: Target) -> Chart:
    names = [row["candidate"] for row in target.fits]
    scores: dict[str, dict[str, float]] = {}
    for row in target.scores:
        scores.setdefault(row["selector"], {})[row["candidate"]] = row["score"]
    losses = {
        selector: _above_best([by_name.get(name) for name in names])
        for selector, by_name in scores.items()
    }
    known = finite([loss for each in losses.values() for loss in each])
    # A wild fit can score a million times the best, which would hide the close contest.
    usual = known[known <= 4 * np.median(known)] if known.size and np.median(known) else known
    axes = (linear_axis("Loss above the best (%)", [0, 1, *usual]), name_axis(names))
    marks = []
    for selector, loss in losses.items():
        tips = [
            f"{n}, {selector}: +{format_number(x, 3)}%" for n, x in zip(names, loss, strict=True)
        ]
        marks += points(
            selector_style(selector, "small"), loss, range(len(names)), axes, selector, tips
        )
    caption = f"For the {target.name}. The lowest wins; arrows are off the scale."
    return Chart("Candidates' scores", caption, *axes, marks, columns=3)


def shape_chart(unit: UnitResult) -> Chart:
    target = unit.targets[0]
    fits = [row for row in target.fits if has_fit(row)]
    threshold, shape, count = (
        floats([row[column] for row in fits]) for column in ("threshold", "shape", "n_exceed")
    )
    error = np.where(shape > _REGULAR_SHAPE, (1 + shape) / np.sqrt(count), np.nan)
    chosen = {selector: row for selector, row in target.answers.items() if has_fit(row)}
    chosen.pop("calibrated", None)  # it has the same fit as `robust`
    x = value_axis(
        "Threshold", [*threshold, *(r["threshold"] for r in chosen.values())], unit.units
    )
    anchors = [-0.25, 0.25, *(row["shape"] for row in chosen.values())]
    shown = tame([*shape, *(shape + error), *(shape - error)], anchors, reach=3)
    y = linear_axis("Shape ξ", [*anchors, *shown])
    tips = [f"{r['candidate']}: ξ = {r['shape']:.2f}, {r['n_exceed']} excesses" for r in fits]
    marks = [
        level("guide", [0], x),
        segments("whisker", threshold, shape - error, threshold, shape + error),
        *points("candidate", threshold, shape, (x, y), tips=tips),
    ]
    for selector, row in chosen.items():
        style = selector_style(selector)
        marks += points(style, [row["threshold"]], [row["shape"]], (x, y), selector)
    caption = "Steady where the model holds, and above zero for a heavy tail. ± 1 standard error."
    return Chart("Shape against threshold", caption, x, y, marks)


def _above_best(scores: list[float | None]) -> list[float]:
    """By how many percent each score is worse than the lowest."""
    values = floats(scores)
    best = finite(values).min(initial=np.inf)
    with np.errstate(all="ignore"):
        return np.where(values == best, 0, 100 * (values / best - 1)).tolist()


def qq_chart(unit: UnitResult) -> Chart:
    observed = floats(unit.tail["extremes"])
    t, levels = stored_curve(unit, "robust")
    modelled = np.full(len(observed), np.nan)
    if t.size:
        at = -np.log(plotting_positions(unit)[0])
        modelled = np.interp(at, -np.log(t), levels, left=np.nan, right=np.nan)
    covered = observed[np.isfinite(modelled)]
    both = np.append(covered, modelled)
    x = value_axis("Model", both, unit.units)
    y = value_axis("Observed", both, unit.units)
    marks = [
        segments("guide", [x.start], y.start, x.end, y.end, "Perfect fit"),
        *points("observed", modelled, observed, (x, y), "Observed"),
    ]
    caption = "The extremes against the robust fit. The last few always scatter."
    return Chart("QQ plot", caption, x, y, marks)


def histogram(unit: UnitResult) -> Chart:
    edges, counts = floats(unit.tail["bin_edges"]), floats(unit.tail["bin_counts"])
    if edges[1] > 0 and edges[-1] - edges[-2] > 2 * (edges[2] - edges[1]) > 1e-9 * edges[1]:
        # The bins widen, and the first one, which holds any zeros, is drawn as wide as the rest.
        edges = np.append(edges[1] ** 2 / edges[2], edges[1:])
        x = log_axis("Value", edges, unit.units)
    else:
        x = linear_axis("Value", edges, unit.units)
    y = replace(log_axis("Count", [1, 10, *counts]), start=_HISTOGRAM_FLOOR)
    tops = np.where(counts > 0, counts, np.nan)
    marks = [
        boxes("mass", edges[:-1], y.start, edges[1:], tops, "Values"),
        upright("guide", [unit.targets[0].headline["threshold"]], y, "Threshold"),
    ]
    caption = f"All {counts.sum():,.0f} values. The scale is logarithmic, so that rare ones show."
    return Chart("Histogram", caption, x, y, marks)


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
