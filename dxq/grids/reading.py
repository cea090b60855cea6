"""Read a grid once, in bounded memory, as blocks of `values[cells, time]`.

The cells are cut into regions along the edges of the stored chunks. A region whose whole record
fits in memory is a block, and is read directly. Otherwise the input is chunked by time, and a
first pass copies it, a slab of time steps at a time, to scratch files that are ordered by cell.
"""

import io
import itertools
import math
import threading
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any, Literal

import fsspec
import numpy as np
from isal.isal_zlib import crc32
from numpy.typing import NDArray

from dxq.errors import DxqError, InputError
from dxq.panel import Values
from dxq.redact import redact

if TYPE_CHECKING:
    import xarray as xr

    from dxq.store.storage import Storage

Box = tuple[slice, ...]  # a range along each dimension of the cells

BLOCK_BYTES = 64 << 20
BLOCK_CELLS = 4096
# A remote file that cannot be read in parts is held in memory.
MAX_WHOLE_BYTES = 512 << 20
_CACHED_BYTES = 8 << 30  # of input, that a system may well keep in memory between short reads
_TILE = 256
_STRIP_BYTES = 2 << 20  # stays in the processor's cache while it is decoded and transposed
_REMOTE_BLOCK_BYTES = 1 << 16
_CRC_BYTES = 4
_NETCDF_LOCK = threading.Lock()  # the library is not safe in threads, which a worker may have


@dataclass(frozen=True)
class Encoding:
    """How stored numbers become values, by the CF conventions."""

    dtype: str
    unsigned: str = ""  # the integer type that the stored bits really have
    fills: tuple[float, ...] = ()  # as stored
    scale: Any = None
    offset: Any = None

    def decode(self, stored: NDArray[Any]) -> Values:
        """May overwrite its argument."""
        missing = [stored == fill for fill in self.fills]
        values = stored.astype(self.unsigned, copy=False) if self.unsigned else stored
        values = values.astype(self.dtype, copy=not values.flags.writeable)
        if self.scale is not None:
            values *= self.scale
        if self.offset is not None:
            values += self.offset
            if self.scale is not None:  # zero falls between two steps, and rain is mostly zero
                np.putmask(values, np.abs(values) <= 0.5 * abs(self.scale), 0)
        for mask in missing:
            if mask.any():
                np.putmask(values, mask, np.nan)
        return values


@dataclass(frozen=True)
class GridFile:
    """A file or Zarr store, and the time steps `start` to `stop` of the grid that it holds."""

    url: str
    format: Literal["netcdf3", "netcdf4", "zarr"]
    stamp: str = ""  # changes whenever the content does; empty if that cannot be known
    whole: bool = False  # it is remote, and cannot be read in parts
    plain_hdf5: bool = False  # it needs no filter that h5py lacks, and has all its records
    axes: tuple[int | None, ...] = ()  # where time (None: it is a scalar) and each cell dim lie
    chunks: tuple[int, ...] = ()  # the least that can be read at once, time first
    encoding: Encoding = Encoding("f8")
    start: int = 0
    stop: int = 0

    @property
    def label(self) -> str:
        return redact(self.url)

    @property
    def library(self) -> str:
        """What reads the values. xarray would cost each worker two seconds of imports."""
        if self.plain_hdf5 or self.format == "zarr":
            return "h5py" if self.plain_hdf5 else "zarr"
        return "xarray" if "://" in self.url else "netCDF4"

    @contextmanager
    def blamed(self) -> Iterator[None]:
        try:
            yield
        except (DxqError, MemoryError):
            raise
        except Exception as error:  # each library and file system has errors of its own
            cause = redact(str(getattr(error, "strerror", None) or error))
            raise InputError(self.label, f"cannot be read; it may be damaged ({cause})") from None

    def source(self, stack: ExitStack) -> Any:
        """A path or an open file, for a NetCDF library."""
        if "://" not in self.url:
            return self.url
        filesystem, path = fsspec.core.url_to_fs(self.url)
        if self.whole:
            return io.BytesIO(filesystem.cat_file(path))
        options = {"block_size": _REMOTE_BLOCK_BYTES, "cache_type": "readahead"}
        return stack.enter_context(filesystem.open(path, "rb", **options))

    def dataset(self, stack: ExitStack, decode: bool = True) -> "xr.Dataset":
        """Lazy, and with its times left as numbers."""
        import xarray as xr

        source, engine = self.url, "zarr"
        if self.format != "zarr":
            source = self.source(stack)
            remote = "scipy" if self.format == "netcdf3" else "h5netcdf"
            engine = "netcdf4" if isinstance(source, str) else remote
        options: dict[str, Any] = {"decode_times": False, "decode_timedelta": False, "cache": False}
        opened = xr.open_dataset(source, engine=engine, mask_and_scale=decode, **options)
        return stack.enter_context(opened)

    def array(self, variable: str, stack: ExitStack) -> Any:
        """The stored numbers, which are read when sliced."""
        if self.library == "xarray":
            return self.dataset(stack, decode=False).variables[variable]
        if self.library == "zarr":
            import zarr

            return zarr.open_array(self.url, path=variable, mode="r")
        if self.library == "netCDF4":
            import netCDF4

            stack.enter_context(_NETCDF_LOCK)
            array = stack.enter_context(netCDF4.Dataset(self.url)).variables[variable]
            array.set_auto_maskandscale(False)
            return array
        import h5py

        if isinstance(source := self.source(stack), str):
            # Its buffers would make HDF5 read the neighbours of each row that it is asked for.
            access = h5py.h5p.create(h5py.h5p.FILE_ACCESS)
            access.set_sieve_buf_size(0)
            access.set_cache(0, 0, 0, 0)
            source = h5py.h5f.open(source.encode(errors="surrogateescape"), 0, access)
        return stack.enter_context(h5py.File(source, "r"))[variable]


@dataclass(frozen=True)
class Block:
    """The cells `start` to `stop` of a region, in C order."""

    number: int
    region: int
    box: Box
    start: int
    stop: int

    def cells(self, shape: Sequence[int]) -> NDArray[np.intp]:
        """Their places in the whole grid, in C order."""
        if not shape:
            return np.zeros(1, np.intp)
        within = np.unravel_index(np.arange(self.start, self.stop), _sides(self.box))
        places = [index + side.start for index, side in zip(within, self.box, strict=True)]
        return np.ravel_multi_index(places, shape)


@dataclass(frozen=True)
class Slab:
    """The time steps `start` to `stop` of a region: one scratch file."""

    region: int
    box: Box
    start: int
    stop: int

    @property
    def name(self) -> str:
        return f"{self.region}-{self.start}.bin"


@dataclass(frozen=True)
class Layout:
    """Where a grid's values are stored, and the plan to read them."""

    variable: str
    shape: tuple[int, ...]  # of the cells
    files: tuple[GridFile, ...]  # in time order
    steps: tuple[int, int]  # the range of time steps to read
    block_bytes: int = BLOCK_BYTES
    most_cells: int = BLOCK_CELLS  # in a block

    @cached_property
    def dtype(self) -> np.dtype[Any]:
        return np.result_type(*{file.encoding.dtype for file in self.files})

    @property
    def nbytes(self) -> int:
        return math.prod(self.shape) * self._cell_bytes

    @property
    def _cell_bytes(self) -> int:
        return (self.steps[1] - self.steps[0]) * self.dtype.itemsize

    @cached_property
    def _block_cells(self) -> int:
        return min(max(self.block_bytes // self._cell_bytes, 1), self.most_cells)

    @cached_property
    def _region_cells(self) -> int:
        """A block's cells; or many more, where so few would make each read too short."""
        steps = self.files[-1].stop / len(self.files)
        a_file, a_read = (
            min(each * self.dtype.itemsize, self._cell_bytes) * self._block_cells
            for each in (steps, max(file.chunks[0] for file in self.files))
        )
        least_read = self.block_bytes >> (15 if self.nbytes <= _CACHED_BYTES else 10)
        if a_file >= self.block_bytes >> 8 and a_read >= least_read:
            return self._block_cells
        return max((self.block_bytes >> 4) * self._block_cells // int(a_read), self._block_cells)

    @cached_property
    def _region_shape(self) -> tuple[int, ...]:
        """A chunk's extent, grown by whole chunks."""
        sides = np.minimum(np.max([file.chunks[1:] for file in self.files], axis=0), self.shape)
        for axis in reversed(range(len(sides))):
            most = max(self._region_cells // int(sides.prod()), 1) * sides[axis]
            pieces = math.ceil(self.shape[axis] / most)
            even = math.ceil(self.shape[axis] / pieces / sides[axis]) * sides[axis]
            sides[axis] = min(even, self.shape[axis])
        return tuple(map(int, sides))

    @property
    def is_transposed(self) -> bool:
        cells = math.prod(self._region_shape)
        return cells > 2 * self._block_cells

    def _regions(self) -> Iterator[Box]:
        cuts = (
            [slice(start, min(start + side, size)) for start in range(0, size, side)]
            for size, side in zip(self.shape, self._region_shape, strict=True)
        )
        return itertools.product(*cuts)

    def _runs(self, box: Box) -> list[tuple[int, int]]:
        cells = math.prod(_sides(box))
        count = math.ceil(cells / self._block_cells) if self.is_transposed else 1
        return list(itertools.pairwise(cells * i // count for i in range(count + 1)))

    def blocks(self) -> list[Block]:
        runs = ((i, box, *run) for i, box in enumerate(self._regions()) for run in self._runs(box))
        return [Block(number, *run) for number, run in enumerate(runs)]

    def slabs(self) -> list[Slab]:
        """None if the blocks are read directly."""
        regions = enumerate(self._regions()) if self.is_transposed else ()
        return [Slab(i, box, *span) for i, box in regions for span in self._slab_spans]

    @cached_property
    def _slab_spans(self) -> list[tuple[int, int]]:
        """Runs of whole chunks that fill about a block's memory."""
        most = self.block_bytes // (math.prod(self._region_shape) * self.dtype.itemsize)
        first, last = self.steps
        edges = (
            edge
            for file in self.files
            for edge in range(file.start, file.stop, file.chunks[0])
            if first < edge < last
        )
        cuts, previous = [first], first
        for edge in (*edges, last):
            if edge - cuts[-1] > most and previous > cuts[-1]:
                cuts.append(previous)
            previous = edge
        return list(itertools.pairwise([*cuts, last]))

    def read(self, box: Box, start: int, stop: int) -> Values:
        """From the input."""
        values = np.empty((math.prod(_sides(box)), stop - start), self.dtype)
        strip = max(_STRIP_BYTES // (len(values) * values.itemsize), _TILE)
        for file in self.files:
            if file.stop <= start or stop <= file.start:
                continue
            # If time varies fastest there is nothing to transpose, and one read is best.
            is_last = file.axes[0] == len(box)
            size = (
                file.stop - file.start if is_last else -(-strip // file.chunks[0]) * file.chunks[0]
            )
            with file.blamed(), ExitStack() as stack:
                array = file.array(self.variable, stack)
                for edge in range(file.start, file.stop, size):
                    low, high = max(edge, start), min(edge + size, file.stop, stop)
                    if low < high:
                        span = slice(low - file.start, high - file.start)
                        _transpose(_slice(file, array, span, box), values[:, low - start :])
        return values

    def transpose(self, slab: Slab, scratch: "Storage", folder: str) -> None:
        """Write a slab's scratch file: each block's values, and their checksum."""
        values = self.read(slab.box, slab.start, slab.stop)
        with scratch.create(f"{folder}/{slab.name}") as append:
            for start, stop in self._runs(slab.box):
                data: Any = values[start:stop].data.cast("B")
                append(data)
                append(crc32(data).to_bytes(_CRC_BYTES))

    def values(self, block: Block, scratch: "Storage", folder: str) -> Values:
        """A block's whole record, from the scratch files if there are any."""
        if not self.is_transposed:
            return self.read(block.box, *self.steps)
        first, cells = self.steps[0], block.stop - block.start
        values = np.empty((cells, self.steps[1] - first), self.dtype)
        before = self._runs(block.box).index((block.start, block.stop))
        for start, stop in self._slab_spans:
            name = f"{folder}/{Slab(block.region, block.box, start, stop).name}"
            row = (stop - start) * values.itemsize
            offset = block.start * row + before * _CRC_BYTES
            try:
                data = scratch.read_bytes(name, offset, offset + cells * row + _CRC_BYTES)
            except FileNotFoundError:
                data = b""
            body = memoryview(data)[:-_CRC_BYTES]
            if crc32(body).to_bytes(_CRC_BYTES) != data[-_CRC_BYTES:]:
                scratch.remove(name)
                raise InputError(redact(scratch.path(name)), "damaged; repeat the run to remake it")
            part = np.frombuffer(body, self.dtype).reshape(cells, -1)
            values[:, start - first : stop - first] = part
        return values


def _sides(box: Box) -> tuple[int, ...]:
    return tuple(side.stop - side.start for side in box)


def _slice(file: GridFile, array: Any, span: slice, box: Box) -> Values:
    """Decoded values, as `[time, cells]`."""
    cuts = {
        axis: cut for axis, cut in zip(file.axes, (span, *box), strict=True) if axis is not None
    }
    values = file.encoding.decode(np.asarray(array[tuple(cuts[i] for i in sorted(cuts))]))
    return values.transpose(list(cuts)).reshape(span.stop - span.start, -1)


def transposed(rows: NDArray[Any]) -> Values:
    """A view of an array by cell and time, as floats that lie in that order."""
    dtype = np.result_type(rows.dtype, np.float32)
    if rows.strides[1] == rows.itemsize:
        return rows.astype(dtype, copy=False)
    _transpose(rows.T, values := np.empty(rows.shape, dtype))
    return values


def _transpose(source: Values, target: Values) -> None:
    """In tiles, which is three times as fast as NumPy's own copy."""
    steps, cells = source.shape
    side = max(steps, cells) if source.flags.f_contiguous else _TILE
    for step, cell in itertools.product(range(0, steps, side), range(0, cells, side)):
        tile = source[step : step + side, cell : cell + side]
        target[cell : cell + side, step : step + len(tile)] = tile.T
