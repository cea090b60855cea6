"""From the paths that a user names to one grid: its cells, its times and where its values lie."""

import glob
import hashlib
import itertools
import math
import os
import re
import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, replace
from typing import Any

import cftime
import fsspec
import numpy as np
import xarray as xr
from numpy.typing import NDArray

from dxq.errors import InputError, UsageError
from dxq.grids.reading import MAX_WHOLE_BYTES, Encoding, GridFile, Layout
from dxq.redact import redact
from dxq.selection.arguments import as_times
from dxq.series import SECOND, Series, Times
from dxq.settings.grid import GridOptions
from dxq.store import names
from dxq.store.storage import locate

MAX_FILES = 100_000
MAX_CELLS = 50_000_000

_WEB = ("http://", "https://")
_ZARR_MARKS = ("zarr.json", ".zgroup", ".zmetadata")
_NETCDF_ENDINGS = (".nc", ".nc3", ".nc4", ".cdf", ".netcdf")
_CHANGE_MARKS = ("ETag", "etag", "md5Hash", "mtime", "LastModified", "Last-Modified", "created")
_CALENDARS = {
    "gregorian": "standard",
    "proleptic_gregorian": "standard",
    "365_day": "noleap",
    "366_day": "all_leap",
}
_EPOCH = "microseconds since 1970-01-01"
# What NetCDF leaves where nothing was written, if a variable declares no fill value.
_DEFAULT_FILLS = {"i2": -32767, "u2": 65535, "i4": -2147483647, "u4": 4294967295}
_OTHER_FILTERS = ("szip", "zstd", "bzip2", "blosc")
_PLACE_UNITS = re.compile(r"degrees?_?(north|east|n|e)", re.IGNORECASE)


@dataclass(frozen=True)
class Grid:
    """A variable without its values."""

    name: str
    attrs: Mapping[str, Any]
    sizes: Mapping[str, int]  # the dimensions other than time, in order
    frame: xr.Dataset  # their coordinates, with bounds and the projection
    times: Times | None
    calendar: str  # "" if the times are no dates
    valid: tuple[float, float]  # values outside this range are missing

    def axis(self, steps: int) -> Series:
        """The series that every cell is, but for its values."""
        units = str(self.attrs.get("units", ""))
        return Series("sample", np.ones(steps), self.times, self.calendar, None, self.name, units)


def open_grid(
    paths: Sequence[str], options: GridOptions, out: str = ""
) -> tuple[Grid, Layout, list[str]]:
    """The grid that the files make together, how to read it, and notes for the user."""
    skipped: list[str] = []
    found = _find(paths, out, skipped)
    parts: list[tuple[Grid, GridFile]] = []
    absent: list[UsageError] = []
    for file in found:
        try:
            grid, file = _describe(file, options)
        except _Absent as error:
            absent.append(error)
            skipped.append(file.label)
            continue
        if parts:
            _check_match(*parts[0], grid, file)
            grid = replace(grid, frame=parts[0][0].frame)  # or thousands of copies would be held
        parts.append((grid, file))
    if not parts:
        raise absent[0]
    grid, files, notes = _join(parts)
    if np.isfinite(grid.valid).any():
        low, high = grid.valid
        notes.append(f"values outside {low:.6g} to {high:.6g}, the file's valid range, are missing")
    if skipped:
        more = f" and {len(skipped) - 1:,} more" if len(skipped) > 1 else ""
        notes.append(f"skipped, as holding no {grid.name}: {skipped[0]}{more}")
    return grid, Layout(grid.name, tuple(grid.sizes.values()), files, (0, files[-1].stop)), notes


def describe_array(array: xr.DataArray, dim: str | None) -> tuple[Grid, str]:
    """The grid of an array in memory, and the name of its time dimension."""
    name = str(array.name or "values")
    dataset = array.to_dataset(name=f"{name} " if name in array.coords else name)
    [key] = map(str, dataset.data_vars)
    dim = _time_dimension(dataset, key, dim, "the array", "dim=")
    if dim not in array.dims:
        raise UsageError(f"the array has no dimension {dim}")
    return _grid(dataset, key, dim, "the array"), dim


class _Absent(UsageError):
    """A file lacks the variable."""


def _find(paths: Sequence[str], out: str, skipped: list[str]) -> list[GridFile]:
    found: dict[str, GridFile] = {}
    for path in paths:
        url, count = locate(path), 0
        try:
            for file in _expand(url, out, skipped):
                found[file.url if "://" in file.url else os.path.realpath(file.url)] = file
                count += 1
                if len(found) > MAX_FILES:
                    raise UsageError(f"a grid is limited to {MAX_FILES:,} files")
        except (UsageError, InputError):
            raise
        except FileNotFoundError:
            raise UsageError(redact(f"{path} not found")) from None
        except Exception as error:  # each file system has errors of its own
            raise UsageError(redact(f"cannot list {path}: {error}")) from None
        if not count:
            raise UsageError(redact(f"{path} holds no NetCDF file or Zarr store"))
    return list(found.values())


def _expand(url: str, out: str, skipped: list[str]) -> Iterator[GridFile]:
    filesystem, root = (
        fsspec.core.url_to_fs(url) if "://" in url else (fsspec.filesystem("file"), url)
    )
    filesystem.invalidate_cache()
    # What fsspec strips off, the protocol and perhaps a host, goes back on each path found.
    before = url.partition(root)[0]
    is_web = url.startswith(_WEB)

    def visit(path: str, named: bool) -> Iterator[GridFile]:
        is_store = path.endswith(".zarr")
        if is_web:  # a server need not say what is a folder
            is_folder = is_store or not path.partition("?")[0].lower().endswith(_NETCDF_ENDINGS)
        else:
            is_folder = filesystem.isdir(path)
        if is_folder and any(filesystem.exists(f"{path}/{mark}") for mark in _ZARR_MARKS):
            yield GridFile(before + path, "zarr")
        elif is_folder and not is_web:
            inside = sorted(each.rstrip("/") for each in filesystem.ls(path, detail=False))
            own = [*names.RESULTS, names.RECORD, names.EARLIER] * (before + path == out)
            if own or named or f"{path}/{names.RECORD}" not in inside:
                for each in inside:
                    name = each.rpartition("/")[2]
                    if each != path and not name.startswith(".") and name not in own:
                        yield from visit(each, False)
        elif file := _netcdf(filesystem, path, before + path, named):
            yield file
        else:
            skipped.append(redact(before + path))

    if glob.has_magic(root) and not is_web and not filesystem.exists(root):
        if not (matches := sorted(filesystem.glob(root))):
            raise FileNotFoundError
        for match in matches:
            yield from visit(match, False)
    else:
        yield from visit(root, True)


def _stamp(infos: Mapping[str, Mapping[str, Any]]) -> str:
    digest = hashlib.sha256()
    for _, info in sorted(infos.items()):
        if (mark := next((info[key] for key in _CHANGE_MARKS if info.get(key)), None)) is None:
            return ""
        digest.update(f"{info['size']}:{mark};".encode())
    return digest.hexdigest()[:16]


def _netcdf(filesystem: Any, path: str, url: str, named: bool) -> GridFile | None:
    info = filesystem.info(path)
    if "://" not in url and not os.path.isfile(path):
        raise UsageError(f"{path} is a pipe or a device; save its content to a file first")
    head = filesystem.cat_file(path, start=0, end=8)
    if not head.startswith((b"CDF", b"\x89HDF")):
        if not named and not path.lower().endswith(_NETCDF_ENDINGS):
            return None
        advice = {b"GRIB": "GRIB: convert it to NetCDF", b"PK": "a zip archive: unpack it"}
        advice |= {b"\x1f\x8b": "gzipped: unpack it", b"BZh": "bzipped: unpack it"}
        what = next(
            (f"; it is {text}" for mark, text in advice.items() if head.startswith(mark)), ""
        )
        raise InputError(redact(url), f"not NetCDF or Zarr{what}" if head else "the file is empty")
    is_classic = head.startswith(b"CDF")
    # A server that ignores ranges has sent more than was asked for.
    whole = "://" in url and (is_classic or len(head) > 8)
    if whole and (info["size"] or 0) > MAX_WHOLE_BYTES:
        limit = f"it cannot be read in parts from there, and is over {MAX_WHOLE_BYTES >> 20} MB"
        raise InputError(redact(url), f"{limit}: download it first")
    return GridFile(url, "netcdf3" if is_classic else "netcdf4", _stamp({path: info}), whole)


def _describe(file: GridFile, options: GridOptions) -> tuple[Grid, GridFile]:
    with file.blamed(), ExitStack() as stack, warnings.catch_warnings():
        warnings.simplefilter("ignore")  # of several fill values, and of unconsolidated Zarr
        dataset = file.dataset(stack)
        name = _choose_variable(dataset, options, file.label)
        dim = _time_dimension(dataset, name, options.dim, file.label, "--dim")
        _check_length(dataset, file)
        grid, variable = _grid(dataset, name, dim, file.label), dataset.variables[name]
        dims = [str(each) for each in variable.dims]
        axes = (dims.index(dim) if dim in dims else None, *map(dims.index, grid.sizes))
        stored = variable.encoding
        plain = file.format == "netcdf4" and not any(map(stored.get, _OTHER_FILTERS))
        file = replace(file, axes=axes, stop=dataset.sizes.get(dim, 1), plain_hdf5=plain)
        if file.format == "zarr" and not file.url.startswith(_WEB):  # which cannot be listed
            filesystem, root = fsspec.core.url_to_fs(file.url)
            own, times = (filesystem.find(f"{root}/{key}", detail=True) for key in (name, dim))
            file = replace(file, stamp=_stamp(own | times))
        may_grow = plain and dataset.encoding.get("unlimited_dims")
        if may_grow and file.array(name, stack).shape != variable.shape:  # records never written
            file = replace(file, plain_hdf5=False)
        return grid, replace(
            file, chunks=_chunks(file, variable), encoding=_encoding(file, variable)
        )


def _check_length(dataset: xr.Dataset, file: GridFile) -> None:
    """The NetCDF library gives zeros for what a classic file lacks."""
    if file.format == "netcdf3" and "://" not in file.url:
        stored = (each.encoding for each in dataset.variables.values())
        needed = sum(math.prod(each["original_shape"]) * each["dtype"].itemsize for each in stored)
        if (size := os.path.getsize(file.url)) < needed:
            raise InputError(file.label, f"cut short: it has {size:,} of {needed:,} bytes")


def _is_time(variable: xr.Variable) -> bool:
    if variable.ndim > 1 or not variable.size:
        return variable.ndim == 1 and " since " in str(variable.attrs.get("units", ""))
    if variable.dtype == object:
        return isinstance(variable.values.flat[0], cftime.datetime)
    return variable.dtype.kind == "M" or " since " in str(variable.attrs.get("units", ""))


def _time_axes(dataset: xr.Dataset, name: str) -> dict[str, str]:
    """Each dimension of the variable that has times along it, and the variable that holds them."""
    dims = dataset.variables[name].dims
    axes: dict[str, str] = {}
    for key, each in dataset.variables.items():
        if key != name and each.ndim == 1 and each.dims[0] in dims and _is_time(each):
            dim = str(each.dims[0])
            axes[dim] = dim if key == dim else axes.get(dim, str(key))
    return axes


def _time_dimension(
    dataset: xr.Dataset, name: str, given: str | None, label: str, flag: str
) -> str:
    dims = [str(dim) for dim in dataset.variables[name].dims]
    if given:
        if given in dims:
            return given
        raise UsageError(f"{label}: {name} has no dimension {given}; it has {', '.join(dims)}")
    found = list(_time_axes(dataset, name))
    found = [dim for dim in found if dataset.sizes[dim] > 1] or found
    found = found or [dim for dim in dims if dim.lower() in ("time", "year")]
    if len(found) == 1:
        return found[0]
    if not found and "time" in dataset.variables and not dataset.variables["time"].ndim:
        return "time"  # a file for each time step
    raise UsageError(
        f"{label}: say with {flag} which of {name}'s dimensions is time: {', '.join(dims)}"
    )


def _choose_variable(dataset: xr.Dataset, options: GridOptions, label: str) -> str:
    bounds = {each.attrs.get("bounds") for each in dataset.variables.values()}
    usable = [
        str(name)
        for name, each in dataset.data_vars.items()
        if each.dtype.kind in "fiu" and each.ndim and name not in bounds
        if not re.search(r"_(bnds|bounds)$", str(name)) and not _is_time(each.variable)
    ]
    listed = ", ".join(usable) or "none"
    if options.variable:
        if options.variable not in usable:
            raise _Absent(f"{label} has no numeric variable {options.variable}; it has {listed}")
        return options.variable
    timed = [name for name in usable if _time_axes(dataset, name)] or usable
    if len(timed) != 1:
        raise UsageError(f"{label}: choose a variable with --variable; it has {listed}")
    return timed[0]


def _grid(dataset: xr.Dataset, name: str, dim: str, label: str) -> Grid:
    variable = dataset.variables[name]
    sizes = {str(key): size for key, size in variable.sizes.items() if key != dim}
    if not 0 < (cells := math.prod(sizes.values())) <= MAX_CELLS:
        raise UsageError(f"{label}: {name} has {cells:,} cells; a grid has 1 to {MAX_CELLS:,}")
    if not variable.size:
        raise InputError(label, f"{name} has no time steps")
    attrs = dict(variable.attrs)
    if mapping := attrs.get("grid_mapping") or variable.encoding.get("grid_mapping"):
        attrs["grid_mapping"] = mapping
    along = dataset.variables.get(_time_axes(dataset, name).get(dim, dim))
    times, calendar = (None, "") if along is None else _times(along, dim, label)
    frame = _frame(dataset, sizes, dim, str(mapping or "").replace(":", " ").split())
    return Grid(name, attrs, sizes, frame, times, calendar, _valid_range(variable))


def _valid_range(variable: xr.Variable) -> tuple[float, float]:
    """CF states it in packed numbers, but some archives give floats in the variable's units."""
    attrs, stored = variable.attrs, variable.encoding
    if "dtype" not in stored:  # an array that was computed, perhaps in other units
        return -math.inf, math.inf
    ends: list[Any] = [attrs.get("valid_min"), attrs.get("valid_max")]
    if np.size(attrs.get("valid_range", ())) == 2:
        ends = list(attrs["valid_range"])
    scale, limits = float(stored.get("scale_factor", 1)), [-math.inf, math.inf]
    for side, end in zip((-1, 1), ends, strict=True):
        if (kind := np.asarray(end).dtype.kind) in "iu" and "_Unsigned" not in stored:
            limit = (float(end) + side / 2 * ("scale_factor" in stored)) * scale
            limits[side * scale > 0] = limit + float(stored.get("add_offset", 0))
        elif kind == "f":
            limits[side > 0] = float(end) + side * 1e-6 * abs(float(end))
    return limits[0], limits[1]


def _frame(
    dataset: xr.Dataset, sizes: Mapping[str, int], dim: str, mappings: list[str]
) -> xr.Dataset:
    """All that says where the cells are."""
    variables = dataset.variables
    coords = {
        key: each
        for key, each in variables.items()
        if set(each.dims) <= set(sizes) and key != dim and key not in mappings
        if each.ndim or not _is_time(each)
        if key in dataset.coords
        or "cf_role" in each.attrs
        or _PLACE_UNITS.fullmatch(str(each.attrs.get("units")))
    }
    named = [*mappings, *(each.attrs.get("bounds") for each in coords.values())]
    extras = {key: variables[key] for key in named if key in variables and key not in coords}
    extras = {key: each for key, each in extras.items() if dim not in each.dims}
    frame = xr.Dataset(extras, coords).compute().copy()
    for each in frame.variables.values():
        each.encoding = {}
        if each.attrs.get("bounds") not in frame.variables:
            each.attrs.pop("bounds", None)
    return frame


def _times(variable: xr.Variable, dim: str, label: str) -> tuple[Times | None, str]:
    """Microseconds since 1970 in the axis's own calendar, and that calendar."""
    if getattr(variable.dtype, "tz", None):
        return as_times(variable.to_index(), label)
    values = np.atleast_1d(variable.values)
    if values.dtype.kind in "fM" and np.isnan(values).any():
        raise InputError(label, f"time step {np.isnan(values).argmax() + 1} has no time")
    calendar = str(variable.attrs.get("calendar", "standard")).lower()
    try:
        if values.dtype.kind == "M":
            times = values.astype("datetime64[us]").astype(np.int64)
        elif isinstance(values[0], cftime.datetime):
            calendar = values[0].calendar
            times = cftime.date2num(values, _EPOCH, calendar)
        elif _is_time(variable):
            times = _count_from(values, variable.attrs["units"], calendar)
        elif dim.lower() == "year" and values.dtype.kind in "fiu":
            times = _count_from(values - 1970, "years since 1970-07-01", calendar)
        else:
            return None, ""
    except (ValueError, OverflowError) as error:
        raise InputError(label, f"cannot read its times: {error}") from None
    return np.asarray(times, np.int64), _CALENDARS.get(calendar, calendar)


def _count_from(numbers: NDArray[Any], units: str, calendar: str) -> NDArray[Any]:
    unit, _, origin = units.strip().partition(" since ")
    if months := {"month": 1, "year": 12}.get(unit.lower().removesuffix("s")):
        # Meant as calendar months, whatever their length.
        start = cftime.num2date(0, f"days since {origin}", calendar)
        years, month = np.divmod(
            np.floor(numbers * months + 1e-6).astype(int) + start.month - 1, 12
        )
        day = min(start.day, 28)
        dates = [
            start.replace(year=start.year + int(y), month=int(m) + 1, day=day)
            for y, m in zip(years, month, strict=True)
        ]
        return np.asarray(cftime.date2num(dates, _EPOCH, calendar))
    if unit.lower() == "nanoseconds":
        numbers, units = numbers // 1000, f"microseconds since {origin}"
    first = int(numbers[0])
    zero, one = cftime.date2num(
        cftime.num2date([first, first + 1], units, calendar), _EPOCH, calendar
    )
    if numbers.dtype.kind in "iu":
        return zero + (numbers.astype(np.int64) - first) * (one - zero)
    # An hour is no exact fraction of a day.
    grain = SECOND if one - zero > SECOND else 1
    return (
        zero
        + np.rint((numbers.astype(float) - first) * ((one - zero) / grain)).astype(np.int64) * grain
    )


def date_text(time: int, calendar: str) -> str:
    return str(cftime.num2date(int(time), _EPOCH, calendar)).removesuffix(" 00:00:00")


def check_rising(grid: Grid, label: str) -> None:
    if grid.times is not None and (falls := np.flatnonzero(np.diff(grid.times) <= 0)).size:
        one, other = (date_text(time, grid.calendar) for time in grid.times[falls[0] :][:2])
        cause = f"{one} comes twice" if one == other else f"{other} follows {one}"
        raise InputError(label, f"its times must rise, but {cause} (step {falls[0] + 2})")


def _chunks(file: GridFile, variable: xr.Variable) -> tuple[int, ...]:
    stored = variable.encoding
    chunks = stored.get("chunksizes") or stored.get("chunks")
    if file.whole:
        chunks = variable.shape
    elif not chunks:
        chunks = [1] * variable.ndim
        if file.axes[0] == variable.ndim - 1:
            chunks[-1] = variable.shape[-1]
        # Only local HDF5 can pick a few cells out of every time step without reading the rest.
        if not file.plain_hdf5 or "://" in file.url:
            after = 0 if file.axes[0] is None else file.axes[0] + 1
            chunks[after:] = variable.shape[after:]
    return tuple(1 if axis is None else int(chunks[axis]) for axis in file.axes)


def _encoding(file: GridFile, variable: xr.Variable) -> Encoding:
    stored = variable.encoding
    kind = np.dtype(stored["dtype"])
    declared = [
        stored[key] for key in ("_FillValue", "missing_value") if stored.get(key) is not None
    ]
    fills = [fill for each in declared for fill in np.ravel(each).tolist() if fill == fill]
    is_bare = not declared and not {"scale_factor", "_Unsigned"} & stored.keys()
    if is_bare and file.format != "zarr" and kind.str[1:] in _DEFAULT_FILLS:
        fills.append(_DEFAULT_FILLS[kind.str[1:]])
    is_unsigned = str(stored.get("_Unsigned")).lower() == "true" and kind.kind == "i"
    return Encoding(
        dtype=np.result_type(variable.dtype, np.float32).name,
        unsigned=f"u{kind.itemsize}" if is_unsigned else "",
        fills=tuple(dict.fromkeys(fills)),
        scale=stored.get("scale_factor"),
        offset=stored.get("add_offset"),
    )


def _check_match(first: Grid, first_file: GridFile, grid: Grid, file: GridFile) -> None:
    def refuse(what: str, own: object, other: object, advice: str = "") -> None:
        if own != other:
            cause = f"{what} {own}, but {other} in {first_file.label}"
            raise InputError(file.label, f"{cause}; {advice or 'they cannot be one grid'}")

    def sides(each: Grid) -> str:
        return ", ".join(f"{dim} {size}" for dim, size in sorted(each.sizes.items())) or "single"

    refuse("its variable is", grid.name, first.name, "choose one with --variable")
    refuse("its cells are", sides(grid), sides(first))
    units = (repr(str(each.attrs.get("units", "")).strip()) for each in (grid, first))
    refuse("its units are", next(units), next(units), "dxq converts no units")
    refuse("its calendar is", grid.calendar or "none", first.calendar or "none")
    for key in first.frame.variables.keys() & grid.frame.variables.keys():
        theirs, ours = first.frame.variables[key], grid.frame.variables[key]
        if key in first.frame.data_vars:  # bounds, or a projection
            for name in theirs.attrs.keys() & ours.attrs.keys() if not theirs.ndim else ():
                refuse(f"its {key}:{name} is", str(ours.attrs[name]), str(theirs.attrs[name]))
            continue
        refuse(f"its {key} lies over", sorted(map(str, ours.dims)), sorted(map(str, theirs.dims)))
        own, other = ours.transpose(*theirs.dims).values.ravel(), theirs.values.ravel()
        if own.dtype.kind == other.dtype.kind == "f":
            differ = ~np.isclose(own, other, rtol=1e-6, atol=1e-6, equal_nan=True)
        else:
            differ = own != other
        for place in np.flatnonzero(differ)[:1]:
            refuse(f"its {key} has", own[place], other[place])


def _join(parts: list[tuple[Grid, GridFile]]) -> tuple[Grid, tuple[GridFile, ...], list[str]]:
    """Put the files in time order, with their dimensions in the order of the first."""
    for grid, file in parts:
        check_rising(grid, file.label)
    if parts[0][0].times is None:
        if len(parts) > 1:
            raise InputError(parts[0][1].label, "it has no dates, so the files cannot be ordered")
        return parts[0][0], (parts[0][1],), []
    dated = sorted(((np.asarray(g.times), g, f) for g, f in parts), key=lambda part: part[0][0])
    first, files, start = dated[0][1], [], 0
    for (earlier, _, other), (times, _, file) in itertools.pairwise(dated):
        if times[0] <= earlier[-1]:
            since, until = (
                date_text(t, first.calendar) for t in (times[0], min(earlier[-1], times[-1]))
            )
            cause = f"overlaps {other.label} from {since} to {until}; give each time once"
            raise InputError(file.label, f"{cause}, and ensemble members along a dimension")
    for times, grid, file in dated:
        order = [0, *(1 + list(grid.sizes).index(dim) for dim in first.sizes)]
        axes, chunks = tuple(file.axes[i] for i in order), tuple(file.chunks[i] for i in order)
        files.append(replace(file, axes=axes, chunks=chunks, start=start, stop=start + len(times)))
        start += len(times)
    times = np.concatenate([part[0] for part in dated])
    notes, steps = [], [(np.median(np.diff(t)), file) for t, _, file in dated if len(t) > 2]
    for step, file in steps:
        if not 0.8 < step / steps[0][0] < 1.25:
            hours = [f"{each / 3600 / SECOND:g} h" for each in (step, steps[0][0])]
            raise InputError(
                file.label, f"its time step is {hours[0]}, but {hours[1]} in {steps[0][1].label}"
            )
    gaps = np.diff(times)
    if gaps.size and gaps.max() > 2.5 * np.median(gaps):
        since, until = (date_text(t, first.calendar) for t in times[gaps.argmax() :][:2])
        notes.append(
            f"gaps in the times count as not observed; the longest is from {since} to {until}"
        )
    lows, highs = zip(*(grid.valid for grid, _ in parts), strict=True)
    return replace(first, times=times, valid=(min(lows), max(highs))), tuple(files), notes
