"""Flow logs as a source: one unit per day."""

import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

from dxq.errors import InputError
from dxq.settings.flows import FlowOptions
from dxq.sources.base import InputFile, Piece, Sample
from dxq.sources.flows import parquet
from dxq.sources.flows.layout import Layout, recognise
from dxq.sources.flows.merge import COLUMNS, merge_day
from dxq.sources.flows.pieces import cut_into_days
from dxq.sources.flows.ranges import NeedsOrder, read_ranges, suits_ranges
from dxq.sources.flows.reader import BlockReader, Findings
from dxq.sources.flows.scanner import Scanner
from dxq.sources.flows.spelling import find_spelling
from dxq.sources.flows.tally import Tally
from dxq.sources.streams import open_stream
from dxq.sources.text.decoding import Text

_PARQUET = b"PAR1"
_BINARY_LOGS = {
    b"\x0c\xa5": "an nfcapd file: convert it with `nfdump -r FILE -o csv`",
    b"\x83\x10\x00\x20": "an Argus file: convert it with `ra -r FILE -u -c ,`",
    **dict.fromkeys(
        (b"\xd4\xc3\xb2\xa1", b"\x4d\x3c\xb2\xa1", b"\x0a\x0d\x0d\x0a"),
        "a packet capture: make flows of it with Zeek, Argus or nfpcapd",
    ),
}


@dataclass(frozen=True)
class FlowSource:
    options: FlowOptions

    @property
    def columns(self) -> Mapping[str, type]:
        return COLUMNS

    @property
    def period(self) -> str:
        return "day"

    def unit_name(self, file: InputFile) -> str:
        if numbered := re.search(r"(?<![a-z])day[-_]?(\d{1,4})(?!\d)", file.name, re.IGNORECASE):
            return f"day-{int(numbered[1]):02}"
        return re.sub(r"(?<=.)(\.(csv|tsv|txt|log|json|parquet|bz2|gz|xz|zst))+$", "", file.name)

    def read(self, file: InputFile, threads: int) -> Iterator[Piece]:
        with open_stream(file, threads) as stream:
            start = stream.peek()
            for magic, remedy in _BINARY_LOGS.items():
                if start.startswith(magic):
                    raise InputError(file.label, f"this is {remedy}")
            if start.startswith(_PARQUET):
                return self._read_parquet(file)
            text = Text(stream, file.label, self.options.encoding)
            layout = recognise(text, self.options)
            return self._read_text(file, text, layout, threads if suits_ranges(file, text) else 0)

    def merge(self, unit: str, pieces: Sequence[Piece], earlier: Sequence[Piece]) -> Sample | None:
        return merge_day(pieces, earlier, self.options.bin) if pieces or earlier else None

    def _read_parquet(self, file: InputFile) -> Iterator[Piece]:
        with parquet.open_parquet(file) as table:
            if parquet.is_series(table):
                return iter([parquet.series_piece(table, self.options, file.label)])
            layout, stream = parquet.as_text(table, self.options, file.label)
            try:
                return self._read_text(file, Text(stream, file.label), layout, 0)
            except InputError as error:
                if error.line is None:
                    raise
                raise type(error)(file.label, f"row {error.line}: {error.cause}") from None

    def _read_text(
        self, file: InputFile, text: Text, layout: Layout, range_threads: int
    ) -> Iterator[Piece]:
        """Read by ranges on so many threads, or in order if that is 0."""
        options = self.options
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
                return self._read_text(file, text, layout, 0)
        return cut_into_days(file, tally.finish(), findings, spelling, options)


def _read_in_order(text: Text, reader: BlockReader) -> Findings:
    scanner, blocks = Scanner(), text.blocks()
    while True:
        try:
            block = next(blocks, None)
        except InputError as error:  # the stream knows the damage, but not how far the text got
            raise InputError(
                error.file, error.cause, error.line or reader.findings.lines + 1
            ) from None
        if block is None:
            return reader.findings
        reader.read_bytes(block.data, scanner)
