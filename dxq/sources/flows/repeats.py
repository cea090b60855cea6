"""Which pieces of a day hold the same flows as others."""

from collections import defaultdict
from collections.abc import Sequence

import numpy as np

from dxq.sources.base import Piece
from dxq.sources.flows.facts import facts_of


def still_valid(earlier: Sequence[Piece], current: Sequence[Piece]) -> list[Piece]:
    """The pieces of an earlier run whose files are gone, and have no successor."""
    known = {_identity(piece) for piece in earlier}
    new = [piece for piece in current if _identity(piece) not in known]
    present = {_identity(piece) for piece in current}
    return [
        piece
        for piece in earlier
        if _identity(piece) not in present and not _is_superseded(piece, new)
    ]


def split_copies(pieces: Sequence[Piece]) -> tuple[list[Piece], list[tuple[Piece, Piece]]]:
    """The originals, longest file first, and each copy with its original."""
    originals: list[Piece] = []
    copies = []
    alike: dict[str, list[Piece]] = defaultdict(list)
    for piece in sorted(pieces, key=lambda piece: (-facts_of(piece)["file_rows"], piece.origin)):
        head, digest = facts_of(piece)["head"], facts_of(piece)["digest"]
        longer = [other for other in alike[head] if _is_part_of(piece, other)]
        if found := (alike[digest] if digest else []) or longer:
            copies.append((piece, found[0]))
            continue
        originals.append(piece)
        for key in {head, digest}:
            alike[key].append(piece)
    return originals, copies


def _identity(piece: Piece) -> tuple[object, ...]:
    facts = facts_of(piece)
    return facts["head"], facts["digest"], facts["file_rows"], piece.arrays["bytes"].tobytes()


def _is_superseded(old: Piece, new: Sequence[Piece]) -> bool:
    """Whether the file has grown or was corrected, under its own name or under others.

    Only new files count: one that was there before is from another sensor.
    """
    same_name = [piece for piece in new if piece.origin == old.origin]
    same_start = [piece for piece in new if facts_of(piece)["head"] == facts_of(old)["head"]]
    grown = any(_is_part_of(old, piece) for piece in same_start)
    corrected = any(piece.origin == old.origin for piece in same_start)
    return grown or corrected or _covered(old, same_name) >= 0.5 or _covered(old, new) >= 0.8


def _covered(old: Piece, new: Sequence[Piece]) -> float:
    """The share of the old file's core span that lies in those of the new files."""
    first, last = facts_of(old)["core"]
    covered, reached = 0, first
    for start, end in sorted(facts_of(piece)["core"] for piece in new):
        covered += max(0, min(end, last) + 1 - max(start, reached))
        reached = max(reached, end + 1)
    return covered / (last + 1 - first)


def _is_part_of(piece: Piece, longer: Piece) -> bool:
    """Whether the longer has all its flows, by count, and mostly their bytes where no more."""
    mine, theirs = piece.arrays, longer.arrays
    busy = np.flatnonzero(mine["flows"])
    _, here, there = np.intersect1d(mine["second"][busy], theirs["second"], True, True)
    more = theirs["flows"][there] - mine["flows"][busy[here]]
    if len(here) < len(busy) or (more < 0).any():
        return False
    same = (theirs["bytes"][there] == mine["bytes"][busy])[more == 0]
    return 2 * int(same.sum()) >= len(same)
