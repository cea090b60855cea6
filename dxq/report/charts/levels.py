"""The return-level plot: what was seen, the fitted tails, and the answers beyond the data."""

import numpy as np
from scipy.special import boxcox

from dxq.report.charts.model import (
    Axis,
    Chart,
    Floats,
    Mark,
    finite,
    floats,
    log_axis,
    points,
    segments,
    selector_style,
    tame,
    upright,
    value_axis,
)
from dxq.report.quantities import format_quantity
from dxq.report.results import Row, Target, UnitResult, has_fit, tail_probability

_CURVE_POINTS = 14
_LABELLED_OBSERVATIONS = 5
_PAST_THE_TARGET = 2.5  # how many times further than the rarest target the curves run


def return_level_chart(unit: UnitResult) -> Chart:
    extremes = floats(unit.tail["extremes"])
    seen = plotting_positions(unit)
    targets = floats([_rarity(unit, target) for target in unit.targets])
    span = (max(seen.max(), targets.max()), min(seen.min(), targets.min()) / _PAST_THE_TARGET)
    counted_in = f"{unit.period}s" if unit.tail["per_period"] else "observations"
    x = log_axis(f"Return period ({counted_in})", _wait(unit, floats(span)), most_ticks=11)
    axes = (x, _levels(unit))
    tips = [
        f"Observed: {format_quantity(x, unit.units)}" for x in extremes[:_LABELLED_OBSERVATIONS]
    ]
    marks = [
        *_interval(unit),
        upright("guide", _wait(unit, targets), axes[1]),
        *_fitted_curves(unit, span),
        *points("observed", _wait(unit, seen), extremes, axes, "Observed", tips),
        *_answers(unit, _wait(unit, targets), axes),
    ]
    caption = (
        "How often each level is passed. The curves should follow the dots; "
        "the answers lie on the upright line."
    )
    return Chart("Return levels", caption, *axes, marks, columns=6)


def plotting_positions(unit: UnitResult) -> Floats:
    """The tail probability at which each stored extreme is drawn: Weibull's i / (n + 1)."""
    return np.arange(1, len(unit.tail["extremes"]) + 1) / (unit.tail["n"] + 1)


def stored_curve(unit: UnitResult, name: str) -> tuple[Floats, Floats]:
    """Falling tail probabilities and the levels at them. Both are empty if there is no curve."""
    t, levels = unit.tail["curve_t"], unit.tail[f"curve_{name}"]
    if t is None or levels is None or len(t) != len(levels):
        return np.empty(0), np.empty(0)
    return floats(t), floats(levels)


def _rarity(unit: UnitResult, target: Target) -> float:
    """A target's tail probability in the sample that was fitted."""
    row = target.headline
    if row["return_period"] and unit.tail["per_period"]:
        return 1 / (row["return_period"] * unit.tail["per_period"])
    if "declustered" in (row["flags"] or ""):
        # The fit counts clusters and p counts values, so the target is read off the curve.
        t, levels = stored_curve(unit, row["selector"])
        if t.size:
            return np.exp(np.interp(unit.sign * row["estimate"], unit.sign * levels, np.log(t)))
    return tail_probability(row["p"], unit.sign)


def _wait(unit: UnitResult, t: Floats) -> Floats:
    """The return period of a tail probability."""
    return 1 / (t * (unit.tail["per_period"] or 1))


def _levels(unit: UnitResult) -> Axis:
    anchors = [*unit.tail["extremes"], *(target.headline["estimate"] for target in unit.targets)]
    others = [row[column] for row in unit.summary for column in ("estimate", "lower", "upper")]
    # Where the interval or an answer is too far out to show, the curves still get some room.
    room = 0.25 * np.ptp(anchors)
    nearer = finite(others).clip(min(anchors) - room, max(anchors) + room)
    return value_axis("Level", [*anchors, *nearer, *tame(others, anchors, reach=1.5)], unit.units)


def _interval(unit: UnitResult) -> list[Mark]:
    (t, lower), (_, upper) = stored_curve(unit, "lower"), stored_curve(unit, "upper")
    known = np.isfinite(lower + upper)
    if not known.any():
        return []
    wait = _wait(unit, t[known])
    outline = np.append(lower[known], upper[known][::-1])
    return [Mark("interval", np.append(wait, wait[::-1]), outline, "Interval")]


def _fitted_curves(unit: UnitResult, span: tuple[float, float]) -> list[Mark]:
    first = unit.targets[0]
    marks = []
    if fits := [row for row in first.fits if has_fit(row)]:
        marks.append(Mark("candidate-line", *_pareto_curves(unit, fits, span), "Candidates"))
    for selector, row in first.answers.items():
        style = selector_style(selector, "line")
        if f"curve_{selector}" in unit.tail:
            t, levels = stored_curve(unit, selector)
            marks.append(Mark(style, _wait(unit, t), levels))
        elif has_fit(row) and len(unit.targets) == 1:  # another target may have another winner
            marks.append(Mark(style, *_pareto_curves(unit, [row], span)))
    return marks


def _pareto_curves(
    unit: UnitResult, fits: list[Row], span: tuple[float, float]
) -> tuple[Floats, Floats]:
    """Each fit's levels from its threshold outwards, one curve after another."""
    threshold, count, shape, scale = (
        floats([[row[column]] for row in fits])
        for column in ("threshold", "n_exceed", "shape", "scale")
    )
    rate = count / unit.tail["n"]
    start = np.minimum(rate, span[0])
    steps = np.append(np.linspace(0, 1, _CURVE_POINTS), np.nan)
    t = start * (np.minimum(span[1] / 2, start) / start) ** steps
    with np.errstate(over="ignore"):
        levels = threshold + unit.sign * scale * boxcox(rate / t, shape)
    return _wait(unit, t).ravel(), levels.ravel()


def _answers(unit: UnitResult, waits: Floats, axes: tuple[Axis, Axis]) -> list[Mark]:
    lower, upper = ([t.headline[end] for t in unit.targets] for end in ("lower", "upper"))
    marks = [segments("interval-line", waits, lower, waits, upper)]
    for selector in unit.targets[0].answers:
        levels = [target.answers[selector]["estimate"] for target in unit.targets]
        texts = [format_quantity(level, unit.units) for level in levels]
        label = f"{selector} {texts[0]}" if len(finite(levels)) == 1 else selector
        tips = [
            f"{selector}: {text}\n{t.name}" for text, t in zip(texts, unit.targets, strict=True)
        ]
        marks += points(selector_style(selector), waits, levels, axes, label, tips)
    return marks
