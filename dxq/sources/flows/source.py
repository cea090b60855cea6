"""Flow logs as a source: one unit per day, joined from the pieces that its files hold."""

import math
import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from dxq.errors import InputError, NotData
from dxq.series import SECOND
from dxq.settings.flows import FlowOptions
from dxq.sources.base import FlowDay, InputFile, Piece
from dxq.sources.flows.days import DAY, time_step, union, without
from dxq.sources.flows.pieces import PACKED_ENDING, DayFacts, Log, facts_of, identity, overflow
from dxq.sources.flows.repeats import Volumes, most_alike, split_copies, with_earlier

_DAY_NAME = re.compile(r"(?<![a-z])day[-_]?(\d{1,4})(?!\d)", re.IGNORECASE)
_ZEEK_REPORT = re.compile(
    r"(conn-summary|stderr|stdout|loaded_scripts)([._][\d:_+-]+)?\.log(\.\w+)?", re.IGNORECASE
)

COLUMNS = {
    "coverage": float,
    "rows": int,
    "bad_rows": int,
    "missing_rows": int,
    "bin_seconds": int,
    "attribute": str,
}
WHOLE_DAY = 0.995  # the first and last flows of a whole day are seldom exactly at midnight

_MAX_NOTES = 4
_MAX_APART = 32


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

        if _ZEEK_REPORT.fullmatch(file.name):
            raise NotData(file.label, "is one of Zeek's reports, and no log of connections")
        # A log is empty just after its rotation, but a LANL day or a packed file is a bad download.
        is_download = _DAY_NAME.search(file.name) or re.search(PACKED_ENDING, file.name)
        try:
            return read_file(file, self.options, threads)
        except NotData as empty:
            if is_download and not file.size:
                raise InputError(file.label, f"{empty.cause}. Copy or download it again") from None
            raise

    def merge(self, unit: str, pieces: Sequence[Piece], earlier: Sequence[Piece]) -> FlowDay | None:
        # Logs that a recovered series holds may be back, though nobody could name them.
        for rest in [piece for piece in earlier if facts_of(piece).get("recovered")]:
            others = [piece for piece in earlier if piece is not rest]
            known = set(map(identity, others))
            earlier = others + _less(rest, [], [p for p in pieces if identity(p) not in known])
        kept = sorted(with_earlier(pieces, earlier), key=lambda piece: piece.origin)
        return _merge(unit, kept, self.options.bin) if kept else None

    def recover(self, series_file: InputFile, counted: Sequence[Piece]) -> list[Piece]:
        """What to give `merge` as `earlier` for a day whose kept pieces are lost.

        `counted` are the pieces that its stored series is known to sum.
        """
        [series] = self.read(series_file, 1)
        parts = _less(_with(series, recovered=True), counted, [])
        return parts if len(parts) > len(counted) else []


def _merge(unit: str, kept: Sequence[Piece], bin: int | None) -> FlowDay:
    pieces, copies = split_copies(kept)
    facts = _joined_facts(pieces, bin)
    volumes, rows, overlapping = _add_up(pieces, facts["day"], facts["bin"])
    repeats = [
        f"{_name(copy.origin)} repeats {_name(original.origin)}" for copy, original in copies
    ]
    repeats += [f"{_name(piece.origin)} repeats flows of other files" for piece in overlapping]
    notes = [
        f"{_name(piece.origin)} overlaps {_name(old)}, which an earlier run read and this one did "
        "not, and both count: if it replaces that file, give --force with all the day's logs "
        f"(to a monitor, --forget {unit})"
        for piece in kept
        for old in facts_of(piece).get("overlaps", ())
    ]
    flags = ["overlapping_files"] * bool(notes) + ["counted_once"] * bool(repeats)
    notes += [f"{repeat}: counted once" for repeat in repeats] + facts["notes"]
    if not bin and any(facts_of(piece)["bin"] != facts["bin"] for piece in kept):
        notes.append(f"all is summed in buckets of {facts['bin']} s, as a stored series has them")
    notes += [
        f"{_name(piece.origin)} replaces the {_name(old)} of an earlier run"
        for piece in kept
        for old in facts_of(piece)["replaced"]
    ]
    if len(notes) > _MAX_NOTES:
        notes[_MAX_NOTES:] = [f"and {len(notes) - _MAX_NOTES} more"]
    facts["notes"] = ["; ".join(notes)] if notes else []
    facts["flags"] = sorted({*facts["flags"], *flags})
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
    busy = [piece.arrays["second"][piece.arrays["flows"] > 0] for piece in pieces]
    busy += [np.unique(np.concatenate(busy))] if len(busy) > 1 else []
    resolution = max(*(facts.get("resolution", 1) for facts in each), *map(time_step, busy))
    lost = union(span for facts in each for span in facts.get("lost", ()))
    # A bucket that has lost some of its records would be too low.
    start = first["day"][0]
    holes = union([a - (a - start) % bin, b + (start - b) % bin] for a, b in lost)
    # Between two records of a log that writes one per interval, no time is missing.
    spans = union((span for facts in each for span in facts["spans"]), resolution - 1)
    return DayFacts(
        day=first["day"],
        timezone=first["timezone"],
        bin=bin,
        attribute=first["attribute"],
        spans=without(spans, holes),
        bad_rows=sum(facts["bad_rows"] for facts in each),
        missing_rows=sum(facts["missing_rows"] for facts in each),
        flags=[flag for facts in each for flag in facts["flags"]],
        notes=list(dict.fromkeys(note for facts in each for note in facts["notes"])),
        lost=lost,
        resolution=resolution,
        read_as=sorted({text for facts in each for text in facts.get("read_as", ())}),
        logs=dict(
            sorted({k: log for piece in pieces for k, log in _logs_in(piece).items()}.items())
        ),
    )


def _logs_in(piece: Piece) -> dict[str, Log]:
    facts, arrays = facts_of(piece), piece.arrays
    rows, last = int(arrays["flows"].sum()), int(arrays["second"].max(initial=0))
    return facts.get("logs") or {identity(piece): Log(head=facts["head"], last=last, rows=rows)}


def _less(series: Piece, counted: Sequence[Piece], others: Sequence[Piece]) -> list[Piece]:
    """Split a recovered series into the pieces that it sums, of those given, and the rest.

    A series names its logs, which tells those among `others` that it sums, or summed before they
    grew. Where it is too old for that, it is taken to sum each that fits inside it.
    """
    facts = facts_of(series)
    (start, end), bin, named = facts["day"], facts["bin"], facts.get("logs")

    def sums(pieces: Sequence[Piece]) -> tuple[Volumes, int]:
        if not pieces:
            return np.zeros(-((start - end) // bin), np.int64), 0
        return _add_up(split_copies(pieces)[0], facts["day"], bin)[:2]

    volumes, rows = sums([series])
    others = [piece for piece in others if bin % facts_of(piece)["bin"] == 0]
    if named is None:
        guessed = [piece for piece in others if (sums([piece])[0] <= volumes).all()]
        inside, logs = [*counted, *guessed], {}
    else:
        guessed, logs = [], dict(named)
        inside = [*counted, *(piece for piece in others if identity(piece) in named)]
    for key in (key for piece in inside for key in _logs_in(piece)):
        logs.pop(key, None)
    taken, taken_rows = sums(inside)
    heads, known = {log["head"]: key for key, log in logs.items()}, set(map(identity, inside))
    for piece in others:
        if identity(piece) not in known and (grown := heads.pop(facts_of(piece)["head"], None)):
            log = logs.pop(grown)
            until = (log["last"] - start) // bin + 1
            taken[:until] += sums([piece])[0][:until]
            taken_rows += log["rows"]
            guessed.append(piece)
    if not inside and not guessed:
        return [series if counted or not others else _with(series, logs=logs)]

    volumes = (volumes - taken).clip(0)
    busy = np.flatnonzero(volumes)
    seconds, parts = start + busy * bin, split_copies([*inside, *guessed])[0]
    explained = _joined_facts(parts, bin)
    spans = without(facts["spans"], explained["spans"])
    if (named and not logs) or not (len(busy) or spans or logs):
        return [*inside, *guessed]
    core = seconds[[0, -1]].tolist() if len(busy) else facts["core"]
    if len(busy):
        spans = union(
            spans + without(facts["spans"], [[start - 1, core[0]], [core[1] + 1, end + 1]])
        )
    said = "; ".join(explained["notes"]).split("; ")
    notes = [note for text in facts["notes"] for note in text.split("; ") if note not in said]
    doubts = [piece for piece in guessed if volumes[sums([piece])[0] > 0].any()]
    notes += [
        f"the day was rebuilt from its series, taken to hold {_name(piece.origin)}: to be sure, "
        "give --force with all the day's logs"
        for piece in doubts[:1]
    ]
    none = np.zeros(len(busy), np.int64)
    rest = _with(
        replace(
            series, arrays={"second": seconds, "flows": none, "bytes": volumes[busy], "step": none}
        ),
        logs=logs,
        spans=spans,
        core=core,
        notes=notes,
        flags=[*facts["flags"], *["overlapping_files"] * bool(doubts)],
        stored_rows=max(0, rows - taken_rows),
        bad_rows=max(0, facts["bad_rows"] - explained["bad_rows"]),
        missing_rows=max(0, facts["missing_rows"] - explained["missing_rows"]),
    )
    return [rest, *inside, *guessed]


def _with(piece: Piece, **facts: object) -> Piece:
    return replace(piece, facts={**piece.facts, **facts})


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
        if not (len(piece.arrays["second"]) or facts_of(piece)["carried"]):
            stored_rows += facts_of(piece)["stored_rows"]
            continue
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
    remarks = {}
    if coverage < WHOLE_DAY:
        remarks["partial_day"] = f"covers {coverage:.1%} of the day"
    if lost := sum(last - first for first, last in facts["lost"]):
        remarks["records_lost"] = f"{lost:,} s are left out, for which the log lost records"
    if bin < 0.98 * (resolution := facts["resolution"]):  # a poll may come a little late
        enough = next(n for n in range(bin, DAY + 1) if DAY % n == 0 and n >= 0.98 * resolution)
        remarks["bin_too_fine"] = (
            f"the log resolves only {resolution:,} s, so its {bin} s buckets are not real "
            f"traffic: give --bin {enough}"
        )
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
        flags=(*remarks, *facts["flags"]),
        notes=(*remarks.values(), *facts["notes"]),
        attributes={name: columns[name] for name in COLUMNS},
        skip=""
        if len(steps) or lost
        else "no log covers this day: only flows of earlier days reach it",
        series={"second": start + stored * bin, "bytes": volumes[stored]},
        series_facts={**facts, "rows": rows},
        keep=kept,
    )
