"""The times that raise nothing and teach nothing: maintenance, holidays, and "that was nothing"."""

import os
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from datetime import date, datetime
from numbers import Real
from typing import Any, Self

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from dxq.errors import InputError, UsageError, describe
from dxq.monitoring.record import Integers
from dxq.series import DAY, SECOND, Times

MOST_SPANS = 100_000
_FIRST_SECONDS = 1e8
_FORM = "it needs the columns start and end, and may have unit"

Span = tuple[str, int, int]  # a unit, or "" for all; the first and the last microsecond


@dataclass(frozen=True)
class Calendar:
    spans: Mapping[str, list[tuple[int, int]]] = field(default_factory=dict)  # by unit

    @classmethod
    def of(cls, spans: Iterable[Span]) -> Self:
        found: dict[str, list[tuple[int, int]]] = {}
        for unit, start, end in sorted(spans):
            found.setdefault(unit, []).append((start, end))
        return cls(found)

    @classmethod
    def read(cls, given: Any, zone: Any = None) -> Self:
        """From a DataFrame or a file. Times without a zone are on the clock of `zone`."""
        if given is None:
            return cls()
        rows = _file_rows(given) if isinstance(given, str | os.PathLike) else _frame_rows(given)
        spans: list[Span] = []
        for where, unit, *ends in rows:
            if len(spans) == MOST_SPANS:
                raise UsageError(f"{where}: there are more than {MOST_SPANS:,} times to ignore")
            try:
                start, end = _moment(ends[0], zone, False), _moment(ends[1], zone, True)
            except ValueError as error:
                raise UsageError(f"{where}: {error}") from None
            if end < start:
                raise UsageError(f"{where}: the end is before the start")
            is_whole = isinstance(unit, float) and unit.is_integer()  # as pandas has it beside NaN
            spans.append(
                ("" if pd.isna(unit) else str(int(unit) if is_whole else unit), start, end)
            )
        return cls.of(spans)

    def rows(self, units: Iterable[str] | None = None, until: float = np.inf) -> list[list[Any]]:
        """The spans that bear on these series up to a time, as JSON holds them."""
        names = self.spans if units is None else sorted({"", *units} & self.spans.keys())
        return [[name, *span] for name in names for span in self.spans[name] if span[0] <= until]

    def awake(
        self, names: Sequence[str], series: Integers, times: Times
    ) -> tuple[Times, NDArray[np.bool_]]:
        """The times on a clock that stops while a series is ignored, and which are ignored.

        `series` are places in `names`, and do not fall.
        """
        every = self.spans.get("", [])
        awake, is_ignored = _awake(every, times)
        for place, name in enumerate(names if self.spans else ()):
            if name in self.spans:
                own = slice(*np.searchsorted(series, [place, place + 1]))
                awake[own], is_ignored[own] = _awake([*every, *self.spans[name]], times[own])
        return awake, is_ignored


def _awake(spans: list[tuple[int, int]], times: Times) -> tuple[Times, NDArray[np.bool_]]:
    if not spans:
        return times.copy(), np.zeros(len(times), bool)
    starts, ends = np.array(sorted(spans)).T
    ends = np.maximum.accumulate(ends)
    starts[1:] = np.maximum(starts[1:], ends[:-1])  # so that none overlap
    latest = np.searchsorted(starts, times, "right") - 1
    slept = np.cumsum(ends - starts)[latest] - np.maximum(ends[latest] - times, 0)
    return times - slept * (latest >= 0), (latest >= 0) & (times <= ends[latest])


def _moment(cell: Any, zone: Any, is_end: bool) -> int:
    """Numbers are seconds. A date with no time of day stands for the whole day."""
    if pd.isna(cell) or cell == "":
        raise ValueError(f"the {'end' if is_end else 'start'} is missing")
    with suppress(ValueError, TypeError):
        if isinstance(cell, Real) or len(cell) != len("20241225"):
            # In a file, a small number may as well be a spreadsheet's count of days.
            if not _FIRST_SECONDS * isinstance(cell, str) <= abs(seconds := float(cell)) < 1e11:
                raise ValueError
            return round(seconds * SECOND)
    if isinstance(cell, pd.Timedelta):
        return int(cell.as_unit("us").asm8.view(np.int64))
    is_day = type(cell) is date
    try:
        if isinstance(cell, str):
            is_day, cell = (
                len(cell.strip()) <= len("2024-12-25"),
                datetime.fromisoformat(cell.strip().replace("/", "-")),
            )
        moment = pd.Timestamp(cell).as_unit("us") + pd.Timedelta(DAY * (is_day and is_end), "us")
    except (ValueError, TypeError):
        raise ValueError(
            f"write {cell!r} with the year first, as in 2024-12-25 or 2024-12-25 18:30"
        ) from None
    if moment.tz is None:
        moment = moment.tz_localize(
            zone or "UTC", ambiguous=not is_end, nonexistent="shift_forward"
        )
    return int(moment.asm8.view(np.int64)) - (is_day and is_end)


def _frame_rows(given: Any) -> Iterator[tuple[Any, ...]]:
    try:
        frame = pd.DataFrame(given.to_pandas() if hasattr(given, "to_pandas") else given)
    except (ValueError, TypeError):
        raise UsageError(f"ignore takes a table or a file: {_FORM}") from None
    if len(frame) and not {"start", "end"} <= {*frame.columns}:
        raise UsageError(f"ignore has the columns {[*frame.columns]}: {_FORM}")
    for number, row in enumerate(frame.to_dict("records"), 1):
        yield f"ignore, row {number}", row.get("unit"), row["start"], row["end"]


def _file_rows(path: str | os.PathLike[str]) -> Iterator[tuple[Any, ...]]:
    from dxq.sources.tables.table import open_named

    try:
        with open_named(os.fspath(path)) as table:
            columns = [table.layout.find(name) for name in ("start", "end", "unit")]
            if None in columns[:2]:
                found = table.layout.listed(range(len(table.layout.names)))
                raise InputError(table.file, f"{_FORM}; it has {found}")
            for batch in table.read([column for column in columns if column is not None]):
                cells = [each.trimmed().to_pylist() for each in batch.columns]
                for row, (start, end, *unit) in enumerate(zip(*cells, strict=True)):
                    place = "line" if batch.columns[0].in_text else "row"
                    where = f"{table.file}, {place} {batch.columns[0].lines[row]}"
                    yield f"--ignore: {where}", (unit or [None])[0], start, end
    except (InputError, OSError) as error:
        where = "" if isinstance(error, InputError) else f"{path}: "
        raise UsageError(f"--ignore: {where}{describe(error)}") from None
