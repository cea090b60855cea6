"""The contract between an input format and a run.

A run reads each file into pieces, stores them, and then merges each unit's pieces into a series.
"""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any, BinaryIO, Protocol, cast

import numpy as np
from numpy.typing import NDArray

from dxq.redact import redact
from dxq.series import Series


@dataclass(frozen=True, slots=True)
class InputFile:
    url: str  # an absolute local path or an fsspec URL
    size: int
    stamp: str = ""  # changes whenever the content does

    @property
    def label(self) -> str:
        """The path for messages and results."""
        return redact(self.url)

    @property
    def name(self) -> str:
        return self.label.rsplit("/", 1)[-1]

    @property
    def is_local(self) -> bool:
        return "://" not in self.url

    def open(self) -> BinaryIO:
        """The stored bytes, seekable and not unpacked."""
        if self.is_local:
            return open(self.url, "rb")
        import fsspec

        filesystem, path = fsspec.core.url_to_fs(self.url)
        if self.url.startswith(("http://", "https://")) and not _has_ranges(filesystem, path):
            return _download(self.url)
        return cast(BinaryIO, filesystem.open(path, "rb"))


def _has_ranges(filesystem: Any, url: str) -> bool:
    """Whether a web server gives a file's size, and any part of it."""
    with filesystem.open(url, "rb", cache_type="none") as file, suppress(ValueError):
        return bool(file.size and file.seek(file.size - 1) and len(file.read(1)) == 1)
    return False


def _download(url: str) -> BinaryIO:
    import tempfile

    import aiohttp
    import fsspec

    patience = aiohttp.ClientTimeout(total=None, sock_connect=60, sock_read=300)
    copy = tempfile.TemporaryFile()  # noqa: SIM115
    fsspec.filesystem("http", client_kwargs={"timeout": patience}).get_file(url, copy)
    copy.seek(0)
    return copy


@dataclass(frozen=True)
class Piece:
    """What one file holds of one unit. A file may give several pieces of the same unit."""

    unit: str
    origin: str  # the label of the file
    arrays: Mapping[str, NDArray[Any]] = field(default_factory=dict)  # numeric, one dimension
    facts: Mapping[str, Any] = field(default_factory=dict)  # whatever JSON can hold
    auxiliary: bool = False  # only describes the unit: alone it makes no unit
    error: str = ""  # this unit alone is unreadable, as with one bad member of an archive


@dataclass(frozen=True, eq=False)
class FlowDay(Series):
    """A day of flows, with what must outlive its logs."""

    series: Mapping[str, NDArray[np.int64]] = field(default_factory=dict)  # `second` and `bytes`
    series_facts: Mapping[str, Any] = field(default_factory=dict)  # stored beside those
    keep: Sequence[Piece] = ()  # the pieces used, offered as `earlier` to the next run


class Source(Protocol):
    """A family of formats, built from its options and sent to the workers."""

    @property
    def columns(self) -> Mapping[str, type]:
        """The source's own summary columns, each `str`, `int` or `float`."""

    @property
    def period(self) -> str:
        """The unit of a return period, such as `year` or `day`."""

    def unit_name(self, file: InputFile) -> str:
        """The unit to report as failed when the file cannot be read."""

    def read(self, file: InputFile, threads: int) -> Iterator[Piece]:
        """Read one file in bounded memory on at most `threads` cores, or raise InputError."""

    def merge(self, unit: str, pieces: Sequence[Piece], earlier: Sequence[Piece]) -> Series | None:
        """Join a unit's pieces, or raise InputError. None means that the options leave it out.

        `pieces` come from this run's files, ordered by path. `earlier` is the `keep` of the
        unit's last FlowDay, whose files may since have been rotated away, renamed or corrected.
        """
