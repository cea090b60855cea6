"""A Parquet file as a table."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import IO

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from dxq.errors import InputError
from dxq.sources.tables.table import MAX_ROWS, TOO_MANY_ROWS, Table
from dxq.sources.text.batches import Batch
from dxq.sources.text.cells import Cells, shown
from dxq.sources.text.header import column_kinds
from dxq.sources.text.layout import Layout

_BATCH_ROWS = 1 << 17
_SAMPLE_ROWS = 200
_PER_SECOND = {"s": 1.0, "ms": 1e3, "us": 1e6, "ns": 1e9}


def parquet_table(stream: IO[bytes], label: str) -> Table:
    with _reading(label):
        parquet = pq.ParquetFile(stream, page_checksum_verification=True)
        if parquet.metadata.num_rows > MAX_ROWS:
            raise InputError(label, TOO_MANY_ROWS)
        fields = [field for field in parquet.schema_arrow if not pa.types.is_nested(field.type)]
        names = tuple(field.name for field in fields)
        if not names or len(set(names)) < len(names):
            raise InputError(label, "its columns must be plain, and each have a name of its own")
        first = next(parquet.iter_batches(_SAMPLE_ROWS, columns=names, use_threads=False), None)
        sample = (
            tuple(zip(*(_as_text(first[name]) for name in names), strict=True)) if first else ()
        )
    kinds = [_kind(field.type) for field in fields]
    # Beside true numbers, text that looks like a number is a label, such as a postcode.
    demoted = {"number": "word"} if "number" in kinds else {}
    seen = column_kinds(sample, len(names))
    kinds = [kind or demoted.get(look, look) for kind, look in zip(kinds, seen, strict=True)]

    def read(columns: Sequence[int]) -> Iterator[Batch]:
        return _batches(parquet, label, [names[column] for column in columns])

    return Table(label, Layout(",", names, sample=sample), kinds, read, in_text=False)


def _batches(parquet: pq.ParquetFile, label: str, names: list[str]) -> Iterator[Batch]:
    done, distinct = 0, list(dict.fromkeys(names))
    with _reading(label):
        for batch in parquet.iter_batches(_BATCH_ROWS, columns=distinct, use_threads=False):
            batch.validate(full=True)
            rows = np.arange(done, done + len(batch)) + 1
            done += len(batch)
            arrays = {name: _simplified(batch[name]) for name in distinct}
            yield Batch(tuple(Cells(label, name, arrays[name], rows, False) for name in names))
    if done != parquet.metadata.num_rows:
        cause = f"damaged: it holds {done:,} rows and declares {parquet.metadata.num_rows:,}"
        raise InputError(label, cause)


@contextmanager
def _reading(label: str) -> Iterator[None]:
    try:
        yield
    except (pa.ArrowException, OSError, UnicodeError) as error:
        cause = f"cannot be read as Parquet; it may be cut short or damaged: {shown(str(error))}"
        raise InputError(label, cause) from None


def _is_number(stored: pa.DataType) -> bool:
    tests = (pa.types.is_integer, pa.types.is_floating, pa.types.is_decimal, pa.types.is_duration)
    return any(test(stored) for test in tests)


def _kind(stored: pa.DataType) -> str:
    if pa.types.is_timestamp(stored) or pa.types.is_date(stored):
        return "time"
    return "number" if _is_number(stored) else ""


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
