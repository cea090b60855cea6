"""Extremes that change with the years: a shift or a scale in a covariate.

The slope is fitted first, to the most extreme values of each year, and the tail is then fitted to
what remains. Arrays of values are ``[time]`` for one unit or ``[units, time]`` for a block.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from statistics import NormalDist
from typing import Any, TypeVar

import numpy as np

from dxq.errors import Unusable

SHIFT, SCALE = "shift", "scale"
MIN_YEARS = 10
MIN_UNITS = 5

# A year counts if it has this share of a full year's values: fewer would have milder extremes.
_COMPLETE = 0.75
# A year's extreme is the mean of this share of its values: five days, or one annual maximum.
_TOP_SHARE = 5 / 365
# Yearly maxima vary by a twentieth for temperatures and sea levels, by a fifth or more for rain.
_SCALE_VARIATION = 0.12
_TEMPERATURES = {"c", "f", "k", "degc", "degf", "degk", "celsius", "fahrenheit", "kelvin"}
_AMOUNTS = {"mm", "mm/d", "mm/day", "mmd-1", "kgm-2s-1", "m3/s", "m³/s", "m3s-1", "cfs", "bytes"}
_HUBER = 1.5
_LAGS = 8
# A drift is clear at this many standard errors, if it amounts to this share of a year's scatter.
_CLEAR_Z, _CLEAR_CHANGE = 2.5, 0.25
_NODES = np.linspace(-5, 5, 41)
_NODE_WEIGHTS = np.exp(-0.5 * _NODES**2) / np.exp(-0.5 * _NODES**2).sum()

_Levels = TypeVar("_Levels", bound=Any)


@dataclass(frozen=True)
class Covariate:
    """What the extremes follow: a value for each of some rising years, or else time itself."""

    name: str = "time"
    years: tuple[int, ...] = ()
    values: tuple[float, ...] = ()

    def at(self, years: Any) -> np.ndarray:
        """Its value in each year. Raises Unusable for a year that it lacks."""
        years = np.asarray(years)
        if not self.years:
            return years.astype(float)
        known = np.asarray(self.years)
        place = np.minimum(np.searchsorted(known, years), known.size - 1)
        lacking = np.unique(years[known[place] != years])
        if lacking.size:
            raise Unusable(
                f"the covariate {self.name} has no value for {_spans(lacking)}; it covers "
                f"{_spans(known)}. Add rows for those years, or keep --years and --at within it"
            )
        return np.asarray(self.values)[place]


def _spans(years: np.ndarray) -> str:
    runs = np.split(years, np.flatnonzero(np.diff(years) != 1) + 1)
    words = [f"{run[0]:g}" if run.size == 1 else f"{run[0]:g}-{run[-1]:g}" for run in runs]
    return ", ".join(words if len(words) <= 4 else [*words[:2], "...", words[-1]])


@dataclass(frozen=True)
class Extremes:
    """What units tell of a trend: a row per unit of each year's extreme, NaN where unknown."""

    years: np.ndarray
    values: np.ndarray  # in the data's own sign
    sign: float
    can_scale: np.ndarray  # per unit: no value is negative
    prefers_scale: np.ndarray


def yearly_extremes(
    values: np.ndarray, years: np.ndarray, sign: float = 1.0, units: str = ""
) -> Extremes:
    """The evidence of one unit or a block. `years` holds each value's year, and does not fall."""
    values = np.atleast_2d(values)
    starts = np.flatnonzero(np.diff(years, prepend=years[:1] - 1))
    if not starts.size:
        never = np.zeros(len(values), bool)
        return Extremes(years, values, sign, never, never)
    counts = np.add.reduceat(~np.isnan(values), starts, axis=1, dtype=np.int32)
    full = _row_quantile(np.where(counts > 0, counts, np.nan), 0.75)[:, None]
    # Counts of one or two are annual maxima, some of whose water years share a calendar year.
    complete = counts >= np.where(full > 2, _COMPLETE * full, 1)
    depth = max(round(_TOP_SHARE * np.fmax.reduce(full, axis=None, initial=1)), 1)
    turned, tops = values * -sign, np.full((*counts.shape, depth), np.nan)
    for year, (start, stop) in enumerate(pairwise([*starts.tolist(), len(years)])):
        if stop - start >= depth:
            turned[:, start:stop].partition(depth - 1)  # NaN goes last
            tops[:, year] = turned[:, start : start + depth]
    means = np.where(complete, tops.mean(axis=2) * -sign, np.nan)
    can_scale = np.fmin.reduce(values, axis=1) >= 0
    maxima = np.where(complete, np.fmax.reduceat(values, starts, axis=1), np.nan)
    kept = complete.any(axis=0)
    return Extremes(
        years[starts][kept], means[:, kept], sign, can_scale, can_scale & _is_amount(maxima, units)
    )


def _is_amount(maxima: np.ndarray, units: str) -> np.ndarray:
    """Whether zero means none, as for rain, and is not just a mark on the scale."""
    name = units.lower().translate(str.maketrans("", "", "°_ ")).replace("degrees", "deg")
    if name in _TEMPERATURES | _AMOUNTS:
        return np.full(len(maxima), name in _AMOUNTS)
    # From one year to the next, so that a trend does not count as variation.
    steps = np.abs(np.diff(maxima, axis=1, append=np.nan))
    return ~(_row_quantile(steps, 0.5) < _SCALE_VARIATION * _row_quantile(maxima, 0.5))


def _row_quantile(rows: np.ndarray, share: float) -> np.ndarray:
    """Like np.nanquantile along each row, but many times as fast, and silent on empty rows."""
    place = share * np.maximum(np.count_nonzero(~np.isnan(rows), axis=1) - 1, 0)
    ordered, index = np.sort(rows, axis=1), np.arange(len(rows))
    low, high = (ordered[index, side(place).astype(int)] for side in (np.floor, np.ceil))
    return low + (high - low) * (place % 1)


@dataclass(frozen=True)
class _Lines:
    """A robust straight line through each unit's yearly extremes."""

    slope: np.ndarray
    variance: np.ndarray  # of the slope, if years are independent; infinite where there is none
    centre: np.ndarray  # the mean of the covariate
    leverage: np.ndarray  # [units, years]: the slope's error is the sum of leverage × residual
    residuals: np.ndarray  # [units, years], 0 where unknown
    known: np.ndarray


def _fit_lines(extremes: np.ndarray, covariate: np.ndarray, kind: str) -> _Lines:
    """Huber's regression, so that one freak year does not set a slope."""
    known = ~np.isnan(extremes)
    n = known.sum(axis=1, keepdims=True)
    with np.errstate(all="ignore"):
        if kind == SCALE:  # a dry year counts as a very low one
            least = np.fmin.reduce(np.where(extremes > 0, extremes, np.nan), axis=1, keepdims=True)
            extremes = np.log(np.maximum(extremes, least / 2))
        y = np.where(known, extremes - _row_quantile(extremes, 0.5)[:, None], 0.0)
        centre = (known * covariate).sum(axis=1, keepdims=True) / n
        x = known * (covariate - centre)
        leverage = x / (x * x).sum(axis=1, keepdims=True)
        slope, residuals, pulls = np.zeros(n.shape), y, y
        for step in range(12):
            move = (leverage * pulls).sum(axis=1, keepdims=True)
            slope += move
            residuals = residuals - known * pulls.sum(axis=1, keepdims=True) / n - move * x
            if step in (0, 3, 6):
                sizes = np.where(known, np.abs(residuals), np.nan)
                limit = _HUBER / 1.15 * _row_quantile(sizes, 0.75)[:, None]
            pulls = np.clip(residuals, -limit, limit)
        inside = (known & (np.abs(residuals) <= limit)).sum(axis=1, keepdims=True) / n
        pulls *= np.sqrt(n / (n - 2)) / inside
        variance = (pulls**2).sum(axis=1) / n[:, 0] * (leverage**2).sum(axis=1)
    varies = np.abs(x).max(axis=1, initial=0) > 1e-12 * np.abs(centre[:, 0])
    fitted = (n[:, 0] >= MIN_YEARS) & varies & (variance >= 0)
    return _Lines(
        np.where(fitted, slope[:, 0], 0.0),
        np.where(fitted, variance, np.inf),
        centre[:, 0],
        np.where(fitted[:, None], leverage, 0.0),
        np.where(fitted[:, None], pulls, 0.0),
        known & fitted[:, None],
    )


def _persistence(residuals: np.ndarray, known: np.ndarray) -> np.ndarray:
    """Per row, the factor by which runs of warm or wet years raise the variance of a slope."""
    n = np.maximum(known.sum(axis=1), MIN_YEARS)
    power = np.maximum((residuals**2).sum(axis=1), 1e-300)
    lags = np.arange(1, _LAGS + 1)
    products = [(residuals[:, lag:] * residuals[:, :-lag]).sum(axis=1) for lag in lags]
    correlations = np.array(products) / power
    # Two estimates: of one year leading on to the next, and of slower swings. Taking a line out of
    # n years removes part of both, which is put back.
    first = np.minimum(correlations[0] + (2 + 4 * correlations[0]) / n, 0.8)
    swings = 1 + 2 * (1 - lags / (_LAGS + 1)) @ correlations
    return np.maximum((1 + first) / (1 - first), swings / np.maximum(1 - 2 * _LAGS / n, 0.4))


def _belief(slope: Any, variance: Any) -> Any:
    """The share of a slope that is kept: half at one standard error from zero, 94% at two."""
    with np.errstate(all="ignore"):
        return np.nan_to_num(1 / (1 + (np.divide(variance, slope**2)) ** 2))


def _stack(evidence: Sequence[Extremes]) -> tuple[np.ndarray, np.ndarray]:
    """Every year from the first to the last, and a row of extremes per unit."""
    first = min(each.years[0] for each in evidence)
    years = np.arange(first, max(each.years[-1] for each in evidence) + 1)
    rows = np.full((sum(len(each.values) for each in evidence), years.size), np.nan)
    start = 0
    for each in evidence:
        rows[start : start + len(each.values), each.years - first] = each.values
        start += len(each.values)
    return years, rows


def _lines_of(years: np.ndarray, rows: np.ndarray, covariate: Covariate, kind: str) -> _Lines:
    values, used = np.zeros(years.size), ~np.isnan(rows).all(axis=0)
    values[used] = covariate.at(years[used])
    return _fit_lines(rows, values, kind)


def learn_trend(
    evidence: Sequence[Extremes], covariate: Covariate, min_units: int = MIN_UNITS
) -> dict[str, Any] | None:
    """The slope that the units share, or None if too few of them have one.

    `error` is its standard error, and `spread` the standard deviation of the units' true slopes.
    Units share their weather, so the error comes from the scatter of whole years, not of units.
    """
    evidence = [each for each in evidence if each.years.size >= MIN_YEARS]
    if not evidence:
        return None
    years, rows = _stack(evidence)
    if covariate.years:  # a unit with years beyond it is told so when it is fitted
        rows[:, ~np.isin(years, covariate.years)] = np.nan
    votes = np.concatenate([each.prefers_scale for each in evidence])[~np.isnan(rows).all(axis=1)]
    kind = SCALE if 2 * votes.sum() > votes.size else SHIFT
    if kind == SCALE:
        rows = rows[np.concatenate([each.can_scale for each in evidence])]
    # Sorted, so that not even the rounding of a sum depends on the order of the units.
    lines = _lines_of(years, rows[np.lexsort(rows.T)], covariate, kind)
    fitted = np.isfinite(lines.variance) & (lines.variance > 0)
    if fitted.sum() < min_units:
        return None
    slopes, residuals, known = lines.slope[fitted], lines.residuals[fitted], lines.known[fitted]
    persistence = max(float(_persistence(residuals, known).mean()), 1.0)
    variances = persistence * lines.variance[fitted]
    spread = _spread(slopes, variances)
    # A unit that happens to lie close to its line must not outweigh the rest.
    weights = 1 / (np.maximum(variances, np.quantile(variances, 0.25)) + spread**2)
    weights /= weights.sum()
    by_year = weights @ (lines.leverage[fitted] * residuals)
    shared = _persistence((weights @ residuals)[None], known.any(axis=0)[None])[0]
    variance = max(by_year @ by_year * max(shared, 1.0), weights**2 @ variances)
    used = years[known.any(axis=0)]
    return {
        "kind": kind,
        "slope": float(weights @ slopes),
        "error": math.sqrt(variance + spread**2 * weights @ weights),
        "spread": spread,
        "persistence": persistence,
        "scatter": math.sqrt(weights @ ((residuals**2).sum(axis=1) / known.sum(axis=1))),
        "units": int(fitted.sum()),
        "first_year": int(used[0]),
        "last_year": int(used[-1]),
    }


def _spread(slopes: np.ndarray, variances: np.ndarray) -> float:
    """The posterior median of the spread of the true slopes, under a flat prior."""
    if slopes.size < 2 or not slopes.std():
        return 0.0
    spreads = np.linspace(0, 3 * slopes.std(), 301)
    weights = 1 / (variances + spreads[:, None] ** 2)
    total = weights.sum(axis=1)
    misses = slopes - (weights @ slopes / total)[:, None]
    logs = 0.5 * ((np.log(weights) - weights * misses**2).sum(axis=1) - np.log(total))
    mass = np.cumsum(np.exp(logs - logs.max()))
    return float(np.interp(mass[-1] / 2, mass, spreads))


def drift(evidence: Sequence[Extremes]) -> dict[str, Any] | None:
    """The units' shared trend in time, if it is both beyond doubt and large enough to matter."""
    pool = learn_trend(evidence, Covariate(), min_units=1)
    if pool is None:
        return None
    span, size = pool["last_year"] - pool["first_year"], abs(pool["slope"])
    # Few years leave the error itself unsure, as in Student's t.
    is_sure = size > _CLEAR_Z * (1 + 6 / span) * pool["error"]
    return pool if is_sure and size * span > _CLEAR_CHANGE * pool["scatter"] else None


def describe_slope(kind: str, slope: float, error: float, units: str = "", per: float = 1.0) -> str:
    """The change over `per` of the covariate, with its standard error."""
    if kind == SCALE:
        return f"{math.expm1(slope * per):+.1%} ± {error * per:.1%}"
    return f"{slope * per:+.3g} ± {error * per:.2g} {units}".rstrip()


def describe_drift(pool: Mapping[str, Any], units: str = "") -> str:
    """A note on what `drift` found."""
    change = describe_slope(pool["kind"], pool["slope"], pool["error"], units, per=10)
    return (
        f"the extremes drift by {change} a decade over {pool['first_year']}-{pool['last_year']}, "
        "and the levels are for the average of those years; --trend time gives today's"
    )


@dataclass(frozen=True)
class Trend:
    """Values move by `slope`, or are multiplied by exp(`slope`), per unit of the covariate."""

    kind: str
    slope: float
    error: float  # the standard deviation of the slope
    centre: float  # the value of the covariate at which the residuals are the values
    sign: float = 1.0  # of the tail

    def remove(self, values: np.ndarray, covariate: np.ndarray) -> np.ndarray:
        """One unit's values as they would have been at the centre."""
        change = self.slope * (self.centre - covariate)
        values = _unround(values, self.sign)
        return values * np.exp(change) if self.kind == SCALE else values + change

    def at(
        self, covariate: float, calibrated: Callable[[np.ndarray], np.ndarray], n: int
    ) -> "View":
        """The fit to n residuals, whose levels `calibrated` gives by tail probability, moved."""
        distance = float(covariate) - self.centre
        change = self.slope * distance * (1.0 if self.kind == SCALE else self.sign)
        doubt = self.error * abs(distance)
        first = min(0.99, 1000 / (n + 1))
        odds = np.linspace(math.log(first / (1 - first)), math.log(1e-6 / n), 32)
        t = 1 / (1 + np.exp(-odds))
        curve = np.maximum.accumulate(calibrated(t))
        # Where each of some levels would lie without the doubt, by their chance of exceedance.
        steps = doubt * np.sqrt(odds[0] - odds) / 2
        wide = curve + steps if self.kind == SHIFT else curve * np.exp(np.sign(curve) * steps)
        blurred = _move(self.kind, wide[:, None], doubt * _NODES)
        chance = np.exp(np.interp(blurred, curve, np.log(t))) @ _NODE_WEIGHTS
        narrow = np.minimum(np.interp(-np.log(chance), -np.log(t), curve), wide)
        return View(self.kind, change, doubt, narrow, wide)


def _unround(values: np.ndarray, sign: float) -> np.ndarray:
    """Space equal readings evenly over the step that they were rounded to.

    A small slope would else turn each tie into a tight clump, which a fit takes for the tail's end.
    """
    order = np.flatnonzero(~np.isnan(values))
    if order.size > 4096:
        order = np.sort(order[np.argpartition(-sign * values[order], 4096)[:4096]])
    order = order[np.argsort(values[order], kind="stable")]
    readings, sizes = np.unique(values[order], return_counts=True)
    if readings.size in (1, order.size):
        return values
    gaps = np.diff(readings)
    cells = np.minimum(np.append(gaps, np.inf), np.append(np.inf, gaps))
    cells[(sizes == 1) | (readings == 0)] = 0.0
    # Steps of the golden ratio fill a cell evenly, and follow no trend.
    places = (np.arange(order.size) * 0.6180339887498949) % 1 - 0.5
    spread = values.astype(float)
    spread[order] += np.repeat(cells, sizes) * places
    return spread


def _move(kind: str, levels: Any, change: Any) -> np.ndarray:
    return levels * np.exp(np.clip(change, -200, 200)) if kind == SCALE else levels + change


@dataclass(frozen=True)
class View:
    """A trend at one value of the covariate. Levels have the extremes as their upper tail."""

    kind: str
    change: float
    doubt: float  # the standard deviation of the change
    narrow: np.ndarray  # calibrated levels of the residuals,
    wide: np.ndarray  # and the same with the doubt allowed for

    def move(self, levels: Any) -> np.ndarray:
        """Levels of the residuals, moved by the best estimate of the change."""
        return _move(self.kind, levels, self.change)

    def levels(self, levels: _Levels, coverage: float = 0.9) -> _Levels:
        """The same levels, moved. The calibrated one and the interval allow for the doubt."""
        robust = levels.robust
        reach = NormalDist().inv_cdf((1 + coverage) / 2) * self.doubt
        down, up = np.sort([_move(self.kind, robust, side * reach) for side in (-1, 1)], axis=0)
        calibrated = levels.calibrated
        return replace(
            levels,
            robust=self.move(robust),
            calibrated=self.move(self._carry(calibrated, self.narrow, self.wide)),
            lower=self.move(self._widen(robust, levels.lower, down)),
            upper=self.move(self._widen(robust, levels.upper, up)),
        )

    def residual(self, levels: Any) -> np.ndarray:
        """The calibrated level of the residuals that is exceeded as often as each of these."""
        return self._carry(_move(self.kind, levels, -self.change), self.wide, self.narrow)

    @staticmethod
    def _carry(levels: Any, source: np.ndarray, target: np.ndarray) -> np.ndarray:
        return levels + np.interp(levels, source, target - source)

    def _widen(self, middle: np.ndarray, end: np.ndarray, moved: np.ndarray) -> np.ndarray:
        """Two independent errors add as squares: on a log scale, for amounts that stay above 0."""
        plain = middle + np.sign(end + moved - 2 * middle) * np.hypot(end - middle, moved - middle)
        if self.kind == SHIFT:
            return plain
        with np.errstate(all="ignore"):
            first, second = np.log(end / middle), np.log(moved / middle)
            ends = middle * np.exp(np.sign(first + second) * np.hypot(first, second))
        return np.where(np.isfinite(first) & (np.abs(end) < np.abs(middle)), ends, plain)


def _alone(lines: _Lines) -> tuple[np.ndarray, np.ndarray]:
    """Slopes and their variances. One that may well be noise is drawn towards zero."""
    variance = lines.variance * np.maximum(_persistence(lines.residuals, lines.known), 1.0)
    belief = _belief(lines.slope, variance)
    return belief * lines.slope, variance * (1 + belief) / 2


def _in_pool(lines: _Lines, pool: Mapping[str, Any]) -> tuple[np.ndarray, np.ndarray]:
    """The pool's slope, and as much of each unit's difference from it as its record supports."""
    variance, between = pool["error"] ** 2, pool["spread"] ** 2
    own = between / (between + pool["persistence"] * lines.variance + 1e-300)
    shared = _belief(pool["slope"], variance) * pool["slope"]
    return shared + own * (lines.slope - pool["slope"]), (1 - own) * between + variance


def fit_trends(
    extremes: Extremes, covariate: Covariate, pool: Mapping[str, Any] | None = None
) -> list[Trend | None]:
    """Each unit's trend, given what `learn_trend` found. None where a unit cannot have one."""
    trends: list[Trend | None] = [None] * len(extremes.values)
    if not extremes.years.size:
        return trends
    years, rows = _stack([extremes])
    scales = extremes.can_scale & (pool["kind"] == SCALE if pool else extremes.prefers_scale)
    for kind, units in ((SCALE, np.flatnonzero(scales)), (SHIFT, np.flatnonzero(~scales))):
        if not units.size:
            continue
        lines = _lines_of(years, rows[units], covariate, kind)
        slopes, variances = (
            _in_pool(lines, pool) if pool and pool["kind"] == kind else _alone(lines)
        )
        for unit, *numbers in zip(units, slopes, np.sqrt(variances), lines.centre, strict=True):
            slope, error, centre = map(float, numbers)
            if math.isfinite(error + centre):
                trends[unit] = Trend(kind, slope, error, centre, extremes.sign)
    return trends


def fit_trend(
    extremes: Extremes, covariate: Covariate, pool: Mapping[str, Any] | None = None
) -> Trend:
    """One unit's trend. Raises Unusable if it cannot have one."""
    if trend := fit_trends(extremes, covariate, pool)[0]:
        return trend
    if (count := extremes.years.size) < MIN_YEARS:
        raise Unusable(
            f"a trend needs {MIN_YEARS} nearly complete years, and there are {count}; "
            "leave out --trend, or pool with longer records"
        )
    raise Unusable("no trend can be fitted: the covariate is constant, or every extreme is zero")
