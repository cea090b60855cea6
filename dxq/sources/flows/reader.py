"""Blocks of a log, through the scanner and the general parser, into a tally.

A large plain file is read in place, as byte ranges on several threads. The ranges are the same for
any number of threads, and so are the results and the errors.
"""

import codecs
import os
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from dxq.errors import InputError
from dxq.settings.flows import FlowOptions
from dxq.sources.base import InputFile
from dxq.sources.flows.days import LocalClock, Stretch, union
from dxq.sources.flows.extras import Watch
from dxq.sources.flows.fields import MICRO
from dxq.sources.flows.formats import OPEN_CAUSE
from dxq.sources.flows.general import GeneralParser, Spelling
from dxq.sources.flows.layout import Layout
from dxq.sources.flows.scanner import (
    BLANK,
    IDLE,
    LOCAL,
    LOST,
    NO_VALUE,
    ODD_LINE,
    PADDING,
    Lines,
    Numbers,
    Scanner,
    pack_keys,
)
from dxq.sources.flows.tally import Tally
from dxq.sources.streams import open_stored, reading
from dxq.sources.text.decoding import MAX_LINE_BYTES, Text

Closing = Callable[[bytes], tuple[int, list[str]]]  # see Layout.closing

_TAIL_BYTES = 1 << 15  # in which the notes below a table are sought
RANGE_BYTES = 16 << 20
READ_BYTES = 1 << 20  # no more than a line may have, so only a carried line can be too long


@dataclass
class Findings:
    """What reading has met, apart from the flows themselves."""

    lines: int = 0
    bad_rows: int = 0
    first_bad: InputError | None = None
    missing_rows: int = 0
    logs: list[Stretch] = field(default_factory=list)  # what lies between repeated headers
    idle: list[list[int]] = field(default_factory=list)  # spans that are said to have no traffic
    lost: list[list[int]] = field(default_factory=list)  # and to have lost records
    notes: list[str] = field(default_factory=list)
    read_as: str = ""  # the format and the columns
    repeated: Numbers = field(default_factory=lambda: np.empty(0, np.int64))  # seconds; see Watch
    met_header: bool = False
    met_repeated_hour: bool = False

    def continue_log(self, stretch: Stretch) -> None:
        self.logs[-1:] = [self.logs[-1].then(stretch) if self.logs else stretch]


class BlockReader:
    """Reads a stretch of a log. Its lines are numbered from 1, and `skip_lines` are skipped."""

    def __init__(
        self,
        label: str,
        layout: Layout,
        spelling: Spelling,
        options: FlowOptions,
        tally: Tally,
        watch: Watch,
    ) -> None:
        self.findings, self._watch = Findings(), watch
        self._label, self._spelling, self._options, self._tally = label, spelling, options, tally
        self._general = GeneralParser(label, options, spelling.examples)
        self._clock = LocalClock(options.file_timezone or options.timezone)
        self._after_header = False
        self.unfinished = b""  # the first lines of a record that goes on in the next block
        self._is_last = False
        self._use(layout)

    def _use(self, layout: Layout) -> None:
        self._layout, self._plan = layout, self._spelling.plan(layout, self._options)
        self._keys = pack_keys(self._plan, layout.columns.names)

    def read_bytes(self, data: bytes, using: Scanner, is_last: bool = False) -> None:
        data, self.unfinished, self._is_last = self.unfinished + data, b"", is_last
        padding = bytes(PADDING)
        self.read(bytearray().join((padding, data, padding)), PADDING, PADDING + len(data), using)

    def read(self, buffer: bytearray, a: int, b: int, using: Scanner) -> None:
        """Read the whole lines in buffer[a:b], which has PADDING on both sides."""
        if self.unfinished:
            self.read_bytes(bytes(buffer[a:b]), using)
            return
        while a < b and self.findings.lines < self._layout.skip_lines:
            a = buffer.index(b"\n", a, b) + 1
            self.findings.lines += 1
        while a < b:
            lines = using.scan(np.frombuffer(buffer, np.uint8), a, b, self._plan, self._keys)
            a = self._take(buffer, lines)

    def _take(self, buffer: bytearray, lines: Lines) -> int:
        """Tally the lines, or those down to a header with other columns. Gives the next byte."""
        odd: dict[int, str] = {}
        headers: list[int] = []
        changed = None
        end, after = int(lines.edges[-1]) + 1, 0

        def text(index: int) -> str:
            raw = buffer[lines.edges[index] + 1 : lines.edges[index + 1]]
            return raw.decode(errors="replace").rstrip("\r").replace("\ufeff", "")

        for index in np.flatnonzero(lines.state == ODD_LINE).tolist():
            if index < after:
                continue
            if self._layout.opens_quote(line := text(index)):
                record = self._layout.joined(map(text, range(index, len(lines.state))))
                if record is None and not self._is_last:
                    self.unfinished = bytes(buffer[lines.edges[index] + 1 : end])
                    lines = lines.first(index)
                    break
                if record:
                    line, after = record, index + record.count("\n") + 1
                    lines.state[index + 1 : after] = BLANK
            if self._layout.begins_open_connections(line):
                cause = f"what follows {OPEN_CAUSE}: join only conn logs"
                raise InputError(self._label, cause, self.findings.lines + index + 1)
            if (names := self._layout.header_in(line)) is None:
                odd[index] = line
                continue
            headers.append(index)
            lines.state[index] = BLANK
            if names != self._layout.columns.names:
                changed, lines = names, lines.first(index + 1)
                end = int(lines.edges[-1]) + 1
                break
        first_line = self.findings.lines + 1
        if odd:
            self._reject(*self._general.parse(odd, lines, first_line, self._layout, self._plan))
            self.findings.notes = self._general.notes
        if self._clock.timezone != "UTC":
            self._to_utc(lines, first_line)
        self._add(lines, headers, text)
        self.findings.lines += len(lines.state)
        if changed:
            try:
                self._use(self._layout.with_header(changed, self._options, self._label))
            except InputError as error:
                raise InputError(self._label, error.cause, self.findings.lines) from None
        return end

    def _reject(self, count: int, first: InputError | None) -> None:
        if first and self._options.on_bad_rows == "fail":
            cause = f"{first.cause} (--on-bad-rows skip counts such rows and goes on)"
            raise InputError(first.file, cause, first.line)
        self.findings.bad_rows += count
        self.findings.first_bad = self.findings.first_bad or first

    def _to_utc(self, lines: Lines, first_line: int) -> None:
        if not len(local := np.flatnonzero(lines.state == LOCAL)):
            return
        lines.start[local], skipped = self._clock.to_utc(lines.start[local])
        self.findings.met_repeated_hour = self._clock.met_repeated_hour
        if len(wrong := local[skipped]):
            lines.state[wrong] = BLANK
            cause = f"clocks in {self._clock.timezone} skipped this time; see --file-timezone"
            self._reject(len(wrong), InputError(self._label, cause, first_line + int(wrong[0])))

    def _add(self, lines: Lines, headers: list[int], text: Callable[[int], str]) -> None:
        start, duration, size = lines.start, lines.duration, lines.size
        cuts: list[int] = []
        flows: Any = range(len(start))
        if lines.state.max(initial=0) > LOCAL:
            unset = (lines.state >= NO_VALUE) & (lines.state <= LOST)
            self.findings.missing_rows += int(np.count_nonzero(unset))
            self.findings.idle = self._with_windows(self.findings.idle, lines, IDLE)
            self.findings.lost = self._with_windows(self.findings.lost, lines, LOST)
            flows = np.flatnonzero(lines.state <= LOCAL)
            start, duration, size = start[flows], duration[flows], size[flows]
            cuts = np.searchsorted(flows, headers).tolist()
        self.findings.met_header |= bool(cuts)
        if not self._spelling.numbered:
            self._note_order(start // MICRO, cuts)
        self._watch.add(start, duration, size, lambda flow: text(flows[flow]))
        if not self._watch.holds:
            self._tally.add(start, duration, size)

    def _with_windows(self, spans: list[list[int]], lines: Lines, state: int) -> list[list[int]]:
        if not len(at := np.flatnonzero(lines.state == state)):
            return spans
        start = lines.start[at]
        if len(local := np.flatnonzero(lines.size[at])):
            start[local] = self._clock.to_utc(start[local])[0]
        order = np.argsort(start)
        first = start[order] // MICRO
        reach = np.maximum.accumulate(
            np.maximum(-(-(start + lines.duration[at])[order] // MICRO), first + 1)
        )
        begins = np.append(True, first[1:] > reach[:-1])
        return union(spans + np.column_stack([first[begins], reach[np.roll(begins, -1)]]).tolist())

    def _note_order(self, seconds: Numbers, cuts: list[int]) -> None:
        """Begin a new log at each cut."""
        for number, part in enumerate(np.split(seconds, cuts)):
            self._after_header |= number > 0
            if not len(part):
                continue
            if self._after_header:
                self.findings.logs.append(Stretch.of(part))
            else:
                self.findings.continue_log(Stretch.of(part))
            self._after_header = False


class NeedsOrder(Exception):
    """The meaning of some lines depends on those before, so the file must be read in order."""


def suits_ranges(file: InputFile, text: Text) -> bool:
    """Whether the file is large and local, and stored as the text that was seen of it."""
    if not file.is_local or file.size <= RANGE_BYTES:
        return False
    with open_stored(file) as stored, reading(file.label):
        start = stored.read(8192).removeprefix(codecs.BOM_UTF8).replace(b"\r\n", b"\n")
    return start.startswith(text.head.encode()[:4000])


def read_ranges(
    file: InputFile,
    layout: Layout,
    new_reader: Callable[[Layout], BlockReader],
    closing: Closing,
    threads: int,
) -> Findings:
    with open_stored(file) as stored, reading(file.label):
        size = os.path.getsize(file.url)
        stored.seek(max(0, size - _TAIL_BYTES))
        cut, notes = closing(stored.read(min(size, _TAIL_BYTES)).partition(b"\n")[2])
    size -= cut
    own = threading.local()

    def read_range(start: int) -> Findings:
        if not hasattr(own, "scanner"):
            own.scanner = Scanner()
            own.buffer = bytearray(MAX_LINE_BYTES + READ_BYTES + 2 * PADDING)
        reader = new_reader(replace(layout, skip_lines=0) if start else layout)
        with open_stored(file) as stored:
            blocks = _blocks(stored, start, start + RANGE_BYTES, size, own.buffer, file.label)
            for a, b in blocks:
                if b < 0:
                    cause = f"the line is longer than the limit of {MAX_LINE_BYTES:,} bytes"
                    raise InputError(file.label, cause, reader.findings.lines + 1)
                reader.read(own.buffer, a, b, own.scanner)
                if reader.findings.met_header or reader.findings.met_repeated_hour:
                    raise NeedsOrder
        if reader.unfinished:
            raise NeedsOrder
        return reader.findings

    total = Findings()
    with ThreadPoolExecutor(threads) as pool:
        try:
            for findings in pool.map(read_range, range(0, size, RANGE_BYTES)):
                _append(total, findings)
        except InputError as error:
            raise _shifted(error, total.lines) from None
    total.notes = total.notes + notes
    return total


def read_in_order(text: Text, reader: BlockReader, closing: Closing) -> Findings:
    scanner, held = Scanner(), b""
    for block in text.blocks():
        if len(block.data) < _TAIL_BYTES and len(held) < MAX_LINE_BYTES + _TAIL_BYTES:
            held += block.data
        else:
            reader.read_bytes(held, scanner)
            held = block.data
    tail = held[-_TAIL_BYTES:].partition(b"\n")[2] if len(held) > _TAIL_BYTES else held
    cut, notes = closing(tail)
    reader.read_bytes(held[: len(held) - cut], scanner, is_last=True)
    reader.findings.notes = reader.findings.notes + notes
    return reader.findings


def _blocks(
    stored: Any, start: int, stop: int, size: int, buffer: bytearray, label: str
) -> Iterator[tuple[int, int]]:
    """Where in the buffer lie the next whole lines, of those that begin from `start` to `stop`.

    An end of -1 stands for a line that is too long.
    """
    with reading(label):
        stored.seek(max(start - 1, 0))
        if start:  # this line belongs to the range before, which also checks its length
            stored.readline(MAX_LINE_BYTES + 2)
        position, carried = stored.tell(), 0
        while position < size and (carried or position < stop):
            a, wanted = PADDING + carried, min(READ_BYTES, min(stop, size) - position)
            if wanted > 0:
                count = stored.readinto(memoryview(buffer)[a : a + wanted])
            else:
                count = len(rest := stored.readline(min(READ_BYTES, size - position)))
                buffer[a : a + count] = rest
            if not count:
                raise EOFError
            position, b = position + count, a + count
            if position == size and buffer[b - 1] != ord("\n"):
                buffer[b], b = ord("\n"), b + 1
            first, last = buffer.find(b"\n", a, b), buffer.rfind(b"\n", a, b)
            if (b if first < 0 else first) - PADDING > MAX_LINE_BYTES:
                yield PADDING, -1
            end = max(last + 1, PADDING)
            yield PADDING, end
            carried = b - end
            buffer[PADDING : PADDING + carried] = buffer[end:b]


def _append(total: Findings, part: Findings) -> None:
    if part.first_bad and not total.first_bad:
        total.first_bad = _shifted(part.first_bad, total.lines)
    for stretch in part.logs:  # one at most
        total.continue_log(stretch)
    total.notes = total.notes or part.notes
    total.idle, total.lost = union(total.idle + part.idle), union(total.lost + part.lost)
    total.lines += part.lines
    total.bad_rows += part.bad_rows
    total.missing_rows += part.missing_rows


def _shifted(error: InputError, lines: int) -> InputError:
    return type(error)(error.file, error.cause, error.line and error.line + lines)
