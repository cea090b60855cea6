"""Files in a folder, local or behind an fsspec URL, written atomically."""

import io
import json
import os
import shutil
import tempfile
import uuid
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from typing import Any

import fsspec
import pyarrow as pa
import pyarrow.parquet as pq

from dxq.errors import InputError, UsageError, WriteError
from dxq.redact import redact


def locate(path: str | os.PathLike[str]) -> str:
    """An absolute local path or a URL, which means the same to a worker in another directory."""
    text = os.fspath(path).removeprefix("file://")
    return text.rstrip("/") if "://" in text else os.path.abspath(os.path.expanduser(text))


@dataclass(frozen=True)
class Storage:
    """Names are relative to the folder, with forward slashes. Every write is all or nothing."""

    url: str
    # Where local files are written before being renamed into place. Each run has its own and
    # removes the others', so a task that outlives a dead run cannot write into the next.
    scratch: str = ""

    def __post_init__(self) -> None:
        object.__setattr__(self, "url", locate(self.url))

    @property
    def label(self) -> str:
        return redact(self.url)

    @property
    def is_local(self) -> bool:
        return "://" not in self.url

    @property
    def filesystem(self) -> Any:
        if self.is_local:
            return fsspec.filesystem("file")
        # Workers write here too, so a remembered listing would be out of date.
        try:
            return fsspec.core.url_to_fs(self.url, use_listings_cache=False)[0]
        except (ValueError, ImportError) as error:
            raise UsageError(redact(f"cannot open {self.url}: {error}")) from None

    def path(self, name: str) -> str:
        return f"{self.url}/{name}"

    def exists(self, name: str) -> bool:
        return bool(self.filesystem.exists(self.path(name)))

    def size(self, name: str) -> int | None:
        try:
            return int(self.filesystem.size(self.path(name)))
        except FileNotFoundError:
            return None

    def listing(self, name: str) -> list[str]:
        """The sorted names in a subfolder, which need not exist."""
        try:
            if self.is_local:
                return sorted(os.listdir(self.path(name)))
            paths = self.filesystem.ls(self.path(name), detail=False)
        except (FileNotFoundError, NotADirectoryError):
            return []
        return sorted(path.rstrip("/").rsplit("/", 1)[-1] for path in paths)

    def read_bytes(self, name: str, start: int | None = None, end: int | None = None) -> bytes:
        return bytes(self.filesystem.cat_file(self.path(name), start=start, end=end))

    def read_json(self, name: str) -> Any:
        """The file's content, or None if there is no such file."""
        try:
            return json.loads(self.read_bytes(name))
        except (FileNotFoundError, NotADirectoryError):
            return None
        except ValueError as error:
            raise InputError(redact(self.path(name)), f"damaged JSON ({error})") from None

    def read_parquet(self, name: str) -> pa.Table:
        try:
            file = pq.ParquetFile(pa.BufferReader(self.read_bytes(name)))
            return file.read(use_threads=False)
        except FileNotFoundError:
            raise
        except (pa.ArrowException, OSError) as error:
            cause = f"damaged Parquet ({error}); delete it and repeat the run"
            raise InputError(redact(self.path(name)), cause) from None

    def read_note(self, name: str, key: str) -> Any:
        """What `write_parquet` stored under the key; None if the file is missing or damaged."""
        try:
            stored = pq.read_metadata(pa.BufferReader(self.read_bytes(name))).metadata
            return json.loads(stored[key.encode()])
        except (OSError, pa.ArrowException, KeyError, TypeError):
            return None

    @contextmanager
    def writing(self, name: str) -> Iterator[None]:
        """Report a failure to change the named file as a WriteError."""
        try:
            yield
        except OSError as error:
            raise self._cannot_write(name, error) from None

    def _cannot_write(self, name: str, error: OSError) -> WriteError:
        return WriteError(redact(f"cannot write {self.path(name)}: {error.strerror or error}"))

    @contextmanager
    def create(self, name: str) -> Iterator[Callable[[bytes], None]]:
        """Give a function that appends bytes. The file appears, whole, when the block ends well."""
        place = self.path(self.scratch) if self.is_local else tempfile.gettempdir()
        draft = os.path.join(place, f".{uuid.uuid4().hex}.tmp")
        with self.writing(name):
            file = open(draft, "wb")  # noqa: SIM115  (closed below, where a failure is reported)

        def append(data: bytes) -> None:
            try:
                file.write(data)
            except OSError as error:
                raise self._cannot_write(name, error) from None

        try:
            yield append
            with self.writing(name):
                file.close()
                self._publish(draft, name)
        finally:
            with suppress(OSError):
                file.close()
            with suppress(OSError):
                os.remove(draft)

    def _publish(self, draft: str, name: str) -> None:
        if self.is_local:
            self.make_folder(os.path.dirname(name))
            os.replace(draft, self.path(name))
        else:
            self.filesystem.put_file(draft, self.path(name))

    def make_folder(self, name: str = "") -> None:
        if self.is_local:  # object stores have no folders
            with self.writing(name):
                os.makedirs(self.path(name), exist_ok=True)

    def write_bytes(self, name: str, data: bytes) -> None:
        with self.create(name) as append:
            append(data)

    def write_chunks(self, name: str, chunks: Iterable[pa.Table], columns: pa.Schema) -> None:
        """Write one Parquet file, a row group per chunk, in bounded memory."""
        with self.create(name) as append:
            sink = _Sink()
            with pq.ParquetWriter(sink, columns) as writer:
                for chunk in chunks:
                    writer.write_table(chunk, row_group_size=max(len(chunk), 1))
                    append(sink.drain())
            append(sink.drain())

    def write_json(self, name: str, content: Any) -> None:
        self.write_bytes(name, json.dumps(content, indent=2).encode() + b"\n")

    def write_parquet(
        self, name: str, table: pa.Table, notes: Mapping[str, Any] | None = None, **options: Any
    ) -> int:
        """Write a table, with notes as JSON in its metadata, and return the file's size."""
        stored = {key: json.dumps(note) for key, note in (notes or {}).items()}
        sink = pa.BufferOutputStream()
        options = {"use_dictionary": False, "write_statistics": False, **options}
        pq.write_table(table.replace_schema_metadata(stored or None), sink, **options)
        data = sink.getvalue().to_pybytes()
        self.write_bytes(name, data)
        return len(data)

    def remove(self, name: str) -> None:
        """Delete a file or a whole subfolder, if it is there."""
        with self.writing(name), suppress(FileNotFoundError):
            if not self.is_local:
                self.filesystem.rm(self.path(name), recursive=True)
            elif os.path.isdir(self.path(name)):
                shutil.rmtree(self.path(name))
            else:
                os.remove(self.path(name))

    def move(self, name: str, new_name: str) -> None:
        """Rename a file or a whole subfolder, if it is there."""
        if not self.exists(name):
            return
        self.make_folder(os.path.dirname(new_name))
        with self.writing(new_name):
            if self.is_local:
                os.replace(self.path(name), self.path(new_name))
                return
            old, new = (fsspec.core.strip_protocol(self.path(each)) for each in (name, new_name))
            files = self.filesystem.find(old)
            self.filesystem.copy(files, [new + file.removeprefix(old) for file in files])
            self.filesystem.rm(files)


class _Sink(io.BytesIO):
    def drain(self) -> bytes:
        data = self.getvalue()
        self.seek(0)
        self.truncate()
        return data
