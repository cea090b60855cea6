"""bz2 at the speed of the `fbz` decoder, from any stream and in bounded memory.

fbz's own reader maps the whole file, so it needs a local path and its resident memory grows with
the file. A bz2 stream's blocks are independent, though. Here each is cut out at its bit offset,
wrapped as a stream of its own and decoded, on several threads if allowed.
"""

import bz2
import re
from collections import defaultdict, deque
from collections.abc import Callable, Generator, Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import cache, partial

import numpy as np
from numpy.typing import NDArray

try:
    import fbz
except ImportError:  # it has no wheel for some platforms
    fbz = None

_HEADER = b"BZh9"  # the largest block size admits the smaller ones
_BLOCK_MARK, _END_MARK = 0x314159265359, 0x177245385090
_MARK_BITS, _CRC_BITS = 48, 32
_MARK_BYTES = 8
_MAX_BLOCK_BYTES = 4 << 20
# A block is under a megabyte of most text, but 45 MB of one repeated byte.
_MAX_AHEAD = 16


@dataclass(frozen=True)
class _Part:
    """The bits from one mark to the next: a block, or a stream's end and the next one's header."""

    data: bytes
    first_bit: int
    n_bits: int
    is_block: bool
    is_last: bool = False

    def crc(self) -> int:
        if self.n_bits < _MARK_BITS + _CRC_BITS:
            raise EOFError if self.is_last else ValueError("a block is too short")
        return _bits_at(self.data, self.first_bit + _MARK_BITS, _CRC_BITS)

    def joined(self, later: "_Part") -> "_Part":
        data = self.data[: (self.first_bit + self.n_bits) // 8] + later.data
        return _Part(data, self.first_bit, self.n_bits + later.n_bits, True, later.is_last)


_Started = tuple[_Part, Callable[[], bytes | None]]  # with a function that gives its text


def decode(packed: Iterator[bytes], threads: int) -> Generator[bytes, None, None]:
    """Each block's bytes, once its checksum has been verified."""
    parts = _parts(packed)
    if threads <= 1:
        yield from _verified((part, partial(_decode_block, part)) for part in parts)
        return
    pool = ThreadPoolExecutor(threads)
    try:
        yield from _verified(_ahead(parts, pool, max(threads, min(4 * threads, _MAX_AHEAD))))
    finally:
        # The garbage collector may get here while a thread starts, and a join would deadlock.
        pool.shutdown(wait=False, cancel_futures=True)


def _verified(parts: Iterator[_Started]) -> Iterator[bytes]:
    combined = 0
    for part, result in parts:
        if not part.is_block:
            _check_end(part, combined)
            combined = 0
            continue
        if (text := result()) is None:
            # Once in 10^14 bits, compressed data happen to look like a mark.
            if not part.is_last:
                part = part.joined(next(parts)[0])
            if (text := _decode_block(part)) is None:
                raise EOFError if part.is_last else ValueError("a block fails its check")
        combined = ((combined << 1 | combined >> 31) ^ part.crc()) & 0xFFFFFFFF
        yield text


def _ahead(parts: Iterator[_Part], pool: ThreadPoolExecutor, count: int) -> Iterator[_Started]:
    started: deque[_Started] = deque()
    for part in parts:
        started.append((part, pool.submit(_decode_block, part).result))
        if len(started) > count:
            yield started.popleft()
    yield from started


def _parts(packed: Iterator[bytes]) -> Iterator[_Part]:
    window, searched = b"", 0
    start: tuple[int, bool] | None = None  # the open part's bit in the window, and its kind
    for chunk in _with_end(packed):
        window += chunk
        limit = max(len(window) - _MARK_BYTES, searched) if chunk else len(window)
        for bit, is_block in _marks(window, searched, limit):
            if start:
                yield _cut(window, *start, bit)
            elif bit != 8 * len(_HEADER):
                raise ValueError("the first block is damaged")
            start = (bit, is_block)
        done = start[0] // 8 if start else 0
        window, searched = window[done:], limit - done
        start = start and (start[0] % 8, start[1])
        if len(window) > _MAX_BLOCK_BYTES:
            raise ValueError("a block has no end")
    if start is None:
        raise EOFError
    yield _Part(window, start[0], 8 * len(window) - start[0], start[1], is_last=True)


def _with_end(chunks: Iterator[bytes]) -> Iterator[bytes]:
    yield from filter(None, chunks)
    yield b""


def _marks(window: bytes, first: int, limit: int) -> list[tuple[int, bool]]:
    """The marks that begin in window[first:limit]: each one's bit, and whether a block follows.

    At any bit offset a mark has five whole bytes, so it is enough to look at every other pair.
    """
    is_telltale, meanings = _telltales()
    pairs = np.frombuffer(window, "<u2", (len(window) - first) // 2, first)[::2]
    marks = []
    for index in np.flatnonzero(is_telltale.take(pairs)).tolist():
        for mark, lead in meanings[int(pairs[index])]:
            bit = 8 * (first + 4 * index) - lead
            if 8 * first <= bit < 8 * limit and _bits_at(window, bit, _MARK_BITS) == mark:
                marks.append((bit, mark == _BLOCK_MARK))
    return sorted(marks)


@cache
def _telltales() -> tuple[NDArray[np.bool_], dict[int, list[tuple[int, int]]]]:
    """The pairs of bytes that occur in a mark, and for each the mark and the bits before it."""
    meanings = defaultdict(list)
    for mark in (_BLOCK_MARK, _END_MARK):
        for lead in range(32):
            pair = (mark >> (_MARK_BITS - 16 - lead) & 0xFFFF).to_bytes(2)
            meanings[int.from_bytes(pair, "little")].append((mark, lead))
    return np.isin(np.arange(1 << 16), list(meanings)), meanings


def _bits_at(data: bytes, bit: int, count: int) -> int:
    size = (bit % 8 + count + 7) // 8
    covering = data[bit // 8 : bit // 8 + size].ljust(size, b"\0")
    return int.from_bytes(covering) >> (8 * size - bit % 8 - count) & ((1 << count) - 1)


def _cut(window: bytes, bit: int, is_block: bool, end: int) -> _Part:
    return _Part(window[bit // 8 : (end + 7) // 8], bit % 8, end - bit, is_block)


def _decode_block(part: _Part) -> bytes | None:
    """None if the part is no whole block."""
    if not part.is_block or part.is_last or part.n_bits < _MARK_BITS + _CRC_BITS:
        return None
    trailer = _END_MARK << _CRC_BITS | part.crc()
    bits = _bits_at(part.data, part.first_bit, part.n_bits) << (_MARK_BITS + _CRC_BITS) | trailer
    n_bits = part.n_bits + _MARK_BITS + _CRC_BITS
    stream = _HEADER + (bits << -n_bits % 8).to_bytes((n_bits + 7) // 8)
    try:
        return fbz.decompress(stream, "bzip2", threads=1) if fbz else bz2.decompress(stream)
    except (OSError, ValueError):
        return None


def _check_end(part: _Part, combined: int) -> None:
    if part.crc() != combined:
        raise ValueError("a stream fails its check")
    rest = part.data[(part.first_bit + _MARK_BITS + _CRC_BITS + 7) // 8 :].lstrip(b"\0")
    if part.is_last and rest.startswith(b"B"):
        raise EOFError
    if rest if part.is_last else not re.fullmatch(rb"BZh[1-9]", rest):
        raise ValueError("what follows a stream is not another")
