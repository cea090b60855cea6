"""Join the pieces of a day into its series."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from dxq.errors import InputError
from dxq.series import SECOND
from dxq.sources.base import FlowDay, Piece
from dxq.sources.flows.facts import DayFacts, facts_of, overflow
from dxq.sources.flows.repeats import Volumes, most_alike, split_copies, with_earlier

COLUMNS = {
    "coverage": float,
    "rows": int,
    "bad_rows": int,
    "missing_rows": int,
    "bin_seconds": int,
    "attribute": str,
}
WHOLE_DAY = 0.995  # the first and last flows of a whole day are seldom on the stroke of midnight

_MAX_NOTES = 4
_MAX_APART = 32


def merge_day(
    unit: str, current: Sequence[Piece], earlier: Sequence[Piece], bin: int | None
) -> FlowDay:
    kept = sorted(with_earlier(current, earlier), key=lambda piece: piece.origin)
    pieces, copies = split_copies(kept)
    facts = _joined_facts(pieces, bin)
    volumes, rows, overlapping = _add_up(pieces, facts["day"], facts["bin"])
    repeats = [
        f"{_name(copy.origin)} repeats {_name(original.origin)}" for copy, original in copies
    ]
    repeats += [f"{_name(piece.origin)} repeats flows of other files" for piece in overlapping]
    notes = [f"{repeat}: counted once" for repeat in repeats] + facts["notes"]
    notes += [
        f"{_name(piece.origin)} replaces the {_name(old)} of an earlier run"
        for piece in kept
        for old in facts_of(piece)["replaced"]
    ]
    if len(notes) > _MAX_NOTES:
        notes[_MAX_NOTES:] = [f"and {len(notes) - _MAX_NOTES} more"]
    facts["notes"] = ["; ".join(notes)] if notes else []
    facts["flags"] = sorted({*facts["flags"], *["counted_once"] * bool(repeats)})
    return _series(unit, volumes, rows, facts, kept)


def _name(path: str) -> str:
    return "/".join(path.rsplit("/", 2)[-2:])


def _joined_facts(pieces: Sequence[Piece], bin: int | None) -> DayFacts:
    each = [facts_of(piece) for piece in pieces]
    first, bin = each[0], bin or max(facts["bin"] for facts in each)
    for piece, facts in zip(pieces, each, strict=True):
        if bin % facts["bin"]:
            cause = f"holds buckets of {facts['bin']} s, so --bin must be a multiple of that"
            raise InputError(piece.origin, cause)
        if (facts["day"], facts["attribute"]) != (first["day"], first["attribute"]):
            cause = f"was made with another --timezone or --attribute than {pieces[0].origin}"
            raise InputError(piece.origin, cause)
    return DayFacts(
        day=first["day"],
        timezone=first["timezone"],
        bin=bin,
        attribute=first["attribute"],
        spans=_union([span for facts in each for span in facts["spans"]]),
        bad_rows=sum(facts["bad_rows"] for facts in each),
        missing_rows=sum(facts["missing_rows"] for facts in each),
        flags=[flag for facts in each for flag in facts["flags"]],
        notes=list(dict.fromkeys(note for facts in each for note in facts["notes"])),
    )


def _union(spans: list[list[int]]) -> list[list[int]]:
    joined: list[list[int]] = []
    for start, end in sorted(spans):
        if joined and start <= joined[-1][1]:
            joined[-1][1] = max(joined[-1][1], end)
        else:
            joined.append([start, end])
    return joined


@dataclass(frozen=True)
class _Sums:
    """A day's bytes per grain and flows per second, of one or more pieces."""

    volumes: Volumes
    flows: Volumes


def _add_up(pieces: Sequence[Piece], day: list[int], bin: int) -> tuple[Volumes, int, list[Piece]]:
    """The day's bytes per bucket, its number of flows, and the pieces that overlap others."""
    start, end = day
    grain = math.lcm(*(facts_of(piece)["bin"] for piece in pieces))  # the finest that all have

    def empty() -> _Sums:
        return _Sums(np.zeros(-((start - end) // grain), np.int64), np.zeros(end - start, np.int64))

    # Another sensor's bytes would hide an overlap in the total, so the first pieces stay apart too.
    total, apart = empty(), list[_Sums]()
    stored_rows, overlapping = 0, []
    for piece in pieces:
        first, own = _expand(piece, start, end)
        at, lead = divmod(first - start, grain)
        own = _binned(np.pad(own, (lead, 0)), grain, piece, first - lead)
        place, seconds = slice(at, at + len(own)), piece.arrays["second"] - start
        flows, rows = piece.arrays["flows"], facts_of(piece)["stored_rows"]
        alike = most_alike(own, [sums.volumes[place] for sums in (total, *apart)])
        also = []
        if alike is not None:
            repeated = (total, *apart)[alike]
            new = (own - repeated.volumes[place]).clip(0)
            rows = round(rows * new.sum(dtype=float) / own.sum(dtype=float))
            own, flows = new, (flows - repeated.flows[seconds]).clip(0)
            also = [] if repeated is total else [repeated]
            overlapping.append(piece)
        elif len(apart) < min(_MAX_APART, len(pieces) - 1):
            apart.append(empty())
            also = apart[-1:]
        for sums in (total, *also):
            sums.volumes[place] += own
            sums.flows[seconds] += flows
        _check(total.volumes[place], piece, first - lead, grain)
        stored_rows += rows
    volumes = _binned(total.volumes, bin // grain, pieces[0], start, grain)
    return volumes, int(total.flows.sum()) + stored_rows, overlapping


def _binned(volumes: Volumes, size: int, piece: Piece, first: int, grain: int = 1) -> Volumes:
    """The sums of each `size` volumes, which are of `grain` seconds from the second `first` on."""
    if size == 1:
        return volumes
    running = np.pad(volumes, (0, -len(volumes) % size)).reshape(-1, size).cumsum(axis=1)
    _check(running.min(axis=1), piece, first, size * grain)
    return running[:, -1]


def _expand(piece: Piece, start: int, end: int) -> tuple[int, Volumes]:
    """The first second with bytes, and the bytes of each second from there on."""
    seconds, steps = piece.arrays["second"], piece.arrays["step"]
    carried = facts_of(piece)["carried"]
    if not 0 <= carried < 2**63:
        raise overflow(piece.origin, start)
    first = start if carried or not len(seconds) else int(seconds[0])
    runs_on = carried + int(steps.sum()) or not len(seconds)
    volumes = np.zeros((end if runs_on else int(seconds[-1]) + 1) - first, np.int64)
    volumes[seconds - first] = steps
    volumes[:1] += carried
    _check(np.cumsum(volumes, out=volumes), piece, first)
    volumes[seconds - first] += piece.arrays["bytes"]
    _check(volumes, piece, first)
    return first, volumes


def _check(sums: Volumes, piece: Piece, first: int, bin: int = 1) -> None:
    """A sum of two numbers below 2^63 wraps to a negative one if it overflows."""
    if sums.min() < 0:
        raise overflow(piece.origin, first + int(np.argmax(sums < 0)) * bin)


def _series(
    unit: str, volumes: Volumes, rows: int, facts: DayFacts, kept: Sequence[Piece]
) -> FlowDay:
    (start, end), bin = facts["day"], facts["bin"]
    observed = np.zeros(len(volumes), bool)
    for first, last in facts["spans"]:
        observed[(first - start) // bin : (last - 1 - start) // bin + 1] = True
    steps, stored = np.flatnonzero(observed), np.flatnonzero(observed | (volumes > 0))
    coverage = len(steps) / len(observed)
    partial = coverage < WHOLE_DAY
    columns: dict[str, Any] = {**facts, "coverage": coverage, "rows": rows, "bin_seconds": bin}
    return FlowDay(
        unit,
        values=volumes[steps].astype(np.float64),
        units="bytes",
        times=(start + steps * bin) * SECOND,
        calendar="standard" if facts["timezone"] else "",
        step=bin * SECOND,
        period="day",
        per_period=(end - start) / bin,
        flags=(*["partial_day"] * partial, *facts["flags"]),
        notes=(*[f"covers {coverage:.1%} of the day"] * partial, *facts["notes"]),
        attributes={name: columns[name] for name in COLUMNS},
        skip="" if len(steps) else "no log covers this day: only flows of earlier days reach it",
        series={"second": start + stored * bin, "bytes": volumes[stored]},
        series_facts={**facts, "rows": rows},
        keep=kept,
    )
