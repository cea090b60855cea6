"""`observed/`: every value that a monitor has taken in, which may be its only copy.

Some series share a part, and each run that adds to a part writes one numbered record. A correction
is a row in a later record. A record's name holds the numbers that it covers and its checksum, so
the folder needs nothing else to be read or checked.
"""

import json
import re
import zlib
from collections.abc import Iterable, Iterator, Mapping, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from dxq.monitoring.record import Floats
from dxq.monitoring.tables import GROUP_ROWS, LEVELS, unit_table
from dxq.series import Times
from dxq.store import names
from dxq.store.folder import ResultFolder

_COLUMNS = pa.schema([*list(LEVELS)[:3], ("record", pa.int64())])
_INDEX = "dxq.series"  # in the metadata: each series' facts, and its row groups with their times
_NAME = re.compile(r"(part~\d+)-(\d+)-(\d+)-([0-9a-f]{24})\.parquet")
_DELTA = dict.fromkeys(("time", "record"), "DELTA_BINARY_PACKED")


class Rows(NamedTuple):
    """Of one series, by time and then by the number of the record that brought each."""

    times: Times
    values: Floats
    records: Times

    @classmethod
    def of(cls, times: Times, values: Floats, record: int = 0) -> "Rows":
        return cls(times, values, np.full(len(times), record))

    @classmethod
    def joined(cls, parts: Sequence["Rows"]) -> "Rows":
        nothing = cls.of(np.zeros(0, np.int64), np.zeros(0))
        rows = cls(*map(np.concatenate, zip(nothing, *parts, strict=True)))
        is_in_order = (np.diff(rows.times) > 0).all()
        return rows if is_in_order else rows.take(np.lexsort((rows.records, rows.times)))

    def take(self, rows: Any) -> "Rows":
        return Rows(*(column[rows] for column in self))

    def current(self) -> "Rows":
        """Of each time, the rows of its latest record."""
        if (np.diff(self.times) > 0).all():
            return self
        latest = self.records[np.searchsorted(self.times, self.times, "right") - 1]
        return self.take(self.records == latest)

    def news_to(self, stored: "Rows") -> "Rows":
        """The rows of each time that the `stored` ones lack or have otherwise."""
        if not len(stored.times):
            return self
        (first, end), (own_first, own_end) = (
            [np.searchsorted(times, self.times, side) for side in ("left", "right")]
            for times in (stored.times, self.times)
        )
        theirs = stored.values.take(first + np.arange(len(first)) - own_first, mode="clip")
        is_same = (theirs == self.values) | (np.isnan(theirs) & np.isnan(self.values))
        differing = self.times[~is_same | (end - first != own_end - own_first)]
        return self.take(np.isin(self.times, differing))

    def checksum(self, earlier: int = 0) -> int:
        """That of all rows so far, given that of the earlier ones."""
        values = np.where(np.isnan(self.values), np.nan, self.values)  # NaN has many spellings
        return zlib.crc32(np.column_stack([self.times, values.view(np.int64)]).data, earlier)


class Record(NamedTuple):
    first: int
    last: int
    checksum: str
    name: str


def records_in(folder: ResultFolder) -> dict[str, list[Record]]:
    """By part, oldest first."""
    found: dict[str, list[Record]] = {}
    for match in filter(None, map(_NAME.fullmatch, folder.listing(names.OBSERVED))):
        record = Record(int(match[2]), int(match[3]), match[4], f"{names.OBSERVED}/{match[0]}")
        found.setdefault(match[1], []).append(record)
    return {part: sorted(own, key=lambda record: record.last) for part, own in found.items()}


class Observed:
    """The records of one part."""

    def __init__(
        self, folder: ResultFolder, part: str, records: Sequence[Record], last: int = 0
    ) -> None:
        """`last` is a number that the records are known to have reached."""
        self.folder, self.part = folder, part
        self.last = max(last, 0, *(record.last for record in records))
        sound = [record for record in records if folder.checksum(record.name) == record.checksum]
        self.damaged = [record for record in records if record not in sound]
        # A record that starts from 1 holds all that the earlier ones did.
        self.rewritten = max((record.last for record in sound if record.first == 1), default=0)
        self.superseded = [record for record in sound if record.last < self.rewritten]
        self.records = [record for record in sound if record.last >= self.rewritten]
        self._footers: dict[str, Any] = {}

    @property
    def lacking(self) -> list[int]:
        """The numbers that no sound record covers."""
        return sorted({*range(self.rewritten + 1, self.last + 1)} - {r.last for r in self.records})

    @cached_property
    def _indexes(self) -> dict[Record, dict[str, Any]]:
        return {record: self._index(record) for record in self.records}

    def _index(self, record: Record) -> dict[str, Any]:
        with self.folder.open(record.name) as stream:
            footer = self._footers[record.name] = pq.read_metadata(stream)
        return dict(json.loads(footer.metadata[_INDEX.encode()]))

    def facts(self, after: int = 0) -> dict[str, dict[str, str]]:
        """The series in the records after this number, each with its latest facts."""
        indexes = (index for record, index in self._indexes.items() if record.last > after)
        return {unit: own["facts"] for index in indexes for unit, own in index.items()}

    def rows(self, unit: str, after: int = 0, since: int | None = None) -> Rows:
        """With those that were corrected. At least all from the time `since` on."""
        found = []
        for record, index in self._indexes.items():
            groups = index[unit]["groups"] if unit in index and record.last > after else ()
            if wanted := [group for group, last in groups if since is None or last >= since]:
                with self.folder.open(record.name) as stream:
                    file = pq.ParquetFile(stream, metadata=self._footers[record.name])
                    table = file.read_row_groups(wanted, _COLUMNS.names[1:], use_threads=False)
                times, values, numbers = (column.to_numpy() for column in table)
                found.append(Rows(times.view(np.int64), values, numbers))
        return Rows.joined(found)

    def append(
        self, series: Iterable[tuple[str, Mapping[str, str], Rows]], even_empty: bool = False
    ) -> None:
        """Write these series' facts and new rows as the next record, if there are any."""
        number = self.last + 1
        self._write(
            ((unit, facts, Rows.of(*rows[:2], number)) for unit, facts, rows in series),
            number,
            even_empty,
        )

    def rewrite(self, series: Iterable[tuple[str, Mapping[str, str], Rows]]) -> None:
        """Write one record in place of all the others."""
        earlier = self.records
        self._write(iter(series), 1, even_empty=True)
        self.superseded += earlier
        self.records, self.rewritten = self.records[-1:], self.last
        self._indexes = {self.records[0]: self._indexes[self.records[0]]}

    def _write(
        self,
        series: Iterator[tuple[str, Mapping[str, str], Rows]],
        first: int,
        even_empty: bool = False,
    ) -> None:
        head, index, count = next(series, None), dict[str, Any](), 0
        if head is None and not even_empty:
            return

        def groups() -> Iterator[pa.Table]:
            nonlocal count
            for unit, facts, rows in (
                each for own in ([head] * bool(head), series) for each in own if each
            ):
                index[unit] = {"facts": facts, "groups": []}
                for start in range(0, len(rows.times), GROUP_ROWS):
                    some = rows.take(slice(start, start + GROUP_ROWS))
                    index[unit]["groups"].append((count, int(some.times[-1])))
                    count += 1
                    yield unit_table(
                        unit, dict(zip(_COLUMNS.names[1:], some, strict=True)), _COLUMNS
                    )

        stem = f"{names.OBSERVED}/{self.part}-{first:05}-{self.last + 1:05}"
        with self.folder.create(stem) as draft:
            draft.parquet(
                groups(), _COLUMNS, {_INDEX: index}, use_dictionary=["unit"], column_encoding=_DELTA
            )
            draft.name = f"{stem}-{draft.checksum}.parquet"
        self.last += 1
        record = Record(first, self.last, draft.checksum, draft.name)
        self._indexes[record] = self._index(record)
        self.records = [*self.records, record]
