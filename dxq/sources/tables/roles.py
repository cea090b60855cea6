"""Which columns hold the values, the times and the groups."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from dxq.errors import Ambiguous, InputError
from dxq.settings.tables import TableOptions
from dxq.sources.tables.table import Table
from dxq.sources.text.cells import shown
from dxq.sources.text.header import CLOCK, kind_of, name_key
from dxq.sources.text.serials import find_kind
from dxq.sources.text.times import are_year_spans

_YEAR = ("year", "yr", "yyyy", "yy", "jahr", "année", "annee", "año", "anno")
_BELOW_YEAR = (
    ("month", "mo", "mon", "mm", "monat", "mois", "mes"),
    ("day", "dy", "da", "dd", "tag", "jour", "día", "dia"),
    ("hour", "hr", "hh"),
    ("minute",),
)
_DATE_NAME = re.compile("|".join(("date", "datum", "fecha", "month", "epoch", "stamp", *_YEAR)))
_TIME_NAME = re.compile(r"time|zeit|unix|created|^(?:ts|t|start|when|day|period)$")
_OTHER_DATE = re.compile("^dob$|birth|incept|expir|effective|renew")  # not that of the event
_COUNTER_NAME = re.compile(r"t|ts|time|timestamp|day|week|month|year|hour|second|step|period")
_INDEX_NAME = re.compile(r"|unnamed:0|indexlevel0|index|rownames")
_ROW_NUMBER_NAME = re.compile(r"no\.?|nr\.?|#|row|obs|i|idx")
# Matched against words with spaces between, for `paid` is no id, and `sunspot number` is a value.
_ID_NAME = re.compile(
    r"(.* )?(id|uid|code|ref|zip|postcode)|id .*|station|site|stn|status"
    r"|(.* )?(policy|claim|station|site|gauge|account|invoice|order|serial|case|record|reference)"
    r" ?(id|number|num|no|nr|#)"
)


@dataclass(frozen=True)
class Roles:
    value: int
    time: tuple[int, ...]  # none, one, a date and a clock, or a year, a month and so on
    by: int | None
    notes: tuple[str, ...]


def find_roles(table: Table, options: TableOptions) -> Roles:
    def given(name: str | None, option: str) -> int | None:
        return None if name is None else table.layout.require(name, table.file, option)

    if not table.layout.sample:
        next(table.read([0]), None)  # if there are rows that do not fit the header, this says so
        raise InputError(table.file, "there are no rows of data")
    value, by = given(options.column, "--column"), given(options.by, "--by")
    free = [column for column in range(len(table.kinds)) if column not in (value, by)]
    notes: list[str] = []
    if options.time_column in (None, "none"):
        time = _find_time(table, free, notes)
    else:
        time = given(options.time_column, "--time-column")
    parts = _time_parts(table, time, free)
    if value is None:
        others = [column for column in free if column not in parts]
        # A lone column of numbers is the values, even if it is called `time`.
        alone = _kinds(table, parts) == ["number"] and set(_kinds(table, others)) <= {"word"}
        if alone and options.time_column in (None, "none"):
            others, parts = free, ()
        apart = [column for column in others if not (parts and _repeats_date(table, column))]
        value = _find_value(table, apart if _numeric(table, apart) else others, notes)
    if value == by:
        raise InputError(table.file, "--by and --column name the same column")
    if options.time_column == "none" or (time is not None and _is_clock(table, time)):
        parts = ()
    if time is None and options.time_column is None and (unread := _unread_dates(table, free)):
        notes.append(f"{table.layout.listed(unread)} could not be read as dates")
    return Roles(value, parts, by, tuple(notes))


def _kinds(table: Table, columns: Sequence[int]) -> list[str]:
    return [table.kinds[column] for column in columns]


def _numeric(table: Table, columns: list[int]) -> list[int]:
    return [column for column in columns if table.kinds[column] == "number"]


def _find_value(table: Table, columns: list[int], notes: list[str]) -> int:
    layout = table.layout
    numeric = _numeric(table, columns)
    empty = [c for c in columns if table.kinds[c] == "missing" and layout.names[c]]
    measured = [column for column in numeric if not _is_index(table, column)]
    # With nothing better, a column of such as `12 mm` is chosen, and its error names the cell.
    damaged = [column for column in columns if table.kinds[column] in ("other", "quantity")]
    ids = [column for column in measured if _is_id(table, column)]
    beside_ids = [column for column in measured if column not in ids]
    found = beside_ids or damaged or empty or measured or numeric
    if len(found) == 1:
        if found == ids:
            notes.append(f"{layout.listed(ids)} looks like an id, but no other column has numbers")
        elif ids:
            notes.append(f"passed over {layout.listed(ids)}, taken for ids (see --column)")
        if beside_ids and empty and layout.has_header:
            notes.append(f"passed over {layout.listed(empty)}, empty in the first rows")
        return found[0]
    if not found:
        listed = layout.listed(range(len(layout.names)))
        raise InputError(table.file, f"no column holds numbers to answer for, among {listed}")
    cause = f"several columns hold numbers: {layout.listed(found)}. Choose one with --column"
    if not layout.has_header and len(layout.names) == 2 and layout.delimiter == ",":
        cause += ", or give --decimal comma if each line is one number"
    raise Ambiguous(table.file, cause)


def _numbers(table: Table, column: int) -> NDArray[np.float64]:
    cells = (cell.replace(",", ".") for cell in table.sample(column))
    return np.array([float(c) for c in cells if re.fullmatch(r"\d+\.?\d*(?:[eE]\+?\d\d?)?", c)])


def _is_index(table: Table, column: int) -> bool:
    """Row numbers, as pandas and R write them."""
    key, numbers = name_key(table.layout.names[column]), _numbers(table, column)
    if len(numbers) < len(table.layout.sample) or (numbers % 1).any():
        return False
    if _INDEX_NAME.fullmatch(key):
        return len(set(numbers)) == len(numbers) or key == "indexlevel0"
    return bool(_ROW_NUMBER_NAME.fullmatch(key) and (np.diff(numbers) == 1).all())


def _is_id(table: Table, column: int) -> bool:
    words = re.sub(r"(?<=[a-z])(?=[A-Z])|[\s._-]+", " ", table.layout.names[column])
    return (
        bool(_ID_NAME.fullmatch(words.strip().lower())) and not (_numbers(table, column) % 1).any()
    )


def _repeats_date(table: Table, column: int) -> bool:
    return name_key(table.layout.names[column]) in ("year", "month", "week", "day", "doy", "hour")


def _is_clock(table: Table, column: int) -> bool:
    cells = [cell.lower() for cell in table.sample(column) if kind_of(cell) == "time"]
    return table.kinds[column] == "time" and bool(cells) and all(map(CLOCK.fullmatch, cells))


def _find_time(table: Table, columns: list[int], notes: list[str]) -> int | None:
    dated = [column for column in columns if _spells_dates(table, column)]
    dated.sort(key=lambda column: bool(_OTHER_DATE.search(name_key(table.layout.names[column]))))
    if len(dated) > 1:
        name = shown(table.layout.names[dated[0]])
        notes.append(f"times are from {name}, one of several columns of dates (see --time-column)")
    numeric = _numeric(table, columns)
    found = dated or [column for column in numeric if _holds_dates(table, column)]
    return next(iter(found or [column for column in numeric if _counts_time(table, column)]), None)


def _unread_dates(table: Table, columns: list[int]) -> list[int]:
    named = (c for c in columns if _DATE_NAME.search(name_key(table.layout.names[c])))
    return [c for c in named if table.kinds[c] != "number" and re.search(r"\d", table.sample(c)[0])]


def _spells_dates(table: Table, column: int) -> bool:
    if are_year_spans(table.sample(column)[:20]):
        return True
    if table.kinds[column] != "time" or _is_clock(table, column):
        return False
    like_version = any(re.fullmatch(r"\d+\.\d\.\d\d", cell) for cell in table.sample(column))
    return not like_version or bool(_DATE_NAME.search(name_key(table.layout.names[column])))


def _holds_dates(table: Table, column: int) -> bool:
    """Numbers such as 1987, 20240131 or 1700000000, if the name or their order bears it out."""
    name, numbers = table.layout.names[column], _numbers(table, column)
    if not len(numbers) or find_kind(numbers, name, coarse=True) == "count":
        return False
    if _DATE_NAME.search(name_key(name)):
        return True
    alike = np.quantile(numbers, 0.05) > np.quantile(numbers, 0.95) / 2
    if _TIME_NAME.search(name_key(name)):
        return bool(alike and (numbers.min() > 1e7 or _rises(numbers)))
    return bool(alike and _rises(numbers) and not table.layout.has_header)


def _counts_time(table: Table, column: int) -> bool:
    key = name_key(table.layout.names[column])
    return bool(_COUNTER_NAME.fullmatch(key)) and _rises(_numbers(table, column))


def _rises(numbers: NDArray[np.float64]) -> bool:
    return len(numbers) > 2 and bool((np.diff(numbers) >= 0).all()) and numbers[-1] > numbers[0]


def _time_parts(table: Table, time: int | None, free: list[int]) -> tuple[int, ...]:
    """The time column with those that refine it."""
    if time is None:
        return ()
    if name_key(table.layout.names[time]) in _YEAR:
        parts = [time]
        for names, most in zip(_BELOW_YEAR, (12, 31, 24, 59), strict=True):
            column = table.layout.find(*names)
            if column is None or column not in free or not _within(table, column, most):
                break
            parts.append(column)
        return tuple(parts)
    clock = time + 1
    has_clock = any(":" in cell for cell in table.sample(time))
    if clock in free and _is_clock(table, clock) and table.kinds[time] == "time" and not has_clock:
        return time, clock
    return (time,)


def _within(table: Table, column: int, most: int) -> bool:
    numbers = _numbers(table, column)
    if not len(numbers):
        return most == 12 and table.kinds[column] == "word"  # months by name
    return bool(np.median(numbers) <= most and not (numbers % 1).any())
