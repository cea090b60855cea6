"""The plots of one unit, in the order in which they are shown."""

from dxq.report.charts.candidates import prediction_chart, score_chart, shape_chart
from dxq.report.charts.levels import return_level_chart
from dxq.report.charts.model import Chart
from dxq.report.charts.sample import histogram, qq_chart
from dxq.report.unit import UnitResult

_MOST_TARGETS = 5  # that get their own plots of the candidates


def unit_charts(unit: UnitResult) -> list[Chart]:
    charts = [return_level_chart(unit)]
    for target in unit.targets[:_MOST_TARGETS]:
        charts += [prediction_chart(unit, target), score_chart(target)]
    return [*charts, shape_chart(unit), qq_chart(unit), histogram(unit)]
