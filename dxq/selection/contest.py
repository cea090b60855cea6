"""The paper's contest: how the candidates fare on a sample, and which each selector picks."""

import hashlib
import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache, partial
from typing import NamedTuple

from dxq.block import FitBlock, Target, tail_probability_of
from dxq.errors import NoFit
from dxq.model import TailFit
from dxq.panel import Panel
from dxq.selection.fitting import fit_panel, plain_faults, sample_of
from dxq.series import Series
from dxq.settings.candidates import ANNUAL, DEFAULT_SET, parse_candidate
from dxq.settings.question import DEFAULT_K, Question
from dxq.stats.annual_moments import named_quantile
from dxq.stats.candidates import DEFAULT, EMPIRICAL, Candidate, Custom, Floats
from dxq.stats.crossval import CandidateScores, Folds, score_candidates
from dxq.stats.scoring import empirical
from dxq.store.schema import SELECTORS

Candidates = Sequence[Candidate | Custom]


class Choice(NamedTuple):
    """A selector's answer to one target, before any trend."""

    candidate: str
    estimate: float
    model: Sequence[float] = (math.nan,) * 4  # threshold, n_exceed, shape and scale
    flags: tuple[str, ...] = ()


@dataclass(frozen=True)
class Analysis:
    """A fit with the sample behind it, and how the candidates fared at a question's targets."""

    fit: TailFit
    observed: Floats  # the usable values, with the extremes as the upper tail
    question: Question
    targets: Sequence[Target]
    selectors: Sequence[str]
    candidates: Candidates
    contest: CandidateScores

    def choice(self, selector: str, j: int) -> Choice:
        contest, flags = self.contest, []
        if selector in contest.plans:
            plan = contest.plans[selector][j]
            if not plan.weights:
                return self._fall_back(j, "not_extreme" if plan.common else "not_validated")
            flags += ["folds_dropped"] * bool(plan.dropped)
        if (winner := contest.winner(selector, j)) is None:
            return self._fall_back(j, "no_fit")
        flags += ["not_validated"] * math.isinf(contest.scores[selector][j, winner])
        estimate, model = contest.predictions[j, winner], contest.fits[winner, :4].tolist()
        return Choice(self.candidates[winner].name, estimate, model, tuple(flags))

    def _fall_back(self, j: int, flag: str) -> Choice:
        estimate = empirical(self.fit.top, self.fit.n, self.targets[j].t)
        return Choice(EMPIRICAL.name, estimate, flags=(flag,))


def hold_contest(
    fit: TailFit,
    panel: Panel,
    row: int,
    question: Question,
    targets: Sequence[Target],
    selectors: Sequence[str] = SELECTORS,
    candidates: Candidates | None = None,
) -> Analysis:
    """On the sample behind a fit, which is this row of the panel."""
    observed, peaks = sample_of(panel, row, question)
    candidates, t = candidates or expand(question.candidates), [target.t for target in targets]
    if fit.far_share:  # the paper converts a p by the share of peaks as the sample shows it
        given = [tail_probability_of(p, fit.sign) for p in question.p]
        given = given or [1 / (2 * fit.n)] * (not question.return_period)
        t = [given[j] * fit.peak_share if j < len(given) else own for j, _, _, own in targets]
    contest = score_candidates(
        observed if peaks is None else peaks.values,
        t,
        _stream(question.seed, fit.unit),
        candidates,
        Folds(question.folds, question.k or DEFAULT_K, question.alpha, question.weights),
        selectors,
    )
    return Analysis(fit, observed, question, targets, selectors, candidates, contest)


def analyse(
    series: Series,
    question: Question,
    selectors: Sequence[str] = SELECTORS,
    candidates: Candidates | None = None,
) -> tuple[FitBlock, Analysis]:
    """One sample as it is, with no pool, duration or trend. Raises Unusable."""
    panel = Panel.of(series)
    fit = plain_faults(panel).get(0) or fit_panel(panel, question, sketch="none")[0]
    if isinstance(fit, NoFit):
        raise fit
    fits = FitBlock([fit])
    if (targets := fits.targets(question)).faults:
        raise NoFit(targets.faults[0])
    return fits, hold_contest(fit, panel, 0, question, targets.of_fit(0), selectors, candidates)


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
