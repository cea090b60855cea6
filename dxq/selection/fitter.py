"""All that a run, a backtest or `dxq.fit` knows of the statistics.

The methods that compute import their modules on use: only workers need wait for numba.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import asdict, dataclass, field, replace
from hashlib import blake2b
from typing import TYPE_CHECKING, Any, NamedTuple, Self, TypeVar

import numpy as np
import pyarrow as pa

from dxq import durations
from dxq.errors import Unusable, UsageError
from dxq.series import DAY, Series
from dxq.settings.base import chosen
from dxq.settings.job import Job
from dxq.settings.question import Design, Pooling, Question, Season
from dxq.stats import trend
from dxq.store import schema

if TYPE_CHECKING:
    from dxq.model import TailFit
    from dxq.selection.answers import Table
    from dxq.selection.fitting import Analysis, Pool
    from dxq.stats.posterior import Levels

_Fitted = TypeVar("_Fitted")

_YEARS_TO_DRIFT = 20
_CURVE_YEARS = 12


class _Evidence(NamedTuple):
    """What one duration of a unit tells the others. Each is None where it does not apply."""

    shape: Any
    annual: Any
    yearly: Any


class _Asked(NamedTuple):
    """One duration of a unit, all but solved."""

    analysis: "Analysis"  # its fit stands in the last year asked for
    stored: "TailFit"
    t: np.ndarray  # the targets' tail probabilities, then those of the plotted curves


@dataclass(frozen=True)
class UnitTables:
    """Lists by column. A skipped unit has one row of the summary, and the others are empty."""

    summary: "Table"
    scores: "Table"
    tails: "Table"


@dataclass(frozen=True)
class Fitter:
    question: Question = field(default_factory=Question)
    design: Design = field(default_factory=Design)
    season: Season = field(default_factory=Season)
    pool: bool | None = None  # None: only annual maxima, and the slope of a trend
    covariate: trend.Covariate | None = None  # by default, what the design names

    def __post_init__(self) -> None:
        if self.design.trend and self.covariate is None:
            from dxq.selection.covariate import read_covariate

            object.__setattr__(self, "covariate", read_covariate(self.design.trend))
        check_years(self.covariate, self.design.at)

    @classmethod
    def of(cls, job: Job) -> Self:
        asked, of_stations = job[Pooling].pool, job.source == "ghcn"
        return cls(
            job[Question],
            job[Design] if Design in job else Design(),
            job[Season] if Season in job and not of_stations else Season(),  # their reader's job
            True if asked is None and of_stations else asked,
        )

    @property
    def pools(self) -> bool | None:
        """Whether units learn from each other; None if only annual maxima would."""
        return True if self.pool is None and self.covariate else self.pool

    @property
    def identity(self) -> dict[str, Any]:
        """What the answers depend on, besides the reading options and the pool itself."""
        options = chosen(self.question) | chosen(self.design) | chosen(self.season)
        options |= self.question.model_dump(include={"min_size"}, exclude_unset=True)
        if self.covariate and self.covariate.years:  # its content matters, and not its path
            content = repr((self.covariate.years, self.covariate.values)).encode()
            options["trend"] = f"covariate {blake2b(content, digest_size=6).hexdigest()}"
        if self.covariate and self.pool is False:
            options["pool_slope"] = False
        return {**options, "pool": bool(self.pool)}

    def schemas(self, source_columns: Mapping[str, type]) -> dict[str, pa.Schema]:
        duration = [*schema.DURATION] * bool(self.design.duration)
        trends = self.covariate is not None
        summary = schema.summary_schema(source_columns)
        return {
            "summary": pa.schema([*summary, *duration, *[*schema.TREND] * trends]),
            "scores": pa.schema([*schema.SCORES, *duration]),
            "tails": pa.schema([*schema.TAILS, *duration, *[*schema.TREND_CURVE] * trends]),
        }

    def chosen(self, series: Series) -> Series:
        """The part in the chosen months and years."""
        if not (self.season.months or self.season.years):
            return series
        return series.within(self.season.season, self.season.year_span)

    def may_be_annual(self, series: Series) -> bool:
        """Whether what is fitted may be one value a year, as a duration's events can be."""
        return series.holds_annual_maxima or bool(self.design.duration)

    def parts(self, series: Series) -> Iterator[tuple[str | None, Series]]:
        """Each duration with its events, any trend left in. Raises Unusable."""
        for duration in self.design.duration or [None]:
            yield duration, self._events(*self._windows(self.chosen(series), duration), duration)

    def evidence(self, series: Series) -> Any:
        """What the unit tells the others; None if it has nothing to tell."""
        if not (self.pools or (self.pools is None and self.may_be_annual(series))):
            return None
        series, found = self.chosen(series), {}
        for duration in self.design.duration or [None]:
            with suppress(Unusable):
                if evidence := self._evidence(series, duration):
                    found[duration] = evidence
        return found or None

    def _evidence(self, series: Series, duration: str | None) -> _Evidence | None:
        from dxq.selection.fitting import fit_series
        from dxq.stats.annual import annual_evidence
        from dxq.stats.posterior import shape_evidence

        windows, size = self._windows(series, duration)
        yearly = self._yearly(windows) if self.covariate or _may_drift(windows) else None
        if self.covariate:
            with suppress(Unusable):  # a short record may yet take the slope of the others
                windows, _ = self._without_trend(windows, None, yearly)
        fit = fit_series(self._events(windows, size, duration), self.question)
        if fit.annual:
            return _Evidence(None, annual_evidence(fit.annual_sample()), yearly)
        shape = shape_evidence(fit.top, fit.n, fit.clustering) if self.pool else None
        return _Evidence(shape, None, yearly) if self.pools else None

    def learn(self, evidence: Sequence[Any], weight: float = 1.0) -> dict[str, Any] | None:
        """The pool, as JSON can hold it; None if the units are too few.

        `weight` is the share of the units that count as independent: neighbours share storms.
        """
        pools = {
            duration: self._learn(
                [each[duration] for each in evidence if duration in (each or ())], weight
            )
            for duration in self.design.duration or [None]
        }
        if not any(pools.values()):
            return None
        return {"durations": pools} if self.design.duration else pools[None]

    def _learn(self, evidence: Sequence[_Evidence], weight: float) -> dict[str, Any]:
        from dxq.stats.annual import learn_annual_pool
        from dxq.stats.pooling import learn_prior

        shapes, annual, yearly = (
            [each[kind] for each in evidence if each[kind] is not None] for kind in range(3)
        )
        prior = learn_prior(shapes, weight)
        pool = asdict(prior) if prior else {}
        pool["annual"] = learn_annual_pool(annual, weight)
        if self.covariate:
            pool["trend"] = trend.learn_trend(yearly, self.covariate)
        elif any(pool.values()):
            pool["drift"] = trend.drift(yearly)
        return {key: value for key, value in pool.items() if value not in (None, [])}

    def fit(self, series: Series, pool: "Pool" = None) -> list["TailFit"]:
        """A fit for each duration, or the one of the values themselves. Raises Unusable."""
        from dxq.selection.fitting import fit_series

        return [_with(fit, facts) for fit, facts in self._each(fit_series, series, pool)]

    def answer(self, series: Series, pool: "Pool" = None) -> UnitTables:
        """Every selector's answer to each target, with the fits."""
        return self.answer_together([series], pool)[0]

    def answer_together(self, many: Sequence[Series], pool: "Pool" = None) -> list[UnitTables]:
        """Each step is taken for all the series before the next, which is quicker."""
        from dxq.model import solve_together

        tables: dict[Series, UnitTables] = {}

        @contextmanager
        def or_skipped(series: Series) -> Iterator[None]:
            try:
                yield
            except Unusable as reason:
                tables[series] = UnitTables(self.skipped(series, str(reason)), {}, {})

        asked: dict[Series, list[_Asked]] = {}
        for series in many:
            with or_skipped(series):
                asked[series] = list(self._asked(series, pool))
        wanted = {one.analysis.fit: one.t for own in asked.values() for one in own}
        solved = solve_together(wanted, self.question.level)
        for series, own in asked.items():
            with or_skipped(series):
                tables[series] = self._tables(series, own, solved)
        return [tables[series] for series in many]

    def _asked(self, series: Series, pool: "Pool") -> Iterator[_Asked]:
        from dxq.selection.answers import curve_probabilities
        from dxq.selection.fitting import analyse

        for analysis, facts in self._each(analyse, series, pool):
            stored = _with(analysis.fit, facts).sketched(analysis.sample.fitted)
            if facts:
                fit = stored.at(self.design.at[-1]) if self.design.at else stored
                analysis = replace(analysis, fit=fit)
            curve_t = curve_probabilities(analysis.fit, analysis.targets)
            t = np.concatenate([[target.t for target in analysis.targets], curve_t])
            yield _Asked(analysis, stored, t)

    def _tables(
        self, series: Series, asked: Sequence[_Asked], solved: Mapping["TailFit", "Levels"]
    ) -> UnitTables:
        from dxq.selection import answers

        summaries, scores, tails = [], [], []
        for analysis, stored, t in asked:
            fit = analysis.fit
            levels = solved.get(fit) or fit.levels(t, self.question.level)
            summaries.append(
                answers.level_table(fit, self.question, self.design.at, analysis, levels)
            )
            scores.append(answers.scores_table(analysis))
            row = answers.tails_row(analysis, t[len(analysis.targets) :], levels)
            row |= stored.to_row() | self._curve(stored, t[:1])
            tails.append({name: [value] for name, value in row.items()})
        summary = answers.join_durations([one.stored for one in asked], summaries)
        return UnitTables(
            _with_attributes(summary, series), answers.join(scores), answers.join(tails)
        )

    def skipped(self, series: Series, reason: str) -> "Table":
        """The summary of a unit that has no answer."""
        row = {
            "unit": series.name,
            "status": "skipped",
            "message": "; ".join(dict.fromkeys([reason, *series.notes])),
            "n": int(np.count_nonzero(series.usable())),
            "tail": self.question.tail,
            "units": series.units,
            "flags": ",".join(series.flags),
        }
        return _with_attributes({name: [value] for name, value in row.items()}, series)

    def _each(
        self, fit: Callable[[Series, Question, "Pool"], _Fitted], series: Series, pool: "Pool"
    ) -> list[tuple[_Fitted, dict[str, Any]]]:
        """For each duration that can have one, the fit of its events and the facts to add to it."""
        series, found, faults = self.chosen(series), [], {}
        for duration in self.design.duration or [None]:
            own = pool["durations"][duration] if pool and duration else pool
            try:
                windows, size = self._windows(series, duration)
                facts: dict[str, Any] = {}
                if self.covariate:
                    windows, facts = self._without_trend(windows, own and own.get("trend"))
                elif drift := self._drift(windows, own):
                    windows = windows.noting(drift, flags=("drift",))
                if duration:
                    facts |= {"duration": duration, "growth": self._growth(series)}
                found.append(
                    (fit(self._events(windows, size, duration), self.question, own), facts)
                )
            except Unusable as reason:
                faults[duration] = reason
        if not found:
            raise next(iter(faults.values()))
        for _, facts in found if faults else ():
            facts["notes"] = [f"no level for {each}: {why}" for each, why in faults.items()]
        return found

    @property
    def _sign(self) -> float:
        return 1.0 if self.question.tail == "upper" else -1.0

    def _growth(self, series: Series) -> int:
        if self.design.aggregate == "mean":
            return -int(self._sign)
        least, most = np.fmin.reduce(series.values), np.fmax.reduce(series.values)
        return int(trend.never_negative(least, most))

    def _windows(self, series: Series, duration: str | None) -> tuple[Series, int]:
        if series.skip:
            raise Unusable(series.skip)
        if not duration:
            return series, 1
        return durations.totals(series, duration, self.design.aggregate)

    def _events(self, windows: Series, size: int, duration: str | None) -> Series:
        if not duration:
            return windows
        from dxq.selection.fitting import named_methods

        yearly = bool(named_methods(self.question))
        events = durations.events(windows, size, self._sign, self.question.min_size, yearly)
        if events.annual:
            events = events.noting("each year's most extreme window was fitted")
        return events

    def _yearly(self, series: Series) -> trend.Extremes:
        if not series.dated:
            raise Unusable("a trend needs dates: give --time-column")
        if np.isinf(series.values).any():
            raise Unusable("a value is infinite; remove such values or mark them as missing")
        years, annual = series.years(), self.may_be_annual(series)
        return trend.yearly_extremes(series.values, years, self._sign, series.units, annual)

    def _drift(self, series: Series, pool: "Pool") -> str:
        """A note on the drift of all the units if they were pooled, else of this one."""
        if pool:
            drift, opening = pool.get("drift"), "taken together, "
        else:
            drift, opening = _may_drift(series) and trend.drift([self._yearly(series)]), ""
        return opening + trend.describe_drift(drift, series.units) if drift else ""

    def _without_trend(
        self, series: Series, pool: "Pool", yearly: trend.Extremes | None = None
    ) -> tuple[Series, dict[str, Any]]:
        assert self.covariate
        yearly, usable = yearly or self._yearly(series), series.usable()
        if not usable.any():
            raise Unusable("no usable values")
        seen = np.flatnonzero(~np.isnan(series.values))
        series = series.take(slice(seen[0], seen[-1] + 1))
        line, years = trend.fit_trend(yearly, self.covariate, pool), series.years()
        values = series.values[series.usable()]
        facts = {
            "trend": line,
            "covariate": self.covariate,
            "years": (int(years[0]), int(years[-1])),
            "year": int(years[-1]),
            "minimum": float(values.min()),
            "maximum": float(values.max()),
        }
        return replace(series, values=line.remove(series.values, self.covariate.at(years))), facts

    def _curve(self, fit: "TailFit", t: np.ndarray) -> dict[str, Any]:
        """The calibrated level over the years of the record and those asked for."""
        if not fit.covariate:
            return {}
        ends = (*fit.years, *self.design.at)
        years = np.unique(np.linspace(min(ends), max(ends), _CURVE_YEARS).round()).astype(int)
        years = years[np.isin(years, fit.covariate.years or years)].tolist()
        levels = [fit.sign * float(fit.at(year).levels(t).calibrated[0]) for year in years]
        return {"trend_years": years, "trend_levels": levels}


def check_years(covariate: trend.Covariate | None, years: Sequence[int]) -> None:
    """Refuse years that no unit could be answered for."""
    try:
        if covariate and years:
            covariate.at(years)
    except Unusable as reason:
        raise UsageError(str(reason)) from None


def _may_drift(series: Series) -> bool:
    if series.times is None or not series.dated or not len(series.times):
        return False
    return bool(series.times[-1] - series.times[0] > _YEARS_TO_DRIFT * 360 * DAY)


def _with(fit: "TailFit", facts: Mapping[str, Any]) -> "TailFit":
    if not facts:
        return fit
    return replace(fit, **{**facts, "notes": (*facts.get("notes", ()), *fit.notes)})


def _with_attributes(summary: "Table", series: Series) -> "Table":
    rows = len(summary["unit"])
    return summary | {name: [value] * rows for name, value in series.attributes.items()}
