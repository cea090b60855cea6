"""The long forms, with a row per station, day and element: by_station, by_year and Parquet."""

import re
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from dxq.errors import InputError
from dxq.settings.stations import STATION_ID, StationOptions
from dxq.sources.ghcn.elements import element_of
from dxq.sources.ghcn.readings import MISSING, Readings
from dxq.sources.ghcn.table import DATE_NAMES, ID_NAMES, Converter, Table, is_flag
from dxq.sources.text.layout import Layout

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
