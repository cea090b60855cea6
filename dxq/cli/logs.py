"""Standard error: a progress bar on a terminal, plain lines in a file, or JSON lines."""

import json
import logging
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from datetime import UTC, datetime, timedelta

from dxq.batch.progress import Progress, log
from dxq.cli.terminal import printable

_STANDARD_FIELDS = {*vars(logging.makeLogRecord({})), "message"}
_SECONDS_BETWEEN_LINES = 10
_MOST_WARNINGS = 20  # a sweep can fail thousands of units, and the summary lists them all


def start_logging(form: str) -> Progress:
    """Send the `dxq` logger to standard error, and give the progress display that suits it."""
    log.handlers = [_JsonLines() if form == "json" else _TextLines()]
    log.setLevel(logging.DEBUG if form == "json" else logging.INFO)
    log.propagate = False
    return _Bar() if form == "text" and sys.stderr.isatty() else _Lines()


class _JsonLines(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        line = {
            "time": datetime.fromtimestamp(record.created, UTC).isoformat(timespec="milliseconds"),
            "level": record.levelname.lower(),
            "message": record.getMessage(),
            **{key: value for key, value in vars(record).items() if key not in _STANDARD_FIELDS},
        }
        print(json.dumps(line), file=sys.stderr, flush=True)


class _TextLines(logging.Handler):
    def __init__(self) -> None:
        super().__init__()
        self._warnings = 0

    def emit(self, record: logging.LogRecord) -> None:
        if getattr(record, "event", "") == "unit":
            self._warnings += 1
            if self._warnings > _MOST_WARNINGS:
                return
        kind = "error: " if record.levelno >= logging.ERROR else ""
        print(f"dxq: {kind}{printable(record.getMessage())}", file=sys.stderr, flush=True)


class _Lines(Progress):
    @contextmanager
    def stage(self, name: str, total: float) -> Iterator[Callable[[float], None]]:
        started = shown = time.monotonic()
        done = 0.0

        def advance(amount: float) -> None:
            nonlocal done, shown
            done += amount
            now = time.monotonic()
            if now - shown >= _SECONDS_BETWEEN_LINES and 0 < done < total:
                shown, left = now, round((now - started) * (total - done) / done)
                facts = {"event": "progress", "stage": name, "done": done / total, "left": left}
                log.info(f"{name}: {done / total:.0%}, {timedelta(seconds=left)} left", extra=facts)

        log.debug(name, extra={"event": "progress", "stage": name, "done": 0})
        yield advance
        seconds = round(time.monotonic() - started, 1)
        facts = {"event": "progress", "stage": name, "done": 1, "seconds": seconds}
        log.info(f"{name}: done in {seconds} s", extra=facts)


class _Bar(Progress):
    @contextmanager
    def stage(self, name: str, total: float) -> Iterator[Callable[[float], None]]:
        from rich import progress
        from rich.console import Console

        with progress.Progress(
            progress.SpinnerColumn(finished_text="✓"),
            progress.TextColumn("{task.description:<22}"),
            progress.BarColumn(bar_width=25),
            progress.TaskProgressColumn(),
            progress.TimeElapsedColumn(),
            progress.TimeRemainingColumn(),
            "left",
            console=Console(stderr=True),
            refresh_per_second=4,
            speed_estimate_period=3600,  # a large day takes minutes, and reports only at its end
        ) as bar:
            task = bar.add_task(name, total=total)
            bar.advance(task, 0)
            yield lambda amount: bar.advance(task, amount)
            bar.update(task, completed=total)
