"""A run's tables as the charts and pages read them: one unit's rows, or a row per unit."""

import json
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from dxq.report.quantities import format_number
from dxq.settings.question import seconds_in
from dxq.stats.annual_moments import AnnualSample
from dxq.store.flags import beyond_record_text
from dxq.store.names import day_number
from dxq.store.schema import HEADLINE

Row = Mapping[str, Any]  # a missing value is None, never NaN

_RAREST = 1e-16  # beyond this, p is rounded to 1
_NO_WARNING = {"", "declustered"}  # the second only repeats what was asked for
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
    """A unit's rows for one duration. Columns added since format 1 may be absent."""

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

    @property
    def duration(self) -> str | None:
        return self.summary[0].get("duration")

    @cached_property
    def by_year(self) -> dict[int | None, list[Target]]:
        """The targets in each year that was asked for. Without a trend the one key is None."""
        answers: dict[tuple[int | None, float], dict[str, Row]] = {}
        for row in self.summary:
            answers.setdefault((row.get("at"), row["p"]), {})[row["selector"]] = row
        targets: dict[int | None, list[Target]] = {}
        for (at, p), rows in answers.items():
            name = target_name(
                p, next(iter(rows.values()))["return_period"], self.period, self.sign
            )
            scores = [row for row in self.scores if row["p"] == p]
            targets.setdefault(at, []).append(Target(name, rows, scores))
        return targets

    @property
    def targets(self) -> list[Target]:
        """Those of the last year, for which `tail` and `scores` are stored."""
        return next(reversed(self.by_year.values()))

    @property
    def trend_in_time(self) -> bool:
        """Whether a slope is per year, and not per unit of a covariate."""
        return not json.loads(self.tail["fit"])["covariate"]["years"]

    @cached_property
    def annual(self) -> AnnualSample | None:
        """The whole sample, times `sign`, if it is of annual maxima."""
        if not self.tail.get("annual"):
            return None
        facts, values = json.loads(self.tail["fit"])["annual"], self.tail["extremes"]
        return AnnualSample(
            self.sign * np.asarray(values), facts["zero"], facts["historic"], facts["years"]
        )


def by_duration(
    summary: Sequence[Row], scores: Sequence[Row], tails: Sequence[Row], period: str
) -> list[UnitResult]:
    """One unit's rows of the three tables, as a result for each duration."""

    def own(rows: Sequence[Row], tail: Row) -> list[Row]:
        return [row for row in rows if row.get("duration") == tail.get("duration")]

    return [UnitResult(own(summary, tail), own(scores, tail), tail, period) for tail in tails]


def qualified(name: str, duration: str | None = None, at: float | None = None) -> str:
    """A name with its duration and year, as in `10-year level, 7d, in 2030`."""
    return ", ".join([name, *([duration] if duration else []), *([f"in {at:.0f}"] if at else [])])


def is_beyond_record(row: Row) -> bool:
    return "beyond_record" in (row["flags"] or "")


def beyond_record_warning(rows: Sequence[Row], period: str) -> str:
    """The warning for the first target that a record cannot carry, given its headline rows."""
    beyond = [row for row in rows if is_beyond_record(row)]
    if not beyond:
        return ""
    first = min(beyond, key=lambda row: row["return_period"] or 0)
    text = beyond_record_text(first, period if period in ("year", "day") else "")
    return f"{first['duration']}: {text}" if first.get("duration") else text


def tail_probability(p: Any, sign: int) -> Any:
    """Of a number or an array. For the lower tail, p and 1 - p mean the same."""
    return np.maximum(1 - p if sign > 0 else np.minimum(p, 1 - p), _RAREST)


def target_name(p: float | None, return_period: float | None, period: str, sign: int) -> str:
    """A target in words, such as `100-year level`."""
    if return_period is not None:
        return f"{format_number(return_period, 3)}-{period} level"
    if p is None:
        return "level exceeded once in twice the record"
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
    flagged: int  # how many units have a flag on the headline


@dataclass(frozen=True)
class Sweep:
    units: (
        pd.DataFrame
    )  # each unit's first summary row with its headline's flags, indexed by its name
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
    answered = rows[rows["status"] == "ok"]
    flags = _warning_flags(answered[answered["selector"] == HEADLINE])
    units["flags"] = flags.reindex(units.index, fill_value="")
    sign = -1 if (rows["tail"] == "lower").any() else 1
    # A target's p differs from unit to unit, so targets are told apart by their order. So does
    # the year, where each unit has only its own last.
    kinds = [name for name in ("duration", "at") if name in answered]
    if "at" in kinds and answered.groupby("unit")["at"].nunique().max() == 1:
        kinds.remove("at")
    position = answered.groupby(["unit", "selector", *kinds]).cumcount()
    groups = [own for _, own in answered.groupby([*kinds, position], sort=False)]
    if "duration" in kinds:  # the first unit may lack one
        groups.sort(key=lambda own: seconds_in(own["duration"].iloc[0]))
    targets = [_answers(own, units.index, period, sign) for own in groups]
    measures = answered["units"].fillna("").unique()
    return Sweep(units, targets, sign, measures[0] if len(measures) == 1 else None)


def first_rows(rows: pd.DataFrame) -> pd.DataFrame:
    """Each unit's first row, indexed by its name, with `day-99` before `day-100`."""
    units = rows.drop_duplicates("unit").set_index("unit").sort_index()
    keys = [_DIGITS.sub(lambda digits: digits[0].zfill(20), name) for name in units.index.tolist()]
    return units.iloc[sorted(range(len(keys)), key=keys.__getitem__)]


def _warning_flags(rows: pd.DataFrame) -> pd.Series:
    """The flags on any of each unit's rows, separated by commas."""
    flagged = rows.loc[rows["flags"].fillna("") != "", ["unit", "flags"]].drop_duplicates()
    found: dict[str, set[str]] = {}
    for unit, flags in zip(flagged["unit"].tolist(), flagged["flags"].tolist(), strict=True):
        found.setdefault(unit, set()).update(flags.split(","))
    joined = {unit: ",".join(sorted(flags - _NO_WARNING)) for unit, flags in found.items()}
    return pd.Series(joined, dtype=str)


def _answers(rows: pd.DataFrame, index: pd.Index, period: str, sign: int) -> Answers:
    selectors = rows["selector"].unique().tolist()
    headline = rows[rows["selector"] == HEADLINE].set_index("unit").reindex(index)
    estimates = rows.pivot(index="unit", columns="selector", values="estimate")
    name = common_name(rows, period, sign)
    flagged = int((_warning_flags(rows[rows["selector"] == HEADLINE]) != "").sum())
    return Answers(name, headline, estimates.reindex(index=index, columns=selectors), rows, flagged)


def common_name(rows: pd.DataFrame, period: str, sign: int) -> str:
    """A target's name from the rows of many units, which need not agree on p or the period."""
    p, periods = rows["p"], rows["return_period"]
    # Days that lack a second or two still share the name "2-day level".
    agree = periods.notna().all() and periods.max() <= 1.002 * periods.min()
    same_p = p.iloc[0] if p.nunique() == 1 else None
    name = target_name(same_p, periods.median() if agree else None, period, sign)
    shared = [key for key in ("duration", "at") if key in rows and rows[key].nunique() == 1]
    return qualified(name, **{key: rows[key].dropna().iloc[0] for key in shared})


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
