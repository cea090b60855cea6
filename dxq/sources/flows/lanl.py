"""A shorter way through lines like LANL's: a time and a duration first, and the bytes last.

Such a line is read from its two ends, and the commas in between are only counted. This is three
times as fast as the scanner, which takes over at the first line that is in any way different.
"""

import numpy as np

from dxq.sources.flows.fields import MICRO, Text, digits
from dxq.sources.flows.plan import MAX_DURATION, UNUSED, Numbers, Places, Plan
from dxq.sources.flows.simd import (
    LANES,
    bare_kernel,
    below,
    byte_at,
    count_bits,
    inlined,
    leading_zeros,
    lowest_bit,
    matches,
)

_U = np.uint64
_COMMA, _CR, _NEWLINE = b",\r\n"


def is_like_lanl(plan: Plan) -> bool:
    last = plan.columns - 1
    sizes_last = (plan.sent, plan.received) in ((last - 1, last), (last, UNUSED))
    time_first = plan.time == 0 and plan.places == 6
    duration_next = plan.length == UNUSED or (plan.length == 1 and not plan.ends)
    plain = plan.delimiter == _COMMA and not plan.json and plan.protocol == UNUSED
    return plain and sizes_last and time_first and duration_next


@inlined
def _lowest(count: int) -> np.uint64:
    """A mask of `count` bits, held to the range from none to all."""
    return _U(0xFFFFFFFFFFFFFFFF) if count >= LANES else (_U(1) << _U(max(count, 0))) - _U(1)


@bare_kernel
def scan_lanl(text: Text, a: int, b: int, plan: Plan, edges: Places, values: Numbers) -> int:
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
        start, size = digits(text, a, first), digits(text, last + 1, end)
        sent = duration = 0
        if plan.received != UNUSED:
            before = last - 1 - leading_zeros(matches(text, last - LANES, _COMMA))
            sent = digits(text, before + 1, last)
        if plan.length != UNUSED:
            duration = digits(text, first + 1, a + lowest_bit(front & (front - _U(1))))
        if start | size | sent | duration < 0:
            break
        if start >= plan.last_second or duration > MAX_DURATION:
            break
        at = _U(line)
        values[0, at], values[1, at], values[2, at] = start * MICRO, duration * MICRO, size + sent
        line, a = line + 1, newline + 1
        edges[_U(line)] = newline
    return line
