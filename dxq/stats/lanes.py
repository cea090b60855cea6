"""Sixteen floats as one value, for compiled kernels only.

A GPD fit evaluates one running product at many trial parameters. Left to itself the compiler
keeps those products in memory. As an LLVM vector they stay in registers, on any processor.

`row`, `fmin` and `fmax` are here for the first run's sake: numba takes several times as long to
compile a slice, an index into an array, or its own `min` and `max`.
"""

import functools
import math
import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import extending, types
from numba.core import cgutils
from numba.core.typing.templates import AbstractTemplate, infer_global
from numba.extending import lower_builtin, models, register_model

WIDTH = 16
_FLOATS = ir.VectorType(ir.DoubleType(), WIDTH)
_WORDS = ir.VectorType(ir.IntType(64), WIDTH)
_INDEX = ir.IntType(32)
_FUSE = ("contract",)
_ROOT_HALF_BITS = int(np.float64(math.sqrt(0.5)).view(np.int64))

Lanes = Any  # in annotations: the type exists only inside numba
Pointer = Any  # likewise: what `row` returns, indexed like a flat array
to_int: Any = np.int64  # a cast within a kernel
# numba's own annotations count the typing context among the arguments of a call.
intrinsic: Callable[[Callable[..., Any]], Callable[..., Any]] = extending.intrinsic


class _LanesType(types.Type):
    pass


_LANES = _LanesType("Lanes")


@register_model(_LanesType)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, numba_type: Any) -> None:
        super().__init__(manager, numba_type, _FLOATS)


@functools.cache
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
        metadata = {"target": "cpu"}  # noqa: RUF012  # so it is tried before numba's many others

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
def row(_: Any, numbers: Any, index: Any) -> Any:
    """A pointer to the start of `numbers[index]`, in a C-ordered array or after a pointer."""
    is_array = isinstance(numbers, types.Array)

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        start, offset = args
        if is_array:
            array = context.make_array(numbers)(context, builder, start)
            start = array.data
            for axis in range(1, numbers.ndim):
                offset = builder.mul(offset, builder.extract_value(array.shape, axis))
        return builder.gep(start, [offset])

    if is_array and numbers.layout != "C":
        return None
    return types.CPointer(numbers.dtype)(numbers, types.int64), emit


def _address(builder: Any, args: Any) -> Any:
    return builder.bitcast(builder.gep(args[0], [args[1]]), _FLOATS.as_pointer())


@intrinsic
def load(_: Any, numbers: Any, start: Any) -> Any:
    """The WIDTH floats from `numbers[start]` on."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.load(_address(builder, args), align=8)

    return _LANES(types.CPointer(types.float64), types.int64), emit


@intrinsic
def store(_: Any, numbers: Any, start: Any, lanes: Any) -> Any:
    """Write the lanes from `numbers[start]` on."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        builder.store(args[2], _address(builder, args), align=8)
        return context.get_dummy_value()

    return types.none(types.CPointer(types.float64), types.int64, _LANES), emit


def _choose(comparison: str, first: Any, second: Any) -> Any:
    """The typing and code of `first if first <comparison> second else second`."""
    whole = isinstance(first, types.Integer) and isinstance(second, types.Integer)
    number = types.int64 if whole else types.float64
    operands = [_LANES if one == _LANES else number for one in (first, second)]

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        if _LANES in operands:
            args = [_as_vector(context, builder, *p) for p in zip(args, operands, strict=True)]
        compare = builder.icmp_signed if whole else builder.fcmp_ordered
        return builder.select(compare(comparison, *args), *args)

    return (_LANES if _LANES in operands else number)(*operands), emit


@intrinsic
def fmin(_: Any, first: Any, second: Any) -> Any:
    """The lesser of two integers, floats or lanes. If either is NaN, the second."""
    return _choose("<", first, second)


@intrinsic
def fmax(_: Any, first: Any, second: Any) -> Any:
    """The greater of two integers, floats or lanes. If either is NaN, the second."""
    return _choose(">", first, second)


@intrinsic
def where_positive(_: Any, test: Any, chosen: Any, other: Any) -> Any:
    """`chosen` in the lanes where `test` is above zero, and `other` in the rest."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        pairs = zip(args, signature.args, strict=True)
        tested, *options = (_as_vector(context, builder, *pair) for pair in pairs)
        return builder.select(builder.fcmp_ordered(">", tested, _every(0.0)), *options)

    return _LANES(_LANES, chosen, other), emit


@intrinsic
def sqrt(_: Any, lanes: Any) -> Any:
    """The square root of each lane."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        kind, name = ir.FunctionType(_FLOATS, [_FLOATS]), f"llvm.sqrt.v{WIDTH}f64"
        return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), args)

    return _LANES(_LANES), emit


@intrinsic
def lane(_: Any, lanes: Any, index: Any) -> Any:
    """The number in one lane."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.extract_element(*args)

    return types.float64(_LANES, types.int64), emit


def _reduce(join: Callable[[Any, Any, Any], Any]) -> Any:
    """The typing and code that join all lanes, in an order that is the same on every processor."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        vector, half = args[0], WIDTH // 2
        while half:
            partners = _shuffle(builder, vector, [i ^ half for i in range(WIDTH)])
            vector, half = join(builder, vector, partners), half // 2
        return builder.extract_element(vector, _INDEX(0))

    return types.float64(_LANES), emit


@intrinsic
def total(_: Any, lanes: Any) -> Any:
    """The sum of the lanes."""
    return _reduce(lambda builder, a, b: builder.fadd(a, b))


@intrinsic
def highest(_: Any, lanes: Any) -> Any:
    """The greatest of the lanes."""
    return _reduce(lambda builder, a, b: builder.select(builder.fcmp_ordered(">", a, b), a, b))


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
