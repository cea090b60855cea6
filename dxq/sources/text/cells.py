"""A column's cells before and after conversion, with the place of each in its file."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from dxq.errors import InputError

Mask = NDArray[np.bool_]

# Compared in lower case. The last row is what spreadsheets show for a formula with no value.
MISSING = frozenset(
    {"", "na", "n/a", "n.a.", "<na>", "nan", "-nan", "nat", "null", "none", "nil", "missing"}
    | {"-", "--", "---", "–", "—", ".", "..", "...", "?", "\\n", "m", "nd", "n.d.", "no data"}
    | {"lücke", "luecke", "k.a.", "s/o", "s/d", "***", "----", "undefined"}
    | {"#n/a", "#na", "#nv", "#div/0!", "#value!", "#num!", "#ref!", "#name?", "#null!"}
)
PADDING = " \t\0\u00a0\u200b\u3000"


@dataclass(frozen=True)
class Cells:
    """Consecutive cells of one column: text as it stands in the file, or Parquet's own type."""

    file: str
    name: str
    values: pa.Array
    lines: NDArray[np.int64]
    in_text: bool = True  # else `lines` counts the rows of a file that has no lines

    def __len__(self) -> int:
        return len(self.values)

    def where(self, keep: Mask) -> "Cells":
        return replace(self, values=self.values.filter(keep), lines=self.lines[keep])

    def trimmed(self) -> pa.Array:
        """The cells as text without padding. A null is empty."""
        return pc.utf8_trim(self.values.cast(pa.string()).fill_null(""), PADDING)

    def plain(self) -> pa.Array:
        """Trimmed, in lower case, and with the ASCII forms of wide digits, spaces and minus."""
        text = self.trimmed()
        if characters(text).max(initial=0) < 128:
            return pc.ascii_lower(text)
        return pc.utf8_lower(pc.replace_substring(pc.utf8_normalize(text, "NFKC"), "−", "-"))

    def error(self, row: int, cause: str, kind: type[InputError] = InputError) -> InputError:
        """An error that reads: 'abc' in column 'flow' <cause>."""
        value = self.values.slice(row, 1).cast(pa.string())[0].as_py() or ""
        cause = f"{shown(value)} in column {shown(self.name)} {cause}"
        if self.in_text:
            return kind(self.file, cause, int(self.lines[row]))
        return kind(self.file, f"row {self.lines[row]}: {cause}")


@dataclass(frozen=True)
class Parsed:
    """Converted cells. A value means nothing where it is `missing` or `bad`."""

    cells: Cells
    values: NDArray[Any]
    missing: Mask
    bad: Mask
    expected: str  # such as "a finite number"

    def error(self, row: int) -> InputError:
        return self.cells.error(row, f"is not {self.expected}")

    def checked(self, allow_missing: bool = True) -> NDArray[Any]:
        """The values, or an InputError for the first bad one."""
        wrong = self.bad if allow_missing else self.bad | self.missing
        if wrong.any():
            raise self.error(int(wrong.argmax()))
        return self.values


def shown(text: str) -> str:
    """A file's text as it may stand in a message: quoted, short, with no control characters."""
    return repr(text if len(text) <= 60 else text[:57] + "...")


def is_text(values: pa.Array) -> bool:
    return bool(pa.types.is_string(values.type))


def characters(text: pa.Array) -> NDArray[np.uint8]:
    """The bytes of all cells of a string array, end to end and not copied."""
    bounds = _bounds(text)
    return np.frombuffer(text.buffers()[2] or b"", np.uint8)[bounds[0] : bounds[-1]]


def lengths(text: pa.Array) -> NDArray[np.int32]:
    return np.diff(_bounds(text))


def may_begin_with(text: pa.Array, marks: bytes) -> Mask:
    """Which cells are empty or have one of these bytes first. Far cheaper than comparing."""
    bounds, data = _bounds(text), characters(text)
    found: Mask = bounds[1:] == bounds[:-1]
    if len(data):
        wanted = np.zeros(256, bool)
        wanted[list(marks)] = True
        found |= wanted.take(data.take(bounds[:-1] - bounds[0], mode="clip"))
    return found


def _bounds(text: pa.Array) -> NDArray[np.int32]:
    if not len(text):
        return np.zeros(1, np.int32)
    return np.frombuffer(text.buffers()[1], np.int32, len(text) + 1, 4 * text.offset)


def strings(texts: Iterable[str]) -> pa.Array:
    return pa.array(texts, pa.string())


def to_numpy(numbers: pa.Array) -> NDArray[Any]:
    """Floats with NaN for a null, or signed integers with 0."""
    if not pa.types.is_floating(numbers.type):
        numbers = numbers.view(pa.type_for_alias(f"int{numbers.type.bit_width}")).fill_null(0)
    return np.asarray(numbers)


def as_mask(flags: pa.Array) -> Mask:
    """A null is false."""
    return np.array(flags.fill_null(False))


def replaced(text: pa.Array, where: Mask, by: str | None) -> pa.Array:
    return pc.if_else(where, pa.scalar(by, pa.string()), text) if where.any() else text


def with_byte(text: pa.Array, old: bytes, new: bytes) -> pa.Array:
    """One character for another. Far cheaper than replacing cell by cell."""
    validity, offsets, data = text.buffers()
    buffers = [validity, offsets, pa.py_buffer(bytes(data or b"").replace(old, new))]
    return pa.Array.from_buffers(pa.string(), len(text), buffers, offset=text.offset)


def distinct(text: pa.Array) -> tuple[list[str], NDArray[np.int32]]:
    """The different texts, and each cell's place among them."""
    coded = text.dictionary_encode()
    return coded.dictionary.to_pylist(), to_numpy(coded.indices)


def groups_of(text: pa.Array, pattern: str) -> dict[str, pa.Array]:
    """What each named group of the pattern matches. It is empty where the pattern does not."""
    found = pc.extract_regex(text, pattern)
    parts = zip(found.type, found.flatten(), strict=True)
    return {field.name: part.fill_null("") for field, part in parts}


def matches(text: pa.Array, pattern: str) -> Mask:
    """Which cells match the pattern from end to end."""
    return as_mask(pc.match_substring_regex(text, f"^(?:{pattern})$"))


def is_missing(plain: pa.Array) -> Mask:
    return as_mask(pc.is_in(plain, strings(MISSING)))


def try_cast(values: pa.Array, to: pa.DataType) -> pa.Array | None:
    """Arrow's own conversion, or None unless it takes every cell."""
    try:
        values.slice(0, 16).cast(to)  # a cast that fails throughout is slow to say so
        return values.cast(to)
    except (pa.ArrowInvalid, pa.ArrowNotImplementedError):
        return None
