"""Levels against the return period, the duration and the year."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
from scipy.special import boxcox

from dxq.report.charts.model import (
    Axis,
    Chart,
    Floats,
    Mark,
    finite,
    floats,
    linear_axis,
    log_axis,
    points,
    segments,
    selector_style,
    series_style,
    tame,
    upright,
    value_axis,
)
from dxq.report.quantities import format_interval, format_number, format_quantity
from dxq.report.results import Row, Target, UnitResult, has_fit, qualified, tail_probability
from dxq.settings.candidates import ANNUAL
from dxq.settings.question import seconds_in
from dxq.stats.annual_moments import AnnualSample, named_levels
from dxq.store.schema import HEADLINE

_CURVE_POINTS = 14
_LABELLED_OBSERVATIONS = 5
_FLOOD_PERIODS = (
    1.01,
    1.1,
    1.5,
    2,
    *(lead * 10**power for power in range(4) for lead in (5, 10, 20)),
)
_PAST_THE_TARGET = 2.5  # how many times further than the rarest target the curves run


def return_level_chart(unit: UnitResult) -> Chart:
    """What was seen, the fitted tails, and the answers beyond the data."""
    extremes = floats(unit.tail["extremes"])
    seen, historic_t = plotting_positions(unit)
    historic = unit.sign * -np.sort(-floats(unit.annual.historic if unit.annual else []))
    targets = floats([_rarity(unit, target) for target in unit.targets])
    every = np.concatenate([seen, historic_t, targets])
    span = (every.max(), every.min() / _PAST_THE_TARGET)
    axes = (_period_axis(unit, _wait(unit, floats(span))), _levels(unit, historic))
    tips, historic_tips = (
        [f"{name}: {format_quantity(x, unit.units)}" for x in values[:_LABELLED_OBSERVATIONS]]
        for name, values in (("Observed", extremes), ("Historic", historic))
    )
    marks = [
        *_interval(unit),
        upright("guide", _wait(unit, targets), axes[1]),
        *(_annual_curves(unit, unit.annual, span) if unit.annual else _fitted_curves(unit, span)),
        *points("observed", _wait(unit, seen), extremes, axes, "Observed", tips),
        *points("historic", _wait(unit, historic_t), historic, axes, "Historic", historic_tips),
        *_answers(unit, targets, axes),
    ]
    title, caption = "Return levels", "How often each level is exceeded."
    if unit.annual:
        floods = unit.sign > 0 and unit.annual.true_zero and not unit.duration
        title = "Flood frequency" if floods else f"Annual {'maxima' if unit.sign > 0 else 'minima'}"
        caption = (
            "A dot for each year. gev, glo and lp3 are the agencies' fits to this record alone."
        )
    else:
        caption += " The curves should follow the dots; the answers lie on the upright line."
    if at := unit.targets[0].headline.get("at"):
        caption += f" The dots are moved to {at} by the trend."
    return Chart(qualified(title, unit.duration, at), caption, *axes, marks, columns=6)


def duration_chart(
    durations: Sequence[str], levels: Mapping[str, Sequence[Row]], caption: str
) -> Chart:
    """A line for each named target, through its headline row at each duration."""
    seconds = floats([seconds_in(duration) for duration in durations])
    x = replace(
        log_axis("Duration", seconds), ticks=list(zip(seconds.tolist(), durations, strict=True))
    )
    rows = [row for line in levels.values() for row in line]
    y = _level_axis(rows) if len(levels) == 1 else _level_axis(rows, reach=0)
    marks: list[Mark] = []
    for position, (name, line) in enumerate(levels.items()):
        at = floats([seconds_in(row["duration"]) for row in line])
        estimates = floats([row["estimate"] for row in line])
        tips = [_tip(qualified(name, row["duration"]), row) for row in line]
        if len(levels) == 1:
            marks += _band(at, *(floats([row[end] for row in line]) for end in ("lower", "upper")))
        marks.append(Mark(series_style(position, "line"), at, estimates))
        marks += points(series_style(position, "small"), at, estimates, (x, y), name, tips)
    return Chart("Level by duration", caption, x, y, marks, columns=6)


def trend_chart(unit: UnitResult) -> Chart:
    """The first target's level over the years, with the answers for the years asked for."""
    years, levels = floats(unit.tail["trend_years"]), floats(unit.tail["trend_levels"])
    name, rows = unit.targets[0].name, [targets[0].headline for targets in unit.by_year.values()]
    at, estimates, lower, upper = (
        floats([row[column] for row in rows]) for column in ("at", "estimate", "lower", "upper")
    )
    x = linear_axis("Year", [*years, *at])
    x = replace(x, ticks=[(year, f"{year:.0f}") for year, _ in x.ticks if year == round(year)])
    y = _level_axis(rows, levels)
    tips = [
        f"{year:.0f}: {format_quantity(x, unit.units)}"
        for year, x in zip(years, levels, strict=True)
    ]
    marks = [
        segments("interval-line", at, lower, at, upper, "Interval"),
        Mark(selector_style(HEADLINE, "line"), years, levels),
        *points("hover", years, levels, (x, y), tips=tips),
        *points(
            HEADLINE, at, estimates, (x, y), HEADLINE, [_tip(str(row["at"]), row) for row in rows]
        ),
    ]
    row, caption = rows[-1], f"The {name} of each year."
    if then := row["return_period_then"]:
        worth = f"{format_number(then, 3)}-{unit.period}"
        caption += f" In {row['then']}, that of {row['at']} was a {worth} level."
    return Chart(qualified("Level over the years", unit.duration), caption, x, y, marks, columns=6)


def _tip(name: str, row: Row) -> str:
    text = f"{name}: {format_quantity(row['estimate'], row['units'])}"
    if row["lower"] is None:
        return text
    return f"{text}\ninterval {format_interval(row['lower'], row['upper'], row['units'])}"


def _level_axis(rows: Sequence[Row], more: Floats | tuple[()] = (), reach: float = 1) -> Axis:
    """For the rows' estimates, and those ends of their intervals that are not wild."""
    anchors = [*more, *(row["estimate"] for row in rows)]
    ends = [row[end] for row in rows for end in ("lower", "upper")]
    return value_axis(
        "Level",
        [*anchors, *tame(ends, [0, *anchors] if reach else anchors, reach)],
        rows[0]["units"],
    )


def plotting_positions(unit: UnitResult) -> tuple[Floats, Floats]:
    """The tail probabilities at which the stored extremes, and any historic floods, are drawn.

    They are Weibull's i / (n + 1). Floods as large as the least historic one are ranked among all
    the years, gauged or not, and the rest share what probability they leave.
    """
    gauged, n = unit.sign * floats(unit.tail["extremes"]), unit.tail["n"]
    historic = -np.sort(-floats(unit.annual.historic if unit.annual else []))
    if not unit.annual or not historic.size:
        return np.arange(1, gauged.size + 1) / (n + 1), historic
    large = np.append(gauged[gauged >= historic[-1]], historic)
    share = large.size / (n + max(unit.annual.historic_years, historic.size))
    t = share * (np.argsort(np.argsort(-large, kind="stable")) + 1) / (large.size + 1)
    rest = n - (large.size - historic.size)
    below = share + (1 - share) * np.arange(1, rest + 1) / (rest + 1)
    return np.append(t[: -historic.size], below), t[-historic.size :]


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
    """The return period. For annual maxima it is less one, which spreads out the common years."""
    return 1 / (t * (unit.tail["per_period"] or 1)) - bool(unit.annual)


def _period_axis(unit: UnitResult, waits: Floats) -> Axis:
    counted_in = f"{unit.period}s" if unit.tail["per_period"] else "observations"
    axis = log_axis(f"Return period ({counted_in})", waits, most_ticks=11)
    if not unit.annual:
        return axis
    periods = [*_FLOOD_PERIODS] if axis.end < 1e4 else [1.1, 2, *10.0 ** np.arange(1, 17)]
    ticks = [(period - 1, format_number(period)) for period in periods]
    return replace(axis, ticks=[tick for tick in ticks if axis.start <= tick[0] <= axis.end])


def _shown(unit: UnitResult) -> list[str]:
    """The selectors to draw. Of annual maxima, only those that fit the whole sample."""
    return [
        name for name in unit.targets[0].answers if not unit.annual or f"curve_{name}" in unit.tail
    ]


def _levels(unit: UnitResult, historic: Floats) -> Axis:
    headlines = [target.headline["estimate"] for target in unit.targets]
    anchors = [*unit.tail["extremes"], *historic, *headlines]
    rows = [target.answers[name] for target in unit.targets for name in _shown(unit)]
    others = [row[column] for row in rows for column in ("estimate", "lower", "upper")]
    # Where the interval or an answer is too far out to show, the curves still get some room.
    room = 0.25 * np.ptp(anchors)
    nearer = finite(others).clip(min(anchors) - room, max(anchors) + room)
    return value_axis("Level", [*anchors, *nearer, *tame(others, anchors, reach=1.5)], unit.units)


def _interval(unit: UnitResult) -> list[Mark]:
    (t, lower), (_, upper) = stored_curve(unit, "lower"), stored_curve(unit, "upper")
    return _band(_wait(unit, t), lower, upper)


def _band(x: Floats, lower: Floats, upper: Floats) -> list[Mark]:
    known = np.isfinite(lower + upper)
    outline = np.append(x[known], x[known][::-1]), np.append(lower[known], upper[known][::-1])
    return [Mark("interval", *outline, "Interval")] if known.any() else []


def _annual_curves(unit: UnitResult, sample: AnnualSample, span: tuple[float, float]) -> list[Mark]:
    first, last = _wait(unit, floats(span) / [1, 2])
    waits = np.geomspace(first, last, 2 * _CURVE_POINTS)
    curves = {
        name: (waits, unit.sign * named_levels(name, sample, 1 / (waits + 1))) for name in ANNUAL
    }
    for name in _shown(unit):
        t, levels = stored_curve(unit, name)
        curves[name] = (_wait(unit, t), levels)
    return [
        Mark(selector_style(name, "line"), x, y)
        for name, (x, y) in curves.items()
        if finite(y).size
    ]


def _fitted_curves(unit: UnitResult, span: tuple[float, float]) -> list[Mark]:
    first = unit.targets[0]
    marks = []
    steady = not first.headline.get("trend")  # else the candidates' parameters are for no one year
    if fits := [row for row in first.fits if has_fit(row) and steady]:
        marks.append(Mark("candidate-line", *_pareto_curves(unit, fits, span), "Candidates"))
    for selector, row in first.answers.items():
        style = selector_style(selector, "line")
        if f"curve_{selector}" in unit.tail:
            t, levels = stored_curve(unit, selector)
            marks.append(Mark(style, _wait(unit, t), levels))
        elif has_fit(row) and steady and len(unit.targets) == 1:  # each target has its own winner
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


def _answers(unit: UnitResult, t: Floats, axes: tuple[Axis, Axis]) -> list[Mark]:
    waits, targets = _wait(unit, t), unit.targets
    lower, upper = ([target.headline[end] for target in targets] for end in ("lower", "upper"))
    answers = {
        name: unit.sign * named_levels(name, unit.annual, t) for name in ANNUAL if unit.annual
    }
    for name in _shown(unit):
        answers[name] = floats([target.answers[name]["estimate"] for target in targets])
    marks = [segments("interval-line", waits, lower, waits, upper)]
    for name, levels in answers.items():
        texts = [format_quantity(level, unit.units) for level in levels]
        label = f"{name} {texts[0]}" if len(levels) == 1 else name
        tips = [
            f"{name}: {text}\n{target.name}" for text, target in zip(texts, targets, strict=True)
        ]
        style = selector_style(name, "small" if name in ANNUAL else "")
        marks += points(style, waits, levels, axes, label, tips)
    return marks
