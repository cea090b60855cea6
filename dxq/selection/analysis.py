"""Run the statistics that a question asks of one sample."""

import hashlib
import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from dxq.selection.sample import Prepared
from dxq.selection.targets import Target
from dxq.settings.candidates import DEFAULT_SET, parse_candidate
from dxq.settings.question import DEFAULT_K, Question
from dxq.stats.candidates import DEFAULT, Candidate, Custom, Floats
from dxq.stats.crossval import SCORED, CandidateScores, Folds, score_candidates
from dxq.stats.dependence import extremal_index
from dxq.stats.posterior import Levels, Prior, posterior_levels, top_size
from dxq.store.schema import SELECTORS


@dataclass(frozen=True)
class Analysis:
    """Everything known about one unit, with the extremes as the upper tail."""

    unit: str
    question: Question
    sample: Prepared
    targets: Sequence[Target]
    candidates: Sequence[Candidate | Custom]
    selectors: Sequence[str]
    contest: CandidateScores
    extremal_index: float
    prior: Prior | None

    def levels(self, t: Floats) -> Levels:
        """The robust and calibrated levels and the interval, at targets or any rarer t."""
        ranking, n = self.contest.ranking, len(self.sample.observed)
        index = self.sample.local_index(ranking)
        return posterior_levels(ranking.top, n, t, self.prior, self.question.level, index)

    @property
    def t(self) -> Floats:
        return np.array([target.t for target in self.targets])

    @property
    def scored(self) -> list[str]:
        return [selector for selector in self.selectors if selector in SCORED]


@lru_cache(maxsize=16)
def expand(given: tuple[str | Custom, ...]) -> tuple[Candidate | Custom, ...]:
    """The candidates that valid names stand for, in order and each once."""
    candidates: list[Candidate | Custom] = []
    for item in given:
        if isinstance(item, Custom):
            candidates.append(item)
        else:
            family, parameter = parse_candidate(item)
            candidates += DEFAULT if family == DEFAULT_SET else [Candidate(family, parameter)]
    return tuple(dict.fromkeys(candidates))


def _stream(seed: int, unit: str) -> int:
    text = f"{seed}:{unit}".encode(errors="surrogatepass")
    return int.from_bytes(hashlib.blake2b(text, digest_size=8).digest())


def analyse(
    unit: str,
    sample: Prepared,
    targets: Sequence[Target],
    question: Question,
    candidates: Sequence[Candidate | Custom],
    selectors: Sequence[str] = SELECTORS,
    prior: Prior | None = None,
) -> Analysis:
    t = [target.t for target in targets]
    contest = score_candidates(
        sample.fitted,
        t,
        _stream(question.seed, unit),
        candidates,
        Folds(question.folds, question.k or DEFAULT_K, question.alpha, question.weights),
        selectors,
        depth=top_size(len(sample.fitted), max(t)),
    )
    ranking = None if sample.declustered else contest.ranking
    index = math.nan if sample.is_sorted else extremal_index(sample.observed, ranking)
    return Analysis(unit, question, sample, targets, candidates, selectors, contest, index, prior)
