"""Sixteen floats as one value, for compiled kernels only.

A GPD fit evaluates one running product at many trial parameters. Left to itself the compiler
keeps those products in memory. As an LLVM vector they stay in registers, on any processor.
"""

import math
import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import extending, types
from numba.core.typing.templates import AbstractTemplate, infer_global
from numba.extending import lower_builtin, models, register_model

from dxq.jit import kernel

WIDTH = 16
_FLOATS = ir.VectorType(ir.DoubleType(), WIDTH)
_WORDS = ir.VectorType(ir.IntType(64), WIDTH)
_INDEX = ir.IntType(32)
_FUSE = ("contract",)
_ROOT_HALF_BITS = int(np.float64(math.sqrt(0.5)).view(np.int64))

Lanes = Any  # in annotations: the type exists only inside numba
# numba's own annotations count the typing context among the arguments of a call.
intrinsic: Callable[[Callable[..., Any]], Callable[..., Any]] = extending.intrinsic


class _LanesType(types.Type):
    pass


_LANES = _LanesType("Lanes")


@register_model(_LanesType)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, numba_type: Any) -> None:
        super().__init__(manager, numba_type, _FLOATS)


def _every(number: float) -> Any:
    return _FLOATS([number] * WIDTH)


def _shuffle(builder: Any, vector: Any, lanes: list[int]) -> Any:
    return builder.shuffle_vector(vector, vector, ir.VectorType(_INDEX, WIDTH)(lanes))


def _as_vector(context: Any, builder: Any, value: Any, numba_type: Any) -> Any:
    if numba_type == _LANES:
        return value
    number = context.cast(builder, value, numba_type, types.float64)
    first = builder.insert_element(_FLOATS(ir.Undefined), number, _INDEX(0))
    return _shuffle(builder, first, [0] * WIDTH)


def _define_operator(symbol: Callable[..., Any], instruction: str) -> None:
    """Let `symbol` join lanes with lanes or with a float. Lowered directly, it compiles fastest."""
    operands = [(_LANES, _LANES), (_LANES, types.float64), (types.float64, _LANES)]

    @infer_global(symbol)
    class Typing(AbstractTemplate):
        def generic(self, args: Any, _: Any) -> Any:
            return _LANES(*args) if args in operands else None

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        pairs = zip(args, signature.args, strict=True)
        vectors = [_as_vector(context, builder, *pair) for pair in pairs]
        return getattr(builder, instruction)(*vectors, flags=_FUSE)

    for pair in operands:
        lower_builtin(symbol, *pair)(emit)


_define_operator(operator.add, "fadd")
_define_operator(operator.sub, "fsub")
_define_operator(operator.mul, "fmul")
_define_operator(operator.truediv, "fdiv")


@intrinsic
def fill(_: Any, number: Any) -> Any:
    """The same number in every lane."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return _as_vector(context, builder, args[0], number)

    return _LANES(number), emit


@intrinsic
def pack(_: Any, numbers: Any) -> Any:
    """Lanes from a tuple of WIDTH floats."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        vector = _FLOATS(ir.Undefined)
        for i in range(WIDTH):
            vector = builder.insert_element(vector, builder.extract_value(args[0], i), _INDEX(i))
        return vector

    return _LANES(types.UniTuple(types.float64, WIDTH)), emit


@intrinsic
def load(_: Any, numbers: Any, start: Any) -> Any:
    """WIDTH neighbours in a contiguous array of floats, counted as if it were flat."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        first = builder.gep(context.make_array(numbers)(context, builder, args[0]).data, args[1:])
        return builder.load(builder.bitcast(first, _FLOATS.as_pointer()), align=8)

    if numbers.dtype != types.float64 or numbers.layout != "C":
        return None
    return _LANES(numbers, types.int64), emit


@intrinsic
def where_positive(_: Any, test: Any, lanes: Any) -> Any:
    """The lanes in which `test` is above zero, and zero in the others."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.select(builder.fcmp_ordered(">", args[0], _every(0.0)), args[1], _every(0.0))

    return _LANES(_LANES, _LANES), emit


@intrinsic
def lane(_: Any, lanes: Any, index: Any) -> Any:
    """The number in one lane."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.extract_element(*args)

    return types.float64(_LANES, types.int64), emit


@intrinsic
def total(_: Any, lanes: Any) -> Any:
    """The sum of the lanes, in an order that is the same on every processor."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        vector, half = args[0], WIDTH // 2
        while half:
            partners = _shuffle(builder, vector, [i ^ half for i in range(WIDTH)])
            vector, half = builder.fadd(vector, partners), half // 2
        return builder.extract_element(vector, _INDEX(0))

    return types.float64(_LANES), emit


@intrinsic
def sign_drops(_: Any, lanes: Any) -> Any:
    """An integer whose bit i is set where lane i is positive and lane i + 1 is not."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        zero = _every(0.0)
        following = _shuffle(builder, args[0], [*range(1, WIDTH), WIDTH - 1])
        drops = builder.and_(
            builder.fcmp_ordered(">", args[0], zero), builder.fcmp_ordered("<=", following, zero)
        )
        return builder.zext(builder.bitcast(drops, ir.IntType(WIDTH)), ir.IntType(64))

    return types.int64(_LANES), emit


@intrinsic
def log(_: Any, lanes: Any) -> Any:
    """The natural logarithm of positive normal numbers, to a few units in the last place."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        # x = 2^e f with f in [√½, √2), and log f = 2 artanh(r) with r = (f - 1)/(f + 1).
        bits, shift = builder.bitcast(args[0], _WORDS), _WORDS([52] * WIDTH)
        exponent = builder.ashr(builder.sub(bits, _WORDS([_ROOT_HALF_BITS] * WIDTH)), shift)
        f = builder.bitcast(builder.sub(bits, builder.shl(exponent, shift)), _FLOATS)
        r = builder.fdiv(builder.fsub(f, _every(1.0)), builder.fadd(f, _every(1.0)))
        square, series = builder.fmul(r, r), _every(2 / 19)
        for power in range(17, 0, -2):
            series = builder.fmul(series, square, flags=_FUSE)
            series = builder.fadd(series, _every(2 / power), flags=_FUSE)
        whole = builder.sitofp(builder.trunc(exponent, ir.VectorType(_INDEX, WIDTH)), _FLOATS)
        return builder.fadd(builder.fmul(whole, _every(math.log(2))), builder.fmul(r, series))

    return _LANES(_LANES), emit


@intrinsic
def exp(_: Any, lanes: Any) -> Any:
    """The exponential of numbers up to 700, to about 1e-13. Below -700 it stays at e^-700."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        least, rounder = _every(-700.0), _every(1.5 * 2**52)
        x = builder.select(builder.fcmp_ordered(">", args[0], least), args[0], least)
        # x = e log 2 + r. Adding the rounder leaves the whole number e in the lowest bits.
        rounded = builder.fadd(builder.fmul(x, _every(1 / math.log(2))), rounder)
        r = builder.fsub(x, builder.fmul(builder.fsub(rounded, rounder), _every(math.log(2))))
        series = _every(1 / math.factorial(12))
        for power in range(11, -1, -1):
            series = builder.fmul(series, r, flags=_FUSE)
            series = builder.fadd(series, _every(1 / math.factorial(power)), flags=_FUSE)
        exponent = builder.shl(builder.bitcast(rounded, _WORDS), _WORDS([52] * WIDTH))
        return builder.bitcast(builder.add(builder.bitcast(series, _WORDS), exponent), _FLOATS)

    return _LANES(_LANES), emit


# Without a wrapper for Python it compiles faster, and once inlined it costs no call.
inlined = kernel(no_cpython_wrapper=True, no_cfunc_wrapper=True, forceinline=True)
