"""How far each threshold is believed.

A threshold stands for the claim that one GPD holds above it and no further. Every claim is made
to explain the same values: those above its threshold by the GPD, and each band between two lower
thresholds by a scale and a shape of the band's own. A threshold that is too low then loses to
the ones above it, by Bayes' rule.
"""

import math

import numpy as np

from dxq.jit import kernel
from dxq.stats.posterior.ladder import MOST_EXCESSES, Ladder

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
    return log_evidence + _log_handicaps(ladder.values, ladder.counts, ladder.worth)


def weigh(ladder: Ladder, logs: np.ndarray, depth_cost: float) -> np.ndarray:
    """Probabilities from ``log_weights``, flat and summing to one."""
    logs = logs - depth_cost * ladder.worth * ladder.counts**2 / ladder.n
    weights = np.exp(logs - logs.max()).ravel()
    return weights / weights.sum()


@kernel()
def _log_handicaps(values: np.ndarray, counts: np.ndarray, worth: float) -> np.ndarray:
    """What puts the thresholds' marginal likelihoods on one footing.

    In a GPD tail, the gap under the j-th largest value is close to exponential with a mean in
    proportion to j^-(1 + ξ). For a band, the constant of proportion integrates out exactly.
    """
    handicaps, logs, explained = np.empty(counts.size), np.empty(_BAND_SHAPES.size), 0.0
    for row in range(counts.size):
        stop = counts[row]
        if row > 0:
            start, peak, evidence = counts[row - 1], -math.inf, 0.0
            size = worth * (stop - start)
            log_ranks = worth * (_LOG_FACTORIALS[stop] - _LOG_FACTORIALS[start])
            for s in range(logs.size):
                total = 1e-300
                for j in range(start, stop):
                    total += worth * _TILTS[s, j] * (values[j] - values[j + 1])
                logs[s] = (1 + _BAND_SHAPES[s]) * log_ranks - size * math.log(total)
                peak = max(peak, logs[s])
            for s in range(logs.size):
                evidence += _BAND_PRIOR[s] * math.exp(logs[s] - peak)
            # A band's prior on its scale narrows as it grows, or large bands would always conform.
            narrowing = 0.5 * math.log(size)
            explained += peak + math.log(evidence) + math.lgamma(size) + narrowing - _ONE_MORE_BAND
        # The factorial turns the density of the excesses into that of their order statistics.
        handicaps[row] = worth * _LOG_FACTORIALS[stop] - explained
    return handicaps
