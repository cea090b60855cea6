"""What one file holds of one day: its sums per second, and the facts that go with them.

Pieces and series outlive a release, so a fact that was added later may be absent.
"""

import hashlib
from collections.abc import Sequence
from typing import NotRequired, cast

import numpy as np
from numpy.typing import NDArray
from typing_extensions import TypedDict  # pydantic checks no other before Python 3.12

from dxq.errors import InputError
from dxq.sources.base import Piece

Table = NDArray[np.int64]  # sums per second: see the tally
SECOND, FLOWS, BYTES, STEP = range(4)

PACKED_ENDING = r"\.(bz2|gz|xz|zst)$"
VARIED = 10  # so many different sums agree only if they are of the same flows


class Log(TypedDict):
    """One of the logs that a series sums."""

    head: str
    last: int  # its last second in the day
    rows: int


class DayFacts(TypedDict):
    """What describes a day's volumes. A stored series has the same."""

    day: list[int]  # its first second, and that of the next day
    timezone: str | None
    bin: int
    attribute: str
    spans: list[list[int]]  # the observed time, as starts and exclusive ends
    bad_rows: int
    missing_rows: int
    flags: list[str]
    notes: list[str]
    lost: NotRequired[list[list[int]]]  # spans for which a log says that records are missing
    resolution: NotRequired[int]  # the seconds within which a log cannot place its bytes
    read_as: NotRequired[list[str]]  # each format and its columns
    logs: NotRequired[dict[str, Log]]  # of a series, by `identity`


class Facts(DayFacts):
    """A piece's facts. Its arrays are the columns of the tally."""

    carried: int  # the sum of the steps before midnight
    stored_rows: int  # the flows behind a stored series, which does not know their seconds
    replaced: list[str]  # the other files, of earlier runs, that this one corrected
    overlaps: NotRequired[list[str]]  # those that it may have corrected, and that still count
    recovered: NotRequired[bool]  # it is what a stored series holds beyond the other pieces
    # These identify the file, whatever its name and packing:
    head: str  # a digest of its first record
    digest: str  # of its sums, or empty where those could equal another file's by chance
    file_rows: int
    core: list[int]  # the first and last second of the bulk of its flows


def facts_of(piece: Piece) -> Facts:
    return cast(Facts, piece.facts)


def identity(piece: Piece) -> str:
    """Equal for the same log's part of a day, whatever its name and packing."""
    facts = facts_of(piece)
    of_file = ascii([facts["head"], facts["digest"], facts["file_rows"]]).encode()
    return hashlib.sha256(of_file + piece.arrays["bytes"].tobytes()).hexdigest()[:24]


def overflow(label: str, second: int) -> InputError:
    return InputError(label, f"the bytes at time {second} add up to more than 2^63, an overflow")


def make_piece(unit: str, origin: str, table: Table, facts: Facts) -> Piece:
    columns = {"second": SECOND, "flows": FLOWS, "bytes": BYTES, "step": STEP}
    return Piece(unit, origin, {name: table[:, at].copy() for name, at in columns.items()}, facts)


def digest(tables: Sequence[Table]) -> str:
    """Equal for the same flows in any order."""
    hashes = (hashlib.sha256(table.data).digest() for table in tables)
    return hashlib.sha256(b"".join(hashes)).hexdigest()[:24]
