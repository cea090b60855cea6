"""The one way in which dxq compiles a kernel."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
from numba.core import caching, runtime

Function = TypeVar("Function", bound=Callable[..., Any])


# The releases whose private cache methods _QuickCache has been run against.
_HAS_KNOWN_CACHE = (0, 61) <= numba.version_info.short <= (0, 68)


class _QuickCache(caching.FunctionCache):
    """Loads a kernel without first importing the compiler, which costs each process 0.4 s."""

    def load_overload(self, signature: Any, target_context: Any) -> Any:
        runtime.rtsys.initialize(target_context)
        with self._guard_against_spurious_io_errors():
            return self._load_overload(signature, target_context)


def kernel(**options: Any) -> Callable[[Function], Function]:
    """Compile with numba, releasing the GIL and caching on disk wherever a folder is writable.

    numba checks a cached kernel against its own file only. After editing a kernel that another
    file calls, run ``make clean-kernels``.
    """
    options = {"nogil": True, "error_model": "numpy", **options}

    def compile_lazily(function: Function) -> Function:
        try:
            compiled = numba.njit(cache=True, **options)(function)
        except RuntimeError:  # neither the install nor the user's cache folder can be written
            return cast(Function, numba.njit(**options)(function))
        if _HAS_KNOWN_CACHE and hasattr(compiled, "_cache"):  # NUMBA_DISABLE_JIT leaves none
            compiled._cache = _QuickCache(function)
        return cast(Function, compiled)

    return compile_lazily
