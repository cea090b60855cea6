"""A run's summary, rearranged to one row per unit."""

import re
from dataclasses import dataclass

import pandas as pd
import pyarrow as pa

from dxq.report.unit import target_name
from dxq.store.schema import HEADLINE

_DIGITS = re.compile(r"\d+")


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
