"""What the tabular forms share, whether they come as CSV or as Parquet."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from string import ascii_letters, digits

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from dxq.settings.stations import STATION_ID, StationOptions
from dxq.sources.ghcn.places import station_id
from dxq.sources.ghcn.readings import FLAGGED, MAX_STORED, Readings
from dxq.sources.ghcn.season import MONTH_STARTS
from dxq.sources.text.batches import Batch
from dxq.sources.text.cells import (
    Cells,
    Mask,
    Parsed,
    as_mask,
    matches,
    scalar,
    strings,
    to_arrow,
    to_numpy,
)
from dxq.sources.text.layout import Layout
from dxq.sources.text.numbers import NumberReader
from dxq.sources.text.serials import DAY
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
        coded = column.values.cast(pa.string()).fill_null(scalar("")).dictionary_encode()
        texts = replace(column, values=coded.dictionary).trimmed()
        valid, index = matches(texts, pattern), to_numpy(coded.indices)
        kept = self.sound(column, ~valid[index], expected)
        self.keep(kept)
        renumbered = np.cumsum(valid, dtype=np.int32) - 1
        return texts.filter(to_arrow(valid)).to_pylist(), renumbered[index[kept]]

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
