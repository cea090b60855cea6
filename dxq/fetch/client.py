"""Patient and polite HTTP requests, into a folder that remembers the version of each file."""

import email.utils
import json
import os
import random
import threading
import time
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import httpx

from dxq.errors import DxqError, InputError
from dxq.redact import redact
from dxq.settings.fetch import FetchOptions
from dxq.version import __version__

MAX_FILE_BYTES = 256 << 20  # several times the inventory, which is the largest file fetched
MAX_PAUSE = 300.0  # seconds
FIRST_BACKOFF = 1.0  # seconds, doubled at each further attempt
GIVE_UP_AFTER = 10  # files in a row that used up their attempts
_TIMEOUTS_PER_ATTEMPT = 30  # bounds a download that is very slow but never stalls
_PASSING = (408, 429, 500, 502, 503, 504)

JOURNAL = ".dxq-fetch.jsonl"


class DownloadError(DxqError):
    """A file could not be had."""


class _TryAgain(Exception):
    """A fault that may pass."""


@dataclass(frozen=True)
class Download:
    body: bytes
    validators: Mapping[str, str]  # the request headers that ask "has it changed since?"


class Client:
    """One is shared by all threads, so that all of them slow down when the server asks."""

    def __init__(self, options: FetchOptions) -> None:
        self._options = options
        self._http = httpx.Client(
            headers={"User-Agent": f"dxq/{__version__}"},
            limits=httpx.Limits(max_connections=options.connections),
            timeout=options.timeout,
            follow_redirects=True,
        )
        self._stopped = threading.Event()
        self._stop_reason = "interrupted"
        self._resume_at = 0.0
        self._failures_in_a_row = 0

    def close(self) -> None:
        self._stopped.set()
        self._http.close()

    def get(
        self, path: str, validators: Mapping[str, str], check: Callable[[bytes], object]
    ) -> Download | None:
        """None if the file is unchanged. `check` raises InputError for a damaged body."""
        attempts = self._options.retries + 1
        for attempt in range(attempts):
            backoff = FIRST_BACKOFF * (2**attempt // 2) * random.uniform(0.5, 1)
            self._wait(min(backoff, MAX_PAUSE))
            try:
                download = self._request(path, validators)
                if download:
                    check(download.body)
            except (_TryAgain, httpx.HTTPError, InputError) as error:
                cause = self._describe(error)
            else:
                self._failures_in_a_row = 0
                return download
        self._failures_in_a_row += 1
        if self._failures_in_a_row >= GIVE_UP_AFTER:
            self._stop(f"given up, after {GIVE_UP_AFTER} files in a row had failed")
        raise DownloadError(f"{cause} (attempts: {attempts})")

    def _stop(self, reason: str) -> None:
        self._stop_reason = reason
        self._stopped.set()

    def _wait(self, seconds: float) -> None:
        earliest = time.monotonic() + seconds
        while not self._stopped.is_set():
            if (left := max(earliest, self._resume_at) - time.monotonic()) <= 0:
                return
            self._stopped.wait(left)
        raise DownloadError(self._stop_reason)

    def _request(self, path: str, validators: Mapping[str, str]) -> Download | None:
        url = f"{self._options.base_url}/{path}"
        with self._http.stream("GET", url, headers=validators) as response:
            if response.status_code == 304 and validators:
                response.read()  # frees the connection for the next file
                return None
            if response.status_code == 200:
                return Download(self._body(response), _validators(response.headers))
            answer = f"HTTP {response.status_code} {response.reason_phrase} from {redact(url)}"
            if response.status_code not in _PASSING:
                raise DownloadError(answer)
            pause = retry_after(response.headers.get("Retry-After", ""))
            if pause > MAX_PAUSE:
                self._stop(f"{answer}, which asks for a pause of {pause:,.0f} s: try again later")
                raise DownloadError(self._stop_reason)
            self._resume_at = max(self._resume_at, time.monotonic() + pause)
            raise _TryAgain(answer)

    def _body(self, response: httpx.Response) -> bytes:
        deadline = time.monotonic() + _TIMEOUTS_PER_ATTEMPT * self._options.timeout
        body = bytearray()
        for chunk in response.iter_bytes():
            body += chunk
            if len(body) > MAX_FILE_BYTES:
                raise DownloadError(f"the file is larger than {MAX_FILE_BYTES >> 20} MiB")
            if time.monotonic() > deadline or self._stopped.is_set():
                raise _TryAgain("the download was too slow, or was stopped")
        return bytes(body)

    def _describe(self, error: Exception) -> str:
        if isinstance(error, httpx.TimeoutException):
            return f"the server was silent for {self._options.timeout:g} s"
        if isinstance(error, httpx.ConnectError):
            return redact(f"cannot connect to {self._options.base_url}: {error}")
        if isinstance(error, InputError):
            return f"the server sent a damaged file: {error}"
        return redact(str(error) or type(error).__name__)


def retry_after(header: str) -> float:
    """Seconds to wait. The header holds seconds or a date."""
    if header.isdecimal():
        return float(header)
    try:
        return max(email.utils.parsedate_to_datetime(header).timestamp() - time.time(), 0.0)
    except (ValueError, OverflowError):
        return 0.0


def _validators(headers: httpx.Headers) -> dict[str, str]:
    tag = headers.get("ETag", "")
    # Apache adds "-gzip" to the tag of a file that it compresses, and then fails to match it.
    if tag.endswith('-gzip"'):
        tag += ", " + tag.removesuffix('-gzip"') + '"'
    asked = {"If-None-Match": tag, "If-Modified-Since": headers.get("Last-Modified", "")}
    return {name: value for name, value in asked.items() if value and value.isascii()}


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
