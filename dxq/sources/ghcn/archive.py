"""The members of a tar archive, one after another. None is written to disk."""

import io
import tarfile
from collections.abc import Iterator
from types import SimpleNamespace
from typing import IO, Any, Self

from dxq.errors import InputError

_BUFFER_BYTES = 1 << 16


class CutShort(InputError):
    """An archive cannot be followed further. The members before this point are whole."""


class _Header(tarfile.TarInfo):
    """Left alone, `tarfile` takes a damaged header for the archive's end."""

    @classmethod
    def fromtarfile(cls, archive: tarfile.TarFile) -> Self:
        try:
            return super().fromtarfile(archive)
        except tarfile.HeaderError as error:
            if type(error).__name__ in ("EOFHeaderError", "EmptyHeaderError"):
                raise
            raise tarfile.ReadError(str(error)) from error


def is_tar(head: bytes) -> bool:
    return head[257:262] == b"ustar"


def members(stream: io.BufferedReader, label: str) -> Iterator[tuple[str, IO[bytes]]]:
    """Each regular file's name and content, which must be used before the next is asked for."""
    try:
        try:
            yield from _members(stream)
        except (tarfile.TarError, ValueError) as error:
            while stream.read(_BUFFER_BYTES):  # a checksum that fails condemns every member
                pass
            cause = f"the archive is truncated or damaged ({error}); its later members are lost"
            raise CutShort(label, cause) from error
    except InputError as error:
        if isinstance(error.__cause__, EOFError):
            raise CutShort(label, error.cause) from error
        raise


def _members(stream: io.BufferedReader) -> Iterator[tuple[str, IO[bytes]]]:
    source: Any = SimpleNamespace(read=stream.read1)  # hands over all that precedes a cut
    # Reading past the zeros that end an archive finds joined archives, and reaches the checksum.
    with tarfile.open(
        fileobj=source, mode="r|", bufsize=_BUFFER_BYTES, tarinfo=_Header, ignore_zeros=True
    ) as archive:
        end = 0
        while member := archive.next():
            end = archive.offset
            archive.members.clear()  # type: ignore[attr-defined]  # else all 120,000 are kept
            if member.isfile() and (content := archive.extractfile(member)):
                yield member.name, content
        if archive.offset == end:
            raise tarfile.ReadError("its end mark is missing")
