"""What a run asks of one unit's sample."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from dxq.errors import Unusable
from dxq.selection.analysis import analyse, expand
from dxq.selection.answers import answer_all
from dxq.selection.sample import prepare
from dxq.selection.tables import (
    Table,
    curve_probabilities,
    scores_table,
    summary_table,
    tails_table,
)
from dxq.selection.targets import resolve
from dxq.settings.question import Question
from dxq.stats.candidates import Floats
from dxq.stats.posterior import TOP_SIZE, Prior, shape_evidence
from dxq.stats.ranking import rank


@dataclass(frozen=True)
class UnitTables:
    summary: Table
    scores: Table
    tails: Table


def answer_unit(
    unit: str,
    values: Floats,
    question: Question,
    *,
    per_period: float | None = None,
    steps: NDArray[np.int64] | None = None,
    prior: Prior | None = None,
) -> UnitTables:
    """All five answers to each target, or Unusable with the reason."""
    sample = prepare(values, question, steps)
    targets = resolve(question, sample, per_period)
    analysis = analyse(unit, sample, targets, question, expand(question.candidates), prior=prior)
    curve_t = curve_probabilities(analysis)
    levels = analysis.levels(np.concatenate([analysis.t, curve_t]))
    return UnitTables(
        summary_table(analysis, answer_all(analysis, levels)),
        scores_table(analysis),
        tails_table(analysis, per_period, curve_t, levels),
    )


def unit_evidence(
    values: Floats, question: Question, *, steps: NDArray[np.int64] | None = None
) -> Floats | None:
    """What the unit tells a sweep about the shape; None if it would be skipped."""
    try:
        sample = prepare(values, question, steps)
    except Unusable:
        return None
    ranking = rank(sample.fitted, TOP_SIZE)
    return shape_evidence(ranking.top, len(sample.fitted), sample.local_index(ranking))
