"""`exceedances/`: the seconds of each day that exceeded the calibrated level of earlier days."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from dxq.batch.progress import log
from dxq.batch.stages import Runner
from dxq.store import names, schema
from dxq.store.folder import ResultFolder
from dxq.store.manifest import Written, is_current
from dxq.store.names import day_number
from dxq.store.storage import digest

# A day observed for less than this shows too little of the daily cycle to set a level.
_ENOUGH_COVERAGE = 0.5
_DAYS_BACK = 7
_COLUMNS = ["unit", "selector", "estimate", "p", "return_period", "tail", "coverage"]

Row = dict[str, Any]


class _Day(NamedTuple):
    name: str
    levels: list[Row]
    made_from: str
    listed: Written | None  # its file, with what that was made from and its number of rows


@dataclass(frozen=True)
class _Watch:
    """Runs on a worker."""

    folder: ResultFolder

    def __call__(self, day: _Day) -> Written:
        name, listed = _file(day.name), day.listed
        if listed and is_current(self.folder, name, listed, [day.made_from, listed.made_from[1]]):
            return listed
        series = self.folder.read_parquet(names.unit_file("series", day.name))
        seconds, volumes = (series[key].to_numpy() for key in ("second", "bytes"))
        alarms = [one for level in day.levels for one in _over(day.name, seconds, volumes, level)]
        columns = {key: [alarm[key] for alarm in alarms] for key in schema.EXCEEDANCES.names}
        rows = schema.to_table(columns, schema.EXCEEDANCES)
        return Written(self.folder.write_parquet(name, rows), [day.made_from, len(rows)])


def _over(unit: str, seconds: np.ndarray, volumes: np.ndarray, level: Row) -> Iterator[Row]:
    exceeds = np.greater if level["tail"] == "upper" else np.less
    same = {**level, "unit": unit, "level": level["estimate"], "level_from": level["unit"]}
    for place in np.flatnonzero(exceeds(volumes, level["estimate"])):
        yield {**same, "second": seconds[place], "bytes": volumes[place]}


def write_alarms(runner: Runner) -> dict[str, Any]:
    """Bring each day's exceedances up to date with summary.parquet, and count them for run.json."""
    folder, manifest = runner.workspace.folder, runner.workspace.manifest
    days = [
        _Day(name, levels, digest([levels, series.checksum]), manifest.file(_file(name)))
        for name, levels in _days_with_levels(folder)
        if (series := manifest.file(names.unit_file("series", name)))
    ]
    total, updated = 0, {}
    partitions = runner.partitions(days, len(days))
    for day, listed in runner.stage("alarms", _Watch(folder), partitions, len(days)):
        manifest.add_file(_file(day.name), *listed)
        total += (count := listed.made_from[1])
        if count and listed != day.listed:
            updated[day.name] = count
            log.debug(
                f"{day.name}: {count}", extra={"event": "alarms", "unit": day.name, "count": count}
            )
    return {"alarms": total, "updated_alarms": dict(sorted(updated.items()))}


def _file(day: str) -> str:
    return names.unit_file("exceedances", day)


def _days_with_levels(folder: ResultFolder) -> Iterator[tuple[str, list[Row]]]:
    """Each day, with a level for each target from the days before it."""
    levels: dict[str, list[Row]] = {}
    for row in folder.table("summary").select(_COLUMNS).to_pylist():
        own = levels.setdefault(row["unit"], [])
        if row["selector"] == schema.HEADLINE:
            own.append(row)
    answered: dict[str, list[list[Row]]] = {}
    for (calendar, _), unit in sorted((day, unit) for unit in levels if (day := day_number(unit))):
        before = answered.setdefault(calendar, [])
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
