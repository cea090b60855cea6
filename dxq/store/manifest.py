"""The one record of what is finished in a result folder, and what it was made from.

It is an SQLite database, stored under gzip so that damage shows. A run works on a private copy and
puts that in place, whole, from time to time, which works on an object store too. Nothing is known
only to the manifest that a rerun could not work out again.
"""

import json
import os
import shutil
import sqlite3
import tempfile
import time
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NamedTuple

from isal import igzip, isal_zlib

from dxq.errors import WriteError
from dxq.store import names
from dxq.store.folder import ResultFolder

_TABLES = """
CREATE TABLE facts (key PRIMARY KEY, value) WITHOUT ROWID;
CREATE TABLE files (name PRIMARY KEY, checksum, made_from) WITHOUT ROWID;
CREATE TABLE inputs (id INTEGER PRIMARY KEY, label, cache UNIQUE, checksum, bin);
CREATE INDEX by_label ON inputs (label);
CREATE TABLE pieces (unit, start, end, digest, auxiliary, input);
CREATE INDEX by_unit ON pieces (unit);
CREATE INDEX by_input ON pieces (input);
CREATE TABLE units (name PRIMARY KEY, part, status, made_from, sources, sample) WITHOUT ROWID;
"""
_SAVING_SHARE = 0.02  # of a run's time, at most, goes to checkpoints

# A piece's unit, start, end and digest, and whether it is auxiliary. NOAA's station list alone
# gives 130,000 of these, which as plain tuples are several times quicker to send.
PieceEntry = tuple[str, int, int, str, bool]


class Written(NamedTuple):
    checksum: str
    made_from: Any = None


def is_current(folder: ResultFolder, name: str, written: Written | None, made_from: Any) -> bool:
    """The rule for what a run may leave: made from the same, and still as it was written."""
    return bool(written and written.made_from == made_from) and is_intact(folder, name, written)


def is_intact(folder: ResultFolder, name: str, written: Written | None) -> bool:
    return bool(written and written.checksum == folder.checksum(name))


class Cached(NamedTuple):
    """The pieces that one version of an input file gave under one set of reading options."""

    id: int
    label: str
    cache: str
    checksum: str
    bin: int  # the finest bucket that a flow file allows


class UnitEntry(NamedTuple):
    name: str
    part: str
    status: str
    made_from: str = ""  # empty if the unit was found in the folder, and not in the manifest
    sources: Sequence[str] = ()  # the first few of its input files
    sample: Sequence[Any] = ()  # its values' digest, number and total


class Manifest:
    def __init__(self, folder: ResultFolder) -> None:
        self._folder = folder
        self._next_save = 0.0
        self.was_damaged = False
        try:
            handle, path = tempfile.mkstemp(prefix="dxq-")
            self._copy = os.fdopen(handle, "r+b", buffering=0)
            try:
                self._fetch()
                self._db = sqlite3.connect(path)
                self._db.executescript("PRAGMA journal_mode = OFF; PRAGMA synchronous = OFF")
                if not self._copy.tell():
                    self._db.executescript(_TABLES)
            finally:
                os.remove(path)  # so that not even a killed run leaves it behind
        except (OSError, sqlite3.DatabaseError) as error:
            raise _no_room(error) from None

    def _fetch(self) -> None:
        try:
            with self._folder.open(names.MANIFEST) as stored, igzip.open(stored) as unpacked:
                shutil.copyfileobj(unpacked, self._copy)
            self.was_damaged = not self._copy.tell()
        except FileNotFoundError:
            pass
        except (EOFError, igzip.BadGzipFile, isal_zlib.error):  # type: ignore[misc]
            self.was_damaged = True
            self._copy.seek(0)
            self._copy.truncate()

    def save(self, name: str = names.MANIFEST) -> None:
        started = time.monotonic()
        if self._db.in_transaction:
            self._query("COMMIT")
        self._copy.seek(0)
        packer = isal_zlib.compressobj(1, wbits=31)
        with self._folder.create(name) as append:
            while block := self._copy.read(1 << 20):
                append(packer.compress(block))
            append(packer.flush())
        self._next_save = started + (time.monotonic() - started) / _SAVING_SHARE

    def checkpoint(self) -> None:
        """Save, unless that was done a moment ago."""
        if time.monotonic() >= self._next_save:
            self.save()

    def close(self) -> None:
        self._db.close()
        self._copy.close()

    def _query(self, text: str, *values: Any) -> sqlite3.Cursor:
        try:
            return self._db.execute(text, values)
        except sqlite3.DatabaseError as error:
            raise _no_room(error) from None

    def get(self, key: str) -> Any:
        """What was `set` under the present settings, or None."""
        row = self._query("SELECT value FROM facts WHERE key = ?", key).fetchone()
        return row and json.loads(row[0])

    def set(self, key: str, value: Any) -> None:
        self._query("REPLACE INTO facts VALUES (?, ?)", key, json.dumps(value))

    def file(self, name: str) -> Written | None:
        row = self._query("SELECT checksum, made_from FROM files WHERE name = ?", name).fetchone()
        return row and Written(row[0], row[1] and json.loads(row[1]))

    def is_current(self, name: str, made_from: Any = None) -> bool:
        return is_current(self._folder, name, self.file(name), made_from)

    def add_file(self, name: str, checksum: str, made_from: Any = None) -> None:
        text = None if made_from is None else json.dumps(made_from)
        self._query("REPLACE INTO files VALUES (?, ?, ?)", name, checksum, text)

    def remove_file(self, name: str) -> None:
        self._query("DELETE FROM files WHERE name = ?", name)

    def unit(self, name: str) -> UnitEntry | None:
        row = self._query("SELECT * FROM units WHERE name = ?", name).fetchone()
        return row and UnitEntry._make((*row[:4], *map(json.loads, row[4:])))

    def parts(self) -> dict[str, str]:
        """The part that each unit is in."""
        return dict(self._query("SELECT name, part FROM units"))

    def counts(self) -> dict[str, int]:
        """The number of units with each status."""
        return dict(self._query("SELECT status, count(*) FROM units GROUP BY status"))

    def add_unit(self, entry: UnitEntry) -> None:
        row = (*entry[:4], *map(json.dumps, entry[4:]))
        self._query("REPLACE INTO units VALUES (?, ?, ?, ?, ?, ?)", *row)

    def remove_unit(self, name: str) -> None:
        self._query("DELETE FROM units WHERE name = ?", name)

    def forget_results(self) -> None:
        """What was read, and the kept flow days, outlast the settings."""
        self._query("DELETE FROM files WHERE name NOT LIKE ?", f"{names.KEPT}/%")
        self._query("DELETE FROM units")
        self._query("DELETE FROM facts")

    def inputs(self, label: str | None = None) -> list[Cached]:
        where, values = ("", ()) if label is None else (" WHERE label = ?", (label,))
        return list(map(Cached._make, self._query(f"SELECT * FROM inputs{where}", *values)))

    def add_input(
        self, label: str, cache: str, checksum: str, bin: int, pieces: Iterable[PieceEntry]
    ) -> Cached:
        self.remove_input(cache)
        row = (label, cache, checksum, bin)
        number = self._query("INSERT INTO inputs VALUES (NULL, ?, ?, ?, ?)", *row).lastrowid or 0
        for piece in pieces:
            self._query("INSERT INTO pieces VALUES (?, ?, ?, ?, ?, ?)", *piece, number)
        return Cached(number, *row)

    def remove_input(self, cache: str) -> None:
        text = "DELETE FROM pieces WHERE input = (SELECT id FROM inputs WHERE cache = ?)"
        self._query(text, cache)
        self._query("DELETE FROM inputs WHERE cache = ?", cache)

    def units_in(self, cached: Cached) -> Iterator[str]:
        """The units that have values in an input file."""
        text = "SELECT unit FROM pieces WHERE input = ? AND NOT auxiliary"
        return (unit for (unit,) in self._query(text, cached.id))

    def pieces(self, unit: str) -> list[tuple[int, int, int, str, bool]]:
        """The input, start, end and digest of each cached piece, and whether it is auxiliary."""
        text = "SELECT input, start, end, digest, auxiliary FROM pieces WHERE unit = ?"
        return self._query(text, unit).fetchall()


def _no_room(error: Exception) -> WriteError:
    cause = getattr(error, "strerror", None) or error
    return WriteError(f"cannot use the temporary folder: {cause}; set TMPDIR to one with space")
