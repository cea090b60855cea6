"""Which pieces of a day hold the same flows as others."""

import re
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from dxq.sources.base import Piece
from dxq.sources.flows.pieces import PACKED_ENDING, VARIED, facts_of, identity

Volumes = NDArray[np.int64]


def with_earlier(current: Sequence[Piece], earlier: Sequence[Piece]) -> list[Piece]:
    """The current pieces, and those of an earlier run whose files are gone without a successor."""
    before = {identity(piece): piece for piece in earlier}
    now = [(identity(piece), piece) for piece in current]
    replaced, overlaps = defaultdict[str, list[str]](list), defaultdict[str, list[str]](list)
    present = {key for key, _ in now}
    # A file that was there before is no successor, but from another sensor.
    new = [(key, piece) for key, piece in now if key not in before]
    kept = []
    for old in earlier:
        if identity(old) in present or any(_grew_into(old, piece) for _, piece in new):
            continue
        if correction := next((pair for pair in new if _corrects(pair[1], old)), None):
            # A file that changed in place needs no word, and must equal a fresh run of it.
            replaced[correction[0]] += [old.origin] * (_path(old) != _path(correction[1]))
        elif not _was_misread(old):
            kept.append(old)
            if rival := next((key for key, piece in new if _may_correct(piece, old)), None):
                overlaps[rival].append(old.origin)
    gone = {piece.origin for piece in kept}
    for key, piece in now:
        was = facts_of(before.get(key, piece))
        doubts = [old for old in (*was.get("overlaps", ()), *overlaps[key]) if old in gone]
        history = {"replaced": was["replaced"] + replaced[key], "overlaps": doubts}
        kept.append(replace(piece, facts={**piece.facts, **history}))
    return kept


def split_copies(pieces: Sequence[Piece]) -> tuple[list[Piece], list[tuple[Piece, Piece]]]:
    """The originals, longest file first, and each copy with its original."""
    originals: list[Piece] = []
    copies = []
    alike: dict[str, list[Piece]] = defaultdict(list)
    summed = {key: piece for piece in pieces for key in facts_of(piece).get("logs", ())}
    for piece in sorted(pieces, key=_longest_first):
        head, digest = facts_of(piece)["head"], facts_of(piece)["digest"]
        longer = [other for other in alike[head] if _is_part_of(piece, other)]
        found = (alike[digest] if digest else []) or longer
        if summed and (series := summed.get(identity(piece))):
            found = [series]
        if found and (len(piece.arrays["second"]) or digest):  # or it only marks time without flows
            copies.append((piece, found[0]))
            continue
        originals.append(piece)
        for key in {head, digest}:
            alike[key].append(piece)
    return originals, copies


def most_alike(own: Volumes, others: Sequence[Volumes]) -> int | None:
    """Which of the others holds most of the same flows, as exports that overlap do, if any."""
    busy = np.flatnonzero(own)
    shared = [_shared_seconds(own, other, busy) for other in others]
    return int(np.argmax(shared)) if any(shared) else None


def _shared_seconds(own: Volumes, other: Volumes, busy: NDArray[np.intp]) -> int:
    equal = busy[own[busy] == other[busy]]
    if len(set(own[equal].tolist())) < VARIED:
        return 0
    both = np.count_nonzero(other[busy])
    # Quiet sensors seldom meet in a second but for the few flows that both see, so seconds in
    # which one has no bytes count too. The middle half leaves out flows that were logged late.
    quarter = len(equal) // 4
    middle = slice(equal[quarter], equal[-1 - quarter] + 1)
    quieter = min(np.count_nonzero(own[middle]), np.count_nonzero(other[middle]))
    return len(equal) if 2 * len(equal) > both and 2 * (len(equal) - 2 * quarter) > quieter else 0


def _longest_first(piece: Piece) -> tuple[int, float, str]:
    return -facts_of(piece)["file_rows"], -piece.arrays["bytes"].sum(dtype=float), piece.origin


def _path(piece: Piece) -> str:
    return re.sub(PACKED_ENDING, "", piece.origin)


def _grew_into(old: Piece, new: Piece) -> bool:
    was, now = facts_of(old), facts_of(new)
    longer = was["head"] == now["head"] and was["file_rows"] < now["file_rows"]
    return longer and _is_part_of(old, new)


def _corrects(new: Piece, old: Piece) -> bool:
    """Whether a file is another version of an earlier one, and not the next log or sensor's."""
    was, now = facts_of(old), facts_of(new)
    old_path, new_path = _path(old), _path(new)
    same_name = old_path.rpartition("/")[2] == new_path.rpartition("/")[2]
    if was["head"] == now["head"] and _is_part_of(old, new):
        return True
    # Counters of different links have their times in common, and often a first row of 0.
    elsewhere = old_path != new_path
    if elsewhere and was["timezone"] is not None and _is_regular(old):
        return False
    if was["head"] == now["head"] and (same_name or _has_same_times(old, new)):
        return True
    (first, last), (start, end) = was["core"], now["core"]
    if not same_name or 2 * (min(last, end) + 1 - max(first, start)) < last + 1 - first:
        return False
    # Sensors write logs of one name to folders of their own. A numbered day has no such twins.
    return not elsewhere or was["timezone"] is None or _has_same_times(old, new)


def _may_correct(new: Piece, old: Piece) -> bool:
    """Whether a file covers the time of an earlier one. It may also be another sensor's."""
    (first, last), (start, end) = facts_of(old)["core"], facts_of(new)["core"]
    shared = min(last, end) + 1 - max(first, start)
    if 2 * shared <= min(last - first, end - start) + 1:
        return False
    if any(identity(a) in facts_of(b).get("logs", ()) for a, b in ((old, new), (new, old))):
        return False
    has_bytes = old.arrays["bytes"].any() and new.arrays["bytes"].any()
    return bool(has_bytes) and not (old.arrays["flows"].any() and _is_part_of(old, new))


def _was_misread(piece: Piece) -> bool:
    """Whether it is Zeek's log of transferred files, which dxq once took for flows."""
    is_old = "resolution" not in piece.facts
    return is_old and bool(re.search(r"/files(\.[\d:_-]+)?\.log$", _path(piece)))


def _is_regular(piece: Piece) -> bool:
    """Whether nine in ten of its rows come at one interval, as a counter's readings do."""
    busy = piece.arrays["flows"] > 0
    intervals, flows = np.diff(piece.arrays["second"][busy]), piece.arrays["flows"][busy]
    return len(intervals) >= VARIED and all(
        np.unique(values, return_counts=True)[1].max() >= 0.9 * len(values)
        for values in (intervals, flows)
    )


def _has_same_times(old: Piece, new: Piece) -> bool:
    """Whether nine in ten of the old piece's seconds have as many flows in the new."""
    mine, theirs = old.arrays, new.arrays
    _, here, there = np.intersect1d(mine["second"], theirs["second"], True, True)
    return int((mine["flows"][here] == theirs["flows"][there]).sum()) > 0.9 * len(mine["second"])


def _is_part_of(piece: Piece, longer: Piece) -> bool:
    """Whether the longer has all its flows, by count, and their bytes where it has no more."""
    mine, theirs = piece.arrays, longer.arrays
    busy = np.flatnonzero(mine["flows"])
    _, here, there = np.intersect1d(mine["second"][busy], theirs["second"], True, True)
    more = theirs["flows"][there] - mine["flows"][busy[here]]
    if len(here) < len(busy) or (more < 0).any():
        return False
    extra = theirs["bytes"][there] - mine["bytes"][busy]
    if (extra < 0).any():
        return False
    differing = np.count_nonzero(extra[more == 0])
    if facts_of(piece)["attribute"] == "spread":  # the ends of other flows fall in these seconds
        return bool(2 * differing <= np.count_nonzero(more == 0))
    return bool(differing <= 1)  # the last row may have been cut as it was written
