"""The source behind `dxq series`."""

import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from urllib.parse import unquote

from dxq.series import Series
from dxq.settings.tables import TableOptions
from dxq.sources.base import InputFile, Piece
from dxq.sources.tables.formats import open_table
from dxq.sources.tables.pieces import split
from dxq.sources.tables.roles import find_roles
from dxq.sources.tables.rows import read_rows
from dxq.sources.tables.sample import COLUMNS, join
from dxq.sources.text.archives import Content, read_contents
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
        return self._unit_name(file.label)

    def read(self, file: InputFile, threads: int) -> Iterator[Piece]:
        return read_contents(file, threads, partial(self._read, threads=threads), self._unit_name)

    def merge(self, unit: str, pieces: Sequence[Piece], earlier: Sequence[Piece]) -> Series:
        return join(unit, pieces, self.options)

    def _read(self, content: Content, threads: int) -> Iterator[Piece]:
        options, label = self.options, content.label
        with open_table(content, options, threads) as table:
            if options.by and table.layout.find(options.by) is None and self._partition(label):
                options = options.model_copy(update={"by": None})
            roles = find_roles(table, options)
            rows = read_rows(table, roles, options)
        whole = self._unit_name(label) if roles.by is None else None
        yield from split(table, roles, rows, options, whole)

    def _unit_name(self, label: str) -> str:
        return self._partition(label) or _ENDINGS.sub("", label.rsplit("/", 1)[-1], count=1)

    def _partition(self, label: str) -> str | None:
        """The group of a file in a folder such as `site=A`, as partitioned data sets have."""
        for folder in reversed(label.split("/")[:-1] if self.options.by else ()):
            key, _, value = folder.partition("=")
            if value and name_key(key) == name_key(self.options.by or ""):
                return unquote(value)
        return None
