"""Open a file as the format that its first bytes announce."""

import io
from collections.abc import Iterator
from contextlib import contextmanager
from typing import IO

from dxq.errors import InputError
from dxq.settings.tables import TableOptions
from dxq.sources.base import InputFile
from dxq.sources.streams import is_packed, open_stored, open_stream
from dxq.sources.tables.parquet import parquet_table
from dxq.sources.tables.table import Table, text_table
from dxq.sources.tables.workbook import sheet_as_text
from dxq.sources.text.decoding import Text

MAX_UNPACKED_BYTES = 1 << 30  # of a compressed Parquet file or workbook, which is held in memory

_MAGIC = {b"PAR1": "parquet", b"PK\x03\x04": "excel", b"\xd0\xcf\x11\xe0": "excel"}


@contextmanager
def open_table(file: InputFile, options: TableOptions, threads: int) -> Iterator[Table]:
    with open_stream(file, threads) as stream:
        kind = options.format or _recognise(stream.peek(5)[:5])
        if kind in ("csv", "tsv"):
            if kind == "tsv" and not options.delimiter:
                options = options.model_copy(update={"delimiter": "\t"})
            yield text_table(Text(stream, file.label, options.encoding), options, threads)
            return
        with _in_memory(stream, file) if is_packed(file) else open_stored(file) as seekable:
            if kind == "parquet":
                yield parquet_table(seekable, file.label)
            else:
                text = sheet_as_text(seekable, file.label, options.sheet, options.decimal)
                yield text_table(text, options.model_copy(update={"delimiter": ","}), threads)


def _recognise(start: bytes) -> str:
    if start.startswith(b"PAR1") and start[4:].decode("latin-1").isprintable():
        return "csv"  # a column of that name
    return _MAGIC.get(start[:4], "csv")


def _in_memory(stream: IO[bytes], file: InputFile) -> IO[bytes]:
    data = io.BytesIO()
    while chunk := stream.read(1 << 20):
        if data.write(chunk) and data.tell() > MAX_UNPACKED_BYTES:
            raise InputError(file.label, "it unpacks to more than the limit of 1 GiB: unpack it")
    data.seek(0)
    return data
