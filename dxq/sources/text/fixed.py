"""Columns that are padded into line, where only its place tells which cell a row leaves blank."""

import re
from collections.abc import Sequence
from itertools import pairwise

import numpy as np

Extents = tuple[tuple[int, int], ...]  # each column's first character, and that after its last

_CELL = re.compile(r"[^ ]+")
_MOST_CHARACTERS = 2_000


def find_extents(lines: Sequence[str], header: str) -> Extents:
    """The columns of these rows, if each cell lies in one of its own between blank gutters."""
    text, width = "".join(lines), max(map(len, lines), default=0)
    if "  " not in text or "\t" in text or '"' in text or width > _MOST_CHARACTERS:
        return ()
    padded = "".join(line.ljust(width) for line in lines).encode("ascii", "replace")
    filled = np.frombuffer(padded, np.uint8).reshape(-1, width) != ord(" ")
    edges = np.flatnonzero(np.diff(filled.any(axis=0), prepend=False, append=False))
    starts = filled & ~np.roll(np.pad(filled, ((0, 0), (0, 1))), 1, axis=1)[:, :-1]
    if np.add.reduceat(starts, edges[::2], axis=1, dtype=np.int32).max() > 1:
        return ()
    extents = [(a, b) for a, b in edges.reshape(-1, 2).tolist()]
    # Names that stand above their columns also show those that begin blank. The rest are remarks.
    names = [name.span() for name in _CELL.finditer(header)]
    named = [next((e for e in extents if e[0] < b and a < e[1]), (a, b)) for a, b in names]
    are_apart = len(named) > 1 and all(left[1] < right[0] for left, right in pairwise(named))
    is_whole = are_apart and all(e in named or e[0] > names[-1][1] for e in extents)
    return tuple(named if is_whole else extents)


def with_blanks(line: str, extents: Extents) -> str:
    """The line with `""` for each blank cell, or as it is if its cells are not in line."""
    cells, column = ['""'] * len(extents), -1
    for cell in _CELL.finditer(line):
        start, end = cell.span()
        places = [at for at, (a, b) in enumerate(extents) if a < end and start < b]
        if not places and column >= 0 and start > extents[-1][1]:
            return " ".join([*cells, line[start:]]) if '""' in cells else line
        if len(places) != 1 or places[0] <= column:
            return line
        cells[column := places[0]] = cell[0]
    return " ".join(cells) if '""' in cells and re.search(r"\d", line) else line
