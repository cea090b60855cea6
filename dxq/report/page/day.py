"""What a day of traffic adds to a unit's page."""

from dataclasses import dataclass

from dxq.report.charts.model import Chart
from dxq.report.charts.traffic import clock, traffic_chart
from dxq.report.page.parts import Cell, Table
from dxq.report.quantities import format_quantity
from dxq.report.unit import Row
from dxq.store import names
from dxq.store.folder import ResultFolder
from dxq.store.names import SERIES_FACTS

_PLOTTED_ALARMS = 200
_LISTED_ALARMS = 20


@dataclass(frozen=True)
class Day:
    chart: Chart
    alarms: Table  # the most extreme of them
    alarm_count: int


def day_content(folder: ResultFolder, unit: str, sign: int) -> Day | None:
    """None if the unit has no stored series."""
    facts = folder.read_note(names.unit_file("series", unit), SERIES_FACTS)
    if not facts or not (series := folder.unit_tables("series", [unit])).num_rows:
        return None
    midnight = facts["day"][0]
    passed = folder.unit_tables("exceedances", [unit])
    worst = passed.sort_by([("bytes", "descending" if sign > 0 else "ascending")])
    alarms = [
        {**alarm, "second": alarm["second"] - midnight}
        for alarm in worst.slice(0, _PLOTTED_ALARMS).to_pylist()
    ]
    seconds, volumes = (series[name].to_numpy() for name in ("second", "bytes"))
    chart = traffic_chart(seconds - midnight, volumes, alarms, sign)
    head = ["Time into the day", "Level made from", "Traffic", "Level"]
    rows = [_alarm_row(alarm) for alarm in alarms[:_LISTED_ALARMS]]
    return Day(chart, Table(head, rows, words=2), passed.num_rows)


def _alarm_row(alarm: Row) -> list[Cell | str]:
    return [
        clock(alarm["second"]),
        Cell(alarm["level_from"], unit=alarm["level_from"]),
        format_quantity(alarm["bytes"], "bytes"),
        format_quantity(alarm["level"], "bytes"),
    ]
