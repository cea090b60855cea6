"""The far tail, which one series never sees and a fleet does.

Excesses over each series' own level, in its own reaches, share one GPD. Its posterior is held on a
grid, starts from a built-in prior, and is renewed daily from the days before.
"""

from functools import cache
from typing import NamedTuple

import numpy as np

from dxq.monitoring.record import Floats, Integers, Records
from dxq.series import DAY, HOUR

EDGES = np.append(0.0, np.geomspace(0.005, 500, 63))  # of the bins of excess, in reaches
# Mean and standard deviation of the shape and of the log of the scale, for values and for episodes.
# `python -m benchmarks.refit` fits the means; the deviations allow for other networks.
PRIOR = {"values": ((0.31, 0.15), (-2.2, 0.4)), "episodes": ((0.26, 0.15), (-2.1, 0.4))}
PRIOR_DAYS = 3652.5  # the series-days of evidence that the prior stands for

SHAPES, LOG_SCALES = (
    grid.ravel() for grid in np.meshgrid(np.linspace(-0.29, 1.01, 27), np.linspace(-4.5, 0.5, 51))
)
_CROWD = 3  # an hour counts for at most so many excesses, and as many times the usual number


class FarTail(NamedTuple):
    """From each of `starts` on: by side, minus the log of the share that pass each of `EDGES`."""

    starts: Integers
    rarity: Floats

    @classmethod
    def learnt(cls, excesses: Records, kind: str, horizon: int = 0) -> "FarTail":
        """A day's excesses count from the day after next, when slow series have caught up."""
        own = excesses[excesses["is_episode"] == (kind == "episodes")]
        days, counts = daily_counts(own)
        (shape, shape_sd), (scale, scale_sd) = PRIOR[kind]
        prior = -(((SHAPES - shape) / shape_sd) ** 2 + ((LOG_SCALES - scale) / scale_sd) ** 2) / 2
        seen = np.concatenate([np.zeros((1, *counts.shape[1:])), counts.cumsum(axis=0)])
        starts = np.append(np.iinfo(np.int64).min, (days + 2) * DAY + horizon)
        blocks = np.split(seen, range(256, len(seen), 256))
        return cls(starts, np.concatenate([_rarity(prior, block) for block in blocks]))

    def until(self, time: int) -> "FarTail":
        """The part that applies up to this time."""
        count = np.searchsorted(self.starts, time, "right")
        return FarTail(self.starts[:count], self.rarity[:count])

    def rarity_of(self, over: Floats, sides: Integers, times: Integers) -> Floats:
        days = np.searchsorted(self.starts, times, "right") - 1
        place = np.interp(over, EDGES, np.arange(len(EDGES)))
        j = np.minimum(place.astype(np.int64), len(EDGES) - 2)
        low, high = self.rarity[days, sides, j], self.rarity[days, sides, j + 1]
        found: Floats = low + (high - low) * (place - j)
        return found


def daily_counts(excesses: Records) -> tuple[Integers, Floats]:
    """The days that have excesses, and their counts by day, side and bin.

    Series that go off together tell little more than one, so a crowded hour is weighted down.
    """
    hours, hour, crowds = np.unique(
        excesses["time"] // HOUR, return_inverse=True, return_counts=True
    )
    usual = (crowds.cumsum() - crowds) / (hours - hours[:1] + 1)
    weights = np.minimum(1, _CROWD * (1 + usual) / crowds)
    days, day = np.unique(hours // 24, return_inverse=True)
    bins = np.searchsorted(EDGES, excesses["over"], "right") - 1
    cells = (day[hour] * 2 + excesses["side"]) * len(EDGES) + bins
    # Whole numbers of small parts add up exactly, in any order.
    counts = np.bincount(cells, np.ceil(weights * 1024)[hour], len(days) * 2 * len(EDGES)) / 1024
    return days, counts.reshape(len(days), 2, len(EDGES))


@cache
def _survival() -> Floats:
    """By point of the grid and edge."""
    base = np.maximum(1 + np.outer(SHAPES / np.exp(LOG_SCALES), EDGES), 0)
    found: Floats = base ** (-1 / SHAPES[:, None])
    return found


@cache
def log_chances() -> Floats:
    """By bin and point of the grid. One excess in a thousand may come from anywhere."""
    chances = -np.diff(_survival(), append=0)
    found: Floats = np.log(0.999 * chances + 0.001 / len(EDGES)).T
    return found


def _rarity(prior: Floats, seen: Floats) -> Floats:
    # A product for each day, so that no day's figures depend on how many days there are.
    log_weights = prior + seen @ log_chances()
    weights = np.exp(np.maximum(log_weights - log_weights.max(axis=-1, keepdims=True), -60))
    shares = weights @ _survival() / weights.sum(axis=-1, keepdims=True)
    found: Floats = np.abs(np.log(np.maximum(shares, 1e-30))).round(6)
    return found
