"""Which stored pieces make up each unit of a run."""

import sqlite3
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import groupby

from dxq.batch.pieces import Entry, Stored, units_in


@dataclass(frozen=True)
class Unit:
    """The description of one unit's work that goes into the second bag."""

    name: str
    pieces: tuple[Stored, ...] = ()
    files: int = 0  # how many files hold its values
    flags: tuple[str, ...] = ()


class Ledger:
    """Yearly files of all stations hold millions of pieces, so this lives in a temporary file."""

    def __init__(self) -> None:
        self._db = sqlite3.connect("")
        self._db.executescript(
            """
            CREATE TABLE files (number INTEGER PRIMARY KEY, url, file, growing);
            CREATE TABLE pieces (unit, start, end, digest, auxiliary, number);
            CREATE INDEX by_unit ON pieces (unit);
            CREATE TABLE units (unit PRIMARY KEY) WITHOUT ROWID;
            """
        )

    def add(self, url: str, file: str, index: Sequence[Entry], growing: bool) -> None:
        """Enter the pieces, stored in `file`, that were read from `url`."""
        query = "INSERT INTO files (url, file, growing) VALUES (?, ?, ?)"
        number = self._db.execute(query, (url, file, growing)).lastrowid
        self._db.executemany(f"INSERT INTO pieces VALUES (?, ?, ?, ?, ?, {number})", index)
        self.include(units_in(index))

    def include(self, units: Iterable[str]) -> None:
        """Count these as units of the run, even with no piece from its files."""
        self._db.executemany("INSERT OR IGNORE INTO units VALUES (?)", ((unit,) for unit in units))

    def has_pieces(self, unit: str) -> bool:
        query = "SELECT 1 FROM pieces WHERE unit = ? AND NOT auxiliary"
        return bool(self._db.execute(query, (unit,)).fetchone())

    def __contains__(self, unit: str) -> bool:
        return bool(self._db.execute("SELECT 1 FROM units WHERE unit = ?", (unit,)).fetchone())

    def __len__(self) -> int:
        return int(self._db.execute("SELECT count(*) FROM units").fetchone()[0])

    def __iter__(self) -> Iterator[Unit]:
        rows = self._db.execute(
            "SELECT unit, file, start, end, digest, growing, CASE WHEN NOT auxiliary THEN url END"
            " FROM units LEFT JOIN pieces USING (unit) LEFT JOIN files USING (number)"
            " ORDER BY unit, url, start"
        )
        for name, group in groupby(rows, key=lambda row: row[0]):
            own = [row for row in group if row[1] is not None]
            pieces = tuple(Stored(*row[1:5]) for row in own)
            files = len({row[6] for row in own} - {None})
            yield Unit(name, pieces, files, ("growing",) * any(row[5] for row in own))

    def close(self) -> None:
        self._db.close()
