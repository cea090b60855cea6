"""Arrow arrays from lists and NumPy arrays.

`pyarrow.array` does the same, but first imports pandas, which a worker has no other use for and
which would add a tenth to the time of a one-file run.
"""

from itertools import accumulate, chain
from typing import Any

import numpy as np
import pyarrow as pa


def to_array(values: Any, kind: pa.DataType) -> pa.Array:
    """Text, 64-bit numbers, or lists of these. None is null, and so is NaN."""
    if pa.types.is_string(kind):
        texts = [(text or "").encode() for text in values]
        data = [_offsets(texts), pa.py_buffer(b"".join(texts))]
        return _assemble(kind, [text is not None for text in values], data)
    if pa.types.is_list(kind):
        lists = [() if items is None else items for items in values]
        items = to_array(list(chain.from_iterable(lists)), kind.value_type)
        return _assemble(kind, [each is not None for each in values], [_offsets(lists)], [items])
    if isinstance(values, np.ndarray) and values.dtype == np.int64 and kind == pa.int64():
        return _assemble(kind, np.ones(values.size, bool), [pa.py_buffer(values.copy())])
    numbers = np.array(values, np.float64)
    present = ~np.isnan(numbers)
    if kind == pa.int64():  # not by way of the floats, which hold only 53 bits
        numbers = np.array(
            [n if ok else 0 for n, ok in zip(values, present, strict=True)], np.int64
        )
    return _assemble(kind, present, [pa.py_buffer(numbers)])


def _offsets(parts: list[Any]) -> pa.Buffer:
    return pa.py_buffer(np.array([0, *accumulate(map(len, parts))], np.int32))


def _assemble(
    kind: pa.DataType, present: Any, data: list[pa.Buffer], children: list[pa.Array] | None = None
) -> pa.Array:
    validity = pa.py_buffer(np.packbits(np.asarray(present, bool), bitorder="little"))
    return pa.Array.from_buffers(kind, len(present), [validity, *data], children=children)
