"""The data itself: its extremes against the model, and all of it as a histogram."""

from dataclasses import replace

import numpy as np

from dxq.report.charts.axes import floats, linear_axis, log_axis, value_axis
from dxq.report.charts.levels import plotting_positions, stored_curve
from dxq.report.charts.model import Chart, boxes, points, segments, upright
from dxq.report.unit import UnitResult

_HISTOGRAM_FLOOR = 0.5  # on a logarithmic axis a count of one needs something to stand on


def qq_chart(unit: UnitResult) -> Chart:
    observed = floats(unit.tail["extremes"])
    t, levels = stored_curve(unit, "robust")
    modelled = np.full(len(observed), np.nan)
    if t.size:
        at = -np.log(plotting_positions(unit))
        modelled = np.interp(at, -np.log(t), levels, left=np.nan, right=np.nan)
    covered = observed[np.isfinite(modelled)]
    both = np.append(covered, modelled)
    x = value_axis("Model", both, unit.units)
    y = value_axis("Observed", both, unit.units)
    marks = [
        segments("guide", [x.start], y.start, x.end, y.end, "Perfect fit"),
        *points("observed", modelled, observed, (x, y), "Observed"),
    ]
    caption = "The extremes against the robust fit. The last few always scatter."
    return Chart("QQ plot", caption, x, y, marks)


def histogram(unit: UnitResult) -> Chart:
    edges, counts = floats(unit.tail["bin_edges"]), floats(unit.tail["bin_counts"])
    if edges[1] > 0 and edges[-1] - edges[-2] > 2 * (edges[2] - edges[1]) > 1e-9 * edges[1]:
        # The bins widen, and the first one, which holds any zeros, is drawn as wide as the rest.
        edges = np.append(edges[1] ** 2 / edges[2], edges[1:])
        x = log_axis("Value", edges, unit.units)
    else:
        x = linear_axis("Value", edges, unit.units)
    y = replace(log_axis("Count", [1, 10, *counts]), start=_HISTOGRAM_FLOOR)
    tops = np.where(counts > 0, counts, np.nan)
    marks = [
        boxes("mass", edges[:-1], y.start, edges[1:], tops, "Values"),
        upright("guide", [unit.targets[0].headline["threshold"]], y, "Threshold"),
    ]
    caption = f"All {counts.sum():,.0f} values. The scale is logarithmic, so that rare ones show."
    return Chart("Histogram", caption, x, y, marks)
