"""The slow and obvious reader of .dly text, which the tests and the fuzzer hold the kernels to."""

import calendar
import io
import re
from datetime import date

from dxq.sources.ghcn.dly import read_dly
from dxq.sources.ghcn.readings import FLAGGED, IMPOSSIBLE
from dxq.sources.text.decoding import Text

LINE = re.compile(
    rb"([A-Za-z]{2}[\w-]{9})([12]\d{3})(0[1-9]|1[0-2])([A-Za-z\d]{4})"
    rb"((?:(?: {4}\d| {3}[-\d]\d| {2}[-\d]\d{2}| [-\d]\d{3}|[-\d]\d{4})[ A-Za-z\d]{3}){31})"
)


def slowly(content):
    """The PRCP readings, and the number of bad lines."""
    readings, bad = [], 0
    for line in b"".join(block.data for block in Text(io.BytesIO(content), "").blocks()).split(
        b"\n"
    ):
        line = line.rstrip(b" \t")
        match = LINE.fullmatch(line.ljust(269))
        bad += bool(line and not match)
        if match and match[4].upper() == b"PRCP":
            readings += month_of_readings(match)
    return readings, bad


def month_of_readings(match):
    station, year, month = match[1].decode(), int(match[2]), int(match[3])
    length = calendar.monthrange(year, month)[1]
    for day in range(1, 32):
        field = match[5][8 * day - 8 : 8 * day]
        if int(field[:5]) != -9999:
            number = (date(year, month, min(day, length)) - date(1970, 1, 1)).days
            marks = FLAGGED * (field[6:7] != b" ") + IMPOSSIBLE * (day > length)
            yield station.upper(), number, int(field[:5]), marks


def quickly(content):
    readings, bad = [], 0
    for batch in read_dly(Text(io.BytesIO(content), ""), "PRCP", skip_bad=True):
        ids = [batch.ids[index].upper() for index in batch.station]
        readings += zip(
            ids, batch.day.tolist(), batch.value.tolist(), batch.marks.tolist(), strict=True
        )
        bad += batch.bad_rows
    return readings, bad
