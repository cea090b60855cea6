"""Machine operations that numba lacks, as portable LLVM: it picks AVX, SSE or NEON itself."""

from collections.abc import Callable
from functools import partial
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic as numba_intrinsic
from numba.extending import register_jitable

from dxq.jit import kernel

LANES = 64

# Callers leave out an intrinsic's first parameter, which a type checker cannot know.
intrinsic: Callable[..., Callable[..., Any]] = numba_intrinsic

# Without numba's runtime, handing over an array costs no reference counting. A helper is compiled
# as part of its kernel, which is quicker than as a kernel of its own.
bare_kernel = kernel(_nrt=False)
helper = register_jitable(_nrt=False, error_model="numpy")
inlined = register_jitable(_nrt=False, error_model="numpy", forceinline=True)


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
