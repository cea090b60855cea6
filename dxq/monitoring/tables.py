"""The tables of a monitor's folder, and the states stored beside them."""

import base64
import json
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
from isal import isal_zlib
from numpy.typing import NDArray

from dxq.errors import InputError
from dxq.monitoring.tracker import METHOD, Floats, Target, Tracker
from dxq.series import Times
from dxq.store.arrays import to_array
from dxq.store.folder import ResultFolder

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

_GROUP_ROWS = 500_000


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
    """One unit's rows, with nulls for NaN. `pa.array` would import pandas."""
    count, name = len(columns[schema.names[1]]), unit.encode(errors="replace")
    offsets = np.arange(count + 1, dtype=np.int32) * len(name)
    buffers = [[None, pa.py_buffer(offsets), pa.py_buffer(name * count)]]
    for field in schema.names[1:]:
        data = np.ascontiguousarray(columns[field])
        present = _bits(~np.isnan(data)) if data.dtype.kind == "f" else None
        buffers.append([present, _bits(data) if data.dtype == bool else pa.py_buffer(data)])
    pairs = zip(schema.types, buffers, strict=True)
    arrays = [pa.Array.from_buffers(kind, count, own) for kind, own in pairs]
    return pa.Table.from_arrays(arrays, schema=schema)


def _bits(flags: NDArray[np.bool_]) -> pa.Buffer:
    return pa.py_buffer(np.packbits(flags, bitorder="little"))


def summary_table(rows: list[dict[str, Any]]) -> pa.Table:
    arrays = [to_array([row.get(field.name) for row in rows], field.type) for field in SUMMARY]
    return pa.Table.from_arrays(arrays, schema=SUMMARY)


def level_groups(
    unit: str, tracker: Tracker, times: Times, values: Floats, clocks: Times
) -> Iterator[tuple[int, pa.Table]]:
    """Advance the tracker, and give the rows of `levels/` in groups, each with its last time."""
    for at in range(0, len(times), _GROUP_ROWS):
        group = slice(at, at + _GROUP_ROWS)
        time, value = times[group], values[group]
        level = tracker.advance(time, value, clocks[group])
        columns: dict[str, Any] = {"time": time, "value": value, "level": level}
        columns["alarm"] = tracker.alarms(value, level)
        yield int(time[-1]), unit_table(unit, columns, LEVELS)


class LevelFiles:
    """Reads values back from `levels/`, which may be their only copy."""

    def __init__(self, folder: ResultFolder) -> None:
        self._folder = folder
        self._footers: dict[str, Any] = {}

    def groups(self, name: str) -> range:
        self.read(name, 0)
        return range(self._footers[name].num_row_groups)

    def read(self, name: str, group: int) -> tuple[str, Times, Floats]:
        """The unit, times and values of one row group, or InputError."""
        try:
            with self._folder.open(name) as stream:
                footer = self._footers.get(name)
                file = pq.ParquetFile(stream, metadata=footer, page_checksum_verification=True)
                self._footers[name] = file.metadata
                rows = file.read_row_group(group, LEVELS.names[:3], use_threads=False)
            times, values = (rows[key].combine_chunks() for key in ("time", "value"))
            return rows["unit"][0].as_py(), numbers(times, np.int64), numbers(values, np.float64)
        except (pa.ArrowException, OSError, ValueError, LookupError):
            cause = (
                "is missing or damaged, and the input no longer has its values; restore it from a "
                "backup, name the old input again, or give --force to go on without it"
            )
            raise InputError(f"{self._folder.label}/{name}", cause) from None


def numbers(array: pa.Array, kind: type) -> NDArray[Any]:
    """A column of 64-bit numbers or times, with NaN for null. `to_numpy` would import pandas."""
    present, data = array.buffers()
    rows = slice(array.offset, array.offset + len(array))
    found: NDArray[Any] = np.frombuffer(data or b"", kind, rows.stop)[rows].copy()
    if array.null_count:
        found[np.unpackbits(np.frombuffer(present, np.uint8), bitorder="little")[rows] == 0] = (
            np.nan
        )
    return found


def save_state(folder: ResultFolder, name: str, state: Any) -> str:
    """Store JSON that may hold trackers. gzip's checksum shows any damage."""

    def encode(tracker: Tracker) -> dict[str, str]:
        return {"tracker": base64.b64encode(tracker.to_bytes()).decode()}

    text = json.dumps([METHOD, state], default=encode)
    return folder.write_bytes(name, isal_zlib.compress(text.encode(), 1, wbits=31))


def load_state(folder: ResultFolder, name: str, target: Target) -> Any:
    """None if it is missing, damaged, or from another version of the method."""

    def decode(found: dict[str, Any]) -> Any:
        if isinstance(text := found.get("tracker"), str):
            return Tracker.from_bytes(target, base64.b64decode(text))
        return found

    try:
        text = isal_zlib.decompress(folder.read_bytes(name), wbits=31)
        method, state = json.loads(text, object_hook=decode)
    except (FileNotFoundError, isal_zlib.error, ValueError):  # type: ignore[misc]
        return None
    return state if method == METHOD else None
