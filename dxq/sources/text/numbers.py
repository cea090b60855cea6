"""Numbers as people write them: 1234.5, 1,234.5, 1.234,5, 1 234,5, $12, NA, T."""

import re

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from dxq.errors import Ambiguous
from dxq.sources.text.cells import (
    Cells,
    Mask,
    Parsed,
    as_mask,
    characters,
    is_missing,
    is_text,
    lengths,
    matches,
    may_begin_with,
    replaced,
    shown,
    strings,
    to_numpy,
    try_cast,
    with_byte,
)

TRACE = ("t", "tr", "trace")
SIGN = "[$€£¥₹%]"
SYMBOL = rf"(?:{SIGN}|us\$|r\$|usd|eur|gbp|chf|cad|aud|jpy|dkk|nok|sek|kr)"


def _spelling(decimal: str, thousands: str) -> str:
    grouped = rf"[1-9]\d{{0,2}}(?:[{thousands} '’]\d{{3}})+"
    indian = rf"[1-9]\d?(?:[{thousands}]\d\d)+[{thousands}]\d{{3}}"
    whole = rf"(?:\d+|{grouped}|{indian})"
    return rf"[+-]?(?:{whole}(?:[{decimal}]\d*)?|[{decimal}]\d+)(?:e[+-]?\d+)?"


SPELLING = {"point": _spelling(".", ","), "comma": _spelling(",", ".")}
_SEPARATORS = {"point": "[, '’]", "comma": "[. '’]"}
_MARKS = {"point": ".", "comma": ","}
_SHOWS_DECIMAL = r"-?(?:\d*[.,](?:\d\d?|\d{4,})|0[.,]\d+)"
_BEYOND_CHANCE = 70


class NumberReader:
    """Converts one column, batch by batch, and remembers the decimal mark that it shows.

    A batch that raises Ambiguous changes nothing, and may be offered again after later ones.
    """

    def __init__(self, decimal: str | None = None, delimiter: str = ",", trace: bool = False):
        self.notes: list[str] = []  # what had to be assumed
        self.traces = 0  # cells with T for a trace of rain, which are read as 0 if `trace` is set
        self.symbol = ""  # a currency or percent sign that stands beside the numbers
        self._decimal = decimal
        self._delimiter = delimiter
        self._trace = trace

    def floats(self, cells: Cells) -> Parsed:
        """Finite float64 values, with NaN where a cell is missing or bad."""
        numbers = self._clean(cells.values, pa.float64())
        bad = np.zeros(len(cells), bool)
        if numbers is None:
            digits, bad = self._digits(cells)
            numbers = digits.cast(pa.float64())
        values = to_numpy(numbers)
        missing = np.isnan(values) & ~bad
        if (infinite := np.isinf(values)).any():
            values, bad = np.where(infinite, np.nan, values), bad | infinite
        return Parsed(cells, values, missing, bad, "a finite number")

    def counts(self, cells: Cells) -> Parsed:
        """Exact int64 values that are not negative, with 0 where a cell is missing or bad."""
        numbers = self._clean(cells.values, pa.int64())
        bad = np.zeros(len(cells), bool)
        if numbers is None:
            digits, bad = self._digits(cells)
            numbers = _whole(digits)
            bad |= as_mask(digits.is_valid()) & as_mask(numbers.is_null())
        missing = np.zeros(len(cells), bool)
        if numbers.null_count:
            missing = as_mask(numbers.is_null()) & ~bad
        values = to_numpy(numbers)
        if values.min(initial=0) < 0:
            values, bad = np.maximum(values, 0), bad | (values < 0)
        return Parsed(cells, values, missing, bad, "a whole number from 0 to 2^63")

    def _clean(self, values: pa.Array, to: pa.DataType) -> pa.Array | None:
        """The fast path, for a column that Arrow reads as it stands."""
        if not is_text(values):
            if pa.types.is_integer(values.type) and to == pa.float64():
                return values.cast(to, safe=False)
            return try_cast(values, to)
        if to == pa.int64():
            return _clean_integers(values)
        data = characters(values)
        if data.min(initial=255) <= ord(" ") or not lengths(values).all():
            values = pc.ascii_trim_whitespace(values)
            values = replaced(values, lengths(values) == 0, None)
        marks = [name for name, mark in _MARKS.items() if (data == ord(mark)).any()]
        if not marks:
            return try_cast(values, to)
        decimal = marks[0]
        if len(marks) > 1 or self._decimal not in (None, decimal):
            return None
        is_plain = self._decimal or (decimal, self._delimiter) == ("point", ",")
        if not is_plain and not matches(values.slice(0, 256), _SHOWS_DECIMAL).any():
            return None
        numbers = try_cast(with_byte(values, b",", b".") if decimal == "comma" else values, to)
        if numbers is not None:
            self._decimal = decimal
        return numbers

    def _digits(self, cells: Cells) -> tuple[pa.Array, Mask]:
        """Each number in Arrow's spelling, or null, and which cells are bad."""
        text = cells.plain()
        missing = is_missing(text)
        trace = as_mask(pc.is_in(text, strings(TRACE))) & self._trace
        text = self._without_symbol(replaced(text, trace, "0"))
        decimal = self._decimal or self._find_decimal(cells, text)
        valid = matches(text, SPELLING[decimal])
        text = pc.replace_substring_regex(text, _SEPARATORS[decimal], "")
        if decimal == "comma":
            text = pc.replace_substring(text, ",", ".")
        self.traces += int(trace.sum())
        return replaced(text, ~valid, None), ~valid & ~missing

    def _without_symbol(self, text: pa.Array) -> pa.Array:
        """Only the first sign seen is removed, so that a column of mixed currencies is refused."""
        if not self.symbol:
            found = pc.extract_regex(text, f"(?:^|[^a-z])(?P<symbol>{SYMBOL})(?:[^a-z]|$)")
            found = found.drop_null()
            if not len(found):
                return text
            self.symbol = found[0]["symbol"].as_py()
        symbol = re.escape(self.symbol)
        # Accountants write ($12) or $ (12) for -$12, and $ - for 0.
        text = pc.replace_substring_regex(text, rf"^(?:\({symbol}|{symbol} *\() *(.*)\)$", r"-\1")
        text = pc.replace_substring_regex(text, f"^(?:{symbol} *-|- *{symbol})$", "0")
        return pc.replace_substring_regex(text, f"^(-?){symbol} *| *{symbol}$", r"\1")

    def _find_decimal(self, cells: Cells, text: pa.Array) -> str:
        point, comma = matches(text, SPELLING["point"]), matches(text, SPELLING["comma"])
        only_point, only_comma = int((point & ~comma).sum()), int((comma & ~point).sum())
        if only_point or only_comma:
            self._decimal = "point" if only_point >= only_comma else "comma"
            return self._decimal
        either = point & matches(text, ".*[.,].*")
        if not either.any():
            return "point"
        self._decimal = self._decimal_by_custom(cells, text, either)
        return self._decimal

    def _decimal_by_custom(self, cells: Cells, text: pa.Array, either: Mask) -> str:
        """Every mark has three digits after it. Beside numbers such as 987 it may group them."""
        row = int(either.argmax())
        example = text[row].as_py()
        beside_whole = bool(matches(text, r"[+-]?[1-9]\d{0,2}").any())
        # A writer that drops the zeros of 987.000 would drop that of one in ten other numbers.
        many = len(text.filter(either).unique()) >= _BEYOND_CHANCE
        groups = many and matches(text, r"[+-]?[1-9]\d\d").sum() >= 3
        in_csv = self._delimiter == ","
        if "." in example and (in_csv or not beside_whole):
            decimal, reading = "point", example
        elif groups or (in_csv and beside_whole):
            decimal = "comma" if "." in example else "point"
            reading = example.replace(",", "").replace(".", "")
        else:
            cause = "has either a decimal mark or a thousands separator"
            raise cells.error(row, f"{cause}: give --decimal point or --decimal comma", Ambiguous)
        if reading != example or self._delimiter == ";":
            self.notes.append(f"{shown(example)} was read as {reading} (see --decimal)")
        return decimal


def _clean_integers(text: pa.Array) -> pa.Array | None:
    digits = characters(text)
    if digits.max(initial=0) > ord("9"):  # Arrow would take 0x10 as 16
        return None
    if digits.min(initial=255) < ord("0") or not lengths(text).all():
        unset = may_begin_with(text, b"-") & (lengths(text) <= 1)
        text = replaced(text, unset, None)
    return try_cast(text, pa.int64())


def _whole(digits: pa.Array) -> pa.Array:
    """Integers, exact even past 2^53 unless written as 1e18. Null for any other number."""
    floats = to_numpy(digits.cast(pa.float64()))
    fits = (np.abs(floats) < 2.0**63) & (floats == np.floor(floats))
    bare = pc.replace_substring_regex(digits, r"^\+|\.0*$", "")
    exact = fits & matches(bare, r"\d+")
    values = np.where(fits, floats, 0).astype(np.int64)
    values[exact] = to_numpy(bare.filter(exact).cast(pa.int64()))
    return pa.array(values, mask=~fits)
