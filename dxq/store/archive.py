"""`earlier/N`: where a run puts the results that it would otherwise destroy."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import pyarrow as pa

from dxq.store import names
from dxq.store.commit import Commit
from dxq.store.folder import ResultFolder


@dataclass(frozen=True)
class ResultArchive:
    """It comes into being, as a result folder with the given record, when first used."""

    folder: ResultFolder
    place: str
    record: Mapping[str, Any]

    @classmethod
    def next_in(cls, folder: ResultFolder, record: Mapping[str, Any]) -> "ResultArchive":
        taken = [int(name) for name in folder.listing(names.EARLIER) if name.isdecimal()]
        return cls(folder, f"{names.EARLIER}/{max(taken, default=0) + 1}", record)

    @property
    def label(self) -> str:
        return f"{self.folder.label}/{self.place}"

    def _open(self, name: str) -> str:
        if not self.folder.exists(f"{self.place}/{names.RECORD}"):
            self.folder.write_json(f"{self.place}/{names.RECORD}", self.record)
        return f"{self.place}/{name}"

    def take(self, name: str, commit: Commit, is_damaged: bool = False) -> None:
        """Move a file or a subfolder here, as a part of the commit."""
        if (record := f"{self.place}/{names.RECORD}") not in commit.staged:
            self.folder.write_json(commit.stage(self.folder, record), self.record)
        commit.aside[name] = f"{self.place}/{'damaged/' * is_damaged}{name}"

    def copy(self, name: str) -> None:
        if self.folder.exists(name):
            self.folder.copy(name, self._open(name))

    def take_damaged(self, name: str) -> None:
        """Keep a file that cannot be read, out of the way of the tables."""
        self.folder.move(name, self._open(f"damaged/{name}"))

    def add_rows(self, table: str, unit: str, rows: pa.Table) -> None:
        self.folder.write_parquet(self._open(names.unit_file(table, unit)), rows)
