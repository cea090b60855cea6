"""How a delimited file is laid out, found from its first lines."""

import csv
import re
from collections import defaultdict
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, replace

from dxq.errors import InputError
from dxq.settings.tables import TextOptions
from dxq.sources.text.cells import PADDING, shown
from dxq.sources.text.decoding import Text
from dxq.sources.text.fixed import Extents, find_extents, with_blanks
from dxq.sources.text.header import (
    CLOCK,
    UNIT,
    VALUES,
    Found,
    Row,
    Shape,
    column_kinds,
    find_table,
    is_named,
    is_summary,
    is_units,
    kind_of,
    masked,
    name_key,
    shape_of,
)

ONE_COLUMN = "\x1f"  # the delimiter of a file that has none
MAX_COLUMNS = 20_000

_DELIMITERS = "\t;|, "  # the earlier wins a tie
_WINDOWS = (400, 4_000, 50_000)  # lines in which the table is sought, until enough of it is seen
_SAMPLE_ROWS = 1_000
_CLOSING_LINES = 1_000
_TRIED_LINES = 24  # with each delimiter
_UNIT_IN_NAME = re.compile(r"[(\[]([^()\[\]]{1,16})[)\]]\s*$")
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
    kinds: tuple[str, ...] = ()  # of each column; see `kind_of`
    units: tuple[str, ...] = ()  # of each column, if the header or a row below it gives them
    above: tuple[str, ...] = ()  # the lines above the data
    shape: Shape | None = None
    extents: Extents = ()  # of columns of fixed width
    has_blanks: bool = False  # among their first rows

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

    def closing(self, lines: Sequence[str]) -> int:
        """How many of the file's last lines are notes. The first of `lines` must begin a row."""
        shape, delimiter = self.shape, self.delimiter
        if not shape or not shape.typed or not lines or shape.holds(fields(lines[-1], delimiter)):
            return 0
        if not any('"' in line for line in lines):
            lines = lines[-_CLOSING_LINES:]
        rows = _filled_rows(lines, delimiter)[-_CLOSING_LINES:]
        last = next((i for i in reversed(range(len(rows))) if shape.holds(rows[i][2])), None)
        if last is None:
            return 0
        end = rows[last][1]
        for start, stop, row in rows[last + 1 :]:
            is_cut = start == end and masked(lines[end - 1]).startswith(masked(lines[end])[:8])
            if is_cut or _is_damaged(row, shape, start == end):
                end = stop
        notes = (line.lstrip('"') for line in lines[end:] if not _is_remark(line))
        swallowed = any(shape.holds(fields(line, delimiter)) for line in notes if '"' not in line)
        return 0 if swallowed else len(lines) - end


def _is_damaged(row: Row, shape: Shape, adjoins: bool) -> bool:
    """Whether a row below the last sound one is data, and must not be skipped as a note."""
    text, found = " ".join(row).strip(), shape_of(row)
    if shape.is_blank(row) and (shape.time is None or found[shape.time] == "missing"):
        return not is_summary(row)
    if not adjoins or len(re.findall(r"[^\W\d]{2,}", text)) > max(2, len(shape.kinds)):
        return False
    if shape.time is not None:
        return found[min(shape.time, len(row) - 1)] in ("number", "other") and not is_summary(row)
    is_aside = not text or text[0] in "[(#"
    return not is_aside and (len(row) == len(shape.kinds) or bool(set(found) - {"word"}))


def fields(line: str, delimiter: str) -> list[str]:
    try:
        return next(split_rows([line], delimiter))[2] or [""]
    except csv.Error:
        return [line]


def split_rows(lines: Sequence[str], delimiter: str) -> Iterator[tuple[int, int, list[str]]]:
    """Each row's first line, the line after its last (both from 0) and its fields.

    Raises csv.Error for a field of more than 128 kB, which is what an unclosed quote makes.
    """
    if delimiter == " ":
        lines = [line.replace("\t", " ").strip() for line in lines]
    reader = csv.reader((line + "\n" for line in lines), delimiter=delimiter, skipinitialspace=True)
    start = 0
    for row in reader:
        yield start, reader.line_num, row
        start = reader.line_num


def find_layout(text: Text, options: TextOptions, names: Collection[str] = ()) -> Layout:
    """Find the table. A row that holds one of `names` is its header."""
    for window in _WINDOWS:
        lines = text.lines(options.skip_rows or 0, window)
        is_whole = len(lines) < window or window == _WINDOWS[-1]
        if is_whole or not all(map(_is_remark, lines)):
            layout = _layout_of(lines, text.label, options, names)
            rows = layout.sample[-20:]
            typed = sum(_typed_size(row) for row in rows) / max(1, len("".join(map("".join, rows))))
            is_prose = typed < 0.4 and not layout.has_header
            if is_whole or (len(layout.sample) >= min(window / 2, 500) and not is_prose):
                break
    return layout


def _layout_of(
    lines: list[str],
    label: str,
    options: TextOptions,
    names: Collection[str],
    may_fill: bool = True,
) -> Layout:
    offset, at_top = options.skip_rows or 0, options.skip_rows is not None
    declared = _DECLARED.fullmatch(lines[0]) if lines else None
    body = [
        "" if _is_remark(line) or (declared and not i) else line for i, line in enumerate(lines)
    ]
    if not (filled := list(filter(None, body))):
        after = f" after the {offset:,} lines that --skip-rows skips" if offset else ""
        raise InputError(label, f"the file is empty{after}, or holds only comments")
    given = options.delimiter or (declared[1] if declared else None)
    delimiter = given or _find_delimiter(filled[:_TRIED_LINES] if at_top else filled)
    notes = []
    if not given and _splits_numbers(filled[:1000], delimiter, options.decimal):
        if not options.decimal:
            notes.append(f"{delimiter!r} was read as part of the numbers (see --delimiter)")
        delimiter = ONE_COLUMN
    spans = _filled_rows(body, delimiter)
    if not spans:
        cause = "no row can be read: a quote is never closed"
        raise InputError(label, cause, offset + body.index(filled[0]) + 1)
    rows = [row for _, _, row in spans]
    if max(map(len, rows)) > MAX_COLUMNS:
        raise InputError(label, f"there are more columns than the limit of {MAX_COLUMNS:,}")
    found = find_table(rows, names, at_top)
    width = len(found.shape.kinds)
    end = len(lines) - Layout(delimiter, (), shape=found.shape).closing(lines)
    data = [row for start, _, row in spans[found.start :][:_SAMPLE_ROWS] if start < end]
    extents = _extents(lines[:end], spans, found) if delimiter == " " and may_fill else ()
    if extents and any(len(row) != len(extents) for row in data):
        whole, first = list(lines), spans[found.start][0]
        whole[first:end] = (line and with_blanks(line, extents) for line in body[first:end])
        if whole[first:end] != body[first:end]:
            options = options.model_copy(update={"delimiter": " "})
            layout = _layout_of(whole, label, options, names, may_fill=False)
            return replace(layout, extents=extents, has_blanks=True)
    if found.header is None:
        skip = top = spans[found.start][0]
        titles, units = _commented_header(lines[:skip], delimiter, width, names)
    else:
        top, skip = spans[found.header][0], spans[found.start - 1][1]
        quoted = bool(data) and lines[spans[found.start][0]].startswith('"')
        titles = rows[found.header]
        if delimiter == " " and len(spaced := re.split(r"\s{2,}", lines[top].strip())) == width:
            titles = titles if len(titles) == width else spaced
        titles, units = _fitted(titles, data, found.shape, quoted, notes)
        units = units if found.units is None else rows[found.units]
        is_title = len(titles) not in set(map(len, data)) and not is_named(titles, names)
        if delimiter == " " and data and is_title and len(titles) > width:
            titles, top = (), skip  # the words of a sentence
    if note := _skipped(spans, found, top, offset):
        notes.append(note)
    columns = tuple(name.strip(PADDING) for name in titles)
    columns = columns or tuple(str(column + 1) for column in range(width))
    optional = _optional_columns(data, found.shape, columns, delimiter)
    sample = tuple(
        row if len(row) == len(columns) else [*row, *[""] * len(columns)][: len(columns)]
        for row in data
        if len(row) == len(columns) or is_ragged(row, len(columns), optional, found.shape)
    )
    if data and len(columns) > max(map(len, data)) and optional:
        notes.append(f"the first rows end before column {shown(columns[max(map(len, data))])}")
    # Names stand above the last columns if the first, which are the times, have no units.
    units = [*[""] * (len(columns) - len(units)) * (delimiter == " "), *units]
    return Layout(
        delimiter,
        columns,
        offset + skip,
        bool(titles),
        sample,
        tuple(notes),
        optional,
        column_kinds(sample, len(columns)),
        tuple(map(_as_unit, units)) if len(units) == len(columns) else (),
        tuple(lines[:skip]),
        found.shape,
        extents,
    )


def _extents(lines: list[str], spans: list[tuple[int, int, list[str]]], found: Found) -> Extents:
    """Judged by the rows that begin as the table's do, however many cells they lack."""
    shape = found.shape
    rows = [
        at
        for at, _, row in spans[found.start :][:_SAMPLE_ROWS]
        if at < len(lines) and shape.typed
        if len(row) == len(shape.kinds) or shape.fits(row[: shape.typed[0] + 1])
    ]
    if not rows:
        return ()
    comments = [line.replace("#", " ") for line in lines[: rows[0]][-2:] if line.startswith("#")]
    header = "".join(comments[:1]) if found.header is None else lines[spans[found.header][0]]
    return find_extents([lines[at] for at in rows], header)


def _as_unit(cell: str) -> str:
    """USGS writes a field's width and type where others write its unit."""
    return "" if re.fullmatch(r"\d+[sdn]|-*", cell.strip()) else cell.strip(PADDING + "()[]")[:20]


def _skipped(spans: list[tuple[int, int, list[str]]], found: Found, top: int, offset: int) -> str:
    """What the user must know of the rows above the table."""
    above = [row for start, _, row in spans if start < top]
    if not above:
        return ""
    if found.header and spans[found.header - 1][1] == top:
        last = above[-1]
        if len(last) == len(found.shape.kinds) and all(last):
            return f"line {offset + top + 1} was read as the header"
    if any(set(shape_of(row)) & set(VALUES) for row in above):
        return f"the table begins at line {offset + top + 1}, below notes (see --skip-rows)"
    return ""


def is_ragged(row: Row, width: int, optional: int, shape: Shape | None) -> bool:
    """Whether a row of another width only leaves out its last cells, or adds a remark."""
    if len(row) < width:
        is_sound = not shape or shape.fits(row) or (shape.time is not None and shape.holds(row))
        return len(row) >= width - optional and is_sound
    extra = [cell for cell in row[width:] if cell.strip()]
    if not extra or not shape or len(shape.kinds) < width:
        return not extra
    # After a word, the rest may be part of it. After a number, a comma may have split another.
    is_remark = not re.match(r"\W?\d", extra[0].strip()) and shape.kinds[width - 1] == "number"
    return is_remark and not is_unit_word(extra[0]) and shape.fits(row[:width])


def is_unit_word(cell: str) -> bool:
    """Whether a word beside a number may change its size. Other lone letters are flags."""
    word = cell.strip()
    return word in ("s", "k", "h") or (len(word) > 1 and bool(UNIT.fullmatch(word.lower())))


def _optional_columns(rows: Sequence[Row], shape: Shape, names: Row, delimiter: str) -> int:
    """Editors strip the tabs at the end of a line. Other writers show that they end rows early."""
    width, named = len(shape.kinds), len(names)
    extra = {kind_of(cell) for row in rows if len(row) == named for cell in row[width:]}
    if extra - {"missing"} == {"word"}:
        return named - width
    if delimiter == " " or not shape.typed:
        return 0
    short = [row for row in rows if len(row) < named]
    if len(short) == len(rows) and delimiter != "\t":
        # Unless a name is a unit, which has no column, the last columns are the ones left out.
        has_unit = any(map(_UNIT_IN_NAME.search, names)) and shape.kinds.count("number") > 1
        return 0 if has_unit else named - width
    is_habit = len(short) > max(1, len(rows) / 50)
    if (delimiter == "\t" or is_habit) and all(row[-1] for row in rows):
        return named - 1 - (shape.typed[0] if shape.time is None else shape.time)
    return 0


def _is_remark(line: str) -> bool:
    if line[:1].isalnum():
        return False
    commented = line.lstrip('"').startswith(("#", "```")) and kind_of(line) != "missing"
    return commented or not line.strip(PADDING + ",;")


def _filled_rows(lines: Sequence[str], delimiter: str) -> list[tuple[int, int, list[str]]]:
    rows = []
    try:
        for start, end, row in split_rows(lines, delimiter):
            if "".join(row).strip(PADDING):
                rows.append((start, end, row))
    except csv.Error:
        pass  # the rows so far show the layout, and reading the data will name the line
    return rows


def _typed_size(row: Row) -> int:
    pairs = zip(row[:50], shape_of(row[:50]), strict=True)
    return sum(len(cell.strip()) for cell, kind in pairs if kind in VALUES)


def _find_delimiter(lines: Sequence[str]) -> str:
    """The delimiter that leaves most numbers and dates in rows of one width, and least else."""
    tried = lines[:: -(len(lines) // _TRIED_LINES + 1)]
    present = [delimiter for delimiter in _DELIMITERS if any(delimiter in line for line in tried)]
    whole = (line for line in tried if _is_quantity(line) or not set(line.strip()) & set(present))
    scores: dict[str, float] = {}
    for delimiter in present:
        sizes: dict[int, float] = defaultdict(float)
        for row in (fields(line, delimiter) for line in tried):
            if len(row) > 1:
                sizes[len(row)] += (
                    _typed_size(row) ** 2 / (1 + sum(len(c.strip()) for c in row[:50])) + 0.01
                )
        if sizes:
            width = max(sizes, key=sizes.__getitem__)
            scores[delimiter] = sizes[width]
            first = fields(lines[0], delimiter)
            if len(first) == width and not _typed_size(first):  # a header confirms it
                scores[delimiter] *= 2
    if len(scores) > 1 and " " in scores:  # a space also splits dates, and pads other delimiters
        scores[" "] /= 2.5
    scores[ONE_COLUMN] = 2.1 * sum(_typed_size([line]) for line in whole)
    return max(scores, key=scores.__getitem__)


def _splits_numbers(filled: Sequence[str], delimiter: str, decimal: str | None) -> bool:
    """Whether the seeming delimiter is that of 2,5 or 1 234 in a lone column."""
    if delimiter not in ", " or all(kind_of(masked(line)) != "number" for line in filled[-40:]):
        return False
    start = next((i for i, line in enumerate(filled) if kind_of(line) == "number"), None)
    if start is None:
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
    above: Sequence[str], delimiter: str, width: int, names: Collection[str]
) -> tuple[Row, Row]:
    """The names in a last comment such as `# time,value`, and the units in one below them."""
    above = [line for line in above if not line.startswith(("# HELP ", "# TYPE "))]  # Prometheus
    last = [line for line in above if line.strip(PADDING + "#")][-2:]
    rows = [fields(line.lstrip("# "), delimiter) for line in last if line.startswith("#")]
    rows = rows if last and last[-1].startswith("#") else []
    fit = [len(row) == width and not set(shape_of(row)) & set(VALUES) for row in rows]
    if len(rows) == 2 and fit[0] and (is_named(rows[0], names) or (fit[1] and is_units(rows[1]))):
        return (
            (rows[1], ())
            if fit[1] and is_named(rows[1], names) and not is_units(rows[1])
            else (rows[0], rows[1])
        )
    return (rows[-1], ()) if rows and fit[-1] else ((), ())


def _fitted(
    header: Row, rows: Sequence[Row], shape: Shape, quoted: bool, notes: list[str]
) -> tuple[Row, Row]:
    """The header at the width of the data, where the difference has a known cause, and units."""
    width = len(shape.kinds)
    if len(header) == width + 1 and header[0] in ("%", ";", "//", "!", "*"):
        header = header[1:]  # the mark of a comment
    body = [] if len(header) == width else [row for row in rows if len(row) == width]
    if not body:
        return header, ()
    if any(name.strip() for name in header[width:]):
        spare = len(header) - max(map(len, rows))
        units = [name for name in header if _UNIT_IN_NAME.search(name)]
        are_bare = all(_UNIT_IN_NAME.match(name.strip()) for name in units)
        if 0 < spare == len(units) and (
            are_bare or shape.kinds[-1] == "word" or header[-1] in units
        ):
            notes.append(f"{shown(units[0])} in the header was read as a unit, and no column")
            names = [name for name in header if name not in units]
            return names, [unit_in(units[0])] * len(names)
        return header, ()
    if not any(cell.strip() for row in body for cell in row[len(header) :]):
        return [*header, *[""] * width][:width], ()  # delimiters at the ends of the lines
    if len(header) == width - 1:
        if all(is_unit_word(row[-1]) for row in body):
            return [*header, ""], ()  # one name for a number and its unit
        if quoted and len({row[0] for row in body}) == len(body) and body[0][0].isdigit():
            return ["", *header], ()  # R's row names
        clock = (shape.time or 0) + 1
        if shape.time is not None and clock < width and CLOCK.fullmatch(body[0][clock]):
            return [*header[:clock], "", *header[clock:]], ()  # one name for a date and a clock
    return header, ()


def unit_in(name: str) -> str:
    """The unit in a name such as `flow (m3/s)`."""
    return found[1] if (found := _UNIT_IN_NAME.search(name)) else ""
