"""The column of values as numbers, without the user's missing-value codes or a common unit."""

import re
from collections import Counter
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace

import pyarrow as pa
import pyarrow.compute as pc

from dxq.sources.tables.codes import equal_to
from dxq.sources.text.cells import Cells, Parsed, as_mask, is_text
from dxq.sources.text.header import kind_of
from dxq.sources.text.numbers import NumberReader

_QUANTITY = re.compile(r"(.*\d)\s?([^\W\d_]{1,5}(?:[23²³]?/[a-z]{1,3})?|°[CF]?)")


def common_unit(sample: Sequence[str]) -> str:
    """The unit that follows most of the numbers, as in `12.5 ms`, if there is one."""
    found = (_QUANTITY.fullmatch(cell) for cell in sample if kind_of(cell) != "number")
    units = Counter(match[2] for match in found if match and kind_of(match[1]) == "number")
    filled = sum(kind_of(cell) != "missing" for cell in sample)
    return next((unit for unit, count in units.items() if count > filled / 2), "")


def read_values(reader: NumberReader, unit: str, codes: Sequence[str], cells: Cells) -> Parsed:
    if codes and is_text(cells.values):
        coded = pc.is_in(cells.plain(), pa.array([code.lower() for code in codes]))
        cells = replace(cells, values=pc.if_else(coded, "", cells.values))
    parsed = _in_unit(reader, unit, cells) if unit else reader.floats(cells)
    missing = parsed.missing
    for code in codes:
        with suppress(ValueError):  # a word, which is gone already
            missing = missing | equal_to(parsed.values, float(code))
    expected = f"{parsed.expected}. If it marks a missing value, give it to --missing"
    return replace(parsed, missing=missing, expected=expected)


def _in_unit(reader: NumberReader, unit: str, cells: Cells) -> Parsed:
    """Beside `1.2k`, a bare 900 is in another unit too. Only 0 is the same in all."""
    text = cells.trimmed()
    bare = pc.replace_substring_regex(text, f"{unit}$", "")
    parsed = reader.floats(replace(cells, values=bare))
    bad = parsed.bad | (as_mask(pc.equal(text, bare)) & ~parsed.missing & (parsed.values != 0))
    return replace(parsed, cells=cells, bad=bad, expected=f"a number of {unit}, as most others are")
