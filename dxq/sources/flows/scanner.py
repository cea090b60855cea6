"""The fast path: a block of whole lines to one flow per line.

A first pass finds every separator, 64 bytes at a time. A second reads only the fields in use.
It never guesses: a line that is in any way unusual is marked ODD_LINE for the general parser.
"""

import numpy as np

from dxq.sources.flows import fields
from dxq.sources.flows.fields import LAST_SECOND, MICRO, MISSING, ODD, Text
from dxq.sources.flows.lanl import is_like_lanl, scan_lanl
from dxq.sources.flows.members import find_members
from dxq.sources.flows.plan import (
    DATED,
    FLOW,
    LOCAL,
    MAX_DURATION,
    NO_VALUE,
    ODD_LINE,
    PADDING,
    UNUSED,
    Lines,
    Numbers,
    Places,
    Plan,
)
from dxq.sources.flows.simd import (
    LANES,
    bare_kernel,
    byte_at,
    count_bits,
    helper,
    inlined,
    lowest_bit,
    matches,
    word_at,
)

_U = np.uint64
_NEWLINE, _QUOTE, _BACKSLASH, _OPEN, _HASH = b'\n"\\{#'
_MAN, _EVENT = (int.from_bytes(name, "little") for name in (b"man", b"evt"))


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
        count = scan_lanl(text, a, b, plan, edges, self._values) if is_like_lanl(plan) else 0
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
            plain, time, length, sent, received = find_members(text, keys, marks, first, last)
        elif plain and last - first == plan.columns:
            time, length = _field(marks, first, plan.time), _field(marks, first, plan.length)
            sent, received = _field(marks, first, plan.sent), _field(marks, first, plan.received)
            if plan.protocol != UNUSED:
                a, b = _field(marks, first, plan.protocol)
                plain = not _is_management(text, a, b, plan)
        else:
            continue
        if not plain:
            continue

        # Bare digits, by far the commonest, are tried before the other spellings.
        start, local = fields.digits(text, time[0], time[1]), False
        if plan.places == 6 and 0 <= start < LAST_SECOND:
            start *= MICRO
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
        if start | out | back | duration < 0:
            if ODD in (start, out, back, duration) or not plan.gaps:
                continue
            if start < 0 or (out < 0 and (back < 0 or plan.received == UNUSED)):
                state[line] = NO_VALUE
                continue
        values[0, line], values[1, line] = start, max(duration, 0)
        values[2, line] = max(out, 0) + max(back, 0)
        state[line] = LOCAL if local else FLOW
