"""Find the members in use in a flat JSON object, whose commas the scanner has marked."""

from collections.abc import Sequence

import numpy as np

from dxq.sources.flows import fields
from dxq.sources.flows.fields import Text
from dxq.sources.flows.plan import UNUSED, Places, Plan
from dxq.sources.flows.simd import LANES, byte_at, helper, inlined, lowest_bit, matches, word_at

_U = np.uint64
_QUOTE, _OPEN, _CLOSE, _COLON, _SPACE = b'"{}: '


def pack_keys(plan: Plan, names: Sequence[str]) -> Text:
    """The keys of time, length, sent and received, each in LANES bytes after its length."""
    roles = (plan.time, plan.length, plan.sent, plan.received)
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
def find_members(text: Text, keys: Text, marks: Places, first: int, last: int) -> tuple:
    """Where the values of the four keys begin and end in a flat JSON object. Absent is empty."""
    a, b = fields.trim(text, marks[first] + 1, marks[last], 0)
    whole = byte_at(text, a) == _OPEN and byte_at(text, b - 1) == _CLOSE
    time = length = sent = received = (a, a)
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
    return whole, time, length, sent, received
