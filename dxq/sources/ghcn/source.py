"""GHCN-Daily as the pipeline sees it."""

import io
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

from dxq.errors import InputError, NotData
from dxq.settings.stations import StationOptions
from dxq.sources.base import InputFile, Piece, Sample
from dxq.sources.ghcn.archive import CutShort, is_tar, members
from dxq.sources.ghcn.forms import PARQUET_MAGIC, read_stream, unit_name
from dxq.sources.ghcn.readings import regroup
from dxq.sources.ghcn.sample import COLUMNS, station_sample
from dxq.sources.streams import is_packed, open_stored, open_stream, unpack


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
        with open_stream(file, threads) as stream:
            head = stream.peek()
            if is_tar(head):
                yield from self._read_archive(stream, file.label)
            elif head.startswith(PARQUET_MAGIC) and not is_packed(file):
                yield from self._read_parquet(file)
            else:
                yield from read_stream(stream, file.label, self.options, threads)

    def merge(self, unit: str, pieces: Sequence[Piece], earlier: Sequence[Piece]) -> Sample | None:
        return station_sample(pieces, self.options)

    def _read_parquet(self, file: InputFile) -> Iterator[Piece]:
        from dxq.sources.ghcn.tabular import read_parquet

        with open_stored(file) as stored:
            yield from regroup(
                read_parquet(stored, file.label, self.options), file.label, self.options
            )

    def _read_archive(self, stream: io.BufferedReader, label: str) -> Iterator[Piece]:
        has_data = False
        try:
            for name, content in members(stream, label):
                origin = f"{label}/{ascii(name)[1:-1]}"
                try:
                    yield from read_stream(unpack(content, origin), origin, self.options)
                except NotData:
                    continue
                except InputError as error:
                    yield Piece(unit_name(origin), origin, error=str(error))
                has_data = True
        except CutShort as error:
            yield Piece(unit_name(label), label, error=str(error))
        else:
            if not has_data:
                raise InputError(label, "the archive holds no station data")
