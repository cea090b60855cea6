"""Recognise a flow log from its first lines."""

import csv
import io
import json
import os
import re
from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from itertools import takewhile

import numpy as np

from dxq.errors import InputError, NotData
from dxq.settings.flows import FlowOptions
from dxq.sources.flows.formats import (
    OPEN_CONNECTIONS,
    SERIAL_DAY,
    Columns,
    bare_columns,
    choose_columns,
    is_conn,
    is_header,
    skip_other_zeek_log,
)
from dxq.sources.streams import Chunks, chunk_stream
from dxq.sources.text.cells import MISSING, PADDING, shown
from dxq.sources.text.decoding import MAX_LINE_BYTES, Text
from dxq.sources.text.header import is_units, name_key
from dxq.sources.text.layout import find_layout, split_rows
from dxq.sources.text.serials import SPREADSHEET_1970

JSON = "{"  # in place of a delimiter: each line is an object

_DELIMITERS = ",\t;| "
_SEARCHED_LINES = 50
_FIRST_ROWS = 5
MAX_RECORD_LINES = 100
_NUMBER = r"\d[\d.:/ -]{3,}"
_ZEEK_FIELDS = "#fields"
_REMARK = re.compile(r"# |#[a-z_]+\t|```|sep=.$")
_NO_CONTENT = PADDING.replace("\0", "") + '",;\x1a'
_ZEEK_NAME = re.compile(r"/(?!conn[._-])(?P<log>\w+?)(\.[\d:_+-]+|_[\d:_+-]{15,})?\.log(\.\w+)?$")
_ZEEK_KEYS = {"idorigh", "idresph", "connuids", "writets"}
_JSON_ARRAY = re.compile(r"\s*\[\s*(\{|\]\s*$)")
_JSON_OBJECT = re.compile(rb"([\s,\[\]]*)(\{[^{}]*\}|[^\s,\[\]][^\n]*|\Z)")

Row = Sequence[str]


@dataclass(frozen=True)
class Layout:
    columns: Columns
    delimiter: str
    skip_lines: int = 0  # down to the header
    quoted: bool = True  # Zeek writes quotes as they come
    added: int = 0  # the last columns, which take no part in telling one log from another

    def split(self, line: str) -> Row:
        """A line's fields, with any date put before its time. Raises ValueError with the cause."""
        row, date, time = self._cells(line), self.columns.date, self.columns.time
        if date is None or max(date, time) >= len(row):
            return row
        parts = [row[at].strip(PADDING) for at in (date, time)]
        if SERIAL_DAY.fullmatch(parts[0]):
            parts[0] = str(np.datetime64(int(parts[0]) - SPREADSHEET_1970, "D"))
        is_unset = any(part.lower() in MISSING for part in parts)
        return [*row[:time], "" if is_unset else " ".join(parts), *row[time + 1 :]]

    def _cells(self, line: str) -> Row:
        if self.delimiter != JSON:
            cells = line.split(self.delimiter)
            is_plain = len(cells) == len(self.columns.names) and '"' not in line
            return cells if is_plain or not self.quoted else _split(line, self.delimiter)
        record = _json_record(line)
        return [_json_text(record.get(name)) for name in self.columns.names]

    def opens_quote(self, line: str) -> bool:
        """Whether the line ends inside a quoted field."""
        if not self.quoted or self.delimiter == JSON or not line.count('"') % 2:
            return False
        with suppress(csv.Error):
            return next(split_rows([line, ""], self.delimiter))[1] > 1
        return False

    def joined(self, lines: Iterable[str]) -> str | None:
        """The record whose first line opens a quote: "" if it is damaged, None if it goes on."""
        taken: list[str] = []
        for line in lines:
            # A stray quote must not join the records that follow it into one.
            if len(taken) >= MAX_RECORD_LINES or (
                taken and not line.count('"') % 2 and self._is_whole(line)
            ):
                return ""
            taken.append(line)
            if len(taken) > 1 and '"' in line and not self.opens_quote(record := "\n".join(taken)):
                return record if self._is_whole(record) else ""
        return None

    def _is_whole(self, record: str) -> bool:
        """Whether it has all its fields, and something like a time."""
        with suppress(ValueError):
            row = self.split(record)
            if len(row) == len(self.columns.names):
                return bool(re.search(r"\d", row[self.columns.time]))
        return False

    def closing(self, head: str, tail: bytes, options: FlowOptions) -> tuple[int, list[str]]:
        """How many bytes at the end of an exported table are notes, and a remark on them."""
        last = tail.rstrip().rpartition(b"\n")[2].decode(errors="replace")
        is_export = self.skip_lines and self.quoted and self.columns.format.gaps
        if (
            not is_export
            or self.delimiter == JSON
            or not self.is_record(last)
            or self._is_whole(last)
        ):
            return 0, []
        raw = tail.splitlines(keepends=True)
        lines = [line.decode(errors="replace").rstrip("\r\n") for line in raw]
        try:
            table = find_layout(Text(io.BytesIO(head.encode()), ""), options)
        except InputError:
            return 0, []
        end = len(lines) - table.closing(lines) if table.delimiter == self.delimiter else len(lines)
        if any(map(self.opens_quote, lines[end : end + 1])):  # a record that was cut short
            return 0, []
        said = [shown(line[:30]) for line in lines[end:] if line.strip()]
        return sum(map(len, raw[end:])), [
            f"skipped the notes below the table, from {start}" for start in said[:1]
        ]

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
        if self.columns.date is not None:
            options = options.model_copy(update={"time_column": ",".join(self.columns.times)})
        return replace(self, columns=choose_columns(names, options, label))

    def begins_open_connections(self, line: str) -> bool:
        """Whether a joined Zeek log begins here that has the columns of `conn`, and repeats it."""
        return line.startswith("#path") and bool(OPEN_CONNECTIONS.match(line[6:]))


def one_record_to_a_line(text: Text) -> Text:
    """The text, but with a JSON array of flat objects as JSON lines, each where it began."""

    def on_one_line(found: re.Match[bytes]) -> bytes:
        before, record = found.groups()
        plain = re.sub(rb"\n\s*", b"", record).replace(b'" : ', b'":')
        breaks = b"\n" * before.count(b"\n") or b"\n" * (b"," in before)
        return breaks + plain + b"\n" * record.count(b"\n")

    def chunks() -> Chunks:
        rest = b""
        for block in text.blocks():
            data = rest + block.data
            end = data.rfind(b"}") + 1 or len(data) * (len(data) > MAX_LINE_BYTES)
            yield _JSON_OBJECT.sub(on_one_line, data[:end])
            rest = data[end:]
        yield _JSON_OBJECT.sub(on_one_line, rest)

    if not _JSON_ARRAY.match(text.head):
        return text
    return Text(chunk_stream(chunks(), text.label, None), text.label)


def recognise(text: Text, options: FlowOptions) -> Layout:
    top = options.skip_rows or 0
    lines = text.lines(top, _SEARCHED_LINES)
    first = next((line for line in lines if line.strip(PADDING)), None)
    if first is None and not top:
        raise NotData(text.label, "the file is empty")
    layout = _known_layout(lines, first, options, text.label) if first else None
    if layout:
        return replace(layout, skip_lines=top + layout.skip_lines)
    table = find_layout(text, options)
    if not table.has_header and not (options.time_column and options.bytes_column):
        raise InputError(
            text.label,
            "not a known flow format, and there is no header: give --format, or the columns' "
            "positions with --time-column and --bytes-column",
        )
    columns = choose_columns(table.names, options, text.label, rows=table.sample[:_FIRST_ROWS])
    return Layout(columns, table.delimiter, table.skip_lines)


def _known_layout(lines: list[str], first: str, options: FlowOptions, label: str) -> Layout | None:
    if any(line.lstrip().startswith("{") for line in lines[: lines.index(first) + 2]):
        return _json_layout(lines, options, label)
    if first.startswith("#separator"):
        return _zeek_layout(lines, options, label)
    if first.startswith("No match"):
        raise NotData(label, "holds no flows")
    if first.startswith("Date first seen  "):
        raise InputError(label, "this is nfdump's display, which rounds bytes: add `-o csv`")
    for number, line in enumerate(lines):
        if line.startswith(_ZEEK_FIELDS + "\t"):
            return _zeek_layout(lines, options, label)
        for delimiter in options.delimiter or _DELIMITERS:
            cells = _names(line, delimiter) if delimiter in line else ()
            if len(cells) < 2 or (delimiter == " " and len(cells) < 14 and not options.delimiter):
                continue  # so that a title with the words time and bytes is not a header
            if columns := bare_columns(cells, options, label):
                is_title = partial(_is_title, delimiter=delimiter, width=len(cells))
                return Layout(columns, delimiter, len(list(takewhile(is_title, lines[:number]))))
            if not cells[0][:1].isdigit() and is_header(cells, options):
                below = _names("".join(lines[number + 1 : number + 2]), delimiter)
                if len(below) > 1 and not any(map(str.isdigit, "".join(below))) and is_units(below):
                    number += 1
                elif any(re.fullmatch(_NUMBER, cell) for cell in cells):
                    continue  # a note, such as: Date,2024-05-17,Bytes,5072680
                rows = [_names(line, delimiter) for line in lines[number + 1 :][:_FIRST_ROWS]]
                columns = choose_columns(cells, options, label, rows=rows)
                return Layout(columns, delimiter, number + 1)
    return None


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
            paths = (line.split(delimiter) for line in lines[:number])
            path = next((cells[-1].strip() for cells in paths if cells[0] == "#path"), "")
            skip_other_zeek_log(names, options, label, path)
            return Layout(choose_columns(names, options, label), delimiter, number + 1, False)
    raise InputError(label, "the Zeek header has no #fields line")


def _json_layout(lines: Sequence[str], options: FlowOptions, label: str) -> Layout:
    records = []
    for line in lines:
        with suppress(ValueError):  # reading the line will name it
            records.append(_json_record(line))
    keys = {key: value for record in records for key, value in record.items()}
    if not keys:
        raise InputError(label, "JSON is read as an array of flat records, or one record to a line")
    tag = next((key for key in ("_path", "@stream") if key in keys and "ts" in keys), "")
    paths = {str(record[tag]) for record in records if tag in record}
    # A file that is not named for its one log may be a stream of all, with `conn` further down.
    is_stream = any(map(is_conn, paths)) or (
        any(path not in label.rpartition("/")[2] for path in paths)
        and not (options.bytes_column and is_header(list(keys), options))
    )
    if is_stream or keys.keys() & {"conn_state", "orig_ip_bytes", "resp_ip_bytes"}:
        keys |= dict.fromkeys(("duration", "orig_ip_bytes", "resp_ip_bytes"))  # omitted if unset
    if not is_stream and (paths or ("ts" in keys and _is_zeeks(keys, options, label))):
        skip_other_zeek_log(list(keys), options, label, max(paths, default=""))
    # nfdump omits the reply's bytes from a flow that has none.
    added = ["out_bytes"] * (keys.keys() >= {"in_bytes", "in_packets"} and "out_bytes" not in keys)
    names = [*keys, *added]
    rows = [[_json_text(record.get(name)) for name in names] for record in records[:_FIRST_ROWS]]
    return Layout(choose_columns(names, options, label, rows=rows), JSON, added=len(added))


def _is_zeeks(record: dict[str, object], options: FlowOptions, label: str) -> bool:
    """Whether Zeek wrote it, as its fields show, or its name and the `conn` log beside it."""
    uid = str(record.get("uid"))
    if _ZEEK_KEYS & set(map(name_key, record)) or re.fullmatch(r"C[A-Za-z\d]{14,18}", uid):
        return True
    if not (named := _ZEEK_NAME.search(label)):
        return False
    twin = f"{label[: named.start()]}/conn{label[named.end('log') :]}"
    return not is_header(list(record), options) or os.path.exists(twin)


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
