"""The source behind `dxq series`."""

import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from urllib.parse import unquote

from dxq.settings.tables import TableOptions
from dxq.sources.base import InputFile, Piece, Sample
from dxq.sources.tables.formats import open_table
from dxq.sources.tables.pieces import split
from dxq.sources.tables.roles import find_roles
from dxq.sources.tables.rows import read_rows
from dxq.sources.tables.sample import COLUMNS, join
from dxq.sources.text.header import name_key

_ENDINGS = re.compile(r"(?<=.)(?:\.[a-z][a-z0-9]{0,6})??(?:\.(?:gz|bz2|xz|zstd?))?$", re.IGNORECASE)


@dataclass(frozen=True)
class TableSource:
    options: TableOptions

    @property
    def columns(self) -> Mapping[str, type]:
        return COLUMNS

    @property
    def period(self) -> str:
        return "year"

    def unit_name(self, file: InputFile) -> str:
        return self._partition(file) or _ENDINGS.sub("", file.name, count=1)

    def read(self, file: InputFile, threads: int) -> Iterator[Piece]:
        options = self.options
        with open_table(file, options, threads) as table:
            if options.by and table.layout.find(options.by) is None and self._partition(file):
                options = options.model_copy(update={"by": None})
            roles = find_roles(table, options)
            rows = read_rows(table, roles, options)
        whole = self.unit_name(file) if roles.by is None else None
        yield from split(table, roles, rows, options, whole)

    def merge(self, unit: str, pieces: Sequence[Piece], earlier: Sequence[Piece]) -> Sample:
        return join(unit, pieces, self.options)

    def _partition(self, file: InputFile) -> str | None:
        """The group of a file in a folder such as `site=A`, as partitioned data sets have."""
        for folder in reversed(file.label.split("/")[:-1] if self.options.by else ()):
            key, _, value = folder.partition("=")
            if value and name_key(key) == name_key(self.options.by or ""):
                return unquote(value)
        return None
