"""The tabular forms, as CSV or Parquet. Importing this loads Arrow, which .dly files do not need.

The long forms have a row per station, day and element: by_station, by_year and AWS's Parquet.
The wide ones have a column per element: NCEI's access files and Climate Data Online's.
"""

import re
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from string import ascii_letters, digits
from typing import IO, Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from dxq.errors import Ambiguous, InputError
from dxq.series import DAY
from dxq.settings.stations import STATION_ID, StationOptions
from dxq.sources.ghcn.elements import SYSTEMS, Evidence, Values, element_of, to_stored
from dxq.sources.ghcn.places import position, station_id
from dxq.sources.ghcn.readings import CONVERTED, FLAGGED, MAX_STORED, MISSING, Readings
from dxq.sources.ghcn.season import MONTH_STARTS
from dxq.sources.text.batches import Batch, Parquet, read_batches
from dxq.sources.text.cells import (
    Cells,
    Mask,
    Parsed,
    as_mask,
    is_missing,
    lengths,
    matches,
    replaced,
    shown,
    strings,
    to_numpy,
)
from dxq.sources.text.decoding import Text
from dxq.sources.text.header import name_key
from dxq.sources.text.layout import Layout, find_layout
from dxq.sources.text.numbers import NumberReader
from dxq.sources.text.times import TimeReader

ID_NAMES = ("ID", "STATION", "STATION_ID")
DATE_NAMES = ("DATE", "YYYYMMDD", "YEAR/MONTH/DAY")

# Rows converted at a time: many times the stations of a by_year file, so that each id is
# handled seldom, and enough for an export to show its units.
_ROWS = 300_000


@dataclass(frozen=True)
class Table:
    label: str
    layout: Layout
    read: Callable[[Sequence[int]], Iterable[Batch]]
    notes: Sequence[str] = ()  # what had to be assumed; it may grow as the table is read

    def rows(self, columns: Mapping[str, int | None], skip_bad: bool) -> Iterator["Rows"]:
        """The columns that are there, under the caller's names. `station` must come first."""
        present = {name: column for name, column in columns.items() if column is not None}
        for group in _groups(self.read(list(present.values()))):
            parts = zip(*(batch.columns for batch in group), strict=True)
            cells = dict(zip(present, map(_joined, parts), strict=True))
            bad_rows = sum(batch.bad_rows for batch in group)
            yield Rows(cells, skip_bad, bad_rows, np.zeros(len(cells["station"]), np.int32))


def _groups(batches: Iterable[Batch]) -> Iterator[list[Batch]]:
    group: list[Batch] = []
    for batch in batches:
        group.append(batch)
        if sum(map(len, group)) >= _ROWS:
            yield group
            group = []
    if group:
        yield group


def _joined(parts: Sequence[Cells]) -> Cells:
    values = pa.concat_arrays([part.values for part in parts])
    return replace(parts[0], values=values, lines=np.concatenate([part.lines for part in parts]))


@dataclass
class Rows:
    """Some rows of a table, from which the bad ones are dropped and counted, if that is allowed."""

    cells: dict[str, Cells]
    skip_bad: bool
    bad_rows: int
    station: NDArray[np.int32]  # each row's index into the ids, once `stations` has given them

    def sound(self, column: Cells, bad: Mask, expected: str) -> Mask:
        if bad.any() and not self.skip_bad:
            raise column.error(int(bad.argmax()), f"is not {expected}")
        self.bad_rows += int(bad.sum())
        return ~bad

    def keep(self, kept: Mask) -> None:
        if not kept.all():
            self.cells = {name: column.where(kept) for name, column in self.cells.items()}
            self.station = self.station[kept]

    def codes(self, name: str, pattern: str, expected: str) -> tuple[list[str], NDArray[np.int32]]:
        """A column's distinct texts and each row's index into them."""
        column = self.cells[name]
        coded = column.values.cast(pa.string()).fill_null("").dictionary_encode()
        texts = replace(column, values=coded.dictionary).trimmed()
        valid, index = matches(texts, pattern), to_numpy(coded.indices)
        kept = self.sound(column, ~valid[index], expected)
        self.keep(kept)
        renumbered = np.cumsum(valid, dtype=np.int32) - 1
        return texts.filter(valid).to_pylist(), renumbered[index[kept]]

    def stations(self) -> list[str]:
        texts, self.station = self.codes(
            "station", f"(?i:GHCND:)?{STATION_ID}", "a GHCN station id"
        )
        return [station_id(text[-11:]) for text in texts]


class Converter:
    """Turns one table's rows into readings, and remembers how its dates and numbers are spelled."""

    def __init__(self, table: Table, options: StationOptions, trace: bool) -> None:
        self.numbers = NumberReader(options.decimal, table.layout.delimiter, trace)
        self._times = TimeReader(options.date_order)
        self._table = table

    def readings(
        self, rows: Rows, ids: list[str], stored: Parsed, flagged: Mask | None
    ) -> Readings:
        """`stored` holds the values in NOAA's units, and `flagged` is None without Q flags."""
        dates = self._times.read(rows.cells["date"])
        day = dates.values // DAY
        undated = dates.bad | dates.missing | (not self._times.dated)
        undated |= (day < MONTH_STARTS[0]) | (day >= MONTH_STARTS[-1])
        kept = rows.sound(dates.cells, undated, "a date")
        whole = (np.abs(stored.values) <= MAX_STORED) & (stored.values == np.rint(stored.values))
        kept &= rows.sound(stored.cells, kept & ~whole & ~stored.missing, stored.expected)
        kept &= ~stored.missing
        marks = np.zeros(len(day), bool) if flagged is None else flagged
        return Readings(
            ids,
            rows.station[kept],
            day[kept].astype(np.int32),
            stored.values[kept].astype(np.int32),
            marks[kept].astype(np.uint8) * np.uint8(FLAGGED),
            remarks=self._remarks(flagged is None and bool(kept.any())),
            bad_rows=rows.bad_rows,
        )

    def _remarks(self, unchecked: bool) -> dict[str, str]:
        table = self._table
        notes = [*table.notes, *table.layout.notes, *self._times.notes, *self.numbers.notes]
        # An assumption names the option that overrules it. Any other note has no flag.
        flag = (
            "reading_assumed"
            if any("(see --" in note or "read as" in note for note in notes)
            else ""
        )
        remarks = {flag: "; ".join(notes)} if notes else {}
        if unchecked:
            remarks["no_quality_flags"] = "the file has no quality flags, so none were applied"
        return remarks


def is_flag(column: Cells) -> Mask:
    """Which cells hold a flag: one character, where an unset one may be empty or NA."""
    return as_mask(pc.is_in(column.trimmed(), strings(ascii_letters + digits)))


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
    for rows in table.rows(
        _wide_columns(table.layout, options.element), options.on_bad_rows == "skip"
    ):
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


def _wide_columns(layout: Layout, element: str) -> dict[str, int | None]:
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
