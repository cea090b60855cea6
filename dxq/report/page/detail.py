"""Each unit's own page. They are stored compressed, and unpacked only when one is opened."""

import gzip
import json
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from dxq.errors import InputError
from dxq.report.charts.model import Chart
from dxq.report.charts.unit import clock, traffic_chart, unit_charts
from dxq.report.page.parts import Cell, Table, explain_flag
from dxq.report.page.render import pack, render_fragment
from dxq.report.quantities import MISSING, format_interval, format_number, format_quantity
from dxq.report.results import Row, Sweep, Target, UnitResult
from dxq.store import names, schema
from dxq.store.folder import ResultFolder
from dxq.store.names import SERIES_FACTS

MOST_UNITS = 1500

_LEAST_UNITS = 200  # whatever their size
_UNITS_PER_BUNDLE = 20
_SHOWN_ELSEWHERE = {*schema.SUMMARY.names, "name"}
_PLOTTED_ALARMS = 200
_LISTED_ALARMS = 20


@dataclass(frozen=True)
class Bundle:
    units: Sequence[str]
    packed: str  # a JSON list of their pages
    unreadable: Sequence[str]  # units whose files are missing or damaged


@dataclass(frozen=True)
class Day:
    chart: Chart
    alarms: Table  # the most extreme of them
    alarm_count: int


def by_interest(sweep: Sweep, alarmed: Sequence[str], wanted: Sequence[str]) -> list[str]:
    """The answered units: those wanted or with alarms, then the extreme and the flagged in turn."""
    if not sweep.targets:
        return []
    levels = (-sweep.sign * sweep.targets[0].headline["estimate"].dropna()).sort_values()
    rank = pd.Series(np.arange(len(levels)), index=levels.index)
    flagged = sweep.units["flags"][rank.index] != ""
    turn = rank.groupby(flagged).cumcount()
    first = [unit for unit in (*wanted, *alarmed) if unit in rank.index]
    return list(dict.fromkeys([*first, *turn.sort_values(kind="stable").index.tolist()]))


def bundles(
    folder: ResultFolder, summary: pa.Table, units: Sequence[str], period: str, room: int
) -> Iterator[Bundle]:
    """Pages for the first of the units, as many as fit in `room` bytes."""
    units = units[:MOST_UNITS]
    rows = _by_unit(summary.filter(pc.is_in(summary["unit"], pa.array(units, pa.string()))))
    flows = folder.exists("series")
    for start in range(0, len(units), _UNITS_PER_BUNDLE):
        if room <= 0 and start >= _LEAST_UNITS:
            return
        names = units[start : start + _UNITS_PER_BUNDLE]
        scores, tails = (_readable(folder, kind, names) for kind in ("scores", "tails"))
        pages = {}
        for name in (name for name in names if name in tails and name in scores):
            unit = UnitResult(rows[name], scores[name], tails[name][0], period)
            pages[name] = _page(unit, day_content(folder, name, unit.sign) if flows else None)
        text = json.dumps(list(pages.values()), ensure_ascii=False)
        packed = pack(gzip.compress(text.encode(), 6, mtime=0))
        room -= len(packed)
        yield Bundle(list(pages), packed, [name for name in names if name not in pages])


def _readable(folder: ResultFolder, kind: str, units: Sequence[str]) -> dict[str, list[Row]]:
    """Each unit's rows. A damaged file costs only its own unit's plots."""
    try:
        return _by_unit(folder.unit_tables(kind, units))
    except InputError:
        if len(units) == 1:
            return {}
        return {
            name: rows for unit in units for name, rows in _readable(folder, kind, [unit]).items()
        }


def _by_unit(table: pa.Table) -> dict[str, list[Row]]:
    rows: dict[str, list[Row]] = {}
    for row in table.to_pylist():
        rows.setdefault(row["unit"], []).append(row)
    return rows


def _page(unit: UnitResult, day: Day | None) -> str:
    return render_fragment(
        "unit.html",
        sample=_sample_facts(unit),
        source=_source_facts(unit.summary[0]),
        messages=[text for text in dict.fromkeys(row["message"] for row in unit.summary) if text],
        flags=_flags(unit),
        targets=[(target, _answers(target, unit.units)) for target in unit.targets],
        interval=format_interval,
        charts=unit_charts(unit),
        day=day,
    )


def _flags(unit: UnitResult) -> dict[str, str]:
    """Each flag's meaning, and the selectors that it is on unless it is on the headline."""
    selectors: dict[str, set[str]] = {}
    for row in unit.summary:
        for flag in filter(None, (row["flags"] or "").split(",")):
            selectors.setdefault(flag, set()).add(row["selector"])
    return {
        flag: explain_flag(flag)
        + ("" if schema.HEADLINE in on else f" This concerns only {' and '.join(sorted(on))}.")
        for flag, on in selectors.items()
    }


def _sample_facts(unit: UnitResult) -> dict[str, str]:
    row = unit.summary[0]
    record = row["sample_max" if unit.sign > 0 else "sample_min"]
    return {
        "values": format_number(row["n"]),
        "record": format_quantity(record, unit.units),
        "extremal index": format_number(row["extremal_index"], 2),
    }


def _source_facts(row: Row) -> dict[str, str]:
    return {
        name.replace("_", " "): _fact(name, value)
        for name, value in row.items()
        if name not in _SHOWN_ELSEWHERE and value not in (None, "")
    }


def _fact(name: str, value: str | float) -> str:
    if isinstance(value, str):
        return value
    if name in ("first_year", "last_year"):
        return str(value)
    if name == "coverage":
        return f"{format_number(100 * value, 3)}%"
    if name in ("latitude", "longitude"):
        return f"{value:.3f}°"
    return format_quantity(value, "m" if name == "elevation" else None)


def _answers(target: Target, units: str | None) -> Table:
    head = ["Selector", "Candidate", "Level", "Threshold", "Excesses", "Shape", "Scale", "Flags"]
    rows: list[list[Cell | str]] = [
        [
            selector,
            row["candidate"] or MISSING,
            format_quantity(row["estimate"], units),
            format_quantity(row["threshold"], units),
            format_number(row["n_exceed"] or None),
            format_number(row["shape"], 3),
            format_quantity(row["scale"], units),
            (row["flags"] or "").replace(",", ", "),
        ]
        for selector, row in reversed(list(target.answers.items()))
    ]
    return Table(head, rows, words=2, highlight=schema.HEADLINE)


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
