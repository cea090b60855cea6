"""Units that are days of traffic: their place in time, and their alarms."""

import numpy as np
import pandas as pd
import pyarrow as pa

from dxq.report.sweep import Sweep
from dxq.report.unit import tail_probability
from dxq.store.names import day_number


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
