"""The fast path: a block of whole lines to one flow per line.

A first pass finds every separator, 64 bytes at a time. A second reads only the fields in use.
It never guesses: a line that is in any way unusual is marked ODD_LINE for the general parser.

Lines like LANL's, with a time and a duration first and the bytes last, have a way that is three
times as fast: they are read from their two ends, and the commas in between are only counted.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from dxq.sources.flows import fields
from dxq.sources.flows.fields import (
    LANES,
    LAST_SECOND,
    MICRO,
    MISSING,
    ODD,
    Text,
    bare_kernel,
    below,
    byte_at,
    count_bits,
    helper,
    inlined,
    leading_zeros,
    lowest_bit,
    matches,
    word_at,
)

PADDING = 3 * LANES  # bytes that must exist on both sides of the lines
MAX_DURATION_DAYS = 400
MAX_DURATION = MAX_DURATION_DAYS * 86_400  # in seconds
MAX_WINDOW = 86_400  # the longest time that a record without bytes may cover
UNUSED = -1
DATED = 99  # in place of `places`: times are dates, not numbers

# What became of a line. LOCAL is a flow whose time names no zone; BLANK is no record at all.
# IDLE and LOST mark time without traffic or without records; `size` is 1 if it is local time.
FLOW, LOCAL, NO_VALUE, IDLE, LOST, BLANK, ODD_LINE = range(7)

Numbers = NDArray[np.int64]
Places = NDArray[np.int32]

_U = np.uint64
_NEWLINE, _CR, _QUOTE, _BACKSLASH, _OPEN, _CLOSE, _HASH, _COMMA, _COLON, _SPACE = b'\n\r"\\{}#,: '
_A, _Z = b"az"
_MAN, _EVENT, _NODATA, _SKIPDATA, _CONN, _LONG, _NULL = (
    int.from_bytes(name, "little")
    for name in (b"man", b"evt", b"NODATA", b"SKIPDATA", b"conn", b"long", b"null")
)


class Plan(NamedTuple):
    """A layout as the kernels need it. Columns are numbered from 0, or UNUSED."""

    json: int
    delimiter: int
    quoted: int
    point: int
    columns: int
    time: int
    date: int  # if `time` is only the time of day
    log: int  # in which a stream names each record's Zeek log
    length: int  # the duration, or the end time if `ends`
    sent: int
    received: int
    protocol: int  # in which Argus marks its management records
    status: int  # in which AWS says why a record has no bytes
    end: int  # of such a record
    ends: int
    places: int  # times are numbers, to be multiplied by 10**places; or DATED
    date_order: int
    first_second: int  # a time from 0 up to this is one that was never set
    last_second: int
    gaps: int  # whether a value may be missing


@dataclass(frozen=True)
class Lines:
    """One entry per line. Times are in microseconds."""

    state: NDArray[np.uint8]
    start: Numbers
    duration: Numbers
    size: Numbers
    edges: Places  # line i is text[edges[i] + 1 : edges[i + 1]]

    def first(self, count: int) -> "Lines":
        start, duration, size = (part[:count] for part in (self.start, self.duration, self.size))
        return Lines(self.state[:count], start, duration, size, self.edges[: count + 1])


class Scanner:
    """Holds the working arrays of one thread. Each scan overwrites the last one's result."""

    def __init__(self) -> None:
        self._allocate(0)

    def _allocate(self, room: int) -> None:
        self._marks, self._ends, self._edges = (np.empty(room, np.int32) for _ in range(3))
        self._state = np.empty(room, np.uint8)
        self._values = np.empty((3, room), np.int64)

    def scan(self, text: Text, a: int, b: int, plan: Plan, keys: Text) -> Lines:
        """Read some or all of the whole lines in text[a:b]. `keys` come from `pack_keys`."""
        # Every byte may be a newline. Pages that are never touched cost nothing.
        if len(self._marks) < b - a + PADDING:
            self._allocate((b - a) * 9 // 8 + PADDING)
        marks, ends, edges = self._marks, self._ends, self._edges
        count = _scan_lanl(text, a, b, plan, edges, self._values) if _is_like_lanl(plan) else 0
        self._state[:count] = FLOW
        if not count:
            count = _split(text, a, b, plan, marks, ends, self._state)
            _convert(text, count, plan, keys, marks, ends, edges, self._state, self._values)
        start, duration, size = self._values
        return Lines(self._state, start, duration, size, edges).first(count)


@bare_kernel
def _split(text: Text, a: int, b: int, plan: Plan, marks: Places, ends: Places, state: Text) -> int:
    """Put the place of each separator in `marks`, and each newline's index among them in `ends`."""
    marks[0], ends[0] = a - 1, 0
    found, lines, inside, odd = 1, 0, False, False
    for at in range(a, b, LANES):
        valid = _U(0xFFFFFFFFFFFFFFFF) >> _U(max(0, at + LANES - b))
        newlines = matches(text, at, _NEWLINE) & valid
        separators = matches(text, at, plan.delimiter) & valid | newlines
        special = matches(text, at, 0)
        if plan.quoted:
            special |= matches(text, at, _QUOTE)
        if plan.json:
            special |= matches(text, at, _BACKSLASH) | matches(text, at, _OPEN)
        special &= valid

        if not (special or inside or odd):
            while newlines:
                before = separators & (newlines ^ (newlines - _U(1)))
                state[_U(lines)], ends[_U(lines + 1)] = FLOW, found + count_bits(before) - 1
                lines += 1
                newlines &= newlines - _U(1)
            total = found + count_bits(separators)
            while found < total:  # in fixed strides, which the processor predicts
                for step in range(14):
                    marks[_U(found + step)] = at + lowest_bit(separators)
                    separators &= separators - _U(1)
                found += 14
            found = total
            continue

        special |= separators
        while special:
            place = at + lowest_bit(special)
            special &= special - _U(1)
            byte = byte_at(text, place)
            if byte == _QUOTE:
                opens_field = place - 1 == marks[_U(found - 1)]
                odd |= not (inside or opens_field or plan.json or byte_at(text, place - 1) == byte)
                inside = not inside
            elif byte == _NEWLINE:
                state[_U(lines)] = ODD_LINE if odd or inside else FLOW
                marks[_U(found)], ends[_U(lines + 1)] = place, found
                found, lines, inside, odd = found + 1, lines + 1, False, False
            elif byte == plan.delimiter:
                marks[_U(found)] = place
                found += not inside
            else:
                odd |= byte != _OPEN or place - 1 != marks[_U(ends[_U(lines)])]
    return lines


@helper
def _time(text: Text, a: int, b: int, plan: Plan) -> tuple[int, bool]:
    a, b = fields.trim(text, a, b, plan.quoted)
    if fields.is_unset(text, a, b):
        return MISSING, False
    if plan.places == DATED:
        return fields.timestamp(text, a, b, plan.date_order)
    return fields.microseconds(text, a, b, plan.point, plan.places), False


@helper
def _time_in_two(text: Text, date: tuple, clock: tuple, plan: Plan) -> tuple[int, bool]:
    day, end = fields.trim(text, date[0], date[1], plan.quoted)
    a, b = fields.trim(text, clock[0], clock[1], plan.quoted)
    if end - day != 10:
        return ODD, False
    return fields.date_and_clock(text, day, a, b, plan.date_order)


@helper
def _duration(text: Text, a: int, b: int, plan: Plan, start: int, local: bool) -> int:
    if plan.ends:
        end, end_local = _time(text, a, b, plan)
        return end if end < 0 else end - start if end >= start and end_local == local else ODD
    a, b = fields.trim(text, a, b, plan.quoted)
    if fields.is_unset(text, a, b):
        return MISSING
    return fields.microseconds(text, a, b, plan.point, 6)


@helper
def _size(text: Text, a: int, b: int, plan: Plan) -> int:
    a, b = fields.trim(text, a, b, plan.quoted)
    return MISSING if fields.is_unset(text, a, b) else fields.count(text, a, b, plan.point)


@helper
def _is_management(text: Text, a: int, b: int, plan: Plan) -> bool:
    a, b = fields.trim(text, a, b, plan.quoted)
    name = word_at(text, a) & _U(0xFFFFFF)
    return b - a == 3 and (name == _U(_MAN) or name == _U(_EVENT))


@helper
def _log_state(text: Text, a: int, b: int, plan: Plan) -> int:
    """See `is_conn`."""
    a, b = fields.trim(text, a, b, plan.quoted)
    start = word_at(text, a) & _U(0xFFFFFFFF)
    if a == b or not _A <= byte_at(text, a) <= _Z or start == _U(_NULL):
        return ODD_LINE if b > a else FLOW
    is_long = b - a >= 9 and word_at(text, a + 5) & _U(0xFFFFFFFF) == _U(_LONG)
    return FLOW if b - a >= 4 and start == _U(_CONN) and not is_long else BLANK


@helper
def _status(text: Text, a: int, b: int, plan: Plan) -> int:
    a, b = fields.trim(text, a, b, plan.quoted)
    if b - a == 6 and word_at(text, a) & _U(0xFFFFFFFFFFFF) == _U(_NODATA):
        return IDLE
    return LOST if b - a == 8 and word_at(text, a) == _U(_SKIPDATA) else ODD_LINE


@inlined
def _field(marks: Places, first: int, column: int) -> tuple:
    at = first + max(column, 0)
    return np.int64(marks[_U(at)]) + 1, np.int64(marks[_U(at + 1)])


@bare_kernel
def _convert(
    text: Text,
    count: int,
    plan: Plan,
    keys: Text,
    marks: Places,
    ends: Places,
    edges: Places,
    state: Text,
    values: Numbers,
) -> None:
    edges[0] = marks[0]
    for line in range(count):
        first, last = ends[line], ends[line + 1]
        edges[line + 1] = marks[_U(last)]
        plain = state[line] == FLOW and byte_at(text, edges[line] + 1) != _HASH
        state[line] = ODD_LINE
        if plain and plan.json:
            plain, time, length, sent, received, other = _find_members(
                text, keys, marks, first, last
            )
        elif plain and last - first == plan.columns:
            time, length = _field(marks, first, plan.time), _field(marks, first, plan.length)
            sent, received = _field(marks, first, plan.sent), _field(marks, first, plan.received)
            other = _field(marks, first, max(plan.date, plan.log))
            if plan.protocol != UNUSED:
                a, b = _field(marks, first, plan.protocol)
                plain = not _is_management(text, a, b, plan)
        else:
            continue
        if not plain:
            continue
        if plan.log != UNUSED:
            said = _log_state(text, other[0], other[1], plan) if plan.date == UNUSED else ODD_LINE
            if said != FLOW:
                state[line] = said
                continue

        # Bare digits, by far the commonest, are tried before the other spellings.
        start, local = fields.digits(text, time[0], time[1]), False
        if plan.places == 6 and 0 <= start < LAST_SECOND:
            start *= MICRO
        elif plan.date != UNUSED:
            start, local = _time_in_two(text, other, time, plan)
        else:
            start, local = _time(text, time[0], time[1], plan)
        out = fields.digits(text, sent[0], sent[1])
        if out < 0:
            out = _size(text, sent[0], sent[1], plan)
        back = duration = 0
        if plan.received != UNUSED:
            back = fields.digits(text, received[0], received[1])
            if back < 0:
                back = _size(text, received[0], received[1], plan)
        if plan.length != UNUSED:
            duration = _duration(text, length[0], length[1], plan, start, local)

        if start >= plan.last_second * MICRO or duration > MAX_DURATION * MICRO:
            continue
        if start < plan.first_second * MICRO:  # or it has none, as a row of totals
            continue
        if out | back | duration < 0:
            if ODD in (out, back, duration) or not plan.gaps:
                continue
            if out < 0 and (back < 0 or plan.received == UNUSED):
                if plan.status == UNUSED:
                    state[line] = NO_VALUE
                elif not plan.json:
                    a, b = _field(marks, first, plan.end)
                    end, end_local = _time(text, a, b, plan)
                    a, b = _field(marks, first, plan.status)
                    if 0 <= end - start <= MAX_WINDOW * MICRO and end_local == local:
                        values[0, line], values[1, line], values[2, line] = (
                            start,
                            end - start,
                            local,
                        )
                        state[line] = _status(text, a, b, plan)
                continue
        values[0, line], values[1, line] = start, max(duration, 0)
        values[2, line] = max(out, 0) + max(back, 0)
        state[line] = LOCAL if local else FLOW


def _is_like_lanl(plan: Plan) -> bool:
    last = plan.columns - 1
    sizes_last = (plan.sent, plan.received) in ((last - 1, last), (last, UNUSED))
    time_first = plan.time == 0 and plan.places == 6
    duration_next = plan.length == UNUSED or (plan.length == 1 and not plan.ends)
    plain = plan.delimiter == _COMMA and not plan.json and plan.protocol == plan.log == UNUSED
    return plain and sizes_last and time_first and duration_next


@inlined
def _lowest(count: int) -> np.uint64:
    """A mask of `count` bits, held to the range from none to all."""
    return _U(0xFFFFFFFFFFFFFFFF) if count >= LANES else (_U(1) << _U(max(count, 0))) - _U(1)


@bare_kernel
def _scan_lanl(text: Text, a: int, b: int, plan: Plan, edges: Places, values: Numbers) -> int:
    """Read lines from `a` for as long as they are plain, and say how many."""
    line = 0
    edges[0] = a - 1
    while a < b:
        # Quotes, spaces, zero bytes and line ends all come before the comma in ASCII.
        near = lowest_bit(below(text, a, _COMMA))
        far = lowest_bit(below(text, a + LANES, _COMMA))
        length = near + (far & -(near >> 6))
        end = newline = a + length
        if byte_at(text, end) != _NEWLINE:
            newline += 1
            if byte_at(text, end) != _CR or byte_at(text, newline) != _NEWLINE:
                break
        front = matches(text, a, _COMMA) & _lowest(length)
        back = matches(text, end - LANES, _COMMA)
        if count_bits(front) + count_bits(back & ~_lowest(2 * LANES - length)) != plan.columns - 1:
            break

        first, last = a + lowest_bit(front), end - 1 - leading_zeros(back)
        start, size = fields.digits(text, a, first), fields.digits(text, last + 1, end)
        sent = duration = 0
        if plan.received != UNUSED:
            before = last - 1 - leading_zeros(matches(text, last - LANES, _COMMA))
            sent = fields.digits(text, before + 1, last)
        if plan.length != UNUSED:
            duration = fields.digits(text, first + 1, a + lowest_bit(front & (front - _U(1))))
        if start | size | sent | duration < 0:
            break
        if not plan.first_second <= start < plan.last_second or duration > MAX_DURATION:
            break
        at = _U(line)
        values[0, at], values[1, at], values[2, at] = start * MICRO, duration * MICRO, size + sent
        line, a = line + 1, newline + 1
        edges[_U(line)] = newline
    return line


def pack_keys(plan: Plan, names: Sequence[str]) -> Text:
    """The keys that `_find_members` seeks, each in LANES bytes after its length."""
    roles = (plan.time, plan.length, plan.sent, plan.received, max(plan.date, plan.log))
    quoted = [_key(names[at]) if plan.json and at != UNUSED else b"" for at in roles]
    packed = b"".join((bytes([len(key)]) + key).ljust(LANES, b"\0") for key in quoted)
    return np.frombuffer(bytearray(packed), np.uint8)


def _key(name: str) -> bytes:
    return f'"{name}":'.encode(errors="replace")[: LANES - 8]


@inlined
def _has_key(text: Text, a: int, keys: Text, role: int) -> int:
    """The length of the role's key if the text has it at a, else 0."""
    length = byte_at(keys, role * LANES)
    for offset in range(0, length, 8):
        difference = word_at(text, a + offset) ^ word_at(keys, role * LANES + 1 + offset)
        if difference << _U(8 * max(0, offset + 8 - length)):
            return 0
    return length


@helper
def _find_members(text: Text, keys: Text, marks: Places, first: int, last: int) -> tuple:
    """Where the values of the five keys begin and end in a flat JSON object. Absent is empty."""
    a, b = fields.trim(text, marks[first] + 1, marks[last], 0)
    whole = byte_at(text, a) == _OPEN and byte_at(text, b - 1) == _CLOSE
    time = length = sent = received = other = (a, a)
    for mark in range(first, last):
        begin = a + 1 if mark == first else marks[_U(mark)] + 1
        end = b - 1 if mark + 1 == last else marks[_U(mark + 1)]
        begin += byte_at(text, begin) == _SPACE
        # A member that is spaced in another way might hide a key, so the line is not trusted.
        key_end = begin + 1 + lowest_bit(matches(text, begin + 1, _QUOTE))
        whole &= byte_at(text, begin) == _QUOTE and key_end + 1 < min(end, begin + LANES - 8)
        whole &= byte_at(text, key_end + 1) == _COLON
        value, size = (key_end + 2, end), key_end + 2 - begin
        if not whole:
            break
        if size == byte_at(keys, 0) and _has_key(text, begin, keys, 0):
            time = value
        if size == byte_at(keys, LANES) and _has_key(text, begin, keys, 1):
            length = value
        if size == byte_at(keys, 2 * LANES) and _has_key(text, begin, keys, 2):
            sent = value
        if size == byte_at(keys, 3 * LANES) and _has_key(text, begin, keys, 3):
            received = value
        if size == byte_at(keys, 4 * LANES) and _has_key(text, begin, keys, 4):
            other = value
    return whole, time, length, sent, received, other
