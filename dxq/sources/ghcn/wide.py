"""The wide forms, with a column per element: NCEI's access files and Climate Data Online's."""

import re
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from dxq.errors import Ambiguous, InputError
from dxq.settings.stations import StationOptions
from dxq.sources.ghcn.elements import SYSTEMS, Evidence, Values, element_of, to_stored
from dxq.sources.ghcn.places import position
from dxq.sources.ghcn.readings import CONVERTED, MISSING, Readings
from dxq.sources.ghcn.table import DATE_NAMES, ID_NAMES, Converter, Rows, Table, is_flag
from dxq.sources.text.cells import Cells, Mask, Parsed, is_missing, lengths, matches, replaced
from dxq.sources.text.header import name_key
from dxq.sources.text.layout import Layout
from dxq.sources.text.numbers import NumberReader

_TEMPERATURES = ("TMAX", "TMIN", "TAVG", "TOBS")
_POSITION = {"LATITUDE": 90, "LONGITUDE": 180, "ELEVATION": np.inf}  # with the largest of each
_ACCESS_HEADER = ["station", "date", "latitude", "longitude", "elevation", "name"]
_EXPORT_MISSING = (MISSING, -999.9, 99.99, 999.9, 9999, 9999.9)  # a field filled with nines
_QUALITY = re.compile(r"qualityflag\d*")  # R and pandas number the names that repeat
_NAME_ENDING = re.compile(r",(?:\s(\w\w))?\s\w\w$")  # ", CA US" or ", UK"


def is_wide(layout: Layout) -> bool:
    return None not in (layout.find(*ID_NAMES), layout.find(*DATE_NAMES))


def read_wide(table: Table, options: StationOptions) -> Iterator[Readings]:
    _refuse_other_products(table)
    reader = _Reader(table, options)
    for rows in table.rows(_columns(table.layout, options.element), options.on_bad_rows == "skip"):
        yield reader.readings(rows)


def _refuse_other_products(table: Table) -> None:
    layout = table.layout
    if layout.find("FRSHTT", "MXSPD", "DEWP", "SNDP", "TEMP_ATTRIBUTES") is not None:
        cause = "this is NOAA's Global Summary of the Day (GSOD), not GHCN-Daily: use dxq series"
        raise InputError(table.label, cause)
    date = layout.find(*DATE_NAMES)
    if date is None or not is_wide(layout):
        raise InputError(table.label, "there is no header with the columns STATION and DATE")
    if layout.sample and all(re.fullmatch(r"\d{4}(-?\d\d)?", row[date]) for row in layout.sample):
        cause = "this is a summary by month or by year, not GHCN-Daily: use dxq series"
        raise InputError(table.label, cause)


def _columns(layout: Layout, element: str) -> dict[str, int | None]:
    value = layout.find(element)
    # Exports from before 2017 put a measurement flag and a quality flag after each value.
    after = () if value is None else layout.names[value + 2 : value + 3]
    return {
        "station": layout.find(*ID_NAMES),
        "date": layout.find(*DATE_NAMES),
        "value": value,
        "attributes": layout.find(f"{element}_ATTRIBUTES"),
        "flag": value + 2 if value and after and _QUALITY.fullmatch(name_key(after[0])) else None,
        "name": layout.find("NAME", "STATION_NAME"),
        **{name: layout.find(name) for name in ("PRCP", *_TEMPERATURES, *_POSITION)},
    }


class _Reader:
    def __init__(self, table: Table, options: StationOptions) -> None:
        self._table, self._options = table, options
        self._element = element_of(options.element)
        self._converter = Converter(table, options, self._element.dry_days)
        self._evidence = Evidence()

    def readings(self, rows: Rows) -> Readings:
        ids = rows.stations()
        places = self._places(rows, ids)
        if "value" not in rows.cells:
            none = np.empty(0, np.int32)
            return Readings(ids, none, none, none, none.astype(np.uint8), places)
        given = self._converter.numbers.floats(_unpadded(rows.cells["value"]))
        system, remarks = self._system(rows, given)
        codes = (MISSING,) if system == "stored" else _EXPORT_MISSING
        stored = replace(
            given,
            values=to_stored(given.values, system, self._element),
            missing=given.missing | np.isin(given.values, codes),
            expected=f"a possible value in {SYSTEMS[system]}",
        )
        found = self._converter.readings(rows, ids, stored, _flagged(rows))
        marks = found.marks | np.uint8(CONVERTED if system == "standard" else 0)
        return replace(found, marks=marks, places=places, remarks={**found.remarks, **remarks})

    def _system(self, rows: Rows, given: Parsed) -> tuple[str, dict[str, str]]:
        """The file's units, and a remark if they are inferred or doubtful."""
        values, told, evidence = _known(given.values), self._options.units, self._evidence
        self._weigh(rows, values)
        if self._options.format == "access" or told == "stored" or self._is_access(rows):
            return "stored", {}
        if not len(values):
            return told or "metric", {}
        if not self._element.exported:
            cause = f"the units in which {self._options.element} is exported are not documented"
            raise InputError(self._table.label, f"{cause}: use NOAA's own files, or --units stored")
        if told and told in evidence.against:
            remark = f"read as {SYSTEMS[told]}, as --units says, though {evidence.against[told]}"
            return told, {"units_doubtful": remark}
        if told:
            return told, {}
        possible = evidence.possible or list(SYSTEMS)
        first, *others = (to_stored(values, system, self._element) for system in possible)
        if not all(np.array_equal(first, other) for other in others):
            choices = " or ".join(f"--units {system} ({SYSTEMS[system]})" for system in possible)
            raise Ambiguous(self._table.label, f"the file does not show its units: give {choices}")
        if others:
            return possible[0], {}
        reasons = " and ".join(evidence.against.values())
        return possible[0], {"units_inferred": f"read as {SYSTEMS[possible[0]]}, since {reasons}"}

    def _weigh(self, rows: Rows, values: Values) -> None:
        self._evidence.see(values)
        for name in ("PRCP", *_TEMPERATURES):
            if name in rows.cells:
                see = self._evidence.see_rain if name == "PRCP" else self._evidence.see_temperature
                see(_known(self._numbers(rows.cells[name])))

    def _is_access(self, rows: Rows) -> bool:
        """NCEI pads its whole numbers to five characters. A spreadsheet keeps only the header."""
        against = self._evidence.against
        if "stored" in against or self._options.format == "cdo":
            return False
        header = [name_key(name) for name in self._table.layout.names[:6]]
        text = rows.cells["value"].values.cast("string").unique()
        padded = matches(text, r" +-?\d+") & matches(text, ".{5}")
        unpadded = matches(text, r" *-?\d+") & ~matches(text, ".{5}")
        return bool(padded.sum() > unpadded.sum()) or (
            header == _ACCESS_HEADER and "standard" in against and not self._options.units
        )

    def _numbers(self, column: Cells) -> Values:
        """A column that only informs. What cannot be read in it is NaN."""
        try:
            reader = NumberReader(self._options.decimal, self._table.layout.delimiter)
            return reader.floats(_unpadded(column)).values
        except Ambiguous:
            return np.full(len(column), np.nan)

    def _places(self, rows: Rows, ids: list[str]) -> dict[str, dict[str, Any]]:
        """What each station's first row says of it."""
        first = np.zeros(len(rows.station), bool)
        first[np.unique(rows.station, return_index=True)[1]] = True
        cells = {name: column.where(first) for name, column in rows.cells.items()}
        unknown = np.full(len(ids), np.nan)
        positions = [self._numbers(cells[name]) if name in cells else unknown for name in _POSITION]
        names = cells["name"].trimmed().to_pylist() if "name" in cells else [""] * len(ids)
        places = [
            _named(name) | position(*map(float, numbers))
            for name, *numbers in zip(names, *positions, strict=True)
        ]
        for name, numbers in zip(_POSITION, positions, strict=True):
            for row in _unreadable(cells[name], numbers, _POSITION[name]) if name in cells else ():
                error = cells[name].error(row, f"is no {name.lower()}, and was not used")
                places[row].setdefault("place_error", str(error))
        return dict(zip((ids[station] for station in rows.station[first]), places, strict=True))


def _unreadable(column: Cells, numbers: Values, largest: float) -> list[int]:
    """The rows that give a coordinate, but not one that can be used."""
    text = column.plain()
    absent = is_missing(text) | matches(text, "unknown") | np.isin(numbers, _EXPORT_MISSING)
    return np.flatnonzero(~absent & ~(np.abs(numbers) <= largest)).tolist()


def _unpadded(column: Cells) -> Cells:
    """Without padding and empty cells, numbers take the fast way through Arrow."""
    text = column.trimmed()
    return replace(column, values=replaced(text, lengths(text) == 0, None))


def _known(values: Values) -> Values:
    return values[(np.abs(values) < 1e9) & ~np.isin(values, _EXPORT_MISSING)]


def _named(name: str) -> dict[str, Any]:
    if ending := _NAME_ENDING.search(name):
        return {"name": name, "state": (ending[1] or "").upper()}
    return {"name": name} if name else {}


def _flagged(rows: Rows) -> Mask | None:
    if "attributes" in rows.cells:  # M,Q,S and perhaps a time
        return matches(rows.cells["attributes"].trimmed(), r"[^,]*, *[^, ].*")
    return is_flag(rows.cells["flag"]) if "flag" in rows.cells else None
