"""Chosen columns of a delimited file, a block at a time, with the line of every row.

Arrow parses each block. One that it cannot account for line by line, because of a line break
inside quotes or padding between fields, goes to the standard library's slower parser.
"""

import csv
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv as arrow_csv
from numpy.typing import NDArray

from dxq.errors import InputError
from dxq.sources.text.cells import PADDING, Cells, as_mask, may_begin_with, shown
from dxq.sources.text.decoding import Block, Text, count_byte
from dxq.sources.text.header import VALUES, kind_of
from dxq.sources.text.layout import Layout, split_rows

_UNCLOSED = "a quote opens in this row and is never closed"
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
    """Passes over empty rows, `#` comments, repeats of the header and what `ignore` accepts.

    `ignore` sees only lines with the wrong number of fields, such as those of a trailer.
    """

    file: str
    layout: Layout
    columns: Sequence[int]
    skip_bad: bool = False
    ignore: Callable[[str], bool] | None = None

    def __call__(self, block: Block) -> Batch:
        arrays, lines, misfits = self._by_arrow(block) or self._by_python(block)
        bad = [(line, text) for line, text in misfits if not self._is_harmless(text)]
        if bad and not self.skip_bad:
            raise self._misfit_error(*bad[0])
        names = [self.layout.names[column] or str(column + 1) for column in self.columns]
        cells = [Cells(self.file, *pair, lines) for pair in zip(names, arrays, strict=True)]
        if len(idle := self._idle_rows(block, arrays[0], lines)):
            keep = np.ones(len(lines), bool)
            keep[idle] = False
            cells = [column.where(keep) for column in cells]
        return Batch(tuple(cells), len(bad))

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
            for start, end, fields in split_rows(texts, self.layout.delimiter):
                if fields and end == len(texts):
                    raise InputError(self.file, _UNCLOSED, block.first_line + start)
                if self._fits(fields):
                    rows.append(fields + [""] * (len(self.layout.names) - len(fields)))
                    lines.append(block.first_line + start)
                elif end > start + 1:  # skipping it would lose an unknown number of rows
                    cause = f"a quote opens here and runs on to line {block.first_line + end - 1}"
                    raise InputError(self.file, cause, block.first_line + start)
                elif fields:
                    misfits.append((block.first_line + start, texts[start]))
        except csv.Error:
            raise InputError(self.file, _UNCLOSED, block.first_line + end) from None
        arrays = [pa.array([row[column] for row in rows], pa.string()) for column in self.columns]
        return arrays, np.array(lines, np.int64), misfits

    def _fits(self, fields: list[str]) -> bool:
        """Whether a row has the header's fields, apart from empty or optional ones at its end."""
        names = self.layout.names
        needed = names[: len(names) - self.layout.optional]
        return bool(fields) and not any(
            map(str.strip, (*fields[len(names) :], *needed[len(fields) :]))
        )

    def _fields(self, text: str) -> list[str]:
        try:
            return next(split_rows([text], self.layout.delimiter))[2]
        except csv.Error:
            return [text]

    def _is_only_padded(self, text: str) -> bool:
        return not self._is_harmless(text) and self._fits(self._fields(text))

    def _is_harmless(self, text: str) -> bool:
        if text.startswith(("#", "```")) or not text.strip(PADDING + self.layout.delimiter):
            return True
        is_rule = "---" in text and not text.strip("-+| ")
        return is_rule or (self.ignore is not None and self.ignore(text))

    def _misfit_error(self, line: int, text: str) -> InputError:
        found, expected = len(self._fields(text)), len(self.layout.names)
        cause = f"expected {expected} fields and found {found}: {shown(text)}"
        return InputError(self.file, cause, line)

    def _idle_rows(self, block: Block, first: pa.Array, lines: NDArray[np.int64]) -> list[int]:
        """Rows of the right width that hold no data. Their first chosen cell gives them away."""
        layout = self.layout
        name = layout.names[self.columns[0]] if layout.has_header else ""
        suspect = may_begin_with(first, b" \t" + name.encode()[:1])
        if suspect.any():
            suspect = as_mask(pc.is_in(pc.ascii_trim_whitespace(first), pa.array(["", name])))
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
) -> Iterator[Batch]:
    """The rows of data in file order, parsed on at most `threads` cores. See BlockParser."""
    parse = BlockParser(text.label, layout, columns, skip_bad, ignore)
    blocks = _whole_rows((b.after(layout.skip_lines) for b in text.blocks()), layout.delimiter)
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
        [(start, _, fields)] = deque(split_rows(block.data.decode().split("\n"), delimiter), 1)
    except csv.Error:
        return None  # parsing the block will name the line
    rest = block.after(block.first_line + start - 1)
    return rest if fields and len(rest.data) <= _MAX_QUOTED_BYTES else None
