"""A run's tables as the charts and pages read them: one unit's rows, or a row per unit."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from dxq.report.quantities import format_number
from dxq.store.names import day_number
from dxq.store.schema import HEADLINE

Row = Mapping[str, Any]  # a missing value is None, never NaN

_RAREST = 1e-16  # beyond this, p is rounded to 1
_DIGITS = re.compile(r"\d+")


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


@dataclass(frozen=True)
class Answers:
    """Every unit's answers to one target. Both tables have the rows of `Sweep.units`."""

    name: str
    headline: pd.DataFrame  # the headline selector's summary row
    estimates: pd.DataFrame  # a column per selector
    rows: pd.DataFrame  # all of this target's summary rows


@dataclass(frozen=True)
class Sweep:
    units: pd.DataFrame  # each unit's first summary row with all its flags, indexed by its name
    targets: list[Answers]  # empty if no unit has an answer
    sign: int  # the direction in which values grow more extreme
    measure: str | None  # what the values are measured in, if that is the same in all units

    @property
    def record_column(self) -> str:
        """The summary column that holds the most extreme value seen."""
        return "sample_max" if self.sign > 0 else "sample_min"

    def labels(self) -> pd.Series:
        """What to call each unit: its name in words where it has one."""
        ids = self.units.index.to_series()
        return self.units["name"].where(self.units["name"] > "", ids) if self.named else ids

    @property
    def named(self) -> bool:
        return "name" in self.units and bool(self.units["name"].notna().any())


def arrange(summary: pa.Table, period: str) -> Sweep:
    rows = summary.to_pandas()
    units = first_rows(rows)
    units["flags"] = _all_flags(rows).reindex(units.index, fill_value="")
    answered = rows[rows["status"] == "ok"]
    sign = -1 if (rows["tail"] == "lower").any() else 1
    # A target's p differs from unit to unit, so targets are told apart by their order.
    position = answered.groupby(["unit", "selector"]).cumcount()
    targets = [_answers(own, units.index, period, sign) for _, own in answered.groupby(position)]
    measures = answered["units"].fillna("").unique()
    return Sweep(units, targets, sign, measures[0] if len(measures) == 1 else None)


def first_rows(rows: pd.DataFrame) -> pd.DataFrame:
    """Each unit's first row, indexed by its name, with `day-99` before `day-100`."""
    units = rows.drop_duplicates("unit").set_index("unit").sort_index()
    keys = [_DIGITS.sub(lambda digits: digits[0].zfill(20), name) for name in units.index.tolist()]
    return units.iloc[sorted(range(len(keys)), key=keys.__getitem__)]


def _all_flags(rows: pd.DataFrame) -> pd.Series:
    """The flags on any of each unit's rows, separated by commas."""
    flagged = rows.loc[rows["flags"].fillna("") != "", ["unit", "flags"]].drop_duplicates()
    found: dict[str, set[str]] = {}
    for unit, flags in zip(flagged["unit"].tolist(), flagged["flags"].tolist(), strict=True):
        found.setdefault(unit, set()).update(flags.split(","))
    return pd.Series({unit: ",".join(sorted(flags)) for unit, flags in found.items()}, dtype=str)


def _answers(rows: pd.DataFrame, index: pd.Index, period: str, sign: int) -> Answers:
    selectors = rows["selector"].unique().tolist()
    headline = rows[rows["selector"] == HEADLINE].set_index("unit").reindex(index)
    estimates = rows.pivot(index="unit", columns="selector", values="estimate")
    name = common_name(rows, period, sign)
    return Answers(name, headline, estimates.reindex(index=index, columns=selectors), rows)


def common_name(rows: pd.DataFrame, period: str, sign: int) -> str:
    """A target's name from the rows of many units, which need not agree on p or the period."""
    p, periods = rows["p"], rows["return_period"]
    # Days that lack a second or two still share the name "2-day level".
    agree = periods.notna().all() and periods.max() <= 1.002 * periods.min()
    same_p = p.iloc[0] if p.nunique() == 1 else None
    return target_name(same_p, periods.median() if agree else None, period, sign)


def day_numbers(sweep: Sweep) -> pd.Series | None:
    """The place in time of the units that are days, in order. None unless all answered ones are.

    A file that failed is a unit too, under its own name, and is left out.
    """
    answered = sweep.units.index[sweep.units["status"] == "ok"]
    calendars = {day and day[0] for day in map(day_number, answered.tolist())}
    if len(calendars) != 1 or None in calendars:
        return None
    days = {unit: day_number(unit) for unit in sweep.units.index}
    places = {unit: day[1] for unit, day in days.items() if day and day[0] in calendars}
    return pd.Series(places).sort_values()


def alarms_by_target(exceedances: pa.Table, sweep: Sweep) -> list[pd.DataFrame]:
    """The alarms of each target.

    An alarm's p is that of an earlier day, so it belongs to the target whose p is nearest.
    """
    alarms = exceedances.to_pandas()
    if not sweep.targets:
        return []
    usual = np.array([target.headline["p"].median() for target in sweep.targets])
    own, asked = (tail_probability(p, sweep.sign) for p in (alarms["p"].to_numpy(), usual))
    nearest = np.abs(np.log(own[:, None] / asked)).argmin(axis=1)
    return [alarms[nearest == position] for position in range(len(sweep.targets))]
