"""The shape into which every form is read, and its regrouping into one piece per station."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dxq.errors import InputError
from dxq.settings.stations import StationOptions
from dxq.sources.base import Piece
from dxq.sources.ghcn.places import chosen_by_id
from dxq.sources.ghcn.season import in_window

MISSING = -9999
MAX_STORED = 99_999  # a value has five characters

# Bits of a reading's marks.
FLAGGED = 1  # it failed one of NOAA's quality checks
CONVERTED = 2  # it comes from inches or °F, and so is known less finely than it is stored
IMPOSSIBLE = 4  # it lies on a day that its month lacks

# Readings held before they are handed on. Regrouping them takes about 50 bytes for each.
HELD_READINGS = 4_000_000


@dataclass(frozen=True)
class Readings:
    """Values of the chosen element from some rows of one file. Missing values are left out."""

    ids: Sequence[str]  # every station in the rows, whether or not it has the element
    station: NDArray[np.integer]  # index into `ids`
    day: NDArray[np.integer]  # days since 1970-01-01
    value: NDArray[np.integer]  # in NOAA's stored units
    marks: NDArray[np.uint8]
    places: Mapping[str, Mapping[str, Any]] = field(default_factory=dict)  # by id
    remarks: Mapping[str, str] = field(default_factory=dict)  # about the file, by flag
    bad_rows: int = 0


def regroup(batches: Iterable[Readings], origin: str, options: StationOptions) -> Iterator[Piece]:
    """Give each chosen station a piece, or several where a file is too large to hold."""
    held: list[Readings] = []
    count, handed_on = 0, False
    for batch in batches:
        if count >= HELD_READINGS:
            yield from _pieces(held, origin, options)
            held, count, handed_on = [], 0, True
        held.append(batch)
        count += len(batch.day) + len(batch.ids)
    if not handed_on and not any(len(batch.ids) for batch in held):
        raise InputError(origin, "there is no sound row of data in it")
    yield from _pieces(held, origin, options)


def _pieces(held: list[Readings], origin: str, options: StationOptions) -> Iterator[Piece]:
    numbers: dict[str, int] = {}
    station = np.concatenate([_renumber(batch, numbers) for batch in held])
    day = np.concatenate([batch.day for batch in held], dtype=np.int32)
    value = np.concatenate([batch.value for batch in held], dtype=np.int32)
    marks = np.concatenate([batch.marks for batch in held])
    places = {name: place for batch in held for name, place in batch.places.items()}
    remarks = {flag: text for batch in held for flag, text in batch.remarks.items()}
    bad_rows = sum(batch.bad_rows for batch in held)

    if len(numbers) > 1:
        order = np.argsort(station, kind="stable")
        station, day, value, marks = station[order], day[order], value[order], marks[order]
    edges = np.arange(len(numbers) + 1, dtype=np.int32)
    found = np.diff(np.searchsorted(station, edges)).tolist()
    if options.months or options.years:
        wanted = in_window(day, options)
        station, day, value, marks = station[wanted], day[wanted], value[wanted], marks[wanted]
    bounds = np.searchsorted(station, edges).tolist()
    for name, number in numbers.items():
        if chosen_by_id(name, options):
            rows = slice(bounds[number], bounds[number + 1])
            # Each day is kept as the step from the one before, which packs to almost nothing.
            step = day[rows].copy()
            step[1:] -= day[rows][:-1]
            arrays = {"step": step, "value": value[rows], "marks": marks[rows]}
            facts = {"found": found[number], "bad_rows": bad_rows, "remarks": remarks}
            yield Piece(name, origin, arrays, {**places.get(name, {}), **facts})


def _renumber(batch: Readings, numbers: dict[str, int]) -> NDArray[np.int32]:
    own = [numbers.setdefault(name, len(numbers)) for name in batch.ids]
    return np.array(own, np.int32).take(batch.station)
