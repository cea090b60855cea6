"""Seasons, durations, trends and pooling around a fit: the steps that every source's panels take.

The methods that compute import their modules on use: only workers need wait for numba.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from hashlib import blake2b
from typing import TYPE_CHECKING, Any, Self

import numpy as np
from numpy.typing import NDArray

from dxq import durations
from dxq.errors import NoFit, Unusable, UsageError
from dxq.model import TailFit
from dxq.panel import Panel, Rows
from dxq.selection.pool import Evidence, Pool, Told, learn, spells
from dxq.series import DAY, Series
from dxq.settings.base import chosen
from dxq.settings.job import Job
from dxq.settings.question import Design, Pooling, Question, Season
from dxq.stats import trend
from dxq.timeline import within

if TYPE_CHECKING:
    from dxq.selection.contest import Analysis
    from dxq.selection.fitting import Sketch

_DAYS_TO_DRIFT = 20 * 360  # a shorter record is not tested for a drift
_FARTHEST_YEARS = 200  # from the record, at which a trend is still followed


@dataclass(slots=True)
class UnitFits:
    """A unit's fit for each duration that can have one, and why the others cannot."""

    fits: list[TailFit] = field(default_factory=list)
    faults: dict[str | None, NoFit] = field(default_factory=dict)
    analyses: list["Analysis"] = field(default_factory=list)  # one for each fit, if asked for

    @property
    def reason(self) -> str:
        return str(next(iter(self.faults.values())))


@dataclass
class _Windows:
    """One duration of a panel, with any trend taken out."""

    panel: Panel
    size: int
    facts: list[dict[str, Any]]  # further fields of each unit's fit
    faults: dict[int, NoFit] = field(default_factory=dict)
    yearly: trend.Extremes | None = None
    tells: Any = None  # by unit: whether its yearly extremes count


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

    @property
    def durations(self) -> Sequence[str | None]:
        return self.design.duration or (None,)

    def chosen(self, panel: Panel) -> Panel:
        """The part in the chosen months and years."""
        if not (self.season.months or self.season.years):
            return panel
        return within(panel, self.season.season, self.season.year_span)

    def may_be_annual(self, panel: Panel) -> bool:
        """Whether what is fitted may be one value a year, as a duration's events can be."""
        return bool(self.design.duration or panel.is_annual.any())

    def events(self, series: Series, duration: str | None) -> Series:
        """What would be fitted for one duration, with any trend left in. Raises Unusable."""
        panel, size = self._totals(self.chosen(Panel.of(series)), duration)
        return next(self._events(panel, size, duration))[1].series()

    def fit(
        self,
        panels: Sequence[Panel],
        pool: Pool = None,
        sketch: "Sketch" = "exact",
        selectors: Sequence[str] = (),
    ) -> list[UnitFits]:
        """For each unit of each panel. With `selectors`, the paper's contest is held too."""
        from dxq.selection.fitting import fit_panel

        units, samples = list[UnitFits](), []
        for whole in panels:
            rows, panel, faults = self._sound(whole)
            start, units = len(units), units + [UnitFits() for _ in range(len(whole))]
            for row, fault in faults.items():
                units[start + row].faults = dict.fromkeys(self.durations, fault)
            sound = [units[start + row] for row in rows.tolist()]
            for duration in self.durations if sound else ():
                own = pool["durations"][duration] if pool and duration else pool
                try:
                    windows = self._windows(panel, duration, own)
                except Unusable as reason:
                    for unit in sound:
                        unit.faults[duration] = NoFit(
                            str(reason), getattr(reason, "status", "not_fitted")
                        )
                    continue
                for some, events in self._events(
                    self._with_drift(windows, own), windows.size, duration
                ):
                    facts = [windows.facts[row] for row in some]
                    fits = fit_panel(events, self.question, own, facts, sketch)
                    for place, (row, fit) in enumerate(zip(some.tolist(), fits, strict=True)):
                        if isinstance(fit := windows.faults.get(row, fit), NoFit):
                            sound[row].faults[duration] = fit
                        elif selectors:
                            samples.append((sound[row], fit, events, place))
                        else:
                            sound[row].fits.append(fit)
        if samples:
            self._hold_contests(samples, selectors)
        for unit in units:
            for fit in unit.fits if unit.faults else ():
                lacking = (f"no level for {each}: {why}" for each, why in unit.faults.items())
                fit.notes = (*lacking, *fit.notes)
        return units

    def _hold_contests(
        self, samples: Sequence[tuple[UnitFits, TailFit, Panel, int]], selectors: Sequence[str]
    ) -> None:
        from dxq.block import FitBlock
        from dxq.selection.contest import hold_contest

        targets = FitBlock([fit for _, fit, _, _ in samples]).targets(self.question)
        for place, (unit, fit, events, row) in enumerate(samples):
            if place in targets.faults:
                unit.faults[fit.duration] = NoFit(targets.faults[place], "too_few", fit.n)
                continue
            unit.fits.append(fit)
            own = targets.of_fit(place)
            unit.analyses.append(hold_contest(fit, events, row, self.question, own, selectors))

    def evidence(self, panels: Sequence[Panel]) -> list[Evidence | None]:
        """What each unit of each panel tells the others; None if it has nothing to tell."""
        from dxq.block import tops_of
        from dxq.stats.annual import annual_evidence
        from dxq.stats.posterior import block_evidence

        found: list[Evidence | None] = []
        gauges, tails = [], []
        for whole in panels:
            start, found = len(found), found + [None] * len(whole)
            if self.pools is False or not (self.pools or self.may_be_annual(self.chosen(whole))):
                continue
            rows, panel, _ = self._sound(whole)
            units = [Evidence({}, own) for own in spells(panel, self.question.sign)]
            for row, duration, fit, yearly in self._telling(panel) if units else ():
                found[start + rows[row]] = unit = units[row]
                unit.durations[duration] = Told(None, None, yearly)
                if fit and fit.annual:
                    gauges.append((unit.durations, duration, fit.annual_sample()))
                elif fit:
                    tails.append((unit.durations, duration, fit))
        for (told, duration, _), own in zip(
            gauges, annual_evidence([g[2] for g in gauges]), strict=True
        ):
            told[duration] = told[duration]._replace(annual=own)
        shapes = block_evidence(tops_of([each[2] for each in tails])) if tails else ()
        for (told, duration, _), shape in zip(tails, shapes, strict=True):
            told[duration] = told[duration]._replace(shape=None if np.isnan(shape[0]) else shape)
        return found

    def _telling(
        self, panel: Panel
    ) -> Iterator[tuple[int, str | None, TailFit | None, trend.Extremes | None]]:
        """Each row and duration that tells something: its fit if its shape is pooled, its years."""
        from dxq.selection.fitting import fit_panel

        question = self.question.model_copy(update={"p": (), "return_period": ()})
        for duration in self.durations:
            try:  # a record too short for a slope of its own may yet take that of the others
                windows = self._windows(panel, duration, None, yearly=True)
            except Unusable:
                continue
            for some, events in self._events(windows.panel, windows.size, duration):
                if not (self.pools or events.is_annual.any()):
                    continue
                for row, fit in zip(some, fit_panel(events, question, sketch="none"), strict=True):
                    if isinstance(fit, TailFit):
                        tells = windows.yearly is not None and windows.tells[row]
                        yearly = windows.yearly.of_unit(row) if tells and windows.yearly else None
                        yield row, duration, fit if fit.annual or self.pool else None, yearly

    def learn(self, evidence: Sequence[Evidence | None]) -> dict[str, Any] | None:
        """The pool, as JSON can hold it; None if the units are too few."""
        return learn(list(filter(None, evidence)), self.durations, self.covariate)

    def _sound(self, whole: Panel) -> tuple[Rows, Panel, dict[int, NoFit]]:
        """The units that may have a fit, their chosen part, and the faults of the others."""
        from dxq.selection.fitting import plain_faults

        faults = plain_faults(panel := self.chosen(whole))
        rows = np.delete(np.arange(len(panel)), list(faults)) if faults else np.arange(len(panel))
        return rows, panel.take(rows), faults

    def _totals(self, panel: Panel, duration: str | None) -> tuple[Panel, int]:
        if panel.axis.skip:
            raise Unusable(panel.axis.skip)
        return durations.totals(panel, duration, self.design.aggregate) if duration else (panel, 1)

    def _events(
        self, windows: Panel, size: int, duration: str | None
    ) -> Iterator[tuple[Rows, Panel]]:
        if not duration:
            return iter([(np.arange(len(windows)), windows)])
        question = self.question
        return durations.events(
            windows, size, question.sign, question.min_size, bool(question.named)
        )

    def _windows(
        self, panel: Panel, duration: str | None, pool: Pool, yearly: bool = False
    ) -> _Windows:
        """Raises Unusable for what holds for all the units."""
        totals, size = self._totals(panel, duration)
        windows = _Windows(totals, size, [{}] * len(panel))
        if duration:
            growth = np.full(len(panel), -int(self.question.sign))
            if self.design.aggregate == "sum":
                growth = trend.never_negative(*panel.ends).astype(int)
            windows.facts = [{"duration": duration, "growth": own} for own in growth.tolist()]
        if self.covariate and not totals.axis.dated:
            raise NoFit("a trend needs dates: give --time-column", "no_trend")
        if self.covariate or yearly or not pool:
            windows.tells = self.may_drift(totals) | bool(self.covariate)
            windows.yearly = self.yearly(totals) if windows.tells.any() else None
        if self.covariate:
            self._remove_trend(windows, pool and pool.get("trend"))
        return windows

    @staticmethod
    def may_drift(panel: Panel) -> NDArray[np.bool_]:
        """By unit: whether its record is long enough to be tested."""
        if panel.axis.times is None or not panel.axis.dated:
            return np.zeros(len(panel), bool)
        _, first, last = panel.observed
        return panel.axis.times[last] - panel.axis.times[first] > _DAYS_TO_DRIFT * DAY

    def yearly(self, panel: Panel) -> trend.Extremes:
        about = self.question.sign, panel.axis.units, self.may_be_annual(panel), panel.ends[0]
        return trend.yearly_extremes(panel.values, panel.years, *about)

    def _with_drift(self, windows: _Windows, pool: Pool) -> Panel:
        """With a note on the drift of all the units if they were pooled, else on each one's own."""
        panel, notes = windows.panel, {}
        if pool and pool.get("drift"):
            note = "taken together, " + trend.describe_drift(pool["drift"], panel.axis.units)
            notes = dict.fromkeys(range(len(panel)), note)
        elif windows.yearly and not self.covariate:
            for row, drift in trend.own_drifts(windows.yearly).items():
                if windows.tells[row]:
                    notes[row] = trend.describe_drift(drift, panel.axis.units)
        return panel.noting(notes, "drift")

    def _remove_trend(self, windows: _Windows, pool: Pool) -> None:
        assert self.covariate and windows.yearly
        panel, (count, first, last) = windows.panel, windows.panel.observed
        try:
            lines = trend.fit_block(windows.yearly, self.covariate, pool)
            is_seen = ~np.isnan(panel.values).all(axis=0)
            covariate = np.zeros(len(panel.years))
            covariate[is_seen] = self.covariate.at(panel.years[is_seen])
        except Unusable as reason:
            raise NoFit(str(reason), "no_trend") from None
        columns = [each[:, 0] for each in (lines.kind, lines.slope, lines.error, lines.centre)]
        columns += [panel.years[first], panel.years[last], *panel.usable_ends]
        for row, own in enumerate(zip(*(column.tolist() for column in columns), strict=True)):
            if np.isnan(own[1]):
                years = int(np.count_nonzero(~np.isnan(windows.yearly.values[row])))
                windows.faults[row] = NoFit(trend.why_no_trend(years), "no_trend", int(count[row]))
            line = {
                "trend": trend.Trend(own[0], own[1], own[2], own[3], lines.sign),
                "covariate": self.covariate,
            }
            line |= {"years": own[4:6], "year": own[5], "minimum": own[6], "maximum": own[7]}
            windows.facts[row] = windows.facts[row] | line
        level = replace(lines, slope=np.nan_to_num(lines.slope), centre=np.nan_to_num(lines.centre))
        windows.panel = replace(panel, values=level.remove(panel.values, covariate))


def check_years(covariate: trend.Covariate | None, years: Sequence[int]) -> None:
    """Refuse years that no unit could be answered for."""
    try:
        if covariate and years:
            covariate.at(years)
    except Unusable as reason:
        raise UsageError(str(reason)) from None


def too_far(record: Sequence[int], at: Sequence[int]) -> str:
    """Why a trend over the years of this record cannot be followed to those asked for."""
    for year in at if record else ():
        if not record[0] - _FARTHEST_YEARS <= year <= record[1] + _FARTHEST_YEARS:
            return (
                f"{year} is too far from the record, {record[0]}-{record[1]}, for its trend to hold"
            )
    return ""
