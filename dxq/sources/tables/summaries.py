"""Rows with a time of their own that sum up the others of their day, month or year.

A kind of row is proposed by a mark, and convicted by arithmetic: each stands alone in its period,
and mostly equals the sum, mean, largest or smallest of the rest. A true extreme does not.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from dxq.series import DAY, Times, month_numbers
from dxq.sources.tables.values import Values
from dxq.sources.text.cells import Mask

Period = Callable[[Times, Times], Times]  # of these times, given those of the summaries


def _since_last(times: Times, ends: Times) -> Times:
    """Periods that end with each summary. The first is as long as the second."""
    ends = np.unique(ends)
    return np.searchsorted(np.append(2 * ends[0] - ends[:2][-1], ends), times)


_PERIODS: tuple[Period, ...] = (
    lambda times, _: times,
    lambda times, _: times // DAY,
    lambda times, _: (times - 1) // DAY,  # of hours that are named by their end
    lambda times, _: month_numbers(times),
    lambda times, _: month_numbers(times) // 12,
    lambda times, _: (month_numbers(times) + 3) // 12,  # water years
    lambda times, _: np.zeros_like(times),
    _since_last,
)
_JUDGED_ROWS = 20_000
_BEYOND_CHANCE = 3  # different values that agree roughly
_EXACT_TERMS = 10  # in a sum that agrees exactly, which is enough by itself


@dataclass(frozen=True)
class Dated:
    values: Values
    times: Times
    groups: NDArray[np.int32]
    known: Mask  # the rows with a value and a time

    def near(self, row: int) -> tuple[NDArray[np.intp], "Dated"]:
        """The known rows of this one's group that stand around it."""
        own = np.flatnonzero(self.known & (self.groups == self.groups[row]))
        start = max(0, int(np.searchsorted(own, row)) - _JUDGED_ROWS // 2)
        own = own[start : start + _JUDGED_ROWS]
        return own, Dated(self.values[own], self.times[own], self.groups[own], self.known[own])


def is_on_grid(times: Times) -> bool:
    """Whether the times keep one step, but for gaps. A summary would stand between them."""
    if not len(steps := np.diff(times)):
        return True
    usual = np.sort(steps[:101])[len(steps[:101]) // 2]
    odd = steps[steps != usual]
    return bool(usual and not (odd % usual).any() and (odd // usual > 0).all())


def are_summaries(rows: Dated, marked: Mask, usual: Mask) -> bool:
    """Whether the marked rows sum up the `usual` ones, or all others."""
    if not (marked := marked & rows.known).any():
        return False
    own, some = rows.near(int(marked.argmax()))
    marked, usual = marked[own], usual[own]
    bases = [usual] if (usual | marked).all() else [usual, ~marked]
    return any(_period_of(some, marked, base, sums_only=False) for base in bases)


def unmarked_totals(rows: Dated) -> Mask:
    """Totals that only their time sets apart: they repeat one, or have an hour of their own."""
    found = np.zeros(len(rows.values), bool)
    if not rows.known.any():
        return found
    some = rows.near(int(rows.known.argmax()))[1]
    if is_on_grid(some.times):
        return found
    clock = some.times[some.values.argmax()] % DAY
    for propose in (lambda rows: rows.known & (rows.times % DAY == clock), _largest_of_a_time):
        marked = propose(some)
        if period := _period_of(some, marked, ~marked, sums_only=True):
            marked = propose(rows)
            keys = period(np.where(rows.known, rows.times, 0), rows.times[marked])
            keys = np.unique(keys, return_inverse=True)[1] * (rows.groups.max() + 1) + rows.groups
            index = np.unique(keys, return_inverse=True)[1]
            sums = np.bincount(index, np.where(rows.known & ~marked, rows.values, 0))[index]
            # A period may lack its total, or some of the rows that went into it.
            found = marked & (rows.values >= 0.99 * sums)
            found &= (sums > 0) | (np.bincount(index)[index] > 1)
            rest = Dated(rows.values, rows.times, rows.groups, rows.known & ~found)
            return found | unmarked_totals(rest) if found.any() else found
    return found


def _largest_of_a_time(rows: Dated) -> Mask:
    found = np.zeros(len(rows.values), bool)
    if (np.diff(rows.times) > 0).all():
        return found
    order = np.lexsort((rows.values, rows.times, rows.groups))
    order = order[rows.known[order]]
    tied = (np.diff(rows.times[order]) == 0) & (np.diff(rows.groups[order]) == 0)
    found[order[1:][tied & ~np.append(tied[1:], False)]] = True
    return found


def _period_of(rows: Dated, marked: Mask, base: Mask, sums_only: bool) -> Period | None:
    """The period for which the marked rows sum up those of the base, if there is one."""
    count = np.count_nonzero(marked)
    if not 0 < 2 * count <= np.count_nonzero(base):
        return None
    said, values = rows.values[marked], rows.values[base]
    ends, times = rows.times[marked], rows.times[base]
    for period in _PERIODS:
        keys, first = np.unique(period(ends, ends), return_index=True)
        if len(keys) < 0.8 * count:
            continue
        theirs = period(times, ends)
        index = np.searchsorted(keys, theirs).clip(max=len(keys) - 1)
        inside = keys[index] == theirs
        with np.errstate(all="ignore"):
            if inside.any() and _agree(said[first], index[inside], values[inside], sums_only):
                return period
    return None


def _agree(said: Values, index: NDArray[np.intp], values: Values, sums_only: bool) -> bool:
    """`index` is each value's place in `said`."""

    def total(terms: Values | Mask) -> Values:
        return np.bincount(index, terms, len(said)).astype(np.float64)

    def mostly(hits: Mask, telling: Mask) -> bool:
        # One value that agrees again and again, such as 0 or a limit, shows nothing.
        counts = np.unique(said[hits & telling], return_counts=True)[1]
        return len(counts) >= _BEYOND_CHANCE and 2 * np.sort(counts)[:-1].sum() >= telling.sum()

    sums, terms = total(values), total(values != 0)
    error, telling = np.abs(said / sums - 1), terms > 1
    is_exact = terms[telling].sum() >= _EXACT_TERMS and (error[telling] < 1e-6).all()
    if is_exact or mostly(error < 0.01, telling):
        return True
    if sums_only:
        return False
    sizes = total(np.ones(len(values)))
    spread = total(np.abs(values - (sums / sizes)[index])) / sizes
    telling = (sizes > 2) & (spread > 0)
    return mostly(np.abs(said - sums / sizes) < spread / 20, telling) or any(
        mostly(said == end, telling) for end in _ends(index, values, len(said))
    )


def _ends(index: NDArray[np.intp], values: Values, count: int) -> Iterable[Values]:
    for extreme in (np.fmax, np.fmin):
        extreme.at(ends := np.full(count, np.nan), index, values)
        yield ends
