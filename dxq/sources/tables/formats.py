"""Open a file as the format that its first bytes announce."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import IO

from dxq.errors import InputError
from dxq.settings.tables import TableOptions
from dxq.sources.base import InputFile
from dxq.sources.streams import is_packed, open_stream
from dxq.sources.tables.table import MAX_ROWS, TOO_MANY_ROWS, Table, text_table
from dxq.sources.tables.workbook import sheet_as_text
from dxq.sources.text.archives import Content
from dxq.sources.text.batches import Batch, Parquet
from dxq.sources.text.decoding import Text, skip_companion
from dxq.sources.text.header import column_kinds
from dxq.sources.text.layout import Layout

_MAGIC = {b"PAR1": "parquet", b"PK\x03\x04": "excel", b"\xd0\xcf\x11\xe0": "excel"}
_SAMPLE_ROWS = 200
_PACKING_RATIO = 20  # more than tables of numbers usually reach


@contextmanager
def open_table(content: Content, options: TableOptions, threads: int) -> Iterator[Table]:
    kind = options.format or _recognise(content.stream.peek(5)[:5])
    if kind in ("csv", "tsv"):
        if kind == "tsv" and not options.delimiter:
            options = options.model_copy(update={"delimiter": "\t"})
        text = Text(content.stream, content.label, options.encoding)
        skip_companion(text)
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
    # Beside true numbers, text that looks like a number is a label, such as a postcode.
    demoted = {"number": "word"} if "number" in parquet.kinds else {}
    looks = column_kinds(sample, len(names))
    kinds = [
        kind or demoted.get(look, look) for kind, look in zip(parquet.kinds, looks, strict=True)
    ]

    def read(columns: Sequence[int]) -> Iterator[Batch]:
        return parquet.batches([names[column] for column in columns], {})

    return Table(label, Layout(",", names, sample=sample), kinds, read, in_text=False)
