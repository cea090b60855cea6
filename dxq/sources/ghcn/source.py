"""GHCN-Daily as the pipeline sees it."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial

from dxq.series import Series
from dxq.settings.stations import StationOptions
from dxq.sources.base import InputFile, Piece
from dxq.sources.ghcn.forms import read_content, unit_name
from dxq.sources.ghcn.sample import COLUMNS, station_series
from dxq.sources.text.contents import read_contents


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
