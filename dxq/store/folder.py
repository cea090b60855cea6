"""Reading a result folder of any format version: its record and its tables."""

import json
import os
from collections.abc import Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from itertools import islice
from typing import Any

import pyarrow as pa
import pyarrow.parquet as pq

from dxq.errors import InputError, UsageError
from dxq.redact import redact
from dxq.store import names, schema
from dxq.store.storage import Storage
from dxq.version import FORMAT_VERSION

_UNITS_AT_ONCE = 500
_READ_THREADS = 4
_RECORD_KEYS = {"command": str, "identity": dict, "settings": dict, "versions": dict, "paths": list}


class ResultFolder(Storage):
    def record(self) -> dict[str, Any]:
        """The content of run.json."""
        record = self.read_json(names.RECORD)
        if not isinstance(record, dict) or not isinstance(record.get("format_version"), int):
            raise UsageError(f"{self.label} is not a result folder: it has no run.json from dxq")
        if record["format_version"] > FORMAT_VERSION:
            raise UsageError(
                f"{self.label}/{names.RECORD} has format version {record['format_version']} and "
                f"this dxq reads up to {FORMAT_VERSION}: upgrade dxq"
            )
        lacking = [key for key, kind in _RECORD_KEYS.items() if type(record.get(key)) is not kind]
        if lacking or "command" not in record["identity"]:
            cause = f"damaged: it lacks the {(lacking or ['command'])[0]}"
            raise InputError(f"{self.label}/{names.RECORD}", cause)
        return record

    def contents(self) -> set[str]:
        """The names at the top of a folder that is to hold results, and need not exist yet."""
        try:
            is_file = (
                os.path.isfile(self.url) if self.is_local else self.filesystem.isfile(self.url)
            )
            if not is_file:
                return set(self.listing(""))
        except Exception as error:  # each file system has errors of its own
            raise UsageError(redact(f"cannot use {self.url} for results: {error}")) from None
        raise UsageError(f"--out {self.label} is a file, not a folder")

    def is_foreign(self, name: str) -> bool:
        """Whether a report, export or prior is there that does not look like one of dxq's."""
        try:
            head = self.read_bytes(name, 0, 4096).removeprefix(b"\xef\xbb\xbf")
        except FileNotFoundError:
            return False
        except OSError:
            return True
        if name == names.REPORT:
            return bool(head) and "· dxq</title>".encode() not in head
        if name == names.PRIOR:
            with suppress(ValueError, TypeError):
                return not {"prior", "units"} <= set(json.loads(self.read_bytes(name)))
            return True
        with suppress(OSError, pa.ArrowException), self.open(name[:-3] + "parquet") as table:
            # An export of an earlier release lacks the columns added since.
            header = head.partition(b"\r\n")[0].decode(errors="replace").split(",")
            columns = pq.read_schema(table).names
            return header[:3] != columns[:3] or not set(header) <= set(columns)
        return True

    def table(self, name: str) -> pa.Table:
        """One of the tables that is a single file, such as `rmse`."""
        try:
            return self.read_parquet(f"{name}.parquet")
        except FileNotFoundError:
            raise UsageError(
                f"{self.label} has no {name}.parquet: its run did not finish; repeat it"
            ) from None

    def main_table(self) -> pa.Table:
        """The table that holds the answer, such as summary or rmse."""
        name = names.main_table(self.record()["command"])
        return self.summary() if name == "summary" else self.table(name)

    def summary(self) -> pa.Table:
        """Every finished unit's summary, also while a run is under way or after one was stopped."""
        return self.table("summary") if self._is_gathered() else self.unit_tables("summary")

    def summary_chunks(self) -> Iterator[pa.Table]:
        """As `summary`, in bounded memory. A unit's rows are never split between chunks."""
        if not self._is_gathered():
            yield from self.unit_chunks("summary")
            return
        with self.reading("summary.parquet"), self.open("summary.parquet") as stream:
            file = pq.ParquetFile(stream, page_checksum_verification=True)
            for group in range(file.num_row_groups):
                yield file.read_row_group(group, use_threads=False)

    def _is_gathered(self) -> bool:
        finished = self.record().get("state", "finished") == "finished"
        return finished and self.exists("summary.parquet")

    def unit_files(self, kind: str) -> list[str]:
        """dxq's own files in a subfolder."""
        return [f"{kind}/{name}" for name in self.listing(kind) if names.is_own(kind, name)]

    def unit_tables(self, kind: str, units: Iterable[str] | None = None) -> pa.Table:
        """The rows of the given units, or of all, in one of the tables that is a folder."""
        chunks = list(self.unit_chunks(kind, units))
        if not chunks:
            return getattr(schema, kind.upper()).empty_table()
        return pa.concat_tables(chunks, promote_options="default")

    def unit_chunks(self, kind: str, units: Iterable[str] | None = None) -> Iterator[pa.Table]:
        """As `unit_tables`, some hundred units at a time. Units without rows are left out."""
        size = kind in names.PART_TABLES and self.record()["identity"].get("batch_size")
        if units is None:
            yield from self._joined(self.unit_files(kind), _UNITS_AT_ONCE // (size or 1) or 1)
        elif size:
            wanted = set(units)
            yield from filter(len, (rows_of(chunk, wanted) for chunk in self.unit_chunks(kind)))
        else:
            yield from self._joined((names.unit_file(kind, unit) for unit in units), _UNITS_AT_ONCE)

    def _joined(self, files: Iterable[str], at_once: int) -> Iterator[pa.Table]:
        remaining = iter(files)
        with ThreadPoolExecutor(_READ_THREADS) as pool:
            while batch := list(islice(remaining, at_once)):
                found = [each for each in pool.map(self._read_if_there, batch) if each is not None]
                if found:
                    joined = pa.concat_tables(found, promote_options="default")
                    yield joined.combine_chunks().replace_schema_metadata()

    def _read_if_there(self, name: str) -> pa.Table | None:
        with suppress(FileNotFoundError):
            return self.read_parquet(name)
        return None


def unit_slices(table: pa.Table) -> dict[str, pa.Table]:
    """Each unit's rows, which lie together in every table."""
    units = table["unit"].to_pylist()
    starts = [row for row, unit in enumerate(units) if not row or unit != units[row - 1]]
    ends = [*starts[1:], len(units)]
    return {units[start]: table[start:end] for start, end in zip(starts, ends, strict=False)}


def rows_of(table: pa.Table, units: set[str]) -> pa.Table:
    found = [rows for unit, rows in unit_slices(table).items() if unit in units]
    return pa.concat_tables(found or [table[:0]]).combine_chunks()
