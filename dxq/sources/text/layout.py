"""How a delimited file is laid out, found from its first lines."""

import csv
import re
from collections import Counter
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass

from dxq.errors import InputError
from dxq.settings.tables import TextOptions
from dxq.sources.text.cells import PADDING, shown
from dxq.sources.text.decoding import Text
from dxq.sources.text.header import UNIT, VALUES, Row, find_header, kind_of, name_key

ONE_COLUMN = "\x1f"  # the delimiter of a file that has none
MAX_COLUMNS = 20_000

_DELIMITERS = "\t;|, "  # the earlier wins a tie
_HEAD_ROWS = 200
_DECLARED = re.compile(r'"?sep=([\t -/:-@|])"?[,;\t]*', re.IGNORECASE)


@dataclass(frozen=True)
class Layout:
    delimiter: str
    names: tuple[str, ...]  # without a header: "1", "2", ...
    skip_lines: int = 0  # the lines above the first row of data
    has_header: bool = True
    sample: tuple[Row, ...] = ()  # the first rows of data
    notes: tuple[str, ...] = ()  # what had to be assumed
    optional: int = 0  # the last columns that a row may leave out, such as that of a remark

    def find(self, *names: str) -> int | None:
        """The first of these columns that is there, whatever its case, spaces or underscores."""
        keys = [name_key(name) for name in self.names]
        for name in names:
            if name in self.names:
                return self.names.index(name)
            if name_key(name) in keys:
                return keys.index(name_key(name))
        return None

    def require(self, name: str, file: str, option: str) -> int:
        """The column that the user gave by name or by position from 1, or an InputError."""
        column = self.find(name)
        if column is None and name.isdecimal() and 1 <= int(name[:9]) <= len(self.names):
            return int(name[:9]) - 1
        if column is None:
            listed = self.listed(range(len(self.names)))
            raise InputError(file, f"{option} {shown(name)} is none of the columns: {listed}")
        if self.names.count(self.names[column]) > 1:
            cause = f"several columns are named {shown(name)}: give {option} a position, from 1"
            raise InputError(file, cause)
        return column

    def listed(self, columns: Sequence[int]) -> str:
        names = [shown(self.names[column] or str(column + 1)) for column in columns[:30]]
        return ", ".join(names) + (f" and {len(columns) - 30} more" if len(columns) > 30 else "")


def split_rows(lines: Sequence[str], delimiter: str) -> Iterator[tuple[int, int, list[str]]]:
    """Each row's first line, the line after its last (both from 0) and its fields.

    Raises csv.Error for a field of more than 128 kB, which is what an unclosed quote makes.
    """
    if delimiter == " ":
        lines = [line.replace("\t", " ").strip() for line in lines]
    reader = csv.reader((line + "\n" for line in lines), delimiter=delimiter, skipinitialspace=True)
    start = 0
    for fields in reader:
        yield start, reader.line_num, fields
        start = reader.line_num


def find_layout(text: Text, options: TextOptions, names: Collection[str] = ()) -> Layout:
    """Find the delimiter and the header. A row that holds one of `names` is the header."""
    lines = text.head.split("\n")[:-1]
    declared = _DECLARED.fullmatch(lines[0]) if lines else None
    top = next((i for i in range(bool(declared), len(lines)) if not _is_remark(lines[i])), None)
    if top is None:
        raise InputError(text.label, "the file is empty, or holds only comments")
    body = lines[top : top + _HEAD_ROWS]
    given = options.delimiter or (declared[1] if declared else None)
    delimiter = given or _find_delimiter(body)
    notes: tuple[str, ...] = ()
    if not given and _splits_numbers(body, delimiter, options.decimal):
        if not options.decimal:
            notes = (f"{delimiter!r} was read as part of the numbers (see --delimiter)",)
        delimiter = ONE_COLUMN
    found = _filled_rows(body, delimiter)
    if not found:
        raise InputError(text.label, "no row can be read: a quote is never closed", top + 1)
    rows = [row for _, _, row in found]
    width = _usual_width(rows)
    if width > MAX_COLUMNS:
        raise InputError(text.label, f"there are more columns than the limit of {MAX_COLUMNS:,}")
    header, start = find_header(rows, width, names)
    if header is None:
        titles = _commented_header(lines[:top], delimiter, width, names)
        skip = found[start][0]
    else:
        quoted = start < len(found) and body[found[start][0]].startswith('"')
        titles = _fitted(rows[header], rows[start:], width, quoted)
        skip = found[start - 1][1]
        above = rows[header - 1] if header and found[header - 1][1] == found[header][0] else ()
        if len(above) == width and all(above):
            notes += (f"line {top + found[header][0] + 1} was read as the header",)
    columns = tuple(name.strip(PADDING) for name in titles)
    columns = columns or tuple(str(column + 1) for column in range(width))
    optional = _optional_columns(rows[start:], width, len(columns)) if delimiter != " " else 0
    fitting = (row for row in rows[start:] if 0 <= len(columns) - len(row) <= optional)
    sample = tuple([*row, *[""] * (len(columns) - len(row))] for row in fitting)
    return Layout(delimiter, columns, top + skip, bool(titles), sample, notes, optional)


def _optional_columns(rows: Sequence[Row], width: int, named: int) -> int:
    """Most rows end early, and the full ones show that only words are left out."""
    extra = {kind_of(cell) for row in rows if len(row) == named for cell in row[width:]}
    return named - width if extra - {"missing"} == {"word"} else 0


def _is_remark(line: str) -> bool:
    commented = line.lstrip('"').startswith(("#", "```")) and kind_of(line) != "missing"
    return commented or not line.strip(PADDING + ",;")


def _filled_rows(lines: Sequence[str], delimiter: str) -> list[tuple[int, int, list[str]]]:
    rows = []
    try:
        for start, end, fields in split_rows(lines, delimiter):
            if any(field.strip(PADDING) for field in fields):
                rows.append((start, end, fields))
    except csv.Error:
        pass  # the rows so far show the layout, and reading the data will name the line
    return rows


def _usual_width(rows: Sequence[Row]) -> int:
    """The width that holds most values, so that a long preamble does not outvote a short table."""
    votes: Counter[int] = Counter()
    for row in rows:
        votes[len(row)] += 1 + 2 * any(kind_of(cell) in VALUES for cell in row[:8])
    return max(votes, key=lambda width: (votes[width], width), default=1)


def _find_delimiter(lines: Sequence[str]) -> str:
    """Of the delimiters that split the rows evenly, the one that leaves most numbers and dates."""
    scores = {}
    for delimiter in _DELIMITERS:
        if not any(delimiter in line for line in lines):
            continue
        rows = [row for _, _, row in _filled_rows(lines, delimiter)]
        width = _usual_width(rows)
        if width > 1:
            cells = (cell for row in rows[-20:] if len(row) == width for cell in row[:50])
            scores[delimiter] = sum(len(cell.strip()) for cell in cells if kind_of(cell) in VALUES)
    if len(scores) > 1 and " " in scores:  # a space also splits dates, and pads other delimiters
        scores[" "] //= 2
    return max(scores, key=scores.__getitem__, default=ONE_COLUMN)


def _splits_numbers(lines: Sequence[str], delimiter: str, decimal: str | None) -> bool:
    """Whether the seeming delimiter is that of 2,5 or 1 234 or 12 ms in a lone column."""
    filled = [line for line in lines if line.strip()]
    if delimiter == " " and sum(map(_is_quantity, filled)) > len(filled) / 2:
        return True
    start = next((i for i, line in enumerate(filled) if kind_of(line) == "number"), None)
    if delimiter not in ", " or start is None:
        return False
    numbers = [line.strip() for line in filled[start:] if kind_of(line) == "number"]
    if len(numbers) < 0.9 * sum(kind_of(line) != "missing" for line in filled[start:]):
        return False
    unsplit = sum(delimiter not in line for line in numbers[:-1])  # the last may be cut short
    if start:
        return delimiter not in filled[start - 1] or unsplit > max(1, len(numbers) // 20)
    return unsplit > 1 or (decimal == "comma" and delimiter == ",")


def _is_quantity(line: str) -> bool:
    number, _, unit = line.strip().partition(" ")
    return (
        kind_of(number) == "number"
        and kind_of(unit) == "word"
        and bool(UNIT.fullmatch(unit.lower()))
    )


def _commented_header(
    remarks: Sequence[str], delimiter: str, width: int, names: Collection[str]
) -> Row:
    """The names in a last comment such as `# time,value`, or above a last comment of units."""
    comments = [line.lstrip("# ") for line in remarks if line.startswith("#")]
    rows = [row for _, _, row in _filled_rows(comments[-2:], delimiter)]
    named = [row for row in rows if set(map(name_key, row)) & set(map(name_key, names))]
    for row in [*named[::-1], *rows[-1:]]:
        if len(row) == width and not any(kind_of(cell) in VALUES for cell in row):
            return row
    return ()


def _fitted(header: Row, rows: Sequence[Row], width: int, quoted: bool) -> Row:
    """The header at the width of the data, where the difference has a harmless cause."""
    body = [row for row in rows if len(row) == width]
    if not body or any(name.strip() for name in header[width:]):
        return header
    if not any(cell.strip() for row in body for cell in row[len(header) :]):
        return [*header, *[""] * width][:width]  # delimiters at the ends of the lines
    if len(header) == width - 1 and quoted and len({row[0] for row in body}) == len(body):
        return ["", *header] if body[0][0].isdigit() else header  # R's row names
    return header
