"""A file opened as a table, in the format that its first bytes announce.

A workbook's sheet becomes comma-separated text, one line to a row, so that its titles, headers
and line numbers are handled as in any other table.
"""

import csv
import io
import os
import re
import zipfile
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import IO, TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from dxq.errors import Ambiguous, InputError
from dxq.settings.base import validate
from dxq.settings.tables import TableOptions
from dxq.sources.base import InputFile
from dxq.sources.streams import is_packed, open_stream
from dxq.sources.text.archives import Content
from dxq.sources.text.batches import Batch, Parquet, read_batches
from dxq.sources.text.cells import MISSING, shown
from dxq.sources.text.decoding import Text, skip_companion
from dxq.sources.text.header import column_kinds, kind_of, name_key
from dxq.sources.text.layout import Layout, find_layout

if TYPE_CHECKING:
    from python_calamine import CalamineSheet, CalamineWorkbook

MAX_ROWS = 50_000_000
TOO_MANY_ROWS = f"there are more rows than the limit of {MAX_ROWS:,} in one file"
_PLAIN_NUMBER = re.compile(r"^\d{1,30}(?:\.\d*)?(?:[eE]\+?\d\d?)?$", re.MULTILINE)
FOOTNOTE = re.compile(
    r"(?:source|note|generated|exported|copyright)s?[: ]|©|\(\d+ rows?", re.IGNORECASE
)


@dataclass(frozen=True)
class Table:
    file: str
    layout: Layout
    kinds: Sequence[str]  # of each column; see `kind_of`
    read: Callable[[Sequence[int]], Iterator[Batch]]  # the given columns; may be called once
    notes: Sequence[str] = ()  # grows while the table is read
    in_text: bool = True  # else it has rows but no lines, and no footer
    strangers: Sequence[tuple[int, str]] = ()  # see BlockParser; grows too
    codes: Sequence[int] = ()  # columns of digits stored as text beside true numbers: postcodes
    _cells: dict[int, list[str]] = field(default_factory=dict)
    _numbers: dict[int, NDArray[np.float64]] = field(default_factory=dict)

    def error(self, line: int, cause: str, kind: type[InputError] = InputError) -> InputError:
        if self.in_text:
            return kind(self.file, cause, line)
        return kind(self.file, f"row {line}: {cause}")

    def sample(self, column: int) -> list[str]:
        """The column's first cells."""
        if column not in self._cells:
            self._cells[column] = [row[column].strip() for row in self.layout.sample]
        return self._cells[column]

    def numbers(self, column: int) -> NDArray[np.float64]:
        """Those of the first cells that are plain numbers without a sign."""
        if column not in self._numbers:
            found = _PLAIN_NUMBER.findall("\n".join(self.sample(column)).replace(",", "."))
            self._numbers[column] = np.array(list(map(float, found)))
        return self._numbers[column]


def text_table(text: Text, options: TableOptions, threads: int) -> Table:
    columns = options.column if isinstance(options.column, tuple) else (options.column,)
    given = [name for name in (*columns, options.by, options.time_column) if name]
    expected = {*given, *(part for name in given for part in name.split(","))} - {"none", "all"}
    layout = find_layout(text, options, expected)

    strangers: list[tuple[int, str]] = []

    def read(columns: Sequence[int]) -> Iterator[Batch]:
        return read_batches(text, layout, columns, threads, False, _is_footnote, strangers)

    return Table(text.label, layout, layout.kinds, read, text.notes, strangers=strangers)


def _is_footnote(line: str) -> bool:
    return FOOTNOTE.match(line.lstrip('"')) is not None


_MAGIC = {b"PAR1": "parquet", b"PK\x03\x04": "excel", b"\xd0\xcf\x11\xe0": "excel"}
_JSON = re.compile(
    r'[\s\[]*\{\s*"[^"\n]*" ?:(?!.*\}\n+[^{\s\]])|\s*\[\s*\['
)  # but a line of it may be a title
_SAMPLE_ROWS = 1000
_PACKING_RATIO = 20  # more than tables of numbers usually reach


@contextmanager
def open_table(content: Content, options: TableOptions, threads: int) -> Iterator[Table]:
    kind = options.format or _recognise(content.stream.peek(5)[:5])
    if kind in ("csv", "tsv"):
        if kind == "tsv" and not options.delimiter:
            options = options.model_copy(update={"delimiter": "\t"})
        text = Text(content.stream, content.label, options.encoding)
        skip_companion(text)
        if options.skip_rows is None and _JSON.match(text.head):
            cause = "this is JSON, and no table: save its times and values as CSV"
            raise InputError(content.label, cause)
        if content.file:
            _check_length(content.file, text.head, options.encoding, threads)
        yield text_table(text, options, threads)
        return
    with content.seekable() as whole:
        if kind == "parquet":
            yield _parquet_table(whole, content.label)
        else:
            text = sheet_as_text(whole, content.label, options.sheet, options.decimal)
            yield text_table(text, options.model_copy(update={"delimiter": ","}), threads)


@contextmanager
def open_named(path: str) -> Iterator[Table]:
    """A small table that an option names, read with no options of its own."""
    file = InputFile(os.path.expanduser(path), 0)
    with (
        open_stream(file) as stream,
        open_table(Content(file.label, stream, file), validate(TableOptions, {}), 1) as table,
    ):
        yield table


def _recognise(start: bytes) -> str:
    if start.startswith(b"PAR1") and start[4:].decode("latin-1").isprintable():
        return "csv"  # a column of that name
    return _MAGIC.get(start[:4], "csv")


def _check_length(file: InputFile, head: str, encoding: str | None, threads: int) -> None:
    """Where the size suggests too many lines, count them: that is far quicker than reading them."""
    size = file.size * (_PACKING_RATIO if is_packed(file) else 1)
    if size * head.count("\n") <= MAX_ROWS * len(head):
        return
    with open_stream(file, threads) as stream:
        if any(
            block.first_line + block.n_lines - 1 > MAX_ROWS + 1  # and a header
            for block in Text(stream, file.label, encoding).blocks()
        ):
            raise InputError(file.label, TOO_MANY_ROWS)


def _parquet_table(stream: IO[bytes], label: str) -> Table:
    parquet = Parquet(stream, label)
    if parquet.n_rows > MAX_ROWS:
        raise InputError(label, TOO_MANY_ROWS)
    names, sample = parquet.names, parquet.first_rows(_SAMPLE_ROWS)
    looks = column_kinds(sample, len(names))
    kinds = [kind or look for kind, look in zip(parquet.kinds, looks, strict=True)]
    codes = [
        column
        for column, kind in enumerate(parquet.kinds)
        if not kind and "number" in parquet.kinds
        if "".join(row[column] for row in sample if row[column].lower() not in MISSING).isdigit()
    ]

    def read(columns: Sequence[int]) -> Iterator[Batch]:
        return parquet.batches([names[column] for column in columns], {})

    return Table(label, Layout(",", names, sample=sample), kinds, read, in_text=False, codes=codes)


MAX_XML_BYTES = 1 << 30
MAX_CELLS = 50_000_000  # in the rectangle that a sheet spans, all of which calamine allocates

_DIMENSION = re.compile(rb'dimension ref="[A-Z]+\d+:([A-Z]{1,3})(\d{1,9})"')
_FEW_ROWS = 5  # a sheet of notes may hold a few numbers too


def sheet_as_text(stream: IO[bytes], label: str, wanted: str | None, decimal: str | None) -> Text:
    """Numbers are written with the `decimal` mark that the cells of text are said to have."""
    from python_calamine import CalamineWorkbook

    with _reading(label):
        _check_size(stream, label)
        stream.seek(0)
        book = CalamineWorkbook.from_filelike(stream)
        sheet = _named_sheet(book, label, wanted) if wanted else _data_sheet(book, label)
        lines = io.StringIO()
        writer = csv.writer(lines, lineterminator="\n")
        for row in sheet.to_python(skip_empty_area=False):
            cells = [
                _as_text(cell, decimal) for cell in row[sheet.start[1] if sheet.start else 0 :]
            ]
            writer.writerow(cells if any(cells) else ())
    text = Text(io.BytesIO(lines.getvalue().encode()), label)
    if not wanted and len(book.sheet_names) > 1:
        text.notes.append(f"read from sheet {shown(sheet.name)}")
    return text


@contextmanager
def _reading(label: str) -> Iterator[None]:
    try:
        yield
    except (InputError, KeyboardInterrupt, SystemExit):
        raise
    except BaseException as error:  # a panic in calamine is no Exception
        cause = "it may be damaged, or protected by a password"
        raise InputError(
            label, f"cannot be read as a workbook; {cause}: {shown(str(error))}"
        ) from None


def _check_size(stream: IO[bytes], label: str) -> None:
    if not zipfile.is_zipfile(stream):
        return  # the old .xls format, which has at most 65,536 rows of 256 cells
    advice = "save the data as CSV or Parquet"
    with zipfile.ZipFile(stream) as archive:
        if sum(member.file_size for member in archive.infolist()) > MAX_XML_BYTES:
            raise InputError(label, f"it unpacks to more than the limit of 1 GiB: {advice}")
        for name in (name for name in archive.namelist() if "worksheets/" in name):
            with archive.open(name) as member:
                corner = _DIMENSION.search(member.read(4096))
            if corner and _column_number(corner[1]) * int(corner[2]) > MAX_CELLS:
                cause = f"a sheet spans more than the limit of {MAX_CELLS:,} cells"
                raise InputError(label, f"{cause}: {advice}")


def _column_number(letters: bytes) -> int:
    return sum((letter - ord("@")) * 26**place for place, letter in enumerate(reversed(letters)))


def _named_sheet(book: "CalamineWorkbook", label: str, wanted: str) -> "CalamineSheet":
    names = book.sheet_names
    known = {str(place): name for place, name in enumerate(names, 1)}
    known |= {name_key(name): name for name in names}
    name = wanted if wanted in names else known.get(name_key(wanted))
    if name is None:
        listed = ", ".join(map(shown, names))
        raise InputError(label, f"--sheet {shown(wanted)} is none of the sheets: {listed}")
    return book.get_sheet_by_name(name)


def _data_sheet(book: "CalamineWorkbook", label: str) -> "CalamineSheet":
    from python_calamine import SheetTypeEnum, SheetVisibleEnum

    sheets = [
        book.get_sheet_by_name(about.name)
        for about in book.sheets_metadata
        if about.typ == SheetTypeEnum.WorkSheet and about.visible == SheetVisibleEnum.Visible
    ]
    sizes = [min(_rows_with_numbers(sheet), _FEW_ROWS) for sheet in sheets]
    if not any(sizes):
        raise InputError(label, "no visible sheet holds numbers")
    filled = [sheet for sheet, size in zip(sheets, sizes, strict=True) if size == max(sizes)]
    if len(filled) > 1:
        listed = ", ".join(shown(sheet.name) for sheet in filled)
        raise Ambiguous(label, f"several sheets hold numbers: {listed}. Choose one with --sheet")
    return filled[0]


def _rows_with_numbers(sheet: "CalamineSheet") -> int:
    rows = sheet.to_python(nrows=200)
    return sum(any(kind_of(_as_text(cell)) == "number" for cell in row) for row in rows)


def _as_text(cell: Any, decimal: str | None = None) -> str:
    if isinstance(cell, float):
        return repr(cell).removesuffix(".0").replace(".", "," if decimal == "comma" else ".")
    return " ".join(str(cell).splitlines())
