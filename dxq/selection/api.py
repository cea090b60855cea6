"""`dxq.select`: the answers for one sample in memory."""

from collections.abc import Callable, Iterable
from functools import lru_cache
from typing import Any, Literal

from numpy.typing import ArrayLike

from dxq.errors import UsageError
from dxq.selection.answers import ask_levels
from dxq.selection.arguments import as_candidates, as_items, as_selectors, as_series
from dxq.selection.contest import analyse, expand
from dxq.selection.result import Result, answers_in
from dxq.selection.tables import level_tables
from dxq.settings.base import validate
from dxq.settings.candidates import DEFAULT_SET
from dxq.settings.question import Question
from dxq.stats.candidates import Floats
from dxq.store.schema import SELECTORS

Numbers = float | Iterable[float] | None
Periods = float | str | Iterable[float | str] | None
CandidateLike = str | Callable[[Floats, float], float]


def _question(options: dict[str, Any]) -> Question:
    """Validated, which a loop over many samples with the same options pays for once."""
    key = tuple((name, tuple(v) if isinstance(v, list) else v) for name, v in options.items())
    try:
        return _validated(key)
    except TypeError:  # an option that cannot be hashed, and so is wrong or unusual
        return validate(Question, options)


@lru_cache(maxsize=16)
def _validated(options: tuple[tuple[str, Any], ...]) -> Question:
    return validate(Question, dict(options))


def select(
    values: ArrayLike,
    *,
    p: Numbers = None,
    return_period: Periods = None,
    per_period: float | None = None,
    tail: Literal["upper", "lower"] = "upper",
    candidates: CandidateLike | Iterable[CandidateLike] | None = None,
    selectors: str | Iterable[str] = SELECTORS,
    folds: Literal["random", "interleaved", "blocked"] = "random",
    k: int | Iterable[int] | None = None,
    alpha: Numbers = None,
    weights: Numbers = None,
    decluster: int | None = None,
    seed: int = 0,
    min_size: int | None = None,
    level: float = 0.9,
    unit: str = "sample",
) -> Result:
    """Predict an extreme quantile of a sample, in five ways.

    ``qs``, ``cv1`` and ``cv2`` each pick the candidate with the lowest quantile loss, on the whole
    sample or by cross-validation (Gandy, Jana and Veraart, "Scoring predictions at extreme
    quantiles"). ``robust`` is the best estimate of the quantile, and ``calibrated`` the level that
    new data exceeds at the nominal rate; these two average over thresholds of their own.

    Args:
        values: An array, list or Series, in time order if it has one. NaN and missing values are
            dropped and counted. A Series indexed by dates is put in their order, and they give
            the values per year and the gaps between clusters.
        p: One target probability or several. The default is 1 - 1/(2n). For the lower tail, 0.001
            and 0.999 both mean the level that one value in 1000 falls below.
        return_period: Targets as return periods, in place of `p` or beside it. With a unit, as in
            ``"7d"``, a period is taken to be a year.
        per_period: The number of values per period, such as 365.25 for daily values and years.
            With 1, the values are taken for annual maxima.
        tail: Which extreme to predict. The lower tail is the upper tail of ``-values``.
        candidates: Names and functions. The names are ``default`` (the standard 21),
            ``empirical``, ``topK`` and ``qP`` (GPD by likelihood over the K largest values or the
            P quantile), ``pwmK`` (by probability-weighted moments), ``hillK`` (Hill-Weissman) and
            ``gevB`` (GEV on the maxima of blocks of B). ``function(sample, p)`` returns an upper
            quantile; for the lower tail it is given the negated sample.
        selectors: The answers wanted. The interval comes with ``robust`` or ``calibrated``.
        folds: ``random``, ``interleaved`` (value i is in fold i mod k) or ``blocked``.
        k: The numbers of folds. The default is 3, 5, 9 and 17.
        alpha: In place of `k`, trial levels p - alpha/n. Values of n(1 - p) or more serve ``cv1``
            and smaller ones ``cv2``; a selector left with none uses the other's folds.
        weights: A weight for each k or alpha.
        decluster: Count each cluster once; it ends after this many values that are not high.
        seed: The seed of the random folds.
        min_size: Refuse a sample with fewer usable values: by default 100, or 10 annual maxima.
        level: The coverage of the interval.
        unit: The sample's name. With the name and seed of a run's unit, the folds are the same.

    Raises:
        UsageError: An argument is wrong.
        Unusable: The sample is too small, constant, or holds an infinite value.
            Both are ValueErrors and DxqErrors.

    Example:
        >>> import numpy as np
        >>> result = select(np.random.default_rng(1).exponential(size=5000), p=0.9999)
        >>> result["robust"].lower < 9.21 < result["robust"].upper  # the true quantile
        True
    """
    entrants = as_candidates(DEFAULT_SET if candidates is None else candidates)
    wanted = as_selectors(selectors)
    options = {
        "p": as_items(p),
        "return_period": as_items(return_period),
        "tail": tail,
        "candidates": [name for name in entrants if isinstance(name, str)] or DEFAULT_SET,
        "folds": folds,
        "k": as_items(k),
        "alpha": as_items(alpha),
        "weights": as_items(weights),
        "decluster": decluster,
        "seed": seed,
        "level": level,
    }
    if min_size is not None:
        options["min_size"] = min_size
    question = _question(options)
    series = as_series(values, str(unit), per_period)
    if question.return_period and series.per_period is None:
        raise UsageError(
            "return_period needs dates or per_period, the number of values per period: "
            "365.25 for daily values and periods in years, 1 for annual maxima"
        )
    fits, analysis = analyse(series, question, wanted, expand(entrants))
    answers = ask_levels(fits, question, (), wanted, [analysis])
    [rows] = level_tables(answers, question)
    return Result(answers_in(rows), analysis, rows, len(series.values) - len(analysis.observed))
