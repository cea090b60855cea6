"""Bytes in any usual encoding, with any line ends, as blocks of whole UTF-8 lines."""

import codecs
import itertools
import re
from collections.abc import Iterator
from dataclasses import dataclass
from typing import IO

import numpy as np

from dxq.errors import InputError, NotData

MAX_LINE_BYTES = 1 << 20
BLOCK_BYTES = MAX_LINE_BYTES  # so only a line that spans two reads can be too long
HEAD_BYTES = 1 << 16

# UTF-32 comes first, for its little-endian mark begins with that of UTF-16.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32-le"),
    (codecs.BOM_UTF32_BE, "utf-32-be"),
    (codecs.BOM_UTF16_LE, "utf-16-le"),
    (codecs.BOM_UTF16_BE, "utf-16-be"),
    (codecs.BOM_UTF8, "utf-8"),
)
_CONTROL = re.compile(rb"[\x00-\x08\x0e-\x19\x1c-\x1e]")
_STRAY_BYTE = re.compile("[\udc80-\udcff]")
# Windows-1252 leaves five bytes undefined, which Latin-1 fills.
_WESTERN = {
    chr(0xDC00 + byte): bytes([byte]).decode("cp1252", "ignore") or chr(byte)
    for byte in range(0x80, 0x100)
}


@dataclass(frozen=True, slots=True)
class Block:
    """Whole lines of valid UTF-8, each ending in a line feed."""

    data: bytes
    first_line: int  # counted from 1
    n_lines: int

    def after(self, line: int) -> "Block":
        """The part that follows the given line of the file."""
        dropped = min(line - self.first_line + 1, self.n_lines)
        if dropped <= 0:
            return self
        rest = self.data.split(b"\n", dropped)[-1]
        return Block(rest, self.first_line + dropped, self.n_lines - dropped)


class Text:
    """An unpacked stream, read once. `head` shows its first lines without using them up."""

    def __init__(self, stream: IO[bytes], label: str, encoding: str | None = None) -> None:
        self.label = label
        self.notes: list[str] = []  # what had to be assumed so far
        self._encoding = encoding
        self._blocks = self._read_blocks(stream)
        self._ahead: list[Block] = []
        start = b""
        while len(start) < HEAD_BYTES and (block := next(self._blocks, None)):
            self._ahead.append(block)
            start += block.data[: block.data.find(b"\n", HEAD_BYTES) + 1 or None]
        self.head = start.decode()

    def lines(self, skip: int, count: int) -> list[str]:
        """At most `count` lines after the first `skip`, and about a megabyte. None is used up."""
        found: list[str] = []
        size = 0
        for place in itertools.count():
            if place == len(self._ahead):
                if not (block := next(self._blocks, None)):
                    break
                self._ahead.append(block)
            parts = self._ahead[place].after(skip).data.split(b"\n", count - len(found))[:-1]
            found += map(bytes.decode, parts)
            if len(found) >= count or (size := size + sum(map(len, parts))) >= BLOCK_BYTES:
                break
        return found

    def blocks(self) -> Iterator[Block]:
        """The whole text from its first line, about a megabyte at a time."""
        while self._ahead:
            yield self._ahead.pop(0)
        yield from self._blocks

    def _read_blocks(self, stream: IO[bytes]) -> Iterator[Block]:
        line, rest = 1, b""
        try:
            for chunk in _with_line_feeds(self._chunks(stream)):
                end = chunk.rfind(b"\n") + 1
                if len(rest) + (chunk.find(b"\n") if end else len(chunk)) > MAX_LINE_BYTES:
                    cause = f"the line is longer than the limit of {MAX_LINE_BYTES:,} bytes"
                    raise InputError(self.label, cause, line)
                if not end:
                    rest += chunk
                    continue
                data = self._as_utf8(b"".join((rest, memoryview(chunk)[:end])), line)
                block = Block(data, line, count_byte(data, "\n"))
                line, rest = line + block.n_lines, chunk[end:]
                yield block
        except InputError as error:
            raise type(error)(error.file, error.cause, error.line or line) from None
        except UnicodeError as error:
            cause = f"the text is cut short or is not in the expected encoding ({error})"
            raise InputError(self.label, f"{cause}; see --encoding") from None
        if rest := rest.rstrip(b"\x1a"):  # the end-of-file mark of DOS
            yield Block(self._as_utf8(rest + b"\n", line), line, 1)

    def _chunks(self, stream: IO[bytes]) -> Iterator[bytes]:
        """The stream in pieces, converted to UTF-8 if it is known to be something else."""
        # `read1` hands over what precedes damage, so that the error can name the line.
        read = getattr(stream, "read1", stream.read)
        first = b""
        while len(first) < 4096 and (more := read(BLOCK_BYTES)):
            first += more
        chunks = itertools.chain([first], iter(lambda: read(BLOCK_BYTES), b""))
        encoding = _marked_encoding(first) or self._encoding or _wide_encoding(first[:4096])
        if encoding and codecs.lookup(encoding).name != "utf-8":
            return (part.encode() for part in codecs.iterdecode(chunks, encoding))
        if len(_CONTROL.findall(first[:4096])) > 4 + len(first[:4096]) // 20:
            raise InputError(self.label, "this is not text, nor a binary format that is read here")
        return chunks

    def _as_utf8(self, data: bytes, line: int) -> bytes:
        if data.isascii():
            return data
        data = data.replace(codecs.BOM_UTF8, b"")  # joined files have marks in the middle too
        try:
            data.decode()
        except UnicodeDecodeError as error:
            line += data.count(b"\n", 0, error.start)
            if self._encoding:
                raise InputError(self.label, "this is not UTF-8; see --encoding", line) from None
            if not any("Windows-1252" in note for note in self.notes):
                self.notes.append(
                    f"line {line} is not UTF-8 and was read as Windows-1252 (see --encoding)"
                )
            escaped = data.decode(errors="surrogateescape")
            return _STRAY_BYTE.sub(lambda stray: _WESTERN[stray[0]], escaped).encode()
        return data


def count_byte(data: bytes, character: str) -> int:
    """As `bytes.count`, several times faster."""
    return int(np.count_nonzero(np.frombuffer(data, np.uint8) == ord(character)))


def _marked_encoding(start: bytes) -> str | None:
    return next((encoding for mark, encoding in _MARKS if start.startswith(mark)), None)


def _wide_encoding(start: bytes) -> str | None:
    """UTF-16 without a mark shows as a zero in every other byte."""
    even, odd, pairs = start[::2].count(0), start[1::2].count(0), len(start) // 2
    if max(even, odd) <= pairs / 2 or min(even, odd) > pairs / 20:
        return None
    return "utf-16-le" if odd > even else "utf-16-be"


def _with_line_feeds(chunks: Iterator[bytes]) -> Iterator[bytes]:
    after_return = False
    for chunk in chunks:
        if after_return:
            chunk = chunk.removeprefix(b"\n")
        after_return = chunk.endswith(b"\r")
        yield chunk.replace(b"\r\n", b"\n").replace(b"\r", b"\n") if b"\r" in chunk else chunk


_DIGEST = "(?=[0-9]*[a-f])[0-9a-f]{32,128}"
_CHECKSUM = re.compile(rf"{_DIGEST} [ *].*[a-z].*|(md5|sha\d+) ?\(.+\) ?= {_DIGEST}", re.IGNORECASE)
_NUMERIC_FIELD = re.compile(r"(^|[,;\t|])[ \"]*[-+.]?\d[-+\d.:/e]*[ \"]*($|[,;\t|])")
_WORD = re.compile(r"[^\W\d_]{2}")


def skip_companion(text: Text) -> None:
    """Raise NotData for a list of checksums, or for a .txt file of prose."""
    lines = [line for line in text.head[:4096].split("\n")[:-1] if line.strip()]
    if lines and all(map(_CHECKSUM.fullmatch, lines)):
        raise NotData(text.label, "a list of checksums")
    # Under any other name, prose may be an error page that was saved in place of the data.
    if lines and text.label.lower().endswith(".txt") and _is_prose(text.head.strip().split("\n")):
        raise NotData(text.label, "notes, without a table")


def _is_prose(lines: list[str]) -> bool:
    with_digits = [line for line in lines if re.search(r"\d", line)]
    if len(with_digits) > max(3, len(lines) / 3) or any(map(_NUMERIC_FIELD.search, with_digits)):
        return False
    tokens = [token for line in lines for token in line.split()]
    return sum(bool(_WORD.match(token)) for token in tokens) >= 0.6 * len(tokens)
