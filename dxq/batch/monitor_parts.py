"""Tables of many series: a worker brings one part of `levels/` up to date.

A part is some series, a state, and a file in `levels/` for each run that added to it. New values
are appended. If an earlier one changed, the part is worked through again from its start. The old
files go only once the state names their successor, so a killed run loses nothing.
"""

import zlib
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from itertools import chain
from typing import Any, NamedTuple, cast

import numpy as np
import pyarrow as pa

from dxq.batch.cache import Sampler, Unit
from dxq.errors import InputError, Unusable, describe
from dxq.monitoring.tables import LEVELS, LevelFiles, Watched, level_groups, load_state, save_state
from dxq.monitoring.tracker import Floats, Target, Tracker, local_clock
from dxq.series import Series, Times
from dxq.store import names
from dxq.store.archive import ResultArchive
from dxq.store.folder import ResultFolder

_MOST_FILES = 60  # of one part; then it is written again as one


class Rows(NamedTuple):
    times: Times
    values: Floats

    @classmethod
    def joined(cls, parts: Sequence["Rows"]) -> "Rows":
        times, values = zip((np.zeros(0, np.int64), np.zeros(0)), *parts, strict=True)
        return cls(np.concatenate(times), np.concatenate(values))

    def take(self, rows: Any) -> "Rows":
        return Rows(self.times[rows], self.values[rows])

    def checksum(self, earlier: int = 0) -> int:
        """That of all rows so far, given that of the earlier ones."""
        values = np.where(np.isnan(self.values), np.nan, self.values)  # NaN has many spellings
        return zlib.crc32(np.column_stack([self.times, values.view(np.int64)]).data, earlier)

    def updated(self, newer: "Rows") -> "Rows":
        """The rows of both. Where both have a time, the newer win."""
        rows = Rows.joined([self.take(~np.isin(self.times, newer.times)), newer])
        return rows.take(np.argsort(rows.times, kind="stable"))


@dataclass
class History:
    """What a part's state holds of one series."""

    tracker: Tracker
    groups: list[tuple[str, int, int]] = field(default_factory=list)  # file, row group, last time
    first: int = 0
    rows: int = 0
    checksum: int = 0
    made_from: str = ""  # of the input that was last taken in
    files: int = 0  # how many that input had
    is_only_copy: bool = False  # that input lacked some of the rows
    facts: dict[str, str] = field(default_factory=dict)

    def is_replaced_by(self, rows: Rows, unit: Unit) -> bool:
        """Whether the input is the whole record, so that a row which it lacks was deleted."""
        is_whole = len(rows.times) > self.rows / 2 and rows.times[0] <= self.first
        return bool(is_whole and len(unit.files) >= self.files and not self.is_only_copy)


@dataclass(frozen=True)
class Part:
    name: str
    units: Sequence[Unit]  # those of its series that this run's input has
    files: Sequence[str]  # in `levels/`, oldest first


@dataclass(frozen=True)
class Done:
    series: list[Watched]
    notes: Sequence[str] = ()
    redone: Sequence[str] = ()  # the series whose earlier values changed


class _Changed(Exception):
    """A series' input differs from the values that were taken in."""


def part_of(file: str) -> str:
    return file.removeprefix("levels/").rpartition("-")[0]


def stored_groups(folder: ResultFolder, files: Sequence[str]) -> Iterator[tuple[str, Any]]:
    """For a part without a state: each row group's unit, and its place or why it is unreadable."""
    reader = LevelFiles(folder)
    for name in files:
        try:
            for group in reader.groups(name):
                unit, times, _ = reader.read(name, group)
                yield unit, (name, group, int(times[0]), int(times[-1]))
        except InputError as error:
            yield name, error


@dataclass(frozen=True)
class PartWriter:
    """Runs on a worker."""

    sampler: Sampler
    target: Target
    zone: str | None
    archive: ResultArchive
    force: bool

    def __call__(self, part: Part) -> Done:
        update = _Update(self, part)
        try:
            update.run()
        except InputError as error:  # stored values are needed, and cannot be read
            return self.failed(part, str(error))
        return Done(update.watched(), update.notes, update.redone)

    def failed(self, part: Part, error: str) -> Done:
        """The part as it was, with every series failed."""
        update = _Update(self, part)
        update.errors = dict.fromkeys([*update.old, *update.units], error)
        return Done(update.watched())


class _Update:
    def __init__(self, writer: PartWriter, part: Part) -> None:
        self.writer, self.part, self.folder = writer, part, writer.sampler.folder
        self.state_file = f"{names.STATE}/{part.name}"
        self.reader = LevelFiles(self.folder)
        self.units = {unit.name: unit for unit in part.units}
        self.files, self.old = self._load()
        self.new = self.old
        self.errors: dict[str, str] = {}
        self.unusable: dict[str, str] = {}
        self.added: dict[str, int] = {}
        self.notes: list[str] = []
        self.redone: list[str] = []

    def _load(self) -> tuple[dict[str, str], dict[str, History]]:
        """The checksum of each file, and the history of each series."""
        files, series = load_state(self.folder, self.state_file, self.writer.target) or ({}, [])
        return files, {name: History(**fields) for name, fields in series}

    def _blank(self) -> History:
        return History(Tracker.start(self.writer.target))

    def run(self) -> None:
        damaged = [
            name for name, check in self.files.items() if self.folder.checksum(name) != check
        ]
        if is_lost := self.part.files and not self.files:
            damaged = self._recover()
            self.notes.append(
                f"{self.part.name} has no state for these settings: it is rebuilt from levels/"
            )
        afresh = bool(damaged or is_lost or self.writer.force or len(self.files) >= _MOST_FILES)
        try:
            self._write(afresh)
        except _Changed:
            self.old = self._load()[1]  # whose trackers have not moved
            self._write(afresh=True)
        for name in damaged:
            self.writer.archive.take_damaged(name)
            self.notes.append(f"{self.folder.label}/{name} was missing or damaged, and is replaced")
        for name in self.part.files:
            if name not in self.files:
                self.folder.remove(name)

    def _recover(self) -> list[str]:
        """Find the series' rows without the state. Give the files that cannot be read."""
        damaged = []
        for name, found in stored_groups(self.folder, self.part.files):
            if isinstance(found, InputError):
                if not self.writer.force:
                    raise found
                damaged.append(name)
                continue
            history = self.old.setdefault(name, self._blank())
            file, group, first, last = found
            if history.groups and first < history.groups[-1][2]:  # a killed run wrote it anew
                history.groups = []
            history.groups.append((file, group, last))
            history.is_only_copy = True
        return damaged

    def _write(self, afresh: bool) -> None:
        changed = {
            name
            for name, unit in self.units.items()
            if name not in self.old or unit.made_from != self.old[name].made_from or unit.error
        }
        if not changed and not afresh:
            return
        number = max((int(name[-13:-8]) for name in self.part.files), default=0) + 1
        file = f"levels/{self.part.name}-{number:05}.parquet"
        self.new = dict(self.old)
        groups = self._groups(file, sorted({*self.old, *changed} if afresh else changed), afresh)
        files = {} if afresh else dict(self.files)
        if first := next(groups, None):
            files[file] = self.folder.write_chunks(file, chain([first], groups), LEVELS)
        series = [(name, vars(history)) for name, history in self.new.items()]
        save_state(self.folder, self.state_file, (files, series))
        self.files = files

    def _groups(self, file: str, units: list[str], afresh: bool) -> Iterator[pa.Table]:
        place = 0
        for name in units:
            old, series = self.old.get(name) or self._blank(), self._series(name)
            if series is None and not (afresh and old.groups):
                continue
            given = Rows.joined([])
            if series:
                given = Rows(cast(Times, series.times) - series.utc_offset, series.values)
            history = self._blank() if afresh else old
            rows = (self._all_rows if afresh else self._new_rows)(name, old, given)
            self.added[name] = max(history.rows + len(rows.times) - old.rows, 0)
            history.first = history.first if history.rows else int(rows.times[:1].sum())
            history.rows += len(rows.times)
            history.checksum = rows.checksum(history.checksum)
            history.is_only_copy = history.rows > len(given.times)
            history.made_from, history.files, history.facts = "", old.files, old.facts
            if series is not None:
                history.made_from = self.units[name].made_from
                history.files, history.facts = len(self.units[name].files), _facts(series)
            clocks = local_clock(rows.times, self.writer.zone)
            for last, table in level_groups(name, history.tracker, *rows, clocks):
                history.groups.append((file, place, last))
                place += 1
                yield table
            self.new[name] = history

    def _series(self, name: str) -> Series | None:
        """None if this run has no values of it."""
        if name not in self.units:
            return None
        try:
            series = self.writer.sampler.series(self.units[name])
            if series and not series.dated:
                raise Unusable(
                    "the monitor needs a date and time for each value: give --time-column"
                )
        except Unusable as reason:
            self.unusable[name] = str(reason)
        except Exception as error:
            self.errors[name] = describe(error)
        else:
            return series if series and len(series.values) else None
        return None

    def _new_rows(self, name: str, old: History, given: Rows) -> Rows:
        """The rows after the stored ones. Raises _Changed if the others differ from those."""
        known = np.searchsorted(given.times, old.groups[-1][2], "right") if old.groups else 0
        earlier = given.take(slice(known))
        if known and (known, earlier.checksum()) != (old.rows, old.checksum):
            if known > old.rows and given.take(slice(old.rows)).checksum() == old.checksum:
                return given.take(slice(old.rows, None))  # the last time came again
            stored = self._read([group for group in old.groups if group[2] >= given.times[0]])
            is_same = stored.updated(earlier).checksum() == stored.checksum()
            if not is_same or old.is_replaced_by(earlier, self.units[name]):
                raise _Changed
        return given.take(slice(known, None))

    def _all_rows(self, name: str, old: History, given: Rows) -> Rows:
        is_repeated = given.take(slice(old.rows)).checksum() == old.checksum and old.rows
        if len(given.times) and (self.writer.force or is_repeated):
            return given
        is_replaced = len(given.times) and old.is_replaced_by(given, self.units[name])
        rows = given if is_replaced else self._read(old.groups).updated(given)
        if old.rows and rows.take(slice(old.rows)).checksum() != old.checksum:
            self.redone.append(name)
        return rows

    def _read(self, groups: Sequence[tuple[str, int, int]]) -> Rows:
        found = []
        for file, group, _ in groups:
            try:
                found.append(Rows(*self.reader.read(file, group)[1:]))
            except InputError:
                if not self.writer.force:
                    raise
        return Rows.joined(found)

    def watched(self) -> list[Watched]:
        found = []
        for name in sorted({*self.new, *self.errors, *self.unusable}):
            history = self.new.get(name) or self._blank()
            error, new = self.errors.get(name, ""), self.added.get(name, 0)
            one = Watched.of(name, history.tracker, history.facts, error, new)
            if name in self.unusable:
                one.summary.update(status="skipped", message=self.unusable[name])
            found.append(one)
        return found


def _facts(series: Series) -> dict[str, str]:
    columns = {key: str(series.attributes.get(key) or "") for key in ("column", "time_column")}
    return {"units": series.units, **columns, "message": "; ".join(series.notes)}
