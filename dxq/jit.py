"""The ways in which dxq compiles a kernel. numba is imported only when one is defined.

Two things here use numba's private classes, in the releases that they were run against; with any
other release they fall back to its defaults. `benchmarks.overhead` measures what they save.
"""

import functools
import gc
import importlib.util
import os
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast

Function = TypeVar("Function", bound=Callable[..., Any])


@functools.cache
def _private_classes() -> tuple[Any, Any] | None:
    import numba
    from numba.core import caching, codegen, runtime

    class QuickCache(caching.FunctionCache):
        """Loads a kernel without first importing the compiler."""

        def load_overload(self, signature: Any, target_context: Any) -> Any:
            runtime.rtsys.initialize(target_context)
            with self._guard_against_spurious_io_errors():
                return self._load_overload(signature, target_context)

    class Unoptimised(codegen.JITCodeLibrary):
        """Code that is only ever linked into other code."""

        def _optimize_functions(self, module: Any) -> None:
            module.data_layout = self._codegen._data_layout

        def _optimize_final_module(self) -> None:
            pass

        def _finalize_final_module(self) -> None:
            self._finalized = True

    return (QuickCache, Unoptimised) if (0, 61) <= numba.version_info.short <= (0, 68) else None


def kernel(**options: Any) -> Callable[[Function], Function]:
    """Compile with numba, releasing the GIL and caching on disk wherever a folder is writable.

    numba checks a cached kernel against its own file only. After editing a kernel that another
    file calls, run ``make clean-kernels``.
    """
    import numba

    options = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True, **options}

    def compile_lazily(function: Function) -> Function:
        try:
            compiled = numba.njit(cache=True, **options)(function)
        except RuntimeError:  # neither the install nor the user's cache folder can be written
            return cast(Function, numba.njit(**options)(function))
        if (private := _private_classes()) and hasattr(compiled, "_cache"):
            compiled._cache = private[0](function)
        return cast(Function, compiled)

    return compile_lazily


def entry(function: Function) -> Function:
    """A kernel that allocates no array, and so compiles without numba's reference counting."""
    return kernel(_nrt=False, no_rewrites=True)(function)


def inlined(function: Function) -> Function:
    """Let kernels call a function that allocates no array. From Python it stays plain Python.

    numba would optimise it and emit its machine code, and do both again in each caller. This only
    translates it, to be optimised once as a part of the kernel.
    """
    from numba import extending, types
    from numba.core import compiler, registry
    from numba.core.typing import templates

    @functools.cache
    def translate(arguments: tuple[Any, ...]) -> Any:
        typing, target = registry.cpu_target.typing_context, registry.cpu_target.target_context
        flags: Any = compiler.Flags()
        private = _private_classes()
        flags.no_compile = flags.no_cpython_wrapper = flags.no_cfunc_wrapper = True
        flags.no_rewrites = flags.forceinline = True
        flags.error_model, flags.enable_ssa = "numpy", False  # so a variable has one type
        library = private[1](target.codegen(), function.__name__) if private else None
        was_collecting = gc.isenabled()
        gc.disable()  # the compiler makes many objects and frees few
        try:
            return compiler.compile_extra(
                typing, target, function, arguments, None, flags, {}, library
            )
        finally:
            if was_collecting:
                gc.enable()

    class Typing(templates.AbstractTemplate):
        key = staticmethod(function)

        def generic(self, arguments: Any, _: Any) -> Any:
            return translate(tuple(map(types.unliteral, arguments))).signature

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        translated = translate(signature.args)
        context.add_linking_libs([translated.library])
        return context.call_internal(builder, translated.fndesc, signature, arguments)

    templates.infer_global(function, types.Function(Typing))
    extending.lower_builtin(function, types.VarArg(types.Any))(emit)
    return function


def is_compiled() -> bool:
    """Whether the posterior's kernel seems to be cached, so that a run will not pause to compile.

    It looks where numba does: in NUMBA_CACHE_DIR, beside the source, and in the user's cache.
    """
    source = Path(__file__).parent / "stats" / "mixture.py"
    tag = Path(importlib.util.cache_from_source(str(source))).suffixes[-2].split("-")[1]
    name, written = f"mixture.solve_levels-*.py{tag}.nbi", source.stat().st_mtime
    if chosen := os.environ.get("NUMBA_CACHE_DIR"):
        places = [(Path(chosen), "stats_*/")]
    else:
        home = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache")
        places = [(source.parent, "__pycache__/"), (home, "numba/stats_*/")]
    found = (index for folder, under in places for index in folder.glob(under + name))
    return any(index.stat().st_mtime >= written for index in found)
