"""Which columns hold the values, the times and the groups."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from dxq.errors import Ambiguous, InputError
from dxq.settings.tables import TableOptions
from dxq.sources.tables.table import Table
from dxq.sources.tables.values import GAP, is_unit, usual_mark
from dxq.sources.text.batches import BINARY
from dxq.sources.text.cells import shown
from dxq.sources.text.header import CLOCK, SERIES_NAME, kind_of, name_key
from dxq.sources.text.serials import find_kind
from dxq.sources.text.times import MONTHS, are_year_spans
from dxq.sources.text.totals import TOTAL_WORDS

Parts = dict[str, int]  # the column of each part of the time, the largest first

_YEAR = "year|yr|yyyy|yy|jahr|jaar|années?|annee|año|anno|ano|år|rok|vuosi|год|年"
# Each part of a time: its names, and its least and greatest value.
PARTS = {
    "year": (_YEAR, 0, 9999),
    "month": ("month|mo|mon|mth|mm?|monat|mois|mes[e]?|mês|maand|månad|месяц|月", 1, 12),
    "day": ("day|dy|da|dd?|dom|dayofmonth|tag|jour|d[ií]a|giorno|dag|день|日", 1, 31),
    "doy": ("doy|dayofyear|jday|yday|julian(day|date)?|jd|daynum(ber)?|ddd|day|tag", 1, 366.999),
    "week": ("week|wk|woche|kw|semaine|semana", 1, 53),
    "hour": (
        "hour|hr|hh?|he|hourending|time|zeit|uhrzeit|stunde|std|heure|hora|ora|uur|час|時|时",
        0,
        24,
    ),
    "hhmm": ("hhmm|hrmn|hourmin(ute)?|hour|time|zeit|uhrzeit|hora|heure", 0, 2400),
    "minute": ("minutes?|min|mi|mn|mm|minuto|分", 0, 60),
    "second": ("seconds?|sec|ss|sekunde|秒", 0, 60),
}
# What stands in a part's place in the row that sums up all of them.
WHOLE = {"month": (13, 99), "day": (32, 99), "hour": (25, 99), "hhmm": (2500,)}
WHOLE_YEAR = ("ann", "annual", "year", "yearly", "mean", "all", "jahr", *TOTAL_WORDS)
MOST_KINDS = 12  # of rows, for one of them to be the summaries
_OF_A_DAY = ("clock", "hour", "hhmm")
_BELOW = {
    "year": ("month", "doy", "week"),
    "month": ("day",),
    "day": _OF_A_DAY,
    "doy": _OF_A_DAY,
    "hour": ("minute",),
    "minute": ("second",),
}
_ABOUT_A_PART = re.compile(r"[(\[].*[)\]]|^#|^(?:local|obs|utc)[ _]|[ _](?:utc|gmt|lst|local)$")
_DATE_NAME = re.compile("date|datum|fecha|month|epoch|stamp|year|yr|yy|jahr|année|annee|año|anno")
_TIME_NAME = re.compile(r"time|zeit|unix|created|^(?:ts|t|start|when|day|period|dat[ao]|tid)$")
_OTHER_DATE = re.compile("^dob$|birth|incept|expir|effective|renew")  # not that of the event
_COUNTER_NAME = re.compile(r"t|ts|time|timestamp|day|week|month|year|hour|second|step|period")
_INDEX_NAME = re.compile(r"|unnamed:0|indexlevel0|index|rownames")
_ROW_NUMBER_NAME = re.compile(r"no|nr|#|row|obs|i|idx|x|record|rank")
# Matched against words with spaces between, for `paid` is no id, and `sunspot number` is a value.
_ID_NAME = re.compile(
    r"(.* )?(id|uid|code|cd|ref|zip|postcode|flags?)|id .*|qn( \d+)?"
    r"|station|site|stn|gauge|status|param|quality|qc|sym"
    r"|(.* )?(policy|claim|station|site|gauge|account|invoice|order|serial|case|record|reference)"
    r" ?(id|number|num|no|nr|#)"
)
_ENOUGH_ROWS = 20  # for a column that never changes to be a label
_MOST_LABELS = 3
_MOST_LATE = 10
_SPAN_NAME = re.compile(
    "periodoverwhich|daysofaccumulation|accumulation(days|period)|ob(day|hour)c(ou)?nt$"
)
_UNIT_NAME = re.compile(r".*(units?|unitcode|uom|einheit|unit[eé]|unidad|enhet|eenheid)")


@dataclass(frozen=True)
class Roles:
    values: tuple[int, ...]
    time: Parts  # `stamp` is a column that is a time by itself
    by: int | None
    wide: bool  # each column of values is a unit
    labels: tuple[int, ...]  # columns that may tell several series apart
    peak_codes: int | None  # USGS's remarks on annual peaks
    notes: tuple[str, ...]
    unit: int | None = None  # holds the unit of each value
    span: int | None = None  # holds the days or hours over which each value was gathered
    late: tuple[int, ...] = ()  # skipped as empty in the first rows, but may hold values below


def find_roles(table: Table, options: TableOptions) -> Roles:
    layout = table.layout
    if not layout.sample:
        next(table.read([0]), None)  # if there are rows that do not fit the header, this says so
        raise InputError(table.file, "there are no rows of data")
    every = options.column == "all" and layout.find("all") is None
    values = [] if every else _given(table, options.column, "--column")
    by = None if options.by is None else layout.require(options.by, table.file, "--by")
    if by in values:
        raise InputError(table.file, "--by and --column name the same column")
    free = [column for column in range(len(table.kinds)) if column not in (*values, by)]
    notes: list[str] = []
    given = _given(table, None if options.time_column == "none" else options.time_column)
    time = _given_time(table, given, free) if given else _find_time(table, free, values, notes)
    late: list[int] = []
    if not values:
        others = [column for column in free if column not in time.values()]
        # A lone column of numbers is the values, even if it is called `time`.
        alone = [table.kinds[column] for column in time.values()] == ["number"]
        if alone and not given and all(table.kinds[column] == "word" for column in others):
            others, time = free, {}
        apart = [column for column in others if not (time and _repeats_date(table, column))]
        apart = [c for c in apart if not _SPAN_NAME.match(name_key(layout.names[c]))]
        values = _find_values(table, apart if _numeric(table, apart) else others, every, notes)
        late = [column for column in _empty(table, apart) if column not in values][:_MOST_LATE]
    if options.time_column == "none" or any(_is_clock(table, column) for column in given[:1]):
        time, notes = {}, [note for note in notes if "--time-column" not in note]
    elif not time and (unread := _unread_dates(table, [c for c in free if c not in values])):
        notes.append(f"{layout.listed(unread)} could not be read as dates (see --time-column)")
    rest = [column for column in free if column not in (*values, *time.values())]
    labels = _labels(table, rest)
    if options.by:  # then a label matters only as the mark of summaries
        labels = tuple(column for column in labels if time and _has_rare_label(table, column))
    wide = every or len(values) > 1
    unit = None if wide else _unit_column(table, values[0], rest)
    codes = layout.find("peak_cd")
    span = next((c for c in rest if _SPAN_NAME.match(name_key(layout.names[c]))), None)
    return Roles(
        tuple(values), time, by, wide, labels, codes, tuple(notes), unit, span, tuple(late)
    )


def _unit_column(table: Table, value: int, columns: list[int]) -> int | None:
    """The column beside the values if it holds units, or else the only one that is named so."""
    words = [column for column in columns if table.kinds[column] != "number"]
    named = [c for c in words if _UNIT_NAME.fullmatch(name_key(table.layout.names[c]))]
    if value + 1 in words:
        cells = set(table.sample(value + 1)) - {""}
        is_units = all(map(is_unit, cells)) and any(len(cell) > 1 for cell in cells)
        if is_units or (value + 1 in named and any(map(is_unit, cells))):
            return value + 1
    # A `unit` may as well be a turbine or a ward, so its cells decide, and not its name.
    named = [column for column in named if any(map(is_unit, set(table.sample(column))))]
    return named[0] if len(named) == 1 else None


def _given(
    table: Table, names: str | Sequence[str] | None, option: str = "--time-column"
) -> list[int]:
    """A comma separates names, unless it is part of one."""
    layout, columns = table.layout, []
    for name in [names] if isinstance(names, str) else names or ():
        parts = name.split(",")
        while parts:
            joined = (
                n for n in range(len(parts), 1, -1) if layout.find(",".join(parts[:n])) is not None
            )
            count = next(joined, 1)
            columns.append(layout.require(",".join(parts[:count]).strip(), table.file, option))
            parts = parts[count:]
    return list(dict.fromkeys(columns))


def _numeric(table: Table, columns: Sequence[int]) -> list[int]:
    return [column for column in columns if table.kinds[column] == "number"]


def _find_values(table: Table, columns: list[int], every: bool, notes: list[str]) -> list[int]:
    layout, kinds = table.layout, table.kinds
    marked = {c: usual_mark(table.sample(c)) for c in columns if kinds[c] == "quantity"}
    with_units = [column for column, mark in marked.items() if mark == "unit"]
    numeric = [column for column in columns if kinds[column] == "number" or marked.get(column)]
    empty = _empty(table, columns)
    measured = [column for column in numeric if not _is_index(table, column)]
    ids = [
        c
        for c in measured
        if _is_id(table, c) or (not every and (c in table.codes or _is_constant(table, c)))
    ]
    beside_ids = [column for column in measured if column not in ids]
    # With nothing better, a column of damaged numbers is chosen, and its error names the cell.
    damaged = [c for c in columns if kinds[c] in ("other", "quantity") and not _is_id(table, c)]
    unnamed = [column for column in ids if not _is_id(table, column)]
    found = beside_ids or empty + unnamed or damaged or measured or numeric
    if not found:
        listed = layout.listed(range(len(layout.names)))
        raise InputError(table.file, f"no column holds numbers to answer for, among {listed}")
    if every:
        found = sorted({*found, *empty})
    elif len(with_units) == 1 and len(found) > 1 and with_units[0] in found:
        others = layout.listed([column for column in found if column not in with_units])
        notes.append(f"skipped {others}, whose numbers have no unit (see --column)")
        found = with_units
    if len(found) > 1 and not every:
        if not layout.has_header and len(layout.names) == 2 and layout.delimiter == ",":
            raise several_values(table, found, "--decimal comma if each line is one number")
        raise several_values(table, found)
    if _is_id(table, found[0]) and found[0] in ids:
        notes.append(f"{layout.listed(found)} looks like an id, but no other column has numbers")
    elif skipped := [column for column in ids if column not in found]:
        notes.append(f"skipped {layout.listed(skipped)}, taken for ids (see --column)")
    if layout.has_header and (skipped := [column for column in empty if column not in found]):
        notes.append(f"skipped {layout.listed(skipped)}, empty in the first rows")
    return found


def several_values(table: Table, columns: Sequence[int], other: str = "--column all") -> Ambiguous:
    cause = f"several columns hold numbers: {table.layout.listed(columns)}"
    return Ambiguous(table.file, f"{cause}. Choose one with --column, or give {other}")


def _empty(table: Table, columns: list[int]) -> list[int]:
    names = table.layout.names
    return [c for c in columns if names[c] and _is_empty(table, c) and not _is_id(table, c)]


def _is_empty(table: Table, column: int) -> bool:
    if table.kinds[column] != "word":
        return table.kinds[column] == "missing"
    return all(re.fullmatch(GAP, c) or kind_of(c) != "word" for c in set(table.sample(column)))


def _is_constant(table: Table, column: int) -> bool:
    """As a latitude is. Rain may be 0, or coded as missing, for any time."""
    cells = table.sample(column)
    is_same = len(cells) >= _ENOUGH_ROWS and len(set(cells)) == 1
    return is_same and not re.fullmatch(r"[-0.,]*|-?(\d)\1[\d.,]*", cells[0])


def _is_index(table: Table, column: int) -> bool:
    """Row numbers, as pandas and R write them."""
    key = name_key(table.layout.names[column])
    if not _INDEX_NAME.fullmatch(key) and not _ROW_NUMBER_NAME.fullmatch(key):
        return False
    numbers = table.numbers(column)
    if len(numbers) < 0.95 * len(table.layout.sample) or (numbers % 1).any():
        return False
    if _INDEX_NAME.fullmatch(key):
        return len(set(numbers)) == len(numbers) or key == "indexlevel0"
    return bool(np.sum(np.diff(numbers) != 1) <= len(numbers) / 20)


def _is_id(table: Table, column: int) -> bool:
    words = re.sub(r"(?<=[a-z])(?=[A-Z])|[\s._-]+", " ", table.layout.names[column]).strip().lower()
    if re.fullmatch(r"q .*|.*qual.*", words):  # a grade, unless it is a discharge
        return all(len(cell) < 2 for cell in table.sample(column))
    if not _ID_NAME.fullmatch(words):
        return False
    return words.endswith(" cd") or not (table.numbers(column) % 1).any()


def _labels(table: Table, columns: list[int]) -> tuple[int, ...]:
    def is_label(column: int) -> bool:
        cells = table.sample(column)
        if table.kinds[column] == "number" and (column in table.codes or _is_id(table, column)):
            return 2 * len(set(cells)) <= len(cells) or not is_unnamed(column)
        if table.kinds[column] == "number":
            return len(set(cells[:_ENOUGH_ROWS])) == 1 and _is_constant(table, column)
        return table.kinds[column] not in ("time", "missing") and all(cells) and cells[0] != BINARY

    def is_unnamed(column: int) -> bool:
        return not SERIES_NAME.fullmatch(name_key(table.layout.names[column]))

    return tuple(sorted(filter(is_label, columns[:30]), key=is_unnamed)[:_MOST_LABELS])


def _has_rare_label(table: Table, column: int) -> bool:
    counts = Counter(table.sample(column)).values()
    is_label = table.kinds[column] == "word" and 1 < len(counts) <= MOST_KINDS
    return is_label and 5 * min(counts) < max(counts)


def _find_time(table: Table, free: list[int], values: list[int], notes: list[str]) -> Parts:
    names = table.layout.names
    dated = [column for column in free if _spells_dates(table, column)]
    dated.sort(key=lambda column: bool(_OTHER_DATE.search(name_key(names[column]))))
    # The time of an export, or the start of a query, is the same in every row.
    dated.sort(
        key=lambda column: len(set(table.sample(column))) == 1 and ":" in table.sample(column)[0]
    )
    if len(dated) > 1:
        name = shown(names[dated[0]])
        notes.append(f"times are from {name}, one of several columns of dates (see --time-column)")
    numeric = _numeric(table, free)
    if dated:
        return _refined(table, dated[0], free, bool(values))
    # Of several beginnings, such as a water year and a year, that which leads furthest counts.
    found = [
        parts
        for column in numeric[:30]
        if (is_sure := _holds_dates(table, column)) or _may_be_years(table, column)
        if len(parts := _refined(table, column, free, bool(values))) > 1 or is_sure
        if is_sure or len(parts) > 2 or table.numbers(column).min() > 100
    ]
    if found:
        return max(found, key=lambda parts: _count_times(table, parts))
    return next(({"stamp": column} for column in numeric if _counts_time(table, column)), {})


def _given_time(table: Table, given: list[int], free: list[int]) -> Parts:
    if len(given) == 1:
        return _refined(table, given[0], free, True)
    parts, below = _beginning(table, given[0])
    for column in given[1:]:
        possible = [part for part in below if _can_be(table, column, part)]
        if list(parts) == ["year"] and column == given[-1] and _count_times(table, parts) > 2:
            possible = [  # a quarter is no month, nor a pentad a day
                part
                for part in possible
                if _is_named(table, column, part) or _runs(table, {**parts, part: column}, part)
            ]
        part = next(iter(possible), None)
        if part is None:
            cause = f"--time-column cannot use {table.layout.listed([column])}: give a year, month"
            raise InputError(
                table.file, f"{cause}, day, hour and minute in that order, or a date and a time"
            )
        parts[part], below = column, _BELOW.get(part, ())
    return parts


def _beginning(table: Table, column: int) -> tuple[Parts, tuple[str, ...]]:
    """The first column of the times, and the parts that may follow it."""
    if table.kinds[column] != "number":
        has_clock = any(":" in cell for cell in table.sample(column))
        is_month = all(re.fullmatch(r"\d{4}[-/]\d\d?|", cell) for cell in table.sample(column))
        return {"stamp": column}, () if has_clock else ("day",) if is_month else _OF_A_DAY
    numbers = table.numbers(column)
    if _may_be_years(table, column):
        return {"year": column}, _BELOW["year"]
    kind = find_kind(numbers, table.layout.names[column], coarse=True) if len(numbers) else ""
    below = {"yyyymm": ("day",), "yyyymmdd": _OF_A_DAY, "yyyymmddhh": ("minute",)}
    return {"stamp": column}, below.get(kind, ())


def _refined(table: Table, first: int, free: list[int], has_values: bool) -> Parts:
    """The first column of the times with those that refine it, known by name or by their run."""
    parts, below = _beginning(table, first)
    free = [column for column in free if column != first]
    best = _best_parts(table, parts, below, free, has_values)
    return best if len(best) > 1 else {"stamp": first}


def _best_parts(
    table: Table, parts: Parts, below: Sequence[str], free: list[int], has_values: bool
) -> Parts:
    """A part without a known name stands beside the others, and must tell the rows apart."""
    count, rows = _count_times(table, parts), len(table.layout.sample)
    left, right = min(parts.values()) - 1, max(parts.values()) + 1
    best, best_count = parts, count
    for part in below:
        named = sorted((c for c in free if _is_named(table, c, part)), key=lambda c: abs(c - right))
        beside = [right, left, left - 1] if part == "month" else [right, left, left + 2]
        clocks = [c for c in free if _is_clock(table, c)] if part == "clock" else []
        for column in dict.fromkeys(
            [*named, *beside, *clocks] if count < rows else [*named, right]
        ):
            rest = [other for other in free if other != column]
            if column not in free or not _can_be(table, column, part):
                continue
            is_plain = name_key(table.layout.names[column]) == part
            if not (has_values or is_plain or {table.kinds[c] for c in rest} - {"word", "time"}):
                continue  # it is all that is left for the values
            more = _best_parts(
                table, {**parts, part: column}, _BELOW.get(part, ()), rest, has_values
            )
            more_count = _count_times(table, more)
            if part == "clock" or column in named:
                # The hour of each day's peak is no part of a daily series' time.
                steady = len(set(table.sample(column))) <= 4
                if part in ("clock", "month", "day", "doy") or more_count > count or steady:
                    return more
            elif more_count >= max(best_count, 0.9 * rows) and _runs(table, more, part):
                is_date = "month" in more and "day" in more and part in ("month", "day")
                is_zero = set(table.sample(column)) <= {"00", "0" * (part == "second")}
                if more_count > best_count or (best is parts and (is_date or is_zero)):
                    best, best_count = more, more_count
    return best


def _count_times(table: Table, parts: Parts) -> int:
    return len(set(zip(*(table.sample(column) for column in parts.values()), strict=True)))


def _runs(table: Table, parts: Parts, part: str) -> bool:
    """Whether an unnamed column runs through its range as that part of a time would."""
    numbers = table.numbers(parts[part])
    if _is_id(table, parts[part]) or (numbers % 1).any():
        return False
    if not len(numbers):
        return True  # months by name
    if part in ("month", "day") and "month" in parts and "day" in parts:
        days = table.numbers(parts["day"])
        if len(days) >= _ENOUGH_ROWS and days.max() >= 24:
            return True  # the dates of annual peaks are in no order within their years
    steps = np.diff(numbers)
    steps = steps[steps != 0]
    is_last = list(parts)[-1] == part
    if part == "doy" and is_last and numbers.max() <= 73:
        return False  # weeks, pentads, or stations
    spans = numbers.max() - numbers.min() >= {"hhmm": 1200}.get(part, PARTS[part][2] / 2 - 1)
    if part == "month":
        spans = numbers.max() in (12, 13)
    in_order = len(steps) < 3 or max((steps > 0).mean(), (steps < 0).mean()) >= 0.7
    return bool(in_order and (spans or not is_last or part == "doy" or not numbers.any()))


def _is_named(table: Table, column: int, part: str) -> bool:
    key = name_key(_ABOUT_A_PART.sub("", table.layout.names[column].lower()))
    return part in PARTS and bool(re.fullmatch(PARTS[part][0], key))


def _can_be(table: Table, column: int, part: str) -> bool:
    if part == "clock":
        return _is_clock(table, column)
    if table.kinds[column] == "word" and part == "month":
        cells = table.sample(column)[:_ENOUGH_ROWS]
        return 2 * sum(cell.lower().rstrip(".") in MONTHS for cell in cells) > len(cells)
    numbers = table.numbers(column) if table.kinds[column] == "number" else np.empty(0)
    _, least, most = PARTS[part]
    if _is_named(table, column, part) or (part == "month" and not table.layout.has_header):
        whole = [code for code in WHOLE.get(part, ()) if numbers.max(initial=0) == code]
        numbers = (
            numbers[~np.isin(numbers, whole)]
            if np.isin(numbers, whole).sum() < len(numbers) / 5
            else numbers
        )
    sound = (
        (numbers >= least) & (numbers <= most) & ((numbers % 1 == 0) | (part in ("doy", "hour")))
    )
    if part == "hhmm":
        sound &= numbers % 100 < 60
    # Among months or days, a few are 0 for unknown, or damaged. More show another part.
    return bool(len(numbers) and sound.mean() >= 0.9 and np.sum(numbers > most) <= 1)


def _may_be_years(table: Table, column: int) -> bool:
    numbers = table.numbers(column)
    if not len(numbers) or (numbers % 1).any():
        return False
    low, high = _usual_range(numbers)
    if _is_named(table, column, "year"):
        return high < 100 or 1000 <= low <= high < 2500
    is_short = high < 100 and column == 0 and not table.layout.has_header
    return is_short or (1600 <= low <= high < 2200 and not _is_id(table, column))


def _usual_range(numbers: NDArray[np.float64]) -> tuple[float, float]:
    ordered, spare = np.sort(numbers), len(numbers) // 20
    return ordered[spare], ordered[-1 - spare]


def _repeats_date(table: Table, column: int) -> bool:
    parts = ("year", "month", "week", "day", "doy", "hour")
    if re.search("dat(e|um)", name_key(table.layout.names[column])) and _holds_dates(table, column):
        return find_kind(table.numbers(column), "", coarse=True).startswith("yyyy")
    return name_key(table.layout.names[column]) in parts or any(
        len(table.layout.names[column]) > 2
        and _is_named(table, column, part)
        and _can_be(table, column, part)
        for part in parts[:5]
    )


def _is_clock(table: Table, column: int) -> bool:
    if table.kinds[column] != "time":
        return False
    cells = [cell.lower() for cell in filter(None, table.sample(column))][:20]
    return 2 * sum(bool(CLOCK.fullmatch(cell)) for cell in cells) > len(cells)


def _unread_dates(table: Table, columns: list[int]) -> list[int]:
    return [
        column
        for column in columns
        if re.search(r"\d", table.sample(column)[0])
        if _DATE_NAME.search(name_key(table.layout.names[column]))
        or _is_clock(table, column)
        or (
            table.kinds[column] == "other"
            and re.search(r"\d{4}\D", table.sample(column)[0])
            and not column
        )
    ]


def _spells_dates(table: Table, column: int) -> bool:
    if table.kinds[column] == "number":
        return False
    if are_year_spans(table.sample(column)[:20]):
        return True
    if table.kinds[column] != "time" or _is_clock(table, column):
        return False
    like_version = re.search(r"(?m)^\d+\.\d\.\d\d$", "\n".join(table.sample(column)))
    return not like_version or bool(_DATE_NAME.search(name_key(table.layout.names[column])))


def _holds_dates(table: Table, column: int) -> bool:
    """Numbers such as 1987, 20240131 or 1700000000, if the name or their order confirms it."""
    name, numbers = table.layout.names[column], table.numbers(column)
    if not len(numbers) or (kind := find_kind(numbers, name, coarse=True)) == "count":
        return False
    if _DATE_NAME.search(name_key(name)) or _is_named(table, column, "year"):
        return True
    low, high = _usual_range(numbers)
    if _TIME_NAME.search(name_key(name)):
        return low > high / 2 and (low > 1e7 or _rises(numbers))
    # Under a name in another language, years and packed dates show by their steps.
    steps = np.abs(np.diff(numbers))
    is_even = len(steps) > 8 and kind.startswith("y") and (steps == np.median(steps)).mean() > 0.5
    is_ordered = _rises(numbers) or (is_even and _rises(-numbers))
    return bool(low > high / 2 and is_ordered and (is_even or not table.layout.has_header))


def _counts_time(table: Table, column: int) -> bool:
    key = name_key(table.layout.names[column])
    return bool(_COUNTER_NAME.fullmatch(key)) and _rises(table.numbers(column))


def _rises(numbers: NDArray[np.float64]) -> bool:
    return len(numbers) > 2 and bool((np.diff(numbers) >= 0).all()) and numbers[-1] > numbers[0]
