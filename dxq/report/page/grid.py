"""The page of a grid: a map of each target's level, interval width and flags, for grid.js."""

import gzip
import io
import itertools
import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from dxq.errors import InputError, UsageError
from dxq.report.charts.model import Floats
from dxq.report.page.parts import Tile
from dxq.report.page.render import pack
from dxq.report.page.run import outlines, round_breaks, unwrap_longitudes
from dxq.report.quantities import count, format_number, format_quantity
from dxq.settings.question import span_text
from dxq.store.flags import CELL_STATUSES, FLAGS
from dxq.store.folder import ResultFolder

# These bound the page's size, whatever the grid's.
MOST_VIEWS = 60
_MOST_CELLS = 300_000  # over all the views
_CODES = 255  # values that a layer tells apart; the next code is for none
_SHADES = 7
_PLACES = 65_535
_TARGETS = {"duration": "Duration", "at": "Year", "return_period": "Return period", "p": "p"}
_AXES = {
    "longitude": ("lon", "longitude", "degrees_east"),
    "latitude": ("lat", "latitude", "degrees_north"),
}


def read_netcdf(folder: ResultFolder, name: str) -> xr.Dataset:
    """One of the folder's NetCDF files, in memory."""
    try:
        stored = io.BytesIO(folder.read_bytes(name))
        return xr.load_dataset(
            stored, engine="h5netcdf", decode_times=False, decode_timedelta=False
        )
    except FileNotFoundError:
        raise UsageError(f"{folder.label} has no {name}: repeat its run") from None
    except (OSError, ValueError, KeyError, RuntimeError):
        raise InputError(f"{folder.label}/{name}", "damaged; repeat the run to remake it") from None


def content(
    folder: ResultFolder, record: Mapping[str, Any], units: Sequence[str]
) -> dict[str, Any]:
    if "grid" not in record:
        raise UsageError(f"{folder.label} has no map yet: repeat its run")
    levels = read_netcdf(folder, "levels.nc")
    level = levels["calibrated"]
    x, y, on_earth = _positions(levels)
    picked = [str(dim) for dim in level.dims if dim not in x.dims]
    sizes = {dim: level.sizes[dim] for dim in picked}
    while math.prod(sizes.values()) > MOST_VIEWS:
        sizes[max(sizes, key=sizes.__getitem__)] -= 1
    most = _MOST_CELLS // math.prod(sizes.values())
    stride = math.ceil((x.size / most) ** (1 / max(x.ndim, 1)))
    middles = tuple(slice(min(stride // 2, (size - 1) % stride), None, stride) for size in x.shape)
    across, down = (np.atleast_1d(each.values[middles]).astype(float) for each in (x, y))
    placed = np.isfinite(across + down) & ((np.abs(down) <= 90) | (not on_earth))
    across, down = (np.where(placed, each, each[placed][0]) for each in (across, down))
    if on_earth:
        across = unwrap_longitudes(across.ravel()).reshape(across.shape)

    sign = 1 if record["settings"]["tail"] == "upper" else -1
    measure, views, blob = str(level.attrs.get("units", "")), [], [_steps(across), _steps(down)]
    for place in itertools.product(*map(range, sizes.values())):
        view = levels.isel(dict(zip(picked, place, strict=True)))
        names = ("calibrated", "lower", "upper", "status", "flags")
        value, lower, upper, status, flags = (view[key].transpose(*x.dims).values for key in names)
        shown = _most_extreme(sign * value, stride)
        layers = [
            _shaded(np.where(placed.ravel(), value.flat[shown], np.nan), measure, sign),
            _shaded(np.where(placed.ravel(), (upper - lower).flat[shown], np.nan), measure, 1),
            _flagged(status.flat[shown], _pooled(flags, stride), placed.ravel(), levels),
        ]
        blob += [codes.astype(np.uint8).tobytes() for codes, _ in layers]
        views.append([layer for _, layer in layers])
    atlas = {
        "longitude": [across.min(), across.max()],
        "latitude": [down.min(), down.max()],
        "columns": across.shape[-1] if across.ndim == 2 and min(across.shape) > 1 else 0,
        "cells": across.size,
        "onEarth": on_earth,
        "axes": [str(x.name), str(y.name)],
        "labels": _labels(levels, x, stride),
        "sizes": list(sizes.values()),
        "layers": views,
    }
    subject = level.attrs["source_long_name"]
    cells = count(math.prod(record["grid"]["sizes"].values()), "cell")
    packed = {"cells": pack(gzip.compress(b"".join(blob), 6, mtime=0))}
    pickers = {_TARGETS.get(dim, dim): _choices(levels, dim)[:size] for dim, size in sizes.items()}
    return {
        "title": f"{'Extreme' if sign > 0 else 'Extremely low'} {subject}: {cells}",
        "assets": ("grid.js", "grid.css"),
        "data": {"grid": atlas},
        "packed": packed | (outlines() if on_earth else {}),
        "pickers": pickers,
        "left_out": any(size < level.sizes[dim] for dim, size in sizes.items()),
        "merged": stride**x.ndim,
        "coverage": f"{record['settings']['level'] * 100:g}%",
        "tiles": _tiles(record["grid"]),
        "problems": _problems(record["grid"]),
    }


def _positions(levels: xr.Dataset) -> tuple[xr.DataArray, xr.DataArray, bool]:
    """Where each cell is drawn, over one or two dimensions, and whether that is in degrees."""
    dims = [dim for dim in levels["status"].dims if dim != "duration"]
    found = {
        axis: each.reset_coords(drop=True)
        for axis, words in _AXES.items()
        for key, each in levels.coords.items()
        if each.dtype.kind in "fiu" and np.isfinite(each).any()
        if {str(key).lower(), each.attrs.get("standard_name"), each.attrs.get("units")} & {*words}
    }
    if (
        on_earth := len(found) == 2
        and len({*found["longitude"].dims, *found["latitude"].dims}) <= 2
    ):
        y, x = xr.broadcast(found["latitude"], found["longitude"])
        if on_earth := bool(((np.abs(y) <= 90) & np.isfinite(x)).any()):
            return x, y, on_earth
    if len(dims) >= 2:
        last = sorted(dims[-2:], key=lambda dim: str(dim).lower() in ("x", "rlon"))
        axes = [
            levels[dim] if levels[dim].dtype.kind in "fiu" else levels.drop_vars([dim])[dim]
            for dim in last
        ]
        y, x = xr.broadcast(*axes)
        return x, y, False
    # Cells without a place fill rows, as words fill a page.
    shape = [levels.sizes[dim] for dim in dims]
    row, column = np.divmod(np.arange(math.prod(shape)), math.ceil((2 * math.prod(shape)) ** 0.5))
    y = xr.DataArray(-row.reshape(shape), dims=dims, name="row")
    return xr.DataArray(column.reshape(shape), dims=dims, name="column"), y, False


def _labels(levels: xr.Dataset, x: xr.DataArray, stride: int) -> list[str]:
    """The names of stations, if there are few."""
    if x.ndim != 1 or stride > 1 or x.size > 5000:
        return []
    named = (
        each for each in levels.coords.values() if each.dims == x.dims and each.dtype.kind in "OSU"
    )
    return [_text(name) for name in next(named, levels[x.dims[0]]).values.tolist()]


def _text(value: Any) -> str:
    if isinstance(value, bytes):
        return value.decode(errors="replace")
    return f"{value:.10g}" if isinstance(value, float) else str(value)


def _choices(levels: xr.Dataset, dim: str) -> list[str]:
    return list(map(span_text if dim == "return_period" else _text, levels[dim].values.tolist()))


def _patches(values: NDArray[Any], stride: int, fill: Any) -> NDArray[Any]:
    """A row for each patch of `stride` cells a side."""
    values = np.atleast_2d(values)
    sides = (stride if len(values) > 1 else 1, stride)
    rest = [(0, -size % side) for size, side in zip(values.shape, sides, strict=True)]
    whole = np.pad(values, rest, constant_values=fill)
    split = whole.reshape(-1, sides[0], whole.shape[1] // stride, stride)
    return split.swapaxes(1, 2).reshape(-1, math.prod(sides))


def _most_extreme(values: Floats, stride: int) -> NDArray[np.intp]:
    """The cell that stands for each patch, so that thinning hides no hot spot."""
    best = _patches(np.nan_to_num(values, nan=-np.inf), stride, -np.inf).argmax(axis=1)
    return _patches(np.arange(values.size).reshape(values.shape), stride, 0)[
        np.arange(len(best)), best
    ]


def _pooled(flags: NDArray[Any], stride: int) -> NDArray[Any]:
    return np.asarray(np.bitwise_or.reduce(_patches(flags, stride, 0), axis=1))


def _steps(places: Floats) -> bytes:
    """Each place's step from the one before, in 16 bits, for steps repeat and so compress."""
    scaled = np.rint((places.ravel() - places.min()) / (np.ptp(places) or 1) * _PLACES)
    return np.diff(scaled.astype(int), prepend=0).astype("<u2").tobytes()


def _shaded(values: Floats, unit: str, sign: int) -> tuple[NDArray[Any], dict[str, Any]]:
    """A code for each cell, and each code's text and shade. The more extreme is the darker."""
    known = values[np.isfinite(values)]
    table = np.unique(known)
    if is_rounded := len(table) > _CODES:
        shares = np.linspace(0, 1, _CODES // 2)
        table = np.union1d(np.quantile(known, shares), table[0] + np.ptp(table) * shares)
    codes = np.searchsorted((table[1:] + table[:-1]) / 2, values)
    breaks = round_breaks(known) if known.size else []
    key = np.linspace(0, _SHADES - 1, len(breaks) + 1).round().astype(int)[::sign]
    key += 0 if breaks else _SHADES // 2
    return np.where(np.isfinite(values), codes, _CODES), {
        "texts": ["≈ " * is_rounded + format_number(value) for value in table],
        "colours": [f"shade-{shade}" for shade in key[np.digitize(table, breaks)]],
        "key": key.tolist(),
        "breaks": [format_number(limit) for limit in breaks],
        "unit": unit,
    }


def _flagged(
    status: NDArray[Any], flags: NDArray[Any], placed: NDArray[Any], levels: xr.Dataset
) -> tuple[NDArray[Any], dict[str, Any]]:
    statuses, words = (levels[key].attrs["flag_meanings"].split() for key in ("status", "flags"))
    kinds, codes = np.unique(np.where(status > 0, -status.astype(int), flags), return_inverse=True)
    texts, colours = [], []
    for place, kind in enumerate(kinds[:_CODES].tolist()):
        raised = [word for bit, word in enumerate(words) if kind >> bit & 1]
        texts.append(statuses[-kind] if kind < 0 else ", ".join(raised) or "no flags")
        colours.append(
            f"skip-{place % 3}" if kind < 0 else f"flag-{place % 6}" if kind else "sound"
        )
    codes = np.where(placed, np.minimum(codes, _CODES - 1), _CODES)
    return codes, {"texts": texts, "colours": colours}


def _tiles(grid: Mapping[str, Any]) -> list[Tile]:
    answered, row = grid["statuses"].get("ok", 0), grid["targets"][0]
    tiles = [
        Tile(
            "Answered", f"{answered:,}", f"of {count(sum(grid['statuses'].values()), grid['noun'])}"
        )
    ]
    for name in ("lowest", "median", "highest"):
        tiles.append(
            Tile(
                f"{name.capitalize()} level",
                format_quantity(row[name], ""),
                f"{grid['units']}, {row['target']}".lstrip(", "),
            )
        )
    return tiles


def _problems(grid: Mapping[str, Any]) -> list[tuple[str, int, str, str]]:
    skipped = [
        ("skipped", n, word, CELL_STATUSES[word])
        for word, n in grid["statuses"].items()
        if word != "ok"
    ]
    return skipped + [("flagged", n, word, FLAGS[word]) for word, n in grid["flags"].items()]
