"""Flow logs as a source: one unit per day."""

import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

from dxq.errors import InputError, NotData
from dxq.settings.flows import FlowOptions
from dxq.sources.base import FlowDay, InputFile, Piece
from dxq.sources.flows.facts import PACKED_ENDING
from dxq.sources.flows.merge import COLUMNS, merge_day

_DAY_NAME = re.compile(r"(?<![a-z])day[-_]?(\d{1,4})(?!\d)", re.IGNORECASE)


@dataclass(frozen=True)
class FlowSource:
    options: FlowOptions

    @property
    def columns(self) -> Mapping[str, type]:
        return COLUMNS

    @property
    def period(self) -> str:
        return "day"

    def unit_name(self, file: InputFile) -> str:
        if numbered := _DAY_NAME.search(file.name):
            return f"day-{int(numbered[1]):02}"
        return re.sub(r"(?<=.)(\.(csv|tsv|txt|log|json|parquet|bz2|gz|xz|zst))+$", "", file.name)

    def read(self, file: InputFile, threads: int) -> Iterator[Piece]:
        from dxq.sources.flows.files import read_file  # only workers need numba and Arrow

        # A log is empty just after its rotation, but a LANL day or a packed file is a bad download.
        is_download = _DAY_NAME.search(file.name) or re.search(PACKED_ENDING, file.name)
        try:
            return read_file(file, self.options, threads)
        except NotData as empty:
            if is_download and not file.size:
                raise InputError(file.label, f"{empty.cause}. Copy or download it again") from None
            raise

    def merge(self, unit: str, pieces: Sequence[Piece], earlier: Sequence[Piece]) -> FlowDay | None:
        return merge_day(unit, pieces, earlier, self.options.bin) if pieces or earlier else None
