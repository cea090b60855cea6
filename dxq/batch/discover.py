"""From the paths that a user names to the files to read."""

import os
import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from dxq.errors import UsageError
from dxq.redact import redact
from dxq.sources.base import InputFile
from dxq.sources.names import is_companion_name
from dxq.store import names
from dxq.store.folder import ResultFolder
from dxq.store.storage import locate

MAX_FILES = 2_000_000

_STAMP_KEYS = ("ETag", "etag", "md5Hash", "mtime", "LastModified", "last_modified", "Last-Modified")


@dataclass
class Found:
    files: list[InputFile] = field(default_factory=list)
    skipped: list[str] = field(default_factory=list)  # labels of READMEs and the like
    empty: list[str] = field(default_factory=list)  # why a path gave no file


def discover(paths: Sequence[str], out: ResultFolder) -> Found:
    """Expand files, folders, globs and URLs. Each file is listed once, and `out` is left out."""
    found = Found()
    seen: set[str] = set()
    for path in paths:
        url = locate(path)
        files = 0
        for file, named in _guarded(url, out):
            if not named and is_companion_name(file.name):
                found.skipped.append(file.label)
                continue
            files += 1
            identity = os.path.realpath(file.url) if file.is_local else file.url
            if identity not in seen:
                seen.add(identity)
                found.files.append(file)
            if len(seen) > MAX_FILES:
                raise UsageError(f"a run is limited to {MAX_FILES:,} input files")
        if not files:
            there = not _is_glob(url) and exists(url)
            found.empty.append(redact(f"{path} {'holds no data file' if there else 'not found'}"))
    found.files.sort(key=lambda file: file.url)
    return found


def restamp(file: InputFile) -> str:
    """The stamp that the file has now."""
    if file.is_local:
        return _stamp(_local_info(file.url))
    filesystem, path = _filesystem(file.url)
    filesystem.invalidate_cache(path)
    return _stamp(filesystem.info(path))


def exists(url: str) -> bool:
    if "://" not in url:
        return os.path.exists(url)
    try:
        filesystem, path = _filesystem(url)
        return bool(filesystem.exists(path))
    except Exception:  # what cannot be reached today may well be there
        return True


def _filesystem(url: str) -> tuple[Any, str]:
    import fsspec  # a run on local files does not import it

    if "://" not in url:
        return fsspec.filesystem("file"), url
    filesystem, path = fsspec.core.url_to_fs(url)
    return filesystem, path


def _is_glob(url: str) -> bool:
    return bool(re.search(r"[*?[]", redact(url))) and not os.path.lexists(url)


def _guarded(url: str, out: ResultFolder) -> Iterator[tuple[InputFile, bool]]:
    try:
        yield from _expand(url, out)
    except UsageError:
        raise
    except Exception as error:  # each file system has errors of its own
        raise UsageError(redact(f"cannot list {url}: {error}")) from None


def _expand(url: str, out: ResultFolder) -> Iterator[tuple[InputFile, bool]]:
    """Each file with whether the user named it exactly."""
    is_glob = _is_glob(url)
    filesystem: Any
    filesystem, path = _filesystem(url) if is_glob or "://" in url else (None, url)
    if filesystem:
        filesystem.invalidate_cache()
    # What fsspec strips off, the protocol and perhaps a host, goes back on each path found.
    before, _, after = url.partition(path) if path and path in url else (url + "/", "", "")
    for match in sorted(filesystem.glob(path)) if is_glob else [path]:
        match_url = f"{before}{match}{after}"
        if "://" not in url:
            entries = _walk_local(match, out, set())
        elif filesystem.isdir(match):
            entries = _walk_remote(filesystem, match)
        else:
            entries = iter([(match, filesystem.info(match))] if filesystem.exists(match) else [])
        for name, info in entries:
            file = InputFile(f"{before}{name}{after}", int(info["size"] or 0), _stamp(info))
            if not _is_own(file.url, out):
                yield file, file.url == match_url and not is_glob


def _is_own(url: str, out: ResultFolder) -> bool:
    inside = url.removeprefix(f"{out.url}/")
    own, (top, _, name) = (
        (*names.RESULTS, names.RECORD, names.EARLIER, names.WORK),
        inside.partition("/"),
    )
    return inside != url and (top in own or (top == names.OBSERVED and names.is_own(top, name)))


def _walk_local(
    path: str, out: ResultFolder, visited: set[str]
) -> Iterator[tuple[str, Mapping[str, Any]]]:
    if not os.path.isdir(path):
        if os.path.exists(path) and not os.path.isfile(path):
            raise UsageError(f"{path} is a pipe or a device; save its content to a file first")
        if os.path.lexists(path):
            yield path, _local_info(path)
        return
    if (real := os.path.realpath(path)) in visited or _is_own(path, out):
        return
    is_top = not visited
    visited.add(real)
    entries = sorted(name for name in os.listdir(path) if not name.startswith("."))
    if names.RECORD in entries and not set(entries).isdisjoint(names.RESULTS) and path != out.url:
        # Of another result folder only the stored series can be input, and only if it is named.
        entries = ["series"] if is_top else []
    for name in entries:
        yield from _walk_local(os.path.join(path, name), out, visited)


def _walk_remote(filesystem: Any, path: str) -> Iterator[tuple[str, Mapping[str, Any]]]:
    if filesystem.exists(f"{path}/{names.RECORD}") and filesystem.isdir(f"{path}/series"):
        path = f"{path}/series"
    for name, info in sorted(filesystem.find(path, detail=True).items()):
        if "/." not in name.removeprefix(path) and not name.endswith("/"):
            yield name, info


def _local_info(path: str) -> Mapping[str, Any]:
    try:
        status = os.stat(path)
    except OSError:  # a broken link, say: reading it will fail its unit with the cause
        return {"size": 0}
    return {"size": status.st_size, "mtime": status.st_mtime_ns}


def _stamp(info: Mapping[str, Any]) -> str:
    """Size and change marker; empty where the store offers none, so the file is always read."""
    marker = next((info[key] for key in _STAMP_KEYS if info.get(key)), None)
    return "" if marker is None else f"{info['size']}:{marker}"
