"""Where the stations are and what colour each takes, for map.js."""

from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from dxq.report.charts.axes import Floats
from dxq.report.page.render import asset, pack
from dxq.report.quantities import display_unit, format_number
from dxq.report.sweep import Answers, Sweep

_SHADES = 7  # as many as report.css defines


def atlas(sweep: Sweep) -> dict[str, Any] | None:
    """None if no unit has both coordinates, or none has an answer."""
    if not {"latitude", "longitude"} <= set(sweep.units) or not sweep.targets:
        return None
    latitude, longitude = (sweep.units[name].astype(float) for name in ("latitude", "longitude"))
    placed = (latitude.abs() <= 90) & (longitude.abs() <= 360)
    if not placed.any():
        return None
    rows = np.flatnonzero(placed)
    return {
        "rows": rows.tolist(),
        "latitude": latitude[placed].round(3).tolist(),
        "longitude": _together(longitude[placed].to_numpy()).round(3).tolist(),
        "views": [_shading(target, placed, sweep) for target in sweep.targets],
    }


def outlines() -> dict[str, str]:
    return {
        "countries": pack(asset("outlines/countries-50m.json.gz")),
        "states": pack(asset("outlines/states-10m.json.gz")),
    }


def _together(longitude: Floats) -> Floats:
    """Longitudes that do not jump at 180°, so that the Aleutians lie beside Alaska."""
    longitude = (longitude + 180) % 360 - 180
    around = np.sort(longitude)
    gaps = np.diff(around, prepend=around[-1] - 360)
    if gaps.max() < 60:  # stations all around the world: keep the usual map
        return longitude
    return np.where(longitude < around[gaps.argmax()], longitude + 360, longitude)


def _shading(target: Answers, placed: pd.Series, sweep: Sweep) -> dict[str, Any]:
    """Classes of about equal size with round limits. The more extreme is the darker."""
    levels = target.headline["estimate"][placed].to_numpy(dtype=float)
    known = levels[~np.isnan(levels)]
    breaks = _round_breaks(known) if known.size else []
    shades = np.linspace(0, _SHADES - 1, len(breaks) + 1).round().astype(int)[:: sweep.sign]
    if not breaks:
        shades += _SHADES // 2
    divisor, unit = display_unit(np.abs(known).max(initial=0), sweep.measure)
    return {
        "shades": np.where(np.isnan(levels), -1, shades[np.digitize(levels, breaks)]).tolist(),
        "key": shades.tolist(),
        "breaks": [format_number(limit / divisor) for limit in breaks],
        "unit": unit,
    }


def _round_breaks(levels: Floats) -> list[float]:
    limits = np.quantile(levels, np.linspace(0, 1, _SHADES + 1))
    widths = [high - low for low, high in pairwise(limits) if high > low]
    if not widths:
        return []
    step = 10.0 ** np.floor(np.log10(np.median(widths)))
    rounded = np.unique(np.round(limits[1:-1] / step) * step)
    return rounded[(rounded > levels.min()) & (rounded <= levels.max())].tolist()
