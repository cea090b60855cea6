"""What a file holds: itself, unpacked, or the members of an archive. None is written to disk."""

import io
import re
import tarfile
import zipfile
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from types import SimpleNamespace
from typing import IO, Any, Self

from dxq.errors import InputError, NotData
from dxq.sources.base import InputFile, Piece
from dxq.sources.names import is_companion_name
from dxq.sources.streams import is_packed, open_stored, open_stream, reading, unpack

# Each regular file's name and content, which must be used before the next is asked for.
Members = Iterator[tuple[str, IO[bytes]]]

_BUFFER_BYTES = 1 << 16
_WORKBOOK_PART = re.compile(
    rb"\[Content_Types]|\[trash]/|(_rels|xl|docProps|docMetadata|customXml|META-INF)/"
    rb"|mimetype|(content|meta|settings|styles)\.xml"
)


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


def is_workbook(head: bytes) -> bool:
    """All but the old .xls are zip archives, in which the first name is at byte 30."""
    is_package = head.startswith(b"PK\x03\x04") and _WORKBOOK_PART.match(head, 30) is not None
    return is_package or head.startswith(b"\xd0\xcf\x11\xe0")


def is_zip(head: bytes) -> bool:
    return head.startswith((b"PK\x03\x04", b"PK\x05\x06")) and not is_workbook(head)


def zip_members(stream: IO[bytes], label: str) -> Members:
    with reading(label, "zip"):
        archive = zipfile.ZipFile(stream)
        _check_count(stream, len(archive.infolist()))
    if "[Content_Types].xml" in archive.namelist():
        raise InputError(label, "this is a damaged workbook, or a document that holds no table")
    for member in archive.infolist():
        if member.flag_bits & 1:
            raise CutShort(label, "the archive is protected by a password: unpack it")
        try:
            with reading(label, "zip"):
                content = archive.open(member)
        except InputError as error:
            raise CutShort(label, f"{error.cause}; its later members are lost") from error
        with content:
            if not member.filename.endswith("/"):
                yield member.filename, content


def _check_count(stream: IO[bytes], found: int) -> None:
    """`zipfile` silently skips the entries that a damaged one in its directory overlaps."""
    stream.seek(max(0, stream.seek(0, io.SEEK_END) - 2 * _BUFFER_BYTES))
    declared = int.from_bytes(stream.read().rpartition(b"PK\x05\x06")[2][6:8], "little")
    if declared not in (found & 0xFFFF, 0xFFFF):
        raise zipfile.BadZipFile(f"it lists {found:,} members and declares {declared:,}")


def tar_members(stream: io.BufferedReader, label: str) -> Members:
    try:
        try:
            yield from _tar_members(stream)
        except (tarfile.TarError, ValueError) as error:
            while stream.read(_BUFFER_BYTES):  # a wrong checksum fails every member
                pass
            cause = f"the archive is truncated or damaged ({error}); its later members are lost"
            raise CutShort(label, cause) from error
    except InputError as error:
        if isinstance(error.__cause__, EOFError):
            raise CutShort(label, error.cause) from error
        raise


def _tar_members(stream: io.BufferedReader) -> Members:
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


MAX_HELD_BYTES = 256 << 20


@dataclass(frozen=True)
class Content:
    label: str
    stream: io.BufferedReader  # unpacked
    file: InputFile | None = None  # None for a member of an archive

    def seekable(self) -> IO[bytes]:
        """For a format that is read from its end. Only a plain file need not be held in memory."""
        if self.file and not is_packed(self.file):
            return open_stored(self.file)
        data = self.stream.read(MAX_HELD_BYTES)
        if self.stream.peek():
            cause = f"it unpacks to more than the limit of {MAX_HELD_BYTES >> 20} MiB: unpack it"
            raise InputError(self.label, cause)
        return io.BytesIO(data)


Reader = Callable[[Content], Iterator[Piece]]


def read_contents(
    file: InputFile, threads: int, read: Reader, unit_name: Callable[[str], str]
) -> Iterator[Piece]:
    """A bad member fails only the unit that `unit_name` finds in its label."""
    with open_stream(file, threads) as stream:
        content, head = Content(file.label, stream, file), stream.peek()
        if is_tar(head):
            yield from _read_members(tar_members(stream, file.label), file.label, read, unit_name)
        elif is_zip(head):
            with content.seekable() as whole:
                yield from _read_members(
                    zip_members(whole, file.label), file.label, read, unit_name
                )
        else:
            yield from read(content)


def _read_members(
    members: Members, label: str, read: Reader, unit_name: Callable[[str], str]
) -> Iterator[Piece]:
    has_data = False
    try:
        for name, stored in members:
            if is_companion_name(name):
                continue
            origin = f"{label}/{name if name.isprintable() else ascii(name)[1:-1]}"
            try:
                yield from read(Content(origin, unpack(stored, origin)))
            except NotData:
                continue
            except InputError as error:
                yield Piece(unit_name(origin), origin, error=str(error))
            has_data = True
    except CutShort as error:
        yield Piece(unit_name(label), label, error=str(error))
    else:
        if not has_data:
            raise InputError(label, "the archive holds no data")
