"""A unit's rows of the summary, scores and tails tables, as lists by column."""

from collections.abc import Sequence
from dataclasses import fields
from typing import Any

import numpy as np

from dxq.selection.analysis import Analysis
from dxq.selection.answers import Answer, notes
from dxq.stats.candidates import FIT_COLUMNS, Floats
from dxq.stats.posterior import Levels

Table = dict[str, list[Any]]

_EXTREMES = 200
_BINS = 40
_HEAVY = 200  # with a maximum this many times the mean, even bins would show a single bar
_CURVE_POINTS = 20
_ANSWER_COLUMNS = [field.name for field in fields(Answer)]


def summary_table(analysis: Analysis, answers: Sequence[Answer]) -> Table:
    constants = {
        "unit": analysis.unit,
        "status": "ok",
        "message": "; ".join(notes(analysis)),
        "n": len(analysis.sample.observed),
        "tail": analysis.question.tail,
        "sample_max": analysis.sample.maximum,
        "sample_min": analysis.sample.minimum,
        "extremal_index": analysis.extremal_index,
    }
    return {
        **{name: [value] * len(answers) for name, value in constants.items()},
        **{name: [getattr(answer, name) for answer in answers] for name in _ANSWER_COLUMNS},
        "flags": [",".join(answer.flags) for answer in answers],
    }


def scores_table(analysis: Analysis) -> Table:
    contest, sign, selectors = analysis.contest, analysis.sample.sign, analysis.scored
    names = [candidate.name for candidate in analysis.candidates]
    groups = [(j, selector) for j in range(len(analysis.targets)) for selector in selectors]
    fit = dict(zip(FIT_COLUMNS, contest.fits.T.tolist(), strict=True))
    fit["threshold"] = [sign * threshold for threshold in fit["threshold"]]
    fit["n_exceed"] = [int(count) if count >= 0 else None for count in fit["n_exceed"]]
    estimates = (sign * contest.predictions).tolist()
    return {
        "unit": [analysis.unit] * (len(groups) * len(names)),
        "p": [analysis.targets[j].p for j, _ in groups for _ in names],
        "selector": [selector for _, selector in groups for _ in names],
        "candidate": names * len(groups),
        "score": [score for j, name in groups for score in contest.scores[name][j].tolist()],
        "estimate": [estimate for j, _ in groups for estimate in estimates[j]],
        **{name: column * len(groups) for name, column in fit.items()},
    }


def _extremes(analysis: Analysis) -> Floats:
    declustered = analysis.sample.declustered
    count = min(_EXTREMES, declustered.clusters or _EXTREMES) if declustered else _EXTREMES
    return analysis.contest.ranking.top[:count]


def curve_probabilities(analysis: Analysis) -> Floats:
    """From the least of the plotted extremes to a little beyond the data and every target."""
    n = len(analysis.sample.observed)
    first = min(len(_extremes(analysis)) / (n + 1), 0.5)
    last = min(analysis.t.min(), 1 / (2 * n)) / 4
    return first * (last / first) ** (np.arange(_CURVE_POINTS) / (_CURVE_POINTS - 1))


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


def tails_table(
    analysis: Analysis, per_period: float | None, curve_t: Floats, levels: Levels
) -> Table:
    """`levels` ends with those at `curve_t`."""
    sample, sign = analysis.sample, analysis.sample.sign
    edges, counts = _histogram(sign * sample.observed, sample.minimum, sample.maximum)
    lower, upper = (levels.lower, levels.upper) if sign > 0 else (levels.upper, levels.lower)
    curves = {
        "curve_robust": levels.robust,
        "curve_calibrated": levels.calibrated,
        "curve_lower": lower,
        "curve_upper": upper,
    }
    row = {
        "unit": analysis.unit,
        "n": len(sample.observed),
        "per_period": per_period,
        "extremes": (sign * _extremes(analysis)).tolist(),
        "bin_edges": edges.tolist(),
        "bin_counts": counts.tolist(),
        "curve_t": curve_t.tolist(),
        **{name: (sign * curve[-len(curve_t) :]).tolist() for name, curve in curves.items()},
    }
    return {name: [value] for name, value in row.items()}
