"""The tabular forms told apart, and the long ones read: by_station, by_year and AWS's Parquet.

The long forms have a row per station, day and element. Importing this loads Arrow, which .dly
files do not need.
"""

import re
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import IO

import numpy as np

from dxq.errors import Ambiguous, InputError
from dxq.settings.stations import STATION_ID, StationOptions
from dxq.sources.ghcn.elements import element_of
from dxq.sources.ghcn.readings import MISSING, Readings
from dxq.sources.ghcn.table import DATE_NAMES, ID_NAMES, Converter, Table, is_flag
from dxq.sources.ghcn.wide import is_wide, read_wide
from dxq.sources.text.batches import Batch, Parquet, read_batches
from dxq.sources.text.cells import shown
from dxq.sources.text.decoding import Text
from dxq.sources.text.layout import Layout, find_layout

VALUE_NAMES = ("DATA_VALUE", "VALUE", "ELEMENT_VALUE")

_ELEMENT = "[A-Za-z0-9]{4}"
_POSITIONS = {"station": 0, "date": 1, "element": 2, "value": 3, "flag": 5}


def is_long(layout: Layout) -> bool:
    if layout.has_header:
        return layout.find("ELEMENT", *VALUE_NAMES) is not None
    return len(layout.names) >= 4 and any(
        re.fullmatch(STATION_ID, row[0].strip()) and re.fullmatch(_ELEMENT, row[2].strip())
        for row in layout.sample
    )


def read_long(table: Table, options: StationOptions) -> Iterator[Readings]:
    converter = Converter(table, options, trace=element_of(options.element).dry_days)
    for rows in table.rows(_columns(table), options.on_bad_rows == "skip"):
        ids = rows.stations()
        elements, element = rows.codes("element", _ELEMENT, "an element")
        rows.keep(np.array([code.upper() == options.element for code in elements], bool)[element])
        stored = converter.numbers.floats(rows.cells["value"])
        stored = replace(
            stored,
            missing=stored.missing | (stored.values == MISSING),
            expected="a whole number of at most five digits, as NOAA stores them",
        )
        flagged = is_flag(rows.cells["flag"]) if "flag" in rows.cells else None
        yield converter.readings(rows, ids, stored, flagged)


def _columns(table: Table) -> dict[str, int | None]:
    layout = table.layout
    if layout.find(*ID_NAMES, *DATE_NAMES) is not None:
        columns = {
            "station": layout.find(*ID_NAMES),
            "date": layout.find(*DATE_NAMES),
            "element": layout.find("ELEMENT"),
            "value": layout.find(*VALUE_NAMES),
            "flag": layout.find("Q_FLAG", "Q", "QUALITY_FLAG"),
        }
    else:
        columns = {name: at if at < len(layout.names) else None for name, at in _POSITIONS.items()}
    if lacking := [name for name, at in columns.items() if at is None and name != "flag"]:
        raise InputError(table.label, f"there is no {lacking[0]} column")
    return columns


_FOLDER = re.compile(r"\b(STATION|ELEMENT)(?:=|%3D)([\w-]+)[/\\]", re.IGNORECASE)


def parquet_table(stream: IO[bytes], label: str, options: StationOptions) -> Table:
    """The file's own columns, followed by those that its folders stand for."""
    parquet = Parquet(stream, label)
    own = Layout(",", parquet.names)
    folders = {key.upper(): value for key, value in _FOLDER.findall(label)}
    if own.find(*VALUE_NAMES) is not None and own.find("ELEMENT") is None:
        if options.format == "parquet":
            folders.setdefault("ELEMENT", options.element)
        if "ELEMENT" not in folders:
            cause = "neither a column nor a folder named ELEMENT=... says which element this is"
            raise Ambiguous(label, f"{cause}: give --format parquet to take it for --element")
    folders = {name: value for name, value in folders.items() if own.find(name) is None}
    layout = Layout(",", (*own.names, *folders))

    def read(columns: Sequence[int]) -> Iterator[Batch]:
        return parquet.batches([layout.names[column] for column in columns], folders)

    return Table(label, layout, read)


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
