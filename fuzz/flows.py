"""Fuzz the flow scanner against the general parser, and whole files, with bounds checks on.

    pip install atheris
    python -m fuzz.flows -max_total_time=60

The first byte of an input picks the format. Compiled code gives the fuzzer no coverage, so it is
steered by the Python around the kernels, and starts from a valid file of each format, and
from exports with notes, totals, quoted line breaks and unset times.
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
    for name in ("fields", "scanner", "tally", "extras"):  # numba needs them untouched
        __import__(f"dxq.sources.flows.{name}")
    with atheris.instrument_imports(include=[f"dxq.sources.flows.{name}" for name in steering]):
        import dxq.sources.flows.files  # noqa: F401
    from dxq.errors import InputError
    from dxq.settings.flows import FlowOptions
    from dxq.sources.base import InputFile
    from dxq.sources.flows.source import FlowSource
    from tests.sources.flows.logs import samples_of, save, stored
    from tests.sources.flows.test_kinds import EXPORTS
    from tests.sources.flows.twin import SAMPLES, SCANNED, Twins

    cases = [(SAMPLES[name], how) for name in SCANNED for how in ("start", "spread")]
    twins = [Twins(*case) for case in cases]

    def try_input(content: bytes) -> None:
        if not content:
            return
        case, text = content[0] % len(cases), content[1:]
        twins[case].compare(text)
        options = {"attribute": cases[case][1], "on_bad_rows": "skip", "timezone": "Europe/Berlin"}
        source = FlowSource(FlowOptions(bin=60, **options))
        with suppress(InputError):
            days = samples_of(save(scratch, "log", text), bin=60, **options)
            for unit, day in list(days.items())[:3]:  # a stored day must come back as it was
                series = stored(scratch, unit, day)
                earlier = source.recover(InputFile(str(series), 1), [])
                for logs in ([], day.keep):
                    again = source.merge(unit, logs, earlier)
                    assert again.values.tolist() == day.values.tolist()

    corpus = scratch / "corpus"
    corpus.mkdir()
    for case, (sample, _) in enumerate(cases):
        try_input(save(corpus, str(case), bytes([case]) + sample).read_bytes())
    for number, export in enumerate(EXPORTS.values()):
        try_input(save(corpus, f"export-{number}", b"\0" + export.encode()[:2000]).read_bytes())
    atheris.Setup([*sys.argv, str(corpus)], try_input)
    atheris.Fuzz()


if __name__ == "__main__":
    main()
