"""Chosen columns of a delimited or Parquet file, a block at a time, with the place of every row.

Arrow parses each block of text. One that it cannot account for line by line, because of a line
break inside quotes or rows that end early, goes to the standard library's slower parser.
"""

import csv
import re
from collections import deque
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass
from typing import IO

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv as arrow_csv
from numpy.typing import NDArray

from dxq.errors import InputError
from dxq.sources.text.cells import (
    PADDING,
    Cells,
    as_mask,
    may_begin_with,
    shown,
    strings,
    to_numpy,
)
from dxq.sources.text.decoding import Block, Text, count_byte
from dxq.sources.text.fixed import with_blanks
from dxq.sources.text.header import SERIES_NAME, VALUES, is_units, kind_of, masked, name_key
from dxq.sources.text.layout import Layout, fields, is_ragged, split_rows

_UNCLOSED = "a quote opens in this row and is never closed"
_UNNUMBERED = re.compile(r"\b\d+_(?=\d)")  # USGS begins each name with the number of its series
_KEYED = re.compile(r'[\s#"]*([^\W\d][^:=,;\t"]{0,40})"? *[:=,;\t]')
_MAX_QUOTED_BYTES = 1 << 17  # the standard library's limit for a field

_Rows = tuple[list[pa.Array], NDArray[np.int64], list[tuple[int, str]]]


@dataclass(frozen=True)
class Batch:
    columns: tuple[Cells, ...]  # in the order asked for
    bad_rows: int = 0  # left out for having the wrong number of fields

    def __len__(self) -> int:
        return len(self.columns[0])


@dataclass(frozen=True)
class BlockParser:
    """Skips empty rows, `#` comments, repeats of the header and what `ignore` accepts.

    `ignore` sees only lines with the wrong number of fields, such as those of a trailer.
    `strangers` gains the lines in which a repeated preamble names another station or series.
    """

    file: str
    layout: Layout
    columns: Sequence[int]
    skip_bad: bool = False
    ignore: Callable[[str], bool] | None = None
    strangers: list[tuple[int, str]] | None = None

    def __call__(self, block: Block) -> Batch:
        whole, block = block, self._without_preambles(block)
        if self.layout.delimiter == " " and b'"' not in block.data:
            block = Block(self._spaced(block), block.first_line, block.n_lines)
        arrays, lines, misfits = self._by_arrow(block) or self._by_python(block)
        bad = [(line, text) for line, text in misfits if not self._is_harmless(text)]
        if bad and not self.skip_bad:
            raise self._misfit_error(*bad[0], whole)
        names = [self.layout.names[column] or str(column + 1) for column in self.columns]
        cells = [Cells(self.file, *pair, lines) for pair in zip(names, arrays, strict=True)]
        if len(idle := self._idle_rows(block, arrays[0], lines)):
            keep = np.ones(len(lines), bool)
            keep[idle] = False
            cells = [column.where(keep) for column in cells]
        return Batch(tuple(cells), len(bad))

    def _spaced(self, block: Block) -> bytes:
        """With one space between cells, and with the blank ones of columns of fixed width."""
        data, extents = _single_spaced(block.data), self.layout.extents
        if not extents:
            return data
        spaces = block.n_lines * (len(extents) - 1)  # if every row is full
        if not self.layout.has_blanks and count_byte(data, " ") == spaces:
            return data
        lines = block.data.decode().split("\n")
        for at, line in enumerate(data.split(b"\n")):
            if line.count(b" ") != len(extents) - 1 or not line[-1:].isdigit():
                lines[at] = lines[at] if line[:1] == b"#" else with_blanks(lines[at], extents)
        return _single_spaced("\n".join(lines).encode())

    def _without_preambles(self, block: Block) -> Block:
        """Where downloads were joined, the lines above the table recur, with other details."""
        layout = self.layout
        above = [line for line in layout.above[-200:] if line.strip("# ")]
        if not layout.shape or not above or (len(above) == 1 and above[0][0] != "#"):
            return block
        starts = {line[:12].encode() for line in (above[0], above[-1])}
        if not any(b"\n" + start in block.data or block.data.startswith(start) for start in starts):
            return block
        rows = {line: self._fields(line) for line in above}
        header = {_UNNUMBERED.sub("", line) for line in above if self._is_header(line)}
        notes = {
            masked(line)
            for line, row in rows.items()
            if (is_units(row) or not layout.shape.holds(row)) and not self._is_header(line)
        }
        keys = {_key(line) for line in above if masked(line) in notes} - {""}
        lines = block.data.decode().split("\n")
        for at, line in enumerate(lines):
            is_note = masked(line) in notes
            if (
                keys
                and (key := _key(line)) in keys
                and (is_note or not layout.shape.holds(self._fields(line)))
            ):
                is_note = True
                if SERIES_NAME.fullmatch(key) and line not in rows and self.strangers is not None:
                    self.strangers.append((block.first_line + at, line))
            if is_note or _UNNUMBERED.sub("", line) in header:
                lines[at] = ""
        return Block("\n".join(lines).encode(), block.first_line, block.n_lines)

    def _by_arrow(self, block: Block) -> _Rows | None:
        delimiter, quoted = self.layout.delimiter, b'"' in block.data
        if quoted and self._needs_python(block):
            return None
        misfits: list[tuple[int, str]] = []

        def note_misfit(row: arrow_csv.InvalidRow) -> str:
            misfits.append((block.first_line + row.number - 1, row.text))
            return "skip"

        names = [str(column) for column in range(len(self.layout.names))]
        chosen = [names[column] for column in self.columns]
        table = arrow_csv.read_csv(
            pa.BufferReader(block.data),
            arrow_csv.ReadOptions(
                column_names=names, use_threads=False, block_size=len(block.data) + 1
            ),
            arrow_csv.ParseOptions(
                delimiter=delimiter,
                quote_char='"' if quoted else False,
                ignore_empty_lines=False,
                invalid_row_handler=note_misfit,
            ),
            arrow_csv.ConvertOptions(
                check_utf8=False,
                column_types=dict.fromkeys(chosen, pa.string()),
                include_columns=list(dict.fromkeys(chosen)),
            ),
        )
        if table.num_rows + len(misfits) != block.n_lines:
            return None
        lines = np.arange(block.first_line, block.first_line + block.n_lines)
        if misfits:
            if any(self._is_only_padded(text) for _, text in misfits):
                return None
            lines = np.delete(lines, [line - block.first_line for line, _ in misfits])
        parts = [table[name] for name in chosen]
        arrays = [p.chunk(0) if p.num_chunks == 1 else p.combine_chunks() for p in parts]
        return arrays, lines, misfits

    def _needs_python(self, block: Block) -> bool:
        """Arrow misses a quote that follows padding, and closes one that the last line leaves."""
        last = block.data[block.data.rfind(b"\n", 0, -1) + 1 :]
        return last.count(b'"') % 2 == 1 or f'{self.layout.delimiter} "'.encode() in block.data

    def _by_python(self, block: Block) -> _Rows:
        texts = block.data.decode().split("\n")  # the last is empty, and shows an open quote
        rows, lines, misfits, end = [], [], [], 0
        try:
            for start, end, row in split_rows(texts, self.layout.delimiter):
                if row and end == len(texts):
                    raise InputError(self.file, _UNCLOSED, block.first_line + start)
                if self._fits(row):
                    rows.append(row + [""] * (len(self.layout.names) - len(row)))
                    lines.append(block.first_line + start)
                elif end > start + 1:  # skipping it would lose an unknown number of rows
                    cause = f"a quote opens here and runs on to line {block.first_line + end - 1}"
                    raise InputError(self.file, cause, block.first_line + start)
                elif row:
                    misfits.append((block.first_line + start, texts[start]))
        except csv.Error:
            raise InputError(self.file, _UNCLOSED, block.first_line + end) from None
        arrays = [strings(row[column] for row in rows) for column in self.columns]
        return arrays, np.array(lines, np.int64), misfits

    def _fits(self, row: list[str]) -> bool:
        """Whether a row has the header's fields, apart from empty or optional ones at its end."""
        layout = self.layout
        return bool(row) and (
            not any(map(str.strip, (*row[len(layout.names) :], *layout.names[len(row) :])))
            or is_ragged(row, len(layout.names), layout.optional, layout.shape)
        )

    def _fields(self, text: str) -> list[str]:
        return fields(text, self.layout.delimiter)

    def _is_only_padded(self, text: str) -> bool:
        return not self._is_harmless(text) and self._fits(self._fields(text))

    def _is_harmless(self, text: str) -> bool:
        if text.startswith(("#", "```")) or not text.strip(PADDING + self.layout.delimiter):
            return True
        is_rule = "---" in text and not text.strip("-+| ")
        return is_rule or (self.ignore is not None and self.ignore(text))

    def _misfit_error(self, line: int, text: str, block: Block) -> InputError:
        found, expected = len(self._fields(text)), len(self.layout.names)
        cause = f"expected {expected} fields and found {found}: {shown(text)}"
        below = block.after(line).data.decode().split("\n", self.layout.skip_lines + 20)[:-1]
        if self.layout.has_header and any(map(self._is_header, below)):
            cause += ". Another download seems to begin here: save each in a file of its own"
        elif line <= self.layout.skip_lines + 20:
            cause += ". If the table begins further down, give --skip-rows"
        elif not re.search(r"\d", text):
            cause += ". If it is a remark, begin it with #"
        return InputError(self.file, cause, line)

    def _idle_rows(self, block: Block, first: pa.Array, lines: NDArray[np.int64]) -> list[int]:
        """Rows of the right width that hold no data. Their first chosen cell gives them away."""
        layout = self.layout
        name = layout.names[self.columns[0]] if layout.has_header else ""
        suspect = may_begin_with(first, b" \t" + name.encode()[:1])
        if suspect.any():
            suspect = as_mask(pc.is_in(pc.ascii_trim_whitespace(first), strings(["", name])))
        has_remarks = any(mark[:1] in block.data and mark in block.data for mark in (b"# ", b"```"))
        if not has_remarks and not suspect.any():
            return []
        texts = block.data.decode().split("\n")
        rows = np.arange(len(lines)) if has_remarks else np.flatnonzero(suspect)
        # In a lone column, "" is how a missing value is told from an empty line.
        blank = PADDING + layout.delimiter + '"' * (len(layout.names) > 1)
        return [
            row
            for row, index in zip(
                rows.tolist(), (lines[rows] - block.first_line).tolist(), strict=True
            )
            if not texts[index].strip(blank)
            or (texts[index].startswith(("# ", "```")) and not self._has_values(texts[index]))
            or (name and name in texts[index] and self._is_header(texts[index]))
        ]

    def _has_values(self, text: str) -> bool:
        return any(kind_of(field) in VALUES for field in self._fields(text))

    def _is_header(self, text: str) -> bool:
        names = [field.strip(PADDING) for field in self._fields(text)]
        return list(filter(None, names)) == list(filter(None, self.layout.names))


def read_batches(
    text: Text,
    layout: Layout,
    columns: Sequence[int],
    threads: int = 1,
    skip_bad: bool = False,
    ignore: Callable[[str], bool] | None = None,
    strangers: list[tuple[int, str]] | None = None,
) -> Iterator[Batch]:
    """The rows of data in file order, parsed on at most `threads` cores. See BlockParser."""
    parse = BlockParser(text.label, layout, columns, skip_bad, ignore, strangers)
    blocks = _whole_rows((b.after(layout.skip_lines) for b in text.blocks()), layout.delimiter)
    blocks = _without_closing(blocks, layout, text.notes)
    if threads <= 1:
        yield from map(parse, blocks)
        return
    with ThreadPoolExecutor(threads) as pool:
        pending: deque[Future[Batch]] = deque()
        for block in blocks:
            pending.append(pool.submit(parse, block))
            if len(pending) > threads:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()


def _key(line: str) -> str:
    """What a line such as `Station: Alpha` is about."""
    found = None if line[:1].isdigit() else _KEYED.match(line)
    return name_key(found[1]) if found else ""


def _single_spaced(data: bytes) -> bytes:
    """Columns that are padded into line, as Arrow can read them."""
    text = np.frombuffer(data.replace(b"\t", b" "), np.uint8)
    keep = text != ord(" ")
    keep[1:] |= keep[:-1] & (text[:-1] != ord("\n"))
    return (data.replace(b"\t", b" ") if keep.all() else text[keep].tobytes()).replace(
        b" \n", b"\n"
    )


def _without_closing(blocks: Iterator[Block], layout: Layout, notes: list[str]) -> Iterator[Block]:
    """Leave out the notes below the table."""
    held: deque[Block] = deque()
    for block in blocks:
        held.append(block)
        if len(held) > 3:  # the last may be a single line, and the notes span the two before it
            yield held.popleft()
    last = held[-1].data[held[-1].data.rfind(b"\n", 0, -1) + 1 : -1].decode() if held else ""
    if not held or not layout.shape or layout.shape.holds(fields(last, layout.delimiter)):
        yield from held
        return
    first, lines = held[0].first_line, b"".join(b.data for b in held).decode().split("\n")[:-1]
    end = len(lines) - layout.closing(lines)
    if said := [i for i in range(end, len(lines)) if re.match(r"(?!#).*\w", lines[i])]:
        start = shown(lines[said[0]][:30])
        notes.append(f"skipped the notes below the table, from {start} in line {first + said[0]}")
    yield Block("\n".join([*lines[:end], ""]).encode(), first, end)


def _whole_rows(blocks: Iterator[Block], delimiter: str) -> Iterator[Block]:
    """Move a row that a block's end cuts inside quotes to the next block."""
    rest = None
    for block in blocks:
        if rest:
            block = Block(rest.data + block.data, rest.first_line, rest.n_lines + block.n_lines)
        rest = _open_row(block, delimiter)
        if rest:
            kept = block.data[: -len(rest.data)]
            block = Block(kept, block.first_line, block.n_lines - rest.n_lines)
        if block.n_lines:
            yield block
    if rest:
        yield rest


def _open_row(block: Block, delimiter: str) -> Block | None:
    if b'"' not in block.data or count_byte(block.data, '"') % 2 == 0:
        return None
    try:
        [(start, _, row)] = deque(split_rows(block.data.decode().split("\n"), delimiter), 1)
    except csv.Error:
        return None  # parsing the block will name the line
    rest = block.after(block.first_line + start - 1)
    return rest if row and len(rest.data) <= _MAX_QUOTED_BYTES else None


BINARY = "(binary)"
_BATCH_ROWS = 1 << 17
_PER_SECOND = {"s": 1.0, "ms": 1e3, "us": 1e6, "ns": 1e9}
_NUMERIC = (pa.types.is_integer, pa.types.is_floating, pa.types.is_decimal, pa.types.is_duration)


class Parquet:
    """Nested columns are left out. Damage raises InputError."""

    def __init__(self, stream: IO[bytes], label: str) -> None:
        import pyarrow.parquet as pq

        self._label = label
        with self._reading():
            self._file = pq.ParquetFile(stream, page_checksum_verification=True)
            fields = [f for f in self._file.schema_arrow if not pa.types.is_nested(f.type)]
            self.names = tuple(field.name for field in fields)
            self.kinds = tuple(_kind(field.type) for field in fields)
            self.n_rows: int = self._file.metadata.num_rows
        if not fields or len(set(self.names)) < len(fields):
            raise InputError(label, "its columns must be plain, and each have a name of its own")

    def first_rows(self, count: int) -> tuple[tuple[str, ...], ...]:
        with self._reading():
            batches = self._file.iter_batches(count, columns=self.names, use_threads=False)
            first = next(batches, None)
            columns = [_as_text(first[name]) for name in self.names] if first else []
        return tuple(zip(*columns, strict=True))

    def batches(self, names: Sequence[str], constants: Mapping[str, str]) -> Iterator[Batch]:
        """`constants` are columns that the file lacks, such as those that its folders stand for."""
        done, stored = 0, [name for name in dict.fromkeys(names) if name not in constants]
        with self._reading():
            for batch in self._file.iter_batches(_BATCH_ROWS, columns=stored, use_threads=False):
                batch.validate(full=True)
                rows = np.arange(done, done + len(batch)) + 1
                done += len(batch)
                arrays = {name: pa.repeat(value, len(rows)) for name, value in constants.items()}
                arrays |= {name: _simplified(batch[name]) for name in stored}
                yield Batch(tuple(Cells(self._label, n, arrays[n], rows, False) for n in names))
        if done != self.n_rows:
            cause = f"damaged: it holds {done:,} rows and declares {self.n_rows:,}"
            raise InputError(self._label, cause)

    @contextmanager
    def _reading(self) -> Iterator[None]:
        try:
            yield
        except (pa.ArrowException, OSError, ValueError, KeyError) as error:
            cause = "cannot be read as Parquet; it may be cut short or damaged"
            raise InputError(self._label, f"{cause}: {shown(str(error))}") from None


def _kind(stored: pa.DataType) -> str:
    """`time`, `number`, or nothing where only the cells can tell."""
    if pa.types.is_timestamp(stored) or pa.types.is_date(stored):
        return "time"
    return "number" if any(test(stored) for test in _NUMERIC) else ""


def _simplified(values: pa.Array) -> pa.Array:
    """Numbers, times or plain text. A duration is given in seconds."""
    if pa.types.is_dictionary(values.type):
        values = values.dictionary_decode()
    if pa.types.is_duration(values.type):
        return pa.array(
            to_numpy(values) / _PER_SECOND[values.type.unit], mask=as_mask(values.is_null())
        )
    if pa.types.is_decimal(values.type) and values.type.scale > 0:
        return values.cast(pa.string()).cast(pa.float64())  # through text, the nearest float
    if pa.types.is_decimal(values.type) or not _kind(values.type):
        return values.cast(pa.string())
    return values


def _as_text(values: pa.Array) -> list[str]:
    try:
        return list(_simplified(values).cast(pa.string()).fill_null("").to_pylist())
    except (pa.ArrowException, UnicodeError):  # binary data, which matters only if it is chosen
        return [BINARY] * len(values)
