"""A Parquet file of a few rows, straight from Python's lists.

pyarrow's writer costs much for each column, however short, and a unit has 55 of them in three
files; `benchmarks.overhead` measures both writers. A file here has one row group, with one plain
page for each column. The headers are Thrift's compact form of the structs in Apache's
parquet.thrift: a field opens with a byte that holds its number's step from the last, and its type.
"""

import struct
import zlib
from collections.abc import Iterable, Mapping, Sequence
from functools import lru_cache
from itertools import compress, groupby
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

_I32, _I64, _TEXT, _LIST, _STRUCT = 5, 6, 8, 9, 12  # Thrift's types
_STOP = b"\0"  # ends a struct
_PHYSICAL = {pa.int64(): (2, "q"), pa.float64(): (5, "d"), pa.string(): (6, "s")}
_OPTIONAL, _REPEATED = 1, 2
_PLAIN, _RLE, _SNAPPY = 0, 3, 1
_CODEC = pa.Codec("snappy")


class _Column(NamedTuple):
    name: str
    code: str  # as `struct` names its values
    is_list: bool
    opening: bytes  # of its ColumnChunk, up to the first field that depends on the rows


class ParquetEncoder:
    """For a schema of text, 64-bit numbers and lists of numbers, like `schema.to_table`."""

    def __init__(self, columns: pa.Schema) -> None:
        self._columns: list[_Column] = []
        elements = [_text(4, "schema") + _number(1, len(columns)) + _STOP]
        for field in columns:
            is_list = pa.types.is_list(field.type)
            kind, code = _PHYSICAL[field.type.value_type if is_list else field.type]
            path = [field.name, "list", "element"] if is_list else [field.name]
            if is_list:
                as_list = _number(1, 1) + _annotation(1, converted=3, logical=3)
                elements.append(_number(3, _OPTIONAL) + _text(1, field.name) + as_list + _STOP)
                elements.append(_number(3, _REPEATED) + _text(1, "list") + _number(1, 1) + _STOP)
            leaf = _number(1, kind) + _number(2, _OPTIONAL) + _text(1, path[-1])
            elements.append(leaf + _annotation(2, converted=0, logical=1) * (code == "s") + _STOP)
            opening = _number(2, 0, _I64) + _field(1, _STRUCT) + _number(1, kind)
            opening += _list(1, _I32, [_varint(2 * _PLAIN), _varint(2 * _RLE)])
            opening += _list(1, _TEXT, [_text(0, name)[1:] for name in path]) + _number(1, _SNAPPY)
            self._columns.append(_Column(field.name, code, is_list, opening))
        self._opening = _number(1, 1) + _list(1, _STRUCT, elements)

    def __call__(self, table: Mapping[str, Sequence[Any]]) -> bytes:
        """An absent column is null, and so are None and NaN."""
        nulls = [None] * len(table["unit"])
        pages, chunks, place, unpacked = [b"PAR1"], [], 4, 0
        for name, code, is_list, opening in self._columns:
            cells = table.get(name, nulls)
            if code == "s" or cells is nulls:
                page, size, sizes = _recurring_page(tuple(cells), code, is_list)
            else:
                page, size, sizes = _page(cells, code, is_list)
            pages.append(page)
            chunks.append(b"".join([opening, sizes, _number(2, place, _I64), _STOP, _STOP]))
            place, unpacked = place + len(page), unpacked + size
        rows = _number(1, len(nulls), _I64)
        group = _list(1, _STRUCT, chunks) + _number(1, unpacked, _I64) + rows + _STOP
        footer = self._opening + rows + _list(1, _STRUCT, [group]) + _text(2, "dxq") + _STOP
        return b"".join([*pages, footer, struct.pack("<I", len(footer)), b"PAR1"])


def _page(cells: Sequence[Any], code: str, is_list: bool) -> tuple[bytes, int, bytes]:
    """A column's page with its header, their size unpacked, and the sizes for the footer."""
    count, plain = (_lists if is_list else _flat)(cells, code)
    packed = _CODEC.compress(plain, asbytes=True)
    checksum = (zlib.crc32(packed) ^ 1 << 31) - (1 << 31)  # as a signed number
    header = _page_opening(len(plain), len(packed)) + _signed(checksum) + _page_end(count)
    size, stored = len(header) + len(plain), len(header) + len(packed)
    sizes = _number(1, count, _I64) + _number(1, size, _I64) + _number(1, stored, _I64)
    return header + packed, size, sizes


_recurring_page = lru_cache(64)(_page)  # most columns of text are the same in every unit


def _flat(cells: Sequence[Any], code: str) -> tuple[int, bytes]:
    """The number of levels in a page, and the page: which cells are defined, and their values."""
    present = [cell is not None and cell == cell for cell in cells]
    is_whole = all(present)
    values = cells if is_whole else list(compress(cells, present))
    if code == "s":
        data = b"".join(map(_with_length, values))
    else:
        data = struct.pack(f"<{len(values)}{code}", *(map(int, values) if code == "q" else values))
    return len(cells), _levels([_run(len(cells), 1)] if is_whole else _runs(present)) + data


def _lists(cells: Sequence[Any], code: str) -> tuple[int, bytes]:
    """As `_flat`. An item is defined to 0 in no list, 1 in an empty one, 2 if null, and else 3."""
    count, repeated, defined, data = 0, [], [], []
    for cell in cells:
        items = np.asarray(() if cell is None else cell, f"<{code}")
        present = items == items
        count += len(items) or 1
        repeated += [_run(1, 0), _run(max(len(items) - 1, 0), 1)]
        if np.count_nonzero(present) < len(items):
            defined += _runs((present + 2).tolist())
            items = items[present]
        else:
            defined.append(_run(len(items), 3) or _run(1, cell is not None))
        data.append(items.tobytes())
    return count, b"".join([_levels(repeated), _levels(defined), *data])


def _levels(runs: Iterable[bytes]) -> bytes:
    joined = b"".join(runs)
    return struct.pack("<I", len(joined)) + joined


def _runs(levels: Iterable[int]) -> list[bytes]:
    return [_run(len(list(same)), int(level)) for level, same in groupby(levels)]


@lru_cache(4096)
def _run(length: int, level: int) -> bytes:
    return _varint(length << 1) + bytes([level]) if length else b""


@lru_cache(256)
def _with_length(text: str) -> bytes:
    data = text.encode()
    return struct.pack("<I", len(data)) + data


@lru_cache(4096)
def _page_opening(size: int, stored: int) -> bytes:
    return _number(1, 0) + _number(1, size) + _number(1, stored) + _field(1, _I32)


@lru_cache(256)
def _page_end(count: int) -> bytes:
    numbers = (_number(1, each) for each in (count, _PLAIN, _RLE, _RLE))
    return b"".join([_field(1, _STRUCT), *numbers, _STOP, _STOP])


def _annotation(step: int, converted: int, logical: int) -> bytes:
    """That a column is text or a list, in the old way and the new."""
    return _number(step, converted) + _field(4, _STRUCT) + _field(logical, _STRUCT) + _STOP + _STOP


def _field(step: int, kind: int) -> bytes:
    return bytes([step << 4 | kind])


@lru_cache(1 << 15)
def _number(step: int, number: int, kind: int = _I32) -> bytes:
    return _field(step, kind) + _signed(number)


def _text(step: int, text: str) -> bytes:
    data = text.encode()
    return _field(step, _TEXT) + _varint(len(data)) + data


def _list(step: int, kind: int, items: Sequence[bytes]) -> bytes:
    size = _field(len(items), kind) if len(items) < 15 else _field(15, kind) + _varint(len(items))
    return b"".join([_field(step, _LIST), size, *items])


def _signed(number: int) -> bytes:
    return _varint(number << 1 ^ number >> 63)


def _varint(number: int) -> bytes:
    groups = []
    while number > 127:
        groups.append(number & 127 | 128)
        number >>= 7
    return bytes([*groups, number])
