"""`exceedances/`: the seconds of each day that passed the calibrated level of earlier days."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from dxq.batch.answering import SEAL
from dxq.batch.digest import digest
from dxq.batch.progress import Progress, log
from dxq.batch.units import partition_units
from dxq.engine.bag import map_bag_or_stop
from dxq.engine.cluster import Engine
from dxq.store import names, schema
from dxq.store.folder import ResultFolder
from dxq.store.names import day_number

_MADE_FROM = "dxq.made_from"
# A day observed for less than this shows too little of the daily cycle to set a level.
_ENOUGH_COVERAGE = 0.5
_DAYS_BACK = 7
_COLUMNS = ["unit", "selector", "estimate", "p", "return_period", "tail", "coverage"]

Row = dict[str, Any]


@dataclass(frozen=True)
class _Watch:
    """Runs on a worker."""

    folder: ResultFolder

    def __call__(self, task: tuple[str, list[Row]]) -> tuple[int, bool]:
        """The day's number of alarms, and whether they were listed just now."""
        unit, levels = task
        name = names.unit_file("exceedances", unit)
        seal = self.folder.read_note(names.unit_file("summary", unit), SEAL)
        made_from = digest([levels, seal["values"], seal["sizes"]["series"]])
        saved = self.folder.read_note(name, _MADE_FROM)
        if saved and saved["digest"] == made_from:
            return saved["rows"], False
        series = self.folder.read_parquet(names.unit_file("series", unit))
        seconds, volumes = (
            np.from_dlpack(series[key].combine_chunks()) for key in ("second", "bytes")
        )
        alarms = [alarm for level in levels for alarm in _passing(unit, seconds, volumes, level)]
        columns = {key: [alarm[key] for alarm in alarms] for key in schema.EXCEEDANCES.names}
        rows = schema.to_table(columns, schema.EXCEEDANCES)
        note = {"digest": made_from, "rows": len(rows)}
        self.folder.write_parquet(name, rows, {_MADE_FROM: note})
        return len(rows), True


def _passing(unit: str, seconds: np.ndarray, volumes: np.ndarray, level: Row) -> Iterator[Row]:
    passes = np.greater if level["tail"] == "upper" else np.less
    same = {**level, "unit": unit, "level": level["estimate"], "level_from": level["unit"]}
    for place in np.flatnonzero(passes(volumes, level["estimate"])):
        yield {**same, "second": seconds[place], "bytes": volumes[place]}


def write_alarms(engine: Engine, folder: ResultFolder, progress: Progress) -> dict[str, Any]:
    """Bring each day's exceedances up to date with summary.parquet, and count them for run.json."""
    tasks = list(_days_with_levels(folder))
    total, updated = 0, {}
    with progress.stage("alarms", len(tasks)) as advance:
        partitions = partition_units(tasks, len(tasks), engine)
        watched = map_bag_or_stop(
            engine, _Watch(folder), partitions, lambda task: f"the alarms of {task[0]}"
        )
        for (unit, _), (count, is_new) in watched:
            total += count
            if count and is_new:
                updated[unit] = count
                log.debug(
                    f"{unit}: {count}", extra={"event": "alarms", "unit": unit, "count": count}
                )
            advance(1)
    return {"alarms": total, "updated_alarms": dict(sorted(updated.items()))}


def _days_with_levels(folder: ResultFolder) -> Iterator[tuple[str, list[Row]]]:
    """Each day that has a series, with a level for each target from the days before it."""
    levels: dict[str, list[Row]] = {}
    for row in folder.table("summary").select(_COLUMNS).to_pylist():
        own = levels.setdefault(row["unit"], [])
        if row["selector"] == schema.HEADLINE:
            own.append(row)
    with_series = set(folder.unit_files("series"))
    answered: dict[str, list[list[Row]]] = {}
    for (calendar, _), unit in sorted((day, unit) for unit in levels if (day := day_number(unit))):
        before = answered.setdefault(calendar, [])
        if names.unit_file("series", unit) in with_series:
            yield unit, _middle_levels(before[-_DAYS_BACK:])
        if levels[unit]:
            before.append(levels[unit])


def _middle_levels(days: list[list[Row]]) -> list[Row]:
    """The median day's level, so that one day's attack does not hide the next day's."""
    full = [day for day in days if day[0]["coverage"] >= _ENOUGH_COVERAGE]
    return [
        sorted(rows, key=lambda row: row["estimate"])[(len(rows) - 1) // 2]
        for rows in zip(*(full or days), strict=True)
    ]
