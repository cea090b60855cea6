"""From a unit's stored pieces to its sample."""

from dataclasses import dataclass
from urllib.parse import quote, unquote

from dxq.batch import pieces
from dxq.batch.ledger import Unit
from dxq.errors import DxqError
from dxq.series import Series
from dxq.sources.base import FlowDay, Source
from dxq.store import names
from dxq.store.folder import ResultFolder


@dataclass(frozen=True)
class Sampler:
    """Runs on a worker.

    Flow logs are rotated away, so the pieces of a day are also kept under the day's own name. A
    later file then adds to the day, and a new question needs no flow file at all.
    """

    source: Source
    folder: ResultFolder
    key: str  # stands for the reading settings
    afresh: bool = False  # a unit that is in this run's files consists of those alone

    def sample(self, unit: Unit) -> Series | None:
        current = [pieces.load(self.folder, stored) for stored in unit.pieces]
        if error := next((piece.error for piece in current if piece.error), ""):
            raise DxqError(error)
        name = self._kept(unit.name)
        kept = pieces.locate_all(name, pieces.read_index(self.folder, name) or ())
        forget = self.afresh and current
        earlier = [] if forget else [pieces.load(self.folder, stored) for stored in kept]
        return self.source.merge(unit.name, current, earlier)

    def keep(self, unit: str, sample: Series) -> None:
        if isinstance(sample, FlowDay) and sample.keep:
            pieces.store(self.folder, self._kept(unit), sample.keep)

    def _kept(self, unit: str) -> str:
        return f"{_kept_folder(self.key)}/{quote(unit, safe='')}"


def kept_units(folder: ResultFolder, key: str) -> list[str]:
    return [unquote(name) for name in folder.listing(_kept_folder(key))]


def _kept_folder(key: str) -> str:
    return f"{names.WORK}/kept/{key}"
