"""The one path from a Series to a TailFit, and the paper's contest beside it."""

import hashlib
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache, partial
from typing import Any

import numpy as np

from dxq.errors import Unusable
from dxq.model import TailFit, Target
from dxq.series import Historic, Series
from dxq.settings.candidates import ANNUAL, DEFAULT_SET, parse_candidate
from dxq.settings.question import DEFAULT_K, Question
from dxq.stats.annual import MIN_YEARS
from dxq.stats.annual_moments import credible_historic, named_quantile
from dxq.stats.candidates import DEFAULT, Candidate, Custom, Floats
from dxq.stats.crossval import CandidateScores, Folds, score_candidates
from dxq.stats.dependence import decluster, extremal_index, is_sorted, local_extremal_index
from dxq.stats.pooling import Prior
from dxq.stats.posterior import top_size
from dxq.stats.ranking import Ranking, rank
from dxq.stats.trend import is_temperature
from dxq.store.schema import SELECTORS

Pool = Mapping[str, Any] | None  # what was learnt from all the units, as `Fitter.learn` gives it

LARGEST = 1e100  # leaves room for squares, sums and extrapolation
_LONGEST_BURST = 300
_STANDS_OUT = 8.0
_SHARE_NOISE = 1.3  # clusters of a fixed size seem to shrink by this much


@dataclass(frozen=True, slots=True)
class Sample:
    """The usable values of a series, turned so that the extremes are the upper tail."""

    observed: Floats
    fitted: Floats  # the same, or declustered
    missing: int
    is_sorted: bool  # so its order says nothing about clusters


@dataclass(frozen=True)
class Analysis:
    """A fit with the sample behind it, and how the candidates fared at a question's targets."""

    fit: TailFit
    sample: Sample
    question: Question
    targets: Sequence[Target]
    selectors: Sequence[str]
    candidates: Sequence[Candidate | Custom]
    contest: CandidateScores


def fit_series(series: Series, question: Question, pool: Pool = None) -> TailFit:
    """The fit, which can be asked anything later. Raises Unusable."""
    fit, sample = _prepare(series, question, pool)
    return _ranked(fit, sample, rank(sample.fitted, _depth(fit, 0.0))).sketched(sample.fitted)


def analyse(
    series: Series,
    question: Question,
    pool: Pool = None,
    candidates: Sequence[Candidate | Custom] | None = None,
    selectors: Sequence[str] = SELECTORS,
) -> Analysis:
    """The fit, as deep as the question's targets need, and the contest. Raises Unusable."""
    fit, sample = _prepare(series, question, pool)
    targets, candidates = fit.targets(question), candidates or expand(question.candidates)
    t = [target.t for target in targets]
    # The paper's selectors convert a p by the share of peaks as the sample shows it.
    papers = replace(fit, far_share=None).targets(question) if fit.far_share else targets
    contest = score_candidates(
        sample.fitted,
        [target.t for target in papers] if len(papers) == len(targets) else t,
        _stream(question.seed, series.name),
        candidates,
        Folds(question.folds, question.k or DEFAULT_K, question.alpha, question.weights),
        selectors,
        depth=_depth(fit, max(t)),
    )
    fit = _ranked(fit, sample, contest.ranking)
    return Analysis(fit, sample, question, targets, selectors, candidates, contest)


def _prepare(series: Series, question: Question, pool: Pool) -> tuple[TailFit, Sample]:
    """Check the usable values and decluster them if asked. The fit still lacks its top."""
    if series.skip:
        raise Unusable(series.skip)
    values, missing, per_period = series.values, 0, series.per_period
    minimum, maximum = _extent(values)
    usable: Any = slice(None)
    if math.isnan(maximum) or series.drop_zeros:
        missing = int(np.count_nonzero(np.isnan(values))) if math.isnan(maximum) else 0
        values = values[usable := np.flatnonzero(series.usable())]
        minimum, maximum = _extent(values)
    n = len(values)
    if max(-minimum, maximum) > LARGEST:
        _refuse_huge(series.values)
    annual = series.holds_annual_maxima and not question.decluster
    is_default = "min_size" not in question.model_fields_set
    _require_size(n, missing, MIN_YEARS if annual and is_default else question.min_size)
    named = named_methods(question)
    if named and not annual:
        raise Unusable(
            f"the candidate {named[0]} is for annual maxima: add --duration to take each year's "
            "from this record, or give --per-period 1 if these are such"
        )
    if per_period and series.drop_zeros:
        per_period = n / ((len(series.values) - missing) / per_period)
    if minimum == maximum:
        raise Unusable(f"all {n:,} values are equal ({minimum:g}), so there is no tail to fit")
    was_sorted = is_sorted(values)
    if was_sorted and question.decluster:
        raise Unusable(
            "the values are sorted by size, so clusters cannot be found; "
            "give them in time order, or leave out --decluster"
        )
    sign = 1.0 if question.tail == "upper" else -1.0
    observed = values if sign > 0 else -values
    thinned = None
    if question.decluster:  # a missing value still takes up its time step
        thinned = decluster(observed, question.decluster, series.steps()[usable])
    notes = []
    if missing and not series.attributes:  # a source counts them in a column
        notes.append(f"{missing:,} missing value{'s' * (missing > 1)} dropped")
    if was_sorted and not annual:
        notes.append("the values only rise or only fall, so their order is not taken for time")
    if thinned:
        notes.append(f"declustered to {thinned.clusters:,} peaks")
    annual_part = _annual_part(series, values, sign, pool, notes) if annual else None
    fit = TailFit(
        unit=series.name,
        n=n,
        sign=sign,
        top=observed[:0],
        minimum=minimum,
        maximum=maximum,
        mean=float(values.sum()) / n,
        extremal_index=math.nan,
        clustering=1.0,
        per_period=1.0 if annual else per_period,
        clusters=thinned.clusters if thinned else None,
        peak_share=thinned.peak_share if thinned else 1.0,
        prior=Prior(pool["shape"], pool["width"]) if pool and "shape" in pool else None,
        annual=annual_part,
        named=named,
        dated=series.dated,
        units=series.units,
        period=series.period,
        flags=series.flags,
        notes=tuple(dict.fromkeys([*notes, *series.notes])),
    )
    if thinned and thinned.shrinks:
        fit = replace(fit, far_share=_far_share(fit, observed, thinned.values))
    return fit, Sample(observed, thinned.values if thinned else observed, missing, was_sorted)


def _far_share(fit: TailFit, observed: Floats, peaks: Floats) -> float | None:
    """How often peaks exceed a level beyond the record, over how often all values do.

    None unless that shows clusters to shrink as the level rises.
    """

    def tail_of(values: Floats) -> TailFit:
        ranking = rank(values, _depth(fit, 0.0))
        clustering = local_extremal_index(ranking.top, ranking.positions, fit.n)
        return replace(fit, top=ranking.top, clustering=clustering)

    t = 0.5 / fit.n
    level = tail_of(observed).levels(np.array([t])).calibrated
    share = float(tail_of(peaks).tail_probability(fit.sign * level)[0]) / t
    return min(share, 1.0) if share > _SHARE_NOISE * fit.peak_share else None


def _annual_part(
    series: Series, values: Floats, sign: float, pool: Pool, notes: list[str]
) -> dict[str, Any]:
    """What annual maxima need besides their values. What it assumes is added to `notes`."""
    historic = series.historic or Historic((), 0)
    peaks = credible_historic(values, historic.peaks, historic.years) if sign > 0 else []
    if unused := len(historic.peaks) - len(peaks):
        cause = (
            "they are too small to be the largest of their years"
            if sign > 0
            else "the tail is the lower"
        )
        notes.append(f"{unused} of the historic floods are not used, as {cause}")
    true_zero = bool(values.min() >= 0) and not is_temperature(series.units)
    if true_zero and sign < 0 and not series.units:
        notes.append(
            "the values are taken never to be negative; for temperatures give --units degC"
        )
    return {
        "zero": true_zero,
        "historic": peaks,
        "years": historic.years,
        "pool": pool and pool.get("annual"),
    }


def named_methods(question: Question) -> tuple[str, ...]:
    """The candidates that stand for an agency's method for annual maxima."""
    return tuple(dict.fromkeys(n.lower() for n in question.candidates if n.lower() in ANNUAL))


def _depth(fit: TailFit, t: float) -> int:
    return fit.n if fit.annual is not None else top_size(fit.n, t)


def _burst(ranking: Ranking, n: int) -> int:
    """How many of the largest values came together, if they stand far above all the others."""
    top, most = ranking.top, min(_LONGEST_BURST, n // 20)
    base = top[min(4 * most, len(top) - 1)]
    if top[0] - base <= _STANDS_OUT * (top[most] - base):
        return 0
    places = ranking.positions[:most]
    spans = np.maximum.accumulate(places) - np.minimum.accumulate(places)
    count = int(np.flatnonzero(spans <= 5 * np.arange(most))[-1]) + 1 if most else 0
    return count if top[0] - base > _STANDS_OUT * (top[count] - base) > 0 else 0


def _ranked(fit: TailFit, sample: Sample, ranking: Ranking) -> TailFit:
    if sample.is_sorted:
        return replace(fit, top=ranking.top)
    return replace(
        fit,
        top=ranking.top,
        extremal_index=extremal_index(sample.observed, ranking if fit.clusters is None else None),
        clustering=local_extremal_index(ranking.top, ranking.positions, fit.n),
        burst=0 if fit.annual else _burst(ranking, fit.n),
    )


def _extent(values: Floats) -> tuple[float, float]:
    return (float(values.min()), float(values.max())) if len(values) else (0.0, 0.0)


def _refuse_huge(values: Floats) -> None:
    positions = np.flatnonzero(np.abs(values) > LARGEST)
    first = values[positions[0]]
    fault = "infinite" if math.isinf(first) else f"beyond ±{LARGEST:g}"
    others = f", and {len(positions) - 1} more cannot be used" if len(positions) > 1 else ""
    raise Unusable(
        f"the value at position {positions[0]} is {fault}{others}; "
        "remove such values or mark them as missing"
    )


def _require_size(n: int, missing: int, min_size: int) -> None:
    dropped = f" ({missing:,} missing)" if missing else ""
    if n == 0:
        raise Unusable(f"no usable values{dropped}")
    if n < min_size:
        raise Unusable(
            f"too few usable values: {n}{dropped}, and the minimum is {min_size}; "
            f"lower it with --min-size {n} (min_size={n} in Python or TOML)"
        )


@lru_cache
def _named_candidate(name: str) -> Custom:
    return Custom(name, partial(named_quantile, name))


@lru_cache(maxsize=16)
def expand(given: tuple[str | Custom, ...]) -> tuple[Candidate | Custom, ...]:
    """The candidates that valid names stand for, in order and each once."""
    candidates: list[Candidate | Custom] = []
    for item in given:
        if isinstance(item, Custom):
            candidates.append(item)
        else:
            family, parameter = parse_candidate(item)
            if family in ANNUAL and not parameter:
                candidates.append(_named_candidate(family))
            else:
                candidates += DEFAULT if family == DEFAULT_SET else [Candidate(family, parameter)]
    return tuple(dict.fromkeys(candidates))


def _stream(seed: int, unit: str) -> int:
    text = f"{seed}:{unit}".encode(errors="surrogatepass")
    return int.from_bytes(hashlib.blake2b(text, digest_size=8).digest())
