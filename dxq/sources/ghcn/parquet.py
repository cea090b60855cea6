"""Parquet as AWS lays it out, in folders named STATION=... and ELEMENT=..."""

import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import partial
from typing import IO

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from dxq.errors import Ambiguous, InputError
from dxq.settings.stations import StationOptions
from dxq.sources.ghcn.long import VALUE_NAMES
from dxq.sources.ghcn.table import Table
from dxq.sources.text.batches import Batch
from dxq.sources.text.cells import Cells
from dxq.sources.text.layout import Layout

_FOLDER = re.compile(r"\b(STATION|ELEMENT)(?:=|%3D)([\w-]+)[/\\]", re.IGNORECASE)


def parquet_table(stream: IO[bytes], label: str, options: StationOptions) -> Table:
    """The file's own columns, followed by those that its folders stand for."""
    with _explained(label):
        file = pq.ParquetFile(stream, page_checksum_verification=True)
        own = Layout(",", tuple(file.schema_arrow.names))
    folders = {key.upper(): value for key, value in _FOLDER.findall(label)}
    if own.find(*VALUE_NAMES) is not None and own.find("ELEMENT") is None:
        if options.format == "parquet":
            folders.setdefault("ELEMENT", options.element)
        if "ELEMENT" not in folders:
            cause = "neither a column nor a folder named ELEMENT=... says which element this is"
            raise Ambiguous(label, f"{cause}: give --format parquet to take it for --element")
    folders = {name: value for name, value in folders.items() if own.find(name) is None}
    layout = Layout(",", (*own.names, *folders))
    return Table(label, layout, partial(_batches, file, label, layout, folders))


def _batches(
    file: pq.ParquetFile,
    label: str,
    layout: Layout,
    folders: Mapping[str, str],
    columns: Sequence[int],
) -> Iterator[Batch]:
    names = [layout.names[column] for column in columns]
    first = 1
    with _explained(label):
        for batch in file.iter_batches(columns=list(set(names) - set(folders)), use_threads=False):
            batch.validate(full=True)
            rows = np.arange(first, first + batch.num_rows)
            arrays = {name: pa.repeat(value, len(rows)) for name, value in folders.items()}
            arrays |= {name: _plain(batch[name]) for name in batch.schema.names}
            yield Batch(tuple(Cells(label, name, arrays[name], rows, False) for name in names))
            first += len(rows)


def _plain(values: pa.Array) -> pa.Array:
    """Text of any of Arrow's kinds as a plain string array."""
    kinds = (pa.types.is_integer, pa.types.is_floating, pa.types.is_date, pa.types.is_timestamp)
    return values if any(kind(values.type) for kind in kinds) else values.cast(pa.string())


@contextmanager
def _explained(label: str) -> Iterator[None]:
    try:
        yield
    except (pa.ArrowException, OSError, ValueError, KeyError) as error:
        detail = ascii(str(error).strip()[:200])
        raise InputError(label, f"this is no whole, readable Parquet file: {detail}") from error
