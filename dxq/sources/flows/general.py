"""The general parser, for the lines that the scanner would not vouch for."""

from collections.abc import Sequence

import numpy as np
import pyarrow as pa
from numpy.typing import ArrayLike

from dxq.errors import InputError
from dxq.settings.flows import FlowOptions
from dxq.sources.flows.fields import LAST_SECOND, LAST_YEAR, MICRO
from dxq.sources.flows.layout import JSON, Layout, Row
from dxq.sources.flows.plan import (
    BLANK,
    FLOW,
    LOCAL,
    MAX_DURATION,
    MAX_DURATION_DAYS,
    NO_VALUE,
    UNUSED,
    Lines,
    Numbers,
    Plan,
)
from dxq.sources.text.cells import Cells, Mask, Parsed, shown
from dxq.sources.text.numbers import NumberReader
from dxq.sources.text.times import TimeReader, Times

_MANAGEMENT = ("man", "evt")


def as_cells(label: str, name: str, texts: Sequence[str], lines: ArrayLike) -> Cells:
    return Cells(label, name, pa.array(texts, pa.string()), np.asarray(lines, np.int64))


class GeneralParser:
    """Fills in the odd lines of a scan. It makes nothing heavy until it meets a record."""

    def __init__(self, label: str, options: FlowOptions, examples: Sequence[str]) -> None:
        self._label, self._options, self._examples = label, options, examples
        self._times: TimeReader | None = None
        self._numbers: dict[str, NumberReader] = {}

    @property
    def notes(self) -> list[str]:
        """What had to be assumed."""
        readers = (self._times, *self._numbers.values())
        return [note for reader in readers if reader for note in reader.notes]

    def parse(
        self, odd: dict[int, str], lines: Lines, first_line: int, layout: Layout, plan: Plan
    ) -> tuple[int, InputError | None]:
        """Parse lines by their index. Gives the number of bad ones, and the first one's error."""
        rows: dict[int, Row] = {}
        misfits: dict[int, str] = {}
        for index, line in odd.items():
            try:
                if layout.is_record(line) and (row := _fields(line, layout)):
                    rows[index] = row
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

        def cells(column: int) -> Cells:
            texts = [row[column] for row in rows.values()]
            return as_cells(self._label, layout.columns.names[column], texts, at + first_line)

        def refuse(parsed: Parsed, wrong: Mask, cause: str = "") -> None:
            if wrong.any():
                cause = cause or f"is not {parsed.expected}"
                errors.append(parsed.cells.error(int(wrong.argmax()), cause))
                bad[wrong] = True

        def given(parsed: Parsed) -> Numbers:
            refuse(parsed, parsed.bad | (parsed.missing & (not plan.gaps)))
            return np.where(parsed.bad | parsed.missing, 0, parsed.values)

        times = self._read_times(cells(plan.time), plan)
        start = given(times)
        refuse(times, (start < 0) | (start >= plan.last_second * MICRO), _out_of_range(plan))
        parts = [self._counts(cells(column), layout) for column in layout.columns.sizes]
        size = np.sum([given(part) for part in parts], axis=0)
        refuse(parts[0], size < 0, "takes the flow's bytes past 2^63")
        missing = times.missing | np.all([part.missing for part in parts], axis=0)

        if plan.length != UNUSED:
            if plan.ends:
                length: Parsed = self._read_times(cells(plan.length), plan)
                duration = np.where(length.missing | times.missing, 0, given(length) - start)
            else:
                length = self._number_reader("duration", layout).floats(cells(plan.length))
                duration = _microseconds(given(length))
            too_long = duration > MAX_DURATION * MICRO
            refuse(length, duration < 0, "makes the flow end before it starts")
            refuse(length, too_long, f"makes the flow last more than {MAX_DURATION_DAYS} days")
            lines.duration[at] = duration

        lines.start[at], lines.size[at] = start, size
        states = [BLANK, NO_VALUE, FLOW]
        lines.state[at] = np.select([bad, missing, times.zoned], states, LOCAL)
        return int(bad.sum()), errors

    def _read_times(self, cells: Cells, plan: Plan) -> Times:
        if plan.places == 6:  # seconds, which may have thousands separators
            read = NumberReader("comma" if plan.point == ord(",") else "point").floats(cells)
            micros = _microseconds(np.nan_to_num(read.values))
            return Times(cells, micros, read.missing, read.bad, "a time", np.ones(len(cells), bool))
        if self._times is None:
            self._times = TimeReader(self._options.date_order)
            examples = self._examples
            self._times.read(as_cells(self._label, "date", examples, [0] * len(examples)))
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


def _fields(line: str, layout: Layout) -> Row | None:
    """The fields of a record, or None for a management record."""
    if "\0" in line:
        raise ValueError("there are zero bytes in the line")
    columns, row = layout.columns, layout.split(line)
    width = len(columns.names)
    # A delimiter at the end of the header, or of the rows, adds an empty field.
    if len(row) != width and "".join([*row[width:], *columns.names[len(row) :]]).strip():
        raise ValueError(f"expected {width} fields and found {len(row)}")
    if columns.protocol is not None and row[columns.protocol].strip() in _MANAGEMENT:
        return None
    return [*row, *[""] * (width - len(row))]


def _microseconds(seconds: ArrayLike) -> Numbers:
    """What is out of range stays so, without overflowing."""
    return np.rint(np.clip(seconds, -1, LAST_SECOND) * MICRO).astype(np.int64)


def _out_of_range(plan: Plan) -> str:
    if plan.last_second == LAST_SECOND:
        return f"is not a time from 1970 to {LAST_YEAR}"
    return f"is not within {plan.last_second // 86_400:,} days of time 0, as the first rows are"
