"""GHCN-Daily as the pipeline sees it."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

from dxq.settings.stations import StationOptions
from dxq.sources.base import InputFile, Piece, Sample
from dxq.sources.ghcn.dly import read_dly
from dxq.sources.ghcn.readings import regroup
from dxq.sources.ghcn.sample import COLUMNS, station_sample
from dxq.sources.streams import open_stream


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
        return file.name.split(".")[0]

    def read(self, file: InputFile, threads: int) -> Iterator[Piece]:
        with open_stream(file, threads) as stream:
            yield from regroup(read_dly(stream, file.label, self.options), file.label, self.options)

    def merge(self, unit: str, pieces: Sequence[Piece], earlier: Sequence[Piece]) -> Sample | None:
        return station_sample(pieces, self.options)
