"""Which of a table's first rows names the columns, and where the data begin."""

import re
import unicodedata
from collections import Counter
from collections.abc import Collection, Sequence
from functools import lru_cache

from dxq.sources.text import dates
from dxq.sources.text.cells import MISSING, PADDING
from dxq.sources.text.numbers import SIGN, SPELLING, SYMBOL, TRACE
from dxq.sources.text.times import STAMP

Row = Sequence[str]
VALUES = ("number", "time")

_DIGITS = f"(?:{SPELLING['point']}|{SPELLING['comma']})"
_NUMBER = re.compile(rf"(?:-?{SYMBOL} *)?{_DIGITS}(?: ?{SIGN})?|[+-]?inf(?:inity)?")
CLOCK = re.compile(r"\d\d?:\d\d(?::\d\d(?:[.,]\d+)?)?(?: ?[ap]m)?")
_TIME_NAME = re.compile("date|datum|(?:date)?time|timestamp|year|month|day")
_STAMP = re.compile(STAMP)
UNIT = re.compile(
    r"[(\[].*[)\]]|\d+[sdn]|[ymdh]{2,4}[-/.:].*|.*/(?:s|h|d|day|sec)|°.?|deg ?[cf]|[-%$€£]|units?"
    r"|[kcmμn]?[msgwlv]|[kmgt]i?b|[kh]?pa|kwh|in|ft|cfs|min|h|sec|bytes|utc|usd|eur|gbp|"
)


def name_key(name: str) -> str:
    """What is left of a column name when case, padding and word separators do not count."""
    return re.sub(r"[\s_-]+", "", _plain(name))


def _plain(cell: str) -> str:
    return unicodedata.normalize("NFKC", cell).strip(PADDING).lower().replace("−", "-")


@lru_cache(maxsize=4096)
def kind_of(cell: str) -> str:
    """`missing`, `number`, `time`, `word`, or `other` for what begins as a number and is none."""
    text = _plain(cell)[:80]
    if text in MISSING or text in TRACE:
        return "missing"
    if _NUMBER.fullmatch(text):
        return "number"
    stamp = _STAMP.match(text)
    if CLOCK.fullmatch(text) or (stamp and dates.readings(stamp["date"] + (stamp["year"] or ""))):
        return "time"
    return "other" if re.match(r"[<>~+-]?\.?\d", text) else "word"


def column_kinds(rows: Sequence[Row], width: int, favour: float = 1.01) -> list[str]:
    """The usual kind of each column's cells, `missing` only if it has no other.

    A number or a time counts `favour` times.
    """
    kinds = []
    for column in range(width):
        found = Counter(kind_of(row[column]) for row in rows if column < len(row))
        del found["missing"]
        kinds.append(
            max(found, key=lambda k: found[k] * favour ** (k in VALUES), default="missing")
        )
    return kinds


def find_header(rows: Sequence[Row], width: int, names: Collection[str]) -> tuple[int | None, int]:
    """The index of the header, if there is one, and that of the first row of data.

    `names` are columns that the caller expects. A row that may be damaged data is left among the
    data, where it raises an error, and is never passed over as a title.
    """
    body = [row for row in rows if len(row) == width][-40:]
    kinds = column_kinds(body, width, favour=2)  # in a short table, the titles are among these
    # A short number is a column's position, and might well equal a cell.
    keys = {name_key(name) for name in names if not (name.isdigit() and len(name) < 4)}
    named = [
        index
        for index, row in enumerate(rows if keys else ())
        if len(row) >= width - 1 and keys & set(map(name_key, row)) and not _is_detail(row, kinds)
    ]
    header = _last_row_of_names(rows, kinds)
    if named and header not in named:
        header = max(named, key=lambda index: min(len(rows[index]), width))
    if header is None:
        header = next((i for i, row in enumerate(rows) if not _is_title(row, width)), 0)
        if not _has_numbers_for_names(rows[header], kinds):
            return None, header
    has_units = header + 1 < len(rows) and _is_units(rows[header + 1])
    return header, header + 1 + has_units


def _last_row_of_names(rows: Sequence[Row], kinds: list[str]) -> int | None:
    start = next((i for i, row in enumerate(rows) if _is_data(row, kinds)), None)
    found = [i for i, row in enumerate(rows[:start]) if _is_names(row, kinds)]
    if start is None:
        return max(found, key=lambda index: len(rows[index]), default=None)
    labels = {(column, cell) for row in rows[start:] for column, cell in enumerate(row) if cell}
    while len(found) > 1 and (
        (_is_units(rows[found[-1]]) and found[-2] == found[-1] - 1)
        or all(kind_of(cell) == "missing" for cell in rows[found[-1]])
        or labels & set(enumerate(rows[found[-1]])) & _word_cells(rows[found[-1]], kinds)
    ):
        found.pop()
    return found[-1] if found else None


def _has_numbers_for_names(row: Row, kinds: list[str]) -> bool:
    """As in `24h rain`, `date,03339000`, `site,2019,2020`, and the `,0,1` that pandas writes."""
    typed = [_plain(cell) for cell, kind in zip(row, kinds, strict=False) if kind == "number"]
    if typed and all(re.match(r"\d+[ _-]?[^\W\d]\D\D", cell) for cell in typed):
        return not any(kind_of(cell) in VALUES for cell in row)
    first, *others = (cell.strip() for cell in row)
    if not others or not all(cell.isdecimal() and len(cell) < 20 for cell in others):
        return False
    if kinds[0] in VALUES and _TIME_NAME.fullmatch(name_key(first)):
        return True
    numbers = [int(cell) for cell in others]
    if numbers != list(range(numbers[0], numbers[0] + len(numbers))):
        return False
    years = len(numbers) > 1 and 1600 < numbers[0] < 2200 and kind_of(first) not in VALUES
    return years or (not first and numbers[0] == 0)


def _word_cells(row: Row, kinds: list[str]) -> set[tuple[int, str]]:
    return {(at, cell) for at, cell in enumerate(row[: len(kinds)]) if kinds[at] == "word"}


def _is_data(row: Row, kinds: list[str]) -> bool:
    if len(row) < len(kinds) or _is_detail(row, kinds):
        return False
    pairs = [(kind_of(cell), kind) for cell, kind in zip(row, kinds, strict=False)]
    typed = [(found, kind) for found, kind in pairs if kind in VALUES]
    return any(found == kind for found, kind in typed) and all(
        found in (kind, "missing") for found, kind in typed
    )


def _is_detail(row: Row, kinds: list[str]) -> bool:
    """A line such as `Rows:,120` above the table."""
    return len(kinds) > 1 and row[0].rstrip().endswith(":")


def _is_names(row: Row, kinds: list[str]) -> bool:
    if _is_title(row, sum(kind != "missing" for kind in kinds)) and row[0].strip():
        return any(map(str.strip, row)) and sum(kind != "missing" for kind in kinds) <= 1
    # One letter may be a name, although T and M among numbers mean a trace and a missing value.
    found = ["word" if cell.strip() in "tTmM" and cell.strip() else kind_of(cell) for cell in row]
    typed = [mine for mine, kind in zip(found, kinds, strict=False) if kind in VALUES] or found
    return "word" in typed and not set(typed) & set(VALUES) and not _is_detail(row, kinds)


def _is_title(row: Row, width: int) -> bool:
    filled = [cell for cell in row if cell.strip()]
    return len(filled) == 1 and width > 1 and kind_of(filled[0]) == "word"


def _is_units(row: Row) -> bool:
    cells = [_plain(cell) for cell in row]
    return all(map(UNIT.fullmatch, cells)) and (len(cells) > 1 or cells[0] not in MISSING)
