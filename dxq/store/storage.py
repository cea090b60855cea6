"""Files in a folder, local or behind an fsspec URL, written atomically."""

import hashlib
import io
import json
import os
import shutil
import tempfile
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from typing import IO, Any

import pyarrow as pa
import pyarrow.parquet as pq

from dxq.errors import InputError, UsageError, WriteError
from dxq.redact import redact

_DIGEST_LENGTH = 24


def digest(content: Any) -> str:
    """A short, stable name for bytes, or for anything that JSON can hold."""
    data = content if isinstance(content, bytes) else json.dumps(content, sort_keys=True).encode()
    return hashlib.sha256(data).hexdigest()[:_DIGEST_LENGTH]


def encode_parquet(
    table: pa.Table, notes: Mapping[str, Any] | None = None, **options: Any
) -> bytes:
    """A table as a Parquet file, with notes as JSON in its metadata."""
    stored = {key: json.dumps(note) for key, note in (notes or {}).items()}
    sink = pa.BufferOutputStream()
    options = {"use_dictionary": False, "write_statistics": False, **options}
    table = table.replace_schema_metadata(stored or None)
    pq.write_table(table, sink, write_page_checksum=True, **options)
    return bytes(sink.getvalue().to_pybytes())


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
        import fsspec  # a run on local files does not import it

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
        path = self.path(name)
        return os.path.exists(path) if self.is_local else bool(self.filesystem.exists(path))

    def listing(self, name: str) -> list[str]:
        """The sorted names in a subfolder, which need not exist."""
        try:
            if self.is_local:
                return sorted(os.listdir(self.path(name)))
            paths = self.filesystem.ls(self.path(name), detail=False)
        except (FileNotFoundError, NotADirectoryError):
            return []
        return sorted(path.rstrip("/").rsplit("/", 1)[-1] for path in paths)

    def open(self, name: str) -> IO[bytes]:
        path = self.path(name)
        return open(path, "rb") if self.is_local else self.filesystem.open(path, "rb")

    def read_bytes(self, name: str, start: int = 0, end: int | None = None) -> bytes:
        if not self.is_local:
            return bytes(self.filesystem.cat_file(self.path(name), start=start or None, end=end))
        with self.open(name) as file:
            file.seek(start)
            return file.read(-1 if end is None else end - start)

    def checksum(self, name: str) -> str:
        """The digest of the file's bytes, as its writing returned it; empty if it is missing."""
        hashed = hashlib.sha256()
        try:
            with self.open(name) as file:
                while block := file.read(1 << 20):
                    hashed.update(block)
        except (FileNotFoundError, NotADirectoryError, IsADirectoryError):
            return ""
        return hashed.hexdigest()[:_DIGEST_LENGTH]

    def read_json(self, name: str) -> Any:
        """The file's content, or None if there is no such file."""
        try:
            return json.loads(self.read_bytes(name))
        except (FileNotFoundError, NotADirectoryError):
            return None
        except (json.JSONDecodeError, UnicodeDecodeError) as error:
            raise InputError(redact(self.path(name)), f"damaged JSON ({error})") from None

    def read_parquet(self, name: str) -> pa.Table:
        with self.reading(name):
            source = pa.BufferReader(self.read_bytes(name))
            return pq.ParquetFile(source, page_checksum_verification=True).read(use_threads=False)

    @contextmanager
    def reading(self, name: str) -> Iterator[None]:
        """Report a Parquet file that cannot be read as damaged."""
        try:
            yield
        except FileNotFoundError:
            raise
        except (pa.ArrowException, OSError, UnicodeDecodeError) as error:
            cause = f"damaged Parquet ({str(error).strip()}); repeat the run, which rebuilds it"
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
        except Exception as error:
            if self.is_local and not isinstance(error, OSError):  # a store has errors of its own
                raise
            cause = getattr(error, "strerror", None) or error
            raise WriteError(redact(f"cannot write {self.path(name)}: {cause}")) from None

    @contextmanager
    def create(self, name: str) -> Iterator["Draft"]:
        """Give a function that appends bytes. The file appears, whole, when the block ends well."""
        with self.writing(name):
            place = self.path(self.scratch) if self.is_local else tempfile.gettempdir()
            path = f"{place}/.{os.urandom(16).hex()}.tmp"
            file = open(path, "wb")  # noqa: SIM115  (closed below, where a failure is reported)
        try:
            yield (draft := Draft(self, name, file))
            with self.writing(draft.name):
                file.close()
                self._publish(path, draft.name)
        except BaseException:
            with suppress(OSError):
                file.close()
            with suppress(OSError):
                os.remove(path)
            raise

    def _publish(self, draft: str, name: str) -> None:
        if self.is_local:
            try:
                os.replace(draft, self.path(name))
            except (FileNotFoundError, NotADirectoryError):
                os.stat(draft)  # a task that has outlived its run must make nothing
                self.make_folder(os.path.dirname(name))
                os.replace(draft, self.path(name))
        else:
            self.filesystem.put_file(draft, self.path(name))
            os.remove(draft)

    def make_folder(self, name: str = "") -> None:
        if self.is_local:  # object stores have no folders
            with self.writing(name):
                os.makedirs(self.path(name), exist_ok=True)

    def write_bytes(self, name: str, data: bytes) -> str:
        """Like every write, this returns the file's checksum."""
        with self.create(name) as append:
            append(data)
        return append.checksum

    def write_chunks(self, name: str, chunks: Iterable[pa.Table], columns: pa.Schema) -> str:
        """Write one Parquet file, a row group per chunk, in bounded memory."""
        with self.create(name) as draft:
            draft.parquet(chunks, columns)
        return draft.checksum

    def write_json(self, name: str, content: Any) -> str:
        return self.write_bytes(name, json.dumps(content, indent=2).encode() + b"\n")

    def write_parquet(
        self, name: str, table: pa.Table, notes: Mapping[str, Any] | None = None, **options: Any
    ) -> str:
        return self.write_bytes(name, encode_parquet(table, notes, **options))

    def remove(self, name: str) -> None:
        """Delete a file or a whole subfolder, if it is there."""
        with self.writing(name), suppress(FileNotFoundError):
            if not self.is_local:
                self.filesystem.rm(self.path(name), recursive=True)
            elif os.path.isdir(self.path(name)):
                shutil.rmtree(self.path(name))
            else:
                os.remove(self.path(name))

    def copy(self, name: str, new_name: str) -> None:
        """Copy a file or a whole subfolder, if it is there."""
        if not self.exists(name):
            return
        self.make_folder(os.path.dirname(new_name))
        old, new = self.path(name), self.path(new_name)
        with self.writing(new_name):
            if not self.is_local:
                old, new = map(self.filesystem._strip_protocol, (old, new))
                files = self.filesystem.find(old)
                self.filesystem.copy(files, [new + file.removeprefix(old) for file in files])
            elif os.path.isdir(old):
                shutil.copytree(old, new, dirs_exist_ok=True)
            else:
                shutil.copy2(old, new)

    def move(self, name: str, new_name: str) -> None:
        """Rename a file or a whole subfolder, if it is there."""
        if not self.is_local:
            self.copy(name, new_name)
            self.remove(name)
        elif self.exists(name):
            self.make_folder(os.path.dirname(new_name))
            with self.writing(new_name):
                os.replace(self.path(name), self.path(new_name))


class Draft:
    """A file that is being written. Calling it appends bytes, and its name may yet change."""

    def __init__(self, storage: Storage, name: str, file: IO[bytes]) -> None:
        self._storage, self.name, self._file = storage, name, file
        self._hashed = hashlib.sha256()

    def __call__(self, data: bytes) -> None:
        self._hashed.update(data)
        with self._storage.writing(self.name):
            self._file.write(data)

    def parquet(
        self,
        chunks: Iterable[pa.Table],
        columns: pa.Schema,
        notes: Mapping[str, Any] | None = None,
        **options: Any,
    ) -> None:
        """The notes go into the metadata as they stand after the last chunk."""
        sink = _Sink()
        with pq.ParquetWriter(sink, columns, write_page_checksum=True, **options) as writer:
            for chunk in chunks:
                writer.write_table(chunk, row_group_size=max(len(chunk), 1))
                self(sink.drain())
            if notes:
                writer.add_key_value_metadata({key: json.dumps(own) for key, own in notes.items()})
        self(sink.drain())

    @property
    def checksum(self) -> str:
        return self._hashed.hexdigest()[:_DIGEST_LENGTH]


class _Sink(io.BytesIO):
    def drain(self) -> bytes:
        data = self.getvalue()
        self.seek(0)
        self.truncate()
        return data


def write_file(path: str, data: bytes) -> str:
    """Write one file that the user named, making its folder. Give its checksum."""
    parent, _, name = locate(path).rpartition("/")
    place = Storage(parent or "/")
    place.make_folder()
    return place.write_bytes(name, data)


def read_file(path: str) -> bytes:
    parent, _, name = locate(path).rpartition("/")
    return Storage(parent or "/").read_bytes(name)
