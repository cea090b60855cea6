"""The answers of a block of fits, and the rules for their flags.

Tables and maps are two views of these arrays, which are by fit, year and target.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dxq.block import RAREST, FitBlock, Targets
from dxq.selection.contest import Analysis, Choice
from dxq.settings.question import Question
from dxq.stats.annual_moments import named_levels
from dxq.stats.candidates import EMPIRICAL, N_EXCEED, Floats
from dxq.stats.posterior import BlockLevels
from dxq.stats.scoring import empirical
from dxq.stats.trend import Steady, View
from dxq.store.flags import BITS

FITTED = ("robust", "calibrated")  # the selectors that need only the fit
Bits = NDArray[np.int64]

# The limits behind the flags, whose meanings are in dxq.store.flags.
_FEW_EXCESSES = 10
_FAR_BEYOND_MAX = 3.0
_FAR_BEYOND_DATA = 0.01
_SMALL_SAMPLE = 100
_CLUSTERED = 0.5
_LONE_EXTREME = 20.0
_BURST_LIFT, _BURST_RANK = 3.0, 100  # a commoner target than this rank is not set by a burst
# A record carries at least the first of these multiples of its length, and at most the last. In
# between, it stops where calibrated lies this much further from the mean than robust does.
_REACHES, _MOSTLY_DOUBT = np.array([10.0, 22.0, 46.0, 100.0]), 2.0
_PART_YEAR, _PART_YEAR_REACH = 0.9, 4.0  # a record that has not seen every season carries less
_SLACK = 1 - 1e-9  # a target that lies on a limit is within it


@dataclass(frozen=True)
class Answers:
    fits: FitBlock
    targets: Targets
    years: Floats  # by fit; NaN without a trend
    levels: dict[str, Floats]  # by selector, and `lower` and `upper`; in the data's own sign
    flags: dict[str, Bits]  # by selector, besides the fit's own
    longest: Floats  # the return period that the record can carry, where the target is beyond it
    steady: BlockLevels  # before any trend; its last columns are those asked for `also`
    choices: Mapping[str, Sequence[Mapping[int, Choice]]]  # by selector, fit and target
    views: Sequence[View | Steady]  # by year


@dataclass(frozen=True)
class Rarities:
    """By fit, year and value."""

    years: Floats
    p: Floats
    return_period: Floats
    longest: Floats
    flags: Bits


def ask_levels(
    fits: FitBlock,
    question: Question,
    at: Sequence[int] = (),
    selectors: Sequence[str] = FITTED,
    analyses: Sequence[Analysis | None] = (),
    also: Floats | None = None,
) -> Answers:
    """The paper's selectors need each fit's analysis. The fits' named methods are answered too."""
    targets, years, sign = fits.targets(question), fits.years(at), fits.sign
    t, count, is_fitted = targets.t, targets.t.shape[1], not set(FITTED).isdisjoint(selectors)
    probes = _probes(fits, t) if is_fitted else t[:, :0]
    asked = np.concatenate([t, probes] if also is None else [t, probes, also], axis=1)
    steady = fits.levels(asked, question.level) if is_fitted else BlockLevels.unknown(*asked.shape)
    choices = _choices(fits, t, steady, selectors, analyses)
    views = [fits.view(own) for own in years.T]
    picked, excesses, own, is_picked = _as_arrays(choices, steady, count)
    anchors = np.array([(sign * fit.mean, fit.top[0]) for fit in fits.fits])
    own |= _sample_flags(fits, t) | BITS["few_excesses"] * (excesses < _FEW_EXCESSES)
    by_year = []
    for year, view in zip(years.T, views, strict=True):
        moved, bits, longest = view.levels(steady, question.level), own, np.full(t.shape, np.nan)
        mean, most = view.move(anchors).T[..., None]
        if is_fitted:
            at_probes = (each[:, count : count + probes.shape[1]] for each in moved[:2])
            beyond, longest = _beyond_record(fits, t, mean, *at_probes)
            bits = bits | beyond | _one_burst(fits, t, year, view, moved.calibrated)
        posterior = np.array([moved[name != "robust"][:, :count] for name in choices])
        estimates, ends = (
            np.where(is_picked, view.move(picked), posterior),
            np.array(moved[2:4])[..., :count],
        )
        bits = bits | BITS["far_beyond_max"] * (estimates > mean + _FAR_BEYOND_MAX * (most - mean))
        if sign < 0:
            bits |= BITS["below_zero"] * (
                (fits["minimum"] >= 0) & ((estimates > 0) | (ends[1] > 0))
            )
        by_year.append(
            (sign * np.concatenate([estimates, ends[:: int(sign)]]) + 0.0, bits, longest)
        )
    numbers, bits, longest = (np.array(each) for each in zip(*by_year, strict=True))
    levels = dict(zip((*choices, "lower", "upper"), numbers.transpose(1, 2, 0, 3), strict=True))
    flags, longest = (
        dict(zip(choices, bits.transpose(1, 2, 0, 3), strict=True)),
        longest.swapaxes(0, 1),
    )
    if fits.places.any():
        for name, own_levels in levels.items():
            crossed = _keep_in_order(fits, own_levels, fits["growth"])
            if name in flags:
                flags[name] |= BITS["from_shorter"] * crossed
    return Answers(fits, targets, years, levels, flags, longest, steady, choices, views)


def ask_rarities(fits: FitBlock, values: Floats, at: Sequence[int] = ()) -> Rarities:
    """How rare `values` are, which are by fit and in the data's own sign."""
    years, rate, found = fits.years(at), fits["per_period"][..., None], []
    for own in years.T:
        view = fits.view(own)
        t = fits.probabilities(fits.sign * values, view)
        probes, mean = _probes(fits, np.maximum(t, RAREST)), view.move(fits.sign * fits["mean"])
        at_probes = view.levels(fits.levels(probes))[:2] if probes.size else (probes, probes)
        found.append((t, *_beyond_record(fits, np.maximum(t, RAREST), mean, *at_probes)))
    t, flags, longest = (np.stack(each, axis=1) for each in zip(*found, strict=True))
    with np.errstate(divide="ignore"):
        periods = 1 / (rate * t)
        crossed = _keep_in_order(fits, periods, -fits.sign * fits["growth"])
        t = np.where(crossed, 1 / (rate * periods), t)
    p = np.maximum(1 - t / fits.shares_of_peaks(t.reshape(len(t), -1), True).reshape(t.shape), 0)
    return Rarities(years, p, periods, longest, flags)


def _keep_in_order(fits: FitBlock, numbers: Floats, growth: Floats) -> NDArray[np.bool_]:
    """Give a duration the number of the next shorter one where it goes against `growth`.

    Each duration has a fit of its own, so far beyond the data their curves may cross.
    """
    crossed = np.zeros(numbers.shape, bool)
    for place in range(1, fits.places.max() + 1):
        rows = np.flatnonzero(fits.places == place)
        own, shorter, rises = numbers[rows], numbers[rows - 1], growth[rows, :, None]
        crossed[rows] = ((rises > 0) & (shorter > own)) | ((rises < 0) & (shorter < own))
        numbers[rows] = np.where(crossed[rows], shorter, own)
    return crossed


def _choices(
    fits: FitBlock,
    t: Floats,
    steady: BlockLevels,
    selectors: Sequence[str],
    analyses: Sequence[Analysis | None],
) -> dict[str, list[dict[int, Choice]]]:
    """All answers but those of the posterior, by selector, fit and target."""
    found: dict[str, list[dict[int, Choice]]] = {}
    for selector in selectors:
        found[selector] = chosen = [dict[int, Choice]() for _ in fits.fits]
        if selector in FITTED:
            lacking = ~np.isfinite(getattr(steady, selector)[:, : t.shape[1]]) & ~np.isnan(t)
            for row, j in np.argwhere(lacking).tolist() if lacking.any() else ():
                if not (fit := fits.fits[row]).rough:
                    level = empirical(fit.top, fit.n, t[row, j])
                    chosen[row][j] = Choice(EMPIRICAL.name, level, flags=("no_fit",))
            continue
        for own, analysis in zip(chosen, analyses, strict=True):
            for j, target in enumerate(analysis.targets if analysis else ()):
                own[target.column] = analysis.choice(selector, j)  # type: ignore[union-attr]
    for name in fits.fits[0].named:
        found[name] = [
            {
                j: Choice(name, level, flags=("not_fitted",) * math.isnan(level))
                for j, level in enumerate(named_levels(name, fit.annual_sample(), own).tolist())
            }
            for fit, own in zip(fits.fits, t, strict=True)
        ]
    return found


def _as_arrays(
    choices: Mapping[str, Sequence[Mapping[int, Choice]]], steady: BlockLevels, count: int
) -> tuple[Floats, Floats, Bits, NDArray[np.bool_]]:
    """By selector, fit and target: the estimate, its excesses and flags, and if it is a choice."""
    table = np.full((len(choices), len(steady.capped), count, 4), [np.nan, np.nan, 0, 0])
    for own, (selector, chosen) in zip(table, choices.items(), strict=True):
        if selector in FITTED:
            own[..., 1], own[..., 2] = (
                steady.n_exceed[:, None],
                BITS["capped"] * steady.capped[:, None],
            )
        for row, by_target in enumerate(chosen) if any(chosen) else ():
            for j, one in by_target.items():
                own[row, j] = one.estimate, one.model[N_EXCEED], sum(BITS[f] for f in one.flags), 1
    return table[..., 0], table[..., 1], table[..., 2].astype(np.int64), table[..., 3] > 0


def _sample_flags(fits: FitBlock, t: Floats) -> Bits:
    def of_fit(fit: Any) -> int:
        (first, second), is_plain = fit.top[:2].tolist(), fit.annual is None
        last, declustered = fit.minimum if fit.sign > 0 else -fit.maximum, fit.clusters is not None
        return int(
            BITS["lone_extreme"] * (first - second > _LONE_EXTREME * (second - last))
            | BITS["small_sample"] * (fit.n < _SMALL_SAMPLE and is_plain)
            | BITS["clustered"] * (fit.extremal_index < _CLUSTERED and is_plain and not declustered)
            | BITS["declustered"] * declustered
        )

    is_far = fits["n"] * t < _FAR_BEYOND_DATA * _SLACK
    return np.array([[of_fit(fit)] for fit in fits.fits]) | BITS["far_beyond_data"] * is_far


def _known_reaches(fits: FitBlock) -> Floats:
    """How many times its length each record carries, where that does not depend on its levels."""
    is_part_year = (fits["dated"] > 0) & (fits["n"] < _PART_YEAR * fits["per_period"])
    reaches = np.where(is_part_year & (fits.fits[0].period == "year"), _PART_YEAR_REACH, np.nan)
    # The curves of format 1 go little further than their run's own targets.
    return np.where([[bool(fit.curves)] for fit in fits.fits], np.inf, reaches)


def _probes(fits: FitBlock, t: Floats) -> Floats:
    """The tail probabilities whose levels show how far a record carries, where that is in doubt."""
    in_doubt = (fits["n"] * t * _REACHES[0] < _SLACK).any(axis=1, keepdims=True)
    if not in_doubt.any():
        return t[:, :0]
    return np.where(in_doubt & np.isnan(_known_reaches(fits)), 1 / (fits["n"] * _REACHES), np.nan)


def _beyond_record(
    fits: FitBlock, t: Floats, mean: Floats, robust: Floats, calibrated: Floats
) -> tuple[Bits, Floats]:
    """The flag, and the longest period where it is raised. The levels are those at `_probes`."""
    if not (fits["n"] * t * _PART_YEAR_REACH < _SLACK).any():
        return np.zeros(t.shape, np.int64), np.full(t.shape, np.nan)
    reaches = _known_reaches(fits)
    if robust.size:
        with np.errstate(over="ignore"):
            doubts = np.minimum((calibrated - mean) / np.maximum(robust - mean, 1e-300), 1e6)
        doubts = np.maximum.accumulate(doubts, axis=1)
        for row in np.flatnonzero(~np.isnan(doubts[:, 0])).tolist():
            reaches[row] = math.exp(np.interp(_MOSTLY_DOUBT, doubts[row], np.log(_REACHES)))
    reaches = np.where(np.isnan(reaches), _REACHES[0], reaches)
    is_beyond = _SLACK / (fits["n"] * t) > reaches
    longest = np.where(is_beyond, reaches * fits["n"] / fits["per_period"], np.nan)
    return BITS["beyond_record"] * is_beyond, longest


def _one_burst(
    fits: FitBlock, t: Floats, years: Floats, view: View | Steady, calibrated: Floats
) -> Bits | int:
    """The flag, where a level would be far lower without the unit's burst."""
    if not (rows := [row for row, fit in enumerate(fits.fits) if fit.burst]):
        return 0
    rests, base = [], np.zeros((len(fits), 1))
    for row in rows:
        fit = fits.fits[row]
        top = np.append(
            fit.top[fit.burst :], fit.top[-1:].repeat(fit.burst * (len(fit.top) < fit.n))
        )
        rests.append(replace(fit, top=top, n=fit.n - fit.burst))
        base[row] = fit.top[min(fit.n // 5, 5 * _BURST_RANK)]
    rest, base, flags = FitBlock(rests), view.move(base)[rows], np.zeros(t.shape, np.int64)
    rarest = _BURST_RANK / fits["n"][rows]
    levels = rest.view(years[rows]).levels(rest.levels(np.minimum(t[rows], rarest)))
    without, within = levels.calibrated - base, calibrated[rows, : t.shape[1]] - base
    is_lifted = (within > _BURST_LIFT * without) & (without > 0)
    flags[rows] = BITS["one_burst"] * (is_lifted & (t[rows] < rarest).any(axis=1, keepdims=True))
    return flags
