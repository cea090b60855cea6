"""A large plain file, read in place as byte ranges on several threads.

The ranges are the same for any number of threads, and so are the results and the errors.
"""

import codecs
import os
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from typing import Any

from dxq.errors import InputError
from dxq.sources.base import InputFile
from dxq.sources.flows.layout import Layout
from dxq.sources.flows.plan import PADDING
from dxq.sources.flows.reader import BlockReader, Findings
from dxq.sources.flows.scanner import Scanner
from dxq.sources.streams import open_stored, reading
from dxq.sources.text.decoding import MAX_LINE_BYTES, Text

RANGE_BYTES = 16 << 20
READ_BYTES = 1 << 20  # no more than a line may have, so only a carried line can be too long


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
    file: InputFile, layout: Layout, new_reader: Callable[[Layout], BlockReader], threads: int
) -> Findings:
    with reading(file.label):
        size = os.path.getsize(file.url)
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
        return reader.findings

    total = Findings()
    with ThreadPoolExecutor(threads) as pool:
        try:
            for findings in pool.map(read_range, range(0, size, RANGE_BYTES)):
                _append(total, findings)
        except InputError as error:
            raise _shifted(error, total.lines) from None
    return total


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
    total.lines += part.lines
    total.bad_rows += part.bad_rows
    total.missing_rows += part.missing_rows


def _shifted(error: InputError, lines: int) -> InputError:
    return type(error)(error.file, error.cause, error.line and error.line + lines)
