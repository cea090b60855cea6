"""The decorator for a helper that only other kernels call."""

from dxq.jit import kernel

# Without a wrapper for Python it compiles faster, and once inlined it costs no call.
inlined = kernel(no_cpython_wrapper=True, no_cfunc_wrapper=True, forceinline=True)
