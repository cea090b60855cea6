"""How far each threshold is believed.

A threshold stands for the claim that one GPD holds above it and no further. Every claim is made
to explain the same values: those above its threshold by the GPD, and each band between two lower
thresholds by a scale and a shape of the band's own. A threshold that is too low then loses to
the ones above it, by Bayes' rule.
"""

import math

import numpy as np

from dxq.tail.posterior.ladder import MOST_EXCESSES, Ladder

_RANKS = np.arange(1.0, MOST_EXCESSES + 1)
_LOG_FACTORIALS = np.append(0.0, np.cumsum(np.log(_RANKS)))
_BAND_SHAPES = np.linspace(-1.5, 1.5, 7)
_BAND_PRIOR = np.exp(-0.5 * (_BAND_SHAPES / 0.7) ** 2)
_BAND_PRIOR /= _BAND_PRIOR.sum()
_TILTS = _RANKS ** (1 + _BAND_SHAPES[:, None])

# The next two were chosen by simulation, over thirteen distributions and n from 65 to 86,400.
# The log odds, before the data, that the GPD holds through one more band.
_ONE_MORE_BAND = 2.1
# Squared bias over variance grows as k²/n, and can spoil a level before any band shows it.
DEPTH_COST = 0.08


def log_weights(ladder: Ladder, log_evidence: np.ndarray) -> np.ndarray:
    """Log probabilities of the thresholds, up to a constant and before the cost of depth.

    The last axis of ``log_evidence`` has the marginal likelihood of each threshold's excesses.
    """
    counts, worth = ladder.counts, ladder.worth
    # A band's prior on its scale narrows as its size grows, or large bands would always conform.
    bands = _band_evidence(ladder) + 0.5 * np.log(worth * np.diff(counts))
    explained = np.append(0.0, np.cumsum(bands - _ONE_MORE_BAND))
    # The factorial turns the density of the excesses into that of their order statistics.
    return log_evidence + worth * _LOG_FACTORIALS[counts] - explained


def weigh(ladder: Ladder, logs: np.ndarray, depth_cost: float) -> np.ndarray:
    """Probabilities from ``log_weights``, flat and summing to one."""
    logs = logs - depth_cost * ladder.worth * ladder.counts**2 / ladder.n
    weights = np.exp(logs - logs.max()).ravel()
    return weights / weights.sum()


def _band_evidence(ladder: Ladder) -> np.ndarray:
    """The log marginal likelihood of each band on its own.

    In a GPD tail, the gap under the j-th largest value is close to exponential with a mean in
    proportion to j^-(1 + ξ). The constant of proportion integrates out exactly.
    """
    counts, worth, deepest = ladder.counts, ladder.worth, ladder.counts[-1]
    gaps = -np.diff(ladder.values[: deepest + 1])
    totals = worth * np.add.reduceat(_TILTS[:, :deepest] * gaps, counts[:-1], axis=1)
    sizes = worth * np.diff(counts)
    logs = worth * (1 + _BAND_SHAPES[:, None]) * np.diff(_LOG_FACTORIALS[counts])
    logs += [math.lgamma(size) for size in sizes] - sizes * np.log(np.maximum(totals, 1e-300))
    peak = logs.max(axis=0)
    return peak + np.log(_BAND_PRIOR @ np.exp(logs - peak))
