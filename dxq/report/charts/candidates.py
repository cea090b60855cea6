"""How the candidates differ: in what they predict, in their scores and in the shape they fit."""

import numpy as np

from dxq.report.charts.axes import Axis, finite, floats, linear_axis, name_axis, tame, value_axis
from dxq.report.charts.model import Chart, Mark, boxes, level, points, segments, upright
from dxq.report.charts.style import selector_style
from dxq.report.quantities import format_number, format_quantity
from dxq.report.unit import Target, UnitResult, has_fit

# Below this shape the likelihood is not regular and the usual standard error does not hold.
_REGULAR_SHAPE = -0.5
_APART = 0.45  # of a row, so that selectors which agree do not hide each other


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
