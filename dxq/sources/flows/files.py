"""Read one file of flows, of whatever kind, into pieces of days."""

import io
from collections.abc import Callable, Iterator
from typing import Any

from dxq.errors import InputError
from dxq.settings.flows import FlowOptions
from dxq.sources.base import InputFile, Piece
from dxq.sources.flows import parquet
from dxq.sources.flows.layout import Layout, recognise
from dxq.sources.flows.pieces import cut_into_days
from dxq.sources.flows.ranges import NeedsOrder, read_ranges, suits_ranges
from dxq.sources.flows.reader import BlockReader, Findings
from dxq.sources.flows.scanner import Scanner
from dxq.sources.flows.spelling import find_spelling
from dxq.sources.flows.tally import Tally
from dxq.sources.streams import open_stream
from dxq.sources.text.decoding import Text, count_byte

_PARQUET = b"PAR1"
_BINARY_LOGS = {
    b"\x0c\xa5": "an nfcapd file: convert it with `nfdump -r FILE -o csv`",
    b"\x83\x10\x00\x20": "an Argus file: convert it with `ra -r FILE -u -c ,`",
    **dict.fromkeys(
        (b"\xd4\xc3\xb2\xa1", b"\x4d\x3c\xb2\xa1", b"\x0a\x0d\x0d\x0a"),
        "a packet capture: make flows of it with Zeek, Argus or nfpcapd",
    ),
}


def read_file(file: InputFile, options: FlowOptions, threads: int) -> Iterator[Piece]:
    with open_stream(file, threads) as unpacked:
        stream: Any = _LineCounter(unpacked)
        start = stream.peek()
        for magic, remedy in _BINARY_LOGS.items():
            if start.startswith(magic):
                raise InputError(file.label, f"this is {remedy}")
        if start.startswith(_PARQUET):
            return _read_parquet(file, options)
        text = Text(stream, file.label, options.encoding)
        layout = recognise(text, options)
        return _read_text(file, options, text, layout, threads if suits_ranges(file, text) else 0)


def _read_parquet(file: InputFile, options: FlowOptions) -> Iterator[Piece]:
    with parquet.open_parquet(file) as table:
        if parquet.is_series(table):
            return iter([parquet.series_piece(table, options, file.label)])
        layout, stream = parquet.as_text(table, options, file.label)
        try:
            return _read_text(file, options, Text(stream, file.label), layout, 0)
        except InputError as error:
            if error.line is None:
                raise
            raise type(error)(file.label, f"row {error.line}: {error.cause}") from None


def _read_text(
    file: InputFile, options: FlowOptions, text: Text, layout: Layout, range_threads: int
) -> Iterator[Piece]:
    """Read by ranges on so many threads, or in order if that is 0."""
    spelling = find_spelling(text, layout, options)
    tally = Tally(file.label, options.attribute == "spread")

    def new_reader(layout: Layout) -> BlockReader:
        return BlockReader(file.label, layout, spelling, options, tally)

    if not range_threads:
        findings = _read_in_order(text, new_reader(layout))
    else:
        try:
            findings = read_ranges(file, layout, new_reader, range_threads)
        except NeedsOrder:
            return _read_text(file, options, text, layout, 0)
    return cut_into_days(file, tally.finish(), findings, spelling, options)


def _read_in_order(text: Text, reader: BlockReader) -> Findings:
    scanner = Scanner()
    for block in text.blocks():
        reader.read_bytes(block.data, scanner)
    return reader.findings


class _LineCounter:
    """Adds to a stream's error the line at which the text breaks off."""

    def __init__(self, stream: io.BufferedReader) -> None:
        self._stream, self._line = stream, 1

    def peek(self) -> bytes:
        return self._placed(self._stream.peek, 1)

    def read(self, size: int) -> bytes:
        data = self._placed(self._stream.read1, size)
        self._line += count_byte(data, "\n")
        return data

    def _placed(self, read: Callable[[int], bytes], size: int) -> bytes:
        try:
            return read(size)
        except InputError as error:
            raise InputError(error.file, error.cause, self._line) from None
