"""Each selector's answer to each target, in the data's own sign and with its flags."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from typing import Any, NamedTuple

import numpy as np

from dxq.model import TailFit, Target
from dxq.selection.fitting import Analysis
from dxq.settings.question import Question
from dxq.stats.annual_moments import named_levels
from dxq.stats.candidates import EMPIRICAL, FIT_COLUMNS, N_EXCEED, Floats
from dxq.stats.crossval import SCORED
from dxq.stats.posterior import Levels
from dxq.stats.scoring import empirical

Table = dict[str, list[Any]]

FITTED = ("robust", "calibrated")  # the selectors that need only the fit

_EXTREMES = 200
_BINS = 40
_HEAVY = 200  # with a maximum this many times the mean, even bins would show a single bar
_CURVE_POINTS = 12

# The limits behind the flags, whose meanings are in dxq.store.flags.
_FEW_EXCESSES = 10
_FAR_BEYOND_MAX = 3.0
_FAR_BEYOND_DATA = 0.01
_SMALL_SAMPLE = 100
_CLUSTERED = 0.5
_LONE_EXTREME = 20.0
_BURST_LIFT = 3.0


@dataclass(frozen=True, slots=True)
class Answer:
    """One selector's answer to one target. A field that does not apply is None."""

    selector: str
    p: float
    return_period: float | None
    candidate: str
    estimate: float
    lower: float | None  # the interval is for the true quantile, and the same for each selector
    upper: float | None
    threshold: float | None
    n_exceed: int | None
    shape: float | None
    scale: float | None
    flags: tuple[str, ...]
    max_return_period: float | None = None  # that the record can carry, if the target is beyond it


class _Choice(NamedTuple):
    candidate: str
    estimate: float
    fit: Sequence[float] = (math.nan,) * 4  # threshold, n_exceed, shape and scale
    flags: tuple[str, ...] = ()


_ANSWER_COLUMNS = [field.name for field in fields(Answer)]


def _fall_back(fit: TailFit, target: Target, flag: str) -> _Choice:
    estimate = float(fit.move(empirical(fit.top, fit.n, target.t)))
    return _Choice(EMPIRICAL.name, estimate, flags=(flag,))


def _scored_choice(analysis: Analysis, selector: str, j: int) -> _Choice:
    contest, fit, target, flags = analysis.contest, analysis.fit, analysis.targets[j], []
    if selector in contest.plans:
        plan = contest.plans[selector][j]
        if not plan.weights:
            return _fall_back(fit, target, "not_extreme" if plan.common else "not_validated")
        if plan.dropped:
            flags.append("folds_dropped")
    winner = contest.winner(selector, j)
    if winner is None:
        return _fall_back(fit, target, "no_fit")
    if math.isinf(contest.scores[selector][j, winner]):
        flags.append("not_validated")
    name, estimate = (
        analysis.candidates[winner].name,
        float(fit.move(contest.predictions[j, winner])),
    )
    return _Choice(name, estimate, contest.fits[winner, :4].tolist(), tuple(flags))


def _fitted_choice(fit: TailFit, target: Target, levels: Levels, estimate: float) -> _Choice:
    if not math.isfinite(estimate):
        return _fall_back(fit, target, "no_fit")
    parameters = (levels.threshold, levels.n_exceed, levels.shape, levels.scale)
    return _Choice(levels.candidate, estimate, parameters, ("capped",) if levels.capped else ())


def _sample_flags(fit: TailFit, t: float) -> list[str]:
    declustered = fit.clusters is not None
    first, second = fit.top[:2].tolist()
    last = fit.minimum if fit.sign > 0 else -fit.maximum
    raised = {
        "lone_extreme": first - second > _LONE_EXTREME * (second - last),
        "far_beyond_data": fit.n * t < _FAR_BEYOND_DATA * (1 - 1e-9),
        "small_sample": fit.n < _SMALL_SAMPLE and not fit.annual,
        "clustered": fit.extremal_index < _CLUSTERED and not (declustered or fit.annual),
        "declustered": declustered,
    }
    return [flag for flag, is_raised in raised.items() if is_raised]


def _known(number: float) -> float | None:
    return float(number) + 0.0 if math.isfinite(number) else None  # + 0.0 turns -0.0 into 0.0


def _choice_flags(fit: TailFit, choice: _Choice, end: float) -> list[str]:
    """`end` is the interval's outer end."""
    mean, most = fit.move(fit.sign * fit.mean), fit.move(float(fit.top[0]))
    falls_to_zero = fit.sign < 0 and fit.minimum >= 0
    raised = {
        "few_excesses": choice.fit[N_EXCEED] < _FEW_EXCESSES,
        "far_beyond_max": choice.estimate > mean + _FAR_BEYOND_MAX * (most - mean),
        "below_zero": falls_to_zero and (choice.estimate > 0 or end > 0),
    }
    return [*choice.flags, *(flag for flag, is_raised in raised.items() if is_raised)]


def doubts(fit: TailFit, t: Floats, levels: Levels | None) -> list[tuple[list[str], float | None]]:
    """For each target, the flags that speak against its level, and the longest period if beyond."""
    multiples = [(1 - 1e-9) / (fit.n * each) for each in t.tolist()]
    reach = fit.reach(max(multiples))
    longest = fit.per_period and reach * fit.n / fit.per_period
    found = [(["beyond_record"], longest) if each > reach else ([], None) for each in multiples]
    if levels and fit.burst and t.min() * fit.n < 100:
        rest = replace(fit, top=fit.top[fit.burst :], n=fit.n - fit.burst, sketch=fit.top[-1:])
        base = fit.move(fit.top[min(fit.n // 5, 500)])
        without = rest.levels(np.minimum(t, 100 / fit.n)).calibrated - base
        lifted = (levels.calibrated[: len(t)] - base > _BURST_LIFT * without) & (without > 0)
        for j in np.flatnonzero(lifted):
            found[j][0].append("one_burst")
    return found


def answer_all(
    fit: TailFit, targets: Sequence[Target], levels: Levels | None, analysis: Analysis | None = None
) -> list[Answer]:
    """By target, then selector. `levels` starts with the targets; without it, no interval."""
    sign, answers = fit.sign, []
    t = np.array([target.t for target in targets])
    against = doubts(fit, t, levels) if levels else [([], None)] * len(t)
    named = {name: fit.move(named_levels(name, fit.annual_sample(), t)) for name in fit.named}
    for j, target in enumerate(targets):
        ends = (float(levels.lower[j]), float(levels.upper[j])) if levels else (math.nan, math.nan)
        lower, upper = (_known(sign * end) for end in (ends if sign > 0 else ends[::-1]))
        shared_flags = [*against[j][0], *_sample_flags(fit, target.t), *fit.flags]
        for selector in (*(analysis.selectors if analysis else FITTED), *named):
            if selector in named:
                level = float(named[selector][j])
                choice = _Choice(selector, level, flags=("not_fitted",) * math.isnan(level))
            elif levels and selector in FITTED:
                choice = _fitted_choice(fit, target, levels, float(getattr(levels, selector)[j]))
            else:
                assert analysis
                choice = _scored_choice(analysis, selector, j)
            threshold, count, shape, scale = choice.fit
            answers.append(
                Answer(
                    selector=selector,
                    p=target.p,
                    return_period=target.return_period,
                    candidate=choice.candidate,
                    estimate=sign * choice.estimate + 0.0,
                    lower=lower,
                    upper=upper,
                    threshold=_known(sign * fit.move(threshold)),
                    n_exceed=None if math.isnan(count) else int(count),
                    shape=_known(shape),
                    scale=_known(scale),
                    flags=(*_choice_flags(fit, choice, ends[1]), *shared_flags),
                    max_return_period=against[j][1],
                )
            )
    return answers


def summary_table(fit: TailFit, answers: Sequence[Answer], question: Question) -> Table:
    constants = {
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
    table = {
        **{name: [value] * len(answers) for name, value in constants.items()},
        **{name: [getattr(answer, name) for answer in answers] for name in _ANSWER_COLUMNS},
        "flags": [",".join(answer.flags) for answer in answers],
    }
    if trend := fit.trend:
        more = {"at": fit.year, "trend": trend.kind, "slope": trend.slope, "slope_se": trend.error}
        table |= {name: [value] * len(answers) for name, value in more.items()}
    return table


def notes(fit: TailFit, question: Question) -> list[str]:
    """What the user should know about how the series and the question were taken."""
    if fit.sign > 0 and any(p < 0.5 for p in question.p):
        return [
            "p below 0.5 is not in the upper tail; for low extremes use --tail lower",
            *fit.notes,
        ]
    return list(fit.notes)


def return_periods(fit: TailFit, t: Floats) -> Floats:
    """NaN where the number of values per period is not known."""
    with np.errstate(divide="ignore"):
        return 1 / ((fit.per_period or math.nan) * t)


def level_table(
    fit: TailFit,
    question: Question,
    years: Sequence[int] = (),
    analysis: Analysis | None = None,
    levels: Levels | None = None,
) -> Table:
    """The summary's rows by year, target and selector. `levels`, if known, are the last year's."""
    targets = analysis.targets if analysis else fit.targets(question)
    t, tables = np.array([target.t for target in targets]), []
    for view in [fit.at(year) for year in years] or [fit]:
        own = levels if levels and view.year == fit.year else view.levels(t, question.level)
        answers = answer_all(
            view, targets, own, analysis and replace(analysis, fit=view) if years else analysis
        )
        tables.append(summary_table(view, answers, question))
    table = join(tables)
    if fit.years:
        then = fit.at(fit.years[0]).tail_probability(np.array(table["estimate"]))
        table["then"] = [fit.years[0]] * len(then)
        table["return_period_then"] = return_periods(fit, then).tolist()
    return table


def join(tables: Sequence[Table]) -> Table:
    """One below the other. A column that some lack is None there."""
    if len(tables) == 1:
        return tables[0]
    names = dict.fromkeys(name for table in tables for name in table)
    return {
        name: [cell for each in tables for cell in each.get(name) or [None] * len(each["unit"])]
        for name in names
    }


def join_durations(fits: Sequence[TailFit], tables: Sequence[Table]) -> Table:
    """A unit's `level_table` for each duration, shortest first, with no two levels out of order.

    Each duration has a fit of its own, so far beyond the data their curves may cross.
    """
    for fit, shorter, table in zip(fits[1:], tables, tables[1:], strict=False):
        if (
            not fit.growth
            or "selector" not in table
            or shorter.get("selector") != table["selector"]
        ):
            continue
        for name in ("estimate", "lower", "upper"):
            for row, (bound, own) in enumerate(zip(shorter[name], table[name], strict=True)):
                if None not in (bound, own) and fit.growth * (bound - own) > 0:
                    table[name][row] = bound
                    if name == "estimate":
                        table["flags"][row] = f"{table['flags'][row]},from_shorter".lstrip(",")
    return join(tables)


def scores_table(analysis: Analysis) -> Table:
    contest, sign = analysis.contest, analysis.fit.sign
    selectors = [selector for selector in analysis.selectors if selector in SCORED]
    names = [candidate.name for candidate in analysis.candidates]
    groups = [(j, selector) for j in range(len(analysis.targets)) for selector in selectors]
    fit = dict(zip(FIT_COLUMNS, contest.fits.T.tolist(), strict=True))
    fit["threshold"] = [sign * threshold for threshold in fit["threshold"]]
    fit["n_exceed"] = [int(count) if count >= 0 else None for count in fit["n_exceed"]]
    estimates = (sign * analysis.fit.move(contest.predictions)).tolist()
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


def curve_probabilities(fit: TailFit, targets: Sequence[Target]) -> Floats:
    """From the least of the plotted extremes to a little beyond the data and every target."""
    last = min(*(target.t for target in targets), 1 / (2 * fit.n)) / 4
    if fit.annual:  # evenly in the log odds, as a flood-frequency plot has them
        odds = np.geomspace(fit.n, last / (1 - last), 2 * _CURVE_POINTS)
        return odds / (1 + odds)
    first = min(len(_extremes(fit)) / (fit.n + 1), 0.5)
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


def tails_row(analysis: Analysis, curve_t: Floats, levels: Levels) -> dict[str, Any]:
    """What the plots need. `levels` ends with those at `curve_t`."""
    fit, sign = analysis.fit, analysis.fit.sign
    values = sign * fit.move(analysis.sample.observed)
    edges, counts = _histogram(values, float(values.min()), float(values.max()))
    lower, upper = (levels.lower, levels.upper) if sign > 0 else (levels.upper, levels.lower)
    curves = {
        "curve_robust": levels.robust,
        "curve_calibrated": levels.calibrated,
        "curve_lower": lower,
        "curve_upper": upper,
    }
    return {
        "unit": fit.unit,
        "n": fit.n,
        "per_period": fit.per_period,
        "annual": int(fit.annual is not None),
        "duration": fit.duration,
        "extremes": sign * fit.move(_extremes(fit)),
        "bin_edges": edges,
        "bin_counts": counts,
        "curve_t": curve_t,
        **{name: sign * curve[-len(curve_t) :] for name, curve in curves.items()},
    }
