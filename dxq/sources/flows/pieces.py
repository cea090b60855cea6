"""Cut a file's tally into one piece per day."""

import hashlib
from collections.abc import Iterator
from typing import Any, cast

import numpy as np

from dxq.errors import InputError, NotData
from dxq.settings.flows import FlowOptions
from dxq.sources.base import InputFile, Piece
from dxq.sources.flows.days import Day, day_of
from dxq.sources.flows.facts import VARIED, Facts
from dxq.sources.flows.reader import Findings
from dxq.sources.flows.spans import core_span, observed_spans
from dxq.sources.flows.spelling import Spelling
from dxq.sources.flows.tally import BYTES, FLOWS, SECOND, STEP, Table

MAX_DAYS = 4_000


def make_piece(unit: str, origin: str, table: Table, facts: Facts) -> Piece:
    columns = {"second": SECOND, "flows": FLOWS, "bytes": BYTES, "step": STEP}
    return Piece(unit, origin, {name: table[:, at].copy() for name, at in columns.items()}, facts)


def digest(table: Table) -> str:
    """Equal for the same flows in any order."""
    return hashlib.sha256(table.data).hexdigest()[:24]


def cut_into_days(
    file: InputFile, table: Table, findings: Findings, spelling: Spelling, options: FlowOptions
) -> Iterator[Piece]:
    if findings.first_second is None:
        if bad := findings.first_bad:
            raise InputError(file.label, f"no row can be read; {bad.cause}", bad.line)
        raise NotData(
            file.label, "holds no flows" + " with a time and bytes" * (findings.missing_rows > 0)
        )
    timezone = None if spelling.numbered else options.timezone
    busy = table[:, FLOWS] > 0
    seconds, flows = table[busy, SECOND], table[busy, FLOWS]
    core = core_span(seconds, flows)
    # LANL's files are cut by start time, so none holds flows from before it began.
    opened = 0 if spelling.numbered else findings.first_second + spelling.first_duration
    spans = observed_spans(seconds, core, opened, findings.seams, timezone)
    days = list(_days(table, timezone, file.label))
    main_day = max(days, key=lambda entry: int(entry[1][:, FLOWS].sum()))[0]
    sums = table[:: 1 + len(table) // 1_000, BYTES:]
    name = digest(table) if len(set(sums.ravel().tolist())) > VARIED else ""
    of_file = {"head": spelling.head, "digest": name, "file_rows": int(flows.sum())}
    for day, rows, carried in days:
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


def _days(table: Table, timezone: str | None, label: str) -> Iterator[tuple[Day, Table, int]]:
    """Each day with flows or bytes, its rows, and the bytes per second that are carried into it."""
    seconds = np.ascontiguousarray(table[:, SECOND])
    at, carried, second = 0, 0, int(seconds[0])
    for _ in range(MAX_DAYS):
        day = day_of(second, timezone)
        rows = table[at : np.searchsorted(seconds, day.end)]
        ends_at_midnight = len(rows) == 1 and rows[0].tolist() == [day.start, 0, 0, -carried]
        if not ends_at_midnight:
            yield day, rows, carried
        at, carried = at + len(rows), carried + int(rows[:, STEP].sum())
        if at == len(table):
            return
        second = day.end if carried else int(seconds[at])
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
