"""Arrow arrays from lists and NumPy arrays.

`pyarrow.array` does the same, but first imports pandas, which a run has no other use for and which
slows a small one. `benchmarks.overhead` measures by how much.
"""

import operator
from itertools import chain, repeat
from typing import Any

import numpy as np
import pyarrow as pa

_EXACT = 2.0**53


def to_array(values: Any, kind: pa.DataType) -> pa.Array:
    """Text, 64-bit numbers, or lists of these. None is null, and so is NaN."""
    if pa.types.is_string(kind):
        present, texts = _without_nulls(values, "")
        joined = "".join(texts)
        parts = texts if joined.isascii() else [text.encode() for text in texts]
        return _assemble(kind, present, [_offsets(parts), pa.py_buffer(joined.encode())])
    if pa.types.is_list(kind):
        present, lists = _without_nulls(values, ())
        items = to_array(np.concatenate([*filter(len, lists)] or [[]]), kind.value_type)
        return _assemble(kind, present, [_offsets(lists)], [items])
    numbers = np.array(values, np.float64)
    present = ~np.isnan(numbers)
    if kind == pa.int64():
        if (np.abs(numbers) >= _EXACT).any():
            numbers = np.array([n if ok else 0 for n, ok in zip(values, present, strict=True)])
        numbers = np.where(present, numbers, 0).astype(np.int64)
    return _assemble(kind, present, [pa.py_buffer(numbers)])


def _without_nulls(values: Any, empty: Any) -> tuple[Any, Any]:
    present = np.frombuffer(bytes(map(operator.is_not, values, repeat(None))), bool)
    return present, values if present.all() else [empty if one is None else one for one in values]


def _offsets(parts: Any) -> pa.Buffer:
    lengths = np.fromiter(chain([0], map(len, parts)), np.int32, len(parts) + 1)
    return pa.py_buffer(np.cumsum(lengths, dtype=np.int32))


def _assemble(
    kind: pa.DataType, present: Any, data: list[pa.Buffer], children: list[pa.Array] | None = None
) -> pa.Array:
    validity = pa.py_buffer(np.packbits(np.asarray(present, bool), bitorder="little"))
    return pa.Array.from_buffers(kind, len(present), [validity, *data], children=children)
