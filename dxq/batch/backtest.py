"""`dxq backtest`: levels from one part of each unit's data, judged on another."""

from collections.abc import Callable, Iterator
from dataclasses import asdict, dataclass, fields, replace
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa

from dxq.batch.api import Run
from dxq.batch.cache import Sampler, Unit
from dxq.batch.intake import Intake, partition_units, take_in
from dxq.batch.pooling import Pool, learn
from dxq.batch.progress import Progress
from dxq.engine.bag import DIED, Died, map_bag
from dxq.errors import Unusable, describe
from dxq.selection.fitter import Fitter
from dxq.series import Series
from dxq.settings.base import chosen
from dxq.settings.job import Job
from dxq.settings.question import Question
from dxq.settings.running import Inputs
from dxq.settings.sweep import StationSplit
from dxq.store import schema
from dxq.store.names import day_number
from dxq.store.storage import digest, locate
from dxq.study.backtest import UnitScore, score_unit, series_split, station_split, summarise

Row = dict[str, Any]
Split = Callable[[Series], np.ndarray]  # which of a sample's values train


@dataclass(frozen=True)
class _Trial:
    """Runs on a worker. With no split, a unit trains and the next day tests."""

    sampler: Sampler
    fitter: Fitter
    prior: Pool
    split: Split | None

    def __call__(self, task: tuple[Unit, Unit | None]) -> list[Row]:
        unit, next_day = task
        try:
            sample = self.sampler.series(unit)
            if sample is None:
                return []
            if sample.skip:
                raise Unusable(sample.skip)
            if self.split is None:
                return self._score(unit.name, sample, self._values_of(next_day))
            test = sample.values[~self.split(sample) & sample.usable()]
            return self._score(unit.name, _training_part(self.split, sample), test)
        except Unusable as reason:
            return [_unscored(unit.name, "skipped", str(reason))]
        except Exception as error:
            return [_unscored(unit.name, "failed", describe(error))]

    def _values_of(self, next_day: Unit | None) -> np.ndarray:
        sample = self.sampler.series(next_day) if next_day else None
        if sample is None or sample.skip:
            raise Unusable("there is no next day to test on")
        return sample.values

    def _score(self, unit: str, train: Series, test: np.ndarray) -> list[Row]:
        summary = self.fitter.answer(train, self.prior).summary
        if summary["status"][0] != "ok":
            raise Unusable(summary["message"][0])
        values = train.values[train.usable()]
        sign = 1 if self.fitter.question.tail == "upper" else -1
        rows = []
        size = len(schema.SELECTORS)
        for target, first in enumerate(range(0, len(summary["unit"]), size)):
            p, own = summary["p"][first], slice(first, first + size)
            t = 1 - p if sign > 0 else min(p, 1 - p)
            estimates = sign * np.array(summary["estimate"][own])
            levels = dict(zip(summary["selector"][own], estimates, strict=True))
            same = {"status": "ok", "message": "", "target": target, "units": train.units}
            same |= {"p": p, "return_period": summary["return_period"][first]}
            for score in score_unit(unit, sign * values, sign * test, t, levels):
                rows.append({**asdict(score), **same, "level": sign * score.level})
        return rows


def _unscored(unit: str, status: str, message: str) -> Row:
    return {"unit": unit, "status": status, "message": message}


def _training_part(split: Split, sample: Series) -> Series:
    # The training part keeps the whole record's rate of usable values.
    share = sample.usable().sum() / np.count_nonzero(~np.isnan(sample.values))
    rate = sample.per_period and sample.per_period * share
    return replace(sample.take(split(sample)), per_period=rate)


def _split_station(options: StationSplit, sample: Series) -> np.ndarray:
    years, usable = sample.years(), sample.usable()
    try:
        trains = station_split(years[usable], options.backtest_years, options.backtest_size)
    except Unusable as reason:
        raise Unusable(f"{reason} (see --backtest-years and --backtest-size)") from None
    return _spread(trains, usable)


def _split_series(min_size: int, sample: Series) -> np.ndarray:
    usable = sample.usable()
    return _spread(series_split(int(usable.sum()), min_size), usable)


def _spread(trains: np.ndarray, usable: np.ndarray) -> np.ndarray:
    whole = np.zeros(len(usable), bool)
    whole[usable] = trains
    return whole


def _split_of(job: Job) -> Split | None:
    if job.source == "ghcn":
        return partial(_split_station, job[StationSplit])
    return partial(_split_series, job[Question].min_size) if job.source == "series" else None


def run_backtest(job: Job, progress: Progress) -> Run:
    # Unlike a sweep, a backtest does not add to its folder, so other paths are another question.
    identity = {"paths": digest(sorted(map(locate, job[Inputs].paths)))}
    identity |= chosen(job[StationSplit]) if StationSplit in job else {}
    fitter = Fitter.of(job)
    with take_in(job, progress, fitter.identity | identity) as intake:
        workspace, split = intake.workspace, _split_of(job)
        part = partial(_training_part, split) if split else None
        prior, units = learn(intake, fitter, progress, part)
        workspace.record["prior"] = prior and {**prior, "units": units}
        with workspace.timed("testing"):
            rows = _run_trials(intake, _Trial(intake.sampler, fitter, prior, split), progress)
        statuses = list({row["unit"]: row["status"] for row in rows}.values())
        workspace.record["counts"] = {status: statuses.count(status) for status in schema.STATUSES}
        workspace.folder.write_parquet(
            "backtest_units.parquet", pa.Table.from_pylist(rows, schema.BACKTEST_UNITS)
        )
        workspace.folder.write_parquet(
            "backtest.parquet", pa.Table.from_pylist(list(_totals(rows)), schema.BACKTEST)
        )
    return Run(workspace.folder.url, failed=statuses.count("failed"))


def _run_trials(intake: Intake, trial: _Trial, progress: Progress) -> list[Row]:
    failed = intake.failed
    rows = [_unscored(unit, "failed", message) for unit, message in failed.items()]
    units = (unit for unit in intake.units if unit.name not in failed)
    tasks = ((unit, None) for unit in units) if trial.split else _with_next_days(list(units))
    total = len(intake.units)
    with progress.stage("testing", total) as advance:
        partitions = partition_units(tasks, total, intake.engine)
        for (unit, _), own in map_bag(intake.engine, trial, partitions):
            rows += [_unscored(unit.name, "failed", DIED)] if isinstance(own, Died) else own
            advance(1)
    return sorted(rows, key=lambda row: row["unit"])


def _with_next_days(units: list[Unit]) -> Iterator[tuple[Unit, Unit | None]]:
    by_day = {day: unit for unit in units if (day := day_number(unit.name))}
    for (calendar, number), unit in by_day.items():
        yield unit, by_day.get((calendar, number + 1))


def _totals(rows: list[Row]) -> Iterator[Row]:
    by_target: dict[int, list[Row]] = {}
    for row in rows:
        if row["status"] == "ok":
            by_target.setdefault(row["target"], []).append(row)
    for target, own in sorted(by_target.items()):
        shared = {key: _if_shared([row[key] for row in own]) for key in ("p", "return_period")}
        scores = (UnitScore(*(row[field.name] for field in fields(UnitScore))) for row in own)
        for total in summarise(scores):
            yield {**asdict(total), "target": target, **shared}


def _if_shared(values: list[float | None]) -> float | None:
    return values[0] if len(set(values)) == 1 else None
