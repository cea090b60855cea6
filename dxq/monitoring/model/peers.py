"""With a horizon: the tail of the values at the same time of day, on the same kind of day."""

import math

import numpy as np
from numpy.typing import NDArray

from dxq.jit import entry, kernel
from dxq.monitoring.model.clock import caution
from dxq.monitoring.model.cycles import knots
from dxq.monitoring.model.histogram import EDGES, fit_tail
from dxq.monitoring.model.state import (
    LATEST,
    PEER_KNOTS,
    Counts,
    Model,
)
from dxq.monitoring.record import Floats
from dxq.monitoring.target import MAX_T, Target
from dxq.series import DAY

_LATEST_WEIGHT = 0.1  # of the latest days, against a time's peers
_JITTER = 0.08  # the mean of the exponential error by which a value may come back higher


@entry
def peer_knots(clock: int) -> tuple[int, int, float]:
    """As `knots`, among those of working days or of weekends."""
    a, b, g = knots(clock, DAY, PEER_KNOTS)
    first = PEER_KNOTS if (clock // DAY + 3) % 7 >= 5 else 0  # day 0 was a Thursday
    return first + a, first + b, g


@entry
def learn_peers(peers: Counts, place: int, clock: int) -> None:
    """Count a value that falls in this bin."""
    a, b, g = peer_knots(clock)
    peers[place, a] += 1 - g
    peers[place, b] += g
    peers[place, LATEST] += 1


@kernel(_nrt=True)
def _peer_quantiles(
    peers: Counts, used: NDArray[np.intp], t: float, jitter: float, found: Floats
) -> None:
    """For each knot, what a value plus an exponential of mean `jitter` exceeds with probability t.

    The value is drawn from the knot's own or, seldom, from those of the latest days. It counts as
    the top of its bin, lest ties lie above their level. `used` are the bins that hold any.
    """
    totals = np.zeros(LATEST + 1)
    for j in used:
        for k in range(LATEST + 1):
            totals[k] += peers[j, k]
    # The weight in higher bins, less what is wanted; and the weight that the jitter carries here.
    surplus, carried, odds = np.empty(LATEST), np.zeros(LATEST), np.ones(LATEST)
    for k in range(LATEST):
        surplus[k] = (totals[k] + _LATEST_WEIGHT * (totals[k] + 1)) * (1 - t)
    for i, j in enumerate(used):
        top, latest = EDGES[j + 1], _LATEST_WEIGHT * peers[j, LATEST] / totals[LATEST]
        decay = math.exp((top - EDGES[used[i + 1] + 1]) / jitter) if i + 1 < len(used) else 0.0
        for k in range(LATEST):
            weight = peers[j, k] + latest * (totals[k] + 1)
            surplus[k] -= weight
            carried[k] += weight
            if surplus[k] + carried[k] * decay < 0:
                found[k], odds[k], surplus[k] = top, carried[k] / -surplus[k], math.inf
            carried[k] *= decay
    for k in range(LATEST):
        found[k] += jitter * math.log(odds[k])


@kernel(_nrt=True)
def fit_peers(s: Model, peers: Counts, target: Target) -> None:
    """Set the level of each knot, then discount old evidence."""
    # The peers go as far as three values bear out. From there on, the tail of all values is added.
    t = min(max(s.t * math.exp(s.feedback), 3 / s.values.sum()), MAX_T)
    beyond = fit_tail(s.values, s.t / caution(s, target), s.feedback, s.spread)[0]
    beyond -= fit_tail(s.values, t, 0.0, s.spread)[0]
    used = np.flatnonzero(s.values)
    _peer_quantiles(peers, used, t, min(_JITTER, s.spread / 5 + 1e-9), s.peer_levels)
    for k in range(LATEST):
        s.peer_levels[k] += s.centre + beyond
    new, s.peers_fitted = s.n - s.peers_fitted, s.n
    keep = math.exp(-new * min(s.step / 40, 1 / 1000))
    keep_latest = math.exp(-new * min(s.step / 2, 1 / 30))
    for j in used:
        for k in range(LATEST):
            peers[j, k] *= keep
        peers[j, LATEST] *= keep_latest
