"""The largest values of a sample, found without sorting the rest."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from dxq.stats.candidates import Floats


@dataclass(frozen=True, slots=True)
class Ranking:
    top: Floats  # descending; no other value is larger than the last of these
    positions: NDArray[np.int64]  # where in the sample each one is

    @property
    def origin(self) -> float:
        """A value to measure others from: near the top, but no outlier."""
        return float(self.top[len(self.top) // 2])


def rank(values: Floats, depth: int) -> Ranking:
    """The `depth` largest values, or all of them."""
    values = np.asarray(values, np.float64)
    if depth < len(values):
        least = np.partition(values, -depth)[-depth]
        positions = (values >= least).nonzero()[0]
        if len(positions) > 2 * depth:  # an atom, such as dry days
            above = values[positions] > least
            positions = np.concatenate([positions[above], positions[~above][:depth]])
        positions = positions[np.argsort(-values[positions])[:depth]]
    else:
        positions = np.argsort(-values)
    return Ranking(values[positions], positions)


def tie_runs(ordered: Floats) -> tuple[NDArray[np.intp], NDArray[np.intp]]:
    """For each value of sorted rows, the first and the last place of those that equal it."""
    places, edge = np.arange(ordered.shape[1]), np.ones((len(ordered), 1), bool)
    changes = ordered[:, 1:] != ordered[:, :-1]
    first = np.maximum.accumulate(np.hstack([edge, changes]) * places, axis=1)
    ends = np.where(np.hstack([changes, edge]), places, len(places))
    return first, np.minimum.accumulate(ends[:, ::-1], axis=1)[:, ::-1]


def centred_ranks(rows: Floats) -> Floats:
    """Each value's rank in its row less the mean rank, with ties averaged. NaN gets 0."""
    order, known = np.argsort(rows, axis=1), ~np.isnan(rows)
    first, last = tie_runs(np.take_along_axis(rows, order, axis=1))
    ranks = np.empty(rows.shape)
    np.put_along_axis(ranks, order, (first + last) / 2, axis=1)
    return np.asarray((ranks - (known.sum(axis=1, keepdims=True) - 1) / 2) * known)


def row_quantile(rows: np.ndarray, share: float) -> Floats:
    """Like np.nanquantile along each row, but many times as fast, and silent on empty rows."""
    place = share * np.maximum(np.count_nonzero(~np.isnan(rows), axis=1) - 1, 0)
    ordered, index = np.sort(rows, axis=1), np.arange(len(rows))
    low, high = (ordered[index, side(place).astype(int)] for side in (np.floor, np.ceil))
    return np.asarray(low + (high - low) * (place % 1))


def every_nth(rows: np.ndarray, least: int) -> Floats:
    """At least so many of each row's values, evenly spaced. Gaps do not change which they are."""
    if not np.isnan(rows.min(initial=0)):
        return np.asarray(rows[:, :: max(rows.shape[1] // least, 1)], np.float64)
    some = np.full((len(rows), 2 * least), np.nan)
    for row, own in zip(rows, some, strict=True):
        known = row[~np.isnan(row)]
        known = known[:: max(len(known) // least, 1)]
        own[: len(known)] = known
    return some
