"""A table's rows as arrays of values, times and groups."""

import unicodedata
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np
import pyarrow.compute as pc
from numpy.typing import NDArray

from dxq.errors import Ambiguous, InputError
from dxq.settings.tables import TableOptions
from dxq.sources.tables.roles import Roles
from dxq.sources.tables.table import MAX_ROWS, TOO_MANY_ROWS, Table
from dxq.sources.tables.totals import (
    called_total,
    find_totals,
    label_columns,
    without_footer,
    without_undated_totals,
)
from dxq.sources.tables.values import common_unit, read_values
from dxq.sources.text.batches import Batch
from dxq.sources.text.cells import Cells, Parsed, is_missing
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
    units: str  # as the cells give them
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
    unit = common_unit(table.sample(roles.value))
    values = _Column(partial(read_values, numbers, unit, options.missing), np.nan)
    times = _Column(partial(_times, clock), NO_TIME)
    names: dict[str, int] = {"": 0} if roles.by is None else {}
    notes: list[str] = []
    by_name = None if roles.by is None else table.layout.names[roles.by]
    groups, lines, called = [], [], []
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
        if table.in_text:
            # A group called total is a unit of its own, and spoils no other.
            labels = [cells for cells in others[len(roles.time) :] if cells.name != by_name]
            called.append(called_total(labels, len(batch)))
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
        unit or numbers.symbol.upper(),
        [*table.notes, *table.layout.notes, *roles.notes, *numbers.notes, *clock.notes, *notes],
    )
    if numbers.traces:
        rows.notes.append("T, for a trace, was read as 0")
    return _without(rows, find_totals(rows.values, np.concatenate(called))) if called else rows


def _batches(table: Table, roles: Roles, notes: list[str]) -> Iterator[Batch]:
    """The value, the group if any, the time's parts, and the columns that may label a total."""
    columns = [roles.value, *([] if roles.by is None else [roles.by]), *roles.time]
    if table.in_text:
        labels = label_columns(table, roles.value)
        batches = without_footer(table.read([*columns, *labels]), len(labels), notes)
    else:
        batches = table.read(columns)
    count = 0
    for batch in batches:
        if (count := count + len(batch)) > MAX_ROWS:
            raise InputError(table.file, TOO_MANY_ROWS)
        if table.in_text and roles.time:
            batch = without_undated_totals(batch, columns.index(roles.time[0]), notes)
        if len(batch):
            yield batch


def _without(rows: Rows, totals: NDArray[np.intp]) -> Rows:
    if not len(totals):
        return rows
    more = f", and {len(totals) - 1:,} more such" if len(totals) > 1 else ""
    note = f"passed over line {rows.lines[totals[0]]}, which holds a sum of other values{more}"
    return replace(
        rows,
        values=np.delete(rows.values, totals),
        times=None if rows.times is None else np.delete(rows.times, totals),
        groups=np.delete(rows.groups, totals),
        lines=np.delete(rows.lines, totals),
        notes=[*rows.notes, note],
    )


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
