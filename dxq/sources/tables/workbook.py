"""A workbook's sheet as comma-separated text, one line to a row.

Titles, headers, numbers stored as text and line numbers are then handled as in any other table.
"""

import csv
import io
import re
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from typing import IO, Any

from python_calamine import CalamineSheet, CalamineWorkbook, SheetTypeEnum, SheetVisibleEnum

from dxq.errors import Ambiguous, InputError
from dxq.sources.text.cells import shown
from dxq.sources.text.decoding import Text
from dxq.sources.text.header import kind_of, name_key

MAX_XML_BYTES = 1 << 30
MAX_CELLS = 50_000_000  # in the rectangle that a sheet spans, all of which calamine allocates

_DIMENSION = re.compile(rb'dimension ref="[A-Z]+\d+:([A-Z]{1,3})(\d{1,9})"')
_FEW_ROWS = 5  # a sheet of notes may hold a few numbers too


def sheet_as_text(stream: IO[bytes], label: str, wanted: str | None, decimal: str | None) -> Text:
    """Numbers are written with the `decimal` mark that the cells of text are said to have."""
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


def _named_sheet(book: CalamineWorkbook, label: str, wanted: str) -> CalamineSheet:
    names = book.sheet_names
    known = {str(place): name for place, name in enumerate(names, 1)}
    known |= {name_key(name): name for name in names}
    name = wanted if wanted in names else known.get(name_key(wanted))
    if name is None:
        listed = ", ".join(map(shown, names))
        raise InputError(label, f"--sheet {shown(wanted)} is none of the sheets: {listed}")
    return book.get_sheet_by_name(name)


def _data_sheet(book: CalamineWorkbook, label: str) -> CalamineSheet:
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


def _rows_with_numbers(sheet: CalamineSheet) -> int:
    rows = sheet.to_python(nrows=200)
    return sum(any(kind_of(_as_text(cell)) == "number" for cell in row) for row in rows)


def _as_text(cell: Any, decimal: str | None = None) -> str:
    if isinstance(cell, float):
        return repr(cell).removesuffix(".0").replace(".", "," if decimal == "comma" else ".")
    return " ".join(str(cell).splitlines())
