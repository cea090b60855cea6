"""Pieces on disk, between the two bags and between runs.

A file of pieces holds compressed pieces one after another, then a JSON index, then the index's
length in eight bytes. It is a cache, private to dxq, and may be deleted.
"""

import json
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
import zstandard

from dxq.errors import InputError
from dxq.pipeline.digest import digest
from dxq.results.folder import ResultFolder
from dxq.sources.base import Piece

_LENGTH_BYTES = 8


class Stored(NamedTuple):
    """Where one piece lies."""

    unit: str
    file: str
    start: int
    end: int
    digest: str
    auxiliary: bool


def store(folder: ResultFolder, name: str, pieces: Iterable[Piece]) -> list[Stored]:
    compressor = zstandard.ZstdCompressor(level=1, write_checksum=True)
    index: list[Stored] = []
    end = 0
    with folder.create(name) as append:
        for piece in pieces:
            data = compressor.compress(_encode(piece))
            append(data)
            start, end = end, end + len(data)
            index.append(Stored(piece.unit, "", start, end, digest(data), piece.auxiliary))
        footer = json.dumps(index).encode()
        append(footer + len(footer).to_bytes(_LENGTH_BYTES))
    return [entry._replace(file=name) for entry in index]


def read_index(folder: ResultFolder, name: str) -> list[Stored] | None:
    """None if the file is missing or damaged."""
    try:
        length = int.from_bytes(folder.read_bytes(name, -_LENGTH_BYTES))
        footer = folder.read_bytes(name, -_LENGTH_BYTES - length)[:-_LENGTH_BYTES]
        return [Stored(*entry)._replace(file=name) for entry in json.loads(footer)]
    except (OSError, ValueError, TypeError, OverflowError):
        return None


def load(folder: ResultFolder, stored: Stored) -> Piece:
    try:
        data = zstandard.decompress(folder.read_bytes(stored.file, stored.start, stored.end))
    except (FileNotFoundError, zstandard.ZstdError):
        folder.remove(stored.file)
        cause = "this cached copy of the input was damaged and is now removed; repeat the run"
        raise InputError(f"{folder.label}/{stored.file}", cause) from None
    return _decode(data)


def _encode(piece: Piece) -> bytes:
    layout = [(name, array.dtype.str, array.size) for name, array in piece.arrays.items()]
    facts = {**vars(piece), "arrays": layout, "facts": dict(piece.facts)}
    arrays = (array.tobytes() for array in piece.arrays.values())
    return b"".join([json.dumps(facts).encode(), b"\n", *arrays])


def _decode(data: bytes) -> Piece:
    offset = data.index(b"\n") + 1
    facts = json.loads(data[:offset])
    arrays = {}
    for name, dtype, size in facts["arrays"]:
        # The copy is aligned and writable, as the arrays were when the kernels were compiled.
        arrays[name] = np.frombuffer(data, dtype, size, offset).copy()
        offset += arrays[name].nbytes
    return Piece(**{**facts, "arrays": arrays})
