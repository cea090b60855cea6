"""A column of dates or times, in any usual spelling, as microseconds since 1970."""

import re
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass
from datetime import date

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from dxq.errors import Ambiguous
from dxq.series import DAY, SECOND
from dxq.sources.text import serials
from dxq.sources.text.cells import (
    Cells,
    Mask,
    Parsed,
    as_mask,
    characters,
    distinct,
    groups_of,
    is_missing,
    is_text,
    lengths,
    matches,
    replaced,
    shown,
    to_numpy,
    try_cast,
    with_byte,
)

ORDERS = ("dmy", "mdy", "ymd")
PART_ZERO, PART_WHOLE = -1, -2  # in `beyond`: a month or day of 0, or one such as month 13
BEYOND = 1 << 24  # more days than the calendar has

# English, then the German, French, Spanish, Italian, Dutch and Portuguese names that differ.
_MONTH_NAMES = (
    "january januar jänner janvier enero gennaio januari janeiro",
    "february februar février febrero febbraio februari fevereiro",
    "march märz mrz mars marzo maart mrt março",
    "april avril abril aprile",
    "may mai mayo maggio mei maio",
    "june juni juin junio giugno junho",
    "july juli juillet julio luglio julho",
    "august août agosto augustus",
    "september septembre septiembre settembre setembro",
    "october oktober octobre octubre ottobre outubro",
    "november novembre noviembre novembro",
    "december dezember décembre diciembre dicembre dezembro",
)
MONTHS = {
    name[:length]: month
    for month, names in enumerate(_MONTH_NAMES, 1)
    for name in names.split()
    for length in range(3, len(name) + 1)
    if name[:length] != "jui"  # juin or juillet
}
_FILLER = re.compile(
    r"^(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*|(?<=\d)(?:st|nd|rd|th)\b|\b(?:of|de|at)\b|[年月日@]"
)
_PART = re.compile(r"[0-9]+|[^\W\d_]+|[^\s,./-]")
_SPAN = re.compile(r"([0-9]{4})[-/–]([0-9]{2}|[0-9]{4})")
_EPOCH = date(1970, 1, 1).toordinal()


def readings(text: str, lenient: bool = False) -> dict[str, int]:
    """Days since 1970 under each order that makes a date of this lower-case text.

    A spelling that leaves no doubt, such as 2024/01/31 or 31 jan 2024, has the same day under
    all orders. A month stands for its first day. If `lenient`, so does a year, a day or month
    of 00 is the first, and 30 February is the 28th plus twice BEYOND.
    """
    parts = _PART.findall(_FILLER.sub(" ", text)) if len(text) < 60 else []
    if len(parts) == 1 and len(parts[0]) == 8:
        parts = [parts[0][:4], parts[0][4:6], parts[0][6:]]
    if lenient and re.fullmatch(r"[0-9]{4}", text):
        parts.append("1")
    named = [part for part in parts if part in MONTHS]
    digits = [part for part in parts if part.isascii() and part.isdigit()]
    if len(parts) not in (2, 3) or len(named) > 1 or len(named) + len(digits) < len(parts):
        return {}
    if re.fullmatch(r"(?:1[189]|20)[0-9]{2}-[0-9]{3}", text):
        return _day_of_year(*digits)
    if len(digits[0]) == 4:
        year, *others = digits
    elif named or len(parts) == 2:
        *others, year = digits
    else:
        days = {
            order: _day([parts[order.index(field)] for field in "ymd"], lenient) for order in ORDERS
        }
        return {order: day for order, day in days.items() if day is not None}
    if len(parts) == 2 and len(year) != 4:
        return {}
    day = _day([year, *(str(MONTHS[name]) for name in named), *others, "1"][:3], lenient)
    return {} if day is None else dict.fromkeys(ORDERS, day)


def are_year_spans(texts: Iterable[str]) -> bool:
    """Whether these are water years or the like. By itself, 2001/02 would be February."""
    spans = [_SPAN.fullmatch(text) for text in set(texts) if text]
    return len(spans) > 1 and all(
        span and str(int(span[1]) + 1).endswith(span[2]) for span in spans
    )


def _day_of_year(year: str, number: str) -> dict[str, int]:
    first, last = _day([year, "1", "1"]), _day([year, "12", "31"])
    if first is None or last is None or not 1 <= int(number) <= last - first + 1:
        return {}
    return dict.fromkeys(ORDERS, first + int(number) - 1)


def _day(parts: list[str], lenient: bool = False) -> int | None:
    year, month, day = parts
    if len(year) not in (2, 4) or len(month) > 2 or len(day) > 2:
        return None
    number = int(year)
    if len(year) == 2:  # observations lie in the past
        number += 2000 if 2000 + number <= date.today().year else 1900
    if lenient and len(year) == 4 and not int(day):
        month, day = str(int(month) or 1), "1"
    for beyond in range(4 if lenient and 28 < int(day) <= 31 and int(month) <= 12 else 1):
        try:
            return (
                date(number, int(month), int(day) - beyond).toordinal() - _EPOCH + beyond * BEYOND
            )
        except ValueError:
            continue
    return None


# Hours east of Greenwich: the names that RFC 5322 fixes, and those of continental Europe.
_ZONES = {"z": 0, "ut": 0, "utc": 0, "gmt": 0, "cet": 1, "cest": 2, "eet": 2, "eest": 3}
_ZONES |= {
    "mez": 1,
    "mesz": 2,
    "est": -5,
    "edt": -4,
    "cst": -6,
    "cdt": -5,
    "mst": -7,
    "mdt": -6,
    "pst": -8,
    "pdt": -7,
}
STAMP = (
    r"^(?P<date>.*?)(?:[t ,_:-]+(?P<hour>\d\d?):(?P<minute>\d\d)"
    r"(?::(?P<second>\d\d)(?:[.,](?P<fraction>\d{1,6})\d*)?)? ?(?:(?P<half>[ap])\.?m\.?)?"
    rf" ?(?P<zone>{'|'.join(_ZONES)})? ?(?P<offset>[+-]\d\d?(?::?\d\d)?)?(?: utc)?"
    r"(?P<year> \d{4})?)?$"
)
_OTHER_ZONE = r"(?:([a-z]{3,4})|([+-]\d\d?(?::?\d\d)?))\s*$"
_NUMBER = r"-?\d+(?:[.,]\d*)?(?:e\+?\d+)?"
_DATE = r"\d{4}[-/.]\d\d?[-/.]\d\d?|\d\d?[./]\d\d?[./]\d{4}"
# Other spellings of a clock, and what STAMP takes for them. Of an interval, the start counts.
_RESPELLED = (
    (r"^(\d{8})[t_ ](\d\d)(\d\d)(\d\d)", r"\1 \2:\3:\4"),
    (r"^(\d{8})[t_ ]?(\d\d):(\d\d)$", r"\1 \2:\3"),
    (r"^(\d{8})[t_ ](\d\d)(\d\d)(z?)$", r"\1 \2:\3\4"),
    (rf"^({_DATE})[-t_ :](\d\d)[-.]?(\d\d)[-.]?(\d\d)(z?)$", r"\1 \2:\3:\4\5"),
    (rf"^({_DATE})[-t_ :](\d\d)[-.h]?(\d\d)(z?)$", r"\1 \2:\3\4"),
    (rf"^({_DATE}|\d{{8}})[-t_ :](\d\d)h?(z?)$", r"\1 \2:00\3"),
    (r"^(.*\d:\d\d)(?: uhr| - .*\d:\d\d)$", r"\1"),
)
_UNKNOWN_DAY = r"\d{4}(?:-\d\d-00)?|00\.\d\d\.\d{4}"
_ORDER_NAMES = {"dmy": "day first", "mdy": "month first", "ymd": "year first"}


@dataclass(frozen=True)
class Times(Parsed):
    """`values` are UTC where `zoned`, and elsewhere the time on an unnamed local clock."""

    zoned: Mask
    beyond: NDArray[np.int64] | None = None  # days past the month's last, which `values` hold


def is_time(text: str) -> bool:
    """Whether this lower-case text spells a date, with or without a clock."""
    for pattern, spelling in _RESPELLED:
        text = re.sub(pattern, spelling, text)
    stamp = re.match(STAMP, text)
    return bool(stamp and readings(stamp["date"] + (stamp["year"] or ""), lenient=True))


class TimeReader:
    """Converts one column, batch by batch, and remembers the spelling that it shows.

    With `coarse`, numbers such as 1987 and 198703 are years and months, a day may be unknown,
    and one that its month lacks is bad but has its `beyond`. A batch that raises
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
        if is_text(values) and len(values) and (first := values[0].as_py() or "") != first.strip():
            values = pc.ascii_trim_whitespace(values)
        if self._kind != "spelled" and (numbers := _clean_numbers(values)) is not None:
            return self._from_numbers(cells, numbers, np.zeros(len(cells), bool))
        if self._kind in ("", "spelled") and (stamps := _clean_stamps(values)) is not None:
            self._kind = "spelled"
            return _from_arrow(cells, stamps)
        if self._kind in ("", "spelled") and (stamps := self._year_last(values)) is not None:
            self._kind = "spelled"
            return _from_arrow(cells, stamps)
        text = cells.plain()
        missing, numeric = is_missing(text), matches(text, _NUMBER)
        if self._kind == "spelled" or (not self._kind and 2 * numeric.sum() < (~missing).sum()):
            return self._from_words(cells, text, missing)
        digits = replaced(with_byte(text, b",", b"."), ~numeric, None)
        return self._from_numbers(cells, _clean_numbers(digits), ~numeric & ~missing)

    def _year_last(self, values: pa.Array) -> pa.Array | None:
        """The fast path for 31.01.2024 or 01/31/2024, with or without a clock, made ISO 8601."""
        first = (values[0].as_py() or "") if is_text(values) and len(values) else ""
        if not re.match(r"\d\d([./])\d\d\1\d{4}", first) or self._order == "ymd":
            return None
        width = len(first.encode())
        if values.null_count or (lengths(values) != width).any():
            return None
        text, found = characters(values).reshape(-1, width), {}
        if (text[:, [2, 5]] != text[0, 2]).any():
            return None
        for order in (
            [self._order] if self._order else ["dmy"] if "." in first[:3] else ["dmy", "mdy"]
        ):
            day, month = (0, 3) if order == "dmy" else (3, 0)
            iso = text.take(
                [6, 7, 8, 9, 2, month, month + 1, 5, day, day + 1, *range(10, width)], 1
            )
            iso[:, [4, 7]] = ord("-")
            bounds = np.arange(0, iso.size + 1, width, dtype=np.int32)
            buffers = [None, pa.py_buffer(bounds), pa.py_buffer(iso)]
            if (
                stamps := _clean_stamps(pa.Array.from_buffers(pa.string(), len(iso), buffers))
            ) is not None:
                found[order] = stamps
        if len(found) != 1:
            return None
        [(self._order, stamps)] = found.items()
        return stamps

    def _from_numbers(self, cells: Cells, numbers: pa.Array, bad: Mask) -> Times:
        absent = as_mask(numbers.is_null(nan_is_null=True))
        values = np.where(absent, 0, to_numpy(numbers)) if absent.any() else to_numpy(numbers)
        with np.errstate(over="ignore", invalid="ignore"):
            if not self._kind and not absent.all():
                self._kind = serials.find_kind(values[~absent][:5000], cells.name, self._coarse)
                if self._kind == "spreadsheet":
                    self.notes.append(f"column {shown(cells.name)} was read as spreadsheet dates")
            times, valid = serials.to_times(values, self._kind)
            beyond = np.zeros(len(cells), np.int64)
            if self._coarse and self._kind.startswith("yyyymmdd") and not (valid | absent).all():
                day = 10 ** (len(self._kind) - 8)
                for days in (3, 2, 1):  # the fewest that give a date
                    earlier, exists = serials.to_times(values - days * day, self._kind)
                    found = exists & ~valid & (values // day % 100 <= 31)
                    times[found], beyond[found] = earlier[found], days
            if self._coarse and self._kind == "yyyymm" and not (valid | absent).all():
                january, exists = serials.to_times(values // 100 * 100 + 1, self._kind)
                for month, mark in ((0, PART_ZERO), (13, PART_WHOLE)):
                    found = exists & (values % 100 == month)
                    times[found], beyond[found] = january[found], mark
        zoned = np.full(len(cells), self._kind.startswith(("unix", "count")))
        return Times(cells, times, absent & ~bad, bad | ~(valid | absent), "a time", zoned, beyond)

    def _from_words(self, cells: Cells, text: pa.Array, missing: Mask) -> Times:
        first = text.slice(int(missing.argmin()), 1).to_pylist()
        for pattern, spelling in _RESPELLED:
            if pattern == _RESPELLED[0][0] or any(re.search(pattern, cell) for cell in first):
                text = pc.replace_substring_regex(text, pattern, spelling)
        parts = groups_of(text, STAMP)
        dated = pc.binary_join_element_wise(parts["date"], parts["year"], "")
        spellings, index = distinct(dated)
        self._spans |= self._coarse and not self._kind and are_year_spans(spellings)
        found = [readings(f"{s[:4]}-01" if self._spans else s, self._coarse) for s in spellings]
        order = self._order or self._find_order(cells, spellings, found, index)
        days = np.array([reading.get(order, 0) for reading in found], np.int64)[index]
        valid = np.array([order in reading for reading in found], bool)[index]
        beyond = (days + BEYOND // 2) // BEYOND
        days -= beyond * BEYOND
        if self._coarse and (vague := matches(dated, _UNKNOWN_DAY)).any():
            example = shown(text[int(vague.argmax())].as_py())
            self.notes.append(f"an unknown day or month, as in {example}, was read as the first")
        clock, on_clock = _time_of_day(parts)
        offset, zoned = _offsets(parts)
        self._kind = "spelled"
        bad = ~(valid & on_clock & (np.abs(offset) < DAY)) & ~missing
        expected = "a date or time" + (f" with the {_ORDER_NAMES[order]}" if self._order else "")
        beyond[bad] = 0
        times = days * DAY + clock - offset
        return Times(cells, times, missing, bad | (beyond > 0), expected, zoned, beyond)

    def _find_order(
        self, cells: Cells, spellings: list[str], found: list[dict[str, int]], index: NDArray
    ) -> str:
        """The order under which most of the dates exist."""
        telling = [
            place
            for place, reading in enumerate(found)
            if reading and (len(reading) < 3 or len(set(reading.values())) > 1)
        ]
        if not telling:
            return "dmy"
        example = spellings[telling[0]]
        # By custom 01.02.2024 has the day first, and only 24-02-01 may have a short year first.
        orders = ["dmy", "mdy", "ymd"] if "-" in example else ["dmy", "mdy"]
        fits = {order: sum(order in found[place] for place in telling) for order in orders}
        best = [order for order in orders if fits[order] == max(fits.values())]
        if len(best) == 1 or re.match(r"\d+\. ?\d+\.", example):
            self._order = best[0]
            return best[0]
        for place in telling:
            if len({found[place].get(order) for order in best}) > 1:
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
        values = with_byte(values, b"/", b"-")
    for unit, zone in (("us", None), ("us", "UTC"), ("ns", None), ("ns", "UTC")):
        if (stamps := try_cast(values, pa.timestamp(unit, zone))) is not None:
            return stamps
    return None


def _from_arrow(cells: Cells, stamps: pa.Array) -> Times:
    if pa.types.is_date(stamps.type):
        stamps = stamps.cast(pa.timestamp("ms"))
    values, valid = serials.to_times(to_numpy(stamps), f"unix {stamps.type.unit}")
    zoned = np.full(len(cells), stamps.type.tz is not None)
    return Times(cells, values, as_mask(stamps.is_null()), ~valid, "a date or time", zoned)


def _integers(digits: pa.Array) -> NDArray[np.int64]:
    return to_numpy(pc.utf8_lpad(digits, 1, "0").cast(pa.int64()))


def _time_of_day(parts: dict[str, pa.Array]) -> tuple[NDArray[np.int64], Mask]:
    hour, minute, second = (_integers(parts[name]) for name in ("hour", "minute", "second"))
    morning, afternoon = (as_mask(pc.equal(parts["half"], half)) for half in "ap")
    valid = (minute < 60) & (second <= 60) & ~((morning | afternoon) & (hour > 12))
    hour = np.where(morning | afternoon, hour % 12 + 12 * afternoon, hour)
    seconds = hour * 3600 + minute * 60 + second
    fraction = _integers(pc.utf8_rpad(parts["fraction"], 6, "0"))
    return seconds * SECOND + fraction, valid & (seconds <= 86_400)


def _offsets(parts: dict[str, pa.Array]) -> tuple[NDArray[np.int64], Mask]:
    spelled = pc.binary_join_element_wise(parts["zone"], parts["offset"], " ")
    spellings, index = distinct(spelled)
    minutes = [_minutes_east(*spelling.split(" ")) for spelling in spellings]
    return np.array(minutes, np.int64)[index] * 60 * SECOND, lengths(spelled) > 1


def minutes_east(read: Times) -> NDArray[np.int64] | None:
    """How far each time's own clock is ahead of UTC. None if the times name no other clock."""
    values = read.cells.values
    if not (known := read.zoned & ~read.missing & ~read.bad).any():
        return None
    if pa.types.is_timestamp(values.type) and values.type.tz != "UTC":
        with suppress(pa.ArrowInvalid):  # a zone that this machine does not know
            ahead = pc.minutes_between(
                values.cast(pa.timestamp(values.type.unit)), pc.local_timestamp(values)
            )
            return to_numpy(ahead)
    first = values[known.argmax()].as_py().strip().lower() if is_text(values) else ""
    if not re.search(_OTHER_ZONE, first) or re.fullmatch(_NUMBER, first):  # such as 1.7e+09
        return None
    ends, index = distinct(pc.utf8_slice_codeunits(read.cells.trimmed(), -6))
    found = (re.search(_OTHER_ZONE, end.lower()) for end in ends)
    minutes = [_minutes_east(*zone.groups("")) if zone else 0 for zone in found]
    return np.array(minutes, np.int64)[index] * read.zoned


def _minutes_east(zone: str, offset: str) -> int:
    if not offset:
        return 60 * _ZONES.get(zone, 0)
    digits = offset[1:].replace(":", "")
    hours, minutes = divmod(int(digits), 100) if len(digits) > 2 else (int(digits), 0)
    return (60 * hours + minutes) * (-1 if offset[0] == "-" else 1)
