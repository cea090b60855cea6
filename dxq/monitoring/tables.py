"""The tables of a monitor's folder, and the states stored beside them."""

import json
from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
from isal import isal_zlib
from numpy.typing import NDArray

from dxq.errors import InputError
from dxq.monitoring.state import Floats
from dxq.monitoring.tracker import METHOD, Tracker
from dxq.series import Times
from dxq.store.folder import ResultFolder
from dxq.store.schema import to_table

Columns = Mapping[str, NDArray[Any]]

_TEXT, _TIME, _FLOAT, _INT = pa.string(), pa.timestamp("us", "UTC"), pa.float64(), pa.int64()
LEVELS = pa.schema(
    {"unit": _TEXT, "time": _TIME, "value": _FLOAT, "level": _FLOAT, "alarm": pa.bool_()}
)
INCIDENTS = pa.schema(
    {"unit": _TEXT, "start": _TIME, "end": _TIME}
    | dict.fromkeys(("peak", "level", "return_period"), _FLOAT)
    | {"alarms": _INT, "ongoing": pa.bool_()}
)
FORECAST = pa.schema({"unit": _TEXT, "time": _TIME, "level": _FLOAT})
SUMMARY = pa.schema(
    {"unit": _TEXT, "status": _TEXT, "n": _INT, "alarms": _INT, "expected": _FLOAT}
    | {"ratio": _FLOAT, "incidents": _INT}
    | dict.fromkeys(("units", "column", "time_column", "flags", "message"), _TEXT)
)

GROUP_ROWS = 500_000


@dataclass(frozen=True)
class Watched:
    """What a run has to say of one series."""

    summary: dict[str, Any]
    incidents: pa.Table
    forecast: pa.Table
    new_values: int = 0

    @classmethod
    def of(
        cls, unit: str, tracker: Tracker, facts: Mapping[str, str], error: str = "", new: int = 0
    ) -> "Watched":
        """`facts` are further cells of the summary. Their flags and message join the tracker's."""
        row = {"unit": unit, **facts, **tracker.summary()}
        for key, mark in (("flags", ","), ("message", "; ")):
            row[key] = mark.join(filter(None, (row[key], facts.get(key))))
        if error:
            row |= {"status": "failed", "message": error}
        incidents = unit_table(unit, tracker.incidents(), INCIDENTS)
        return cls(row, incidents, unit_table(unit, tracker.forecast(), FORECAST), new)


def unit_table(unit: str, columns: Columns, schema: pa.Schema) -> pa.Table:
    """One unit's rows, with nulls for NaN."""
    return to_table({**columns, "unit": pa.repeat(unit, len(columns[schema.names[1]]))}, schema)


def summary_table(rows: list[dict[str, Any]]) -> pa.Table:
    return to_table({name: [row.get(name) for row in rows] for name in SUMMARY.names}, SUMMARY)


def level_groups(
    unit: str, tracker: Tracker, times: Times, values: Floats, clocks: Times
) -> Iterator[pa.Table]:
    """Advance the tracker, and give the rows of `levels/` in groups."""
    for at in range(0, len(times), GROUP_ROWS):
        group = slice(at, at + GROUP_ROWS)
        time, value = times[group], values[group]
        level = tracker.advance(time, value, clocks[group])
        columns: dict[str, Any] = {"time": time, "value": value, "level": level}
        columns["alarm"] = tracker.alarms(value, level)
        yield unit_table(unit, columns, LEVELS)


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


def save_state(folder: ResultFolder, name: str, state: Any) -> str:
    """As JSON under gzip, whose checksum shows any damage."""
    text = json.dumps([METHOD, state])
    return folder.write_bytes(name, isal_zlib.compress(text.encode(), 1, wbits=31))


def load_state(folder: ResultFolder, name: str) -> Any:
    """None if it is missing, damaged, or from another version of the method."""
    try:
        method, state = json.loads(isal_zlib.decompress(folder.read_bytes(name), wbits=31))
    except (FileNotFoundError, isal_zlib.error, ValueError):  # type: ignore[misc]
        return None
    return state if method == METHOD else None
