"""Where a table begins among the rows of a file, and which row names its columns.

The table is the longest run of rows of one shape, and what surrounds it is notes. A row's shape
is the kind of each cell, which is judged with all digits made ones, so that few cells differ.
"""

import re
import unicodedata
from collections import Counter
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache
from itertools import groupby, zip_longest

from dxq.sources.text.cells import MISSING, PADDING
from dxq.sources.text.numbers import SIGN, SPELLING, SYMBOL, TRACE
from dxq.sources.text.times import is_time
from dxq.sources.text.totals import TOTAL

Row = Sequence[str]
VALUES = ("number", "time")

_ONES = bytes.maketrans(b"023456789", b"1" * 9)
_DIGITS = f"(?:{SPELLING['point']}|{SPELLING['comma']})"
_NUMBER = re.compile(rf"(?:-?{SYMBOL} *)?{_DIGITS}(?: ?{SIGN})?|[+-]?inf(?:inity)?")
# What may stand before a number, and after it: a bound, a flag or a unit.
BOUND = "[<>]=?|[≤≥~*]"
SUFFIX = r"[a-zµμ°]{1,7}[23²³]?(?: [a-z]{1,5})?(?:/[a-z]{1,4})?\.?|[*#?!^+†‡]{1,3}|\([a-z*]\)"
_QUANTITY = re.compile(rf"(?:{BOUND})? *{_DIGITS} *(?:{SUFFIX})?")
CLOCK = re.compile(r"\d\d?:\d\d(?::\d\d(?:[.,]\d+)?)?(?: ?[ap]m)?")
_TIME_NAME = re.compile("date|datum|fecha|(?:date)?time|timestamp|zeit|year|jahr|month|day")
UNIT = re.compile(
    r"[(\[].*[)\]]|\d+[sdn]|[ymdh]{2,4}[-/.:].*|.*/(?:s|h|d|day|sec)|°.?|deg ?[cft]?|[-%$€£]|units?"
    r"|[kcmμn]?[msgwlv]|[kmgt]i?b|[kh]?pa|kwh|in|ft|cfs|min|h|sec|bytes|utc|usd|eur|gbp|"
    r"|days|hours|yr|mo|dy|hr|mn|n?mi|kn?ts?|mbar|ts|rn|degrees?\w*|percent|meters|metres"
)
_SUMMARY = re.compile(
    f"(?:{TOTAL}|mean|average|avg|median"
    r"|mittel(?:wert)?|moyenne|media|max(?:imum)?|min(?:imum)?|count|std|st ?dev)[:.]?",
    re.IGNORECASE,
)
SERIES_NAME = re.compile(
    "(series|station|stn|site|gauge|pegel|messstelle|sensor|host|server|instance|metric|param"
    "|parameter|variable|element|river|reporttype|location)s?(id|no|nr|name|number|nummer|code)?"
    "|.*(station|site|gauge|location)(id|number|name)"
)
_FEW_ROWS = 12  # that look like data, and may yet be part of a preamble


def name_key(name: str) -> str:
    """What is left of a column name when case, padding and word separators do not count."""
    return re.sub(r"[\s._-]+", "", _plain(name))


def masked(text: str) -> str:
    return text.encode().translate(_ONES).decode()


def _plain(cell: str) -> str:
    return unicodedata.normalize("NFKC", cell).strip(PADDING).lower().replace("−", "-")


@lru_cache(maxsize=8192)
def kind_of(cell: str) -> str:
    """`missing`, `number`, `time`, `word`, `quantity` for such as `12 ms`, `0.3E` and `<5`, or
    `other` for anything else that begins as a number."""
    text = _plain(cell)[:80]
    if text in MISSING or text in TRACE:
        return "missing"
    if _NUMBER.fullmatch(text):
        return "number"
    if not re.search(r"\d", text):
        return "word"
    if CLOCK.fullmatch(text) or is_time(text):
        return "time"
    if _QUANTITY.fullmatch(text):
        return "quantity"
    return "other" if re.match(r"[<>~+-]?\.?\d", text) else "word"


@lru_cache(maxsize=8192)
def _shape_of(mask: str) -> str:
    return "number" if (kind := kind_of(mask)) == "quantity" else kind


def shape_of(row: Row) -> tuple[str, ...]:
    return tuple(map(_shape_of, masked("\x1e".join(row)).split("\x1e")[: len(row)]))


def is_summary(row: Row) -> bool:
    """Whether the first filled cell is a word such as Total or Mean."""
    return bool(_SUMMARY.fullmatch(next(filter(None, map(str.strip, row)), "")))


def column_kinds(rows: Sequence[Row], width: int) -> tuple[str, ...]:
    """The usual kind of each column's cells, `missing` only if it has no other."""
    columns = list(zip_longest(*rows, fillvalue=""))[:width]
    return (*map(_column_kind, columns), *["missing"] * (width - len(columns)))


def _column_kind(cells: Sequence[str]) -> str:
    found: Counter[str] = Counter()
    masks = Counter(masked("\x1e".join(cells)).split("\x1e"))
    for mask, count in masks.items():
        found[kind_of(mask)] += count
    del found["missing"]
    if found["quantity"] <= found["number"]:
        found["number"] += found.pop("quantity", 0)
    kind = max(+found, key=lambda kind: (found[kind], kind in VALUES), default="missing")
    if kind == "time":  # in ones, a code such as 12-34-56 is a date too
        some = [kind_of(cell) for cell in cells[:: len(cells) // 8 + 1]]
        return "other" if some.count("other") > some.count("time") else kind
    if kind == "word" and found["number"] >= 5:
        different = Counter(map(kind_of, set(cells)))
        if different["word"] <= 3 and different["number"] >= 5:
            return "number"  # with long spells of some word for a gap
    return kind


@dataclass(frozen=True)
class Shape:
    """The kinds of a table's columns, against which a row is judged."""

    kinds: tuple[str, ...]
    by_year: bool = False  # the first column counts the years

    @cached_property
    def typed(self) -> list[int]:
        return [column for column, kind in enumerate(self.kinds) if kind in VALUES]

    @cached_property
    def time(self) -> int | None:
        return self.kinds.index("time") if "time" in self.kinds else 0 if self.by_year else None

    def _agreeing(self, found: Sequence[str], also: str = "") -> int:
        return sum(c < len(found) and found[c] in (self.kinds[c], also) for c in self.typed)

    def fits(self, row: Row) -> bool:
        """Whether each cell, as far as the row and the table both go, is of its column's kind."""
        return all(
            found in (kind, "missing") or (kind not in VALUES and found != "time")
            for found, kind in zip(shape_of(row), self.kinds, strict=False)
        )

    def holds(self, row: Row) -> bool:
        """Whether the row is one of the table's, though it may be damaged."""
        found = shape_of(row)
        if _is_detail(row) or not self._agreeing(found):
            return False
        if self.time is not None:
            when = found[self.time] if self.time < len(found) else "word"
            if self.kinds[self.time] == "number" and when == "number":
                return bool(re.match(r"\s*\d{4}\b", row[0])) and 2 * len(row) > len(self.kinds)
            if when in ("time", "word") or is_summary(row):
                return when == "time"
            return len(row) == len(self.kinds)
        spare = 2 * self._agreeing(found, "missing") - len(self.typed)
        return spare >= (len(row) != len(self.kinds))

    def is_blank(self, row: Row) -> bool:
        """A row of the table without a value."""
        found = shape_of(row)
        return len(row) == len(self.kinds) and self._agreeing(found, "missing") == len(self.typed)

    def is_names(self, row: Row) -> bool:
        width = sum(kind != "missing" for kind in self.kinds)
        if _is_detail(row) or (row[0] and _ends_in_value(row, len(self.kinds))):
            return False
        if width > 1 and row[0].strip() and sum(bool(cell.strip()) for cell in row) == 1:
            return False  # a title
        # One letter may be a name, although T and M among numbers mean a trace and a missing value.
        found = ["word" if cell.strip() in tuple("tTmM") else kind_of(cell) for cell in row]
        typed = [found[column] for column in self.typed if column < len(row)] or found
        return "word" in typed and not set(typed) & set(VALUES)


@dataclass(frozen=True)
class Found:
    """Places among the rows."""

    shape: Shape
    start: int  # of the data
    header: int | None = None
    units: int | None = None


def find_table(rows: Sequence[Row], names: Collection[str], at_top: bool) -> Found:
    """`names` are columns that the caller expects. If `at_top`, no notes precede the table.

    A row that may be damaged data is left among the data, where it raises an error.
    """
    run = _longest_run(rows, first=at_top)
    if not run:  # only words
        width = usual_width(rows)
        top = next((i for i, row in enumerate(rows) if len(row) == width), 0)
        return Found(Shape(("word",) * width), top + 1, top)
    width = usual_width([rows[index] for index in run])
    body = [rows[index] for index in run[-200:] if len(rows[index]) == width]
    kinds = tuple(kind.replace("quantity", "number") for kind in column_kinds(body, width))
    shape = Shape(kinds, width > 1 and _are_years([row[0].strip() for row in body]))
    first = next((i for i in run if not shape.by_year or shape.holds(rows[i])), run[0])
    start = _first_row(rows, first, shape, names)
    for top in (start, start - 1) if start else (0,):
        expected = is_named(rows[top], names) and len(rows[top]) >= width - 1
        is_first = not (top and shape.is_names(rows[top - 1]))
        if (
            _has_numbers_for_names(rows[top], shape, body[-1])
            or (is_first and _lists_ids(rows[top], shape))
            or (expected and not (top and _is_heading(rows[top - 1], shape, names)))
        ):
            return _below(rows, top, max(start, top + 1), shape)
    if at_top:
        has_header = start > 0 and shape.is_names(rows[0])
        return _below(rows, 0, start, shape) if has_header else Found(shape, 0)
    if (header := _header_above(rows, start, shape, names)) is not None:
        return _below(rows, header, start, shape)
    while start and shape.is_blank(row := rows[start - 1]) and "number" not in shape_of(row):
        start -= 1
    return Found(shape, start)


def _are_years(cells: list[str]) -> bool:
    years = [cell for cell in cells if len(cell) == 4 and "1600" <= cell < "2200"]
    is_ordered = sorted(years) in (years, years[::-1])
    return len(years) >= max(5, 0.9 * len(cells)) and is_ordered


def usual_width(rows: Sequence[Row]) -> int:
    votes = Counter(map(len, rows))
    return max(votes, key=lambda width: (votes[width], width), default=1)


def _longest_run(rows: Sequence[Row], first: bool) -> list[int]:
    """Rows that have their first number or time in the same place. Long rows count for more."""
    masks = masked("\x1d".join(map("\x1e".join, rows))).split("\x1d")
    if len(masks) != len(rows):  # the text has that separator itself
        masks = list(map("\x1e".join, rows))
    keys: dict[str, tuple[int, str] | None] = {}
    weights = {}
    for mask in set(masks):
        shape = shape_of(row := mask.split("\x1e"))
        typed = [(at, kind) for at, kind in enumerate(shape) if kind in VALUES]
        # A row of missing values does not break a run. Names with a blank among them do.
        if typed or "missing" not in shape or shape.count("word") > 4 * shape.count("missing"):
            keys[mask] = typed[0] if typed and not _is_detail(row) else None
            weights[mask] = len(typed)
    telling = (index for index, mask in enumerate(masks) if mask in keys)
    runs = [list(run) for key, run in groupby(telling, lambda index: keys[masks[index]]) if key]
    if first and (early := next((run for run in runs if len(run) > 2), None)):
        return early
    return max(reversed(runs), key=lambda run: sum(weights[masks[i]] for i in run), default=[])


def _first_row(rows: Sequence[Row], start: int, shape: Shape, names: Collection[str]) -> int:
    """The run is carried upwards over damaged rows, but not over notes to a few more like it."""
    above = [index for index in range(start) if shape.holds(rows[index])]
    while above:
        between = rows[above[-1] + 1 : start]
        prose = [row for row in between if _is_detail(row) or not set(shape_of(row)) & set(VALUES)]
        is_notes = len(prose) > 1 and any(
            _is_detail(row) or len(row) != len(shape.kinds) for row in prose
        )
        # A lone row of other kinds, under names of its own, describes the station.
        if len(above) == len(between) == 1 and above[0] and len(between[0]) >= len(shape.kinds):
            own, theirs = rows[above[0] - 1], between[0]
            is_unlike = tuple(shape_of(rows[above[0]])) != shape.kinds and list(own) != list(theirs)
            is_notes |= is_unlike and shape.is_names(theirs) and sum(map(bool, theirs)) > 2
        if is_notes or any(_is_heading(row, shape, names) for row in between):
            alike = [i for i in above if len(rows[i]) == len(shape.kinds) and shape.fits(rows[i])]
            has_header = above[0] > 0 and _is_heading(rows[above[0] - 1], shape, names)
            if len(alike) < _FEW_ROWS and not has_header:
                break
        start = above.pop()
    return start


def _is_heading(row: Row, shape: Shape, names: Collection[str]) -> bool:
    """A header beyond doubt: it has a name that is expected, or the usual one above the times."""
    if len(row) < len(shape.kinds) - 1:
        return False
    first = shape.typed[0] if shape.time is None and shape.typed else shape.time or 0
    names_time = first < len(row) and _TIME_NAME.fullmatch(name_key(row[first]))
    return bool(names_time or is_named(row, names)) and shape.is_names(row)


def is_named(row: Row, names: Collection[str]) -> bool:
    # A short number is a column's position, and might well equal a cell.
    keys = {name_key(name) for name in names if not (name.isdigit() and len(name) < 4)}
    return bool(keys and keys & set(map(name_key, row)))


def _header_above(
    rows: Sequence[Row], start: int, shape: Shape, names: Collection[str]
) -> int | None:
    near = range(start - 1, -1, -1)
    headings = [i for i in near if _is_heading(rows[i], shape, names)]
    labels = {  # a row such as `A,oops` has words where a header has, and is damaged data
        (column, row[column])
        for row in rows[start : start + 200]
        for column, kind in enumerate(shape.kinds[: len(row)])
        if kind == "word" and row[column] and len(shape.typed) == 1
    }
    found = None
    for index in near:
        row = rows[index]
        if index in headings:
            return index
        if shape.is_names(row) and not labels & set(enumerate(row)):
            above = rows[index - 1] if index and shape.time is not None else ()
            is_second = (
                len(above) == len(row)
                and shape.is_names(above)
                and (
                    index - 1 in headings
                    or index - 2 in headings
                    or (all(above[1:]) and not all(row[1:]))
                )
            )
            if not (is_units(row) or shape.is_blank(row) or is_second):
                return index
            found = index
            continue
        is_data = shape.is_blank(row) or labels & set(enumerate(row))
        is_damaged = len(row) == len(shape.kinds) and "other" in shape_of(row)
        if not (is_data or is_damaged or _is_rule(row) or (len(row) > 1 and is_units(row))):
            break
    return found if found is not None else next(iter(headings), None)


def _below(rows: Sequence[Row], header: int, start: int, shape: Shape) -> Found:
    """Between the header and the data there may be units, rules and subtitles."""
    units, end = None, header + 1
    while end < len(rows):
        row = rows[end]
        if is_units(row) and (end < start or all(UNIT.fullmatch(_plain(cell)) for cell in row)):
            units = end if units is None else units
        elif end >= start or not (_is_rule(row) or _is_subtitle(row, shape)):
            break
        end += 1
    return Found(shape, end, header, units)


def _has_numbers_for_names(row: Row, shape: Shape, data: Row) -> bool:
    """As in `24h rain`, `date,03339000`, `site,2019,2020`, and the `,0,1` that pandas writes."""
    typed = [column for column in shape.typed if column < len(row)]
    if any(re.match(r"\d+[ _-]?[^\W\d]\D\D", _plain(row[column])) for column in typed):
        plain = all(kind_of(data[column]) != "quantity" for column in typed)
        return plain and not any(kind_of(cell) in VALUES for cell in row)
    first, *others = (cell.strip() for cell in row)
    if not others or not all(cell.isdecimal() and len(cell) < 20 for cell in others):
        return False
    if shape.kinds[0] in VALUES and _TIME_NAME.fullmatch(name_key(first)):
        return True
    numbers = [int(cell) for cell in others]
    if numbers != list(range(numbers[0], numbers[0] + len(numbers))):
        return False
    years = len(numbers) > 1 and 1600 < numbers[0] < 2200 and kind_of(first) not in VALUES
    return years or (not first and numbers[0] == 0)


def _lists_ids(row: Row, shape: Shape) -> bool:
    """A header such as `,4711,4790`, with a different number over each column but the times."""
    if shape.time != 0 or len(row) != len(shape.kinds) or len(row) < 3 or is_summary(row):
        return False
    is_untimed = kind_of(row[0]) in ("word", "missing") and not _is_detail(row)
    return (
        is_untimed
        and len(set(row)) == len(row)
        and all(cell.strip().isdecimal() for cell in row[1:])
    )


def _is_detail(row: Row) -> bool:
    """A line such as `Rows:,120`."""
    return len(row) > 1 and row[0].rstrip().endswith(":")


def _ends_in_value(row: Row, width: int) -> bool:
    """A line such as `data,last,2020-01-01` above the table."""
    return kind_of(row[-1]) in (VALUES if len(row) > width else ("time",))


def _is_rule(row: Row) -> bool:
    text = "".join(row)
    return len(text) > 3 and not text.strip("-=_+|: ")


def _is_subtitle(row: Row, shape: Shape) -> bool:
    is_apart = len(row) != len(shape.kinds) or (shape.time is not None and shape.is_names(row))
    return is_apart and set(shape_of(row)) <= {"word", "missing"}


def is_units(row: Row) -> bool:
    """Whether more than half of the cells are units, empty, or the same as another."""
    cells = [_plain(cell) for cell in row]
    if len(cells) == 1:
        return bool(UNIT.fullmatch(cells[0])) and cells[0] not in MISSING
    if any(kind_of(cell) in VALUES or _TIME_NAME.fullmatch(cell) for cell in cells):
        return False
    alike = Counter(cell for cell in cells if cell not in MISSING)
    return 2 * sum(bool(UNIT.fullmatch(cell)) or alike[cell] > 1 for cell in cells) > len(cells)
