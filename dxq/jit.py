"""The ways in which dxq compiles a kernel. numba is imported only when one is defined."""

import functools
import logging
from collections.abc import Callable
from typing import Any, TypeVar, cast

Function = TypeVar("Function", bound=Callable[..., Any])

_OPTIONS = {"error_model": "numpy", "no_cfunc_wrapper": True}


@functools.cache
def say_compiling() -> None:
    """Explain the pause, once in a process."""
    message = "compiling for this machine, which takes some seconds and happens only once"
    logging.getLogger("dxq").info(message, extra={"event": "note"})


# Called whenever a kernel is not in the cache. A Dask worker passes that on to its client.
on_compile: Callable[[], None] = say_compiling


@functools.cache
def _listen() -> None:
    from numba.core import event

    class Listener(event.Listener):
        def on_start(self, started: Any) -> None:
            if started.data["dispatcher"].py_func.__module__.startswith("dxq."):
                on_compile()

        def on_end(self, ended: Any) -> None:
            pass

    event.register("numba:compile", Listener())


def kernel(**options: Any) -> Callable[[Function], Function]:
    """Compile with numba, releasing the GIL and caching on disk wherever a folder is writable.

    numba checks a cached kernel against its own file only. After editing a kernel that another
    file calls, run ``make clean-kernels``.
    """
    import numba

    _listen()
    options = {"nogil": True, **_OPTIONS, **options}

    def compile_lazily(function: Function) -> Function:
        try:
            return cast(Function, numba.njit(cache=True, **options)(function))
        except RuntimeError:  # neither the install nor the user's cache folder can be written
            return cast(Function, numba.njit(**options)(function))

    return compile_lazily


def entry(function: Function) -> Function:
    """A kernel that allocates no array, and so compiles without numba's reference counting.

    Its callees inherit that, so one that does allocate needs ``kernel(_nrt=True)``.
    """
    return kernel(_nrt=False, no_rewrites=True)(function)


def inlined(function: Function) -> Function:
    """Let kernels call a function that allocates no array. From Python it stays plain Python."""
    from numba.extending import register_jitable

    options = {"forceinline": True, "_nrt": False, "no_rewrites": True, **_OPTIONS}
    return cast(Function, register_jitable(**options)(function))
