"""The source behind `dxq series`."""

import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from urllib.parse import unquote

import numpy as np
from numpy.typing import NDArray

from dxq.check import Code, among_usual_codes, equal_to, find_codes
from dxq.errors import Ambiguous, InputError
from dxq.series import Series
from dxq.settings.tables import TableOptions
from dxq.sources.base import InputFile, Piece
from dxq.sources.tables.roles import Roles, find_roles
from dxq.sources.tables.rows import Column, Rows, read_rows
from dxq.sources.tables.sample import COLUMNS, join
from dxq.sources.tables.table import Table, open_table
from dxq.sources.tables.values import Values
from dxq.sources.text.archives import Content, read_contents
from dxq.sources.text.cells import shown
from dxq.sources.text.header import name_key

_ENDINGS = re.compile(r"(?<=.)(?:\.[a-z][a-z0-9]{0,6})??(?:\.(?:gz|bz2|xz|zstd?))?$", re.IGNORECASE)
_ENOUGH_TO_JUDGE = 30  # values in a group, for a code to stand apart from them

Members = NDArray[np.intp] | slice


@dataclass(frozen=True)
class Part:
    """One group's rows of one column."""

    unit: str
    column: Column
    rows: Members
    read: Piece | InputError


@dataclass(frozen=True)
class TableSource:
    options: TableOptions
    needs_times: bool = False  # rows without one are left out, as a monitor must

    @property
    def columns(self) -> Mapping[str, type]:
        return COLUMNS

    @property
    def period(self) -> str:
        return "year"

    def unit_name(self, file: InputFile) -> str:
        return self._unit_name(file.label)

    def read(self, file: InputFile, threads: int) -> Iterator[Piece]:
        return read_contents(file, threads, partial(self._read, threads=threads), self._unit_name)

    def merge(self, unit: str, pieces: Sequence[Piece], earlier: Sequence[Piece]) -> Series:
        return join(unit, pieces, self.options, self.needs_times)

    def _read(self, content: Content, threads: int) -> Iterator[Piece]:
        with open_table(content, self.options, threads) as table:
            roles = self.roles(table)
            rows = read_rows(table, roles, self.options)
        for part in self.split(table, roles, rows):
            if isinstance(part.read, Piece):
                yield part.read
            elif roles.by is None and not roles.wide:
                raise part.read
            else:
                yield Piece(part.unit, table.file, error=str(part.read))

    def roles(self, table: Table) -> Roles:
        options = self.options
        if options.by and table.layout.find(options.by) is None and self._partition(table.file):
            options = options.model_copy(update={"by": None})
        return find_roles(table, options)

    def split(self, table: Table, roles: Roles, rows: Rows) -> Iterator[Part]:
        layout, members = table.layout, _members(rows)
        shared = {name: array for name, array in rows.arrays.items() if name != "lines"}
        time = " + ".join(filter(None, (layout.names[column] for column in roles.time.values())))
        for column in rows.columns:
            name = layout.names[column.place] or str(column.place + 1)
            facts = {
                "column": name,
                "named": layout.has_header,
                "wide": roles.wide,
                "time_column": time,
                "calendar": rows.calendar,
                "units": column.units,
                "notes": [*rows.notes, *column.notes, *_rejected_years(table)],
            }
            codes = _Codes(table, rows, column, self.options.not_missing)
            for group, own in enumerate(members):
                if not len(values := column.values[own]):
                    continue  # its only rows were totals
                unit = rows.names[group] or self._unit_name(table.file)
                if roles.wide:
                    unit = f"{unit}/{name}" if self.options.by else name
                try:
                    if group in column.errors:
                        raise column.errors[group]
                    values, notes = codes.without(values, own)
                except InputError as error:
                    yield Part(unit, column, own, error)
                    continue
                arrays = {"values": values} | {key: array[own] for key, array in shared.items()}
                more: dict[str, object] = {"codes": notes} if notes else {}
                more |= {"minutes_east": rows.offsets[group]} if group in rows.offsets else {}
                piece = Piece(unit, table.file, arrays, facts | more)
                yield Part(unit, column, own, piece)

    def _unit_name(self, label: str) -> str:
        return self._partition(label) or _ENDINGS.sub("", label.rsplit("/", 1)[-1], count=1)

    def _partition(self, label: str) -> str | None:
        """The group of a file in a folder such as `site=A`, as partitioned data sets have."""
        for folder in reversed(label.split("/")[:-1] if self.options.by else ()):
            key, _, value = folder.partition("=")
            if value and name_key(key) == name_key(self.options.by or ""):
                return unquote(value)
        return None


def _members(rows: Rows) -> list[Members]:
    """Each group's rows."""
    groups, count = rows.groups, len(rows.names)
    ends = np.cumsum(np.bincount(groups, minlength=count)).tolist()
    spans = map(slice, [0, *ends], ends)
    if (groups[1:] >= groups[:-1]).all():
        return list(spans)
    # Sixteen bits are sorted by counting, several times faster.
    order = np.argsort(groups.astype(np.uint16) if count < 1 << 16 else groups, kind="stable")
    return [order[span] for span in spans]


def _rejected_years(table: Table) -> list[str]:
    """The UK's National River Flow Archive lists these above a gauge's annual maxima."""
    found = re.search(r"\[AM Rejected]\n([\d,\s]+)", "\n".join(table.layout.above[:200]))
    years = ", ".join(dict.fromkeys(re.findall(r"\d{4}", found[1]))) if found else ""
    return [f"the file lists water years as rejected ({years}), and they were kept"] * bool(years)


class _Codes:
    """Finds a column's codes for a missing value, in the whole file and in each group."""

    def __init__(self, table: Table, rows: Rows, column: Column, real: Sequence[float]) -> None:
        self._table, self._lines, self._real = table, rows.arrays["lines"], real
        self._name = shown(table.layout.names[column.place])
        self._is_usual = among_usual_codes(column.values)
        self._has_groups = len(rows.names) > 1
        self._overall = find_codes(column.values, real, column.values[self._is_usual])

    def without(self, values: Values, own: Members) -> tuple[Values, list[str]]:
        """Drop the codes that are beyond doubt, and ask about any other."""
        codes, notes = self._overall, []
        if self._has_groups and len(values) >= _ENOUGH_TO_JUDGE:
            codes = codes + find_codes(values, self._real, values[self._is_usual[own]])
        for code in codes:
            if not len(lines := self._lines[own][found := equal_to(values, code.value)]):
                continue
            number, count = f"{code.value:.15g}", f" ({len(lines):,} times)" * (len(lines) > 1)
            if code.is_sure or self._is_declared(code):
                values = np.where(found, np.nan, values)
                notes.append(
                    f"{number}{count} was dropped as a code for a missing value (see --not-missing)"
                )
                continue
            cause = (
                f"{number} in column {self._name}{count} looks like a code for a missing value: "
                f"give --missing {number} to drop it, or --not-missing {number} if it is real"
            )
            raise self._table.error(int(lines[0]), cause, Ambiguous)
        return values, notes

    def _is_declared(self, code: Code) -> bool:
        """Whether the notes above the table name this very number, and not as its extreme."""
        return abs(code.value) >= 99 and any(
            float(number.replace(",", ".")) == code.value
            for line in self._table.layout.above[-500:]
            if not re.search(r"(?i)m(ax|in)|peak|high|low|range|record", line)
            for number in re.findall(r"-?\d{1,20}(?:[.,]\d+)?", line)
            if number[0] == "-" or "999" in number
        )
