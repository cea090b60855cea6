"""The fixed-width .dly form: one line per station, month and element."""

import itertools
import re
import string
from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from dxq.errors import InputError
from dxq.jit import kernel
from dxq.sources.ghcn.places import station_id
from dxq.sources.ghcn.readings import FLAGGED, IMPOSSIBLE, MISSING, Readings
from dxq.sources.ghcn.season import FIRST_YEAR, LAST_YEAR, MONTH_STARTS
from dxq.sources.text.decoding import Text

_ID, _HEAD, _FIELD, _WIDTH = 11, 21, 8, 269
_SHORTEST = _WIDTH - 3  # editors strip the blank flags of the last day
_BLANK, _MINUS, _NEWLINE = b" -\n"

# What `check_lines` finds. A fault in the field of day d is _BAD_DAY + d.
_GOOD, _EMPTY, _SHORT, _LONG, _BAD_ID, _BAD_MONTH, _BAD_ELEMENT, _BAD_DAY = range(8)


def _classes(*groups: str) -> NDArray[np.uint8]:
    """A table from a byte to the number of its group, counted from 1, or to 0."""
    table = np.zeros(256, np.uint8)
    for number, group in enumerate(groups, 1):
        table[list(group.encode())] = number
    return table


_IS_FLAG = _classes(" " + string.ascii_letters + string.digits)
_IS_SPACE = _classes(" \t")
_IN_ID = _classes(string.ascii_letters, string.digits, "_-")
_DIGIT = _classes(*"123456789")
_IN_NUMBER = _classes(" ", "-", string.digits)
# Indexed by the classes of a value's five characters, read as a number in base 4.
_IS_NUMBER = np.array(
    [bool(re.fullmatch(" *-?0+", "".join(five))) for five in itertools.product("? -0", repeat=5)],
    np.uint8,
)

Bytes = NDArray[np.uint8]
Indices = NDArray[np.int64]


def read_dly(text: Text, element: str, skip_bad: bool = False) -> Iterator[Readings]:
    code = np.frombuffer(element.encode(), np.uint8)
    for block in text.blocks():
        data = np.frombuffer(block.data, np.uint8)
        starts = _line_starts(data, block.n_lines)
        faults = np.empty(len(starts) - 1, np.uint8)
        check_lines(data, starts, faults)
        bad = np.flatnonzero(faults > _EMPTY).tolist()
        if bad and not skip_bad:
            cause = _explain(block.data[starts[bad[0]] : starts[bad[0] + 1]], faults[bad[0]])
            raise InputError(text.label, cause, block.first_line + bad[0])
        yield _readings(data, starts, np.flatnonzero(faults == _GOOD), code, len(bad))


def _line_starts(data: Bytes, lines: int) -> Indices:
    """With the end of the last line. As NOAA writes them, the lines need no search."""
    if len(data) == lines * (_WIDTH + 1) and (data[_WIDTH :: _WIDTH + 1] == _NEWLINE).all():
        return np.arange(0, len(data) + 1, _WIDTH + 1)
    return np.concatenate([[0], np.flatnonzero(data == _NEWLINE) + 1])


def _readings(data: Bytes, starts: Indices, good: Indices, element: Bytes, bad: int) -> Readings:
    room = 31 * len(good)
    numbers, marks = np.empty((3, room), np.int32), np.empty(room, np.uint8)
    id_starts = np.empty(len(good), np.int64)
    count, ids = decode_lines(data, starts, good, element, MONTH_STARTS, numbers, marks, id_starts)
    names = [station_id(data[at : at + _ID].tobytes().decode()) for at in id_starts[:ids]]
    station, day, value = numbers[:, :count].copy()
    return Readings(names, station, day, value, marks[:count].copy(), bad_rows=bad)


def _explain(line: bytes, fault: int) -> str:
    text = line.decode().rstrip()
    if fault in (_SHORT, _LONG):
        state = "truncated" if fault == _SHORT else "too long"
        return f"the line is {state}: it has {len(text)} characters, and a .dly line has {_WIDTH}"
    if fault == _BAD_ID:
        return f"{text[:_ID]!r} is not a station id"
    if fault == _BAD_MONTH:
        return f"{text[_ID:17]!r} is not a year and a month"
    if fault == _BAD_ELEMENT:
        return f"{text[17:_HEAD]!r} is not an element"
    day = int(fault) - _BAD_DAY
    field = text[_HEAD + _FIELD * (day - 1) :][:_FIELD]
    return f"day {day} holds {field!r}, which is not a whole number followed by three flags"


@kernel()
def check_lines(data: Bytes, starts: Indices, faults: Bytes) -> None:
    """Find each line's first fault. Lines of every element are checked, so damage shows."""
    for number in range(len(faults)):
        line = data[starts[number] : starts[number + 1] - 1]
        length = len(line)
        while length and _IS_SPACE[line[length - 1]]:
            length -= 1
        if length < _SHORTEST:
            faults[number] = _SHORT if length else _EMPTY
        elif length > _WIDTH:
            faults[number] = _LONG
        else:
            faults[number] = _head_fault(line) or _field_fault(line, length)


@kernel()
def _head_fault(line: Bytes) -> int:
    for at in range(_HEAD):
        kind = _IN_ID[line[at]]
        if at < _ID and (kind == 0 or (at < 2 and kind != 1)):
            return _BAD_ID
        if _ID <= at < 17 and kind != 2:
            return _BAD_MONTH
        if at >= 17 and kind != 1 and kind != 2:
            return _BAD_ELEMENT
    if FIRST_YEAR <= _number(line, _ID, 15) <= LAST_YEAR and 1 <= _number(line, 15, 17) <= 12:
        return _GOOD
    return _BAD_MONTH


@kernel()
def _field_fault(line: Bytes, length: int) -> int:
    for day in range(31):
        at = _HEAD + _FIELD * day
        pattern = 0
        for offset in range(5):
            pattern = 4 * pattern + int(_IN_NUMBER[line[at + offset]])
        sound = _IS_NUMBER[pattern]
        for offset in range(5, _FIELD):
            if day < 30 or at + offset < length:
                sound &= _IS_FLAG[line[at + offset]]
        if not sound:
            return _BAD_DAY + day + 1
    return _GOOD


@kernel(inline="always")
def _number(line: Bytes, start: int, stop: int) -> int:
    """The value of a field that is known to hold blanks, at most one minus, and digits."""
    size, negative = 0, False
    for at in range(start, stop):
        negative |= line[at] == _MINUS
        size = 10 * size + int(_DIGIT[line[at]])
    return -size if negative else size


@kernel()
def decode_lines(
    data: Bytes,
    starts: Indices,
    good: Indices,
    element: Bytes,
    month_starts: NDArray[np.int32],
    numbers: NDArray[np.int32],
    marks: Bytes,
    id_starts: Indices,
) -> tuple[int, int]:
    """Fill in station, day, value and marks from checked lines, and where each new id stands."""
    count = ids = 0
    for number in good:
        line = data[starts[number] : starts[number + 1] - 1]
        new_station = ids == 0
        for at in range(_ID):
            new_station = new_station or line[at] != data[id_starts[ids - 1] + at]
        if new_station:
            id_starts[ids] = starts[number]
            ids += 1
        wanted = True
        for at in range(4):
            wanted &= line[17 + at] | 32 == element[at] | 32  # in either letter case
        if not wanted:
            continue
        month = 12 * (_number(line, _ID, 15) - FIRST_YEAR) + _number(line, 15, 17) - 1
        last_day = month_starts[month + 1] - 1
        for day in range(31):
            at = _HEAD + _FIELD * day
            value = _number(line, at, at + 5)
            if value != MISSING:
                date = month_starts[month] + day
                numbers[0, count] = ids - 1
                numbers[1, count] = min(date, last_day)
                numbers[2, count] = value
                flagged = at + 6 < len(line) and line[at + 6] > _BLANK
                marks[count] = FLAGGED * flagged + IMPOSSIBLE * (date > last_day)
                count += 1
    return count, ids
