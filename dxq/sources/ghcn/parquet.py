"""Parquet as AWS lays it out, in folders named STATION=... and ELEMENT=..."""

import re
from collections.abc import Iterator, Sequence
from typing import IO

from dxq.errors import Ambiguous
from dxq.settings.stations import StationOptions
from dxq.sources.ghcn.long import VALUE_NAMES
from dxq.sources.ghcn.table import Table
from dxq.sources.text.batches import Batch
from dxq.sources.text.layout import Layout
from dxq.sources.text.parquet import Parquet

_FOLDER = re.compile(r"\b(STATION|ELEMENT)(?:=|%3D)([\w-]+)[/\\]", re.IGNORECASE)


def parquet_table(stream: IO[bytes], label: str, options: StationOptions) -> Table:
    """The file's own columns, followed by those that its folders stand for."""
    parquet = Parquet(stream, label)
    own = Layout(",", parquet.names)
    folders = {key.upper(): value for key, value in _FOLDER.findall(label)}
    if own.find(*VALUE_NAMES) is not None and own.find("ELEMENT") is None:
        if options.format == "parquet":
            folders.setdefault("ELEMENT", options.element)
        if "ELEMENT" not in folders:
            cause = "neither a column nor a folder named ELEMENT=... says which element this is"
            raise Ambiguous(label, f"{cause}: give --format parquet to take it for --element")
    folders = {name: value for name, value in folders.items() if own.find(name) is None}
    layout = Layout(",", (*own.names, *folders))

    def read(columns: Sequence[int]) -> Iterator[Batch]:
        return parquet.batches([layout.names[column] for column in columns], folders)

    return Table(label, layout, read)
