"""Extremes that change with the years: a shift or a scale in a covariate.

The slope is fitted first, to the most extreme values of each year, and the tail is then fitted to
what remains. Arrays of values are ``[time]`` for one unit or ``[units, time]`` for a block.
"""

import math
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from statistics import NormalDist
from typing import Any, TypeVar

import numpy as np

from dxq.errors import Unusable
from dxq.stats.ranking import centred_ranks, every_nth, row_quantile

SHIFT, SCALE = "shift", "scale"
MIN_YEARS = 10
MIN_UNITS = 5

# A year counts if it has this share of a full year's values: fewer would have milder extremes.
_COMPLETE = 0.75
# A year's extreme is the mean of this share of its values: five days, or one annual maximum.
_TOP_SHARE = 5 / 365
# Yearly maxima vary by a twentieth for temperatures and sea levels, by a fifth or more for rain.
_SCALE_VARIATION = 0.12
_TEMPERATURES = {"c", "f", "k", "celsius", "fahrenheit", "kelvin"}
# Rain, and any volume by time.
_AMOUNTS = r"mm|bytes|cfs|cumecs?|kgm-2s-1|(mm|m3|ft3|[mgk]?l|gal|ac(re)?-?ft)(/\w+|[a-z]+-1)"
_SKEW = 1.5  # an amount's yearly maximum lies so much further above its median than its least below
_HUBER = 1.5  # standard deviations, beyond which a year pulls the line no harder
_UPPER_QUARTILE = 1.15  # of the size of a standard normal value
_LAGS = 8  # years over which runs of warm or wet ones are looked for
_LONE_CAUTION = 1.5  # on the variance of a lone slope, when it is drawn towards zero
# A drift is clear at this many standard errors, if it amounts to this share of a year's scatter.
_CLEAR_Z, _CLEAR_CHANGE = 2.5, 0.25
_UNROUNDED = 4096  # well over the values that a tail is fitted to
_SAMPLED = 500  # values that show a record's median, and whether it was rounded
_GOLDEN = (math.sqrt(5) - 1) / 2
_KNOTS = 32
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

    def of_unit(self, row: int) -> "Extremes":
        rows, known = slice(row, row + 1), ~np.isnan(self.values[row])
        scales = self.can_scale[rows], self.prefers_scale[rows]
        return Extremes(self.years[known], self.values[rows, known], self.sign, *scales)


def yearly_extremes(
    values: np.ndarray,
    years: np.ndarray,
    sign: float = 1.0,
    units: str = "",
    annual: bool = False,
    least: Any = None,
) -> Extremes:
    """The evidence of one unit or a block. `years` holds each value's year, and does not fall.

    If the tail is to be fitted to `annual` minima, it takes zero for a bound, and so does this.
    `least` is each unit's least value, if that is known already.
    """
    from dxq.stats.yearly import yearly_counts, yearly_tops  # only workers need wait for numba

    values = np.atleast_2d(values)
    if not len(years):
        never = np.zeros(len(values), bool)
        return Extremes(years, values, sign, never, never)
    every = np.arange(years[0], years[-1] + 2)
    starts = np.searchsorted(years, every)
    counts = yearly_counts(values, starts)
    full = row_quantile(np.where(counts > 0, counts, np.nan), 0.75)
    # Counts of one or two are annual maxima, some of whose water years share a calendar year.
    complete = counts >= np.where(full > 2, _COMPLETE * full, 1)[:, None]
    depths = np.fmax(np.rint(_TOP_SHARE * full), 1).astype(np.int64)
    means, maxima = np.where(complete, yearly_tops(values, starts, sign, depths), np.nan)
    least = np.fmin.reduce(values, axis=1) if least is None else least
    can_scale = never_negative(least, np.fmax.reduce(maxima, axis=1))
    is_bounded = annual and sign < 0 and not is_temperature(units)
    prefers_scale = can_scale & (is_bounded or _is_amount(values, least, maxima, units))
    if sign > 0:  # a dry year says nothing of how large floods are
        means[(means <= 0) & prefers_scale[:, None]] = np.nan
    kept = complete.any(axis=0)
    return Extremes(every[:-1][kept], means[:, kept], sign, can_scale, prefers_scale)


def never_negative(least: Any, most: Any) -> Any:
    """Judged by the extremes. A climate model's rain may be a rounding error below zero."""
    return least >= -1e-4 * most


def is_temperature(units: str) -> bool:
    return units.lower().startswith(("°", "deg")) or units.lower() in _TEMPERATURES


def _is_amount(values: np.ndarray, least: np.ndarray, maxima: np.ndarray, units: str) -> np.ndarray:
    """Whether zero means none, as for rain, and is not just a mark on the scale."""
    name = re.sub(r"[_ ^]", "", units.lower().replace("³", "3"))
    if is_temperature(units) or re.fullmatch(_AMOUNTS, name):
        return np.full(len(maxima), not is_temperature(units))
    # From one year to the next, so that a trend does not count as variation.
    steps = np.abs(np.diff(maxima, axis=1, append=np.nan))
    high = row_quantile(maxima, 0.5)
    middle = row_quantile(every_nth(values, _SAMPLED), 0.5)
    is_skewed = (2 * least <= middle) & (high - middle > _SKEW * (middle - least))
    return is_skewed | ~(row_quantile(steps, 0.5) < _SCALE_VARIATION * high)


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
        if kind == SCALE:  # among low flows, a dry year counts as a very low one
            least = np.fmin.reduce(np.where(extremes > 0, extremes, np.nan), axis=1, keepdims=True)
            extremes = np.log(np.maximum(extremes, least / 2))
        y = np.where(known, extremes - row_quantile(extremes, 0.5)[:, None], 0.0)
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
                limit = _HUBER / _UPPER_QUARTILE * row_quantile(sizes, 0.75)[:, None]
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
    return pool if pool and _is_clear(pool) else None


def own_drifts(extremes: Extremes) -> dict[int, dict[str, Any]]:
    """By row, the `drift` of each unit that has one by itself."""
    known, found = ~np.isnan(extremes.values), {}
    n = known.sum(axis=1)
    # Spearman's test at two standard errors clears nearly every steady record, and costs little.
    products = (centred_ranks(extremes.values) * known.cumsum(axis=1)).sum(axis=1)
    rising = (n >= MIN_YEARS) & (12 * np.abs(products) * np.sqrt(n) > 2.0 * n**3)
    for kind, units in ((SCALE, extremes.prefers_scale), (SHIFT, ~extremes.prefers_scale)):
        if not (rows := np.flatnonzero(rising & units)).size:
            continue
        years, values = _stack([extremes])
        lines = _lines_of(years, values[rows], Covariate(), kind)
        variance = np.maximum(((lines.leverage * lines.residuals) ** 2).sum(axis=1), lines.variance)
        columns = {
            "slope": lines.slope,
            "error": np.sqrt(variance * np.maximum(_persistence(lines.residuals, lines.known), 1)),
            "scatter": np.sqrt((lines.residuals**2).sum(axis=1) / n[rows]),
            "first_year": years[lines.known.argmax(axis=1)],
            "last_year": years[::-1][lines.known[:, ::-1].argmax(axis=1)],
        }
        for place in np.flatnonzero(_is_clear(columns) & (lines.variance > 0)):
            own = {key: column[place].item() for key, column in columns.items()}
            found[int(rows[place])] = {"kind": kind, **own}
    return found


def _is_clear(line: Mapping[str, Any]) -> Any:
    span, size = line["last_year"] - line["first_year"], abs(line["slope"])
    # Few years leave the error itself unsure, as in Student's t.
    is_sure = size > _CLEAR_Z * (1 + 6 / span) * line["error"]
    return is_sure & (size * span > _CLEAR_CHANGE * line["scatter"])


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
    """Values move by `slope`, or are multiplied by exp(`slope`), per unit of the covariate.

    For a block, the first four fields are columns, ``[units, 1]``, and levels have a row per unit.
    """

    kind: Any
    slope: Any
    error: Any  # the standard deviation of the slope
    centre: Any  # the value of the covariate at which the residuals are the values
    sign: float = 1.0  # of the tail

    def remove(self, values: np.ndarray, covariate: np.ndarray) -> np.ndarray:
        """The values as they would have been at the centre."""
        change = self.slope * (self.centre - covariate)
        return _move(self.kind, _unround(values, self.sign), change)

    def at(self, covariate: Any, calibrated: Callable[[Any], np.ndarray], n: Any) -> "View":
        """The fit to n residuals, whose levels `calibrated` gives by tail probability, moved."""
        distance = covariate - self.centre
        change = self.slope * distance * np.where(self.kind == SCALE, 1.0, self.sign)
        doubt = self.error * np.abs(distance)
        n = np.reshape(n, np.shape(self.slope))
        first = np.minimum(0.99, 1000 / (n + 1))
        high, low = np.log(first / (1 - first)), np.log(1e-6 / n)
        odds = high + (low - high) * np.linspace(0, 1, _KNOTS)
        rarity = np.log1p(np.exp(-odds))
        curve = np.maximum.accumulate(calibrated(np.exp(-rarity)), axis=-1)
        # Take levels up to past the curve's end. Find how often each is exceeded given the slope's
        # error, and which level would be exceeded that often without it.
        outward = np.where(self.kind == SCALE, np.sign(curve), 1.0)
        wide = _move(self.kind, curve, outward * doubt * np.sqrt(odds[..., :1] - odds) / 2)
        blurred = _move(self.kind, wide.repeat(_NODES.size, -1), doubt * np.tile(_NODES, _KNOTS))
        chance = np.exp(-_interp(blurred, curve, rarity)).reshape(*wide.shape, -1) @ _NODE_WEIGHTS
        narrow = np.minimum(_interp(-np.log(chance), rarity, curve), wide)
        return View(self.kind, change, doubt, narrow, wide)


def _move(kind: Any, levels: Any, change: Any) -> np.ndarray:
    if not isinstance(kind, str):
        kinds = set(kind.ravel().tolist())
        if len(kinds) != 1:
            return np.where(kind == SCALE, _move(SCALE, levels, change), levels + change)
        kind = kinds.pop()
    return levels * np.exp(np.minimum(change, 200)) if kind == SCALE else levels + change


def _interp(x: Any, known_x: np.ndarray, known_y: np.ndarray) -> np.ndarray:
    if known_x.ndim == 1:
        return np.interp(x, known_x, known_y)
    return np.array(list(map(np.interp, x, known_x, known_y))).reshape(x.shape)


def _unround(values: np.ndarray, sign: float) -> np.ndarray:
    """Space the most extreme of equal readings evenly over the step that they were rounded to.

    A small slope would else turn each tie into a tight clump, which a fit takes for the tail's end.
    """
    rows = np.array(values, dtype=float, ndmin=2)
    some = np.sort(every_nth(rows, _SAMPLED), axis=1)
    rises = np.diff(some, axis=1)
    distinct, ties = (rises > 0).sum(axis=1), ((rises == 0) & (some[:, 1:] != 0)).sum(axis=1)
    for unit in np.flatnonzero(distinct < 50 * (ties + 1)):
        row = rows[unit]
        order = np.flatnonzero(~np.isnan(row))
        if order.size > _UNROUNDED:
            order = np.sort(order[np.argpartition(-sign * row[order], _UNROUNDED)[:_UNROUNDED]])
        order = order[np.argsort(row[order], kind="stable")]
        readings, sizes = np.unique(row[order], return_counts=True)
        if readings.size > 1:
            gaps = np.diff(readings)
            cells = np.minimum(np.append(gaps, np.inf), np.append(np.inf, gaps))
            cells[(sizes == 1) | (readings == 0)] = 0.0
            # Steps of the golden ratio fill a cell evenly, and follow no trend.
            row[order] += cells.repeat(sizes) * (np.arange(order.size) * _GOLDEN % 1 - 0.5)
    return rows.reshape(values.shape)


class Steady:
    """In place of a `View`, where there is no trend."""

    def move(self, levels: Any) -> Any:
        return levels

    residual = move

    def move_one(self, row: int, levels: Any) -> Any:
        return levels

    def levels(self, levels: _Levels, coverage: float = 0.9) -> _Levels:
        return levels


@dataclass(frozen=True)
class View:
    """A trend at one value of the covariate. Levels have the extremes as their upper tail."""

    kind: Any
    change: Any
    doubt: Any  # the standard deviation of the change
    narrow: np.ndarray  # calibrated levels of the residuals,
    wide: np.ndarray  # and the same with the doubt allowed for

    def move(self, levels: Any) -> np.ndarray:
        """Levels of the residuals, moved by the best estimate of the change."""
        return _move(self.kind, levels, self.change)

    def move_one(self, row: int, levels: Any) -> np.ndarray:
        """`move` for one unit of a block."""
        return _move(str(self.kind[row, 0]), levels, self.change[row, 0])

    def levels(self, levels: _Levels, coverage: float = 0.9) -> _Levels:
        """The same levels, moved. The calibrated one and the interval allow for the doubt."""
        robust, calibrated = levels.robust, levels.calibrated
        reach = NormalDist().inv_cdf((1 + coverage) / 2) * self.doubt
        down, up = np.sort([_move(self.kind, robust, side * reach) for side in (-1, 1)], axis=0)
        margin = _interp(calibrated, self.narrow, self.wide - self.narrow)
        return levels._replace(
            robust=self.move(robust),
            calibrated=self.move(calibrated + margin),
            lower=self.move(self._widen(robust, levels.lower, down)),
            upper=self.move(self._widen(robust, levels.upper, up)),
        )

    def residual(self, levels: Any) -> np.ndarray:
        """The calibrated level of the residuals that is exceeded as often as each of these."""
        levels = _move(self.kind, levels, -self.change)
        return levels - _interp(levels, self.wide, self.wide - self.narrow)

    def _widen(self, middle: np.ndarray, end: np.ndarray, moved: np.ndarray) -> np.ndarray:
        """Two independent errors add as squares: on a log scale, for amounts that stay above 0."""
        plain = middle + np.sign(end + moved - 2 * middle) * np.hypot(end - middle, moved - middle)
        with np.errstate(all="ignore"):
            first, second = np.log(end / middle), np.log(moved / middle)
            towards_zero = middle * np.exp(-np.hypot(first, second))
        return np.where((self.kind == SCALE) & (first < 0), towards_zero, plain)


def _alone(lines: _Lines) -> tuple[np.ndarray, np.ndarray]:
    """Slopes and their variances. One that may well be noise is drawn towards zero."""
    variance = lines.variance * np.maximum(_persistence(lines.residuals, lines.known), 1.0)
    # A lone slope is far noisier than a pool's, so a false one does more harm.
    belief = _belief(lines.slope, _LONE_CAUTION * variance)
    either_way = belief * (1 - belief) * lines.slope**2
    return belief * lines.slope, variance * (1 + belief) / 2 + either_way


def _in_pool(lines: _Lines, pool: Mapping[str, Any]) -> tuple[np.ndarray, np.ndarray]:
    """The pool's slope, and as much of each unit's difference from it as its record supports."""
    variance, between = pool["error"] ** 2, pool["spread"] ** 2
    own = between / (between + pool["persistence"] * lines.variance + 1e-300)
    shared = _belief(pool["slope"], variance) * pool["slope"]
    return shared + own * (lines.slope - pool["slope"]), (1 - own) * between + variance


def fit_block(
    extremes: Extremes, covariate: Covariate, pool: Mapping[str, Any] | None = None
) -> Trend:
    """The units' trends, given what `learn_trend` found. The slope is NaN where there is none."""
    scales = extremes.can_scale & (pool["kind"] == SCALE if pool else extremes.prefers_scale)
    numbers = np.full((3, scales.size), np.nan)
    for kind, units in ((SCALE, scales), (SHIFT, ~scales)):
        if units.any() and extremes.years.size:
            years, rows = _stack([extremes])
            lines = _lines_of(years, rows[units], covariate, kind)
            own = _in_pool(lines, pool) if pool and pool["kind"] == kind else _alone(lines)
            numbers[:, units] = own[0], np.sqrt(own[1]), lines.centre
    slope, error, centre = np.where(np.isfinite(numbers).all(axis=0), numbers, np.nan)[..., None]
    return Trend(np.where(scales, SCALE, SHIFT)[:, None], slope, error, centre, extremes.sign)


def why_no_trend(years: int) -> str:
    """For a unit to which `fit_block` gave no slope, and that has so many yearly extremes."""
    if years >= MIN_YEARS:
        return "no trend can be fitted: the covariate is constant, or every extreme is zero"
    return (
        f"a trend needs {MIN_YEARS} nearly complete years, and there are {years}; "
        "leave out --trend, or pool with longer records"
    )
