"""The general parser. From a log's first rows it finds how times are spelled, and so the scanner's
plan. Later it reads the lines that the scanner would not vouch for."""

import hashlib
import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from datetime import datetime
from itertools import compress

import numpy as np
import pyarrow as pa
from numpy.typing import ArrayLike, NDArray

from dxq.errors import Ambiguous, InputError
from dxq.settings.flows import FlowOptions
from dxq.sources.flows.days import DAY
from dxq.sources.flows.fields import DMY, LAST_SECOND, LAST_YEAR, MDY, MICRO, YMD
from dxq.sources.flows.formats import BARE_CLOCK, END_NAMES, is_conn
from dxq.sources.flows.layout import JSON, Layout, Row
from dxq.sources.flows.scanner import (
    BLANK,
    DATED,
    FLOW,
    IDLE,
    LOCAL,
    LOST,
    MAX_DURATION,
    MAX_DURATION_DAYS,
    MAX_WINDOW,
    NO_VALUE,
    UNUSED,
    Lines,
    Numbers,
    Plan,
)
from dxq.sources.text import serials
from dxq.sources.text.cells import PADDING, Cells, Mask, Parsed, shown
from dxq.sources.text.decoding import Text
from dxq.sources.text.header import is_summary, name_key
from dxq.sources.text.numbers import SPELLING, NumberReader
from dxq.sources.text.times import TimeReader, Times

MAX_NUMBERED_DAYS = 1_000
SKIPPED_TOTALS = "skipped a row of totals"

_SAMPLE_ROWS = 200
_PLACES = {"count": 6, "unix s": 6, "unix ms": 3, "unix us": 0, "unix ns": -3}
_NUMBER = re.compile(r"\d{1,20}(\.\d+)?(e\+?\d\d?)?", re.ASCII | re.IGNORECASE)
_EITHER_MARK = re.compile(r"[1-9]\d{0,2}[.,]\d{3}")
_ZERO_DATE = re.compile(r"0000[-/]00[-/]00")
_TIME_ZERO = re.compile(r"0000[-/]00|1970[-/]01[-/]01|1969[-/]12[-/]31|0+(\.0*)?$")

_STATUS = {"NODATA": IDLE, "SKIPDATA": LOST}
_MANAGEMENT = ("man", "evt")


@dataclass(frozen=True)
class Spelling:
    """What holds for the whole file, whichever thread reads which part."""

    examples: tuple[str, ...]  # times from which the general parser learns the format
    numbered: bool  # times count from the start of a data set and name no date
    places: int  # as in Plan
    date_order: int
    point: str
    ends: bool  # the column of lengths holds end times
    head: str  # a digest of the first record, which a log keeps as it grows
    first_duration: int  # in seconds
    zero_is_unset: bool  # the log is of later years, so 1970-01-01 stands for no time
    interval: int  # the seconds that each record sums up, or 1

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
            date=UNUSED if columns.date is None else columns.date,
            log=UNUSED if columns.log is None else columns.log,
            length=UNUSED if length is None else length,
            sent=sent,
            received=received,
            protocol=UNUSED if columns.protocol is None else columns.protocol,
            status=UNUSED if columns.status is None or not self.ends else columns.status,
            end=columns.length or 0,
            ends=int(self.ends),
            first_second=DAY * (self.zero_is_unset and columns.format.gaps),
            places=self.places,
            date_order=self.date_order,
            last_second=MAX_NUMBERED_DAYS * 86_400 if self.numbered else LAST_SECOND,
            gaps=int(columns.format.gaps),
        )


def find_spelling(text: Text, layout: Layout, options: FlowOptions) -> Spelling:
    columns = layout.columns
    lines, rows = _first_records(text, layout)
    first = [row for row in rows if not any("\n" in cell for cell in row)][:1] or rows[:1]
    first = [row[: len(row) - layout.added] for row in first]
    lengths = [] if columns.length is None else [row[columns.length].strip() for row in rows]
    first_length = lengths[:1]
    times = [row[columns.time].strip(PADDING) for row in rows]
    is_set = [not _TIME_ZERO.match(time) for time in times]
    no_date = any(map(_ZERO_DATE.match, times))
    # A capture whose clock was never set has real times in 1970.
    early = {time for time in times if time.startswith("1970") or _TIME_ZERO.match(time)}
    if zero_is_unset := len(early) <= 2 and (no_date or not early.issuperset(times)):
        lines, times = list(compress(lines, is_set)), list(compress(times, is_set))
        lengths = list(compress(lengths, is_set))
    if times and all(map(BARE_CLOCK.fullmatch, times)):
        remedy = ": if another column has it, give both, as in --time-column day,clock"
        remedy = "; write Unix times with `ra -u`" if columns.format.name == "argus" else remedy
        raise InputError(text.label, f"the time {shown(times[0])} has no date{remedy}", lines[0])

    point = _decimal_mark(text.label, times, lines, layout.delimiter, options)
    numbers = _numbers(times, point)
    kind, order = "", YMD
    if 2 * len(numbers) > sum(time[:1].isdigit() for time in times) or not (times or no_date):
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
        head=hashlib.blake2b(ascii(first).encode(), digest_size=12).hexdigest(),
        first_duration=0 if ends else int(sum(_numbers(first_length, point))),
        zero_is_unset=zero_is_unset and kind != "count",
        interval=_interval(times, lengths, ends, _PLACES.get(kind, DATED), columns.format.name),
    )


def _first_records(text: Text, layout: Layout) -> tuple[list[int], list[Row]]:
    lines, rows = [], []
    top = layout.skip_lines
    sample = text.lines(top, _SAMPLE_ROWS)
    if layout.delimiter == JSON and "" in sample:  # an array's records leave blank lines behind
        sample = text.lines(top, 20 * _SAMPLE_ROWS)
    after = 0
    for at, line in enumerate(sample):
        if at < after:
            continue
        if layout.opens_quote(line) and (record := layout.joined(sample[at:])):
            line, after = record, at + record.count("\n") + 1
        if names := layout.header_in(line):
            if names != layout.columns.names:
                break
        elif layout.is_record(line):
            with suppress(ValueError):  # reading the line will name it
                row = layout.split(line)
                if len(row) >= len(layout.columns.names) and not _is_total(row, layout):
                    lines.append(top + at + 1)
                    rows.append(row)
    return lines, rows


def _is_total(row: Row, layout: Layout) -> bool:
    """Whether a row sums up others. With a time it is a flow, be its host named max."""
    when = "".join(row[layout.columns.time : layout.columns.time + 1])
    return is_summary(row) and not re.search(r"\d", when)


def _interval(times: list[str], lengths: list[str], ends: bool, places: int, form: str) -> int:
    """The seconds that each record sums up, where records are windows of a flow; else 1."""
    seconds: list[float] = []
    for time, length in zip(times, lengths, strict=False):
        with suppress(ValueError, TypeError, OverflowError):
            if not ends:
                seconds.append(round(float(length)))
            elif places == DATED:
                start, end = map(datetime.fromisoformat, (time, length))
                seconds.append(round((end - start).total_seconds()))
            else:
                seconds.append(round((float(length) - float(time)) * 10.0 ** (places - 6)))
    if form == "vpc":  # AWS offers these two, and a window may run over by a little
        return 600 if sum(length > 120 for length in seconds) > len(seconds) / 10 else 60
    usual = int(np.median(seconds)) if len(seconds) >= 20 else 0
    is_window = 10 <= usual <= DAY and np.mean(np.abs(np.subtract(seconds, usual)) <= 1) >= 0.9
    # nfdump, Zeek and Argus time each flow. Equal lengths there are a scan or a timeout.
    return usual if is_window and form == "table" else 1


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
    reader.read(_as_cells(label, name, times, lines))
    try:
        answer = reader.read(_as_cells(label, name, ["01/02/1970"], [0])).values[0]
    except Ambiguous:
        return YMD
    return {31: DMY, 1: MDY}.get(int(answer) // (86_400 * MICRO), YMD)


def _as_cells(label: str, name: str, texts: Sequence[str], lines: ArrayLike) -> Cells:
    return Cells(label, name, pa.array(texts, pa.string()), np.asarray(lines, np.int64))


class GeneralParser:
    """Fills in the odd lines of a scan. It makes nothing heavy until it meets a record."""

    def __init__(self, label: str, options: FlowOptions, examples: Sequence[str]) -> None:
        self._label, self._options, self._examples = label, options, examples
        self._times: TimeReader | None = None
        self._numbers: dict[str, NumberReader] = {}
        self._totals: list[str] = []

    @property
    def notes(self) -> list[str]:
        """What had to be assumed."""
        readers = (self._times, *self._numbers.values())
        return [note for reader in readers if reader for note in reader.notes] + self._totals

    def parse(
        self, odd: dict[int, str], lines: Lines, first_line: int, layout: Layout, plan: Plan
    ) -> tuple[int, InputError | None]:
        """Parse lines by their index. Gives the number of bad ones, and the first one's error."""
        rows: dict[int, Row] = {}
        misfits: dict[int, str] = {}
        for index, line in odd.items():
            try:
                if not layout.is_record(line):
                    continue
                if _is_total(row := layout.split(line), layout):
                    self._totals = [SKIPPED_TOTALS]
                elif whole := _fields(line, row, layout):
                    rows[index] = whole
            except ValueError as error:
                misfits[index] = f"{error}: {shown(line)}"
        lines.state[list(odd)] = BLANK
        bad, errors = self._convert(rows, lines, first_line, layout, plan) if rows else (0, [])
        if misfits:
            errors.append(InputError(self._label, misfits[min(misfits)], first_line + min(misfits)))
        return bad + len(misfits), min(errors, key=lambda error: error.line or 0, default=None)

    def _convert(
        self, rows: dict[int, Row], lines: Lines, first_line: int, layout: Layout, plan: Plan
    ) -> tuple[int, list[InputError]]:
        at = np.fromiter(rows, np.int64)
        bad, errors = np.zeros(len(at), bool), []

        def cells(column: int, unset: re.Pattern[str] | None = None) -> Cells:
            texts = [row[column] for row in rows.values()]
            if unset:
                texts = ["" if unset.match(text.lstrip()) else text for text in texts]
            return _as_cells(self._label, layout.columns.names[column], texts, at + first_line)

        def refuse(parsed: Parsed, wrong: Mask, cause: str = "") -> None:
            if wrong.any():
                cause = cause or f"is not {parsed.expected}"
                errors.append(parsed.cells.error(int(wrong.argmax()), cause))
                bad[wrong] = True

        def given(parsed: Parsed) -> Numbers:
            refuse(parsed, parsed.bad | (parsed.missing & (not plan.gaps)))
            return np.where(parsed.bad | parsed.missing, 0, parsed.values)

        def read_times(column: int) -> Times:
            read = self._read_times(cells(column, _ZERO_DATE), plan)
            unset = ~read.bad & (np.abs(read.values) < plan.first_second * MICRO)
            return replace(read, missing=read.missing | unset)

        times = read_times(plan.time)
        start = given(times)
        refuse(times, (start < 0) | (start >= plan.last_second * MICRO), _out_of_range(plan))
        parts = [self._counts(cells(column), layout) for column in layout.columns.sizes]
        size = np.sum([given(part) for part in parts], axis=0)
        refuse(parts[0], size < 0, "takes the flow's bytes past 2^63")
        missing = times.missing | np.all([part.missing for part in parts], axis=0)

        if plan.length != UNUSED:
            if plan.ends:
                length: Parsed = read_times(plan.length)
                duration = np.where(length.missing | times.missing, 0, given(length) - start)
            else:
                length = self._number_reader("duration", layout).floats(cells(plan.length))
                duration = np.where(times.missing, 0, _microseconds(given(length)))
            too_long = duration > MAX_DURATION * MICRO
            refuse(length, duration < 0, "makes the flow end before it starts")
            refuse(length, too_long, f"makes the flow last more than {MAX_DURATION_DAYS} days")
            lines.duration[at] = duration

        lines.start[at], lines.size[at] = start, size
        states = [BLANK, NO_VALUE, FLOW]
        lines.state[at] = np.select([bad, missing, times.zoned], states, LOCAL)
        if plan.status != UNUSED and (missing & ~bad).any():
            said = np.array([_STATUS.get(row[plan.status].strip(), 0) for row in rows.values()])
            end = read_times(plan.end)
            window = end.values - start
            tells = missing & (said > 0) & (window >= 0) & (window <= MAX_WINDOW * MICRO)
            tells &= ~(bad | times.missing | end.bad | end.missing)
            lines.state[at[tells]], lines.duration[at[tells]] = said[tells], window[tells]
            lines.size[at[tells]] = ~times.zoned[tells]
        return int(bad.sum()), errors

    def _read_times(self, cells: Cells, plan: Plan) -> Times:
        if plan.places == 6:  # seconds, which may have thousands separators
            read = NumberReader("comma" if plan.point == ord(",") else "point").floats(cells)
            micros = _microseconds(np.nan_to_num(read.values))
            return Times(cells, micros, read.missing, read.bad, "a time", np.ones(len(cells), bool))
        if self._times is None:
            self._times = TimeReader(self._options.date_order)
            examples = self._examples
            self._times.read(_as_cells(self._label, "date", examples, [0] * len(examples)))
        return self._times.read(cells)

    def _number_reader(self, role: str, layout: Layout) -> NumberReader:
        delimiter = "," if layout.delimiter == JSON else layout.delimiter
        return self._numbers.setdefault(role, NumberReader(self._options.decimal, delimiter))

    def _counts(self, cells: Cells, layout: Layout) -> Parsed:
        """The scanner took the plain numbers. One is put back, for they make 12.000 ambiguous."""
        values = pa.concat_arrays([cells.values, pa.array(["1"])])
        padded = Cells(cells.file, cells.name, values, np.append(cells.lines, 0))
        read = self._number_reader("bytes", layout).counts(padded)
        return Parsed(cells, read.values[:-1], read.missing[:-1], read.bad[:-1], read.expected)


def _fields(line: str, row: Row, layout: Layout) -> Row | None:
    """The fields of a record, or None for a management record or one of another Zeek log."""
    if "\0" in line:
        raise ValueError("there are zero bytes in the line")
    columns = layout.columns
    width = len(columns.names)
    # A delimiter at the end of the header, or of the rows, adds an empty field.
    if len(row) != width and "".join([*row[width:], *columns.names[len(row) :]]).strip():
        raise ValueError(f"expected {width} fields and found {len(row)}")
    if columns.protocol is not None and row[columns.protocol].strip() in _MANAGEMENT:
        return None
    row = [*row, *[""] * (width - len(row))]
    return row if columns.log is None or is_conn(row[columns.log].strip() or "conn") else None


def _microseconds(seconds: ArrayLike) -> Numbers:
    """What is out of range stays so, without overflowing."""
    return np.rint(np.clip(seconds, -1, LAST_SECOND) * MICRO).astype(np.int64)


def _out_of_range(plan: Plan) -> str:
    if plan.last_second == LAST_SECOND:
        return f"is not a time from 1970 to {LAST_YEAR}"
    return f"is not within {plan.last_second // 86_400:,} days of time 0, as the first rows are"
