"""`dxq query`: new questions to the fits in a result folder, with the input gone."""

import shlex
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pyarrow as pa

from dxq.batch.progress import Progress
from dxq.batch.run import Run
from dxq.batch.views import check_target, write_table
from dxq.errors import Unusable, UsageError
from dxq.model import TailFit
from dxq.selection.fits import Fits, Unit, choose, fits_of, head_of, own_columns, read_saved
from dxq.settings.base import as_flag
from dxq.settings.job import READING, Job
from dxq.settings.question import Query
from dxq.settings.running import Output
from dxq.stats.candidates import Floats
from dxq.stats.posterior import BlockLevels
from dxq.store import schema
from dxq.store.folder import ResultFolder
from dxq.store.storage import Storage, locate

if TYPE_CHECKING:
    import pandas as pd

Row = Mapping[str, Any]


@dataclass(frozen=True)
class Answered(Run):
    """The levels, then how rare the values are: whichever were asked for."""

    tables: Sequence[pa.Table] = ()
    period: str = "year"
    covariate: str | None = None

    @property
    def table(self) -> pa.Table:
        return pa.concat_tables(self.tables, promote_options="default")

    @property
    def summary(self) -> "pd.DataFrame":
        return self.table.to_pandas()


def run_query(job: Job, progress: Progress) -> Run:
    query, path = job[Query], job[Output].out
    check_target(path, query.to)
    if is_grid(path):
        from dxq.batch.grid import query_grid

        return query_grid(job)
    fits = load(path, query.unit)
    tables = [fits.level_table(query)] if query.p or query.return_period or not query.value else []
    tables += [fits.rarity_table(query)] if query.value else []
    done = Answered(locate(path), tables=tables, period=fits.period, covariate=fits.covariate)
    if "ok" not in done.table["status"].to_pylist():
        raise UsageError(f"no unit has an answer: {done.table['message'][0]}")
    if query.to:
        write_table(done.table, query.to)
    return done


def _is_file(path: str) -> bool:
    place = Storage(path)
    return bool(place.filesystem.isfile(place.path("").rstrip("/")))


def is_grid(path: str) -> bool:
    if _is_file(path):
        return path.lower().endswith(".nc")
    return bool(ResultFolder(path).record()["command"] == "grid")


def load(path: str, chosen: Sequence[str] = ()) -> Fits:
    """The fits of the chosen units, or of all, from a result folder or a saved file."""
    if _is_file(path):
        return read_saved(path, chosen)
    folder = ResultFolder(path)
    record = folder.record()
    if record["command"] not in READING:
        raise UsageError(
            f"{folder.label} is from dxq {record['command']}, which stores no fits to ask: "
            "give a folder from dxq ghcn, series, netflow or grid"
        )
    heads: dict[str, Row] = {}
    columns: dict[str, pa.Field] = {}
    for chunk in folder.summary_chunks():
        columns |= {each.name: each for each in own_columns(chunk.schema)}
        selectors = chunk["selector"].to_pylist()
        rows = [row for row, name in enumerate(selectors) if name in (None, schema.HEADLINE)]
        heads |= {row["unit"]: row for row in chunk.take(pa.array(rows, pa.int64())).to_pylist()}
    names = choose(list(heads), chosen)
    stored: dict[str, list[TailFit]] = {}
    for chunk in folder.unit_chunks("tails", chosen or None):
        by_unit: dict[str, list[Row]] = {}
        for row in chunk.to_pylist():
            by_unit.setdefault(row["unit"], []).append(row)
        for name in by_unit.keys() & heads.keys():
            rows_of = by_unit[name]
            stored[name] = fits_of(rows_of) or [_curves(rows_of[0], heads[name], record, folder)]
    lost = {"status": "failed", "message": f"its fit is missing; {_adding_fits(record, folder)}"}
    units = [
        Unit(head_of(heads[name]), stored.get(name, ()))
        if (name in stored) == (heads[name]["status"] == "ok")
        else Unit(head_of(heads[name]) | (lost if heads[name]["status"] == "ok" else {}))
        for name in names
    ]
    return Fits(units, list(columns.values()))


def _adding_fits(record: Row, folder: ResultFolder) -> str:
    # A folder of flows holds its days, whose logs may be gone.
    paths = [folder.label] if record["command"] == "netflow" else record["paths"]
    words = ["dxq", record["command"], *paths, "--out", folder.label]
    for key, value in record["identity"].items():
        if key == "pool":
            words += ["--pool" if value else "--no-pool"] * (value != (record["command"] == "ghcn"))
        elif key in record["settings"]:
            items = value if isinstance(value, list) else [value]
            text = ",".join(map(str, items))
            words.append(as_flag(key) if value is True else f"{as_flag(key)}={text}")
    return f"to add the fits, run: {shlex.join(words)}"


@dataclass(frozen=True)
class _Curves:
    """Stands in for a model that a folder of format 1 lacks, as far as its plotted curves reach."""

    row: Row  # of the tails and the summary
    sign: float
    coverage: float
    remedy: str

    def __str__(self) -> str:
        return f"this folder has curves in place of fits ({self.remedy}), and those"

    def _refuse(self, cause: str) -> Unusable:
        return Unusable(f"this folder has curves in place of fits, and {cause}; {self.remedy}")

    def _curve(self, name: str, t: Floats) -> Floats:
        from scipy.interpolate import PchipInterpolator

        curve = PchipInterpolator(-np.log(self.row["curve_t"]), self.row[f"curve_{name}"])
        return np.asarray(self.sign * curve(-np.log(t)))

    def calibrated(self, t: Floats) -> Floats:
        return self._curve("calibrated", t)

    def levels(self, t: Floats, level: float) -> BlockLevels:
        known = self.row["curve_t"]
        if ((t < known[-1] * (1 - 1e-9)) | (t > known[0] * (1 + 1e-9))).any():
            raise self._refuse("they do not reach this target")
        if level != self.coverage and not np.isnan(t).all():
            raise self._refuse(f"their interval is for --level {self.coverage}")
        ends = ("lower", "upper")[:: int(self.sign)]
        robust, calibrated, lower, upper = (
            self._curve(n, t) for n in ("robust", "calibrated", *ends)
        )
        model = [[self.row[name]] for name in ("threshold", "n_exceed", "shape", "scale")]
        threshold, count, shape, scale = np.array(model, float)
        fit = (self.sign * threshold, np.nan_to_num(count).astype(np.int64), shape, scale)
        is_capped = np.array(["capped" in self.row["flags"].split(",")])
        return BlockLevels(robust, calibrated, lower, upper, *fit, is_capped)

    def probabilities(self, values: Floats) -> Floats:
        t = np.geomspace(self.row["curve_t"][0], self.row["curve_t"][-1], 1000)
        curve = np.maximum.accumulate(self.calibrated(t))
        if values.min() < curve[0] or values.max() > curve[-1]:
            low, high = sorted(self.sign * curve[[0, -1]])
            raise self._refuse(f"they span only {low:.5g} to {high:.5g}")
        return np.exp(np.interp(values, curve, np.log(t)))


def _curves(tails: Row, head: Row, record: Row, folder: ResultFolder) -> TailFit:
    sign = 1.0 if head["tail"] == "upper" else -1.0
    edges, counts = np.array(tails["bin_edges"]), tails["bin_counts"]
    declustered, share = "declustered" in head["flags"].split(","), 1.0
    if declustered:  # the summary's p and return period differ by the share of peaks
        rare = min(head["p"], 1 - head["p"]) if sign < 0 else 1 - head["p"]
        if not head["return_period"]:
            tails = {**tails, "curve_t": [0.0]}
        else:
            share = 1 / (tails["per_period"] * rare * head["return_period"])
    return TailFit(
        unit=tails["unit"],
        n=tails["n"],
        sign=sign,
        top=sign * np.array(tails["extremes"] * (1 + (len(tails["extremes"]) < 2))),
        minimum=head.get("sample_min") or float(edges[0]),
        maximum=head["sample_max"],
        mean=float(np.average((edges[1:] + edges[:-1]) / 2, weights=counts)),
        extremal_index=head.get("extremal_index") or np.nan,
        clustering=1.0,
        per_period=tails["per_period"],
        clusters=tails["n"] if declustered else None,
        peak_share=share,
        units=head["units"],
        period=record["period"],
        notes=("read from the stored curves", *filter(None, [head["message"]])),
        curves=_Curves(
            {**head, **tails}, sign, record["settings"]["level"], _adding_fits(record, folder)
        ),
    )
