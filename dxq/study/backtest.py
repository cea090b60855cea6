"""How levels made from one part of the data fare on the rest.

Values and levels are those of the upper tail: negate both for the lower one.
"""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass

import numpy as np

from dxq.errors import Unusable

BASELINE = "qs"
_TRAINING_STRIDE = 4
_TOP_COUNT = 200


@dataclass(frozen=True)
class UnitScore:
    """How one selector's level did on one unit's test values."""

    unit: str
    selector: str
    level: float
    n_train: int
    n_test: int
    promised: float  # t × n_test
    exceedances: int
    loss: float  # the mean quantile loss, over t
    top_median: float  # of the 200 largest training values; NaN where it is no measure of size
    deviation: float  # the standard deviation of the training values


@dataclass(frozen=True)
class SelectorScore:
    """How one selector did over all units."""

    selector: str
    n_units: int
    promised: float
    exceedances: int
    exceedance_ratio: float
    exceedance_ratio_se: float
    relative_loss: float
    relative_loss_se: float  # NaN for a single unit


def station_split(years: np.ndarray, min_years: int = 80, min_train: int = 500) -> np.ndarray:
    """Which values train: those of every fourth year that has any, starting with the first."""
    distinct, position = np.unique(years, return_inverse=True)
    needed = max(min_years, 2)
    if distinct.size < needed:
        raise Unusable(f"the backtest needs {needed} years with values and has {distinct.size}")
    return _large_enough(position % _TRAINING_STRIDE == 0, min_train)


def series_split(n: int, min_train: int = 100) -> np.ndarray:
    """Which of n values in time order train: the earlier half."""
    return _large_enough(np.arange(n) < n // 2, min_train)


def _large_enough(trains: np.ndarray, min_train: int) -> np.ndarray:
    if (count := np.count_nonzero(trains)) < min_train:
        raise Unusable(f"the backtest needs {min_train} training values and has {count}")
    return trains


def score_unit(
    unit: str, train: np.ndarray, test: np.ndarray, t: float, levels: Mapping[str, float]
) -> list[UnitScore]:
    """Score each selector's level for tail probability ``t``, made from ``train``, on ``test``."""
    if test.size == 0:
        raise Unusable("the backtest has no values to test on")
    deviation = float(np.std(train))
    top_median = float(np.median(np.sort(train)[-_TOP_COUNT:]))
    # Where zero is only a mark on the scale, as in °C, a median near it would swamp other units.
    if top_median <= (deviation if train.min() < 0 else 0):
        top_median = math.nan
    return [
        UnitScore(
            unit=unit,
            selector=selector,
            level=float(level),
            n_train=train.size,
            n_test=test.size,
            promised=t * test.size,
            exceedances=int(np.count_nonzero(test > level)),
            loss=float(np.mean(np.maximum(test - level, 0)) / t + level - np.mean(test)),
            top_median=top_median,
            deviation=deviation,
        )
        for selector, level in levels.items()
    ]


def summarise(rows: Iterable[UnitScore]) -> list[SelectorScore]:
    """Sum up the rows of one target, in which every unit has the same selectors, `qs` among them.

    Losses are made comparable by each unit's ``top_median``. If any unit has none, all go by
    their ``deviation``.
    """
    by_selector: dict[str, list[UnitScore]] = {}
    for row in sorted(rows, key=lambda row: row.unit):
        by_selector.setdefault(row.selector, []).append(row)
    if not by_selector:
        return []
    baseline = by_selector[BASELINE]
    sizes = np.array([row.top_median for row in baseline])
    if np.isnan(sizes).any():
        sizes = np.array([row.deviation for row in baseline])
    baseline_losses = np.array([row.loss for row in baseline]) / sizes
    return [_score_selector(own, sizes, baseline_losses) for own in by_selector.values()]


def _score_selector(
    rows: list[UnitScore], sizes: np.ndarray, baseline_losses: np.ndarray
) -> SelectorScore:
    passed = np.array([row.exceedances for row in rows])
    promised = np.array([row.promised for row in rows])
    ratio, ratio_se = _ratio_of_sums(passed, promised)
    # A few units cannot show their own scatter, but a count is never surer than a Poisson one.
    counting_se = math.sqrt(max(passed.sum(), 1)) / promised.sum()
    loss, loss_se = _ratio_of_sums(np.array([row.loss for row in rows]) / sizes, baseline_losses)
    return SelectorScore(
        selector=rows[0].selector,
        n_units=len(rows),
        promised=float(promised.sum()),
        exceedances=int(passed.sum()),
        exceedance_ratio=ratio,
        exceedance_ratio_se=float(np.fmax(ratio_se, counting_se)),
        relative_loss=loss,
        relative_loss_se=loss_se,
    )


def _ratio_of_sums(above: np.ndarray, below: np.ndarray) -> tuple[float, float]:
    """The ratio, and its standard error by the delta method with units taken as independent."""
    if below.sum() == 0:
        return math.nan, math.nan
    ratio = float(above.sum() / below.sum())
    if above.size < 2:
        return ratio, math.nan
    scatter = np.std(above - ratio * below, ddof=1)
    return ratio, float(scatter * math.sqrt(above.size) / below.sum())
