"""The report of a run over stations, days or series, with its map."""

import json
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from dxq.errors import UsageError
from dxq.report.charts.levels import duration_chart
from dxq.report.charts.model import Chart, Floats
from dxq.report.charts.overview import choice_chart, ranking_chart, timeline
from dxq.report.page.detail import bundles, by_interest
from dxq.report.page.parts import Tile, listing, problems
from dxq.report.page.render import asset, pack, run_title, unit_noun
from dxq.report.quantities import count, display_unit, format_number, format_quantity
from dxq.report.results import (
    Answers,
    Row,
    Sweep,
    alarms_by_target,
    arrange,
    common_name,
    day_numbers,
    qualified,
)
from dxq.settings.question import span_text
from dxq.store.folder import ResultFolder
from dxq.store.schema import HEADLINE

_ROOM = 13_000_000  # bytes for the table and the units' pages together
_SHADES = 7  # as many as report.css defines


@dataclass(frozen=True)
class View:
    """The part of the overview that depends on the target."""

    name: str
    tiles: list[Tile]
    levels: Chart
    choices: Chart
    warning: str


def run_content(
    folder: ResultFolder, record: Mapping[str, Any], wanted: Sequence[str]
) -> dict[str, Any]:
    summary, period = folder.summary(), record.get("period") or "period"
    sweep = arrange(summary, period)
    if unknown := [unit for unit in wanted if unit not in sweep.units.index]:
        raise UsageError(f"{folder.label} has no unit named {unknown[0]!r}")
    flows = record["command"] == "netflow"
    alarms = alarms_by_target(folder.unit_tables("exceedances"), sweep) if flows else []
    data = {"listing": listing(sweep, alarms), "atlas": atlas(sweep)}
    order = by_interest(sweep, [unit for each in alarms for unit in each["unit"].unique()], wanted)
    room = _ROOM - len(json.dumps(data, separators=(",", ":")))
    pages = list(bundles(folder, summary, order, period, room))
    noun = unit_noun(record)
    headline_flags = (flags for each in sweep.targets for flags in each.headline["flags"].dropna())
    subject = sweep.labels().iloc[0] if len(sweep.units) == 1 else count(len(sweep.units), noun)
    return {
        "title": run_title(record, sweep.sign, subject),
        "noun": noun,
        "bins": sweep.units["bin_seconds"].dropna().unique().tolist() if flows else [],
        "unit_count": len(sweep.units),
        "answered": len(order),
        "plotted": sum(len(page.units) for page in pages),
        "unreadable": [unit for page in pages for unit in page.unreadable],
        "views": _views(sweep, alarms, noun, period, mapped=bool(data["atlas"])),
        "durations": _median_durations(sweep, noun, period) if sweep.targets else None,
        "can_design": any("beyond_record" not in flags for flags in headline_flags),
        "problems": problems(sweep.units),
        "data": data | {"bundles": [page.units for page in pages]},
        "packed": {f"bundle-{i}": page.packed for i, page in enumerate(pages)}
        | (outlines() if data["atlas"] else {}),
    }


def _views(
    sweep: Sweep, alarms: list[pd.DataFrame], noun: str, period: str, mapped: bool
) -> list[View]:
    days = day_numbers(sweep)
    most, columns = (25, 3) if mapped else (50, 6)  # the ranking stands beside a map, or alone
    views = []
    for position, target in enumerate(sweep.targets):
        own = alarms[position] if alarms else None
        if days is None:
            levels = ranking_chart(sweep, target, most, columns)
        else:
            levels = timeline(sweep, target, days, own)
        last = _flag_tile(target) if own is None else _alarm_tile(own)
        tiles = [_status_tile(sweep, noun), *_level_tiles(sweep, target), last]
        views.append(
            View(
                target.name,
                tiles,
                levels,
                _choices(target),
                _too_short(sweep, target, noun, period),
            )
        )
    return views


def _status_tile(sweep: Sweep, noun: str) -> Tile:
    counts = sweep.units["status"].value_counts()
    others = (f"{number:,} {status}" for status, number in counts.drop("ok").items())
    aside = ", ".join([f"of {count(len(sweep.units), noun)}", *others])
    return Tile("Answered", f"{counts['ok']:,}", aside)


def _level_tiles(sweep: Sweep, target: Answers) -> list[Tile]:
    levels = target.headline["estimate"].dropna()
    extreme = (sweep.sign * levels).idxmax()
    highest = format_quantity(levels[extreme], target.headline["units"][extreme])
    return [
        Tile("Median", format_quantity(levels.median(), sweep.measure), target.name),
        Tile("Highest" if sweep.sign > 0 else "Lowest", highest, sweep.labels()[extreme], extreme),
    ]


def _flag_tile(target: Answers) -> Tile:
    return Tile("Flagged", f"{target.flagged:,}", f"on the {HEADLINE} level")


def _too_short(sweep: Sweep, target: Answers, noun: str, period: str) -> str:
    """The warning, if some records cannot carry the target. A lone unit's page has its own."""
    beyond = target.headline[target.headline["flags"].fillna("").str.contains("beyond_record")]
    if beyond.empty or len(sweep.units) == 1:
        return ""
    answered = count(int(target.headline["estimate"].notna().sum()), noun)
    text = (
        f"The record is too short for the {target.name} at {len(beyond):,} of {answered}: "
        "do not design for the levels flagged beyond_record."
    )
    longest = beyond["max_return_period"].dropna()
    if longest.empty or period not in ("year", "day"):
        return text
    spans = dict.fromkeys(span_text(each, period, 2) for each in (longest.min(), longest.max()))
    return f"{text} Those records can carry about {' to '.join(spans)} at most."


def _median_durations(sweep: Sweep, noun: str, period: str) -> Chart | None:
    """Of the units that have every duration, in the last year."""
    if "duration" not in sweep.units or sweep.measure is None:
        return None
    whole = (
        pd.concat([target.headline["estimate"] for target in sweep.targets], axis=1).dropna().index
    )
    lines: dict[str, dict[str, Row]] = {}
    for rows in (target.headline.loc[whole] for target in sweep.targets if len(whole)):
        duration, name = (
            rows["duration"].iloc[0],
            common_name(rows[["p", "return_period"]], period, sweep.sign),
        )
        row = {"duration": duration, "estimate": rows["estimate"].median(), "units": sweep.measure}
        lines.setdefault(name, {})[duration] = row | {"lower": None, "upper": None}
    durations = [*dict.fromkeys(duration for line in lines.values() for duration in line)]
    if len(durations) < 2:
        return None
    years = sweep.targets[-1].rows.get("at", pd.Series()).unique()
    caption = f"The median {HEADLINE} level of {count(len(whole), noun)}"
    caption = qualified(caption, at=years[0] if len(years) == 1 else None) + "."
    return duration_chart(
        durations, {name: [*line.values()] for name, line in lines.items()}, caption
    )


def _alarm_tile(alarms: pd.DataFrame) -> Tile:
    return Tile("Alarms", f"{len(alarms):,}", f"on {count(alarms['unit'].nunique(), 'day')}")


def _choices(target: Answers) -> Chart:
    rows = target.rows[target.rows["selector"].isin(("qs", "cv1", "cv2"))]
    shares = pd.crosstab(rows["candidate"], rows["selector"], normalize="columns")
    shares = shares.loc[sorted(shares.index, key=candidate_order), rows["selector"].unique()]
    return choice_chart("How often each candidate was chosen", shares, columns=6)


def candidate_order(name: str) -> tuple[int, float, str]:
    """`empirical`, then the `topK` and then the `qP` by rising threshold, then the others."""
    for family, (prefix, direction) in enumerate((("top", -1), ("q", 1)), start=1):
        number = name.removeprefix(prefix)
        if name.startswith(prefix) and number.replace(".", "", 1).isdecimal():
            return family, direction * float(number), name
    return 0 if name == "empirical" else 3, 0, name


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
        "longitude": unwrap_longitudes(longitude[placed].to_numpy()).round(3).tolist(),
        "views": [_shading(target, placed, sweep) for target in sweep.targets],
    }


def outlines() -> dict[str, str]:
    return {
        "countries": pack(asset("outlines/countries-50m.json.gz")),
        "states": pack(asset("outlines/states-10m.json.gz")),
    }


def unwrap_longitudes(longitude: Floats) -> Floats:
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
    breaks = round_breaks(known) if known.size else []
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


def round_breaks(levels: Floats) -> list[float]:
    limits = np.quantile(levels, np.linspace(0, 1, _SHADES + 1))
    widths = [high - low for low, high in pairwise(limits) if high > low]
    if not widths:
        return []
    step = 10.0 ** np.floor(np.log10(np.median(widths)))
    rounded = np.unique(np.round(limits[1:-1] / step) * step)
    return rounded[(rounded > levels.min()) & (rounded <= levels.max())].tolist()
