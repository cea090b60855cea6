"""`earlier/N`: where a run puts the results that it would otherwise destroy."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from dxq.store import names
from dxq.store.folder import ResultFolder


@dataclass(frozen=True)
class Attic:
    """It comes into being, as a result folder with the given record, when first used."""

    folder: ResultFolder
    place: str
    record: Mapping[str, Any]

    @classmethod
    def next_in(cls, folder: ResultFolder, record: Mapping[str, Any]) -> "Attic":
        taken = [int(name) for name in folder.listing(names.EARLIER) if name.isdecimal()]
        return cls(folder, f"{names.EARLIER}/{max(taken, default=0) + 1}", record)

    @property
    def label(self) -> str:
        return f"{self.folder.label}/{self.place}"

    def take(self, *files: str) -> None:
        if not self.folder.exists(f"{self.place}/{names.RECORD}"):
            self.folder.write_json(f"{self.place}/{names.RECORD}", self.record)
        for name in files:
            self.folder.move(name, f"{self.place}/{name}")

    def take_unit(self, unit: str) -> None:
        self.take(*(names.unit_file(table, unit) for table in names.UNIT_TABLES))

    def give_back(self) -> None:
        """Undo the taking of a whole folder's results."""
        for name in (*names.RESULTS, names.RECORD):
            self.folder.remove(name)
            self.folder.move(f"{self.place}/{name}", name)
        is_only_one = len(self.folder.listing(names.EARLIER)) == 1
        self.folder.remove(names.EARLIER if is_only_one else self.place)
