"""Each unit's own page. They are stored compressed, and unpacked only when one is opened."""

import gzip
import json
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from dxq.engine.bag import partitioned
from dxq.engine.cores import in_processes, one_by_one
from dxq.errors import InputError
from dxq.report.charts.model import Chart
from dxq.report.charts.unit import check_charts, clock, level_charts, traffic_chart
from dxq.report.page.parts import Cell, Table, explain_flag, format_slope, selector_order
from dxq.report.page.render import pack, render_fragment
from dxq.report.quantities import MISSING, format_interval, format_number, format_quantity
from dxq.report.results import (
    Row,
    Sweep,
    Target,
    UnitResult,
    beyond_record_warning,
    by_duration,
    is_beyond_record,
    qualified,
)
from dxq.store import names, schema
from dxq.store.folder import ResultFolder, unit_slices
from dxq.store.names import SERIES_FACTS

MOST_UNITS = 1500

_LEAST_UNITS = 200  # whatever their size
_UNITS_PER_BUNDLE = 20
_SHOWN_ELSEWHERE = {*schema.SUMMARY.names, *schema.DURATION.names, *schema.TREND.names, "name"}
_NOT_DRAWN = ("fit_top", "fit_sketch")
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
    rows = unit_slices(summary.filter(pc.is_in(summary["unit"], pa.array(units, pa.string()))))
    # All at once, for a file may hold many units.
    scores, tails = (_readable(folder, kind, units) for kind in ("scores", "tails"))

    def rows_of(names: Sequence[str]) -> tuple[Sequence[str], list[pa.Table]]:
        whole = [name for name in names if name in tails and name in scores]
        kinds = ([each[name] for name in whole] for each in (rows, scores, tails) if whole)
        joined = (pa.concat_tables(own, promote_options="default") for own in kinds)
        return names, [table.combine_chunks() for table in joined]  # a slice pickles all its table

    work = one_by_one(partial(_bundle, folder if folder.exists("series") else None, period))
    groups, made, size = list(partitioned(units, _UNITS_PER_BUNDLE)), 0, 0
    least = _LEAST_UNITS // _UNITS_PER_BUNDLE
    while made < len(groups) and (size < room or made < least):
        fitting = math.ceil((room - size) * made / size) if made else least  # by the size so far
        for bundle in in_processes(work, [*map(rows_of, groups[made : made + fitting])]):
            if size < room or made < least:
                made, size = made + 1, size + len(bundle.packed)
                yield bundle


def _bundle(
    days: ResultFolder | None, period: str, rows: tuple[Sequence[str], Sequence[pa.Table]]
) -> Bundle:
    """From some units' names, and the summary, scores and tails of those that have them."""
    names, pages, by_unit = rows[0], {}, [unit_slices(table) for table in rows[1]]
    for name in by_unit[0] if by_unit else ():
        summary, scored, fitted = (each[name].to_pylist() for each in by_unit)
        own = by_duration(summary, scored, fitted, period)
        pages[name] = _page(own, day_content(days, name, own[0].sign) if days else None)
    text = json.dumps(list(pages.values()), ensure_ascii=False)
    packed = pack(gzip.compress(text.encode(), 6, mtime=0))
    return Bundle(list(pages), packed, [name for name in names if name not in pages])


def _readable(folder: ResultFolder, kind: str, units: Sequence[str]) -> dict[str, pa.Table]:
    """Each unit's rows. With a file per unit, a damaged one costs only its own unit's plots."""
    found: dict[str, pa.Table] = {}
    try:
        for chunk in folder.unit_chunks(kind, units):
            found |= unit_slices(
                chunk.select([n for n in chunk.column_names if n not in _NOT_DRAWN])
            )
    except InputError:
        if len(units) > 1 and not folder.record()["identity"].get("batch_size"):
            for half in (units[: len(units) // 2], units[len(units) // 2 :]):
                found |= _readable(folder, kind, half)
    return found


def _page(results: Sequence[UnitResult], day: Day | None) -> str:
    first, rows = results[0], [row for unit in results for row in unit.summary]
    groups = [(unit, at, targets) for unit in results for at, targets in unit.by_year.items()]
    answers = [
        (qualified(target.name, unit.duration, at), target.headline, _answers(target, unit.units))
        for unit, at, targets in groups
        for target in targets
    ]
    headlines = [headline for _, headline, _ in answers]
    flags = dict.fromkeys(flag for row in headlines for flag in _flags(row))
    others = dict.fromkeys(flag for row in rows for flag in _flags(row) if flag not in flags)
    flags.pop("beyond_record", None)  # the warning says more
    return render_fragment(
        "unit.html",
        warning=beyond_record_warning(headlines, first.period),
        sample=_sample_facts(first),
        source=_source_facts(rows[0]),
        messages=[text for text in dict.fromkeys(row["message"] for row in rows) if text],
        flags={flag: explain_flag(flag) for flag in flags},
        other_flags={flag: explain_flag(flag) for flag in others},
        levels=_level_table(groups) if len(groups) > 1 else None,
        answers=answers,
        interval=format_interval,
        is_beyond_record=is_beyond_record,
        level_charts=level_charts(results),
        check_charts=check_charts(first),
        day=day,
    )


def _flags(row: Row) -> list[str]:
    return row["flags"].split(",") if row["flags"] else []


def _level_table(groups: Sequence[tuple[UnitResult, int | None, list[Target]]]) -> Table:
    """A row per duration and year, and a column per target."""

    def cell(row: Row) -> Cell:
        interval = format_interval(row["lower"], row["upper"], row["units"])
        aside = "beyond the record" if is_beyond_record(row) else interval
        return Cell(format_quantity(row["estimate"], row["units"]), aside)

    unit, at, targets = groups[0]
    head = ["Duration"] * bool(unit.duration) + ["Year"] * bool(at)
    rows: list[list[Cell | str]] = [
        [
            *map(str, filter(None, (unit.duration, at))),
            *(cell(target.headline) for target in targets),
        ]
        for unit, at, targets in groups
    ]
    return Table([*head, *(target.name for target in targets)], rows, words=len(head))


def _sample_facts(unit: UnitResult) -> dict[str, str]:
    row = unit.summary[0]
    record = row["sample_max" if unit.sign > 0 else "sample_min"]
    of = f" ({unit.duration})" if unit.duration else ""
    facts = {
        ("years" if unit.annual else "values") + of: format_number(row["n"]),
        f"record{of}": format_quantity(record, unit.units),
    }
    if not unit.annual:
        facts["extremal index"] = format_number(row["extremal_index"], 2)
    elif historic := np.size(unit.annual.historic):
        facts["historic floods"] = f"{historic} in {unit.annual.historic_years:.0f} more years"
    if row.get("trend"):
        per = "year" if unit.trend_in_time else "unit of the covariate"
        facts[f"trend per {per}{of}"] = format_slope(row)
    return facts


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
    head = [
        "Selector",
        "Candidate",
        "Level",
        "Threshold",
        "Values fitted",
        "Shape",
        "Scale",
        "Other flags",
    ]
    rows: list[list[Cell | str]] = [
        [
            selector,
            row["candidate"] or MISSING,
            format_quantity(row["estimate"], units),
            format_quantity(row["threshold"], units),
            format_number(row["n_exceed"] or None),
            format_number(row["shape"], 3),
            format_quantity(row["scale"], units),
            ", ".join(flag for flag in _flags(row) if flag not in _flags(target.headline)),
        ]
        for selector, row in sorted(
            target.answers.items(), key=lambda item: selector_order(item[0])
        )
    ]
    return Table(head, rows, words=2, highlight=schema.HEADLINE)


def day_content(folder: ResultFolder, unit: str, sign: int) -> Day | None:
    """None if the unit has no stored series."""
    facts = folder.read_note(names.unit_file("series", unit), SERIES_FACTS)
    if not facts or not (series := folder.unit_tables("series", [unit])).num_rows:
        return None
    midnight = facts["day"][0]
    above = folder.unit_tables("exceedances", [unit])
    worst = above.sort_by([("bytes", "descending" if sign > 0 else "ascending")])
    alarms = [
        {**alarm, "second": alarm["second"] - midnight}
        for alarm in worst.slice(0, _PLOTTED_ALARMS).to_pylist()
    ]
    seconds, volumes = (series[name].to_numpy() for name in ("second", "bytes"))
    chart = traffic_chart(seconds - midnight, volumes, alarms, sign)
    head = ["Time into the day", "Level made from", "Traffic", "Level"]
    rows = [_alarm_row(alarm) for alarm in alarms[:_LISTED_ALARMS]]
    return Day(chart, Table(head, rows, words=2), above.num_rows)


def _alarm_row(alarm: Row) -> list[Cell | str]:
    return [
        clock(alarm["second"]),
        Cell(alarm["level_from"], unit=alarm["level_from"]),
        format_quantity(alarm["bytes"], "bytes"),
        format_quantity(alarm["level"], "bytes"),
    ]
