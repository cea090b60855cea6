"""The times of a table's rows, from one column or from several."""

from collections.abc import Mapping
from dataclasses import replace
from datetime import date

import numpy as np
import pyarrow.compute as pc
from numpy.typing import NDArray

from dxq.series import DAY, NO_TIME, SECOND, Times
from dxq.sources.tables.roles import PARTS, WHOLE, WHOLE_YEAR
from dxq.sources.tables.values import Values
from dxq.sources.text.cells import (
    Cells,
    Mask,
    Parsed,
    distinct,
    is_text,
)
from dxq.sources.text.numbers import NumberReader
from dxq.sources.text.serials import month_start
from dxq.sources.text.times import MONTHS, PART_WHOLE, PART_ZERO, TimeReader, minutes_east
from dxq.sources.text.times import Times as ReadTimes

_LENGTHS = {"day": DAY, "doy": DAY, "week": 7 * DAY, "hour": 3600 * SECOND}
_LENGTHS |= {"minute": 60 * SECOND, "second": SECOND}
ADVICE = "To read the values without times, give --time-column none"

Groups = NDArray[np.int32]


class Clock:
    """Converts the parts of a time, and gives the days by which each is past its month's end."""

    def __init__(self, date_order: str | None) -> None:
        self.reader = TimeReader(date_order, coarse=True)
        self.offsets: dict[int, int] = {}  # by group: the most minutes that its clock is east
        self._clock = TimeReader()

    def _note_offsets(self, read: ReadTimes, groups: Groups) -> None:
        if (minutes := minutes_east(read)) is not None:
            known = read.zoned & ~read.missing & ~read.bad
            np.maximum.at(most := np.full(groups.max() + 1, NO_TIME), groups[known], minutes[known])
            for group in np.flatnonzero(most > NO_TIME).tolist():
                self.offsets[group] = int(max(most[group], self.offsets.get(group, NO_TIME)))

    def __call__(
        self, batch: tuple[Mapping[str, Cells], Groups]
    ) -> tuple[Parsed, NDArray[np.int64]]:
        (part, cells), *rest = batch[0].items()
        beyond, odd = np.zeros((2, len(cells)), np.int64)
        if part == "stamp":
            self._note_offsets(read := self.reader.read(cells), batch[1])
            beyond = beyond if read.beyond is None else read.beyond
            times, missing, bad = read.values, read.missing, read.bad & (beyond == 0)
            expected = read.expected
        else:
            years, missing, bad = _part(cells, part)
            short = np.where(years + 2000 <= date.today().year, 2000, 1900) * (years < 100)
            times, expected = month_start((years + short - 1970).astype(np.int64) * 12), "a year"
        for part, more in rest:
            if part == "clock":
                text = pc.binary_join_element_wise("1970-01-01", more.trimmed(), " ")
                read = self._clock.read(replace(more, values=pc.utf8_rtrim(text, " ")))
                times, wrong = times + read.values, read.bad
            else:
                numbers, _, wrong = _part(more, part)
                _, least, most = PARTS[part]
                if (is_whole := numbers > most).any():
                    odd[is_whole], numbers = PART_WHOLE, np.where(is_whole, most // 2, numbers)
                if least:  # counted from 1
                    odd[(numbers == 0) & ~wrong] = PART_ZERO
                    numbers = np.maximum(numbers - 1, 0)
                times, beyond = self._with_part(times, beyond, numbers, part)
            if wrong.any() and not bad[: wrong.argmax()].any():
                cells, expected = (
                    more,
                    "a time of day" if part in ("clock", "hhmm") else f"a possible {part}",
                )
            bad = bad | wrong
        beyond = np.where(odd, odd, beyond) if rest else beyond
        return Parsed(cells, times, missing, bad & ~missing, f"{expected}. {ADVICE}"), beyond

    def _with_part(
        self, times: Times, beyond: NDArray[np.int64], numbers: Values, part: str
    ) -> tuple[Times, NDArray[np.int64]]:
        if part == "hhmm":
            return times + (numbers // 100 * 60 + numbers % 100).astype(
                np.int64
            ) * 60 * SECOND, beyond
        if part not in ("month", "day"):
            return times + np.rint(numbers * _LENGTHS[part]).astype(np.int64), beyond
        whole, months = numbers.astype(np.int64), months_of(times)
        if part == "month":
            return month_start(months + whole), beyond
        beyond = np.maximum(0, whole + 1 - (month_start(months + 1) - times) // DAY)
        return times + (whole - beyond) * DAY, beyond


def months_of(times: Times) -> NDArray[np.int64]:
    return times.astype("datetime64[us]").astype("datetime64[M]").astype(np.int64)


def _part(cells: Cells, part: str) -> tuple[Values, Mask, Mask]:
    """One part of each time, with 0 where it is missing or bad."""
    read = NumberReader("point").floats(cells)
    numbers, bad = read.values, read.bad
    if part == "month" and bad.any() and is_text(cells.values):
        words, index = distinct(cells.plain())
        known = MONTHS | dict.fromkeys(WHOLE_YEAR, 13)
        named = np.array([known.get(word.rstrip("."), np.nan) for word in words])[index]
        numbers = np.where(bad, named, numbers)
    sound = (numbers >= 0) & (numbers <= PARTS[part][2])
    if not sound.all():
        sound |= np.isin(numbers, WHOLE.get(part, ()))
    if part not in ("doy", "hour", "second"):
        sound &= numbers == np.floor(numbers)
    return np.where(sound, numbers, 0), read.missing, ~sound & ~read.missing
