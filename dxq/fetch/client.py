"""Patient and polite HTTP requests."""

import email.utils
import random
import threading
import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass

import httpx

from dxq.errors import DxqError, InputError
from dxq.redact import redact
from dxq.settings.fetch import FetchOptions
from dxq.version import __version__

MAX_FILE_BYTES = 256 << 20  # several times the inventory, which is the largest file fetched
MAX_PAUSE = 300.0  # seconds
FIRST_BACKOFF = 1.0  # seconds, doubled at each further attempt
GIVE_UP_AFTER = 10  # files in a row that used up their attempts
_TIMEOUTS_PER_ATTEMPT = 30  # bounds a download that trickles but never falls silent
_PASSING = (408, 429, 500, 502, 503, 504)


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
