"""What a file holds: itself, unpacked, or the members of an archive."""

import io
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import IO

from dxq.errors import InputError, NotData
from dxq.sources.base import InputFile, Piece
from dxq.sources.names import is_companion_name
from dxq.sources.streams import is_packed, open_stored, open_stream, unpack
from dxq.sources.text.archives import CutShort, Members, is_tar, is_zip, tar_members, zip_members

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
