"""A local folder of downloads, which remembers what version of each file it holds."""

import json
import os
import threading
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

from dxq.fetch.client import Client, DownloadError

JOURNAL = ".dxq-fetch.jsonl"


class Mirror:
    """The journal gains a line per download, so that a killed run forgets nothing."""

    def __init__(self, folder: Path, client: Client) -> None:
        self._folder, self._client = folder, client
        self._lock = threading.Lock()
        folder.mkdir(parents=True, exist_ok=True)
        self._entries = _read_journal(folder / JOURNAL)
        _replace(folder / JOURNAL, b"".join(map(_line, self._entries.values())))

    def update(self, path: str, check: Callable[[bytes], object]) -> bool:
        """Bring one file up to date and say whether it changed, or raise DownloadError."""
        target = self._folder / path.rsplit("/", 1)[-1]
        entry = self._entries.get(target.name)
        try:
            validators = entry["validators"] if entry and entry["stamp"] == _stamp(target) else {}
            download = self._client.get(path, validators, check)
            if download is None:
                return False
            # An equal file keeps its date, so that a later sweep does not redo the station.
            changed = not target.exists() or target.read_bytes() != download.body
            if changed:
                _replace(target, download.body)
            entry = {
                "file": target.name,
                "stamp": _stamp(target),
                "validators": download.validators,
            }
            with self._lock, (self._folder / JOURNAL).open("ab") as journal:
                journal.write(_line(entry))
        except OSError as error:
            raise DownloadError(f"cannot write {target}: {error.strerror}") from error
        return changed


def _line(entry: dict[str, Any]) -> bytes:
    return json.dumps(entry).encode() + b"\n"


def _read_journal(path: Path) -> dict[str, dict[str, Any]]:
    entries = {}
    for line in path.read_bytes().splitlines() if path.exists() else []:
        with suppress(ValueError, KeyError, TypeError):  # a damaged line costs one download
            entry = json.loads(line)
            entries[entry["file"]] = {key: entry[key] for key in ("file", "stamp", "validators")}
    return entries


def _stamp(path: Path) -> list[int] | None:
    if not path.exists():
        return None
    status = path.stat()
    return [status.st_size, status.st_mtime_ns]


def _replace(path: Path, content: bytes) -> None:
    part = path.with_name(f".{path.name}.{os.getpid()}.part")
    try:
        with part.open("wb") as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        part.replace(path)
    finally:
        part.unlink(missing_ok=True)
