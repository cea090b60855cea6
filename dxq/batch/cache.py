"""What was read from the input, kept between the stages of a run and between runs.

A piece is an Arrow IPC stream with its facts in the metadata. An input file's pieces lie one after
another in a file of `.dxq/pieces`, and the manifest has their places. Flow logs are rotated away,
so the pieces of a day are also kept, under gzip, in a file of `.dxq/kept` that stands alone.
"""

import json
from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, NamedTuple, cast
from urllib.parse import quote, unquote

import numpy as np
import pyarrow as pa
from isal import isal_zlib

from dxq.errors import DxqError, InputError
from dxq.series import Series
from dxq.sources.base import FlowDay, InputFile, Piece, Source
from dxq.store import names, schema
from dxq.store.folder import ResultFolder
from dxq.store.manifest import PieceEntry, Written, is_intact
from dxq.store.storage import digest

if TYPE_CHECKING:
    from dxq.sources.flows.source import FlowSource

_WORTH_COMPRESSING = 1000
_ARROW, _GZIP = b"\xff\xff\xff\xff", b"\x1f\x8b"


class Stored(NamedTuple):
    """Where one piece lies."""

    file: str
    start: int
    end: int
    digest: str


@dataclass(frozen=True)
class Unit:
    """Where a unit's input is: what a worker is sent in place of the values."""

    name: str
    pieces: tuple[Stored, ...] = ()
    files: tuple[str, ...] = ()  # the labels of the input files that hold its values
    flags: tuple[str, ...] = ()
    error: str = ""  # why it is known to fail
    copies: tuple[Written | None, Written | None] = (None, None)  # flows: its `day_files`

    @property
    def counted(self) -> Sequence[str]:
        """The digests of the pieces that a day's stored series sums."""
        return (self.copies[0] and self.copies[0].made_from) or ()

    @property
    def made_from(self) -> str:
        return digest([[piece.digest for piece in self.pieces], self.flags])


def store(folder: ResultFolder, name: str, pieces: Iterable[Piece]) -> tuple[str, list[PieceEntry]]:
    """Write the pieces, and give the file's checksum and their places."""
    index: list[PieceEntry] = []
    end = 0
    with folder.create(name) as append:
        for piece in pieces:
            data = _encode(piece)
            if len(data) > _WORTH_COMPRESSING:
                data = isal_zlib.compress(data, 1)
            append(data)
            start, end = end, end + len(data)
            index.append((piece.unit, start, end, digest(data), piece.auxiliary))
    return append.checksum, index


def _load(folder: ResultFolder, stored: Stored) -> Piece:
    data = b""
    with suppress(FileNotFoundError):
        data = folder.read_bytes(stored.file, stored.start, stored.end)
    if digest(data) != stored.digest:
        cause = "this cached copy of the input changed during the run; repeat it"
        raise InputError(f"{folder.label}/{stored.file}", cause)
    return _decode(pa.BufferReader(data if data.startswith(_ARROW) else isal_zlib.decompress(data)))


def _encode(piece: Piece) -> bytes:
    columns = list(map(pa.array, piece.arrays.values()))
    facts = json.dumps({**vars(piece), "arrays": None, "facts": dict(piece.facts)})
    batch = pa.RecordBatch.from_arrays(columns, list(piece.arrays), metadata={"piece": facts})
    sink = pa.BufferOutputStream()
    with pa.ipc.new_stream(sink, batch.schema) as stream:
        stream.write_batch(batch)
    return bytes(sink.getvalue().to_pybytes())


def _decode(source: pa.BufferReader) -> Piece:
    [batch] = pa.ipc.open_stream(source)
    # The copies are writable, as the arrays were when the kernels were compiled.
    arrays = {name: np.array(batch[name]) for name in batch.schema.names}
    return Piece(**{**json.loads(batch.schema.metadata[b"piece"]), "arrays": arrays})


def _decode_kept(data: bytes) -> list[Piece] | None:
    """None if the file is damaged."""
    with suppress(isal_zlib.error, ValueError, KeyError, TypeError):  # type: ignore[arg-type]
        if not data.startswith(_GZIP):
            return _decode_format_1(data)
        source, pieces = pa.BufferReader(isal_zlib.decompress(data, wbits=31)), []
        while source.tell() < source.size():
            pieces.append(_decode(source))
        return pieces
    return None


def _decode_format_1(data: bytes) -> list[Piece] | None:
    """Pieces, each a line of JSON and its arrays' bytes; a JSON index; and the index's length."""
    index = json.loads(data[-8 - int.from_bytes(data[-8:]) : -8])["index"]
    pieces = []
    for _, start, end, check, _ in index:
        if digest(packed := data[start:end]) != check:
            return None
        text = packed if packed.startswith(b"{") else isal_zlib.decompress(packed)
        offset = text.index(b"\n") + 1
        fields, arrays = json.loads(text[:offset]), dict[str, Any]()
        for name, dtype, size in fields["arrays"]:
            arrays[name] = np.frombuffer(text, dtype, size, offset).copy()
            offset += arrays[name].nbytes
        pieces.append(Piece(**{**fields, "arrays": arrays}))
    return pieces


def stored_days(folder: ResultFolder, kept: str, stored: Sequence[str]) -> set[str]:
    """The flow days that need no log."""
    days = set(map(unquote, folder.listing(kept))) if kept else set()
    days |= {name.rpartition(".")[0] for place in stored for name in folder.listing(place)}
    return set(filter(names.day_number, days))


@dataclass(frozen=True)
class Sampler:
    """Runs on a worker, and joins a unit's pieces into its series."""

    source: Source
    folder: ResultFolder
    kept: str = ""  # flows: the folder of the days kept under these reading options
    stored: Sequence[str] = ()  # flows: folders whose series can stand in for a kept day
    afresh: bool = False  # a unit that is in this run's files consists of those alone

    def series(self, unit: Unit) -> Series | None:
        """None if the options leave the unit out."""
        current = [_load(self.folder, stored) for stored in unit.pieces]
        if error := unit.error or next((piece.error for piece in current if piece.error), ""):
            raise DxqError(error)
        forget = not self.kept or (self.afresh and current)
        series = self.source.merge(
            unit.name, current, [] if forget else self._earlier(unit, current)
        )
        return replace(series, flags=(*series.flags, *unit.flags)) if series else None

    def kept_file(self, unit: str) -> str:
        return f"{self.kept}/{quote(unit, safe='')}"

    def day_files(self, day: str) -> tuple[str, str]:
        """The two copies of a day's observations."""
        return self.kept_file(day), names.unit_file("series", day)

    def keep(self, day: FlowDay, counted: Sequence[str]) -> dict[str, Written]:
        """Write a day's pieces and its series, for when its logs are gone."""
        kept, series = self.day_files(day.name)
        data = isal_zlib.compress(b"".join(map(_encode, day.keep)), 1, wbits=31)
        written = {kept: Written(self.folder.write_bytes(kept, data), counted)}
        columns = {"unit": pa.repeat(day.name, len(day.series["second"])), **day.series}
        checksum = self.folder.write_parquet(
            series,
            pa.table(columns, schema=schema.SERIES),
            {names.SERIES_FACTS: dict(day.series_facts)},
            use_dictionary=["unit"],
            column_encoding=dict.fromkeys(day.series, "DELTA_BINARY_PACKED"),
        )
        return written | {series: Written(checksum)}

    def _is_behind(self, unit: Unit) -> bool:
        """Whether the series is newer than the kept pieces, as after `.dxq` came from a backup."""
        kept, series = self.day_files(unit.name)
        if not (self.stored and all(unit.copies) and is_intact(self.folder, kept, unit.copies[0])):
            return False
        with suppress(InputError, FileNotFoundError):
            return not is_intact(self.folder, series, unit.copies[1]) and bool(
                self.folder.read_parquet(series)
            )
        return False

    def _earlier(self, unit: Unit, current: Sequence[Piece]) -> list[Piece]:
        name = self.kept_file(unit.name)
        is_kept = self.folder.exists(name) and not self._is_behind(unit)
        if is_kept and (pieces := _decode_kept(self.folder.read_bytes(name))) is not None:
            return pieces
        pairs = zip(current, unit.pieces, strict=True)
        counted = [piece for piece, stored in pairs if stored.digest in unit.counted]
        for series in (names.unit_file(place, unit.name) for place in self.stored):
            if self.folder.exists(series):
                try:
                    size = self.folder.read_parquet(series).nbytes  # which checks every page
                    file = InputFile(self.folder.path(series), size)
                    return cast("FlowSource", self.source).recover(file, counted)
                except InputError:
                    name, is_kept = (name if is_kept else series), True
        if is_kept:
            raise InputError(
                f"{self.folder.label}/{name}",
                f"damaged, and no other copy of {unit.name} is left; restore it from a backup, or "
                "give --force (to a monitor, --forget DAY) with all the day's logs",
            )
        return []
