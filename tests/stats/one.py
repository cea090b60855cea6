"""One sample as a block of one, and slow twins of what `dxq.stats.tops` measures."""

from types import SimpleNamespace

import numpy as np

from dxq.stats.posterior import block_evidence, block_levels, block_probabilities
from dxq.stats.tops import Tops, summarise


def _tops(top, n, clustering):
    return Tops(np.asarray(top, float)[None], np.array([n]), np.array([clustering], float))


def first(levels):
    return SimpleNamespace(**{name: column[0] for name, column in levels._asdict().items()})


def posterior_levels(top, n, t, prior=None, level=0.9, extremal_index=1.0):
    return first(block_levels(_tops(top, n, extremal_index), t, prior, level))


def tail_probabilities(top, n, values, prior=None):
    return block_probabilities(_tops(top, n, 1.0), values, prior)[0]


def shape_evidence(top, n):
    [likelihood] = block_evidence(_tops(top, n, 1.0))
    return None if np.isnan(likelihood[0]) else likelihood


def extremal_index(values):
    return summarise(np.asarray(values, float)[None]).extremal_index.item()


def clustering(values):
    return summarise(np.asarray(values, float)[None]).tops.clustering.item()


def _above(values, count):
    return np.flatnonzero(values > np.sort(values)[::-1][min(count, len(values) - 1)])


def slow_extremal_index(values):
    n = len(values)
    waits = np.diff(_above(values, min(max(n // 50, min(n // 5, 100)), 1000))) - 1.0
    if len(waits) < 9:
        return np.nan
    spread = waits @ (waits - 1)
    return min(1, 2 * waits.sum() ** 2 / (len(waits) * spread)) if spread else 1 / (len(waits) + 1)


def slow_clustering(values):
    n = len(values)
    times = _above(values, count := np.clip(n // 50, 10, 100))
    run = np.clip(n // (15 * count), 1, 5)
    return (1 + np.sum(np.diff(times) > run)) / len(times) if len(times) >= 10 else 1.0
