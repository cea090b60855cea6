"""A run's summary, rearranged to one row per unit."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import pandas as pd
import pyarrow as pa

from dxq.report.unit import target_name
from dxq.results.schema import HEADLINE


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


def unit_noun(record: Mapping[str, Any]) -> str:
    """What to call the units of the run that wrote this run.json."""
    return {"ghcn": "station", "netflow": "day"}.get(record["source"], "unit")


def arrange(summary: pa.Table, period: str) -> Sweep:
    rows = summary.to_pandas()
    units = rows.drop_duplicates("unit").set_index("unit").sort_index()
    units["flags"] = _all_flags(rows).reindex(units.index, fill_value="")
    answered = rows[rows["status"] == "ok"]
    sign = -1 if (rows["tail"] == "lower").any() else 1
    # A target's p differs from unit to unit, so targets are told apart by their order.
    position = answered.groupby(["unit", "selector"]).cumcount()
    targets = [_answers(own, units.index, period, sign) for _, own in answered.groupby(position)]
    measures = answered["units"].fillna("").unique()
    return Sweep(units, targets, sign, measures[0] if len(measures) == 1 else None)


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
    name = target_name(shared_value(rows["p"]), shared_value(rows["return_period"]), period, sign)
    return Answers(name, headline, estimates.reindex(index=index, columns=selectors), rows)


def shared_value(column: pd.Series) -> float | None:
    """The value that every row has, if there is one."""
    values = column.unique()
    return float(values[0]) if len(values) == 1 and pd.notna(values[0]) else None
