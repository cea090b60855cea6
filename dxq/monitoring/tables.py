"""The tables of a block of series, and its state as a file."""

import json
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq
from isal import isal_zlib
from numpy.typing import NDArray

from dxq.errors import InputError
from dxq.monitoring.far_tail import FarTail
from dxq.monitoring.findings import Findings, Outcome
from dxq.monitoring.ignoring import Calendar
from dxq.monitoring.kernel import Values
from dxq.monitoring.record import Floats, Integers
from dxq.monitoring.target import Setup
from dxq.monitoring.tracker import METHOD, Tracker, local_clock
from dxq.series import Times
from dxq.store.folder import ResultFolder, unit_slices
from dxq.store.schema import TIME, to_table
from dxq.store.storage import digest

Columns = Mapping[str, NDArray[Any]]

_TEXT, _FLOAT, _INT = pa.string(), pa.float64(), pa.int64()
LEVELS = pa.schema(
    {"unit": _TEXT, "time": TIME, "value": _FLOAT, "level": _FLOAT, "alarm": pa.bool_()}
)
FORECAST = pa.schema({"unit": _TEXT, "time": TIME, "level": _FLOAT})
SUMMARY = pa.schema(
    {"unit": _TEXT, "status": _TEXT, "n": _INT, "alarms": _INT, "expected": _FLOAT}
    | {"ratio": _FLOAT, "incidents": _INT}
    | dict.fromkeys(("units", "column", "time_column", "flags", "message"), _TEXT)
)

GROUP_ROWS = 500_000


def with_tails(schema: pa.Schema, setup: Setup) -> pa.Schema:
    """With both tails, `level` is the upper one, and `lower_level` comes last."""
    return schema.append(pa.field("lower_level", _FLOAT)) if len(setup.sides) > 1 else schema


@dataclass(frozen=True)
class Watched:
    """What a run has to say of a block of series."""

    summary: pa.Table
    findings: Findings
    forecast: pa.Table
    new_values: int = 0

    @classmethod
    def of(
        cls,
        tracker: Tracker,
        far: FarTail,
        facts: Mapping[str, Mapping[str, str]],
        errors: Mapping[str, str],
        new: int = 0,
    ) -> "Watched":
        places = tracker.places(sorted({*tracker.names, *facts, *errors}))
        by_place = {tracker.names[name]: own for name, own in facts.items()}
        summary = summary_table(tracker, places, by_place, errors)
        return cls(summary, tracker.findings(), forecast_table(tracker, far, places), new)


def unit_table(unit: str, columns: Columns, schema: pa.Schema) -> pa.Table:
    """One unit's rows, with nulls for NaN."""
    return to_table({**columns, "unit": pa.repeat(unit, len(columns[schema.names[1]]))}, schema)


def summary_table(
    tracker: Tracker,
    places: Integers,
    facts: Mapping[int, Mapping[str, str]],
    errors: Mapping[str, str],
) -> pa.Table:
    """`facts` are further cells, by place. A message joins the tracker's unless it has a status."""
    names, columns = [*tracker.names], tracker.summary(places)
    columns["unit"] = [names[place] for place in places.tolist()]
    columns |= {key: [None] * len(places) for key in ("units", "column", "time_column")}
    for row, place in enumerate(places.tolist() if facts or errors else ()):
        own = dict(facts.get(place, {}))
        if names[place] in errors:
            own |= {"status": "failed", "message": errors[names[place]]}
        if "status" not in own:
            own["message"] = "; ".join(filter(None, (columns["message"][row], own.get("message"))))
        for key in own.keys() & columns.keys():
            columns[key][row] = own[key]
    return to_table(columns, SUMMARY)


def with_counts(summary: pa.Table, outcome: Outcome) -> pa.Table:
    """Fill in each unit's number of incidents."""
    counts = pa.array(np.bincount(outcome.incidents["series"], minlength=len(outcome.names)))
    own = counts.take(pc.index_in(summary["unit"], outcome.names)).fill_null(0)
    return summary.set_column(SUMMARY.get_field_index("incidents"), "incidents", own)


def forecast_table(tracker: Tracker, far: FarTail | None, places: Integers) -> pa.Table:
    schema = with_tails(FORECAST, tracker.setup)
    if not tracker.setup.target.horizon:
        return schema.empty_table()
    series, times, levels = tracker.forecast(far or tracker.far_tail(), places)
    units = pa.array([*tracker.names], _TEXT).take(series)
    columns = {"unit": units, "time": times, "level": levels[:, 0], "lower_level": levels[:, -1]}
    return to_table(columns, schema)


def to_watch(
    names: Sequence[str],
    series: Integers,
    times: Times,
    clocks: Times,
    values: Floats,
    calendar: Calendar,
) -> Values:
    """Rows for the kernel, which sees an ignored value as missing."""
    awake, is_ignored = calendar.awake(names, series, times)
    return Values(series, times, clocks, awake, np.where(is_ignored, np.nan, values))


def level_columns(values: Floats, levels: Floats, alarms: NDArray[np.bool_]) -> Columns:
    lower = {"lower_level": levels[:, 1]} if levels.shape[1] > 1 else {}
    return {"value": values, "level": levels[:, 0], "alarm": alarms, **lower}


def level_groups(
    tracker: Tracker,
    series: Iterable[tuple[str, Times, Floats]],
    zone: str | None,
    calendar: Calendar,
    far: FarTail,
) -> Iterator[pa.Table]:
    """Advance the tracker by these series, and give their rows of `levels/` in groups."""
    schema = with_tails(LEVELS, tracker.setup)
    for batch in _batches(series):
        names, lengths = [name for name, _, _ in batch], [len(times) for _, times, _ in batch]
        times, values = (np.concatenate([own[k] for own in batch]) for k in (1, 2))
        owners = np.repeat(np.arange(len(batch)), lengths)
        rows = to_watch(names, owners, times, local_clock(times, zone), values, calendar)
        levels, alarms = tracker.advance(rows._replace(series=tracker.places(names)[owners]), far)
        columns = {"unit": pa.array(names, _TEXT).take(owners), "time": times}
        table = to_table({**columns, **level_columns(values, levels, alarms)}, schema)
        for end, length in zip(np.cumsum(lengths).tolist(), lengths, strict=True):
            yield table.slice(end - length, length)


def _batches(
    series: Iterable[tuple[str, Times, Floats]],
) -> Iterator[list[tuple[str, Times, Floats]]]:
    """Of about a group's rows, in which no series comes twice."""
    batch, count = [], 0
    for name, times, values in series:
        for at in range(0, len(times), GROUP_ROWS):
            batch.append((name, times[at : at + GROUP_ROWS], values[at : at + GROUP_ROWS]))
            if (count := count + len(batch[-1][1])) >= GROUP_ROWS:
                yield batch
                batch, count = [], 0
    if batch:
        yield batch


def read_levels(folder: ResultFolder, name: str) -> Iterator[tuple[str, Times, Floats]]:
    """The unit, times and values of each sound row group in a file of `levels/`.

    After the last, it raises InputError if there were others.
    """
    unread, faults = {-1}, (pa.ArrowException, OSError, ValueError, LookupError)
    with suppress(*faults), folder.open(name) as stream:
        file = pq.ParquetFile(stream, page_checksum_verification=True)
        unread = set(range(file.num_row_groups))
        for group in sorted(unread):
            with suppress(*faults):
                units, times, values = file.read_row_group(group, LEVELS.names[:3], False)
                yield units[0].as_py(), times.to_numpy().view(np.int64), values.to_numpy()
                unread.remove(group)
    if unread:
        raise InputError(f"{folder.label}/{name}", "missing or damaged")


def levels_since(folder: ResultFolder, files: Sequence[str], since: int) -> Iterator[pa.Table]:
    """The rows of these files of `levels/` from a time on, in groups of one series."""
    whole = pa.concat_tables(map(folder.read_parquet, files))
    whole = whole.filter(pc.greater_equal(whole["time"], pa.scalar(max(since, -(2**62)), TIME)))
    for own in unit_slices(whole.sort_by("unit")).values():
        yield from (own.slice(at, GROUP_ROWS) for at in range(0, len(own), GROUP_ROWS))


def far_digest(far: FarTail, time: int) -> str:
    """Of all that levels up to a time took from the fleet."""
    return digest(b"".join(column.tobytes() for column in far.until(time)))


class State(NamedTuple):
    """A state file: under gzip, whose checksum shows any damage, a line of JSON and then arrays."""

    method: int
    head: Any
    names: list[str]
    buffers: list[memoryview]

    def tracker(self, setup: Setup) -> Tracker:
        return Tracker.from_buffers(setup, self.names, [*map(bytearray, self.buffers)])


def encode_state(head: Any, tracker: Tracker) -> bytes:
    arrays = [own.tobytes() for own in tracker.to_arrays()]
    line = json.dumps([METHOD, head, [*tracker.names], [*map(len, arrays)]])
    return isal_zlib.compress(b"".join([line.encode(), b"\n", *arrays]), 1, wbits=31)


def decode_state(packed: bytes) -> State | None:
    """None if it is damaged. Format 2 has only the method and the head."""
    try:
        data = isal_zlib.decompress(packed, wbits=31)
        at = data.find(b"\n") + 1 or len(data)
        fields: list[Any] = [*json.loads(data[:at]), [], []]
        method, head, names, sizes = fields[:4]
    except (isal_zlib.error, ValueError, TypeError):  # type: ignore[misc]
        return None
    ends = at + np.cumsum(sizes, dtype=int)
    buffers = [memoryview(data)[end - size : end] for end, size in zip(ends, sizes, strict=True)]
    return State(method, head, names, buffers)


def load_state(folder: ResultFolder, name: str) -> State | None:
    try:
        return decode_state(folder.read_bytes(name))
    except FileNotFoundError:
        return None
