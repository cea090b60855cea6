"""Read one file into pieces of days: a log as text or Parquet, or a stored series."""

import io
import itertools
import json
import re
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import IO, Any, cast

import numpy as np
import pyarrow as pa
import pyarrow.csv
import pyarrow.parquet as pq
from numpy.typing import ArrayLike
from pydantic import TypeAdapter

from dxq.errors import InputError, NotData
from dxq.settings.flows import FlowOptions
from dxq.sources.base import InputFile, Piece
from dxq.sources.flows.days import Day, busy_seconds, day_of, observed_spans, union
from dxq.sources.flows.extras import NeedsAll, Watch
from dxq.sources.flows.formats import choose_columns
from dxq.sources.flows.general import SKIPPED_TOTALS, Spelling, find_spelling
from dxq.sources.flows.layout import Layout, one_record_to_a_line, recognise
from dxq.sources.flows.pieces import (
    BYTES,
    FLOWS,
    SECOND,
    STEP,
    VARIED,
    Facts,
    Table,
    digest,
    make_piece,
)
from dxq.sources.flows.reader import (
    BlockReader,
    Findings,
    NeedsOrder,
    read_in_order,
    read_ranges,
    suits_ranges,
)
from dxq.sources.flows.tally import Tally
from dxq.sources.streams import Chunks, chunk_stream, open_stored, open_stream, reading
from dxq.sources.text.decoding import Text, count_byte
from dxq.store.names import SERIES_FACTS

_PARQUET = b"PAR1"
_BINARY_LOGS = {
    b"\x0c\xa5": "an nfcapd file: convert it with `nfdump -r FILE -o csv`",
    b"\x83\x10\x00\x20": "an Argus file: convert it with `ra -r FILE -u -c ,`",
    **dict.fromkeys(
        (b"\xd4\xc3\xb2\xa1", b"\x4d\x3c\xb2\xa1", b"\x0a\x0d\x0d\x0a"),
        "a packet capture: make flows of it with Zeek, Argus or nfpcapd",
    ),
}

MAX_DAYS = 4_000
_TOO_MANY_DAYS = f"the flows fall on more than {MAX_DAYS:,} days: split the file"


def read_file(file: InputFile, options: FlowOptions, threads: int) -> Iterator[Piece]:
    try:
        return _read(file, options, threads, hold=False)
    except NeedsAll:
        return _read(file, options, threads, hold=True)


def _read(file: InputFile, options: FlowOptions, threads: int, hold: bool) -> Iterator[Piece]:
    with open_stream(file, threads) as unpacked:
        stream: Any = _LineCounter(unpacked)
        start = stream.peek()
        for magic, remedy in _BINARY_LOGS.items():
            if start.startswith(magic):
                raise InputError(file.label, f"this is {remedy}")
        if start.startswith(_PARQUET):
            return _read_parquet(file, options, hold)
        stored = Text(stream, file.label, options.encoding)
        text = one_record_to_a_line(stored)
        layout = recognise(text, options)
        in_place = text is stored and not hold and suits_ranges(file, text)
        return _read_text(file, options, text, layout, threads * in_place, hold)


def _read_parquet(file: InputFile, options: FlowOptions, hold: bool) -> Iterator[Piece]:
    with _open_parquet(file) as table:
        if _is_series(table):
            return iter([series_piece(table, options, file.label)])
        layout, stream = _as_text(table, options, file.label)
        try:
            return _read_text(file, options, Text(stream, file.label), layout, 0, hold)
        except InputError as error:
            if error.line is None:
                raise
            raise type(error)(file.label, f"row {error.line}: {error.cause}") from None


def _read_text(
    file: InputFile,
    options: FlowOptions,
    text: Text,
    layout: Layout,
    range_threads: int,
    hold: bool,
) -> Iterator[Piece]:
    """Read by ranges on so many threads, or in order if that is 0."""
    spelling = find_spelling(text, layout, options)
    tally = Tally(file.label, options.attribute == "spread")
    watch = Watch(file.label, hold, layout.columns.format.name)

    def new_reader(layout: Layout) -> BlockReader:
        return BlockReader(file.label, layout, spelling, options, tally, watch)

    def closing(tail: bytes) -> tuple[int, list[str]]:
        return layout.closing(text.head, tail, options)

    if not range_threads:
        findings = read_in_order(text, new_reader(layout), closing)
    else:
        try:
            findings = read_ranges(file, layout, new_reader, closing, range_threads)
        except NeedsOrder:
            return _read_text(file, options, text, layout, 0, hold)
    if hold:
        flows, totals = watch.without_totals()
        tally.add(*flows)
        findings.notes = findings.notes + [SKIPPED_TOTALS] * bool(totals)
    else:
        watch.check()
    findings.repeated = watch.repeated()
    findings.read_as = layout.columns.describe()
    findings.notes = findings.notes + layout.columns.caveats(options)
    return cut_into_days(file, tally.finish(), findings, spelling, options)


class _LineCounter:
    """Adds to a stream's error the line at which the text breaks off."""

    def __init__(self, stream: io.BufferedReader) -> None:
        self._stream, self._line = stream, 1

    def peek(self) -> bytes:
        return self._placed(self._stream.peek, 1)

    def read(self, size: int) -> bytes:
        data = self._placed(self._stream.read1, size)
        self._line += count_byte(data, "\n")
        return data

    def _placed(self, read: Callable[[int], bytes], size: int) -> bytes:
        try:
            return read(size)
        except InputError as error:
            raise InputError(error.file, error.cause, self._line) from None


@contextmanager
def _open_parquet(file: InputFile) -> Iterator[pq.ParquetFile]:
    with open_stored(file) as stored:
        with reading(file.label, "Parquet"):
            parquet = pq.ParquetFile(stored, buffer_size=1 << 20, pre_buffer=False)
        yield parquet


def _is_series(parquet: pq.ParquetFile) -> bool:
    return SERIES_FACTS.encode() in (parquet.metadata.metadata or {})


def _as_text(parquet: pq.ParquetFile, options: FlowOptions, label: str) -> tuple[Layout, IO[bytes]]:
    """The columns in use as CSV, a line to a row, so that all flows pass the same checks."""
    with reading(label, "Parquet"):
        whole = choose_columns(
            parquet.schema_arrow.names, options, label, rows=_first_times(parquet)
        )
    others = {role: getattr(whole, role) for role in ("length", "protocol", "log", "date")}
    used = sorted({whole.time, *whole.sizes, *others.values()} - {None})
    places: dict[str, Any] = {role: used.index(at) for role, at in others.items() if at is not None}
    used += [] if whole.status is None else [whole.status]
    names = [name for at, name in enumerate(whole.names) if at in used and at != whole.status]
    names += [] if whole.status is None else [whole.names[whole.status]]
    columns = replace(
        whole,
        names=tuple(names),
        time=used.index(whole.time),
        sizes=tuple(map(used.index, whole.sizes)),
        **places,
        status=None if whole.status is None else len(used) - 1,
    )
    return Layout(columns, ",", added=int(whole.status is not None)), chunk_stream(
        _csv(parquet, names), label, "Parquet"
    )


def _first_times(parquet: pq.ParquetFile) -> list[list[str]]:
    """The first row's cells, of the columns that may hold a date or a time of day."""
    names = parquet.schema_arrow.names
    wanted = [name for name in names if re.search("(?i)dat|day|time|zeit|clock", name)]
    first = (
        next(parquet.iter_batches(1, columns=wanted, use_threads=False), None)
        if len(wanted) > 1
        else None
    )
    rows = first.to_pylist() if first else []
    return [[str(row.get(name, "")) for name in names] for row in rows]


def _csv(parquet: pq.ParquetFile, names: list[str]) -> Chunks:
    for batch in parquet.iter_batches(columns=names, use_threads=False):
        sink = pa.BufferOutputStream()
        table = pa.table([_writable(batch.column(name)) for name in names], names)
        pyarrow.csv.write_csv(table, sink, pyarrow.csv.WriteOptions(include_header=False))
        yield sink.getvalue().to_pybytes()


def _writable(column: pa.Array) -> pa.Array:
    """The column in a type that Arrow writes exactly, and quickly."""
    kind = column.type
    if pa.types.is_timestamp(kind) and kind.tz:
        return column.cast(pa.timestamp("us", "UTC"), safe=False)
    if pa.types.is_duration(kind):
        micros = column.cast(pa.duration("us"), safe=False).cast(pa.int64())
        return pa.array(micros.to_numpy(zero_copy_only=False) / 1e6)
    if pa.types.is_floating(kind):
        try:
            return column.cast(pa.int64())
        except pa.ArrowInvalid:
            return column.cast(pa.float64())
    return column


def series_piece(parquet: pq.ParquetFile, options: FlowOptions, label: str) -> Piece:
    with reading(label, "series"):
        stored = json.loads(parquet.metadata.metadata[SERIES_FACTS.encode()])
        columns = parquet.read(["second", "bytes"], use_threads=False)
        table = np.zeros((columns.num_rows, 4), np.int64)
        for at, name in ((SECOND, "second"), (BYTES, "bytes")):
            table[:, at] = columns[name].cast(pa.int64()).to_numpy()
        seconds, name = table[:, SECOND], digest([table])
        of_file = {"head": name, "digest": name, "file_rows": 0, "stored_rows": stored["rows"]}
        core = [int(seconds[0]), int(seconds[-1])] if len(seconds) else stored["day"]
        facts = TypeAdapter(Facts).validate_python(
            {**stored, **of_file, "core": core, "carried": 0, "replaced": []}
        )
        day = day_of(core[0], facts["timezone"])
        edges = [day.start, *(edge for start, end in facts["spans"] for edge in (start, end))]
        in_order = (np.diff(np.append(seconds, day.end)) > 0).all() and table.min(initial=0) >= 0
        fits = facts["day"] == [day.start, day.end] and (np.diff([*edges, day.end]) >= 0).all()
        if not (in_order and fits and facts["bin"] > 0):
            raise ValueError("its rows are not those of one day")
    # A default yields to what is stored, but a choice that the series cannot meet is refused.
    if options.attribute not in ("start", facts["attribute"]):
        raise InputError(label, "was stored without --attribute spread: read the flow logs again")
    if facts["timezone"] and options.timezone not in ("UTC", facts["timezone"]):
        cause = f"was stored with --timezone {facts['timezone']}: read the flow logs again"
        raise InputError(label, cause)
    return make_piece(day.name, label, table, facts)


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
    said = findings.idle + findings.lost
    if not (tables or said):
        if bad := findings.first_bad:
            raise InputError(file.label, f"no row can be read; {bad.cause}", bad.line)
        raise NotData(
            file.label, "holds no flows" + " with a time and bytes" * (findings.missing_rows > 0)
        )
    timezone = None if spelling.numbered else options.timezone
    spans, core = _observed(tables, findings, spelling, timezone)
    flows = {day: int(rows[:, FLOWS].sum()) for day, rows, _ in _days(tables, timezone, file.label)}
    flowless = sorted(_days_of(said, timezone, file.label) - flows.keys(), key=lambda d: d.start)
    main_day = max(flows, key=flows.__getitem__) if flows else flowless[0]
    name = digest(tables) if _is_varied(tables) else ""
    of_file = {"head": spelling.head, "digest": name, "file_rows": sum(flows.values())}
    empty = ((day, np.empty((0, 4), np.int64), 0) for day in flowless)
    for day, rows, carried in itertools.chain(_days(tables, timezone, file.label), empty):
        facts: dict[str, Any] = {
            "day": [day.start, day.end],
            "timezone": timezone,
            "bin": 1,
            "attribute": options.attribute,
            "spans": _within(spans, day),
            "lost": _within(findings.lost, day),
            "resolution": spelling.interval,
            "read_as": [findings.read_as],
            "carried": carried,
            "stored_rows": 0,
            "replaced": [],
            "core": list(core),
            **of_file,
            **_remarks(file, findings, day, day == main_day),
        }
        yield make_piece(day.name, file.label, rows, cast(Facts, facts))


def _observed(
    tables: Sequence[Table], findings: Findings, spelling: Spelling, zone: str | None
) -> tuple[Table, tuple[int, int]]:
    """The spans that a file observed, and the first and last second of the bulk of it."""
    idle = np.array(findings.idle, np.int64).reshape(-1, 2)
    edges = np.unique(np.reshape(findings.idle + findings.lost, (-1, 2)) - [0, 1]).astype(np.int64)
    if not tables:
        return idle, (int(edges[0]), int(edges[-1]))
    # Numbered days are cut from one capture by start time, so they are not taken for logs.
    opened = 0
    for log in findings.logs[:1]:
        opened = min(log.opened(), log.opening[0] + spelling.first_duration)
    seconds, core = busy_seconds(tables)
    if not len(edges):
        return observed_spans(seconds, core, opened, findings.logs, zone), core
    spans = observed_spans(np.union1d(seconds, edges), core, opened, findings.logs, zone)
    return np.array(union(spans.tolist() + findings.idle)), core


def _within(spans: ArrayLike, day: Day) -> list[list[int]]:
    clipped = np.reshape(spans, (-1, 2)).clip(day.start, day.end)
    return list(clipped[clipped[:, 0] < clipped[:, 1]].tolist())


def _days_of(spans: list[list[int]], zone: str | None, label: str) -> set[Day]:
    days = set()
    for second, end in spans:
        while second < end:
            days.add(day := day_of(second, zone))
            second = day.end
        if len(days) > MAX_DAYS:
            raise InputError(label, _TOO_MANY_DAYS)
    return days


def _days(
    tables: Sequence[Table], zone: str | None, label: str
) -> Iterator[tuple[Day, Table, int]]:
    """Each day with flows or bytes, its rows, and the bytes per second that are carried into it."""
    if not (left := deque(tables)):
        return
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
    raise InputError(label, _TOO_MANY_DAYS)


def _remarks(file: InputFile, findings: Findings, day: Day, is_main: bool) -> dict[str, Any]:
    """A row without a usable time has no day, so all count on the file's busiest."""
    flags, notes = [], list(findings.notes)
    if is_main and (bad := findings.first_bad):
        flags.append("bad_rows")
        count = f"{findings.bad_rows:,} bad row{'s' * (findings.bad_rows > 1)}"
        notes.append(f"skipped {count} in {file.name}, first at line {bad.line}")
    if ((findings.repeated >= day.start) & (findings.repeated < day.end)).any():
        flags.append("repeated_flows")
        notes.append(
            f"{file.name} holds the same flows twice, and both count: if it joins exports that "
            "overlap, give them as files of their own"
        )
    if findings.met_repeated_hour and day.end - day.start > 86_400:
        flags.append("repeated_hour")
        notes.append("local times in the hour that comes twice were placed by their order")
    counts = {"bad_rows": findings.bad_rows, "missing_rows": findings.missing_rows}
    return {"flags": flags, "notes": notes} | {key: n * is_main for key, n in counts.items()}
