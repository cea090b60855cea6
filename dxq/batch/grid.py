"""`dxq grid`, and `dxq query` and `dxq export` on its result folder."""

import io
import math
import shutil
import uuid
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from dxq.batch.progress import Progress
from dxq.batch.run import Run
from dxq.batch.stages import Runner
from dxq.batch.views import write_table
from dxq.batch.workspace import Workspace, open_workspace
from dxq.engine.cluster import Engine, connect
from dxq.engine.preflight import check_workers
from dxq.errors import UsageError, WriteError
from dxq.grids.asking import Asker, Floats
from dxq.grids.fitting import CellFitter, Columns, group, pack
from dxq.grids.libraries import require_libraries
from dxq.grids.reading import Block, Layout, Slab
from dxq.grids.tables import find_cells, level_table, overview, to_table
from dxq.selection.fitter import Fitter
from dxq.selection.pool import ENOUGH_UNITS, Pool, turns
from dxq.series import month_numbers
from dxq.settings.base import chosen
from dxq.settings.grid import GridOptions
from dxq.settings.job import Job
from dxq.settings.question import Query, Question, Season
from dxq.settings.running import Cluster, Inputs, Output, Rerun
from dxq.stats import trend
from dxq.store import names
from dxq.store.folder import ResultFolder
from dxq.store.manifest import is_intact
from dxq.store.storage import digest, locate, write_file

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr

    from dxq.grids.api import Header
    from dxq.grids.opening import Grid

_PRELOAD = ("dxq.batch.grid", "dxq.selection.answers")
_SLABS = f"{names.STATE}/slabs"
_DRIFT_CELLS = 100
_SLOW_BLOCK_CELLS = 256
_SMALL_CELLS = 4000  # which one process fits before a cluster has made up for its start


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
    fitter: CellFitter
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
        return turns(block.cells(shape), math.prod(shape), most) == 0

    def transpose(self, slab: Slab) -> None:
        self.layout.transpose(slab, self.folder, self.scratch)

    def evidence(self, block: Block) -> list[Any]:
        if not (rows := self._among(block, ENOUGH_UNITS)).any():
            return []
        return self.fitter.evidence(self.layout.values(block, self.folder, self.scratch)[rows])

    def fit(self, block: Block) -> tuple[str, Floats, Columns]:
        values = self.layout.values(block, self.folder, self.scratch)
        at, selectors = (
            self.asker.years(self.fitter.fitter.design.at),
            self.fitter.options.selectors,
        )
        fits, found = [], []
        for run in self.fitter.runs(len(values)):
            own = self.fitter.fit(values[run], self.pool)
            found.append(self.asker.levels(own, self.question, at, selectors))
            fits.append(replace(own, analyses=()))  # which hold the samples
        answers = np.concatenate(found)
        drift = self.fitter.drift_evidence(values[self._among(block, _DRIFT_CELLS)])
        more = {f"drift/{key}": column for key, column in drift.items()}
        data = pack(fits, cells=block.cells(self.layout.shape), answers=answers, **more)
        return self.folder.write_bytes(self.part(block), data), answers, drift


def run_grid(job: Job, progress: Progress, synthetic: bool = False) -> Run:
    require_libraries()
    from dxq.grids.api import Header
    from dxq.grids.opening import open_grid

    options, own = job[GridOptions], Fitter.of(job)
    grid, layout, notes = open_grid(job[Inputs].paths, options, locate(job[Output].out))
    grid, layout = _within_years(grid, layout, job[Season])
    fitter = CellFitter.of(own, options, grid.axis(layout.steps[1] - layout.steps[0]), grid.valid)
    header = Header.of(grid, fitter)
    question = header.asker.checked(own.question)
    fitter = replace(fitter, fitter=replace(own, question=question))
    if fitter.is_slow:
        layout = replace(layout, most_cells=_SLOW_BLOCK_CELLS)
    identity = {**own.identity, **chosen(options), "variable": grid.name}
    with open_workspace(job, identity) as workspace, ExitStack() as stack:
        stamps = [(file.label, file.stamp or uuid.uuid4().hex) for file in layout.files]
        reading = (
            [repr(replace(file, url="")) for file in layout.files],
            grid.valid,
            fitter.axis.units,
        )
        times = grid.calendar, None if grid.times is None else digest(grid.times.tobytes())
        source = digest(
            [stamps, reading, times, layout.steps, layout.block_bytes, layout.most_cells]
        )
        work = _Work(layout, fitter, question, workspace.folder, source)
        workspace.record |= {"synthetic": True} if synthetic else {}
        for note in (*notes, *fitter.chosen.notes[0]):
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
        if items:
            runner = Runner(self.workspace, self.engine, self.progress)
            yield from runner.stage(stage, task, ([item] for item in items), len(items))

    def finish(self) -> None:
        self.workspace.begin()
        if force := self.workspace.job[Rerun].force:
            self.manifest.set(f"pool {self.work.source}", None)
        missing = [block for block in self.blocks if force or not self._take_stored(block)]
        self._transpose({block.region for block in (missing if self._learnt else self.blocks)})
        self._learn()
        for block, (checksum, answers, drift) in self._map("fitting", self.work.fit, missing):
            self.manifest.add_file(self.work.part(block), checksum)
            self._take(block, answers, drift)
        self.stack.close()
        with self.workspace.timed("writing"):
            self._write()
        self.workspace.record["grid"] |= {
            "blocks": len(self.blocks),
            "up_to_date": len(self.blocks) - len(missing),
        }

    def _take_stored(self, block: Block) -> bool:
        if is_stored := self.manifest.is_current(name := self.work.part(block)):
            arrays = np.load(io.BytesIO(self.folder.read_bytes(name)))
            self._take(block, arrays["answers"], group(arrays, "drift/"))
        return is_stored

    def _take(self, block: Block, answers: Floats, drift: Columns) -> None:
        self.answers[block.cells(self.work.layout.shape)] = answers
        if drift and drift["years"].size:
            self.drift[block.number] = {**drift, "sign": self.work.question.sign}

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

    def _write(self) -> None:
        from dxq.grids.api import HEADER, netcdf_bytes

        header, work = self.header, self.work
        answers = self.answers.reshape(*header.sizes.values(), *self.answers.shape[1:])
        levels = header.levels(answers, work.question, self.at, work.fitter.options.selectors)
        levels.attrs["dxq_paths"] = ", ".join(self.workspace.record["paths"])
        parts = [work.part(block) for block in self.blocks]
        self._stage_maps(
            {HEADER: header.to_netcdf(parts), names.GRID_LEVELS: netcdf_bytes(levels)}, parts
        )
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

    def _stage_maps(self, maps: Mapping[str, bytes], parts: Sequence[str]) -> None:
        """Earlier maps are replaced only if they are dxq's own, and their input has only grown."""
        workspace, folder, manifest = self.workspace, self.folder, self.manifest
        inputs = [[file.label, file.stamp] for file in self.work.layout.files]
        old = manifest.file(names.GRID_LEVELS)
        others = sorted(set(folder.unit_files("fits")) - {*parts, *maps})
        if folder.checksum(names.GRID_LEVELS) not in ("", digest(maps[names.GRID_LEVELS])):
            is_own = is_intact(folder, names.GRID_LEVELS, old)
            has_grown = old and {*map(tuple, old.made_from)} <= {*map(tuple, inputs)}
            if others and not (is_own and has_grown):
                workspace.set_aside(
                    [n for n in workspace.results() if n not in parts], "the input changed"
                )
            elif not is_own:
                workspace.set_aside(
                    [names.GRID_LEVELS], f"{names.GRID_LEVELS} is not as dxq wrote it"
                )
        for name, data in maps.items():
            if name in workspace.commit.aside or folder.checksum(name) != digest(data):
                folder.write_bytes(workspace.commit.stage(folder, name), data)
            manifest.add_file(name, digest(data), inputs)
        workspace.commit.removed += others
        for name in others:
            manifest.remove_file(name)


def query_grid(job: Job) -> Run:
    require_libraries()
    import xarray as xr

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
