"""A worker's task in a sweep: bring some parts of the result folder up to date.

A part is one file in each of summary/, scores/ and tails/, with the rows of one unit or of many.
"""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import accumulate, chain, pairwise
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from dxq.batch.cache import Sampler, Unit
from dxq.engine.bag import partitioned
from dxq.errors import InputError, describe
from dxq.selection.fitter import Fitter
from dxq.selection.units import UnitTables, answer_units, schemas
from dxq.series import Series
from dxq.sources.base import FlowDay
from dxq.store import names, schema
from dxq.store.archive import ResultArchive
from dxq.store.folder import ResultFolder, unit_slices
from dxq.store.manifest import UnitEntry, Written
from dxq.store.storage import digest, encode_parquet

_SOURCES_REMEMBERED = 20
_UNITS_AT_ONCE, _VALUES_AT_ONCE = 64, 200_000

Rows = Mapping[str, pa.Table]  # of one table, by unit
_Loaded = tuple[Unit, UnitEntry | None, Series]


class Member(NamedTuple):
    """A unit of a part: its input if it is in this run, and its entry if it is in the folder."""

    name: str
    unit: Unit | None
    entry: UnitEntry | None
    has_left: bool = False  # its input file no longer holds it


class Part(NamedTuple):
    name: str
    members: Sequence[Member]
    checksums: Mapping[str, str]  # of its files, as the manifest has them


@dataclass
class Outcome:
    """What became of a unit. Without an entry, it is not in the folder."""

    name: str
    entry: UnitEntry | None
    is_new: bool = True
    message: str = ""
    updated: bool = False  # its earlier result was replaced, as its input has grown
    archived: bool = False  # its earlier answer is in the archive
    columns: Mapping[str, Mapping[str, Any]] = field(default_factory=dict)  # new rows, by table
    day: FlowDay | None = None
    counted: Sequence[str] = ()  # the digests of the pieces in that day


@dataclass
class Done:
    """What a task reports, for the manifest and for summary.parquet."""

    outcomes: list[Outcome] = field(default_factory=list)
    files: dict[str, Written | None] = field(default_factory=dict)  # None: removed
    damaged: list[str] = field(default_factory=list)
    summary: pa.Table | None = None


def part_files(name: str, units: Sequence[str], sampler: Sampler) -> list[str]:
    files = [f"{table}/{name}.parquet" for table in names.PART_TABLES]
    for day in units if sampler.kept else ():
        files += reversed(sampler.day_files(day))
    return files


@dataclass(frozen=True)
class PartWriter:
    sampler: Sampler
    fitter: Fitter
    pool: Any
    identity: str  # stands for the settings, the method version and the pool
    archive: ResultArchive
    is_archived: bool = False  # the archive has a copy of every earlier answer already
    force: bool = False
    was_stopped: bool = False  # so that the folder may be ahead of its manifest

    @property
    def folder(self) -> ResultFolder:
        return self.sampler.folder

    @cached_property
    def schemas(self) -> Mapping[str, pa.Schema]:
        return schemas(self.fitter, self.sampler.source.columns)

    def __call__(self, task: tuple[int, Sequence[Part]]) -> Done:
        done, summaries = Done(), []
        # Rows become Arrow for many parts at once, which is far quicker. A flow day is large.
        for parts in partitioned(task[1], 1 if self.sampler.kept else len(task[1])):
            damaged = {part.name: self._damaged(part, done) for part in parts}
            due = (
                member
                for part in parts
                for member in part.members
                if self._is_due(member, part, damaged[part.name])
            )
            answered = {outcome.name: outcome for outcome in self._answer(due)}
            decided = [
                [
                    self._decide(member, part, damaged[part.name], answered.get(member.name))
                    for member in part.members
                ]
                for part in parts
            ]
            new = {table: self._new_rows(table, chain(*decided)) for table in self.schemas}
            for part, outcomes in zip(parts, decided, strict=True):
                summaries.append(self._update(part, outcomes, new, done))
                done.outcomes += [replace(one, columns={}, day=None) for one in outcomes]
        if summaries := list(filter(None, summaries)):
            done.summary = pa.concat_tables(summaries).combine_chunks()
        return done

    def try_out(self, unit: Unit) -> None:
        """Do a unit's work and save nothing, to see whether it is what kills a worker."""
        list(self._answer([Member(unit.name, unit, None)]))

    def _damaged(self, part: Part, done: Done) -> dict[str, str]:
        """The files that are not as they were written, each with its checksum now."""
        damaged = {}
        for name, checksum in part.checksums.items():
            if (now := self.folder.checksum(name)) == checksum:
                continue
            if self.was_stopped and self._read(name) is not None:
                done.files[name] = Written(now)
            else:
                damaged[name] = now
        if not self.was_stopped:
            done.damaged += [name for name, now in damaged.items() if now]
        return damaged

    def _read(self, name: str) -> pa.Table | None:
        with suppress(InputError, FileNotFoundError):
            return self.folder.read_parquet(name)
        return None

    def _faults(self, name: str, part: Part, damaged: Mapping[str, str]) -> list[str]:
        files = part_files(part.name, [name], self.sampler) if damaged else ()
        return [file for file in files if file in damaged]

    def _is_due(self, member: Member, part: Part, damaged: Mapping[str, str]) -> bool:
        name, unit, entry, _ = member
        if unit is None:
            return False
        if self.force or unit.error or entry is None or self._faults(name, part, damaged):
            return True
        # A flow day with no log in this run is as finished as it was.
        return not entry.made_from.startswith(self.identity + unit.made_from * bool(unit.pieces))

    def _decide(
        self, member: Member, part: Part, damaged: Mapping[str, str], answered: Outcome | None
    ) -> Outcome:
        name, _, entry, has_left = member
        faults = self._faults(name, part, damaged)
        if answered:
            outcome = answered
        elif has_left or (faults and damaged == dict.fromkeys(part.checksums, "")):
            outcome = Outcome(name, None, archived=has_left)  # or the user has deleted it
        elif entry and faults:
            cause = "damaged or missing; repeat the run with this unit's input to rebuild it"
            outcome = _failure(name, entry.sources, f"{self.folder.label}/{faults[0]}: {cause}")
        else:
            return Outcome(name, entry, is_new=False)
        outcome.archived &= bool(entry and entry.status == "ok") and not self.is_archived
        outcome.entry = outcome.entry and outcome.entry._replace(part=part.name)
        outcome.is_new = bool(entry or outcome.entry)
        return outcome

    def _answer(self, members: Iterable[Member]) -> Iterator[Outcome]:
        """In no set order. Small series wait for others, to be answered together."""
        waiting: list[_Loaded] = []
        for name, unit, old, _ in members:
            assert unit
            try:
                series = self.sampler.series(unit)
            except Exception as error:
                yield _failure(name, unit.files, describe(error))
                continue
            if series is None:
                yield Outcome(name, None, archived=True)
                continue
            waiting.append((unit, old, series))
            size = sum(each.values.size for _, _, each in waiting)
            if size >= _VALUES_AT_ONCE or len(waiting) == _UNITS_AT_ONCE:
                yield from self._answer_together(waiting)
                waiting = []
        if waiting:
            yield from self._answer_together(waiting)

    def _answer_together(self, loaded: Sequence[_Loaded]) -> list[Outcome]:
        try:
            tables = answer_units(self.fitter, [series for _, _, series in loaded], self.pool)
        except Exception as error:
            if len(loaded) == 1:
                return [_failure(unit.name, unit.files, describe(error)) for unit, _, _ in loaded]
            return [outcome for one in loaded for outcome in self._answer_together([one])]
        return [self._outcome(*one, own) for one, own in zip(loaded, tables, strict=True)]

    def _outcome(
        self, unit: Unit, old: UnitEntry | None, series: Series, tables: UnitTables
    ) -> Outcome:
        columns = {table: getattr(tables, table) for table in names.PART_TABLES}
        status, message = (columns["summary"][key][0] for key in ("status", "message"))
        sample = (digest(series.values.tobytes()), series.values.size, _total(series))
        sources = unit.files[:_SOURCES_REMEMBERED]
        entry = UnitEntry(unit.name, "", status, self.identity + unit.made_from, sources, sample)
        outcome = Outcome(unit.name, entry, message=message, columns=columns)
        if isinstance(series, FlowDay):
            outcome.day, outcome.counted = series, [piece.digest for piece in unit.pieces]
        if old and old.status != "failed":
            outcome.archived = old.status == "ok" and not self._adds_to(series, old)
            outcome.updated = not outcome.archived and tuple(old.sample[:1]) not in ((), sample[:1])
        return outcome

    def _adds_to(self, series: Series, old: UnitEntry) -> bool:
        """Whether the series has all the values that the old answer rests on."""
        if not old.sample:
            return False
        values, size, total = old.sample
        if values == digest(series.values[:size].tobytes()):
            return True
        grows = isinstance(series, FlowDay) and not self.force  # in all its seconds, log by log
        return grows and series.values.size >= size and _total(series) >= total

    def _new_rows(self, table: str, outcomes: Iterable[Outcome]) -> Rows:
        columns = self.schemas[table]
        owns = [own for one in outcomes if (own := one.columns.get(table)) and own["unit"]]
        if not owns:
            return {}
        joined: dict[str, list[Any]] = {}
        for key in set(columns.names).intersection(chain(*owns)):
            parts = (own[key] if key in own else [None] * len(own["unit"]) for own in owns)
            joined[key] = list(chain.from_iterable(parts))
        rows, ends = schema.to_table(joined, columns), accumulate(len(own["unit"]) for own in owns)
        spans = zip(owns, pairwise([0, *ends]), strict=True)
        return {own["unit"][0]: rows.slice(start, end - start) for own, (start, end) in spans}

    def _update(
        self, part: Part, outcomes: Sequence[Outcome], new: Mapping[str, Rows], done: Done
    ) -> pa.Table | None:
        """Write what has changed of a part, and give its summary."""
        files = {table: f"{table}/{part.name}.parquet" for table in names.PART_TABLES}
        if not any(outcome.is_new for outcome in outcomes):
            return self._unchanged(files, done) if part.checksums else None
        needs_old = any(one.archived or (one.entry and not one.is_new) for one in outcomes)
        old = {
            table: self._old_rows(table, name) if needs_old else {} for table, name in files.items()
        }
        joined = {}
        for table in new:
            found = ((new if one.is_new else old)[table].get(one.name) for one in outcomes)
            owns = [own for own in found if own is not None]
            joined[table] = pa.concat_tables(owns).combine_chunks() if owns else None
        for outcome in outcomes:
            if outcome.archived:
                self._archive(outcome, old, new)
        data = {table: encode_parquet(rows) for table, rows in joined.items() if rows}
        self._save(part, outcomes, {files[table]: data.get(table, b"") for table in files}, done)
        return joined["summary"]

    def _unchanged(self, files: Mapping[str, str], done: Done) -> pa.Table | None:
        """A part's summary. A part of format 1 gains the newer columns, so that all files agree."""
        summary = self._read(files["summary"])
        if summary is None or summary.schema.equals(self.schemas["summary"]):
            return summary and summary.replace_schema_metadata()
        for table in sorted(files, key="summary".__eq__):  # which is the last, should the run stop
            if rows := self._old_table(table, files[table]):
                done.files[files[table]] = Written(self.folder.write_parquet(files[table], rows))
        return schema.conform(summary, self.schemas["summary"])

    def _old_table(self, table: str, name: str) -> pa.Table | None:
        rows = self._read(name)
        return rows and schema.conform(rows, self.schemas[table])

    def _old_rows(self, table: str, name: str) -> Rows:
        rows = self._old_table(table, name)
        return unit_slices(rows) if rows else {}

    def _archive(self, outcome: Outcome, old: Mapping[str, Rows], new: Mapping[str, Rows]) -> None:
        name = outcome.name
        rows = {table: own[name] for table, own in old.items() if name in own}
        answers = [own["summary"].get(name) for own in (old, new)]
        is_same = all(own is not None for own in answers) and answers[0] == answers[1]
        outcome.archived = bool(rows) and not is_same
        if outcome.archived:
            for table, own in rows.items():
                self.archive.add_rows(table, name, own)
            for table in names.DAY_TABLES if self.sampler.kept else ():
                self.archive.copy(names.unit_file(table, name))

    def _save(
        self, part: Part, outcomes: Sequence[Outcome], data: Mapping[str, bytes], done: Done
    ) -> None:
        # A stopped run may have got this far without saying so in the manifest.
        is_there = self.was_stopped and not self.force
        is_there = is_there and all(
            self.folder.checksum(name) == digest(content) * bool(content)
            for name, content in data.items()
        )
        if len(outcomes) == 1 and part.checksums and not is_there:
            self.folder.remove(f"summary/{part.name}.parquet")  # it must not look finished yet
        for outcome in outcomes:
            if outcome.is_new and self.sampler.kept:
                self._save_day(outcome, done)
        for name, content in data.items():
            if content:
                checksum = digest(content) if is_there else self.folder.write_bytes(name, content)
                done.files[name] = Written(checksum)
            elif name in part.checksums:
                self.folder.remove(name)
                done.files[name] = None

    def _save_day(self, outcome: Outcome, done: Done) -> None:
        if (day := outcome.day) is None:
            for name in (names.unit_file(table, outcome.name) for table in names.DAY_TABLES):
                if self.folder.exists(name) and not outcome.archived:
                    self.archive.copy(name)
                self.folder.remove(name)
                done.files[name] = None
            return
        done.files |= self.sampler.keep(day, outcome.counted)


def _total(series: Series) -> float:
    return float(np.nansum(series.values)) if isinstance(series, FlowDay) else 0.0


def _failure(name: str, sources: Sequence[str], message: str) -> Outcome:
    row = {"unit": [name], "status": ["failed"], "message": [message], "flags": [""]}
    entry = UnitEntry(name, "", "failed", "", sources[:_SOURCES_REMEMBERED])
    return Outcome(name, entry, message=message, archived=True, columns={"summary": row})
