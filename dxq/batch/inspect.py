"""`dxq inspect`: how a table is understood, and its most extreme rows. It writes nothing."""

import os
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import islice

import numpy as np

from dxq.batch.discover import discover
from dxq.batch.progress import Progress
from dxq.batch.run import Run
from dxq.errors import InputError, NotData, UsageError
from dxq.series import DAY, NO_TIME, Series
from dxq.settings.job import Job
from dxq.settings.running import Inputs
from dxq.settings.tables import TableOptions
from dxq.sources.base import InputFile, Piece
from dxq.sources.tables.roles import Roles
from dxq.sources.tables.rows import Rows, read_rows
from dxq.sources.tables.source import Part, TableSource
from dxq.sources.tables.table import Table, open_table
from dxq.sources.text.archives import Content, read_contents
from dxq.store.folder import ResultFolder
from dxq.timeline import time_text

MAX_TABLES = 10
_UNITS = 5  # of a table, that are shown in full
_COLUMNS = 40
_ROWS = 5  # at each end
_DELIMITERS = {",": "commas", ";": "semicolons", "\t": "tabs", " ": "spaces"}
_KINDS = {"number": "numbers", "quantity": "numbers", "time": "times", "missing": "empty"}


@dataclass(frozen=True)
class Title:
    file: str


@dataclass(frozen=True)
class Listing:
    header: Sequence[str]
    rows: Sequence[Sequence[str]]
    left: Sequence[str]


@dataclass(frozen=True)
class Inspection(Run):
    """`failed` counts the files and units that `dxq series` would refuse."""

    parts: tuple[str | Title | Listing, ...] = ()


class _Inspector:
    def __init__(self, options: TableOptions) -> None:
        self.parts: list[str | Title | Listing] = []
        self.failed = self.tables = 0
        self._source = TableSource(options)

    def refuse(self, cause: object, label: str = "") -> None:
        self.failed += 1
        self.parts.append(_refusal(cause, label))

    def file(self, file: InputFile) -> None:
        try:
            for piece in read_contents(file, 1, self._content, str):  # only errors come
                self.refuse(piece.error)
        except NotData as error:
            self.parts.append(f"Skipped: {error.cause}")
        except InputError as error:
            self.refuse(error)

    def _content(self, content: Content) -> Iterator[Piece]:
        self.tables += 1
        if self.tables > MAX_TABLES:
            return iter(())
        self.parts += [""] * bool(self.parts) + [Title(content.label)]
        try:
            with open_table(content, self._source.options, 1) as table:
                roles = None
                try:
                    roles = self._source.roles(table)
                finally:
                    self._layout(table, roles)
                self._units(table, roles, read_rows(table, roles, self._source.options))
        except NotData as error:
            self.parts.append(f"Skipped: {error.cause}")
        except InputError as error:
            self.refuse(error, content.label)
        return iter(())

    def _layout(self, table: Table, roles: Roles | None) -> None:
        layout = table.layout
        if table.in_text:
            delimiter = _DELIMITERS.get(layout.delimiter, repr(layout.delimiter))
            fields = f", separated by {delimiter}" if len(layout.names) > 1 else ""
            header = "below a header" if layout.has_header else "with no header"
            self.parts.append(f"Rows begin at line {layout.skip_lines + 1}, {header}{fields}.")
        uses: dict[int | None, str] = {}
        if roles:
            uses = {c: "time" if part == "stamp" else part for part, c in roles.time.items()}
            uses |= dict.fromkeys(roles.values, "values") | {roles.by: "groups"}
        shown = [c for c in range(len(layout.names)) if c < _COLUMNS or uses.get(c) == "values"]
        rows = [
            [
                str(column + 1),
                layout.names[column][:40] * layout.has_header,
                _KINDS.get(table.kinds[column], "text"),
                uses.get(column, ""),
                "  ".join(cell[:25] for cell in islice(filter(None, table.sample(column)), 3)),
            ]
            for column in shown[: _COLUMNS + _UNITS]
        ]
        header_row = ("", "column", "holds", "used as", "first cells")
        self.parts.append(Listing(header_row, rows, header_row[1:]))
        if more := len(layout.names) - len(rows):
            self.parts.append(f"... and {more:,} more columns")

    def _units(self, table: Table, roles: Roles, rows: Rows) -> None:
        count = refused = 0
        for count, part in enumerate(self._source.split(table, roles, rows), 1):
            try:
                if isinstance(part.read, InputError):
                    raise part.read
                lines = _understood(self._source.merge(part.unit, [part.read], ()))
                is_shown = count <= _UNITS
            except InputError as error:
                refused += 1
                lines, is_shown = [_refusal(error, table.file, f" {part.unit}")], refused <= _UNITS
            if is_shown:
                self.parts += ["", *lines, *_extremes(table, rows, part)]
        self.failed += refused
        if count > _UNITS:
            self.parts += ["", f"{count:,} units in all, of which {refused:,} would be refused."]


def _refusal(cause: object, label: str, unit: str = "") -> str:
    return f"Refused{unit}: {str(cause).removeprefix(label).lstrip(':, ')}"


def _understood(series: Series) -> list[str]:
    facts, units = series.attributes, f" in {series.units}" if series.units else ""
    count = np.count_nonzero(series.usable())
    values = f"{series.name}: {count:,} values of {facts['column']!r}{units}"
    lines = [values + f", and {facts['n_missing']:,} missing" * bool(facts["n_missing"])]
    times = [f"from {facts['time_column']!r}" if facts["time_column"] else "none"]
    if "first_time" in facts:
        ends = (facts[end].removesuffix("T00:00:00") for end in ("first_time", "last_time"))
        times += [" to ".join(ends), f"spacing {facts['spacing']}" * bool(facts["spacing"])]
    rate = f"values per year {series.per_period:,.7g}" if series.per_period else ""
    times.append(rate or "values per year unknown (see --per-period)")
    lines.append(f"Times: {'; '.join(filter(None, times))}")
    lines += [f"Flags: {', '.join(series.flags)}"] * bool(series.flags)
    return lines + [f"Note: {note}" for note in series.notes]


def _extremes(table: Table, rows: Rows, part: Part) -> list[Listing]:
    """The largest and the smallest values, as the file has them."""
    own, read = part.rows, part.read
    values = read.arrays["values"] if isinstance(read, Piece) else part.column.values[own]
    known = np.flatnonzero(~np.isnan(values))
    times = rows.arrays["times"][own] if rows.calendar else None
    lines, cells = rows.arrays["lines"][own], []
    for ranked in (-values[known], values[known]) if len(known) else ():
        bound = np.partition(ranked, last := min(_ROWS, len(ranked)) - 1)[last]
        near = np.flatnonzero(ranked <= bound)
        cells.append(
            [
                [f"{values[row]:.12g}", _time(times, row, rows.calendar), str(lines[row])]
                for row in known[near[np.argsort(ranked[near], kind="stable")[:_ROWS]]]
            ]
        )
    place = "line" if table.in_text else "row"
    header = ["largest", "time", place, "   smallest", "time", place]
    kept = [at for at, name in enumerate(header) if name != "time" or times is not None]
    body = [[[*high, *low][at] for at in kept] for high, low in zip(*cells, strict=True)]
    return [Listing([header[at] for at in kept], body, ["time"])] if body else []


def _time(times: np.ndarray | None, row: int, calendar: str) -> str:
    if times is None or times[row] == NO_TIME:
        return ""
    return time_text(int(times[row]), calendar)[: 19 if (times[:100] % DAY).any() else 10]


def run_inspect(job: Job, progress: Progress) -> Inspection:
    found = discover(job[Inputs].paths, ResultFolder(os.devnull))
    if not found.files:
        raise UsageError("; ".join(found.empty))
    inspector = _Inspector(job[TableOptions])
    for file in found.files[:MAX_TABLES]:
        inspector.file(file)
    parts = inspector.parts + [f"Skipped: {why}" for why in found.empty]
    if max(inspector.tables, len(found.files)) > MAX_TABLES:
        parts += ["", f"Only the first {MAX_TABLES} tables are shown."]
    return Inspection("", inspector.failed, parts=tuple(parts))
