"""How far each threshold is believed.

A threshold stands for the claim that one GPD holds above it and no further. Every claim is made
to explain the same values: those above its threshold by the GPD, and each band between two lower
thresholds by a scale and a shape of the band's own. A threshold that is too low then loses to
the ones above it, by Bayes' rule.
"""

import numpy as np

from dxq.tail.posterior.ladder import MOST_EXCESSES, Ladder

_RANKS = np.arange(1.0, MOST_EXCESSES + 1)
_BAND_SHAPES = np.linspace(-1.5, 1.5, 7)
_BAND_PRIOR = np.exp(-0.5 * (_BAND_SHAPES / 0.7) ** 2)
_BAND_PRIOR /= _BAND_PRIOR.sum()
_TILTS = _RANKS ** (1 + _BAND_SHAPES[:, None])
_LOG_FACTORIALS = np.append(0.0, np.cumsum(np.log(_RANKS)))
BONUS = 0.0
TEMPER = 0.5
DEPTH = 0.0


def weigh_thresholds(ladder: Ladder, n: int, log_evidence: np.ndarray) -> np.ndarray:
    """The probability of each threshold, given the marginal likelihood of its excesses."""
    counts = ladder.counts
    if counts.size == 1:
        return np.ones(1)
    # The factorial turns the density of the excesses into that of their order statistics.
    gains = np.diff(log_evidence + _LOG_FACTORIALS[counts]) - _band_evidence(ladder)
    log_weights = np.append(0.0, np.cumsum(TEMPER * gains + BONUS)) - DEPTH * counts / n
    weights = np.exp(log_weights - log_weights.max())
    return weights / weights.sum()


def _band_evidence(ladder: Ladder) -> np.ndarray:
    """The log marginal likelihood of each band on its own.

    In a GPD tail, the gap under the j-th largest value is close to exponential with a mean in
    proportion to j^-(1 + ξ). The constant of proportion integrates out exactly.
    """
    counts, deepest = ladder.counts, ladder.counts[-1]
    gaps = -np.diff(ladder.values[: deepest + 1])
    totals = np.add.reduceat(_TILTS[:, :deepest] * gaps, counts[:-1], axis=1)
    sizes = np.diff(counts)
    logs = (1 + _BAND_SHAPES[:, None]) * np.diff(_LOG_FACTORIALS[counts])
    logs += _LOG_FACTORIALS[sizes - 1] - sizes * np.log(np.maximum(totals, 1e-300))
    peak = logs.max(axis=0)
    return peak + np.log(_BAND_PRIOR @ np.exp(logs - peak))
