"""Answers as the rows of `summary`, `scores` and `tails`. A table is a list for each column."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from dxq.block import FitBlock, Target
from dxq.model import TailFit
from dxq.selection.answers import Answers, Rarities
from dxq.selection.contest import Analysis, Choice
from dxq.selection.fitter import too_far
from dxq.settings.question import Question
from dxq.stats.candidates import EMPIRICAL, FIT_COLUMNS, Floats
from dxq.stats.crossval import SCORED
from dxq.stats.trend import Steady, View
from dxq.store.flags import flag_words

Table = dict[str, list[Any]]

_EXTREMES = 200
_BINS = 40
_HEAVY = 200  # with a maximum this many times the mean, even bins would show a single bar
_CURVE_POINTS = 12
_CURVE_YEARS = 12
_ROW = (
    *("selector", "p", "return_period", "candidate", "estimate", "lower", "upper", "threshold"),
    *("n_exceed", "shape", "scale", "flags", "max_return_period", "at"),
)


def _known(number: float) -> float | None:
    return number + 0.0 if math.isfinite(number) else None  # + 0.0 turns -0.0 into 0.0


def skipped(fit: TailFit, reason: str) -> Table:
    row = {"unit": fit.unit, "status": "skipped", "message": reason, "n": fit.n}
    row |= {"tail": fit.tail, "units": fit.units, "flags": "", "duration": fit.duration}
    return {name: [value] for name, value in row.items()}


def level_tables(answers: Answers, question: Question, at: Sequence[int] = ()) -> list[Table]:
    """Each fit's rows of the summary, by year, target and selector."""
    fits, steady, tables = answers.fits, answers.steady, []
    levels = {name: each.tolist() for name, each in answers.levels.items()}
    flags = {name: each.tolist() for name, each in answers.flags.items()}
    longest, then = answers.longest.tolist(), _return_periods_then(answers)
    models = zip(*(column.tolist() for column in steady[4:8]), strict=True)
    for row, (fit, model) in enumerate(zip(fits.fits, models, strict=True)):
        if reason := answers.targets.faults.get(row) or too_far(fit.years, at):
            tables.append(skipped(fit, reason))
            continue
        name = "gev+glo" if fit.annual else f"top{model[1]}"
        posterior = Choice(name if model[1] else EMPIRICAL.name, math.nan, model)
        rows, periods, targets = [], [], answers.targets.of_fit(row)
        for y, view in enumerate(answers.views):
            year = int(answers.years[row, y]) if fit.trend else None
            for j, p, period, _ in targets:
                ends = [_known(levels[end][row][y][j]) for end in ("lower", "upper")]
                for selector, chosen in answers.choices.items():
                    candidate, _, (threshold, count, shape, scale), _ = chosen[row].get(
                        j, posterior
                    )
                    rows.append(
                        (
                            *(selector, p, period, candidate, levels[selector][row][y][j], *ends),
                            _known(fit.sign * float(view.move_one(row, threshold))),
                            *(
                                None if math.isnan(count) else int(count),
                                _known(shape),
                                _known(scale),
                            ),
                            ",".join((*flag_words(flags[selector][row][y][j]), *fit.flags)),
                            *(_known(longest[row][y][j]), year),
                        )
                    )
                    periods += [then[selector][row, y, j]] if fit.years else []
        same = {
            "unit": fit.unit,
            "status": "ok",
            "message": "; ".join(notes(fit, question)),
            "n": fit.n,
            "tail": fit.tail,
            "units": fit.units,
            "sample_max": fit.maximum,
            "sample_min": fit.minimum,
            "extremal_index": fit.extremal_index,
            "duration": fit.duration,
        }
        if line := fit.trend:
            same |= {"trend": line.kind, "slope": line.slope, "slope_se": line.error}
            same["then"] = fit.years[0]
        table = {name: [value] * len(rows) for name, value in same.items()}
        table |= zip(_ROW, map(list, zip(*rows, strict=True)), strict=True)
        tables.append(table | ({"return_period_then": periods} if periods else {}))
    return tables


def _return_periods_then(answers: Answers) -> dict[str, Floats]:
    """With a trend, how rare each level was in the first year of its record."""
    fits = answers.fits
    if not fits.fits[0].years:
        return {}
    levels = np.stack([answers.levels[selector] for selector in answers.choices], axis=1)
    first = fits.view(np.array([fit.years[0] for fit in fits.fits]))
    t = fits.probabilities(fits.sign * levels.reshape(len(fits), -1), first)
    with np.errstate(divide="ignore"):
        periods = (1 / (fits["per_period"] * t)).reshape(levels.shape)
    return dict(zip(answers.choices, periods.swapaxes(0, 1), strict=True))


def rarity_tables(
    fits: FitBlock, found: Rarities, values: Sequence[float], at: Sequence[int]
) -> list[Table]:
    """Each fit's rows, by year and value."""
    tables = []
    for row, fit in enumerate(fits.fits):
        if reason := too_far(fit.years, at):
            tables.append(skipped(fit, reason))
            continue
        same = {"unit": fit.unit, "units": fit.units, "status": "ok", "duration": fit.duration}
        same["message"], bits = "; ".join(fit.notes), found.flags[row].ravel().tolist()
        years = found.years[row].repeat(len(values)).tolist()
        tables.append(
            {
                **{name: [value] * len(bits) for name, value in same.items()},
                "at": [int(year) if fit.trend else None for year in years],
                "value": [*values] * found.years.shape[1],
                "p": found.p[row].ravel().tolist(),
                "return_period": found.return_period[row].ravel().tolist(),
                "flags": [",".join((*flag_words(own), *fit.flags)) for own in bits],
                "max_return_period": found.longest[row].ravel().tolist(),
            }
        )
    return tables


def notes(fit: TailFit, question: Question) -> list[str]:
    """What the user should know about how the series and the question were taken."""
    if fit.sign > 0 and any(p < 0.5 for p in question.p):
        return [
            "p below 0.5 is not in the upper tail; for low extremes use --tail lower",
            *fit.notes,
        ]
    return list(fit.notes)


def join(tables: Sequence[Table]) -> Table:
    """One below the other. A column that some lack is None there."""
    if len(tables) == 1:
        return tables[0]
    names = dict.fromkeys(name for table in tables for name in table)
    return {
        name: [cell for each in tables for cell in each.get(name) or [None] * len(each["unit"])]
        for name in names
    }


def scores_table(analysis: Analysis, view: View | Steady, row: int = 0) -> Table:
    contest, sign = analysis.contest, analysis.fit.sign
    selectors = [selector for selector in analysis.selectors if selector in SCORED]
    names = [candidate.name for candidate in analysis.candidates]
    groups = [(j, selector) for j in range(len(analysis.targets)) for selector in selectors]
    fit = dict(zip(FIT_COLUMNS, contest.fits.T.tolist(), strict=True))
    fit["threshold"] = [sign * threshold for threshold in fit["threshold"]]
    fit["n_exceed"] = [int(count) if count >= 0 else None for count in fit["n_exceed"]]
    estimates = (sign * view.move_one(row, contest.predictions)).tolist()
    return {
        "unit": [analysis.fit.unit] * (len(groups) * len(names)),
        "duration": [analysis.fit.duration] * (len(groups) * len(names)),
        "p": [analysis.targets[j].p for j, _ in groups for _ in names],
        "selector": [selector for _, selector in groups for _ in names],
        "candidate": names * len(groups),
        "score": [score for j, name in groups for score in contest.scores[name][j].tolist()],
        "estimate": [estimate for j, _ in groups for estimate in estimates[j]],
        **{name: column * len(groups) for name, column in fit.items()},
    }


def _extremes(fit: TailFit) -> Floats:
    return fit.top if fit.annual else fit.top[: min(_EXTREMES, fit.clusters or _EXTREMES)]


def _curve_probabilities(fit: TailFit, targets: Sequence[Target]) -> Floats:
    """From the least of the plotted extremes to a little beyond the data and every target."""
    last = min(*(target.t for target in targets), 1 / (2 * fit.n)) / 4
    if fit.annual:  # evenly in the log odds, as a flood-frequency plot has them
        odds = np.geomspace(fit.n, last / (1 - last), 2 * _CURVE_POINTS)
        return odds / (1 + odds)
    first = min(len(_extremes(fit)) / (fit.n + 1), 0.5)
    return first * (last / first) ** (np.arange(_CURVE_POINTS) / (_CURVE_POINTS - 1))


def curve_probabilities(analyses: Sequence[Analysis]) -> Floats:
    """What the plots need levels for: by fit, falling and then NaN."""
    curves = [_curve_probabilities(each.fit, each.targets) for each in analyses]
    table = np.full((len(curves), max(map(len, curves))), np.nan)
    for row, curve in zip(table, curves, strict=True):
        row[: len(curve)] = curve
    return table


def _histogram(values: Floats, minimum: float, maximum: float) -> tuple[Floats, np.ndarray]:
    """Edges and counts. For a heavy tail the bins widen by a fixed factor; zeros join the first."""
    positive = values[values > 0] if minimum >= 0 and maximum > _HEAVY * values.mean() else None
    if positive is not None and (least := positive.min()) < maximum / _HEAVY:
        edges = np.geomspace(least, maximum, _BINS + 1)
        edges[0] = minimum
        return edges, np.histogram(values, edges)[0]
    # np.histogram is slower, and refuses a range that is only a few floats wide.
    bins = ((values - minimum) / (maximum - minimum) * _BINS).astype(np.intp)
    counts = np.bincount(np.minimum(bins, _BINS - 1), minlength=_BINS)
    return np.linspace(minimum, maximum, _BINS + 1), counts


def tails_rows(
    analyses: Sequence[Analysis], answers: Answers, curve_t: Floats
) -> list[dict[str, Any]]:
    """What the plots need, in the last year asked for. The answers are `also` for `curve_t`."""
    view, sign, rows = answers.views[-1], answers.fits.sign, []
    levels = view.levels(answers.steady, analyses[0].question.level)
    names = ("robust", "calibrated", *("lower", "upper")[:: int(sign)])
    curves = sign * np.array(levels[:4])[..., -curve_t.shape[1] :]
    for row, (analysis, size) in enumerate(zip(analyses, (curve_t > 0).sum(axis=1), strict=True)):
        fit, values = analysis.fit, sign * view.move_one(row, analysis.observed)
        edges, counts = _histogram(values, float(values.min()), float(values.max()))
        rows.append(
            {
                "unit": fit.unit,
                "n": fit.n,
                "per_period": fit.per_period,
                "annual": int(fit.annual is not None),
                "duration": fit.duration,
                "extremes": sign * view.move_one(row, _extremes(fit)),
                "bin_edges": edges,
                "bin_counts": counts,
                "curve_t": curve_t[row, :size],
                **{f"curve_{n}": own[row, :size] for n, own in zip(names, curves, strict=True)},
            }
        )
    return rows


def trend_curves(answers: Answers, at: Sequence[int]) -> list[dict[str, Any]]:
    """For each fit, the first target's calibrated level over its record and the years asked for."""
    fits = answers.fits
    if not (covariate := fits.fits[0].covariate):
        return [{}] * len(fits)
    ends = np.array([(*fit.years, *at) for fit in fits.fits])
    years = np.linspace(ends.min(axis=1), ends.max(axis=1), _CURVE_YEARS).round().astype(int)
    if covariate.years:  # which may have holes
        years = np.where(np.isin(years, covariate.years), years, ends[:, 0])
    levels = np.array([fits.view(own).levels(answers.steady).calibrated[:, 0] for own in years])
    curves = []
    for own, level in zip(years.T, fits.sign * levels.T, strict=True):
        distinct, places = np.unique(own, return_index=True)
        curves.append({"trend_years": distinct.tolist(), "trend_levels": level[places].tolist()})
    return curves
