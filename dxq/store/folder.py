"""The record and the tables of a result folder."""

from collections.abc import Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from itertools import islice
from typing import Any

import pyarrow as pa
import pyarrow.parquet as pq

from dxq.errors import UsageError
from dxq.store import names, schema
from dxq.store.storage import Storage
from dxq.version import FORMAT_VERSION

_FILES_AT_ONCE = 500
_READ_THREADS = 4


class ResultFolder(Storage):
    def record(self) -> dict[str, Any]:
        """The content of run.json."""
        record = self.read_json(names.RECORD)
        if not isinstance(record, dict) or "format_version" not in record:
            raise UsageError(f"{self.label} is not a result folder: it has no run.json from dxq")
        if record["format_version"] > FORMAT_VERSION:
            raise UsageError(
                f"{self.label} has format version {record['format_version']} and this dxq reads "
                f"up to {FORMAT_VERSION}: upgrade dxq"
            )
        return record

    def table(self, name: str) -> pa.Table:
        """One of the tables that is a single file, such as `rmse`."""
        try:
            return self.read_parquet(f"{name}.parquet")
        except FileNotFoundError:
            raise UsageError(
                f"{self.label} has no {name}.parquet: its run did not finish; repeat it"
            ) from None

    def main_table(self) -> pa.Table:
        """The table that holds the answer: summary, rmse or backtest."""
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
        with self.filesystem.open(self.path("summary.parquet")) as stream:
            file = pq.ParquetFile(stream)
            for group in range(file.num_row_groups):
                yield file.read_row_group(group, use_threads=False)

    def _is_gathered(self) -> bool:
        finished = self.record().get("state", "finished") == "finished"
        return finished and self.exists("summary.parquet")

    def unit_files(self, kind: str) -> list[str]:
        """As pyarrow would, this leaves out what a file manager or another tool has put there."""
        own = (name for name in self.listing(kind) if not name.startswith((".", "_")))
        return [f"{kind}/{name}" for name in own if name.endswith(".parquet")]

    def unit_tables(self, kind: str, units: Iterable[str] | None = None) -> pa.Table:
        """The rows of the given units, or of all, in one of the per-unit tables."""
        chunks = list(self.unit_chunks(kind, units))
        if not chunks:
            return getattr(schema, kind.upper()).empty_table()
        return pa.concat_tables(chunks, promote_options="default")

    def unit_chunks(self, kind: str, units: Iterable[str] | None = None) -> Iterator[pa.Table]:
        """As `unit_tables`, a few hundred units at a time. Units without a file are left out."""
        files = (
            iter(self.unit_files(kind))
            if units is None
            else (names.unit_file(kind, unit) for unit in units)
        )
        with ThreadPoolExecutor(_READ_THREADS) as pool:
            while batch := list(islice(files, _FILES_AT_ONCE)):
                found = [each for each in pool.map(self._read_if_there, batch) if each is not None]
                if found:
                    joined = pa.concat_tables(found, promote_options="default")
                    yield joined.combine_chunks().replace_schema_metadata()

    def _read_if_there(self, name: str) -> pa.Table | None:
        with suppress(FileNotFoundError):
            return self.read_parquet(name)
        return None
