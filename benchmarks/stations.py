"""A 2 MB station from file to saved result, against pandas.read_fwf merely reading it.

    python -m benchmarks.stations [FILE.dly]

Without a file, a synthetic station is used. One core, compiled code warm, best of several.
"""

import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

import pandas as pd

from dxq.batch.cache import Sampler, Stored, Unit
from dxq.batch.parts import Member, Part, PartWriter
from dxq.batch.reading import FileTask, Reader
from dxq.selection.fitter import Fitter
from dxq.settings.stations import StationOptions
from dxq.sources.base import InputFile
from dxq.sources.ghcn.source import StationSource
from dxq.store.archive import ResultArchive
from dxq.store.folder import ResultFolder
from dxq.synthetic.stations import station_id, write_station

WIDTHS = [11, 4, 2, 4, *[5, 1, 1, 1] * 31]
YEARS = 210  # of three elements, which makes 2 MB


def best_seconds(work: Callable[[], object], repeats: int) -> float:
    times = []
    for _ in range(repeats):
        started = time.perf_counter()
        work()
        times.append(time.perf_counter() - started)
    return min(times)


def answer(path: Path, out: Path) -> None:
    """The two tasks that a worker runs for a station."""
    folder, source = ResultFolder(str(out)), StationSource(StationOptions())
    folder.make_folder(folder.scratch)
    task = FileTask(InputFile(str(path), path.stat().st_size), "pieces/station")
    receipt = Reader(source, folder)(task)
    if receipt.error:
        sys.exit(str(receipt.error))
    unit = Unit(path.stem, tuple(Stored(task.cache, *entry[1:4]) for entry in receipt.index))
    archive = ResultArchive(folder, "earlier/1", {})
    writer = PartWriter(Sampler(source, folder), Fitter(), None, "benchmark", archive)
    [outcome] = writer((0, [Part(unit.name, [Member(unit.name, unit, None)], {})])).outcomes
    if not outcome.entry or outcome.entry.status != "ok":
        sys.exit(outcome.message)


def main() -> None:
    with tempfile.TemporaryDirectory() as scratch:
        if sys.argv[1:]:
            path = Path(sys.argv[1]).resolve()
        else:
            path = Path(scratch, "synthetic.dly")
            write_station(path, station_id(1), YEARS, seed=0, temperatures=True)
        peer = best_seconds(lambda: pd.read_fwf(path, widths=WIDTHS, header=None), 3)
        ours = best_seconds(lambda: answer(path, Path(tempfile.mkdtemp(dir=scratch))), 30)
        print(f"{path.name}, {path.stat().st_size / 1e6:.1f} MB")
    print(f"pandas.read_fwf, reading only  {1000 * peer:7.1f} ms")
    print(f"dxq, file to saved result      {1000 * ours:7.1f} ms")
    print(f"ratio {peer / ours:.1f}")


if __name__ == "__main__":
    main()
