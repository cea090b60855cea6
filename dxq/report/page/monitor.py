"""The page of a monitor: each series under its moving level, and the incidents by score."""

import gzip
import json
import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import pyarrow.parquet as pq

from dxq.errors import UsageError
from dxq.report.page.parts import Tile, notes_column, number_column, problems
from dxq.report.page.render import pack
from dxq.report.quantities import count, format_number, format_quantity
from dxq.settings.monitor import rarity_text
from dxq.store.folder import ResultFolder
from dxq.store.schema import INCIDENTS, conform

_MOST_DRAWN = 100  # series
_POINTS, _POINTS_EACH = 300_000, 80_000  # on the page, and of one series
_MOST_LISTED = 100  # incidents in a table
_CLOSE_UPS = 20  # a series' rarest incidents, around which more points are kept
_COLUMNS = ["time", "value", "level", "alarm"]


def content(
    folder: ResultFolder, record: Mapping[str, Any], units: Sequence[str]
) -> dict[str, Any]:
    summary = folder.table("summary").to_pandas().drop_duplicates("unit").set_index("unit")
    if unknown := [unit for unit in units if unit not in summary.index]:
        raise UsageError(f"{folder.label} has no series {unknown[0]!r}")
    incidents = conform(folder.table("incidents"), INCIDENTS).to_pandas()
    incidents = incidents.sort_values(["score", "return_period"], ascending=False, kind="stable")
    for key in ("start", "end"):
        incidents[key] = incidents[key].astype("int64") // 1000
    sign = -1 if record["settings"]["tail"] == "lower" else 1
    flagged = summary.index[summary["flags"].str.contains("too_")]
    ranked = [*units, *incidents["unit"].unique()[: _MOST_DRAWN // 2], *flagged, *summary.index]
    drawn = [unit for unit in dict.fromkeys(ranked) if summary.at[unit, "n"]]
    drawn = drawn[: max(_MOST_DRAWN, len(units))]
    own = {unit: incidents[incidents["unit"] == unit] for unit in drawn}
    packed = {}
    for place, (unit, points) in enumerate(_points(folder, summary, own, sign).items()):
        listed = _listed(own[unit].head(10 * _MOST_LISTED), summary)
        series = {**points, "incidents": listed, "units": summary.at[unit, "units"] or ""}
        text = json.dumps(series | {"sign": sign}, separators=(",", ":"), allow_nan=False)
        packed[f"series-{place}"] = pack(gzip.compress(text.encode(), 6, mtime=0))
    columns = [
        number_column(title, summary[key].round(2))
        for key, title in (
            ("n", "Values"),
            ("alarms", "Alarms"),
            ("expected", "Expected"),
            ("ratio", "Ratio"),
            ("incidents", "Incidents"),
        )
    ]
    rates = summary.loc[summary["expected"] > 0, ["expected", "alarms", "flags"]]
    return {
        "title": f"{count(len(incidents), 'incident')} in {len(summary):,} series",
        "assets": ["monitor.js", "monitor.css"],
        "tiles": _tiles(summary, incidents, len(flagged)),
        "off_rate": len(flagged),
        "problems": problems(summary),
        "packed": packed,
        "data": {
            "listing": {
                "units": summary.index.tolist(),
                "columns": [*columns, notes_column(summary)],
            },
            "drawn": drawn,
            "incidents": _listed(incidents.head(_MOST_LISTED), summary),
            "rates": [
                [unit, round(x, 2), y, "too_" in flags] for unit, x, y, flags in rates.itertuples()
            ],
        },
    }


def _tiles(summary: pd.DataFrame, incidents: pd.DataFrame, flagged: int) -> list[Tile]:
    alarms, expected = summary["alarms"].sum(), summary["expected"].sum()
    watched = int((summary["expected"] > 0).sum())
    rarest = Tile("Rarest incident", "None", "")
    for row in incidents.dropna(subset="return_period").nlargest(1, "return_period").itertuples():
        rarest = Tile(
            "Rarest incident: once in",
            rarity_text(row.return_period, row.at_least),
            row.unit,
            row.unit,
        )
    return [
        Tile("Alarms", f"{alarms:,}", f"in {summary['n'].sum():,} values"),
        Tile(
            "Observed over expected",
            format_number(alarms / expected if expected else None, 3),
            f"{format_number(expected, 3)} were expected",
        ),
        Tile("Series near their rate", f"{watched - flagged:,}", f"of {watched:,} with levels"),
        rarest,
    ]


def _listed(incidents: pd.DataFrame, summary: pd.DataFrame) -> list[dict[str, Any]]:
    return [
        {"unit": row.unit, "start": row.start, "end": row.end, "ongoing": row.ongoing}
        | {
            key: format_quantity(getattr(row, key), summary.at[row.unit, "units"])
            for key in ("peak", "level")
        }
        | {
            "rarity": rarity_text(row.return_period, row.at_least),
            "went": row.direction if pd.notna(row.direction) else "",
        }
        for row in incidents.itertuples()
    ]


def _points(
    folder: ResultFolder, summary: pd.DataFrame, incidents: Mapping[str, pd.DataFrame], sign: int
) -> dict[str, dict[str, Any]]:
    """Each series as columns: all its rows, or those that show its outline and its incidents."""
    room = min(_POINTS // max(len(incidents), 1), _POINTS_EACH)
    kept: dict[str, list[np.ndarray]] = {unit: [np.zeros((0, 5))] for unit in incidents}
    strides = {unit: -(-int(summary.at[unit, "n"]) // room) for unit in incidents}
    for unit, rows in _row_groups(folder, set(incidents)):
        chosen = _outline(rows, 1 if strides[unit] == 1 else 3 * strides[unit], sign)
        for incident in incidents[unit].head(_CLOSE_UPS).itertuples():
            start, end = np.searchsorted(rows[:, 0], [incident.start, incident.end + 1])
            if start < end:
                each = max(room // (3 * _CLOSE_UPS), 8)
                near = np.arange(max(start - each // 2, 0), min(end + each // 2, len(rows)))
                chosen = np.union1d(
                    chosen, near[_outline(rows[near], len(near) // (2 * each) * 2, sign)]
                )
        kept[unit].append(rows[chosen])
    found = {}
    for unit, parts in kept.items():
        rows = np.concatenate(parts)
        times, values, levels, alarms, lower = rows[np.argsort(rows[:, 0], kind="stable")].T
        found[unit] = {
            "steps": np.diff(times.astype(np.int64), prepend=0).tolist(),
            "values": _rounded(values, _digits(values)),
            "levels": _rounded(levels, _digits(values)),
            "alarms": np.flatnonzero(alarms).tolist(),
            "lower": [] if np.isnan(lower).all() else _rounded(lower, _digits(values)),
            "thinned": strides[unit] > 1,
        }
    return found


def _row_groups(folder: ResultFolder, units: set[str]) -> Iterator[tuple[str, np.ndarray]]:
    """The milliseconds, values, levels, alarms and lower levels of these series, by row group."""
    for name in folder.unit_files("levels"):
        with folder.reading(name), folder.open(name) as stream:
            file = pq.ParquetFile(stream, page_checksum_verification=True)
            for group in range(file.num_row_groups):
                known = file.metadata.row_group(group).column(0).statistics
                unit = known.min if known.has_min_max else file.read_row_group(group)[0][0].as_py()
                if unit in units:
                    own = file.read_row_group(group, [*_COLUMNS, "lower_level"])
                    lower = (
                        own["lower_level"]
                        if own.num_columns > len(_COLUMNS)
                        else [np.nan] * len(own)
                    )
                    times = own["time"].cast("int64").to_numpy() // 1000
                    rows = np.column_stack([times, *own.columns[1:4], lower])
                    yield unit, rows[np.isfinite(rows[:, 1])]


def _outline(rows: np.ndarray, stride: int, sign: int) -> np.ndarray:
    """Of every `stride` rows, the least extreme, and the most extreme alarm or else value."""
    if stride <= 2 or not len(rows):
        return np.arange(len(rows))
    values = sign * rows[:, 1]
    ranks = values + rows[:, 3] * 2 * np.ptp(values)
    blocks = np.pad(ranks, (0, -len(rows) % stride), mode="edge").reshape(-1, stride)
    starts = np.arange(0, len(rows), stride)
    return np.union1d(starts + blocks.argmin(axis=1), starts + blocks.argmax(axis=1))


def _rounded(numbers: np.ndarray, digits: int) -> list[float | None]:
    return [float(f"{x:.{digits}g}") if math.isfinite(x) else None for x in numbers.tolist()]


def _digits(values: np.ndarray) -> int:
    """Three, or more where the series varies little beside its size."""
    spread = np.std(values) if len(values) else 0
    return 3 + (int(np.clip(np.log10(1 + abs(np.median(values)) / spread), 0, 9)) if spread else 0)
