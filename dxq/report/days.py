"""Units that are days of traffic: their place in time, and their alarms."""

import re
from collections.abc import Iterable
from datetime import date

import numpy as np
import pandas as pd
import pyarrow as pa

from dxq.report.sweep import Sweep
from dxq.report.unit import tail_probability


def day_numbers(units: Iterable[str]) -> list[int] | None:
    """Each unit's place in time, if all are named as in `day-03` or all as in `2024-05-17`."""
    names = list(units)
    if all(re.fullmatch(r"day-\d{1,9}", name) for name in names):
        return [int(name.removeprefix("day-")) for name in names]
    if not all(re.fullmatch(r"\d{4}-\d\d-\d\d", name) for name in names):
        return None
    try:
        return [date.fromisoformat(name).toordinal() for name in names]
    except ValueError:
        return None


def alarms_by_target(exceedances: pa.Table, sweep: Sweep) -> list[pd.DataFrame]:
    """The alarms of each target, largest first.

    An alarm's p is that of an earlier day, so it belongs to the target whose p is nearest.
    """
    alarms = exceedances.to_pandas().sort_values("bytes", ascending=False, kind="stable")
    if not sweep.targets:
        return []
    usual = np.array([target.headline["p"].median() for target in sweep.targets])
    own, asked = (tail_probability(p, sweep.sign) for p in (alarms["p"].to_numpy(), usual))
    nearest = np.abs(np.log(own[:, None] / asked)).argmin(axis=1)
    return [alarms[nearest == position] for position in range(len(sweep.targets))]
