"""`dxq grid`, and `dxq query` and `dxq export` on its result folder."""

import io
import math
import shutil
import sys
import uuid
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from functools import cached_property
from importlib.util import find_spec
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from dxq.batch.api import Run
from dxq.batch.progress import Progress
from dxq.batch.workspace import Workspace, open_workspace
from dxq.engine.bag import map_bag_or_stop
from dxq.engine.cluster import Engine, connect
from dxq.engine.preflight import check_workers
from dxq.errors import UsageError, WriteError
from dxq.grids.asking import Asker, Floats
from dxq.grids.fitting import POOLED_CELLS, BlockFitter, Columns, Pool, group, pack, spread
from dxq.grids.reading import Block, Layout, Slab
from dxq.grids.tables import find_cells, overview, to_table
from dxq.selection.fitter import Fitter
from dxq.series import month_numbers
from dxq.settings.base import chosen
from dxq.settings.grid import GridOptions
from dxq.settings.job import Job
from dxq.settings.question import Query, Question, Season
from dxq.settings.running import Cluster, Inputs, Output, Rerun
from dxq.stats import trend
from dxq.store import names
from dxq.store.folder import ResultFolder
from dxq.store.storage import digest, locate, write_file

if TYPE_CHECKING:
    import pandas as pd
    import pyarrow as pa
    import xarray as xr

    from dxq.grids.api import Header
    from dxq.grids.opening import Grid

LEVELS_FILE = "levels.nc"

_LIBRARIES = ("xarray", "netCDF4", "h5netcdf", "h5py", "cftime", "zarr")
_PRELOAD = ("dxq.batch.grid", "dxq.model")
_SLABS = f"{names.STATE}/slabs"
_DRIFT_CELLS = 100
_SLOW_BLOCK_CELLS = 256
_SMALL_CELLS = 4000  # which one process fits before a cluster has made up for its start


def missing_libraries() -> list[str]:
    return [name for name in _LIBRARIES if find_spec(name) is None]


def require_libraries() -> None:
    if missing := missing_libraries():
        raise UsageError(f"grids need {', '.join(missing)}: pip install 'dxq[grid]'")


@dataclass(frozen=True)
class GridRun(Run):
    """A run, or a query with its `answers`."""

    answers: Sequence["xr.Dataset"] = ()

    @property
    def summary(self) -> "pd.DataFrame":
        """A row for each cell and target."""
        table = to_table(self.answers) if self.answers else level_table(ResultFolder(self.out))
        return table.to_pandas()


@dataclass(frozen=True)
class _Work:
    """The three kinds of task, and all that a worker needs for them."""

    layout: Layout
    fitter: BlockFitter
    question: Question
    folder: ResultFolder
    source: str  # a digest of the input and of the plan to read it
    pool: Pool = None

    @cached_property
    def asker(self) -> Asker:
        return Asker.of(self.fitter)

    @property
    def scratch(self) -> str:
        return f"{_SLABS}/{self.source}"

    def part(self, block: Block) -> str:
        return f"fits/{self.source}-{block.number}.npz"

    def _among(self, block: Block, most: int) -> NDArray[np.bool_]:
        shape = self.layout.shape
        return np.isin(block.cells(shape), spread(math.prod(shape), most))

    def transpose(self, slab: Slab) -> None:
        self.layout.transpose(slab, self.folder, self.scratch)

    def evidence(self, block: Block) -> list[Any]:
        if not (rows := self._among(block, POOLED_CELLS)).any():
            return []
        return self.fitter.evidence(self.layout.values(block, self.folder, self.scratch)[rows])

    def fit(self, block: Block) -> tuple[str, Floats, Columns]:
        values = self.layout.values(block, self.folder, self.scratch)
        fits = self.fitter.fit(values, self.pool, self.asker.deepest(self.question))
        answers = self.asker.levels(
            fits, self.question, self.asker.years(self.fitter.fitter.design.at)
        )
        if self.fitter.options.selectors:
            selected = self.fitter.selected(values, self.pool, answers.shape[2:])
            answers = np.concatenate([answers, selected], axis=1)
        drift = self.fitter.drift_evidence(values[self._among(block, _DRIFT_CELLS)])
        more = {f"drift/{key}": column for key, column in drift.items()}
        data = pack(fits, cells=block.cells(self.layout.shape), answers=answers, **more)
        return self.folder.write_bytes(self.part(block), data), answers, drift


@contextmanager
def _numpy_arrays_only() -> Iterator[None]:
    """Keep xarray from importing dask.array and pint just to see that an array is NumPy's.

    They cost a second, which is as much as 4,000 cells. A program that uses xarray is left alone.
    """
    is_first = "xarray" not in sys.modules
    import xarray as xr

    known = getattr(
        sys.modules.get("xarray.namedarray.pycompat"), "_cached_duck_array_modules", None
    )
    if not is_first or known is None:
        yield
        return
    hidden = {"dask.array", "pint", "sparse", "cupy"} - sys.modules.keys()
    sys.modules.update(dict.fromkeys(hidden))  # type: ignore[arg-type]
    try:
        xr.Variable("x", np.zeros(1)).to_numpy()
    finally:
        for name in hidden:
            del sys.modules[name]
    try:
        yield
    finally:
        known.clear()


def run_grid(job: Job, progress: Progress, synthetic: bool = False) -> Run:
    require_libraries()
    with _numpy_arrays_only():
        return _run_grid(job, progress, synthetic)


def _run_grid(job: Job, progress: Progress, synthetic: bool) -> Run:
    from dxq.grids.api import Header
    from dxq.grids.opening import open_grid

    options, own = job[GridOptions], Fitter.of(job)
    grid, layout, notes = open_grid(job[Inputs].paths, options, locate(job[Output].out))
    grid, layout = _within_years(grid, layout, job[Season])
    fitter = BlockFitter.of(own, options, grid.axis(layout.steps[1] - layout.steps[0]), grid.valid)
    header = Header.of(grid, fitter)
    question = header.asker.checked(own.question)
    fitter = replace(fitter, fitter=replace(own, question=question))
    if fitter.goes_cell_by_cell or options.selectors:
        layout = replace(layout, most_cells=_SLOW_BLOCK_CELLS)
    identity = {**own.identity, **chosen(options), "variable": grid.name}
    with open_workspace(job, identity) as workspace, ExitStack() as stack:
        stamps = [(file.label, file.stamp or uuid.uuid4().hex) for file in layout.files]
        source = digest([stamps, layout.steps, layout.block_bytes, layout.most_cells])
        work = _Work(layout, fitter, question, workspace.folder, source)
        workspace.record |= {"synthetic": True} if synthetic else {}
        for note in (*notes, *fitter.axis.notes):
            workspace.note(note)
        _Run(workspace, progress, stack, work, header).finish()
    return GridRun(workspace.folder.url)


def _within_years(grid: "Grid", layout: Layout, season: Season) -> tuple["Grid", Layout]:
    """So that the other years are never read."""
    if grid.times is None or not season.years:
        return grid, layout
    first, last = season.year_span
    years = month_numbers(grid.times, grid.calendar) // 12
    start, stop = np.searchsorted(years, [first, last + 1]).tolist()
    if start == stop:
        raise UsageError(f"--years {season.years} lies outside the record, {years[0]}-{years[-1]}")
    return replace(grid, times=grid.times[start:stop]), replace(layout, steps=(start, stop))


class _Run:
    """Does what the manifest does not show to be done."""

    def __init__(
        self,
        workspace: Workspace,
        progress: Progress,
        stack: ExitStack,
        work: _Work,
        header: "Header",
    ) -> None:
        self.workspace, self.progress, self.stack = workspace, progress, stack
        self.work, self.header, self.blocks = work, header, work.layout.blocks()
        self.folder, self.manifest = workspace.folder, workspace.manifest
        self.at = header.asker.years(work.fitter.fitter.design.at)
        targets = header.shape(self.at, len(work.question.p or work.question.return_period))
        fields = len(header.asker.level_fields) + len(work.fitter.options.selectors)
        self.answers = np.empty((header.cells, fields, *targets))
        self.drift: dict[int, dict[str, Any]] = {}

    @cached_property
    def engine(self) -> Engine:
        layout = self.work.layout
        tasks = max(len(self.blocks), len(layout.slabs()))
        design = self.work.fitter.fitter.design
        is_quick = layout.most_cells > _SLOW_BLOCK_CELLS and not (design.duration or design.trend)
        small = tasks == 1 or (is_quick and tasks <= 4 and self.header.cells <= _SMALL_CELLS)
        preload = (*_PRELOAD, layout.files[0].library)
        cluster = connect(self.workspace.job[Cluster], tasks, preload, small=small)
        engine = self.stack.enter_context(cluster)
        check_workers(engine, [self.folder.path(self.workspace.marker), layout.files[0].url])
        return engine

    def _map(
        self, stage: str, task: Callable[[Any], Any], items: Sequence[Any]
    ) -> Iterator[tuple[Any, Any]]:
        if not items:
            return
        with self.workspace.timed(stage), self.progress.stage(stage, len(items)) as advance:
            for done in map_bag_or_stop(
                self.engine, task, ([item] for item in items), lambda _: stage
            ):
                yield done
                self.manifest.checkpoint()
                advance(1)

    def finish(self) -> None:
        self.workspace.begin()
        if self.workspace.job[Rerun].force:
            self.manifest.forget_results()
        missing = [block for block in self.blocks if not self._take_stored(block)]
        self._transpose({block.region for block in (missing if self._learnt else self.blocks)})
        self._learn()
        for block, (checksum, answers, drift) in self._map("fitting", self.work.fit, missing):
            self.manifest.add_file(self.work.part(block), checksum)
            self._take(block, answers, drift)
        self.stack.close()
        with self.workspace.timed("writing"):
            self._write(is_changed=bool(missing))
        self.workspace.record["grid"] |= {
            "blocks": len(self.blocks),
            "up_to_date": len(self.blocks) - len(missing),
        }

    def _is_written(self, name: str, made_from: Any = None) -> bool:
        return self.manifest.file(name) == (self.folder.checksum(name), made_from)

    def _take_stored(self, block: Block) -> bool:
        if is_stored := self._is_written(name := self.work.part(block)):
            arrays = np.load(io.BytesIO(self.folder.read_bytes(name)))
            self._take(block, arrays["answers"], group(arrays, "drift/"))
        return is_stored

    def _take(self, block: Block, answers: Floats, drift: Columns) -> None:
        self.answers[block.cells(self.work.layout.shape)] = answers
        if drift and drift["years"].size:
            self.drift[block.number] = {**drift, "sign": self.work.fitter.sign}

    def _transpose(self, regions: set[int]) -> None:
        work = self.work
        for name in self.folder.listing(_SLABS):
            if name != work.source or self.workspace.job[Rerun].force:
                self.folder.remove(f"{_SLABS}/{name}")
        present, every = set(self.folder.listing(work.scratch)), work.layout.slabs()
        slabs = [slab for slab in every if slab.region in regions and slab.name not in present]
        needed = work.layout.nbytes * len(slabs) / max(len(every), 1)
        if self.folder.is_local and needed > (free := shutil.disk_usage(self.folder.url).free):
            raise WriteError(
                f"the input is chunked by time, and reordering it takes {needed / 1e9:,.1f} GB for "
                f"a while, but {self.folder.label} has {free / 1e9:,.1f} GB: use another --out"
            )
        for _ in self._map("transposing", work.transpose, slabs):
            pass  # a slab's file appears whole, and holds its own checksums

    @property
    def _learnt(self) -> Any:
        """The pool, or its absence, if that is settled."""
        if not self.work.fitter.pools or self.header.cells == 1:
            return {"pool": None, "cells": 0}
        return self.manifest.get(f"pool {self.work.source}")

    def _learn(self) -> None:
        if not self._learnt:
            found = self._map("pooling", self.work.evidence, self.blocks)
            evidence = [
                each for _, told in sorted(found, key=lambda done: done[0].number) for each in told
            ]
            self.manifest.set(f"pool {self.work.source}", self.work.fitter.learn(evidence))
        learnt = self._learnt
        self.work = replace(self.work, pool=learnt["pool"])
        if learnt["cells"]:
            self.header = replace(self.header, pool=learnt)
            self.workspace.record["prior"] = learnt["pool"] and {
                **learnt["pool"],
                "units": learnt["cells"],
            }
            worth = (
                f"{learnt['cells']:,} cells count as {learnt['effective']:,.0f} independent ones"
            )
            if learnt["pool"]:
                self.workspace.note(f"pooled over a sample in which {worth}")
            else:
                self.workspace.note(f"not pooled: {worth}, which is too few")

    def _write(self, is_changed: bool) -> None:
        from dxq.grids.api import HEADER, netcdf_bytes

        header, work = self.header, self.work
        answers = self.answers.reshape(*header.sizes.values(), *self.answers.shape[1:])
        levels = header.levels(answers, work.question, self.at, work.fitter.options.selectors)
        levels.attrs["dxq_paths"] = ", ".join(self.workspace.record["paths"])
        parts = [work.part(block) for block in self.blocks]
        for name, make in (
            (HEADER, lambda: header.to_netcdf(parts)),
            (LEVELS_FILE, lambda: netcdf_bytes(levels)),
        ):
            if is_changed or not self._is_written(name, work.source):
                self.manifest.add_file(name, self.folder.write_bytes(name, make()), work.source)
        for name in {
            f"fits/{name}" for name in self.folder.listing("fits") if name.endswith(".npz")
        } - {*parts}:
            self.folder.remove(name)
            self.manifest.remove_file(name)
        self.folder.remove(_SLABS)
        record = self.workspace.record
        record["grid"] = overview(levels)
        answered = int(
            (levels["status"] == 0).any([dim for dim in ["duration"] if dim in levels.dims]).sum()
        )
        record["counts"] = {"ok": answered, "skipped": header.cells - answered}
        yearly = [trend.Extremes(**each) for each in self.drift.values()]
        if yearly and (drift := trend.drift(yearly)):
            self.workspace.note(trend.describe_drift(drift, work.fitter.axis.units))


def query_grid(job: Job) -> Run:
    require_libraries()
    import xarray as xr

    from dxq.batch.query import write_table
    from dxq.grids.api import load_grid, netcdf_bytes

    query, fits = job[Query], load_grid(job[Output].out)
    places: Mapping[str, Any] = {}
    if query.unit:
        sizes = fits.header.sizes
        fits.wanted = np.concatenate([find_cells(fits.header, unit) for unit in query.unit])
        indices = np.unravel_index(fits.wanted, tuple(sizes.values()))
        places = {dim: xr.Variable("cell", each) for dim, each in zip(sizes, indices, strict=True)}
    answers = []
    if query.p or query.return_period or not query.value:
        answers.append(fits.levels(query.return_period, p=query.p, at=query.at, level=query.level))
    if query.value:
        answers.append(fits.return_period(query.value, at=query.at))
    answers = [each.isel(places) for each in answers]
    if query.to and query.to.lower().endswith(".nc"):
        if len(answers) > 1:
            raise UsageError("one NetCDF file holds levels or return periods: ask for each in turn")
        write_file(query.to, netcdf_bytes(answers[0]))
    elif query.to:
        write_table(to_table(answers), query.to)
    return GridRun(locate(job[Output].out), answers=answers)


def level_table(folder: ResultFolder) -> "pa.Table":
    """The folder's levels.nc as a table."""
    require_libraries()
    from dxq.report.page.grid import read_netcdf

    return to_table([read_netcdf(folder, LEVELS_FILE)])
