"""Each selector's answer to each target, in the data's own sign and with its flags."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

from dxq.selection.analysis import Analysis
from dxq.stats.candidates import EMPIRICAL, N_EXCEED
from dxq.stats.crossval import SCORED
from dxq.stats.posterior import Levels
from dxq.stats.scoring import empirical

# The limits behind the flags, whose meanings are in dxq.store.flags.
_FEW_EXCESSES = 10
_FAR_BEYOND_MAX = 3.0
_FAR_BEYOND_DATA = 0.01
_SMALL_SAMPLE = 100
_CLUSTERED = 0.5
_LONE_EXTREME = 20.0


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


class _Choice(NamedTuple):
    candidate: str
    estimate: float
    fit: Sequence[float] = (math.nan,) * 4  # threshold, n_exceed, shape and scale
    flags: tuple[str, ...] = ()


def _fall_back(analysis: Analysis, target: int, flag: str) -> _Choice:
    top, n = analysis.contest.ranking.top, len(analysis.sample.observed)
    return _Choice(EMPIRICAL.name, empirical(top, n, analysis.targets[target].t), flags=(flag,))


def _scored_choice(analysis: Analysis, selector: str, target: int) -> _Choice:
    contest, flags = analysis.contest, []
    if selector in contest.plans:
        plan = contest.plans[selector][target]
        if not plan.weights:
            return _fall_back(analysis, target, "not_extreme" if plan.common else "not_validated")
        if plan.dropped:
            flags.append("folds_dropped")
    winner = contest.winner(selector, target)
    if winner is None:
        return _fall_back(analysis, target, "no_fit")
    if math.isinf(contest.scores[selector][target, winner]):
        flags.append("not_validated")
    name, estimate = analysis.candidates[winner].name, float(contest.predictions[target, winner])
    return _Choice(name, estimate, contest.fits[winner, :4].tolist(), tuple(flags))


def _posterior_choice(analysis: Analysis, levels: Levels, selector: str, target: int) -> _Choice:
    estimate = float(getattr(levels, selector)[target])
    if not math.isfinite(estimate):
        return _fall_back(analysis, target, "no_fit")
    fit = (levels.threshold, levels.n_exceed, levels.shape, levels.scale)
    return _Choice(levels.candidate, estimate, fit, ("capped",) if levels.capped else ())


def _sample_flags(analysis: Analysis, t: float) -> list[str]:
    sample = analysis.sample
    n, declustered = len(sample.observed), sample.declustered is not None
    first, second = analysis.contest.ranking.top[:2].tolist()
    last = sample.minimum if sample.sign > 0 else -sample.maximum
    raised = {
        "lone_extreme": first - second > _LONE_EXTREME * (second - last),
        "far_beyond_data": n * t < _FAR_BEYOND_DATA * (1 - 1e-9),
        "small_sample": n < _SMALL_SAMPLE,
        "clustered": analysis.extremal_index < _CLUSTERED and not declustered,
        "declustered": declustered,
    }
    return [flag for flag, is_raised in raised.items() if is_raised]


def _known(number: float) -> float | None:
    return float(number) + 0.0 if math.isfinite(number) else None  # + 0.0 turns -0.0 into 0.0


def _choice_flags(analysis: Analysis, choice: _Choice, end: float, far: float) -> list[str]:
    """`end` is the interval's outer end, and `far` the level that counts as far beyond the data."""
    falls_to_zero = analysis.sample.sign < 0 and analysis.sample.minimum >= 0
    raised = {
        "few_excesses": choice.fit[N_EXCEED] < _FEW_EXCESSES,
        "far_beyond_max": choice.estimate > far,
        "below_zero": falls_to_zero and (choice.estimate > 0 or end > 0),
    }
    return [*choice.flags, *(flag for flag, is_raised in raised.items() if is_raised)]


def answer_all(analysis: Analysis, levels: Levels | None) -> list[Answer]:
    """By target, then selector. `levels` starts with the targets; without it, no interval."""
    sign, mean = analysis.sample.sign, float(analysis.sample.observed.mean())
    far = mean + _FAR_BEYOND_MAX * (float(analysis.contest.ranking.top[0]) - mean)
    answers = []
    for j, target in enumerate(analysis.targets):
        ends = (float(levels.lower[j]), float(levels.upper[j])) if levels else (math.nan, math.nan)
        lower, upper = (_known(sign * end) for end in (ends if sign > 0 else ends[::-1]))
        shared_flags = _sample_flags(analysis, target.t)
        for selector in analysis.selectors:
            if levels is None or selector in SCORED:
                choice = _scored_choice(analysis, selector, j)
            else:
                choice = _posterior_choice(analysis, levels, selector, j)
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
                    threshold=_known(sign * threshold),
                    n_exceed=None if math.isnan(count) else int(count),
                    shape=_known(shape),
                    scale=_known(scale),
                    flags=(*_choice_flags(analysis, choice, ends[1], far), *shared_flags),
                )
            )
    return answers


def notes(analysis: Analysis) -> list[str]:
    """What the user should know about how the sample and the question were taken."""
    sample, question, found = analysis.sample, analysis.question, []
    if sample.missing:
        found.append(f"{sample.missing:,} missing value{'s' * (sample.missing > 1)} dropped")
    if sample.is_sorted:
        found.append("the values only rise or only fall, so their order is not taken for time")
    if sample.declustered:
        found.append(f"declustered to {sample.declustered.clusters:,} peaks")
    if question.tail == "upper" and any(p < 0.5 for p in question.p):
        found.append("p below 0.5 is not in the upper tail; for low extremes use --tail lower")
    return found
