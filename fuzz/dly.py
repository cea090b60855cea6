"""Fuzz the .dly kernels against their slow twin, with bounds checks on.

    pip install atheris
    python -m fuzz.dly -max_total_time=60

Compiled code gives the fuzzer no coverage, so the kernels also run as instrumented Python.
"""

import os
import sys
import tempfile
from datetime import date
from types import FunctionType
from unittest import mock

import atheris


def main() -> None:
    with tempfile.TemporaryDirectory() as scratch:
        # A cache of its own keeps the checked kernels apart from those of real runs.
        os.environ.update(NUMBA_BOUNDSCHECK="1", NUMBA_CACHE_DIR=f"{scratch}/kernels")
        fuzz(f"{scratch}/corpus")


def fuzz(corpus: str) -> None:
    from dxq.errors import InputError
    from dxq.sources.ghcn import dly
    from tests.sources.ghcn import files
    from tests.sources.ghcn.dly_twin import quickly, slowly

    interpreted = {
        name: atheris.instrument_func(FunctionType(kernel.py_func.__code__, vars(dly)))
        for name, kernel in vars(dly).items()
        if hasattr(kernel, "py_func")
    }

    def try_input(content: bytes) -> None:
        try:
            expected = slowly(content)
        except InputError:  # not text at all
            return
        assert quickly(content) == expected
        with mock.patch.multiple(dly, **interpreted):
            assert quickly(content) == expected

    seed = files.dly(files.observations(first=date(2000, 2, 1), last=date(2000, 2, 29))).encode()
    try_input(seed)
    os.mkdir(corpus)
    with open(f"{corpus}/seed", "wb") as file:
        file.write(seed)
    atheris.Setup([*sys.argv, corpus], try_input)
    atheris.Fuzz()


if __name__ == "__main__":
    main()
