"""How a log spells its times, found from its first rows, and the scanner's plan for it."""

import hashlib
import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from dxq.errors import Ambiguous, InputError
from dxq.settings.flows import FlowOptions
from dxq.sources.flows.fields import DMY, LAST_SECOND, MDY, MICRO, YMD
from dxq.sources.flows.formats import END_NAMES
from dxq.sources.flows.general import as_cells
from dxq.sources.flows.layout import JSON, Layout, Row
from dxq.sources.flows.plan import (
    DATED,
    UNUSED,
    Plan,
)
from dxq.sources.text import serials
from dxq.sources.text.cells import PADDING, shown
from dxq.sources.text.decoding import Text
from dxq.sources.text.header import name_key
from dxq.sources.text.numbers import SPELLING
from dxq.sources.text.times import TimeReader

MAX_NUMBERED_DAYS = 1_000

_SAMPLE_ROWS = 200
_PLACES = {"count": 6, "unix s": 6, "unix ms": 3, "unix us": 0, "unix ns": -3}
_NUMBER = re.compile(r"\d{1,20}(\.\d+)?(e\+?\d\d?)?", re.ASCII | re.IGNORECASE)
_EITHER_MARK = re.compile(r"[1-9]\d{0,2}[.,]\d{3}")
_NO_DATE = re.compile(r"\d\d?:\d\d(:\d\d([.,]\d+)?)?")


@dataclass(frozen=True)
class Spelling:
    """What holds for the whole file, whichever thread reads which part."""

    examples: tuple[str, ...]  # times that teach the general parser the spelling
    numbered: bool  # times count from the start of a data set and name no date
    places: int  # as in Plan
    date_order: int
    point: str
    ends: bool  # the column of lengths holds end times
    head: str  # a digest of the first record, which a log keeps as it grows
    first_duration: int  # in seconds

    def plan(self, layout: Layout, options: FlowOptions) -> Plan:
        columns, json = layout.columns, layout.delimiter == JSON
        length = columns.length if options.attribute == "spread" else None
        sent, received = (*columns.sizes, UNUSED)[:2]
        return Plan(
            json=int(json),
            delimiter=ord("," if json else layout.delimiter),
            quoted=int(layout.quoted),
            point=ord(self.point),
            columns=len(columns.names),
            time=columns.time,
            length=UNUSED if length is None else length,
            sent=sent,
            received=received,
            protocol=UNUSED if columns.protocol is None else columns.protocol,
            ends=int(self.ends),
            places=self.places,
            date_order=self.date_order,
            last_second=MAX_NUMBERED_DAYS * 86_400 if self.numbered else LAST_SECOND,
            gaps=int(columns.format.gaps),
        )


def find_spelling(text: Text, layout: Layout, options: FlowOptions) -> Spelling:
    columns = layout.columns
    lines, rows = _first_records(text, layout)
    times = [row[columns.time].strip(PADDING) for row in rows]
    lengths = [] if columns.length is None else [row[columns.length].strip() for row in rows]
    if times and all(map(_NO_DATE.fullmatch, times)):
        remedy = "; write Unix times with `ra -u`" if columns.format.name == "argus" else ""
        raise InputError(text.label, f"the time {shown(times[0])} has no date{remedy}", lines[0])

    point = _decimal_mark(text.label, times, lines, layout.delimiter, options)
    numbers = _numbers(times, point)
    kind, order = "", YMD
    if 2 * len(numbers) > sum(time[:1].isdigit() for time in times) or not times:
        kind = _kind_of_numbers(np.array(numbers or [0.0]))
    elif not all(time[:4].isdigit() for time in times):
        order = _date_order(text.label, columns.names[columns.time], times, lines, options)
    ends = columns.length is not None and (
        name_key(columns.names[columns.length]) in END_NAMES or _are_times(lengths, point)
    )
    return Spelling(
        examples=tuple(times),
        numbered=kind == "count",
        places=_PLACES.get(kind, DATED),
        date_order=order,
        point=point,
        ends=ends,
        head=hashlib.blake2b(ascii(rows[:1]).encode(), digest_size=12).hexdigest(),
        first_duration=0 if ends else int(sum(_numbers(lengths[:1], point))),
    )


def _first_records(text: Text, layout: Layout) -> tuple[list[int], list[Row]]:
    lines, rows = [], []
    top = layout.skip_lines
    for number, line in enumerate(text.head.split("\n")[top : top + _SAMPLE_ROWS], top + 1):
        if names := layout.header_in(line):
            if names != layout.columns.names:
                break
        elif layout.is_record(line):
            with suppress(ValueError):  # reading the line will name it
                if len(row := layout.split(line)) >= len(layout.columns.names):
                    lines.append(number)
                    rows.append(row)
    return lines, rows


def _decimal_mark(
    label: str, times: Sequence[str], lines: Sequence[int], delimiter: str, options: FlowOptions
) -> str:
    if delimiter == JSON or options.decimal:
        return "," if options.decimal == "comma" and delimiter != JSON else "."
    marked = [time for time in times if not time.isdigit() and re.fullmatch(r"[\d.,\s]+", time)]
    if (
        marked
        and all(map(_EITHER_MARK.fullmatch, marked))
        and (delimiter != "," or "," in marked[0])
    ):
        cause = f"the time {shown(marked[0])} has either a decimal mark or a thousands separator"
        remedy = "give --decimal point or --decimal comma"
        raise Ambiguous(label, f"{cause}: {remedy}", lines[times.index(marked[0])])
    point, comma = (
        sum(bool(re.fullmatch(SPELLING[name], "".join(time.split()))) for time in marked)
        for name in ("point", "comma")
    )
    return "," if comma > point else "."


def _numbers(cells: Sequence[str], point: str) -> list[float]:
    thousands = r"[\s,]" if point == "." else r"[\s.]"
    plain = (re.sub(thousands + r"(?=\d{3}\b)", "", cell).replace(point, ".") for cell in cells)
    return [float(cell) for cell in plain if _NUMBER.fullmatch(cell)]


def _kind_of_numbers(numbers: NDArray[np.float64]) -> str:
    """Fractions that are all whole seconds of a day, and not round, are a spreadsheet's dates."""
    seconds = numbers * 86_400
    is_date = np.abs(seconds - np.rint(seconds)).max() < 0.01 and (np.rint(seconds) % 27).any()
    return serials.find_kind(numbers, "date" if is_date else "", coarse=False)


def _are_times(cells: Sequence[str], point: str) -> bool:
    dated = sum(":" in cell[10:] for cell in cells)
    return 2 * (dated + sum(number >= 1e9 for number in _numbers(cells, point))) > len(cells)


def _date_order(
    label: str, name: str, times: Sequence[str], lines: Sequence[int], options: FlowOptions
) -> int:
    """Let the general parser settle the order, and then ask it what it settled on."""
    reader = TimeReader(options.date_order)
    reader.read(as_cells(label, name, times, lines))
    try:
        answer = reader.read(as_cells(label, name, ["01/02/1970"], [0])).values[0]
    except Ambiguous:
        return YMD
    return {31: DMY, 1: MDY}.get(int(answer) // (86_400 * MICRO), YMD)
