"""Cut a file's tally into one piece per day."""

import hashlib
import itertools
from collections import deque
from collections.abc import Iterator, Sequence
from typing import Any, cast

import numpy as np

from dxq.errors import InputError, NotData
from dxq.settings.flows import FlowOptions
from dxq.sources.base import InputFile, Piece
from dxq.sources.flows.days import Day, busy_seconds, day_of, observed_spans
from dxq.sources.flows.facts import BYTES, FLOWS, SECOND, STEP, VARIED, Facts, Table
from dxq.sources.flows.general import Spelling
from dxq.sources.flows.reader import Findings

MAX_DAYS = 4_000


def make_piece(unit: str, origin: str, table: Table, facts: Facts) -> Piece:
    columns = {"second": SECOND, "flows": FLOWS, "bytes": BYTES, "step": STEP}
    return Piece(unit, origin, {name: table[:, at].copy() for name, at in columns.items()}, facts)


def digest(tables: Sequence[Table]) -> str:
    """Equal for the same flows in any order."""
    hashes = (hashlib.sha256(table.data).digest() for table in tables)
    return hashlib.sha256(b"".join(hashes)).hexdigest()[:24]


def _is_varied(tables: Sequence[Table]) -> bool:
    samples = (table[:: 1 + len(table) // 1_000, BYTES:].ravel().tolist() for table in tables)
    return len(set(itertools.chain.from_iterable(samples))) > VARIED


def cut_into_days(
    file: InputFile,
    tables: Sequence[Table],
    findings: Findings,
    spelling: Spelling,
    options: FlowOptions,
) -> Iterator[Piece]:
    if not tables:
        if bad := findings.first_bad:
            raise InputError(file.label, f"no row can be read; {bad.cause}", bad.line)
        raise NotData(
            file.label, "holds no flows" + " with a time and bytes" * (findings.missing_rows > 0)
        )
    timezone = None if spelling.numbered else options.timezone
    # Numbered days are cut from one capture by start time, so they are not taken for logs.
    opened = 0
    for log in findings.logs[:1]:
        opened = min(log.opened(), log.opening[0] + spelling.first_duration)
    seconds, core = busy_seconds(tables)
    spans = observed_spans(seconds, core, opened, findings.logs, timezone)
    flows = {day: int(rows[:, FLOWS].sum()) for day, rows, _ in _days(tables, timezone, file.label)}
    main_day = max(flows, key=flows.__getitem__)
    name = digest(tables) if _is_varied(tables) else ""
    of_file = {"head": spelling.head, "digest": name, "file_rows": sum(flows.values())}
    for day, rows, carried in _days(tables, timezone, file.label):
        within = spans.clip(day.start, day.end)
        facts: dict[str, Any] = {
            "day": [day.start, day.end],
            "timezone": timezone,
            "bin": 1,
            "attribute": options.attribute,
            "spans": within[within[:, 0] < within[:, 1]].tolist(),
            "carried": carried,
            "stored_rows": 0,
            "replaced": [],
            "core": list(core),
            **of_file,
            **_remarks(file, findings, day, day == main_day),
        }
        yield make_piece(day.name, file.label, rows, cast(Facts, facts))


def _days(
    tables: Sequence[Table], zone: str | None, label: str
) -> Iterator[tuple[Day, Table, int]]:
    """Each day with flows or bytes, its rows, and the bytes per second that are carried into it."""
    left = deque(tables)
    carried, second = 0, int(left[0][0, SECOND])
    for _ in range(MAX_DAYS):
        day, taken = day_of(second, zone), [np.empty((0, 4), np.int64)]
        while left and left[0][0, SECOND] < day.end:
            table = left.popleft()
            taken.append(table[: np.searchsorted(table[:, SECOND], day.end)])
            if len(taken[-1]) < len(table):
                left.appendleft(table[len(taken[-1]) :])
        rows = np.concatenate(taken)
        ends_at_midnight = len(rows) == 1 and rows[0].tolist() == [day.start, 0, 0, -carried]
        if not ends_at_midnight:
            yield day, rows, carried
        if not left:
            return
        carried += int(rows[:, STEP].sum())
        second = day.end if carried else int(left[0][0, SECOND])
    raise InputError(label, f"the flows fall on more than {MAX_DAYS:,} days: split the file")


def _remarks(file: InputFile, findings: Findings, day: Day, is_main: bool) -> dict[str, Any]:
    """A row without a usable time has no day, so all count on the file's busiest."""
    flags, notes = [], list(findings.notes)
    if is_main and (bad := findings.first_bad):
        flags.append("bad_rows")
        count = f"{findings.bad_rows:,} bad row{'s' * (findings.bad_rows > 1)}"
        notes.append(f"skipped {count} in {file.name}, first at line {bad.line}")
    if findings.met_repeated_hour and day.end - day.start > 86_400:
        flags.append("repeated_hour")
        notes.append("local times in the hour that comes twice were placed by their order")
    counts = {"bad_rows": findings.bad_rows, "missing_rows": findings.missing_rows}
    return {"flags": flags, "notes": notes} | {key: n * is_main for key, n in counts.items()}
