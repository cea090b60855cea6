"""A table's rows as arrays of values, times and groups."""

import unicodedata
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from dxq.errors import Ambiguous, InputError
from dxq.settings.tables import TableOptions
from dxq.sources.tables.codes import equal_to
from dxq.sources.tables.footer import ends_in_total, without_footer
from dxq.sources.tables.roles import Roles
from dxq.sources.tables.table import MAX_ROWS, TOO_MANY_ROWS, Table
from dxq.sources.text.batches import Batch
from dxq.sources.text.cells import Cells, Parsed, is_missing, is_text
from dxq.sources.text.numbers import NumberReader
from dxq.sources.text.times import TimeReader

MAX_GROUPS = 250_000
BLANK_GROUP = "(blank)"
NO_TIME = np.iinfo(np.int64).min


@dataclass
class Rows:
    """In file order. Without `--by` there is one group, whose name is empty."""

    values: NDArray[np.float64]  # NaN where missing or bad
    times: NDArray[np.int64] | None  # microseconds, or NO_TIME
    groups: NDArray[np.int32]  # places in `names`
    lines: NDArray[np.int64]
    names: list[str]
    errors: dict[int, InputError]  # each group's first bad cell
    dated: bool
    symbol: str
    notes: list[str]


@dataclass
class _Column:
    """Converts batches. An ambiguous one waits, for a later one may show how to read it."""

    convert: Callable[[Cells], Parsed]
    fill: float
    parts: dict[int, NDArray] = field(default_factory=dict)
    waiting: list[tuple[int, Cells, NDArray[np.int32]]] = field(default_factory=list)
    errors: dict[int, InputError] = field(default_factory=dict)

    def add(self, cells: Cells, groups: NDArray[np.int32]) -> None:
        batch = (len(self.parts) + len(self.waiting), cells, groups)
        try:
            self._convert(*batch)
        except Ambiguous:
            self.waiting.append(batch)

    def finish(self) -> NDArray:
        for batch in self.waiting:
            self._convert(*batch)
        return np.concatenate([self.parts.pop(place) for place in sorted(self.parts)])

    def _convert(self, place: int, cells: Cells, groups: NDArray[np.int32]) -> None:
        parsed = self.convert(cells)
        self.parts[place] = np.where(parsed.missing | parsed.bad, self.fill, parsed.values)
        bad = np.flatnonzero(parsed.bad)
        for group, first in zip(*np.unique(groups[bad], return_index=True), strict=True):
            if group not in self.errors:
                self.errors[int(group)] = parsed.error(int(bad[first]))


def read_rows(table: Table, roles: Roles, options: TableOptions) -> Rows:
    numbers = NumberReader(options.decimal, table.layout.delimiter, trace=True)
    clock = TimeReader(options.date_order, coarse=True)
    values = _Column(lambda cells: _values(numbers, cells, options.missing), np.nan)
    times = _Column(lambda cells: _times(clock, cells), NO_TIME)
    names: dict[str, int] = {"": 0} if roles.by is None else {}
    notes: list[str] = []
    groups, lines = [], []
    for batch in _batches(table, roles, notes):
        cells, *others = batch.columns
        if roles.by is None:
            groups.append(np.zeros(len(batch), np.int32))
        else:
            groups.append(_group_numbers(others.pop(0), names))
        lines.append(cells.lines)
        values.add(cells, groups[-1])
        if roles.time:
            times.add(_as_one(others[: len(roles.time)]), groups[-1])
    if not lines:
        raise InputError(table.file, "there are no rows of data")
    rows = Rows(
        values.finish(),
        times.finish() if roles.time else None,
        np.concatenate(groups),
        np.concatenate(lines),
        list(names),
        times.errors | values.errors,
        clock.dated,
        numbers.symbol,
        [*table.notes, *table.layout.notes, *roles.notes, *numbers.notes, *clock.notes, *notes],
    )
    if numbers.traces:
        rows.notes.append("T, for a trace, was read as 0")
    return _without_total(rows) if table.in_text and ends_in_total(rows.values) else rows


def _batches(table: Table, roles: Roles, notes: list[str]) -> Iterator[Batch]:
    """The value, the group if any, the time's parts, and the column that may label a total."""
    columns = [roles.value, *([] if roles.by is None else [roles.by]), *roles.time]
    label = 0 if roles.value or "word" not in table.kinds else list(table.kinds).index("word")
    if table.in_text:
        batches = without_footer(table.read([*columns, label]), notes)
    else:
        batches = table.read(columns)
    count = 0
    for batch in batches:
        if (count := count + len(batch)) > MAX_ROWS:
            raise InputError(table.file, TOO_MANY_ROWS)
        if len(batch):
            yield batch


def _without_total(rows: Rows) -> Rows:
    note = f"passed over line {rows.lines[-1]}, which holds the sum of the other values"
    times = None if rows.times is None else rows.times[:-1]
    kept = replace(rows, values=rows.values[:-1], groups=rows.groups[:-1], lines=rows.lines[:-1])
    return replace(kept, times=times, notes=[*rows.notes, note])


def _values(reader: NumberReader, cells: Cells, codes: Sequence[str]) -> Parsed:
    if codes and is_text(cells.values):
        coded = pc.is_in(cells.plain(), pa.array([code.lower() for code in codes]))
        cells = replace(cells, values=pc.if_else(coded, "", cells.values))
    parsed = reader.floats(cells)
    missing = parsed.missing
    for code in codes:
        with suppress(ValueError):  # a word, which is gone already
            missing = missing | equal_to(parsed.values, float(code))
    expected = "a finite number. If it marks a missing value, give it to --missing"
    return replace(parsed, missing=missing, expected=expected)


def _times(reader: TimeReader, cells: Cells) -> Parsed:
    parsed = reader.read(cells)
    advice = "To read the values without times, give --time-column none"
    return replace(parsed, expected=f"{parsed.expected}. {advice}")


def _as_one(parts: Sequence[Cells]) -> Cells:
    """Join a date and a clock, or a year, month, day, hour and minute."""
    if len(parts) == 1:
        return parts[0]
    first, *rest = (part.trimmed() for part in parts)
    if len(rest) > 2:
        minute = pc.utf8_lpad(rest[3], 2, "0") if len(rest) > 3 else "00"
        rest[2:] = [pc.binary_join_element_wise(rest[2], minute, ":")]
    joined = pc.utf8_rtrim(pc.binary_join_element_wise(first, *rest, " "), " ")
    absent = is_missing(parts[0].plain())
    name = " + ".join(part.name for part in parts)
    return replace(parts[0], name=name, values=pc.if_else(absent, "", joined))


def _group_numbers(cells: Cells, names: dict[str, int]) -> NDArray[np.int32]:
    encoded = cells.trimmed().dictionary_encode()
    # An accent is the same accent whether it is stored with its letter or after it.
    found = [unicodedata.normalize("NFC", name) for name in encoded.dictionary.to_pylist()]
    numbers = [names.setdefault(name or BLANK_GROUP, len(names)) for name in found]
    if len(names) > MAX_GROUPS:
        cause = f"--by makes more groups than the limit of {MAX_GROUPS:,} in one file"
        raise InputError(cells.file, cause)
    return np.asarray(np.array(numbers, np.int32)[encoded.indices.to_numpy()])
