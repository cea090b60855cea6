"""All that a run, a backtest or `dxq.fit` knows of the statistics.

The methods that compute import their modules on use: only workers need wait for numba.
"""

from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, field
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pyarrow as pa

from dxq.errors import Unusable
from dxq.series import Series
from dxq.settings.base import chosen
from dxq.settings.job import Job
from dxq.settings.question import Design, Question, Season
from dxq.settings.sweep import Pooling
from dxq.store import schema

if TYPE_CHECKING:
    from dxq.model import TailFit
    from dxq.selection.answers import Table
    from dxq.selection.fitting import Pool


@dataclass(frozen=True)
class UnitTables:
    """Lists by column. A skipped unit has one row of the summary, and the others are empty."""

    summary: "Table"
    scores: "Table"
    tails: "Table"


@dataclass(frozen=True)
class Fitter:
    question: Question = field(default_factory=Question)
    design: Design = field(default_factory=Design)
    season: Season = field(default_factory=Season)
    pools: bool | None = None  # None: only if the units turn out to be annual maxima

    @classmethod
    def of(cls, job: Job) -> Self:
        asked, of_stations = job[Pooling].pool, job.source == "ghcn"
        return cls(
            job[Question],
            job[Design] if Design in job else Design(),
            job[Season] if Season in job and not of_stations else Season(),  # their reader's job
            True if asked is None and of_stations else asked,
        )

    @property
    def identity(self) -> dict[str, Any]:
        """What the answers depend on, besides the reading options and the pool itself."""
        options = chosen(self.question) | chosen(self.design) | chosen(self.season)
        return {**options, "pool": bool(self.pools)}

    def schemas(self, source_columns: Mapping[str, type]) -> dict[str, pa.Schema]:
        summary = schema.summary_schema(source_columns)
        return {"summary": summary, "scores": schema.SCORES, "tails": schema.TAILS}

    def evidence(self, series: Series) -> Any:
        """What the unit tells the others; None if it would be skipped."""
        from dxq.selection.fitting import fit_series
        from dxq.stats.posterior import shape_evidence

        if not (self.pools or (self.pools is None and series.annual)):
            return None
        try:
            fit = fit_series(series, self.question)
        except Unusable:
            return None
        return shape_evidence(fit.top, fit.n, fit.clustering)

    def learn(self, evidence: Sequence[Any]) -> dict[str, Any] | None:
        """The pool, as JSON can hold it; None if the units are too few."""
        from dxq.stats.pooling import learn_prior

        prior = learn_prior([each for each in evidence if each is not None])
        return asdict(prior) if prior else None

    def fit(self, series: Series, pool: "Pool" = None) -> list["TailFit"]:
        """A fit for each duration, or the one of the values themselves. Raises Unusable."""
        from dxq.selection.fitting import fit_series

        return [fit_series(series, self.question, pool)]

    def answer(self, series: Series, pool: "Pool" = None) -> UnitTables:
        """All five answers to each target, with the fit."""
        from dxq.selection import answers
        from dxq.selection.fitting import analyse

        try:
            analysis = analyse(series, self.question, pool)
        except Unusable as reason:
            return UnitTables(self.skipped(series, str(reason)), {}, {})
        fit, targets = analysis.fit, analysis.targets
        curve_t = answers.curve_probabilities(fit, targets)
        levels = fit.levels(np.append([each.t for each in targets], curve_t), self.question.level)
        notes = answers.notes(analysis, count_missing=not series.attributes)
        summary = answers.summary_table(
            fit, answers.answer_all(fit, targets, levels, analysis), notes
        )
        row = answers.tails_row(analysis, curve_t, levels)
        row |= fit.sketched(analysis.sample.fitted).to_row()
        tails = {name: [value] for name, value in row.items()}
        return UnitTables(with_source(summary, series), answers.scores_table(analysis), tails)

    def skipped(self, series: Series, reason: str) -> "Table":
        row = {"unit": series.name, "status": "skipped", "message": reason, "flags": ""}
        row |= {"tail": self.question.tail}
        summary: Table = {name: [value] for name, value in row.items()}
        return with_source({**summary, "n": [int(np.count_nonzero(series.usable()))]}, series)


def with_source(summary: "Table", series: Series) -> "Table":
    """Add what the source knows to each of a unit's summary rows."""
    rows, flags, notes = len(summary["unit"]), series.flags, dict.fromkeys(series.notes)
    own = {**series.attributes, "units": series.units}
    return {
        **summary,
        **{name: [value] * rows for name, value in own.items()},
        "flags": [",".join(filter(None, (first, *flags))) for first in summary["flags"]],
        "message": ["; ".join(filter(None, (first, *notes))) for first in summary["message"]],
    }
