"""The fits of a grid, in memory, lazy or stored, and their answers as CF Datasets."""

import io
import json
import math
import os
import tempfile
import zipfile
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import asdict, dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from dxq.engine.cores import in_threads, one_by_one
from dxq.errors import InputError, UsageError
from dxq.grids.asking import LEVELS, Asker, Floats
from dxq.grids.fitting import CellFits, CellFitter, pack, unpack
from dxq.grids.opening import Grid, check_rising, describe_array
from dxq.grids.reading import transposed
from dxq.panel import Values
from dxq.redact import redact
from dxq.selection.frames import make_fitter
from dxq.selection.pool import turns
from dxq.settings.base import storable, validate
from dxq.settings.grid import GridOptions
from dxq.settings.question import Query, Question
from dxq.stats.trend import Covariate
from dxq.store.flags import CELL_FLAGS, CELL_STATUSES
from dxq.store.folder import ResultFolder
from dxq.store.storage import Storage, digest, locate, write_file
from dxq.version import METHOD_VERSION, __version__

HEADER = "fits/grid.nc"
_CHECKSUM = b"dxq checksum "  # ends a saved file, where NetCDF libraries do not look
MAX_ANSWERS = 50_000_000  # cells times targets

_ANSWER_DIMS = ["dxq_field", "dxq_duration", "dxq_at", "dxq_target"]
_TYPES = {"status": "i1", "trend": "i1", "n": "i4", "flags": "i4"}
_LONG_NAMES = {
    "calibrated": "level that new values exceed as often as the target says",
    "robust": "best estimate of the quantile",
    "lower": "lower end of the interval for the quantile",
    "upper": "upper end of the interval for the quantile",
    "flags": "doubts about the level",
    "shape": "shape of the fitted tail",
    "status": "whether the cell has an answer, or why not",
    "n": "number of values fitted",
    "per_year": "values fitted per year or season",
    "slope": "change per unit of the covariate: of the values if shifted, of their log if scaled",
    "slope_se": "standard error of the slope",
    "trend": "how the extremes follow the covariate",
    "last_year": "last year of the record",
    "return_period": "return period",
    "p": "probability that one value is less extreme",
    "duration": "length of the window that is summed or averaged",
    "at": "year that the answer is for",
    "value": "value whose return period is given",
}

# Answers for a block: from its fits, and what differs from cell to cell in the question.
Ask = Callable[[CellFits, Floats], Floats]


@dataclass(frozen=True)
class Header:
    """What turns answers into a Dataset."""

    asker: Asker
    sizes: Mapping[str, int]
    frame: xr.Dataset
    variable: Mapping[str, str]  # the attributes of the input that the levels need
    settings: Mapping[str, Any]
    pool: Mapping[str, Any] | None = None

    @classmethod
    def of(cls, grid: Grid, fitter: CellFitter) -> "Header":
        taken = {*_LONG_NAMES, *fitter.options.selectors, *fitter.fitter.question.named}
        clashes = taken.intersection({*grid.sizes, *map(str, grid.frame.variables)})
        renamed = {name: f"source_{name}" for name in clashes}
        attrs = {
            key: str(grid.attrs[key]) for key in ("units", "grid_mapping") if key in grid.attrs
        }
        if not set(attrs.get("grid_mapping", "").replace(":", " ").split()) <= {
            *grid.frame.variables
        }:
            del attrs["grid_mapping"]
        attrs["source_variable"] = grid.name
        attrs["source_long_name"] = str(grid.attrs.get("long_name", grid.name))
        settings: dict[str, Any] = {}
        own = fitter.fitter
        for group in (own.question, own.design, own.season, fitter.options):
            settings |= storable(group)
        settings |= {
            "variable": grid.name,
            "pool": own.pool,
            "trend": own.covariate and redact(own.covariate.name),
        }
        frame = grid.frame.rename({key: new for key, new in renamed.items() if key in grid.frame})
        sizes = {renamed.get(dim, dim): size for dim, size in grid.sizes.items()}
        return cls(Asker.of(fitter), sizes, frame, attrs, settings)

    @property
    def cells(self) -> int:
        return math.prod(self.sizes.values())

    def shape(self, at: Sequence[int], targets: int) -> tuple[int, int, int]:
        shape = (len(self.asker.durations) or 1, len(at) or 1, targets)
        if (count := self.cells * math.prod(shape)) > MAX_ANSWERS:
            raise UsageError(f"cells times targets are {count:,}, and the limit is {MAX_ANSWERS:,}")
        return shape

    def levels(
        self, answers: Any, question: Question, at: Sequence[int], more: Sequence[str] = ()
    ) -> xr.Dataset:
        axis = "p" if question.p else "return_period"
        asked = question.model_dump(mode="json", include={"p", "return_period", "level"})
        header = replace(self, settings={**self.settings, **asked, "at": list(at)})
        fields = (*self.asker.level_fields, *more)
        levels = header.dataset(answers, fields, at, {axis: getattr(question, axis)})
        for end in ("lower", "upper"):
            levels[end].attrs["coverage"] = question.level
        return levels

    def dataset(
        self, answers: Any, fields: Sequence[str], at: Sequence[int], targets: Mapping[str, Any]
    ) -> xr.Dataset:
        """`answers` lie over the cells' dimensions, then field, duration, year and target."""
        is_default = self.asker.covariate and not at
        if is_default:  # a lazy answer cannot know whether the last years have any value
            years = answers[..., fields.index("last_year"), :, 0, 0]
            is_known = isinstance(years, np.ndarray) and (years > 0).any()
            at = [int(np.nanmax(years)) if is_known else self.asker.last_year or 0]
        axes = {"duration": self.asker.durations, "at": at, **targets}
        coords: dict[str, Any] = {}
        variables = {}
        for name, labels in axes.items():
            if len(labels):
                kind = {"duration": str, "at": np.int32}.get(name, float)
                coords[name] = (name, np.array(labels, kind), self._attrs(name))
        for row, name in enumerate(fields):
            is_per_cell = name in (*self.asker.cell_fields, "shape")
            kept = [
                axis for axis in axes if len(axes[axis]) and (axis == "duration" or not is_per_cell)
            ]
            cuts = [slice(None) if axis in kept else 0 for axis in (*axes, None)[:3]]
            own = answers[(..., row, *cuts)].astype(_TYPES.get(name, "f8"), copy=False)
            own = own.transpose(np.roll(np.arange(own.ndim), len(kept)).tolist())
            attrs = self._attrs(name)
            attrs |= {key: text for key, text in self.variable.items() if key == "grid_mapping"}
            variables[name] = ([*kept, *self.sizes], own, attrs)
        result = self.frame.assign_coords(coords).assign(variables)
        if is_default:
            result["at"].attrs["comment"] = (
                "a cell whose record ends earlier is at its own last_year"
            )
        settings = {key: value for key, value in self.settings.items() if value not in (None, [])}
        settings |= {"at": at} if is_default and "level" in settings else {}
        result.attrs = {
            "Conventions": "CF-1.11",
            "title": f"Extremes of {self.variable['source_long_name']}",
            "source": f"dxq {__version__}, method {METHOD_VERSION}",
            "history": f"Fitted by dxq {__version__}; the dxq_ attributes give the settings",
            **{
                f"dxq_{key}": value if isinstance(value, str) else json.dumps(value)
                for key, value in settings.items()
            },
            **({"dxq_pooled": json.dumps(self.pool)} if self.pool else {}),
        }
        return result

    def _attrs(self, name: str) -> dict[str, Any]:
        attrs: dict[str, Any] = {"long_name": _LONG_NAMES.get(name, f"level by {name}")}
        if name in (*LEVELS, "value") or name not in _LONG_NAMES:
            attrs |= {key: value for key, value in self.variable.items() if key != "grid_mapping"}
            if name != "value":
                attrs["ancillary_variables"] = "status flags n"
            if self.asker.durations:
                attrs["comment"] = (
                    f"of the {self.settings['aggregate']} of the stored values over each duration"
                )
        elif name in _TYPES and name != "n":
            words = {"status": CELL_STATUSES, "flags": CELL_FLAGS, "trend": ("shift", "scale")}[
                name
            ]
            codes = np.arange(len(words), dtype=_TYPES[name])
            attrs |= {"flag_masks": 1 << codes} if name == "flags" else {"flag_values": codes}
            attrs["flag_meanings"] = " ".join(words)
        elif units := {"return_period": "year", "n": "1", "p": "1", "shape": "1"}.get(name):
            attrs["units"] = units
        return attrs

    def to_netcdf(self, parts: Sequence[str], **stored: Any) -> bytes:
        facts = {key: getattr(self, key) for key in ("sizes", "variable", "settings", "pool")}
        facts |= {"asker": asdict(self.asker), "parts": parts}
        return netcdf_bytes(self.frame.assign(stored).assign_attrs(dxq_fits=json.dumps(facts)))


def netcdf_bytes(dataset: xr.Dataset) -> bytes:
    """By way of a file, for the library's image in memory cannot be opened to append."""
    stacked = [name for name, index in dataset.indexes.items() if index.nlevels > 1]
    dataset = dataset.reset_index([name for name in stacked if name in dataset.dims])
    bounds = {each.attrs.get("bounds") for each in dataset.variables.values()}
    unfilled = {
        name: {"_FillValue": None}
        for name in dataset.variables
        if name in dataset.coords or name in bounds
    }
    with tempfile.TemporaryDirectory(prefix="dxq-") as folder:
        dataset.to_netcdf(path := os.path.join(folder, "a.nc"), engine="netcdf4", encoding=unfilled)
        with open(path, "rb") as file:
            return file.read()


class GridFits:
    """A fit for each cell of a grid. Its answers are Datasets over the grid's coordinates."""

    def __init__(self, header: Header) -> None:
        self.header = header

    def __repr__(self) -> str:
        sizes = ", ".join(f"{dim}: {size}" for dim, size in self.header.sizes.items())
        return f"<dxq fits of {self.header.variable['source_variable']} ({sizes})>"

    def levels(
        self, return_period: Any = None, *, p: Any = None, at: Any = None, level: float = 0.9
    ) -> xr.Dataset:
        """`calibrated`, `robust`, `lower` and `upper` at each target: by default 10 and 100 years.

        `at` gives the years, for fits with a trend, and `level` the coverage of the interval.
        """
        query, asker = (
            _query(return_period=return_period, p=p, at=at, level=level),
            self.header.asker,
        )
        question, years = asker.checked(query.question("year")), asker.years(query.at)
        shape = (
            len(asker.level_fields),
            *self.header.shape(years, len(question.p or question.return_period)),
        )
        answers = self._answers(
            partial(_ask_levels, asker, question, years), shape, np.zeros(1), question
        )
        return self.header.levels(answers, question, years)

    def return_period(self, value: Any, *, at: Any = None) -> xr.Dataset:
        """`return_period` and `p` of each value, or of a DataArray with a value for each cell."""
        asker, sizes = self.header.asker, self.header.sizes
        if is_field := isinstance(value, xr.DataArray) and value.ndim > 0:
            try:
                xr.align(value, self.header.frame, join="exact")
                values = (
                    value.variable.set_dims(sizes).transpose(*sizes).values.astype(float)[..., None]
                )
            except ValueError:
                raise UsageError(
                    f"the values must lie on the grid's own {', '.join(sizes)}"
                ) from None
        elif not (values := np.array(_query(value=value).value)).size:
            raise UsageError("give at least one value")
        years = asker.years(_query(at=at).at)
        shape = (len(asker.rarity_fields), *self.header.shape(years, values.shape[-1]))
        answers = self._answers(partial(asker.rarities, at=years), shape, values, Question())
        return self.header.dataset(
            answers, asker.rarity_fields, years, {"value": () if is_field else values}
        )

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write one NetCDF file, which `dxq.load` opens."""
        if not (path := os.fspath(path)).lower().endswith(".nc"):
            raise UsageError(
                f"the fits of a grid are saved as NetCDF: end the name in .nc, not {path}"
            )
        parts = {
            f"dxq_part_{i}": (f"dxq_bytes_{i}", np.frombuffer(data, np.uint8))
            for i, data in enumerate(self._parts())
        }
        data = self.header.to_netcdf(list(parts), **parts)
        write_file(path, data + _CHECKSUM + digest(data).encode())

    def _answers(self, ask: Ask, shape: tuple[int, ...], values: Floats, question: Question) -> Any:
        raise NotImplementedError

    def _parts(self) -> Iterable[bytes]:
        raise NotImplementedError


def _ask_levels(
    asker: Asker, question: Question, at: Sequence[int], fits: CellFits, _: Floats
) -> Floats:
    return asker.levels(fits, question, at)


def _query(**given: Any) -> Query:
    from dxq.selection.arguments import as_items

    plain = {
        key: each.values.tolist() if isinstance(each, xr.DataArray) else each
        for key, each in given.items()
    }
    return validate(
        Query,
        {
            key: each if key == "level" else as_items(each)
            for key, each in plain.items()
            if each is not None
        },
    )


def _by_cell(values: Floats, shape: Iterable[int]) -> Floats:
    return np.broadcast_to(values, (*shape, values.shape[-1])).reshape(-1, values.shape[-1])


def _rows(array: NDArray[Any]) -> Values:
    return array.reshape(-1, array.shape[-1])


def _fit_rows(fitter: CellFitter, pool: Any, rows: NDArray[Any]) -> CellFits:
    return fitter.fit(transposed(rows), pool and pool["pool"])


def _asking(cells: CellFitter, question: Question) -> CellFitter:
    """Whose fits are deep enough for the question's targets."""
    own = cells.fitter.question.model_copy(
        update=question.model_dump(include={"p", "return_period"})
    )
    return replace(cells, fitter=replace(cells.fitter, question=own))


def _is_deep_enough(cells: CellFits, question: Question) -> bool:
    from dxq.block import FitBlock
    from dxq.stats.tops import top_size

    if not (rough := [fit for fit in cells.fits if fit.rough]):
        return True
    fits = FitBlock(rough)
    needed = top_size(fits["n"], fits.targets(question).t).max(axis=1)
    return bool((needed <= [len(fit.top) for fit in rough]).all())


def _learn(fitter: CellFitter, sample: NDArray[Any]) -> NDArray[Any]:
    rows = transposed(_rows(sample))
    told = in_threads(one_by_one(lambda run: fitter.evidence(rows[run])), fitter.runs(len(rows)))
    return np.array(fitter.learn([each for own in told for each in own]), object)


def _answer_chunk(
    fitter: CellFitter, ask: Ask, chunk: NDArray[Any], values: Floats, pool: NDArray[Any]
) -> Floats:
    rows, values = _rows(chunk), _by_cell(values, chunk.shape[:-1])
    runs = fitter.runs(len(rows))
    found = np.concatenate(
        [ask(_fit_rows(fitter, pool.item(), rows[run]), values[run]) for run in runs]
    )
    return found.reshape(*chunk.shape[:-1], *found.shape[1:])


class _ArrayFits(GridFits):
    """Of an array with time last. If it is chunked, each answer is a graph that fits and asks."""

    def __init__(self, header: Header, fitter: CellFitter, array: xr.Variable) -> None:
        self._fitter, self._array = fitter, array
        self._pool = xr.Variable((), np.array(None, object))
        if fitter.pools and header.cells > 1:
            drawn = np.flatnonzero(turns(np.arange(header.cells), header.cells) == 0)
            places = np.unravel_index(drawn, array.shape[:-1])
            sample = array[tuple(xr.Variable("dxq_cell", each) for each in places)]
            sample = sample.chunk(-1) if array.chunks else sample
            self._pool = _apply(partial(_learn, fitter), [sample], [sample.dims], {}, object)
        super().__init__(header if array.chunks else replace(header, pool=self._pool.values.item()))
        self._kept = [] if array.chunks else self._fit()

    @cached_property
    def _values(self) -> Values:
        return _rows(self._array.values)

    def _fit(self) -> list[tuple[slice, CellFits]]:
        fit, rows = partial(_fit_rows, self._fitter, self._pool.values.item()), self._values
        return in_threads(
            one_by_one(lambda run: (run, fit(rows[run]))), self._fitter.runs(len(rows))
        )

    def _answers(self, ask: Ask, shape: tuple[int, ...], values: Floats, question: Question) -> Any:
        fitter, (*dims, time) = _asking(self._fitter, question), self._array.dims
        if self._array.chunks:
            asked = xr.Variable([*dims, "dxq_value"][-values.ndim :], values)
            function = partial(_answer_chunk, fitter, ask)
            sizes = dict(zip(_ANSWER_DIMS, shape, strict=True))
            return _apply(
                function,
                [self._array, asked, self._pool],
                [[time], ["dxq_value"], []],
                sizes,
                float,
            ).data
        by_cell = _by_cell(values, self._array.shape[:-1])

        def answer(kept: tuple[slice, CellFits]) -> Floats:
            run, fits = kept
            if not _is_deep_enough(fits, question):
                fits = _fit_rows(fitter, self._pool.values.item(), self._values[run])
            return ask(fits, by_cell[run])

        found = in_threads(one_by_one(answer), self._kept)
        return np.concatenate(found).reshape(*self._array.shape[:-1], *shape)

    def _parts(self) -> Iterable[bytes]:
        cells = np.arange(self.header.cells)
        return (pack([fits], cells=cells[run]) for run, fits in self._kept or self._fit())


def _apply(
    function: Any, inputs: list[xr.Variable], core: list[Any], sizes: dict[str, int], dtype: type
) -> Any:
    return xr.apply_ufunc(
        function,
        *inputs,
        input_core_dims=core,
        output_core_dims=[list(sizes)],
        dask="parallelized",
        output_dtypes=[dtype],
        dask_gufunc_kwargs={"output_sizes": sizes},
        keep_attrs=False,
    )


def fit_array(data: xr.DataArray, dim: str | None = None, **options: Any) -> GridFits:
    """`dxq.fit` of a DataArray, whose other options it takes."""
    if data.dtype.kind not in "fiub":
        raise UsageError(f"the array must hold numbers, not {data.dtype}")
    if undecoded := {"scale_factor", "add_offset", "_FillValue"} & data.attrs.keys():
        raise UsageError(
            f"the array still has its {min(undecoded)}: apply it with xarray.decode_cf"
        )
    grid, dim = describe_array(data, dim)
    array = data.variable.transpose(..., dim)
    if grid.times is not None and (np.diff(grid.times) < 0).any():
        order = np.argsort(grid.times, kind="stable")
        grid, array = replace(grid, times=grid.times[order]), array[..., order]
    try:
        check_rising(grid, "the array")
    except InputError as error:
        raise UsageError(str(error)) from None
    own = make_fitter(options, options.pop("trend", None))
    fitter = CellFitter.of(
        own, validate(GridOptions, options), grid.axis(array.shape[-1]), grid.valid
    )
    if array.chunks and len(array.chunks[-1]) > 1:
        array = array.chunk({dim: -1} | dict.fromkeys(grid.sizes, "auto"))
    return _ArrayFits(Header.of(grid, fitter), fitter, array if array.chunks else array.compute())


class StoredFits(GridFits):
    """In a result folder, or a saved file."""

    def __init__(
        self, header: Header, parts: Sequence[str], read: Callable[[str], bytes], label: str
    ) -> None:
        super().__init__(header)
        self._names, self._read, self._label = parts, read, label
        self.wanted: NDArray[np.intp] | None = None  # if given, only these cells need answers

    def _answers(self, ask: Ask, shape: tuple[int, ...], values: Floats, question: Question) -> Any:
        sizes = self.header.sizes.values()
        answers, by_cell = np.zeros((self.header.cells, *shape)), _by_cell(values, sizes)

        def answer(name: str) -> None:
            try:
                arrays = np.load(io.BytesIO(self._read(name)))
                cells = arrays["cells"]
                if self.wanted is not None and not np.isin(cells, self.wanted).any():
                    return
                fits = unpack(arrays, self.header.asker)
            except (OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile):
                cause = "missing or damaged; repeat the run to remake it"
                raise InputError(f"{self._label}/{name}", cause) from None
            for run, some in fits.runs():
                answers[cells[run]] = ask(some, by_cell[cells[run]])

        in_threads(one_by_one(answer), self._names)
        return answers.reshape(*sizes, *shape)

    def _parts(self) -> Iterable[bytes]:
        return map(self._read, self._names)


def load_grid(path: str) -> StoredFits:
    """The fits in the result folder of `dxq grid`, or in a file that `save` wrote."""
    from dxq.report.page.grid import read_netcdf

    parent, _, name = locate(path).rpartition("/")
    is_file = Storage(parent).filesystem.isfile(locate(path))
    folder = ResultFolder(parent or "/") if is_file else ResultFolder(path)
    if is_file:  # one of format 2 has no checksum
        data, mark, checksum = folder.read_bytes(name).rpartition(_CHECKSUM)
        if mark and checksum != digest(data).encode():
            raise UsageError(f"cannot read {redact(path)}: it is damaged")
    stored = read_netcdf(folder, name if is_file else HEADER)
    if "dxq_fits" not in stored.attrs or (is_file and f"{parent}/{name}".endswith(HEADER)):
        raise UsageError(f"{redact(path)} holds no fits: give the result folder of dxq grid")
    facts = json.loads(stored.attrs.pop("dxq_fits"))
    asker, parts = facts.pop("asker"), facts.pop("parts")
    asker["covariate"] = asker["covariate"] and Covariate(**asker["covariate"])
    header = Header(Asker(**asker), frame=stored.drop_vars(parts, errors="ignore"), **facts)
    read = (lambda part: stored[part].values.tobytes()) if is_file else folder.read_bytes
    return StoredFits(header, parts, read, redact(locate(path)))
