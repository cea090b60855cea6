"""What is known of a day's pieces besides their sums."""

from typing import cast

import numpy as np
from numpy.typing import NDArray
from typing_extensions import TypedDict  # pydantic checks no other before Python 3.12

from dxq.errors import InputError
from dxq.sources.base import Piece

Table = NDArray[np.int64]  # sums per second: see the tally
SECOND, FLOWS, BYTES, STEP = range(4)

PACKED_ENDING = r"\.(bz2|gz|xz|zst)$"
VARIED = 10  # so many different sums agree only if they are of the same flows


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


class Facts(DayFacts):
    """A piece's facts. Its arrays are the columns of the tally."""

    carried: int  # the sum of the steps before midnight
    stored_rows: int  # the flows behind a stored series, which does not know their seconds
    replaced: list[str]  # the other files, of earlier runs, that this one corrected
    # These tell the file, whatever its name and packing:
    head: str  # a digest of its first record
    digest: str  # of its sums, or empty where those could equal another file's by chance
    file_rows: int
    core: list[int]  # the first and last second of the bulk of its flows


def facts_of(piece: Piece) -> Facts:
    return cast(Facts, piece.facts)


def overflow(label: str, second: int) -> InputError:
    return InputError(label, f"the bytes at time {second} add up to more than 2^63, an overflow")
