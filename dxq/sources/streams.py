"""The unpacked bytes of a file, whatever it was packed with."""

import io
import lzma
import sys
from collections.abc import Callable, Generator, Iterator
from contextlib import contextmanager
from typing import Any, BinaryIO

from isal import igzip_lib

from dxq.errors import InputError
from dxq.redact import redact
from dxq.sources import bzip2
from dxq.sources.base import InputFile

BUFFER_BYTES = 1 << 16
_READ_BYTES = 1 << 18
_CHUNK_BYTES = 1 << 20
_MAGIC_BYTES = 10

Chunks = Generator[bytes, None, None]


def packing(head: bytes) -> str | None:
    """The compression that a file's first ten bytes announce, if any."""
    if head.startswith(b"\x1f\x8b"):
        return "gzip"
    if head.startswith(b"BZh") and head[4:10] in (b"1AY&SY", b"\x17rE8P\x90"):
        return "bz2"
    if head.startswith(b"\xfd7zXZ\x00"):
        return "xz"
    # pzstd begins with a skippable frame.
    if head.startswith(b"\x28\xb5\x2f\xfd") or (head[1:4] == b"\x2a\x4d\x18" and head[0] >> 4 == 5):
        return "zstd"
    return None


def is_packed(file: InputFile) -> bool:
    with open_stored(file) as stored, reading(file.label):
        return packing(stored.read(_MAGIC_BYTES)) is not None


def open_stored(file: InputFile) -> BinaryIO:
    """The file's bytes as they are stored, seekable."""
    with reading(file.label):
        return file.open()


@contextmanager
def open_stream(file: InputFile, threads: int = 1) -> Iterator[io.BufferedReader]:
    """Open a plain, bz2, gzip, xz or zstd file. See `unpack`."""
    with open_stored(file) as stored, unpack(stored, file.label, threads) as stream:
        yield stream


def unpack(stored: Any, label: str, threads: int = 1) -> io.BufferedReader:
    """Unpack anything that has `read`, such as an archive's member, which is left open.

    Joined streams are read as one. Damage and truncation raise InputError from a read, so
    only a stream that was read to its end is known to be whole. The first `peek` gives
    BUFFER_BYTES, or all there is.
    """
    with reading(label):
        head = stored.read(_MAGIC_BYTES)
    kind = packing(head)
    chunks = _pieces(head, stored)
    if kind == "bz2":
        chunks = bzip2.decode(chunks, threads)
    elif kind:
        chunks = _decode(chunks, _DECODERS[kind])
    return chunk_stream(chunks, label, kind)


def chunk_stream(chunks: Chunks, label: str, kind: str | None) -> io.BufferedReader:
    """A generator of bytes as a stream. Its errors are those of `reading`."""
    return io.BufferedReader(_ChunkReader(chunks, label, kind), BUFFER_BYTES)


@contextmanager
def reading(label: str, kind: str | None = None) -> Iterator[None]:
    """Turn whatever reading a file raises into an InputError. `kind` is what decodes it."""
    try:
        yield
    except (InputError, MemoryError):
        raise
    except EOFError as error:
        cause = f"truncated: the {kind or 'stored'} data ends early. Copy or download it again"
        raise InputError(label, cause) from error
    except Exception as error:  # each decoder and each remote file system has errors of its own
        detail = redact(getattr(error, "strerror", None) or str(error) or type(error).__name__)
        damaged = kind and getattr(error, "errno", None) is None
        cause = f"corrupted {kind} data ({detail})" if damaged else f"cannot be read: {detail}"
        raise InputError(label, cause) from error


def _pieces(head: bytes, stored: Any) -> Chunks:
    yield head
    while chunk := stored.read(_READ_BYTES):
        yield chunk


def _zstd_decoder() -> Any:
    if sys.version_info >= (3, 14):
        from compression import zstd
    else:
        from backports import zstd
    return zstd.ZstdDecompressor()


_DECODERS: dict[str, Callable[[], Any]] = {
    "gzip": lambda: igzip_lib.IgzipDecompressor(igzip_lib.DECOMP_GZIP),
    "xz": lambda: lzma.LZMADecompressor(lzma.FORMAT_XZ),
    "zstd": _zstd_decoder,
}


def _decode(packed: Chunks, new_decoder: Callable[[], Any]) -> Chunks:
    """Decode stream after stream.

    The standard library's file classes take a damaged later stream for trailing junk and stop
    there without a word. Here only zero padding may follow a stream.
    """
    decoder = None
    for data in packed:
        while data or (decoder and not decoder.needs_input):
            if decoder is None:
                if not (data := data.lstrip(b"\0")):
                    break
                decoder = new_decoder()
            yield decoder.decompress(data, _CHUNK_BYTES)
            data = b""
            if decoder.eof:
                data, decoder = decoder.unused_data, None
    if decoder is not None:
        raise EOFError


class _ChunkReader(io.RawIOBase):
    """A raw stream over chunks. It fills each buffer, so that `peek` sees enough."""

    def __init__(self, chunks: Chunks, label: str, kind: str | None) -> None:
        self._chunks, self._label, self._kind = chunks, label, kind
        self._rest = memoryview(b"")
        self._failure: InputError | None = None

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        target = memoryview(buffer).cast("B")
        filled = 0
        while filled < len(target) and self._refill():
            count = min(len(self._rest), len(target) - filled)
            target[filled : filled + count] = self._rest[:count]
            self._rest = self._rest[count:]
            filled += count
        # What came before the damage is handed over first, so that a reader can name the line.
        if self._failure and not filled:
            raise self._failure
        return filled

    def readall(self) -> bytes:
        parts = []
        while self._refill():
            parts.append(self._rest)
            self._rest = memoryview(b"")
        if self._failure:
            raise self._failure
        return b"".join(parts)

    def _refill(self) -> bool:
        try:
            with reading(self._label, self._kind):
                while not self._rest:
                    if (chunk := next(self._chunks, None)) is None:
                        return False
                    self._rest = memoryview(chunk)
        except InputError as failure:
            self._failure = failure
            return False
        return True

    def close(self) -> None:
        self._chunks.close()
        super().close()
