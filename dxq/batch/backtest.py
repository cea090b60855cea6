"""`dxq backtest`: levels from one part of each unit's record, judged on another."""

import math
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from dxq.batch.cache import Sampler, Unit
from dxq.batch.intake import Intake, take_in
from dxq.batch.pooling import Pool, learn
from dxq.batch.progress import Progress
from dxq.batch.run import Run
from dxq.engine.bag import DIED
from dxq.errors import Unusable, UsageError, describe
from dxq.panel import Panel
from dxq.selection.fitter import Fitter
from dxq.selection.units import answer_units
from dxq.series import Series
from dxq.settings.base import chosen
from dxq.settings.job import Job
from dxq.settings.running import Inputs
from dxq.settings.simulation import BacktestOptions
from dxq.settings.stations import StationSplit
from dxq.stats import quantile_score
from dxq.store import schema
from dxq.store.names import day_number
from dxq.store.storage import digest, locate

Row = dict[str, Any]

BASELINE = "qs"
ROTATIONS = 4
_TOP_COUNT = 200
_FORWARD_YEARS = 30
_COUNTS = ("n_train", "n_test", "promised", "exceedances", "expected_years", "exceeded_years")


@dataclass(frozen=True)
class Split:
    """Which part of a record trains: every fourth year, or the part before the test."""

    fitter: Fitter
    rotation: int | None = None  # the first of the years that train, from 0; None to go forward
    test_from: int | None = None  # by default, the later half tests
    needs: StationSplit | None = None

    def __call__(self, series: Series) -> Series:
        """The training part."""
        return self.parts(series)[0]

    def parts(self, series: Series) -> tuple[Series, Series]:
        """The training and the test part. Raises Unusable."""
        series = self.fitter.chosen(Panel.of(series)).series()
        usable = np.flatnonzero(series.usable())
        if series.skip or not usable.size:
            raise Unusable(series.skip or "no usable values")
        if self.rotation is None and self.test_from is None:
            trains = np.arange(len(series.values)) < usable[usable.size // 2]
        elif not series.dated:
            raise Unusable("a split by years needs dates: give --time-column")
        elif self.rotation is None:
            trains = series.years() < (self.test_from or 0)
        else:
            years = series.years()
            trains = np.isin(years, np.unique(years[usable])[self.rotation :: ROTATIONS])
        if self.needs:
            self._check(self.needs, series.years()[usable], trains[usable])
        if trains[usable].all() or not trains[usable].any():
            raise Unusable(f"there are no values to {'test' if trains[usable[0]] else 'train'} on")
        return series.take(trains), series.take(~trains)

    def _check(self, needs: StationSplit, years: np.ndarray, trains: np.ndarray) -> None:
        least, kind = needs.backtest_years, "years with values"
        if self.rotation is None:
            years, kind = years[trains], "years to train on"
            least = least if "backtest_years" in needs.model_fields_set else _FORWARD_YEARS
        if (count := np.unique(years).size) < least:
            raise Unusable(f"the backtest needs {least} {kind} and has {count} (--backtest-years)")
        # The first split decides, so that a station takes part in all four or in none.
        if not self.rotation and (count := int(trains.sum())) < needs.backtest_size:
            raise Unusable(
                f"the backtest needs {needs.backtest_size} training values and has {count} "
                "(--backtest-size)"
            )


def splits_of(job: Job, fitter: Fitter) -> list[Split]:
    """None for flow days, each of which is tested on the next."""
    if BacktestOptions not in job:
        return []
    options, needs = job[BacktestOptions], job[StationSplit] if job.source == "ghcn" else None
    if options.test_from or (options.split or ("years" if needs else "forward")) == "forward":
        return [Split(fitter, None, options.test_from, needs)]
    return [Split(fitter, rotation, None, needs) for rotation in range(ROTATIONS)]


class Score(NamedTuple):
    """How one selector's level did on one unit: its row, and the same by year of the test."""

    row: Row
    years: np.ndarray  # a single 0 if there are no dates
    measures: dict[str, np.ndarray]  # the last four of `_COUNTS`, and the summed `loss`


def score_split(fitter: Fitter, pool: Pool, train: Series, test: Series) -> list[Score]:
    """Answer from `train` as a sweep would, and score the answers on `test`. Raises Unusable."""
    tests = {name: part.take(part.usable()) for name, part in _parts(fitter, test).items()}
    tests = {name: part for name, part in tests.items() if len(part.values)}
    if not tests:
        raise Unusable("there are no values to test on")
    if fitter.design.trend and test.dated:  # each year is judged by its own level
        at = np.unique(np.concatenate([part.years() for part in tests.values()])).tolist()
        fitter = replace(fitter, design=fitter.design.model_copy(update={"at": tuple(at)}))
    summary = answer_units(fitter, [train], pool)[0].summary
    if summary["status"][0] != "ok":
        raise Unusable(f"in the training part: {summary['message'][0]}")
    answers: dict[str | None, dict[float, list[Row]]] = {}
    for cells in zip(*summary.values(), strict=True):
        row = dict(zip(summary, cells, strict=True))
        answers.setdefault(row.get("duration"), {}).setdefault(row["p"], []).append(row)

    question, scores = fitter.question, list[Score]()
    asked = max(len(question.p) + len(question.return_period), 1)
    trains, whole = _parts(fitter, train), _parts(fitter, test)
    for place, duration in enumerate(fitter.durations):
        if duration not in tests or duration not in answers:
            continue
        facts = _sizes(trains[duration], question.tail) | {"duration": duration}
        for target, (p, rows) in enumerate(answers[duration].items(), place * asked):
            t = 1 - p if question.tail == "upper" else min(p, 1 - p)
            # A return period counts time, in which the test may have more wet days or events.
            if train.per_period and (duration or (question.return_period and p not in question.p)):
                t = min(t * _rate(trains[duration]) / _rate(whole[duration]), 1.0)
            scores += _score_target(rows, tests[duration], t, facts | {"target": target})
    return scores


def _parts(fitter: Fitter, series: Series) -> dict[str | None, Series]:
    """The events of each duration that has any."""
    parts: dict[str | None, Series] = {}
    for duration in fitter.durations:
        with suppress(Unusable):
            parts[duration] = fitter.events(series, duration)
    return parts


def _rate(series: Series) -> float:
    """Usable values per period."""
    share = np.count_nonzero(series.usable()) / np.count_nonzero(~np.isnan(series.values))
    return (series.per_period or 1.0) * share


def _sizes(train: Series, tail: str) -> Row:
    """What makes the losses of units comparable."""
    values = train.values[train.usable()] * (1 if tail == "upper" else -1)
    deviation, median = float(values.std()), float(np.median(np.sort(values)[-_TOP_COUNT:]))
    # Where zero is only a mark on the scale, as in °C, a median near it would outweigh other units.
    is_size = median > (deviation if values.min() < 0 else 0)
    sizes = {"top_median": median if is_size else math.nan, "deviation": deviation}
    return {**sizes, "n_train": values.size}


def _score_target(answers: Sequence[Row], test: Series, t: float, facts: Row) -> Iterator[Score]:
    """`answers` are the summary's rows: one for each selector, and with a trend for each year."""
    by_year = test.dated and test.period == "year"
    labels = test.years() if by_year else np.zeros(len(test.values), np.int64)
    years, starts, counts = np.unique(labels, return_index=True, return_counts=True)
    expected = {"promised": t * counts, "expected_years": 1 - (1 - t) ** counts}
    estimates: dict[str, dict[int | None, float]] = {}
    for answer in answers:
        estimates.setdefault(answer["selector"], {})[answer.get("at")] = answer["estimate"]
    sign = 1 if answers[0]["tail"] == "upper" else -1
    same = {key: answers[0][key] for key in ("unit", "status", "p", "return_period", "units")}
    for selector, own in estimates.items():
        levels = np.array([own.get(year, own.get(None)) for year in years], float).repeat(counts)
        if np.isnan(levels).any():
            continue
        values, turned = sign * test.values, sign * levels
        exceedances = np.add.reduceat(values > turned, starts, dtype=np.int64)
        measures = {**expected, "exceedances": exceedances, "exceeded_years": exceedances > 0}
        row = {name: each.sum().item() for name, each in measures.items()}
        row |= {} if by_year else {"expected_years": None, "exceeded_years": None}
        measures["loss"] = np.add.reduceat(quantile_score(values, turned, t), starts) / t
        row |= {
            "selector": selector,
            "level": float(levels.mean() if len(own) > 1 else levels[0]),
            "n_test": values.size,
            "loss": float(measures["loss"].sum()) / values.size,
        }
        yield Score({**same, **facts, **row, "message": ""}, years, measures)


def join_splits(scores: Iterable[Score]) -> list[Score]:
    """One unit's scores, with counts summed over the splits and the rest averaged."""
    groups: dict[tuple[int, str], list[Score]] = {}
    for score in scores:
        groups.setdefault((score.row["target"], score.row["selector"]), []).append(score)
    joined = []
    for group in groups.values():
        row = group[0].row | {"splits": len(group)}
        for name in (*_COUNTS, "p", "return_period", "level", "loss", "top_median", "deviation"):
            each = [score.row[name] for score in group]
            if None not in each and (name in _COUNTS or len(set(each)) > 1):
                row[name] = sum(each) if name in _COUNTS else sum(each) / len(each)
        years, places = np.unique(np.concatenate([s.years for s in group]), return_inverse=True)
        measures = {
            name: np.bincount(places, np.concatenate([score.measures[name] for score in group]))
            for name in group[0].measures
        }
        joined.append(Score(row, years, measures))
    return joined


def summarise(scores: Iterable[Score]) -> Iterator[Row]:
    """A row for each target and selector, over all units.

    Losses are made comparable by each unit's `top_median`. If any unit has none, all go by their
    `deviation`.
    """
    groups: dict[int, dict[str, list[Score]]] = {}
    for score in sorted(scores, key=lambda score: (score.row["target"], score.row["unit"])):
        own = groups.setdefault(score.row["target"], {})
        own.setdefault(score.row["selector"], []).append(score)
    for target, selectors in groups.items():
        baseline = {score.row["unit"]: score for score in selectors.get(BASELINE, [])}
        has_median = not any(math.isnan(score.row["top_median"]) for score in baseline.values())
        size = "top_median" if has_median else "deviation"
        for selector, group in selectors.items():
            rows = [score.row for score in group]
            total: Row = {"target": target, "selector": selector, "n_units": len(group)}
            for name in ("p", "return_period", "duration"):
                total[name] = rows[0][name] if len({row[name] for row in rows}) == 1 else None
            total |= _counted(group, "exceedances", "promised", "exceedance_ratio")
            if dated := [score for score in group if score.row["expected_years"] is not None]:
                total |= _counted(dated, "exceeded_years", "expected_years", "year_ratio")
            if paired := [score for score in group if score.row["unit"] in baseline]:
                losses = _losses(paired, size)
                others = _losses([baseline[score.row["unit"]] for score in paired], size)
                ratio, error = ratio_of_sums(losses, others, [score.years for score in paired])
                # One unit's years do not show the sampling error of its level.
                error = error if len(paired) > 1 else math.nan
                total |= {"relative_loss": ratio, "relative_loss_se": error}
            yield total


def _losses(scores: Sequence[Score], size: str) -> list[np.ndarray]:
    return [score.measures["loss"] / (score.row["n_test"] * score.row[size]) for score in scores]


def _counted(scores: Sequence[Score], seen: str, expected: str, name: str) -> Row:
    above, below = ([score.measures[key] for score in scores] for key in (seen, expected))
    ratio, error = ratio_of_sums(above, below, [score.years for score in scores])
    count, nominal = (sum(score.row[key] for score in scores) for key in (seen, expected))
    # A few units cannot show their own scatter, but a count is never surer than a Poisson one.
    repeats = max(scores[0].row["splits"] - 1, 1)  # how often each value is tested
    least = math.sqrt(max(count, 1) * repeats) / nominal
    return {seen: count, expected: nominal, name: ratio, f"{name}_se": float(np.fmax(error, least))}


def ratio_of_sums(
    above: Sequence[np.ndarray], below: Sequence[np.ndarray], years: Sequence[np.ndarray]
) -> tuple[float, float]:
    """The ratio of sums over units and their years, and its standard error by the delta method.

    A unit's years share its level, and a year's units share its weather. So the variance is that
    between units plus that between years, less the part that is in both: two-way clustering.
    """
    tops, bottoms = np.concatenate(above), np.concatenate(below)
    if not bottoms.sum():
        return math.nan, math.nan
    ratio = float(tops.sum() / bottoms.sum())
    misses = (tops - ratio * bottoms) / bottoms.sum()
    units = np.arange(len(years)).repeat([len(each) for each in years])
    places = np.unique(np.concatenate(years), return_inverse=True)[1]
    by_unit, by_year, by_both = (
        sums.size * sums.var(ddof=1) if sums.size > 1 else math.nan
        for sums in (np.bincount(units, misses), np.bincount(places, misses), misses)
    )
    return ratio, math.sqrt(np.fmax.reduce([by_unit, by_year, by_unit + by_year - by_both]))


_Outcome = tuple[list[Row], list[Score]]  # a unit's rows by split, and its joined scores


@dataclass(frozen=True)
class _Trial:
    """Runs on a worker. With no split, a unit trains and the next day tests."""

    sampler: Sampler
    fitter: Fitter
    splits: Sequence[Split]
    pools: Sequence[Pool]  # one for each split

    def __call__(self, task: tuple[Unit, Unit | None]) -> _Outcome:
        unit, next_day = task
        try:
            series = self.sampler.series(unit)
            if series is None:
                return [], []
            if series.skip:
                raise Unusable(series.skip)
            parts = [split.parts(series) for split in self.splits]
            rows, scores = [], []
            for place, (train, test) in enumerate(parts or [(series, self._day(next_day))]):
                own = score_split(self.fitter, self.pools[place], train, test)
                rows += [score.row | {"split": place} for score in own]
                scores += own
            if not scores:
                raise Unusable("no duration has values both to train and to test on")
            return rows, join_splits(scores)
        except Unusable as reason:
            return _unscored(unit.name, "skipped", str(reason))
        except Exception as error:
            return _unscored(unit.name, "failed", describe(error))

    def _day(self, unit: Unit | None) -> Series:
        series = self.sampler.series(unit) if unit else None
        if series is None or series.skip:
            raise Unusable("there is no next day to test on")
        return series


def _unscored(unit: str, status: str, message: str) -> _Outcome:
    return [{"unit": unit, "status": status, "message": message}], []


def run_backtest(job: Job, progress: Progress) -> Run:
    fitter = Fitter.of(job)
    if fitter.design.at:
        raise UsageError("a backtest judges each year by its own level: leave out --at")
    splits = splits_of(job, fitter)
    # Unlike a sweep, a backtest does not add to its folder, so other paths are another question.
    identity = {**fitter.identity, "paths": digest(sorted(map(locate, job[Inputs].paths)))}
    for group in (BacktestOptions, StationSplit):
        identity |= chosen(job[group]) if group in job else {}
    with take_in(job, progress, identity) as intake:
        workspace = intake.workspace
        learnt = [learn(intake, fitter, split) for split in splits]
        learnt = learnt or [learn(intake, fitter)]
        priors = [pool and {**pool, "units": units} for pool, units in learnt]
        workspace.record |= {"prior": priors[0], "priors": priors}
        trial = _Trial(intake.sampler, fitter, splits, [pool for pool, _ in learnt])
        rows, scores = _run_trials(intake, trial)
        statuses = list({row["unit"]: row["status"] for row in rows}.values())
        workspace.record["counts"] = {status: statuses.count(status) for status in schema.STATUSES}
        units = [*(score.row for score in scores), *(row for row in rows if row["status"] != "ok")]
        tables = {
            "backtest_splits": (_by_unit(rows), schema.BACKTEST_SPLITS),
            "backtest_units": (_by_unit(units), schema.BACKTEST_UNITS),
            "backtest": (list(summarise(scores)), schema.BACKTEST),
        }
        for name, (own, columns) in tables.items():
            workspace.folder.write_parquet(f"{name}.parquet", pa.Table.from_pylist(own, columns))
    return Run(workspace.folder.url, failed=statuses.count("failed"))


def _by_unit(rows: list[Row]) -> list[Row]:
    return sorted(rows, key=lambda row: row["unit"])


def _run_trials(intake: Intake, trial: _Trial) -> _Outcome:
    failed = intake.failed
    outcomes = [_unscored(unit, "failed", message) for unit, message in failed.items()]
    units = (unit for unit in intake.units if unit.name not in failed)
    tasks = ((unit, None) for unit in units) if trial.splits else _with_next_days(list(units))
    total = len(intake.units)
    for _, outcome in intake.runner.stage(
        "testing",
        trial,
        intake.runner.partitions(tasks, total),
        total,
        if_deadly=lambda task: _unscored(task[0].name, "failed", DIED),
    ):
        outcomes.append(outcome)
    return (
        [row for rows, _ in outcomes for row in rows],
        [score for _, scores in outcomes for score in scores],
    )


def _with_next_days(units: list[Unit]) -> Iterator[tuple[Unit, Unit | None]]:
    by_day = {day: unit for unit in units if (day := day_number(unit.name))}
    for (calendar, number), unit in by_day.items():
        yield unit, by_day.get((calendar, number + 1))
