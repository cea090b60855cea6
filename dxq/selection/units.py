"""What a run writes of each unit: every selector's answer to each target, with the fits."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import islice
from typing import TYPE_CHECKING, Any

import numpy as np
import pyarrow as pa

from dxq.panel import Panel
from dxq.selection.fitter import Fitter, too_far
from dxq.selection.pool import Pool
from dxq.series import Series
from dxq.store import schema

if TYPE_CHECKING:
    from dxq.selection.tables import Table


@dataclass(frozen=True)
class UnitTables:
    """Lists by column. A skipped unit has one row of the summary, and the others are empty."""

    summary: "Table"
    scores: "Table"
    tails: "Table"


def schemas(fitter: Fitter, source_columns: Mapping[str, type]) -> dict[str, pa.Schema]:
    duration = [*schema.DURATION] * bool(fitter.design.duration)
    trends = fitter.covariate is not None
    summary = schema.summary_schema(source_columns)
    return {
        "summary": pa.schema([*summary, *duration, *[*schema.TREND] * trends]),
        "scores": pa.schema([*schema.SCORES, *duration]),
        "tails": pa.schema([*schema.TAILS, *duration, *[*schema.TREND_CURVE] * trends]),
    }


def answer_units(fitter: Fitter, many: Sequence[Series], pool: Pool = None) -> list[UnitTables]:
    """Each step is taken for all the series before the next, which is quicker."""
    from dxq.block import FitBlock  # only workers need wait for numba
    from dxq.selection import tables
    from dxq.selection.answers import ask_levels

    question, at = fitter.question, fitter.design.at
    units = fitter.fit([Panel.of(series) for series in many], pool, selectors=schema.SELECTORS)
    analyses = [analysis for unit in units for analysis in unit.analyses]
    by_fit: Any = iter(())
    if analyses:
        fits, curve_t = (
            FitBlock.of_units([u.fits for u in units]),
            tables.curve_probabilities(analyses),
        )
        answers = ask_levels(fits, question, at, schema.SELECTORS, analyses, also=curve_t)
        scores = (
            tables.scores_table(each, answers.views[-1], row) for row, each in enumerate(analyses)
        )
        parts = tables.tails_rows(analyses, answers, curve_t), tables.trend_curves(answers, at)
        tails = (
            _one_row(a | b | fit.to_row()) for a, b, fit in zip(*parts, fits.fits, strict=True)
        )
        by_fit = zip(tables.level_tables(answers, question, at), scores, tails, strict=True)
    found = []
    for series, unit in zip(many, units, strict=True):
        own = [tables.join(each) for each in zip(*islice(by_fit, len(unit.fits)), strict=True)]
        if reason := too_far(unit.fits[0].years, at) if own else unit.reason:
            own = [_one_row(skipped_row(series, question.tail, reason)), {}, {}]
        rows = len(own[0]["unit"])
        summary = own[0] | {name: [value] * rows for name, value in series.attributes.items()}
        found.append(UnitTables(summary, *own[1:]))
    return found


def skipped_row(series: Series, tail: str, reason: str) -> dict[str, Any]:
    """The summary of a unit that has no answer."""
    return {
        "unit": series.name,
        "status": "skipped",
        "message": "; ".join(dict.fromkeys([reason, *series.notes])),
        "n": int(np.count_nonzero(series.usable())),
        "tail": tail,
        "units": series.units,
        "flags": ",".join(series.flags),
    }


def _one_row(row: Mapping[str, Any]) -> "Table":
    return {name: [value] for name, value in row.items()}
