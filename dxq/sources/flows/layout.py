"""Recognise a flow log from its first lines."""

import csv
import json
import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import takewhile

from dxq.errors import InputError, NotData
from dxq.settings.flows import FlowOptions
from dxq.sources.flows.formats import Columns, bare_columns, choose_columns, is_header
from dxq.sources.text.cells import PADDING
from dxq.sources.text.decoding import Text
from dxq.sources.text.header import name_key
from dxq.sources.text.layout import find_layout, split_rows

JSON = "{"  # in place of a delimiter: each line is an object

_DELIMITERS = ",\t;| "
_SEARCHED_LINES = 50
_ZEEK_FIELDS = "#fields"
_REMARK = re.compile(r"# |#[a-z_]+\t|```|sep=.$")
_NO_CONTENT = PADDING.replace("\0", "") + '",;\x1a'
_ZEEK_NAME = re.compile(r"/(?!conn[._-])\w+(\.[\d:_-]+)?\.log(\.\w+)?$")

Row = Sequence[str]


@dataclass(frozen=True)
class Layout:
    columns: Columns
    delimiter: str
    skip_lines: int = 0  # down to the header
    quoted: bool = True  # Zeek writes quotes as they come

    def split(self, line: str) -> Row:
        """A line's fields. Raises ValueError with the cause."""
        if self.delimiter != JSON:
            cells = line.split(self.delimiter)
            is_plain = len(cells) == len(self.columns.names) and '"' not in line
            return cells if is_plain or not self.quoted else _split(line, self.delimiter)
        record = _json_record(line)
        return [_json_text(record.get(name)) for name in self.columns.names]

    def is_record(self, line: str) -> bool:
        """False for empty rows, comments and trailers."""
        if _REMARK.match(line) or not line.strip(_NO_CONTENT + self.delimiter.strip(JSON)):
            return False
        if line.startswith("#"):  # with all its fields, it is a damaged record
            return line.count(self.delimiter) + 1 == len(self.columns.names)
        if not (trailer := self.columns.format.trailer):
            return True
        plain = line.replace(self.delimiter, ",").replace('"', "").replace(", ", ",")
        return not re.fullmatch(trailer, plain.strip(", "))

    def header_in(self, line: str) -> tuple[str, ...] | None:
        """The names in a line that is a header, as joined logs repeat it."""
        columns = self.columns
        time_key = name_key(columns.names[columns.time])
        if self.delimiter == JSON or line[:1].isdigit() or time_key not in name_key(line):
            return None
        if not self.quoted:
            first, *names = line.split(self.delimiter)
            return tuple(names) if first == _ZEEK_FIELDS else None
        names = _names(line, self.delimiter)
        is_names = time_key in map(name_key, names) and not any(n[:1].isdigit() for n in names)
        return tuple(names) if is_names and len(names) > 1 else None

    def with_header(self, names: Row, options: FlowOptions, label: str) -> "Layout":
        return replace(self, columns=choose_columns(names, options, label))


def recognise(text: Text, options: FlowOptions) -> Layout:
    lines = text.head.split("\n")[:-1][:_SEARCHED_LINES]
    first = next((line for line in lines if line.strip(PADDING)), None)
    if first is None:
        raise NotData(text.label, "the file is empty")
    if any(line.lstrip().startswith("{") for line in lines[: lines.index(first) + 2]):
        return _json_layout(lines, options, text.label)
    if first.startswith("#separator"):
        return _zeek_layout(lines, options, text.label)
    if first.startswith("No match"):
        raise NotData(text.label, "holds no flows")
    for number, line in enumerate(lines):
        if line.startswith(_ZEEK_FIELDS + "\t"):
            return _zeek_layout(lines, options, text.label)
        for delimiter in options.delimiter or _DELIMITERS:
            cells = _names(line, delimiter) if delimiter in line else ()
            if len(cells) < 2 or (delimiter == " " and len(cells) < 14 and not options.delimiter):
                continue  # so that a title with the words time and bytes is not a header
            if columns := bare_columns(cells, options, text.label):
                is_title = partial(_is_title, delimiter=delimiter, width=len(cells))
                return Layout(columns, delimiter, len(list(takewhile(is_title, lines[:number]))))
            if not cells[0][:1].isdigit() and is_header(cells, options):
                return Layout(choose_columns(cells, options, text.label), delimiter, number + 1)
    table = find_layout(text, options)
    if not table.has_header and not (options.time_column and options.bytes_column):
        raise InputError(
            text.label,
            "not a known flow format, and there is no header: give --format, or the columns' "
            "positions with --time-column and --bytes-column",
        )
    columns = choose_columns(table.names, options, text.label)
    return Layout(columns, table.delimiter, table.skip_lines)


def _is_title(line: str, delimiter: str, width: int) -> bool:
    """Whether a line above the first record is words, and not a record that was damaged or cut."""
    cells = [cell for part in line.split(delimiter) if (cell := part.strip(PADDING + '"'))]
    numbers = sum(cell[0].isdigit() for cell in cells)
    return len(cells) < width - 1 and numbers <= min(2, len(cells) // 2)


def _split(line: str, delimiter: str) -> Row:
    if '"' not in line:
        return re.split("[ \t]+", line.strip(" \t")) if delimiter == " " else line.split(delimiter)
    try:
        _, end, cells = next(split_rows([line, ""], delimiter))
    except csv.Error as error:
        raise ValueError(str(error)) from None
    if end > 1:
        raise ValueError("a quote opens in this line and is not closed in it")
    return cells


def _names(line: str, delimiter: str) -> list[str]:
    try:
        return [cell.strip(PADDING) for cell in _split(line.lstrip("# "), delimiter)]
    except ValueError:
        return []


def _zeek_layout(lines: Sequence[str], options: FlowOptions, label: str) -> Layout:
    declared = re.fullmatch(r"#separator (?:\\x([0-7][0-9a-fA-F])|([!-~]))\s*", lines[0])
    delimiter = "\t" if not declared else declared[2] or chr(int(declared[1], 16))
    for number, line in enumerate(lines):
        first, *names = line.rstrip().split(delimiter)
        if first == _ZEEK_FIELDS:
            if not is_header(names, options) and not options.bytes_column:
                raise NotData(label, "is a Zeek log, but not of connections")
            return Layout(choose_columns(names, options, label), delimiter, number + 1, False)
    raise InputError(label, "the Zeek header has no #fields line")


def _json_layout(lines: Sequence[str], options: FlowOptions, label: str) -> Layout:
    keys: dict[str, None] = {}
    for line in lines:
        try:
            keys |= dict.fromkeys(_json_record(line))
        except ValueError:
            continue  # reading the line will name it
    if not keys:
        raise InputError(label, "JSON is read only with one record to a line")
    if keys.keys() & {"conn_state", "orig_ip_bytes", "resp_ip_bytes"}:  # Zeek omits what is unset
        keys |= dict.fromkeys(("duration", "orig_ip_bytes", "resp_ip_bytes"))
    elif "ts" in keys and _ZEEK_NAME.search(label) and not is_header(list(keys), options):
        raise NotData(label, "is a Zeek log, but not of connections")
    return Layout(choose_columns(list(keys), options, label), JSON)


def _json_record(line: str) -> dict[str, object]:
    try:
        record = json.loads(line, parse_int=str, parse_float=str)
    except (ValueError, RecursionError):
        record = None
    if not isinstance(record, dict):
        raise ValueError("this is not a whole JSON object")
    return record


def _json_text(value: object) -> str:
    """Half a surrogate pair, which JSON allows and UTF-8 does not, becomes a visible escape."""
    return "" if value is None else str(value).encode(errors="backslashreplace").decode()
