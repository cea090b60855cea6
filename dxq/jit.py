"""The one way in which dxq compiles a kernel."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba

Function = TypeVar("Function", bound=Callable[..., Any])


def kernel(**options: Any) -> Callable[[Function], Function]:
    """Compile with numba, releasing the GIL and caching on disk wherever a folder is writable.

    numba checks a cached kernel against its own file only. After editing a kernel that another
    file calls, run ``make clean-kernels``.
    """
    options = {"nogil": True, "error_model": "numpy", **options}

    def compile_lazily(function: Function) -> Function:
        try:
            return cast(Function, numba.njit(cache=True, **options)(function))
        except RuntimeError:  # neither the install nor the user's cache folder can be written
            return cast(Function, numba.njit(**options)(function))

    return compile_lazily
