"""One run at a time in a result folder. A dead run's lock never blocks the next."""

import fcntl
import json
import os
import socket
import threading
import time
import uuid
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from typing import IO

import psutil

from dxq.errors import FolderBusy
from dxq.store import names
from dxq.store.folder import ResultFolder

_LOCK = f"{names.WORK}/lock"
_HEARTBEAT_SECONDS = 3.0
_MISSED_HEARTBEATS = 5


@contextmanager
def hold(folder: ResultFolder) -> Iterator[None]:
    """Hold the folder for the length of the block, or raise FolderBusy."""
    with _file_lock(folder) if folder.is_local else _lease(folder):
        yield


def is_held(folder: ResultFolder) -> bool:
    """Whether a live run holds the folder."""
    if not folder.exists(_LOCK):
        return False
    if not folder.is_local:
        return _lease_is_live(folder)
    with open(folder.path(_LOCK)) as file:
        return not _try_lock(file, fcntl.LOCK_SH)


def _try_lock(file: IO[str], kind: int) -> bool:
    """The system drops such a lock when the file is closed, however its process ends."""
    try:
        fcntl.flock(file, kind | fcntl.LOCK_NB)
    except BlockingIOError:
        return False
    return True


def _busy(folder: ResultFolder) -> FolderBusy:
    return FolderBusy(f"another run is writing to {folder.label}; wait, or use another --out")


@contextmanager
def _file_lock(folder: ResultFolder) -> Iterator[None]:
    folder.make_folder(names.WORK)
    with ExitStack() as stack:
        with folder.writing(_LOCK):
            file = stack.enter_context(open(folder.path(_LOCK), "a"))
            if not _try_lock(file, fcntl.LOCK_EX):
                time.sleep(0.2)  # outlasts the glance that `is_held` takes
                if not _try_lock(file, fcntl.LOCK_EX):
                    raise _busy(folder)
        yield


@contextmanager
def _lease(folder: ResultFolder) -> Iterator[None]:
    """Object stores have no locks, so the holder keeps rewriting a file to show that it lives."""
    if folder.exists(_LOCK):
        if _lease_is_live(folder):
            raise _busy(folder)
        folder.remove(_LOCK)
    with folder.writing(_LOCK):
        try:
            folder.filesystem.pipe_file(folder.path(_LOCK), _heartbeat(), mode="create")
        except FileExistsError:
            raise _busy(folder) from None
    released = threading.Event()

    def beat() -> None:
        while not released.wait(_HEARTBEAT_SECONDS):
            with suppress(Exception):  # an outage also fails the run's own writes, which report it
                folder.filesystem.pipe_file(folder.path(_LOCK), _heartbeat())

    beating = threading.Thread(target=beat, daemon=True)
    beating.start()
    try:
        yield
    finally:
        released.set()
        beating.join()
        folder.remove(_LOCK)


def _heartbeat() -> bytes:
    holder = {"host": socket.gethostname(), "pid": os.getpid(), "beat": uuid.uuid4().hex}
    return json.dumps(holder).encode()


def _lease_is_live(folder: ResultFolder) -> bool:
    """Watch the file for a change, which needs no agreement between clocks."""
    first = folder.read_json(_LOCK)
    if first is None:
        return False
    if first["host"] == socket.gethostname() and not psutil.pid_exists(first["pid"]):
        return False
    deadline = time.monotonic() + _HEARTBEAT_SECONDS * _MISSED_HEARTBEATS
    while time.monotonic() < deadline:
        time.sleep(0.5)
        now = folder.read_json(_LOCK)
        if now != first:
            return now is not None
    return False
