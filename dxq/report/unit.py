"""One unit's results, as the rows that its plots and tables are made from."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from dxq.report.quantities import format_number
from dxq.store.schema import HEADLINE

Row = Mapping[str, Any]  # a missing value is None, never NaN

_RAREST = 1e-16  # beyond this, p is rounded to 1


@dataclass(frozen=True)
class Target:
    """The answers to one question about a unit."""

    name: str
    answers: Mapping[str, Row]  # by selector
    scores: Sequence[Row]

    @property
    def headline(self) -> Row:
        return self.answers.get(HEADLINE) or next(iter(self.answers.values()))

    @cached_property
    def fits(self) -> list[Row]:
        """One row per candidate, with its fit to the whole sample."""
        return list({row["candidate"]: row for row in self.scores}.values())


@dataclass(frozen=True)
class UnitResult:
    summary: Sequence[Row]
    scores: Sequence[Row]
    tail: Row
    period: str  # what a return period counts, such as `year`

    @property
    def units(self) -> str | None:
        return self.summary[0]["units"]

    @property
    def sign(self) -> int:
        """The direction in which values grow more extreme."""
        return -1 if self.summary[0]["tail"] == "lower" else 1

    @cached_property
    def targets(self) -> list[Target]:
        answers: dict[float, dict[str, Row]] = {}
        for row in self.summary:
            answers.setdefault(row["p"], {})[row["selector"]] = row
        return [
            Target(
                target_name(p, next(iter(rows.values()))["return_period"], self.period, self.sign),
                rows,
                [row for row in self.scores if row["p"] == p],
            )
            for p, rows in answers.items()
        ]


def tail_probability(p: Any, sign: int) -> Any:
    """Of a number or an array. For the lower tail, p and 1 - p mean the same."""
    return np.maximum(1 - p if sign > 0 else np.minimum(p, 1 - p), _RAREST)


def target_name(p: float | None, return_period: float | None, period: str, sign: int) -> str:
    """A target in words, such as `100-year level`."""
    if return_period is not None:
        return f"{format_number(return_period, 3)}-{period} level"
    if p is None:
        return "level passed once in twice the record"
    return f"1-in-{format_number(1 / tail_probability(p, sign), 3)} level"


def has_fit(row: Row) -> bool:
    """Whether a row holds a generalised Pareto fit."""
    return None not in (row["threshold"], row["shape"], row["scale"]) and bool(row["n_exceed"])
