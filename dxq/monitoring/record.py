"""Typed records for kernels: a class declares the fields, and numpy lays them out."""

from typing import Any, get_args, get_type_hints

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Integers = NDArray[np.int64]
Records = NDArray[Any]


def layout(kind: type) -> np.dtype[Any]:
    """The fields of a class and its bases: `int`, `float`, or `Annotated[Floats, shape]`."""
    fields: list[Any] = []
    for name, hint in get_type_hints(kind, include_extras=True).items():
        array, *shape = get_args(hint) or (hint,)
        fields.append((name, "i8" if array in (int, Integers) else "f8", tuple(shape)))
    return np.dtype(fields)


def joined(*arrays: Records) -> Records:
    """As `np.concatenate`, which would copy records field by field."""
    return np.concatenate([*map(_as_bytes, arrays)]).view(arrays[0].dtype)


def taken(array: Records, rows: Any) -> Records:
    """As `array[rows]`, likewise."""
    found: Records = _as_bytes(array)[rows].view(array.dtype)
    return found


def _as_bytes(array: Records) -> Records:
    return array.view(f"V{array.itemsize}")
