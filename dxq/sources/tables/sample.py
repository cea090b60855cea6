"""One unit's pieces, joined into a series."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from dxq.errors import Ambiguous, InputError
from dxq.series import Series
from dxq.settings.tables import TableOptions
from dxq.sources.base import Piece
from dxq.sources.tables.rows import NO_TIME
from dxq.sources.text.cells import shown
from dxq.sources.text.header import name_key
from dxq.timeline import with_rate

COLUMNS = {
    "column": str,
    "time_column": str,
    "n_missing": int,
    "first_time": str,
    "last_time": str,
    "per_year": float,
}
_BEYOND_CHANCE = 20  # values that two files without times must share to be copies


def join(unit: str, pieces: Sequence[Piece], options: TableOptions) -> Series:
    notes = [note for piece in pieces for note in piece.facts["notes"]]
    pieces = _without_copies(pieces, notes)
    _check_alike(unit, pieces, options)
    values = np.concatenate([piece.arrays["values"] for piece in pieces])
    times = _times(pieces, notes)
    if times is not None:
        order = np.argsort(times, kind="stable")
        values, times = values[order], times[order]
    kept, first = ~np.isnan(values), pieces[0].facts
    series = Series(
        unit,
        values,
        times,
        calendar="standard" if first["dated"] else "",
        units=options.units or max(piece.facts["units"] for piece in pieces),
        per_period=options.per_period,
        flags=("overlapping_files",) if times is not None and _overlap(pieces) else (),
        notes=tuple(dict.fromkeys(notes)),
    )
    series = with_rate(series)
    attributes = {
        "column": first["column"],
        "time_column": "" if times is None else first["time_column"],
        "n_missing": int((~kept).sum()),
        "per_year": series.per_period,
    }
    if times is not None and series.dated and kept.any():
        start, end = (str(np.datetime64(int(time), "us"))[:19] for time in times[kept][[0, -1]])
        attributes |= {"first_time": start, "last_time": end}
    return replace(series, attributes=attributes)


def _without_copies(pieces: Sequence[Piece], notes: list[str]) -> list[Piece]:
    """The same table given twice, packed and unpacked for example, counts once."""
    seen: dict[int, Piece] = {}
    kept = []
    for piece in pieces:
        content = hash(tuple(array.tobytes() for array in piece.arrays.values()))
        original = seen.setdefault(content, piece)
        telling = "times" in piece.arrays or len(piece.arrays["values"]) >= _BEYOND_CHANCE
        if original is not piece and telling:
            notes.append(f"{piece.origin} repeats {original.origin} and was counted once")
        else:
            kept.append(piece)
    return kept


def _check_alike(unit: str, pieces: Sequence[Piece], options: TableOptions) -> None:
    first = pieces[0]
    for piece in pieces[1:]:
        if options.by is None:
            cause = f"it and {first.origin} would both be the unit {shown(unit)}"
            raise InputError(
                piece.origin, f"{cause}: rename one, or run them into separate folders"
            )
        mine, theirs = piece.facts["column"], first.facts["column"]
        if mine and theirs and name_key(mine) != name_key(theirs) and options.column is None:
            cause = f"its values are {shown(mine)} and those of {first.origin} are {shown(theirs)}"
            raise Ambiguous(piece.origin, f"{cause}: choose with --column, by name or position")
    if len(units := {piece.facts["units"] for piece in pieces} - {""}) > 1 and not options.units:
        cause = f"the files of {shown(unit)} are in {' and '.join(map(shown, sorted(units)))}"
        raise Ambiguous(first.origin, f"{cause}: if these are the same, give --units")


def _times(pieces: Sequence[Piece], notes: list[str]) -> NDArray[np.int64] | None:
    """Every row's time. A row with none stays behind the row above it."""
    if len({("times" in piece.arrays, piece.facts["dated"]) for piece in pieces}) > 1:
        notes.append("not all files have dates, so the rows were kept in file order")
        return None
    if "times" not in pieces[0].arrays:
        return None
    times = np.concatenate([piece.arrays["times"] for piece in pieces])
    known = times != NO_TIME
    if known.all() or not known.any():
        return times if known.any() else None
    notes.append(f"{(~known).sum():,} of the rows have no time and took that of the row above")
    return np.asarray(times[known][np.maximum(np.cumsum(known) - 1, 0)])


def _overlap(pieces: Sequence[Piece]) -> bool:
    """Whether two files hold the same times, as exports of overlapping periods do."""
    if len(pieces) == 1:
        return False
    distinct = np.concatenate([np.unique(piece.arrays["times"]) for piece in pieces])
    distinct = distinct[distinct != NO_TIME]
    return len(np.unique(distinct)) < len(distinct)
