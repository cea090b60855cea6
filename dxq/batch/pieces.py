"""Pieces on disk, between the two bags and between runs.

A file of pieces holds pieces one after another, then a JSON footer with their index, then the
footer's length in eight bytes.
"""

import json
from collections.abc import Iterable, Iterator
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
from isal import isal_zlib

from dxq.batch.digest import digest
from dxq.errors import InputError
from dxq.sources.base import Piece
from dxq.store.folder import ResultFolder

_LENGTH_BYTES = 8
_WORTH_COMPRESSING = 1000

# A piece's unit, start, end and digest, and whether it is auxiliary. NOAA's station list alone
# gives 130,000 of these, which as plain tuples are several times quicker to send.
Entry = tuple[str, int, int, str, bool]


class Stored(NamedTuple):
    """Where one piece lies."""

    file: str
    start: int
    end: int
    digest: str


def store(
    folder: ResultFolder, name: str, pieces: Iterable[Piece], origin: str = ""
) -> list[Entry]:
    index: list[Entry] = []
    end = 0
    with folder.create(name) as append:
        for piece in pieces:
            data = _encode(piece)
            if len(data) > _WORTH_COMPRESSING:
                data = isal_zlib.compress(data, 1)
            append(data)
            start, end = end, end + len(data)
            index.append((piece.unit, start, end, digest(data), piece.auxiliary))
        footer = json.dumps({"origin": origin, "index": index}).encode()
        append(footer + len(footer).to_bytes(_LENGTH_BYTES))
    return index


def read_index(folder: ResultFolder, name: str) -> list[Entry] | None:
    """None if the file is missing or damaged."""
    footer = _read_footer(folder, name)
    return list(map(tuple, footer["index"])) if footer else None


def read_origin(folder: ResultFolder, name: str) -> str:
    """The label of the file that the pieces were read from."""
    return str(_read_footer(folder, name).get("origin", ""))


def _read_footer(folder: ResultFolder, name: str) -> dict[str, Any]:
    try:
        length = int.from_bytes(folder.read_bytes(name, -_LENGTH_BYTES))
        footer = json.loads(folder.read_bytes(name, -_LENGTH_BYTES - length)[:-_LENGTH_BYTES])
    except (OSError, ValueError, OverflowError):
        return {}
    return footer if isinstance(footer, dict) else {}


def units_in(index: Iterable[Entry]) -> Iterator[str]:
    """The units that have values among these pieces."""
    return (unit for unit, _, _, _, auxiliary in index if not auxiliary)


def locate_all(name: str, index: Iterable[Entry]) -> tuple[Stored, ...]:
    return tuple(Stored(name, start, end, check) for _, start, end, check, _ in index)


def load(folder: ResultFolder, stored: Stored) -> Piece:
    data = b""
    with suppress(FileNotFoundError):
        data = folder.read_bytes(stored.file, stored.start, stored.end)
    if digest(data) != stored.digest:
        folder.remove(stored.file)
        cause = "this cached copy of the input was damaged and is now removed; repeat the run"
        raise InputError(f"{folder.label}/{stored.file}", cause)
    return _decode(data if data.startswith(b"{") else isal_zlib.decompress(data))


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
