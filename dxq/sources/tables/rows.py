"""A table's rows as arrays of values, times and groups."""

import re
import unicodedata
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dxq.errors import Ambiguous, InputError
from dxq.series import DAY, NO_TIME
from dxq.settings.tables import TableOptions
from dxq.sources.tables.checks import (
    called_total,
    is_stacked,
    label_columns,
    restart,
    without_footer,
    without_undated_totals,
)
from dxq.sources.tables.clock import ADVICE, Clock, Groups, months_of
from dxq.sources.tables.roles import MOST_KINDS, Roles, several_values
from dxq.sources.tables.summaries import Dated, are_summaries, is_on_grid, unmarked_totals
from dxq.sources.tables.table import MAX_ROWS, TOO_MANY_ROWS, Table
from dxq.sources.tables.values import ValueReader, Values, conversion
from dxq.sources.text.cells import (
    PADDING,
    Cells,
    Mask,
    Parsed,
    distinct,
    is_text,
    matches,
    shown,
)
from dxq.sources.text.header import SERIES_NAME, name_key
from dxq.sources.text.layout import unit_in
from dxq.sources.text.numbers import NumberReader
from dxq.sources.text.serials import month_start
from dxq.sources.text.times import PART_WHOLE, PART_ZERO
from dxq.sources.text.totals import find_totals

MAX_GROUPS = 250_000
MAX_VALUES = 200_000_000  # in all the chosen columns
BLANK_GROUP = "(blank)"

_MOST_SERIES = 5_000  # beyond which a column of labels is no longer followed
_MOST_UNITS = 100
_ENOUGH_LATE = 10  # numbers in a column that began empty, for it to be one of values

Errors = dict[int, InputError]  # each group's first bad cell


@dataclass
class Column:
    place: int
    values: Values  # NaN where missing or bad
    errors: Errors
    units: str
    notes: list[str]


@dataclass
class Rows:
    """In file order. Without `--by` there is one group, whose name is empty."""

    columns: list[Column]
    arrays: dict[str, NDArray[Any]]  # `lines`, and perhaps `times` (or NO_TIME) and `peak_codes`
    groups: Groups  # places in `names`
    names: list[str]
    calendar: str  # empty if the times are no dates
    notes: list[str]
    offsets: Mapping[int, int] = field(default_factory=dict)  # see Clock

    def drop(self, rows: NDArray[np.intp]) -> None:
        self.groups = np.delete(self.groups, rows)
        self.arrays = {name: np.delete(array, rows) for name, array in self.arrays.items()}
        for column in self.columns:
            column.values = np.delete(column.values, rows)


@dataclass
class _Batches:
    """Converts batches. An ambiguous one waits, for a later one may show how to read it.

    `convert` may give a small number for each cell as well, which is 0 where it gives none.
    """

    convert: Callable[[Any], tuple[Parsed, NDArray[Any] | None]]
    fill: float
    parts: dict[int, NDArray[Any]] = field(default_factory=dict)
    extras: dict[int, NDArray[Any]] = field(default_factory=dict)
    waiting: list[tuple[int, Any, Groups]] = field(default_factory=list)
    errors: Errors = field(default_factory=dict)

    def add(self, cells: Any, groups: Groups) -> None:
        batch = (len(self.parts) + len(self.waiting), cells, groups)
        try:
            self._convert(*batch)
        except Ambiguous:
            self.waiting.append(batch)

    def finish(self) -> tuple[NDArray[Any], NDArray[Any] | None]:
        for batch in self.waiting:
            self._convert(*batch)
        places, extras = sorted(self.parts), None
        if self.extras:
            extras = np.concatenate(
                [self.extras.get(p, np.zeros(len(self.parts[p]), np.int16)) for p in places]
            )
        return np.concatenate([self.parts.pop(place) for place in places]), extras

    def _convert(self, place: int, cells: Any, groups: Groups) -> None:
        parsed, extra = self.convert(cells)
        unknown = parsed.missing | parsed.bad
        self.parts[place] = (
            np.where(unknown, self.fill, parsed.values) if unknown.any() else parsed.values
        )
        if extra is not None and extra.any():
            self.extras[place] = extra.astype(np.int16)
        _blame(self.errors, groups, parsed.bad, parsed.error)


def _blame(errors: Errors, groups: Groups, bad: Mask, error: Callable[[int], InputError]) -> None:
    if len(rows := np.flatnonzero(bad)):
        for group, first in zip(*np.unique(groups[rows], return_index=True), strict=True):
            if group not in errors:
                errors[int(group)] = error(int(rows[first]))


def read_rows(table: Table, roles: Roles, options: TableOptions) -> Rows:
    delimiter, clock = table.layout.delimiter, Clock(options.date_order)
    readers = [
        ValueReader(NumberReader(options.decimal, delimiter, trace=True), options.missing)
        for _ in roles.values
    ]
    values, times = [_Batches(reader, np.nan) for reader in readers], _Batches(clock, NO_TIME)
    names: dict[str, int] = {"": 0} if roles.by is None else {}
    labels = {column: _Labels() for column in roles.labels}
    units, late = _Labels(), dict.fromkeys(roles.late, 0)
    notes: list[str] = []
    found: dict[str, list[NDArray[Any]]] = {
        "groups": [],
        "lines": [],
        "called": [],
        "peak_codes": [],
        "spans": [],
    }
    for cells, called in _batches(table, roles, notes):
        groups = (
            np.zeros(len(called), np.int32)
            if roles.by is None
            else _group_numbers(cells[roles.by], names)
        )
        if len(names) > MAX_GROUPS:
            cause = f"--by makes more groups than the limit of {MAX_GROUPS:,} in one file"
            raise InputError(table.file, cause)
        for column, batches in zip(roles.values, values, strict=True):
            batches.add(cells[column], groups)
        if roles.time:
            times.add(({part: cells[at] for part, at in roles.time.items()}, groups), groups)
        for column, label in labels.items():
            label.add(cells[column])
        if roles.unit is not None:
            units.add(cells[roles.unit])
        for column in late:
            late[column] += int(matches(cells[column].trimmed(), r"[-+]?\d[\d.,]*").sum())
        if roles.peak_codes is not None:
            found["peak_codes"].append(_peak_codes(cells[roles.peak_codes]))
        if roles.span is not None:
            found["spans"].append(NumberReader("point").floats(cells[roles.span]).values)
        found["groups"].append(groups)
        found["lines"].append(cells[roles.values[0]].lines)
        found["called"].append(called)
    if not found["lines"]:
        raise InputError(table.file, "there are no rows of data")
    if filled := [column for column, count in late.items() if count >= _ENOUGH_LATE]:
        raise several_values(table, sorted([*roles.values, *filled]))
    arrays = {name: np.concatenate(parts) for name, parts in found.items() if parts}
    groups, called = arrays.pop("groups"), arrays.pop("called")
    rows = Rows([], arrays, groups, list(names), "", notes, clock.offsets)
    for column, reader, batches in zip(roles.values, readers, values, strict=True):
        rows.columns.append(_column(table, rows, column, reader, batches))
    if 0 < len(units.names) <= _MOST_UNITS:
        _to_one_unit(table, rows, units)
    void, totals = np.zeros((2, len(groups)), bool)
    if table.in_text:
        totals[_totals(rows, called)] = True
    if roles.time:
        arrays["times"], beyond = times.finish()
        rows.calendar = "standard" if clock.reader.dated else ""
        if beyond is not None and beyond.max() > 0:
            void = _settle_calendar(table, rows, beyond.clip(0), times.errors)
        if rows.calendar == "standard":
            totals |= _summaries(table, rows, labels, beyond, totals)
        if beyond is not None:
            if ((beyond == PART_ZERO) & ~totals).any():
                clock.reader.notes.append("an unknown day or month was read as the first")
            cause = (
                f"the month, day or hour does not exist, and the row sums up no others. {ADVICE}"
            )
            _blame(
                times.errors,
                groups,
                (beyond == PART_WHOLE) & ~totals,
                lambda row: table.error(int(arrays["lines"][row]), cause),
            )
    for each in rows.columns:
        for group, error in times.errors.items():
            if (
                (other := each.errors.setdefault(group, error)) is not error
                and other.line
                and other.line == error.line
            ):
                cause = "neither a time nor a value: if another table begins here, save it apart"
                each.errors[group] = InputError(table.file, cause, error.line)
    notes[:0] = [
        *table.notes,
        *table.layout.notes,
        *roles.notes,
        *dict.fromkeys(clock.reader.notes),
    ]
    if count := np.count_nonzero(totals):
        place = f"{'line' if table.in_text else 'row'} {arrays['lines'][totals.argmax()]}"
        more = f", and {count - 1:,} more such" if count > 1 else ""
        notes.append(f"skipped {place}, which holds a summary of other values{more}")
    void |= totals
    if roles.by is None:
        notes += (stacked := _stacked(table, rows, labels, ~void))
    if void.any():
        rows.drop(np.flatnonzero(void))
    if roles.span is not None:
        notes += _gathered(
            table.layout.names[roles.span], rows.arrays.pop("spans"), rows.columns[0].values
        )
    if roles.by is None and not stacked and options.time_column != "none":
        _check_one_series(table, rows)
    return rows


def _batches(
    table: Table, roles: Roles, notes: list[str]
) -> Iterator[tuple[dict[int, Cells], Mask]]:
    """The cells of the columns that have a role, and which rows are labelled as totals."""
    used = (*roles.values, roles.by, *roles.time.values(), *roles.labels, roles.peak_codes)
    used += (roles.unit, roles.span, *roles.late)
    columns = list(dict.fromkeys(column for column in used if column is not None))
    labels = label_columns(table, roles.values[0]) if table.in_text else []
    batches = table.read([*columns, *labels])
    time, count = next(iter(roles.time.values()), None), 0
    for batch in without_footer(batches, len(labels), notes) if labels else batches:
        if (count := count + len(batch)) > MAX_ROWS:
            raise InputError(table.file, TOO_MANY_ROWS)
        if count * len(roles.values) > MAX_VALUES:
            raise InputError(
                table.file, f"the columns hold more values than the limit of {MAX_VALUES:,}"
            )
        if labels and time is not None:
            batch = without_undated_totals(batch, columns.index(time), notes)
        if len(batch):
            # A group called total is a unit of its own, and spoils no other.
            pairs = zip(labels, batch.columns[len(columns) :], strict=True)
            called = called_total([c for at, c in pairs if at not in (roles.by, time)], len(batch))
            yield dict(zip(columns, batch.columns, strict=False)), called


def _check_one_series(table: Table, rows: Rows) -> None:
    """Files of two stations may have been joined, with no column that tells them apart."""
    advice = (
        "Save each series in a file of its own, give --by if a column names them, "
        "or pool them with --time-column none and --per-period"
    )
    if table.strangers:
        line, text = min(table.strangers)
        cause = f"another series begins here, with {shown(text)}"
        raise table.error(line, f"{cause}. {advice}", Ambiguous)
    if not rows.calendar or any(column.errors for column in rows.columns):
        return
    if row := restart(rows.columns[0].values, rows.arrays["times"]):
        cause = "the times start over here, with other values"
        raise table.error(int(rows.arrays["lines"][row]), f"{cause}. {advice}", Ambiguous)


def _column(table: Table, rows: Rows, place: int, reader: ValueReader, batches: _Batches) -> Column:
    layout, notes = table.layout, list[str]()
    values, marks = batches.finish()
    name = layout.names[place]
    stated = unit_in(name) or (layout.units[place] if layout.units else "")
    units, wrong = reader.settle(values, marks, stated, notes)
    if wrong and marks is not None:

        def error(row: int) -> InputError:
            ending, cause = wrong[int(marks[row])]
            cell = shown(f"{values[row]:.15g} {ending}".strip())
            return table.error(
                int(rows.arrays["lines"][row]), f"{cell} in column {shown(name)} {cause}"
            )

        _blame(
            batches.errors, rows.groups, np.isin(marks, list(wrong)) & (np.abs(values) > 0), error
        )
    return Column(place, values, batches.errors, units or stated, notes)


def _totals(rows: Rows, called: Mask) -> NDArray[np.intp]:
    """In a wide table, a row of totals shows in any of the first columns."""
    found = (find_totals(column.values, called) for column in rows.columns[:5])
    return max(found, key=len)


def _summaries(
    table: Table, rows: Rows, labels: Mapping[int, "_Labels"], beyond: Any, totals: Mask
) -> Mask:
    """The rows that sum up a period, marked by a label, by a month such as 13, or by their time."""
    times, found = rows.arrays["times"], np.zeros(len(totals), bool)
    for column in () if is_on_grid(times) else rows.columns[:5]:
        dated = Dated(column.values, times, rows.groups, ~np.isnan(column.values))
        dated.known[times == NO_TIME] = False
        if beyond is not None and are_summaries(dated, beyond < 0, beyond >= 0):
            found |= beyond < 0
        for place, label in labels.items():
            if not 1 < len(label.names) <= MOST_KINDS:
                continue
            kinds = np.concatenate(label.parts)
            usual = np.bincount(kinds[dated.known], minlength=1).argmax()
            is_noaa = name_key(table.layout.names[place]) == "reporttype" and len(rows.columns) == 1
            for name, kind in label.names.items():
                is_declared = is_noaa and name in ("SOD", "SOM")  # summary of the day, or month
                if kind != usual and (
                    is_declared or are_summaries(dated, kinds == kind, kinds == usual)
                ):
                    found |= kinds == kind
        dated.known[found | totals] = False
        found |= unmarked_totals(dated)
    return found


def _settle_calendar(table: Table, rows: Rows, beyond: NDArray[Any], errors: Errors) -> Mask:
    """Days such as 30 February are a climate model's, errors, or padding, which is returned."""
    times, lines = rows.arrays["times"], rows.arrays["lines"]
    known = times != NO_TIME
    odd = known & (beyond > 0)
    months = months_of(np.where(known, times, 0))
    within = np.where(known, times, 0) - month_start(months) + beyond.astype(np.int64) * DAY
    is_filled = np.logical_or.reduce([~np.isnan(column.values) for column in rows.columns])
    if (odd & is_filled).any() and within.max() < 30 * DAY and (within[odd] >= 29 * DAY).any():
        times[known] = (months * 30 * DAY + within)[known]
        rows.calendar = "360_day"
        rows.notes.append("the dates are those of a calendar of 360 days")
        return np.zeros(len(times), bool)
    # Tables of 31 days a month fill the spare ones with a code, which is negative or all nines.
    for column in rows.columns:
        spare = np.unique(column.values[odd & ~np.isnan(column.values)])
        if len(spare) > 1 or any(
            code >= 0 and not re.match(r"9\.?9\.?9", str(code)) for code in spare
        ):

            def error(row: int) -> InputError:
                day = f"{np.datetime64(int(months[row]), 'M')}-{within[row] // DAY + 1}"
                return table.error(int(lines[row]), f"{day!r} is not a date. {ADVICE}")

            _blame(errors, rows.groups, odd & ~np.isnan(column.values), error)
    rows.notes.append(f"skipped {odd.sum():,} rows without a value on days that their month lacks")
    return odd


def _group_numbers(cells: Cells, names: dict[str, int]) -> Groups:
    found, index = distinct(
        cells.values if is_text(cells.values) and not cells.values.null_count else cells.trimmed()
    )
    # An accent is the same accent whether it is stored with its letter or after it.
    found = [unicodedata.normalize("NFC", name.strip(PADDING)) or BLANK_GROUP for name in found]
    return np.array([names.setdefault(name, len(names)) for name in found], np.int32)[index]


@dataclass
class _Labels:
    names: dict[str, int] = field(default_factory=dict)
    parts: list[NDArray[np.int16]] = field(default_factory=list)

    def add(self, cells: Cells) -> None:
        if len(self.names) <= _MOST_SERIES:
            self.parts.append(_group_numbers(cells, self.names).astype(np.int16))


def _to_one_unit(table: Table, rows: Rows, units: _Labels) -> None:
    """Convert each group's values to its commonest unit. A blank unit is that one."""
    [column], names, own = rows.columns, list(units.names), np.concatenate(units.parts)
    tells = (np.abs(column.values) > 0) & (own != units.names.get(BLANK_GROUP, -1))
    counts = np.zeros((len(rows.names), len(names)), np.int32)
    np.add.at(counts, (rows.groups[tells], own[tells]), 1)
    usual = counts.argmax(axis=1)[rows.groups]
    factors = np.array([[conversion(unit, target) for target in names] for unit in names])
    factor = np.where(tells, factors[own, usual], 1.0)

    def error(row: int) -> InputError:
        cause = f"the unit is {shown(names[own[row]])}, and {shown(names[usual[row]])} in most rows"
        return table.error(int(rows.arrays["lines"][row]), f"{cause}: keep them apart with --by")

    _blame(column.errors, rows.groups, np.isnan(factor), error)
    if converted := np.count_nonzero((factor != 1) & ~np.isnan(factor)):
        column.values = column.values * factor
        column.notes.append(f"{converted:,} of the values were converted to the commonest unit")
    if len(targets := np.unique(usual[tells])) == 1:
        column.units = names[targets[0]]


def _stacked(table: Table, rows: Rows, labels: Mapping[int, _Labels], kept: Mask) -> list[str]:
    times = rows.arrays.get("times")
    for column, label in labels.items():
        if not 1 < len(label.names) <= min(_MOST_SERIES, len(kept) / 5):
            continue
        own, name = np.concatenate(label.parts), table.layout.names[column]
        known = kept & np.logical_or.reduce([~np.isnan(each.values) for each in rows.columns])
        if (count := np.count_nonzero(np.bincount(own[known]))) < 2:
            continue
        known = kept if times is None else kept & (times != NO_TIME)
        if SERIES_NAME.fullmatch(name_key(name)) or (
            times is not None and known.sum() > 2 * count and is_stacked(own[known], times[known])
        ):
            option = name if re.fullmatch(r"[\w.-]+", name) else shown(name or str(column + 1))
            return [
                f"the rows of {count:,} series were pooled: give --by {option} for an answer each"
            ]
    return []


def _gathered(name: str, spans: Values, values: Values) -> list[str]:
    """A gauge that was not read over a weekend has three days' rain on Monday."""
    known = (spans > 0) & ~np.isnan(values)
    longer = known & (spans > np.median(spans[known])) if known.any() else known
    if not longer.any():
        return []
    return [
        f"{longer.sum():,} of the values, up to {values[longer].max():.10g}, cover a longer time "
        f"than the others, as {shown(name)} says: they were kept, so upper levels may be too high"
    ]


def _peak_codes(cells: Cells) -> NDArray[np.int16]:
    """A bit for each digit among a peak's codes."""
    found, index = distinct(cells.trimmed())
    digits = (set(re.findall(r"[1-9]", codes)) for codes in found)
    return np.array([sum(1 << int(digit) for digit in each) for each in digits], np.int16)[index]
