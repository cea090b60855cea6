"""Tell the tabular forms apart. Importing this loads Arrow, which .dly files do not need."""

from collections.abc import Iterator
from functools import partial
from typing import IO

from dxq.errors import InputError
from dxq.settings.stations import StationOptions
from dxq.sources.ghcn.long import is_long, read_long
from dxq.sources.ghcn.parquet import parquet_table
from dxq.sources.ghcn.readings import Readings
from dxq.sources.ghcn.table import ID_NAMES, Table
from dxq.sources.ghcn.wide import is_wide, read_wide
from dxq.sources.text.batches import read_batches
from dxq.sources.text.cells import shown
from dxq.sources.text.decoding import Text
from dxq.sources.text.layout import find_layout


def read_csv(text: Text, options: StationOptions, threads: int) -> Iterator[Readings]:
    layout = find_layout(text, options, ID_NAMES)
    skip_bad = options.on_bad_rows == "skip"
    read = partial(read_batches, text, layout, threads=threads, skip_bad=skip_bad)
    start = shown(text.head.lstrip().partition("\n")[0])
    return _read(Table(text.label, layout, read, text.notes), options, f"it begins {start}")


def read_parquet(stream: IO[bytes], label: str, options: StationOptions) -> Iterator[Readings]:
    table = parquet_table(stream, label, options)
    columns = table.layout.listed(range(len(table.layout.names)))
    return _read(table, options, f"its columns are {columns}")


def _read(table: Table, options: StationOptions, description: str) -> Iterator[Readings]:
    if options.format in ("access", "cdo"):
        return read_wide(table, options)
    if options.format in ("by_station", "by_year") or is_long(table.layout):
        return read_long(table, options)
    if is_wide(table.layout):
        return read_wide(table, options)
    cause = f"this is no known form of GHCN-Daily: {description}"
    raise InputError(table.label, f"{cause}. See --format, or dxq series for other tables")
