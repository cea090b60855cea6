"""How many values a year brings, judged from their times. A gap is not observed time."""

import math
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dxq.panel import Panel, Rows, Values
from dxq.series import (
    ALL_MONTHS,
    DAY,
    SECOND,
    Series,
    Times,
    in_season,
    month_lengths,
    month_numbers,
    year_days,
)

YEAR = 365.25 * DAY
_NOTABLE_GAPS = 0.1
_REGULAR_SHARE = 0.8  # of the spacings, that must be the usual one
_JITTER = 0.15  # by which a spacing may differ from the usual one, as months do
_GAP_FACTOR = 10  # times the 95th percentile: 30 mean waits for random arrivals
_RECURRING = 5  # long pauses, for them to be the quiet between bursts
_BEYOND_CHANCE = 12  # pairs of values in successive years, where events would share a year too
_MANY_GAPS = 20
_HOLED, _FEW_ZEROS = 0.15, 0.1  # with more rows absent and fewer zeros, the absent may be the zeros
_RUNS_ON = 0.7  # the rank correlation across a pause: a river's is higher, and rain's far lower
_LEAST_CLOSED = 0.02  # of a day, a week or a year, to count as a part that is never recorded
_DENSE = 0.6  # with this share of the rows, the usual spacing cannot be two of theirs
_PICKS = 16  # values that are looked at for each phase of a cycle
# Under such a name, values that never share a year are annual maxima, however far apart.
_PEAK_NAME = re.compile("peak|max|annual|scheitel|höchst|crue|^hq", re.IGNORECASE)
_ONE_TIME = (
    "all rows have the same time: if other columns give the rest, list them in --time-column"
)
_LENGTHS = {"day": DAY, "hour": 3600 * SECOND, "minute": 60 * SECOND, "second": SECOND}


@dataclass(frozen=True)
class Rate:
    per_year: float
    regular: bool
    gap_share: float  # of the time from the first value to the last
    per_time: float  # values that share a time
    if_complete: float | None = None  # per year, if irregular times may be a grid with holes
    gaps: int = 0


def with_rate(series: Series) -> Series:
    """With its values per year, and what is in doubt of them.

    If the reader knows the `step`, every step has a row, whether or not it is listed.
    """
    if series.per_period or series.times is None or not series.dated:
        is_annual = series.per_period == 1 and series.period == "year"
        return replace(series, annual=True) if is_annual else series
    seen = ~np.isnan(series.values)
    times, is_whole_year = series.times[seen], len(series.season) == 12
    if not len(times):
        return series
    of_rows = series.times[seen.argmax() : len(seen) - seen[::-1].argmax()]
    rows = int(times[-1] - times[0]) // series.step + 1 if series.step else len(of_rows)
    year = year_days(series.calendar) * DAY
    span, is_sure = years_spanned_by_annual(times, series.calendar)
    if is_sure or (span and _PEAK_NAME.search(series.quantity)):
        lacking = span - len(times)
        note = (
            f"the values were taken for one a year, and {lacking:,} years without one for gaps: "
            f"if they are all the events of those years, give --per-period {len(times) / span:.2g}"
        )
        series = replace(series, per_period=1.0, annual=True)
        return series.noting(note, flags=("gaps",)) if lacking > _NOTABLE_GAPS * span else series
    rate = rate_of(times, year, off_season=is_whole_year)
    if series.step and not (rate and rate.regular):
        rate = Rate(year / series.step, True, 1 - len(times) / rows, 1.0)
    if rate is None:
        return series.noting(_ONE_TIME * (len(times) > 1))
    if not rate.regular and rows > len(times):  # missing values may be all that breaks the grid
        rate = rate_of(of_rows, year) or rate
        if rate.regular:
            rate = replace(rate, gap_share=1 - (1 - rate.gap_share) * len(times) / rows)
    if rate.if_complete and _runs_on(times, series.values[seen]):
        rate = Rate(rate.if_complete, True, 1 - rate.per_year / rate.if_complete, rate.per_time)
    note = _doubt(rate)
    if span:
        note = "no two values share a year: if they are annual maxima, give --per-period 1"
    absent = rate.gap_share - (
        1 - len(times) / rows
    )  # rows that are not there, unlike missing values
    is_holed = rate.regular and rate.gaps >= _MANY_GAPS and absent > _HOLED
    if (
        is_holed
        and (values := series.values[seen]).min() >= 0
        and np.mean(values == 0) < _FEW_ZEROS
    ):
        events = rate_of(times, year, events=True) or rate
        if _rise_from_zero(values[values > 0]) and not _runs_on(times, values):
            note = (
                f"zeros are rare and {absent:.0%} of the times have no row, so those were taken "
                "for dry or silent: if they were not observed, give "
                f"--per-period {rate.per_year:.6g}"
            )
            rate = events
        else:
            note = "the absent rows were taken for gaps: if they are zeros, give "
            note += f"--per-period {events.per_year:.4g}"
    elif rate.per_time > 1.5 and (unit := _coarse_unit(times, series.calendar)):
        note = (
            f"the times give only the {unit}, each with about {rate.per_time:,.0f} values: if "
            "other columns give the rest, list them in --time-column; for several series, give --by"
        )
    flags = ("irregular_times",) * (not rate.regular) + ("gaps",) * (rate.gap_share > _NOTABLE_GAPS)
    series = replace(
        series.noting(note, flags=flags), per_period=rate.per_year, regular=rate.regular
    )
    if is_whole_year:
        return series
    panel = Panel.of(series)  # whose reader has chosen the months
    return _with_gaps(
        replace(panel, rates=panel.rates * _season_shares(panel, series.season))
    ).series()


def with_rates(axis: Series, values: Values) -> Iterator[tuple[Rows, Panel]]:
    """`with_rate` for units on the same times. Those whose spacing is alike come in one Panel."""
    whole = with_rate(axis)
    panel = Panel.of(whole, values)
    if axis.per_period or not axis.dated:
        yield np.arange(len(values)), panel
        return
    # Where times are absent or uneven, the values have a say in what that means.
    times_decide = (whole.regular or whole.annual) and "gaps" not in whole.flags
    count, first, last = panel.observed
    is_alike = (count == 0) | (count == values.shape[1]) & times_decide
    if whole.regular and times_decide and not is_alike.all():
        is_alike |= (count > _DENSE * (last - first + 1)) & _sees_every_phase(whole, values)
        panel = _with_gaps(panel)
    if is_alike.any():
        yield (rows := np.flatnonzero(is_alike)), panel.take(rows)
    known: dict[Any, Series] = {}
    groups: dict[Any, dict[int, Series]] = {}
    for row in np.flatnonzero(~is_alike).tolist():
        if (gaps := np.isnan(values[row]).tobytes() if times_decide else row) not in known:
            known[gaps] = with_rate(replace(axis, values=values[row].astype(np.float64)))
        own = known[gaps]
        kind = (own.annual, own.regular) if own.annual or own.regular else row
        groups.setdefault(kind, {})[row] = own
    for group in groups.values():
        rows, owns = np.array(list(group)), list(group.values())
        rates = np.array([own.per_period for own in owns], float)
        words = [own.flags for own in owns], [own.notes for own in owns]
        yield rows, Panel(owns[0], values[rows], rates, *words)


def _sees_every_phase(axis: Series, values: Values) -> NDArray[np.bool_]:
    """By unit: whether a sample of its values shows that `_open_time` would find nothing closed."""
    assert axis.times is not None and axis.per_period
    year, sees = year_days(axis.calendar) * DAY, np.ones(len(values), bool)
    if not math.isclose(year / axis.per_period, axis.spacing() or 0, rel_tol=1e-9):
        return ~sees  # the times themselves have a closed part, or are months
    for cycle in (DAY, 7 * DAY, year):
        phases = (axis.times % cycle * (2 / _LEAST_CLOSED) // cycle).astype(np.uint8)
        order, sizes = np.argsort(phases, kind="stable"), np.bincount(phases)
        sizes = sizes[sizes > 0, None]
        picks = sizes.cumsum()[:, None] - sizes + sizes * np.arange(_PICKS) // _PICKS
        sees &= ~np.any(np.isnan(values[:, order[picks]]).all(axis=2), axis=1)
    return sees


def within(panel: Panel, season: tuple[int, ...], years: tuple[int, int]) -> Panel:
    """The part in the chosen months and calendar years."""
    axis = panel.axis
    if axis.skip:
        return panel
    if axis.times is None or not axis.dated:
        return _skipped(panel, "--months and --years need dates: give --time-column")
    if axis.annual and len(season) < 12:
        return _skipped(panel, "--months cannot choose among annual maxima")
    part = panel.during(
        np.flatnonzero(in_season(month_numbers(axis.times, axis.calendar), season, years))
    )
    part = replace(part, axis=replace(part.axis, season=season))
    if axis.historic and not years[0] <= axis.historic.first_year <= years[1]:
        part = replace(part, axis=replace(part.axis, historic=None))
        part = part.noting({0: "--years leaves out the historic floods"})
    if not part.observed[0].any():
        return _skipped(part, "there are no values in the chosen months and years")
    if len(season) < 12 and season != axis.season:
        part = replace(part, rates=panel.rates * _season_shares(panel, season))
    return _with_gaps(part) if axis.regular else part


def _skipped(panel: Panel, why: str) -> Panel:
    return replace(panel, axis=replace(panel.axis, skip=why))


def _season_shares(panel: Panel, season: tuple[int, ...]) -> NDArray[np.float64]:
    """By unit, the share of a year's values that fall in the season."""
    axis, (count, first, last) = panel.axis, panel.observed
    assert axis.times is not None
    months = month_numbers(axis.times, axis.calendar)
    counts: Any = np.tile(np.bincount(months % 12, minlength=12), (len(panel), 1))
    for row in np.flatnonzero((count > 0) & (count < len(months))).tolist():
        counts[row] -= np.bincount(months[np.isnan(panel.values[row])] % 12, minlength=12)
    if "irregular_times" not in axis.flags:  # else events may favour some months
        # A month that a long record never has is its off season.
        is_open = (counts > 0) | (months[last] - months[first] < 24)[:, None]
        is_open |= ~np.isin(ALL_MONTHS, axis.season)
        counts = is_open * np.where(panel.rates[:, None] > 13, month_lengths(axis.calendar), 1)
    return np.asarray(counts[:, np.array(season) - 1].sum(axis=1) / counts.sum(axis=1))


def _with_gaps(panel: Panel) -> Panel:
    """With the flag `gaps` as it holds for evenly spaced values in the chosen months."""
    axis, (count, first, last) = panel.axis, panel.observed
    assert axis.times is not None
    days = (axis.times[last] - axis.times[first]) / DAY
    if len(axis.season) < 12:
        every = np.arange(start := axis.times[0] // DAY, axis.times[-1] // DAY + 1)
        closed = np.cumsum(~in_season(month_numbers(every * DAY, axis.calendar), axis.season))
        days -= closed[axis.times[last] // DAY - start] - closed[axis.times[first] // DAY - start]
    due = panel.rates * days / month_lengths(axis.calendar)[np.array(axis.season) - 1].sum()
    has_gaps = (count - 1 < (1 - _NOTABLE_GAPS) * due).tolist()
    others = {own: tuple(flag for flag in own if flag != "gaps") for own in set(panel.flags)}
    flags = [others[own] + ("gaps",) * has for own, has in zip(panel.flags, has_gaps, strict=True)]
    return replace(panel, flags=flags)


def is_even(spacings: Times) -> bool:
    usual = np.median(spacings)
    return bool(np.mean(np.abs(spacings - usual) <= _JITTER * usual) >= _REGULAR_SHARE)


def _rise_from_zero(values: NDArray[np.float64]) -> bool:
    """Whether the smallest values are common, as those of rain are, and unlike those of waves."""
    low, middle = values.min(), np.median(values)
    return bool(low < middle / 2 and np.mean(values <= max(low, middle / 4)) >= 0.04) or bool(
        low <= middle < values.mean() and np.mean(values == low) > 0.2
    )


def _runs_on(times: Times, values: NDArray[np.float64]) -> bool:
    """Whether values take up after a pause where they left off, as a river's do and rain's not."""
    spacings = np.diff(times)
    before = np.flatnonzero(spacings > 1.5 * spacings[spacings > 0].min())
    if len(before) < _MANY_GAPS:
        return False
    ranks = np.sort(values).searchsorted(values[[before, before + 1]])
    return bool(ranks.std(axis=1).all() and np.corrcoef(*ranks)[0, 1] > _RUNS_ON)


def _coarse_unit(times: Times, calendar: str) -> str:
    """`year` or `month`, if all times are the start of one."""
    months = month_numbers(times, calendar)
    if (months == month_numbers(times - 1, calendar)).any():
        return ""
    return "month" if (months % 12).any() else "year"


def spacing_text(series: Series) -> str:
    """The usual time from one value to the next, in words."""
    if series.annual or "irregular_times" in series.flags:
        return "one a year" if series.annual else "irregular"
    if series.times is None or not series.dated:
        return ""
    spacings = np.diff(series.times[~np.isnan(series.values)][:2000])
    if not len(spacings := np.sort(spacings[spacings > 0])):
        return ""
    usual = int(spacings[len(spacings) // 2])
    lengths = {"year": YEAR, "month": YEAR / 12} if usual >= 28 * DAY else {}
    for name, length in (lengths | _LENGTHS).items():
        count = usual / length
        if count > 0.9 and abs(count - round(count)) < (0.09 if name in lengths else 0.02):
            return f"{round(count)} {name}" + "s" * (round(count) > 1)
    return f"{usual / SECOND:.3g} seconds"


def time_text(time: int, calendar: str) -> str:
    """ISO 8601, to the second, for the calendars that tables have."""
    if calendar != "360_day":
        return str(np.datetime64(time, "us"))[:19]
    months, within = divmod(time, 30 * DAY)
    return f"{np.datetime64(months, 'M')}{str(np.datetime64(within, 'us'))[7:19]}"


def _doubt(rate: Rate) -> str:
    """What the times cannot settle, though the return periods hang on it."""
    if rate.if_complete:
        return (
            f"the rows were taken for events, {rate.per_year:,.1f} a year: if those that are "
            f"absent were not observed, give --per-period {rate.if_complete:.6g}"
        )
    if rate.regular and 1.5 < rate.per_time < rate.per_year / 1.5:
        advice = "if the rows are of several series, give --by"
        return f"each time has {rate.per_time:.3g} values, which all count: {advice}"
    return ""


def rate_of(
    times: Times, year: float = YEAR, events: bool = False, off_season: bool = True
) -> Rate | None:
    """None if all times are the same.

    At a regular spacing, every absent value is a gap. At an irregular one, such as that of
    claims, a quiet spell is observed time unless it is far longer than the others.
    """
    rises = times[1:] - times[:-1]
    if not rises.any():
        return None
    if rises[0] < 28 * DAY and (rises == rises[0]).all():
        return Rate(year / int(rises[0]), True, 0.0, 1.0)
    distinct = times[np.concatenate([[True], rises > 0])]
    cycles = (DAY, 7 * DAY, year)[: 2 + off_season]
    opened, open_share = _open_time((distinct - distinct[0]).astype(np.float64), cycles)
    spacings = np.diff(opened)
    usual = np.median(spacings)
    on_grid = np.abs(spacings - usual) <= _JITTER * usual
    per_time = _values_per_time(times, distinct)
    regular = bool(on_grid.mean() >= _REGULAR_SHARE and per_time < 1.1 and not events)
    # Wet hours come in spells, so a dry spell is judged against the others.
    pauses = spacings[spacings > 1.5 * usual] if on_grid.mean() > 0.5 else spacings
    longest = (
        1.5 * usual
        if regular
        else _longest_pause(pauses if len(pauses) >= _MANY_GAPS else spacings)
    )
    step = float(spacings[on_grid if regular else spacings <= longest].mean())
    gaps = float((spacings[spacings > longest] - step).sum())
    months = 12 * step / year
    if regular and months > 0.95 and abs(months / round(months) - 1) < 0.02:
        step = round(months) * year / 12
    per_year, gap_share = per_time * open_share * year / step, gaps / float(spacings.sum())
    if regular or on_grid.all():
        return Rate(per_year, True, gap_share, per_time, gaps=int(np.sum(spacings > longest)))
    shortest = float(spacings.min())
    has_holes = per_time == 1 and np.isclose(spacings, shortest).mean() > 0.2
    if_complete = open_share * year / shortest if has_holes else None
    return Rate(per_year, False, gap_share, per_time, if_complete)


def _longest_pause(spacings: NDArray[np.float64]) -> float:
    """Of irregular times, that is still observed time.

    Claims come in bursts, after each storm. Long pauses that recur and fill most of the record
    lie between the bursts, and only one that is far longer still is a gap.
    """
    longest = _GAP_FACTOR * float(np.quantile(spacings, 0.95, method="lower"))
    pauses = spacings[spacings > longest]
    if (
        len(pauses) >= _RECURRING
        and len(pauses) * np.median(pauses) > spacings.sum() - pauses.sum()
    ):
        return _longest_pause(pauses)
    return longest


def years_spanned_by_annual(times: Times, calendar: str) -> tuple[int, bool]:
    """The years spanned if no two values share a year or water year, and whether chance is out.

    Events would share some. Any number of years may be absent, and a flood at the turn of the
    year may be on its wrong side.
    """
    if len(times) < 2 or len(times) > 1.1 * (times[-1] - times[0]) / YEAR + 3:
        return 0, False
    months = month_numbers(times, calendar)
    steps = np.diff((months - np.arange(12)[:, None]) // 12)
    best = steps[np.count_nonzero(steps == 0, axis=1).argmin()]
    shared, successive, span = int(np.sum(best == 0)), int(np.sum(best == 1)), int(best.sum()) + 1
    if len(set(months % 12)) == 1:  # only the years are given
        if not shared:
            return span, successive > 0 or len(set(best)) > 2
        # The peak of a water year may fall in the calendar year before it.
        lags = months // 12 - np.arange(len(months))
        fits = (np.maximum.accumulate(lags) - lags).max() <= 1 and len(times) > 0.8 * span
        return (span, True) if fits and successive >= _BEYOND_CHANCE else (0, False)
    if shared > successive // 20 or len(times) < 5:
        return 0, False
    return span, successive >= min(_BEYOND_CHANCE, max(4, 0.7 * len(best)))


def _values_per_time(times: Times, distinct: Times) -> float:
    """Where weeks or days are dated only by their year, the first and last year may be partial."""
    inner = np.diff(np.searchsorted(times, distinct[1:]))
    if len(inner) > 1 and inner.max() <= 1.02 * inner.min():
        return float(inner.mean())
    return len(times) / len(distinct)


def _open_time(
    times: NDArray[np.float64], cycles: Sequence[float]
) -> tuple[NDArray[np.float64], float]:
    """The times on a clock that stops while nothing is ever recorded, and the share that it runs.

    Nights, weekends and the off season recur, and so will in future: they are not gaps.
    """
    usual, share = float(np.median(np.diff(times))), 1.0
    for length in cycles:
        cycle = length * share
        if usual > cycle / 3 or times[-1] - times[0] < cycle:
            continue
        least = max(usual / 2, cycle * _LEAST_CLOSED)
        for some in (times[: np.searchsorted(times, times[0] + 3 * cycle)], times):
            phases = np.sort(some % cycle)  # the first few cycles mostly show that none is closed
            pauses = np.diff(phases, append=phases[0] + cycle)
            if (closed := float(pauses.max()) - usual) < least:
                break
        if closed < least:
            continue
        opening = phases[(pauses.argmax() + 1) % len(phases)] - usual / 2
        turns, phase = np.divmod(times - opening, cycle)
        if np.count_nonzero(np.diff(turns)) >= 2:  # seen to recur
            times = turns * (cycle - closed) + phase
            share *= 1 - closed / cycle
    return times, share
