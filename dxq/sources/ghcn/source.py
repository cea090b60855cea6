"""GHCN-Daily as the pipeline sees it. A file's form is recognised from its content.

Each reader is imported when it is needed, since one loads numba and the others load Arrow.
"""

import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial

from dxq.errors import InputError, NotData
from dxq.series import Series
from dxq.settings.stations import STATION_ID, StationOptions
from dxq.sources.base import InputFile, Piece
from dxq.sources.ghcn.places import INVENTORY_LINE, STATION_LINE, chosen_by_id, read_station_list
from dxq.sources.ghcn.readings import Readings, regroup
from dxq.sources.ghcn.sample import COLUMNS, station_series
from dxq.sources.names import is_companion_name
from dxq.sources.text.archives import Content, is_workbook, read_contents
from dxq.sources.text.decoding import Text, skip_companion

_DLY_LINE = re.compile(rf"{STATION_ID}\d{{6}}\w{{4}}[ \d-]{{5}}")
_CODE_LINE = re.compile(r"[A-Z]{2} [A-Za-z][^\d\t;|]*")  # of the lists of countries and states
_LIST_NAME = re.compile(
    r"(^|[/\\])(status\.txt|mingle-list|ghcnd-(countries|states|version|inventory|stations\.csv))"
    r"[^/\\]*$",
    re.IGNORECASE,
)
_STATION_FOLDER = re.compile(rf"STATION(?:=|%3D)({STATION_ID})[/\\]", re.IGNORECASE)


def unit_name(label: str) -> str:
    """The station that a path is named for, or else the file's name without its endings."""
    if folder := _STATION_FOLDER.search(label):
        return folder[1]
    name = re.split(r"[/\\]", label)[-1]
    return name.split(".")[0] or name


def read_content(content: Content, options: StationOptions, threads: int) -> Iterator[Piece]:
    label, head = content.label, content.stream.peek()
    if is_companion_name(label) or _LIST_NAME.search(label):
        raise NotData(label, "a companion of the data, without observations")
    if is_workbook(head):
        raise InputError(label, "this is a workbook: save it as CSV, or use dxq series")
    if head.startswith(b"PAR1"):
        return _read_parquet(content, options)
    text = Text(content.stream, label, options.encoding)
    skip_companion(text)
    first = [line.rstrip() for line in text.head.lstrip().split("\n", 5)[:5] if line.strip()]
    if not first:
        raise InputError(label, "the file is empty")
    if _is_list(first):
        raise NotData(label, "one of NOAA's lists, without observations")
    if any(map(STATION_LINE.fullmatch, first)):
        return _read_places(text, options)
    if options.format == "dly" or (not options.format and any(map(_DLY_LINE.match, first))):
        from dxq.sources.ghcn.dly import read_dly

        batches = read_dly(text, options.element, options.on_bad_rows == "skip")
        return regroup(_of_one_station(batches, label), label, options)
    from dxq.sources.ghcn.tabular import read_csv

    return regroup(read_csv(text, options, threads), label, options)


def _is_list(first: list[str]) -> bool:
    return (
        all(map(INVENTORY_LINE.fullmatch, first))
        or (len(first) > 1 and all(map(_CODE_LINE.fullmatch, first)))
        or first[0].startswith("The current version of GHCN")
    )


def _read_places(text: Text, options: StationOptions) -> Iterator[Piece]:
    lines = (line for block in text.blocks() for line in block.data.decode().split("\n")[:-1])
    for station, place in read_station_list(lines, text.label):
        if chosen_by_id(station, options):
            yield Piece(station, text.label, facts=place, auxiliary=True)


def _of_one_station(batches: Iterator[Readings], label: str) -> Iterator[Readings]:
    """In a file named for its station another id is damage, and would take a month away."""
    own, seen = unit_name(label), set[str]()
    for batch in batches:
        seen.update(batch.ids)
        if own in seen and len(seen) > 1:
            cause = f"the file is named for {own}, but also has lines of {min(seen - {own})}"
            raise InputError(label, f"{cause}: correct them, or rename the file")
        yield batch


def _read_parquet(content: Content, options: StationOptions) -> Iterator[Piece]:
    from dxq.sources.ghcn.tabular import read_parquet

    with content.seekable() as whole:
        yield from regroup(read_parquet(whole, content.label, options), content.label, options)


@dataclass(frozen=True)
class StationSource:
    options: StationOptions

    @property
    def columns(self) -> Mapping[str, type]:
        return COLUMNS

    @property
    def period(self) -> str:
        return "year"

    def unit_name(self, file: InputFile) -> str:
        return unit_name(file.label)

    def read(self, file: InputFile, threads: int) -> Iterator[Piece]:
        read = partial(read_content, options=self.options, threads=threads)
        return read_contents(file, threads, read, unit_name)

    def merge(self, unit: str, pieces: Sequence[Piece], earlier: Sequence[Piece]) -> Series | None:
        return station_series(unit, pieces, self.options)
