"""A column of dates or times, in any usual spelling, as microseconds since 1970."""

import re
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from dxq.errors import Ambiguous
from dxq.sources.text import dates, serials
from dxq.sources.text.cells import (
    Cells,
    Mask,
    Parsed,
    as_mask,
    characters,
    is_missing,
    is_text,
    matches,
    shown,
    try_cast,
)
from dxq.sources.text.serials import DAY, SECOND

# Hours east of Greenwich: the names that RFC 5322 fixes, and those of continental Europe.
_ZONES = {"z": 0, "ut": 0, "utc": 0, "gmt": 0, "cet": 1, "cest": 2, "eet": 2, "eest": 3}
_ZONES |= {"est": -5, "edt": -4, "cst": -6, "cdt": -5, "mst": -7, "mdt": -6, "pst": -8, "pdt": -7}
STAMP = (
    r"^(?P<date>.*?)(?:[t ,_:-]+(?P<hour>\d\d?):(?P<minute>\d\d)"
    r"(?::(?P<second>\d\d)(?:[.,](?P<fraction>\d{1,6})\d*)?)? ?(?:(?P<half>[ap])\.?m\.?)?"
    rf" ?(?P<zone>{'|'.join(_ZONES)})? ?(?P<offset>[+-]\d\d?(?::?\d\d)?)?(?: utc)?"
    r"(?P<year> \d{4})?)?$"
)
_NUMBER = r"-?\d+(?:[.,]\d*)?(?:e\+?\d+)?"
_BASIC_ISO = r"^(\d{8})[t_ ](\d\d)(\d\d)(\d\d)"
_ORDER_NAMES = {"dmy": "day first", "mdy": "month first", "ymd": "year first"}


@dataclass(frozen=True)
class Times(Parsed):
    """`values` are UTC where `zoned`, and elsewhere the time on an unnamed local clock."""

    zoned: Mask


class TimeReader:
    """Converts one column, batch by batch, and remembers the spelling that it shows.

    With `coarse`, numbers such as 1987 and 198703 are years and months. A batch that raises
    Ambiguous changes nothing, and may be offered again after later ones.
    """

    def __init__(self, date_order: str | None = None, coarse: bool = False) -> None:
        self.notes: list[str] = []  # what had to be assumed
        self._order = date_order
        self._coarse = coarse
        self._kind = ""  # "spelled", or what the column's numbers stand for
        self._spans = False  # such as 1987/88, which stands for its first year

    @property
    def dated(self) -> bool:
        """False if the column holds numbers that name no date, which are given as seconds."""
        return self._kind != "count"

    def read(self, cells: Cells) -> Times:
        values = cells.values
        if pa.types.is_timestamp(values.type) or pa.types.is_date(values.type):
            return _from_arrow(cells, values)
        if self._kind != "spelled" and (numbers := _clean_numbers(values)) is not None:
            return self._from_numbers(cells, numbers, np.zeros(len(cells), bool))
        if self._kind in ("", "spelled") and (stamps := _clean_stamps(values)) is not None:
            self._kind = "spelled"
            return _from_arrow(cells, stamps)
        text = cells.plain()
        missing, numeric = is_missing(text), matches(text, _NUMBER)
        if self._kind == "spelled" or (not self._kind and 2 * numeric.sum() < (~missing).sum()):
            return self._from_words(cells, text, missing)
        digits = pc.if_else(numeric, pc.replace_substring(text, ",", "."), None)
        return self._from_numbers(cells, _clean_numbers(digits), ~numeric & ~missing)

    def _from_numbers(self, cells: Cells, numbers: pa.Array, bad: Mask) -> Times:
        absent = as_mask(numbers.is_null(nan_is_null=True))
        values = (pc.if_else(absent, 0, numbers) if absent.any() else numbers).to_numpy()
        with np.errstate(over="ignore", invalid="ignore"):
            if not self._kind and not absent.all():
                self._kind = serials.find_kind(values[~absent][:5000], cells.name, self._coarse)
                if self._kind == "spreadsheet":
                    self.notes.append(f"column {shown(cells.name)} was read as spreadsheet dates")
            times, valid = serials.to_times(values, self._kind)
        zoned = np.full(len(cells), self._kind.startswith(("unix", "count")))
        return Times(cells, times, absent & ~bad, bad | ~(valid | absent), "a time", zoned)

    def _from_words(self, cells: Cells, text: pa.Array, missing: Mask) -> Times:
        text = pc.replace_substring_regex(text, _BASIC_ISO, r"\1 \2:\3:\4")
        found = pc.extract_regex(text, STAMP)
        parts = {
            field.name: part.fill_null("")
            for field, part in zip(found.type, found.flatten(), strict=True)
        }
        spelled = pc.binary_join_element_wise(parts["date"], parts["year"], "").dictionary_encode()
        spellings, index = spelled.dictionary.to_pylist(), spelled.indices.to_numpy()
        self._spans |= self._coarse and not self._kind and dates.are_year_spans(spellings)
        readings = [dates.readings(f"{s[:4]}-01" if self._spans else s) for s in spellings]
        order = self._order or self._find_order(cells, spellings, readings, index)
        days = np.array([reading.get(order, 0) for reading in readings], np.int64)[index]
        valid = np.array([order in reading for reading in readings], bool)[index]
        clock, on_clock = _time_of_day(parts)
        offset, zoned = _offsets(parts)
        self._kind = "spelled"
        bad = ~(valid & on_clock & (np.abs(offset) < DAY)) & ~missing
        expected = "a date or time" + (f" with the {_ORDER_NAMES[order]}" if self._order else "")
        return Times(cells, days * DAY + clock - offset, missing, bad, expected, zoned)

    def _find_order(
        self, cells: Cells, spellings: list[str], readings: list[dict[str, int]], index: NDArray
    ) -> str:
        """The order under which most of the dates exist."""
        telling = [
            place
            for place, reading in enumerate(readings)
            if reading and (len(reading) < 3 or len(set(reading.values())) > 1)
        ]
        if not telling:
            return "dmy"
        example = spellings[telling[0]]
        # By custom 01.02.2024 has the day first, and only 24-02-01 may have a short year first.
        orders = ["dmy", "mdy", "ymd"] if "-" in example else ["dmy", "mdy"]
        fits = {order: sum(order in readings[place] for place in telling) for order in orders}
        best = [order for order in orders if fits[order] == max(fits.values())]
        if len(best) == 1 or re.match(r"\d+\. ?\d+\.", example):
            self._order = best[0]
            return best[0]
        for place in telling:
            if len({readings[place].get(order) for order in best}) > 1:
                choices = " or ".join(f"--date-order {o} ({_ORDER_NAMES[o]})" for o in best)
                row = int((index == place).argmax())
                raise cells.error(row, f"can be read in several ways: give {choices}", Ambiguous)
        return best[0]


def _clean_numbers(values: pa.Array) -> pa.Array | None:
    """The column as int64 if that is exact, else as float64, or None if it is not all numbers."""
    lettered = is_text(values) and characters(values.drop_null()).max(initial=0) > ord("9")
    whole = None if lettered else try_cast(values, pa.int64())  # Arrow would take 0x10 as 16
    return try_cast(values, pa.float64()) if whole is None else whole


def _clean_stamps(values: pa.Array) -> pa.Array | None:
    """The fast path: ISO 8601 throughout, or the same with slashes."""
    if not is_text(values) or not len(values):
        return None
    if (values[0].as_py() or "")[4:5] == "/":
        validity, offsets, data = values.buffers()
        dashed = pa.py_buffer(data.to_pybytes().replace(b"/", b"-"))
        buffers = [validity, offsets, dashed]
        values = pa.Array.from_buffers(pa.string(), len(values), buffers, offset=values.offset)
    for unit, zone in (("us", None), ("us", "UTC"), ("ns", None), ("ns", "UTC")):
        if (stamps := try_cast(values, pa.timestamp(unit, zone))) is not None:
            return stamps
    return None


def _from_arrow(cells: Cells, stamps: pa.Array) -> Times:
    if pa.types.is_date(stamps.type):
        stamps = stamps.cast(pa.timestamp("ms"))
    ticks = stamps.cast(pa.int64())
    ticks = ticks.fill_null(0) if ticks.null_count else ticks
    values, valid = serials.to_times(ticks.to_numpy(), f"unix {stamps.type.unit}")
    zoned = np.full(len(cells), stamps.type.tz is not None)
    return Times(cells, values, as_mask(stamps.is_null()), ~valid, "a date or time", zoned)


def _integers(digits: pa.Array) -> NDArray[np.int64]:
    return np.asarray(pc.utf8_lpad(digits, 1, "0").cast(pa.int64()).to_numpy())


def _time_of_day(parts: dict[str, pa.Array]) -> tuple[NDArray[np.int64], Mask]:
    hour, minute, second = (_integers(parts[name]) for name in ("hour", "minute", "second"))
    morning, afternoon = (as_mask(pc.equal(parts["half"], half)) for half in "ap")
    valid = (minute < 60) & (second <= 60) & ~((morning | afternoon) & (hour > 12))
    hour = np.where(morning | afternoon, hour % 12 + 12 * afternoon, hour)
    seconds = hour * 3600 + minute * 60 + second
    fraction = _integers(pc.utf8_rpad(parts["fraction"], 6, "0"))
    return seconds * SECOND + fraction, valid & (seconds <= 86_400)


def _offsets(parts: dict[str, pa.Array]) -> tuple[NDArray[np.int64], Mask]:
    spelled = pc.binary_join_element_wise(parts["zone"], parts["offset"], " ").dictionary_encode()
    minutes = [_minutes_east(*spelling.split(" ")) for spelling in spelled.dictionary.to_pylist()]
    offsets = np.array(minutes, np.int64)[spelled.indices.to_numpy()] * 60 * SECOND
    return offsets, as_mask(pc.not_equal(spelled, " "))


def _minutes_east(zone: str, offset: str) -> int:
    if not offset:
        return 60 * _ZONES.get(zone, 0)
    digits = offset[1:].replace(":", "")
    hours, minutes = divmod(int(digits), 100) if len(digits) > 2 else (int(digits), 0)
    return (60 * hours + minutes) * (-1 if offset[0] == "-" else 1)
