"""Fuzz the flow scanner against the general parser, and whole files, with bounds checks on.

    pip install atheris
    python -m fuzz.flows -max_total_time=60

The first byte of an input picks the format. Compiled code gives the fuzzer no coverage, so it is
steered by the Python around the kernels, and starts from a valid file of each format.
"""

import os
import sys
import tempfile
from contextlib import suppress
from pathlib import Path

import atheris


def main() -> None:
    with tempfile.TemporaryDirectory() as scratch:
        # A cache of its own keeps the checked kernels apart from those of real runs.
        os.environ.update(NUMBA_BOUNDSCHECK="1", NUMBA_CACHE_DIR=f"{scratch}/kernels")
        fuzz(Path(scratch))


def fuzz(scratch: Path) -> None:
    steering = ("formats", "layout", "general", "reader", "days", "files")
    for name in ("fields", "scanner", "tally"):  # numba needs them untouched
        __import__(f"dxq.sources.flows.{name}")
    with atheris.instrument_imports(include=[f"dxq.sources.flows.{name}" for name in steering]):
        import dxq.sources.flows.files  # noqa: F401
    from dxq.errors import InputError
    from tests.sources.flows.logs import samples_of, save
    from tests.sources.flows.twin import SAMPLES, SCANNED, Twins

    cases = [(SAMPLES[name], how) for name in SCANNED for how in ("start", "spread")]
    twins = [Twins(*case) for case in cases]

    def try_input(content: bytes) -> None:
        if not content:
            return
        case, text = content[0] % len(cases), content[1:]
        twins[case].compare(text)
        options = {"attribute": cases[case][1], "on_bad_rows": "skip", "timezone": "Europe/Berlin"}
        with suppress(InputError):
            samples_of(save(scratch, "log", text), bin=60, **options)

    corpus = scratch / "corpus"
    corpus.mkdir()
    for case, (sample, _) in enumerate(cases):
        try_input(save(corpus, str(case), bytes([case]) + sample).read_bytes())
    atheris.Setup([*sys.argv, str(corpus)], try_input)
    atheris.Fuzz()


if __name__ == "__main__":
    main()
