"""The columns of a Parquet file as cells, so that they are converted like those of text."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import IO

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from dxq.errors import InputError
from dxq.sources.text.batches import Batch
from dxq.sources.text.cells import Cells, shown

_BATCH_ROWS = 1 << 17
_PER_SECOND = {"s": 1.0, "ms": 1e3, "us": 1e6, "ns": 1e9}
_NUMERIC = (pa.types.is_integer, pa.types.is_floating, pa.types.is_decimal, pa.types.is_duration)


class Parquet:
    """Nested columns are left out. Damage raises InputError."""

    def __init__(self, stream: IO[bytes], label: str) -> None:
        self._label = label
        with self._reading():
            self._file = pq.ParquetFile(stream, page_checksum_verification=True)
            fields = [f for f in self._file.schema_arrow if not pa.types.is_nested(f.type)]
            self.names = tuple(field.name for field in fields)
            self.kinds = tuple(_kind(field.type) for field in fields)
            self.n_rows: int = self._file.metadata.num_rows
        if not fields or len(set(self.names)) < len(fields):
            raise InputError(label, "its columns must be plain, and each have a name of its own")

    def first_rows(self, count: int) -> tuple[tuple[str, ...], ...]:
        with self._reading():
            batches = self._file.iter_batches(count, columns=self.names, use_threads=False)
            first = next(batches, None)
            columns = [_as_text(first[name]) for name in self.names] if first else []
        return tuple(zip(*columns, strict=True))

    def batches(self, names: Sequence[str], constants: Mapping[str, str]) -> Iterator[Batch]:
        """`constants` are columns that the file lacks, such as those that its folders stand for."""
        done, stored = 0, [name for name in dict.fromkeys(names) if name not in constants]
        with self._reading():
            for batch in self._file.iter_batches(_BATCH_ROWS, columns=stored, use_threads=False):
                batch.validate(full=True)
                rows = np.arange(done, done + len(batch)) + 1
                done += len(batch)
                arrays = {name: pa.repeat(value, len(rows)) for name, value in constants.items()}
                arrays |= {name: _simplified(batch[name]) for name in stored}
                yield Batch(tuple(Cells(self._label, n, arrays[n], rows, False) for n in names))
        if done != self.n_rows:
            cause = f"damaged: it holds {done:,} rows and declares {self.n_rows:,}"
            raise InputError(self._label, cause)

    @contextmanager
    def _reading(self) -> Iterator[None]:
        try:
            yield
        except (pa.ArrowException, OSError, ValueError, KeyError) as error:
            cause = "cannot be read as Parquet; it may be cut short or damaged"
            raise InputError(self._label, f"{cause}: {shown(str(error))}") from None


def _kind(stored: pa.DataType) -> str:
    """`time`, `number`, or nothing where only the cells can tell."""
    if pa.types.is_timestamp(stored) or pa.types.is_date(stored):
        return "time"
    return "number" if any(test(stored) for test in _NUMERIC) else ""


def _simplified(values: pa.Array) -> pa.Array:
    """Numbers, times or plain text. A duration is given in seconds."""
    if pa.types.is_dictionary(values.type):
        values = values.dictionary_decode()
    if pa.types.is_duration(values.type):
        ticks = values.cast(pa.int64()).to_numpy(zero_copy_only=False)
        return pa.array(ticks / _PER_SECOND[values.type.unit])
    if pa.types.is_decimal(values.type) and values.type.scale > 0:
        return values.cast(pa.string()).cast(pa.float64())  # through text, the nearest float
    if pa.types.is_decimal(values.type) or not _kind(values.type):
        return values.cast(pa.string())
    return values


def _as_text(values: pa.Array) -> list[str]:
    try:
        return list(_simplified(values).cast(pa.string()).fill_null("").to_pylist())
    except (pa.ArrowException, UnicodeError):  # binary data, which matters only if it is chosen
        return ["binary"] * len(values)
