"""An open table, whatever its format."""

import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

from dxq.settings.tables import TableOptions
from dxq.sources.text.batches import Batch, read_batches
from dxq.sources.text.decoding import Text
from dxq.sources.text.header import column_kinds
from dxq.sources.text.layout import Layout, find_layout

MAX_ROWS = 50_000_000
TOO_MANY_ROWS = f"there are more rows than the limit of {MAX_ROWS:,} in one file"
FOOTNOTE = re.compile(
    r"(?:source|note|generated|exported|copyright)s?[: ]|©|\(\d+ rows?", re.IGNORECASE
)


@dataclass(frozen=True)
class Table:
    file: str
    layout: Layout
    kinds: Sequence[str]  # of each column; see `kind_of`
    read: Callable[[Sequence[int]], Iterator[Batch]]  # the given columns; may be called once
    notes: Sequence[str] = ()  # grows while the table is read
    in_text: bool = True  # else it has rows but no lines, and no footer

    def sample(self, column: int) -> list[str]:
        """The column's first cells."""
        return [row[column].strip() for row in self.layout.sample]


def text_table(text: Text, options: TableOptions, threads: int) -> Table:
    expected = [name for name in (options.column, options.by, options.time_column) if name]
    layout = find_layout(text, options, [name for name in expected if name != "none"])

    def read(columns: Sequence[int]) -> Iterator[Batch]:
        return read_batches(text, layout, columns, threads, ignore=_is_footnote)

    kinds = column_kinds(layout.sample, len(layout.names))
    return Table(text.label, layout, kinds, read, text.notes)


def _is_footnote(line: str) -> bool:
    return FOOTNOTE.match(line.lstrip('"')) is not None
