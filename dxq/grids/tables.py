"""A grid's answers as people read them: an overview, a table, and the cells that they name."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from dxq.errors import UsageError
from dxq.grids.libraries import require_libraries
from dxq.settings.question import span_text
from dxq.store import names
from dxq.store.flags import CELL_FLAGS, CELL_STATUSES
from dxq.store.folder import ResultFolder

if TYPE_CHECKING:
    import pandas as pd
    import pyarrow as pa
    import xarray as xr

    from dxq.grids.api import Header

MAX_TABLE_ROWS = 20_000_000


def overview(answers: "xr.Dataset") -> dict[str, Any]:
    """The range of each map, and the counts of statuses and flags, as JSON can hold them."""
    main = answers["calibrated" if "calibrated" in answers else "return_period"]
    status = answers["status"]
    axes = [str(dim) for dim in main.dims if dim == "duration" or dim not in status.dims]
    values, rows = main.transpose(*axes, ...).values, []
    for place in np.ndindex(*(main.sizes[axis] for axis in axes)):
        labels = {axis: answers[axis].values[i].item() for axis, i in zip(axes, place, strict=True)}
        known = np.sort(values[place][~np.isnan(values[place])])
        ranks = {"lowest": 0, "median": known.size // 2, "highest": -1}
        figures = {key: float(known[rank]) if known.size else None for key, rank in ranks.items()}
        rows.append(
            {"target": ", ".join(_target_text(*each) for each in labels.items()), **figures}
        )
    statuses = np.bincount(status.values.ravel(), minlength=len(CELL_STATUSES)).tolist()
    flags = np.zeros(1, int)
    if "flags" in answers:
        flags = np.bitwise_or.reduce(answers["flags"].values.reshape(len(rows), -1))
    raised = {flag: int(np.count_nonzero(flags >> bit & 1)) for bit, flag in enumerate(CELL_FLAGS)}
    return {
        "of": main.attrs.get("source_variable", main.name),
        "units": main.attrs.get("units", ""),
        "sizes": {dim: size for dim, size in status.sizes.items() if dim != "duration"},
        "noun": "fit" if "duration" in status.dims else "cell",
        "targets": rows,
        "statuses": {word: n for word, n in zip(CELL_STATUSES, statuses, strict=True) if n},
        "flags": {flag: n for flag, n in raised.items() if n},
    }


def _target_text(axis: str, label: Any) -> str:
    if axis == "return_period":
        return span_text(label)
    return {"p": "p = {:.12g}", "at": "in {}", "value": "{:g}"}.get(axis, "{}").format(label)


def find_cells(header: "Header", unit: str) -> NDArray[np.intp]:
    """Those with this name, or those nearest to a place such as `lat=40.4,lon=-3.7`."""
    import xarray as xr

    frame, distance = header.frame.variables, xr.Variable((), 0.0)
    named = [str(key) for key, each in frame.items() if each.dtype.kind in "OSU" and each.ndim == 1]
    pairs = (
        [part.partition("=")[::2] for part in unit.split(",")]
        if "=" in unit
        else [((*named, "")[0], unit)]
    )
    for key, text in pairs:
        if (key := key.strip()) not in frame and key not in header.sizes:
            known = ", ".join(dict.fromkeys([*header.sizes, *map(str, header.frame.coords)]))
            raise UsageError(f"--unit {unit}: name a cell as in lat=40.4,lon=-3.7, from {known}")
        along = frame[key] if key in frame else xr.Variable(key, np.arange(header.sizes[key]))
        if along.dtype.kind in "OSU":
            distance = (
                distance
                + along.copy(
                    data=np.where(along.values.astype(str) == text, 0, np.inf)
                ).to_base_variable()
            )
            continue
        try:
            offset = along.to_base_variable() - float(text)
        except (ValueError, TypeError):
            raise UsageError(f"--unit {unit}: {text!r} is not a number") from None
        if "lon" in key.lower():
            offset = (offset + 180) % 360 - 180
        steps = [
            float(abs(along[{dim: slice(1, None)}] - along[{dim: slice(-1)}]).max())
            for dim in along.dims
            if along.sizes[dim] > 1
        ]
        if float(abs(offset).min()) > max(steps, default=0.0):
            raise UsageError(f"--unit {unit} lies outside the grid")
        distance = distance + offset**2
    distances = np.nan_to_num(
        distance.set_dims(header.sizes).values.ravel(), nan=np.inf, posinf=np.inf
    )
    if np.isinf(distances.min()):
        raise UsageError(f"--unit {unit} names no cell")
    nearest = np.flatnonzero(distances == distances.min())
    # Of two as near, the first; but all its members and levels.
    first = np.unravel_index(nearest[0], tuple(header.sizes.values()))
    same = np.unravel_index(nearest, tuple(header.sizes.values()))
    asked = [same[i] == first[i] for i, dim in enumerate(header.sizes) if dim in distance.dims]
    return nearest[np.all(asked, axis=0)] if asked else nearest


def to_frame(answers: "xr.Dataset") -> "pd.DataFrame":
    """A row for each cell and target, with statuses and flags in words."""
    main = answers["calibrated" if "calibrated" in answers else "return_period"]
    if main.size > MAX_TABLE_ROWS:
        raise UsageError(
            f"the table would have {main.size:,} rows, over {MAX_TABLE_ROWS:,}: use NetCDF"
        )
    fields = [
        name
        for name, each in answers.data_vars.items()
        if set(answers["status"].dims) <= set(each.dims)
    ]
    order = sorted(
        main.dims, key=lambda dim: dim == "duration" or dim not in answers["status"].dims
    )
    frame = (
        answers[[name for name in fields if "long_name" in answers[name].attrs]]
        .to_dataframe(order)
        .reset_index()
    )
    for name in {"status", "flags", "trend"} & set(fields):
        words = answers[name].attrs["flag_meanings"].split()
        texts = {
            code: ",".join(word for bit, word in enumerate(words) if code >> bit & 1)
            if name == "flags"
            else words[code]
            for code in frame[name].unique().tolist()
        }
        frame[name] = frame[name].map(texts)
    if "last_year" in frame and "comment" in answers["at"].attrs:  # no year was asked for
        frame["at"] = frame["last_year"].fillna(frame["at"]).astype(frame["at"].dtype)
    for name in frame.columns[frame.dtypes == "O"]:
        if isinstance(frame[name][0], bytes):  # as names in NetCDF 3 are
            frame[name] = frame[name].str.decode("utf-8", "replace")
    places = [
        name for name in frame if name not in fields and (name != "cell" or name in answers.coords)
    ]
    frame = frame[[*places, *(name for name in frame if name in fields)]]
    units = answers["calibrated" if "calibrated" in answers else "value"].attrs.get("units", "")
    return frame.assign(units=units)


def to_table(answers: Sequence["xr.Dataset"]) -> "pa.Table":
    import pyarrow as pa

    tables = [pa.Table.from_pandas(to_frame(each), preserve_index=False) for each in answers]
    return pa.concat_tables(tables, promote_options="default").replace_schema_metadata()


def level_table(folder: ResultFolder) -> "pa.Table":
    """The folder's levels.nc as a table."""
    require_libraries()
    from dxq.report.page.grid import read_netcdf

    return to_table([read_netcdf(folder, names.GRID_LEVELS)])
