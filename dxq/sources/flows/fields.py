"""Kernels that read one field, ``text[a:b]``, in its usual spellings.

Each returns a value that is not negative, or MISSING, or ODD to leave the line to the general
parser. They may load up to 64 bytes on either side of the field. The machine operations that numba
lacks come first, as portable LLVM: it picks AVX, SSE or NEON itself.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic as numba_intrinsic
from numba.extending import register_jitable
from numpy.typing import NDArray

from dxq.jit import kernel

LANES = 64

# Callers leave out an intrinsic's first parameter, which a type checker cannot know.
intrinsic: Callable[..., Callable[..., Any]] = numba_intrinsic

# Without numba's runtime, handing over an array costs no reference counting. A helper is compiled
# as part of its kernel, which is quicker than as a kernel of its own.
bare_kernel = kernel(_nrt=False)
helper = register_jitable(_nrt=False, error_model="numpy")
inlined = register_jitable(_nrt=False, error_model="numpy", forceinline=True)

Text = NDArray[np.uint8]
ODD, MISSING = -1, -2
YMD, DMY, MDY = range(3)
MICRO = 1_000_000
LAST_YEAR = 2199
LAST_SECOND = 7_258_118_400  # the end of LAST_YEAR

_U = np.uint64
_I: Any = np.int64
_POWERS = 10 ** np.arange(19)
_MONTH_DAYS = np.array([0, 31, 28, 31, 30, 31, 30, 31, 31, 30, 31, 30, 31])
_DAYS_BEFORE = np.cumsum(_MONTH_DAYS) - _MONTH_DAYS
_SPACE, _QUOTE, _PLUS, _DASH, _DOT, _SLASH, _COLON, _QUERY, _T, _Z, _CR = b' "+-./:?TZ\r'


def _load(context: Any, builder: Any, signature: Any, args: Any, kind: Any, width: int) -> Any:
    text = context.make_array(signature.args[0])(context, builder, args[0])
    at = context.cast(builder, args[1], signature.args[1], types.intp)
    if context.enable_boundscheck:
        for index in (at, builder.add(at, at.type(width - 1))):
            cgutils.do_boundscheck(context, builder, index, text.nitems, 0)
    return builder.load(builder.bitcast(builder.gep(text.data, [at]), kind.as_pointer()), align=1)


@intrinsic
def byte_at(typing: Any, text: Any, at: Any) -> Any:
    """``text[at]`` without the test for a negative index."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        byte = _load(context, builder, signature, args, ir.IntType(8), 1)
        return builder.zext(byte, ir.IntType(64))

    return types.int64(text, at), generate


@intrinsic
def word_at(typing: Any, text: Any, at: Any) -> Any:
    """Eight bytes as a little-endian word."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return _load(context, builder, signature, args, ir.IntType(64), 8)

    return types.uint64(text, at), generate


def _compare(relation: str, context: Any, builder: Any, signature: Any, args: Any) -> Any:
    vector = ir.VectorType(ir.IntType(8), LANES)
    loaded = _load(context, builder, signature, args, vector, LANES)
    wanted = context.cast(builder, args[2], signature.args[2], types.uint8)
    first = builder.insert_element(vector(None), wanted, ir.IntType(32)(0))
    spread = builder.shuffle_vector(first, first, ir.VectorType(ir.IntType(32), LANES)(None))
    return builder.bitcast(builder.icmp_unsigned(relation, loaded, spread), ir.IntType(LANES))


@intrinsic
def matches(typing: Any, text: Any, at: Any, byte: Any) -> Any:
    """A mask whose bit i tells whether ``text[at + i] == byte``, for LANES bytes."""
    return types.uint64(text, at, byte), partial(_compare, "==")


@intrinsic
def below(typing: Any, text: Any, at: Any, byte: Any) -> Any:
    """As `matches`, for ``text[at + i] < byte``."""
    return types.uint64(text, at, byte), partial(_compare, "<")


@intrinsic
def leading_zeros(typing: Any, mask: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.ctlz(args[0], ir.IntType(1)(0))

    return types.int64(types.uint64), generate


@intrinsic
def lowest_bit(typing: Any, mask: Any) -> Any:
    """The place of the lowest set bit, or 64."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.cttz(args[0], ir.IntType(1)(0))

    return types.int64(types.uint64), generate


@intrinsic
def count_bits(typing: Any, mask: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.ctpop(args[0])

    return types.int64(types.uint64), generate


@intrinsic
def prefetch(typing: Any, table: Any, at: Any) -> Any:
    """Start to load ``table.flat[at]`` into the processor's cache. Any `at` is safe."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        data = context.make_array(signature.args[0])(context, builder, args[0]).data
        address = builder.bitcast(builder.gep(data, [args[1]]), cgutils.voidptr_t)
        flags = [cgutils.int32_t(flag) for flag in (1, 3, 1)]  # for writing, to keep, as data
        kind = ir.FunctionType(ir.VoidType(), [address.type, *[cgutils.int32_t] * 3])
        function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        builder.call(function, [address, *flags])
        return context.get_dummy_value()

    return types.none(table, types.intp), generate


@inlined
def _eight_digits(text: Text, b: int, count: int) -> int:
    """The one to eight digits before b, all at once in one word."""
    keep = _U(0xFFFFFFFFFFFFFFFF) << _U(64 - 8 * count)
    word = (word_at(text, b - 8) ^ _U(0x3030303030303030)) & keep
    if ((word + _U(0x7676767676767676)) | word) & _U(0x8080808080808080):
        return ODD
    word = (word * _U(10 * 2**8 + 1)) >> _U(8) & _U(0x00FF00FF00FF00FF)
    word = (word * _U(100 * 2**16 + 1)) >> _U(16) & _U(0x0000FFFF0000FFFF)
    return _I((word * _U(10_000 * 2**32 + 1)) >> _U(32))


@inlined
def digits(text: Text, a: int, b: int) -> int:
    """One to eighteen digits, so that two such numbers can be added without overflow."""
    return _eight_digits(text, b, b - a) if 0 < b - a <= 8 else _many_digits(text, a, b)


@helper
def _many_digits(text: Text, a: int, b: int) -> int:
    if not 0 < b - a <= 18:
        return ODD
    value, count = 0, (b - a - 1) % 8 + 1
    for end in range(a + count, b + 1, 8):
        part = _eight_digits(text, end, count)
        if part < 0:
            return ODD
        value, count = value * 100_000_000 + part, 8
    return value


@helper
def trim(text: Text, a: int, b: int, quoted: int) -> tuple[int, int]:
    while a < b and byte_at(text, a) == _SPACE:
        a += 1
    while a < b and (byte_at(text, b - 1) == _SPACE or byte_at(text, b - 1) == _CR):
        b -= 1
    if quoted and b - a >= 2 and byte_at(text, a) == _QUOTE and byte_at(text, b - 1) == _QUOTE:
        return a + 1, b - 1
    return a, b


@helper
def is_unset(text: Text, a: int, b: int) -> bool:
    return a == b or (b - a == 1 and (byte_at(text, a) == _DASH or byte_at(text, a) == _QUERY))


@helper
def count(text: Text, a: int, b: int, point: int) -> int:
    """A whole number, also as pandas writes one in a column with gaps: 12.0."""
    if b - a > 2 and byte_at(text, b - 2) == point and byte_at(text, b - 1) == 48:
        b -= 2
    return digits(text, a, b)


@helper
def _fraction(text: Text, a: int, b: int, places: int) -> int:
    """The digits after a decimal point, cut or filled to `places`."""
    kept = min(b - a, places)
    if a == b or (a + kept < b and digits(text, a + kept, b) < 0):
        return ODD
    value = digits(text, a, a + kept) if kept else 0
    return value * _POWERS[places - kept] if value >= 0 else ODD


@helper
def microseconds(text: Text, a: int, b: int, point: int, places: int) -> int:
    """A decimal number times 10**places: 6 for seconds, down to -3 for nanoseconds."""
    if places < 0:
        return digits(text, a, b + places) if digits(text, b + places, b) >= 0 else ODD
    split = min(b, a + lowest_bit(matches(text, a, point)))
    whole = digits(text, a, split)
    part = _fraction(text, split + 1, b, places) if split < b else 0
    if whole < 0 or part < 0 or whole >= LAST_SECOND * _POWERS[6 - places]:
        return ODD
    return whole * _POWERS[places] + part


@helper
def _day_number(text: Text, a: int, order: int) -> int:
    """Days since 1970 of 2024-05-17, 17.05.2024, 05/17/2024 and the like."""
    one, two = (a + 4, a + 7) if order == YMD else (a + 2, a + 5)
    mark = byte_at(text, one)
    if not _DASH <= mark <= _SLASH or byte_at(text, two) != mark:
        return ODD
    year = _eight_digits(text, one if order == YMD else a + 10, 4)
    month = _eight_digits(text, one if order == MDY else two, 2)
    day = _eight_digits(text, a + 10 if order == YMD else one if order == DMY else two, 2)
    leap = year % 4 == 0 and year != 2100
    if not (1970 <= year <= LAST_YEAR and 1 <= month <= 12):
        return ODD
    if not 1 <= day <= _MONTH_DAYS[month] + (leap and month == 2):
        return ODD
    leap_days = (year - 1969) // 4 - (year > 2100) + (leap and month > 2)
    return (year - 1970) * 365 + leap_days + _DAYS_BEFORE[month] + day - 1


@helper
def _clock(text: Text, a: int, colon: int) -> int:
    """The seconds in 12:30, or in 1230 where `colon` is 0."""
    hour, minute = _eight_digits(text, a + 2, 2), _eight_digits(text, a + 4 + colon, 2)
    if not (0 <= hour < 24 and 0 <= minute < 60) or (colon and byte_at(text, a + 2) != _COLON):
        return ODD
    return hour * 3600 + minute * 60


@helper
def timestamp(text: Text, a: int, b: int, order: int) -> tuple[int, bool]:
    """Microseconds of 2024-05-17 12:30:00[.25][Z|+02:00|+0200], and whether it lacks a zone."""
    if b - a < 19 or (byte_at(text, a + 10) != _SPACE and byte_at(text, a + 10) != _T):
        return ODD, False
    return date_and_clock(text, a, a + 11, b, order)


@inlined
def date_and_clock(text: Text, date: int, a: int, b: int, order: int) -> tuple[int, bool]:
    """As `timestamp`, for a date of ten bytes that stands anywhere and a clock in text[a:b]."""
    if b - a < 8 or byte_at(text, a + 5) != _COLON:
        return ODD, False
    day, clock = _day_number(text, date, order), _clock(text, a, 1)
    second = _eight_digits(text, a + 8, 2)
    if day < 0 or clock < 0 or not 0 <= second < 60:
        return ODD, False
    second += day * 86_400 + clock
    end = b - 1 if byte_at(text, b - 1) == _Z else b
    for colon in range(2):
        at = b - 5 - colon
        if at >= a + 8 and (byte_at(text, at) == _PLUS or byte_at(text, at) == _DASH):
            offset = _clock(text, at + 1, colon)
            if offset < 0:
                return ODD, False
            second += offset if byte_at(text, at) == _DASH else -offset
            end = at
    part = 0
    if end > a + 8:
        part = _fraction(text, a + 9, end, 6) if byte_at(text, a + 8) == _DOT else ODD
    if part < 0 or not 0 <= second < LAST_SECOND:
        return ODD, False
    return second * MICRO + part, end == b
