"""Units that are days of traffic: their place in time, and their alarms."""

from collections.abc import Iterable

import numpy as np
import pandas as pd
import pyarrow as pa

from dxq.report.sweep import Sweep
from dxq.report.unit import tail_probability
from dxq.results.names import day_number


def day_numbers(units: Iterable[str]) -> list[int] | None:
    """Each unit's place in time, if all are days of one calendar."""
    days = [day_number(unit) for unit in units]
    places = [day[1] for day in days if day and days[0] and day[0] == days[0][0]]
    return places if len(places) == len(days) else None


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
