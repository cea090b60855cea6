"""Which numbers of folds a selector uses, and which fold each value falls in."""

import math
from dataclasses import dataclass

import numpy as np

from dxq.jit import kernel
from dxq.stats.inline import inlined
from dxq.stats.predict import SNAP
from dxq.stats.scoring import Labels

MAX_FOLDS = 10_000


@dataclass(frozen=True)
class Folds:
    scheme: str = "random"  # or "interleaved" or "blocked"
    k: tuple[int, ...] = (3, 5, 9, 17)
    alpha: tuple[float, ...] = ()  # if given, used in place of k
    weights: tuple[float, ...] = ()  # one for each k or α; equal if none is given


@dataclass(frozen=True, slots=True)
class Plan:
    """How one selector scores one target."""

    weights: dict[int, float]  # by k, summing to 1; empty if no k is usable
    dropped: bool  # some k had to be left out
    common: bool  # and that because its trial level was not extreme


def trial_probability(selector: str, t: float, k: int) -> float:
    """The tail probability that is as extreme for a training part as t is for the sample."""
    return t * k if selector == "cv1" else t * k / (k - 1)


def _counts_from_alpha(selector: str, alphas: tuple[float, ...], expected: float) -> list[int]:
    ratios = [alpha / expected if selector == "cv1" else expected / alpha for alpha in alphas]
    if max(ratios) < 1 - SNAP:
        # Large α suit only cv1 and small α only cv2. Left with none, each borrows the other's k.
        ratios = [1 / ratio for ratio in ratios]
    return [math.floor(1 + min(ratio * (1 + SNAP), MAX_FOLDS)) for ratio in ratios]


def plan(folds: Folds, selector: str, n: int, t: float) -> Plan:
    counts = _counts_from_alpha(selector, folds.alpha, n * t) if folds.alpha else folds.k
    kept: dict[int, float] = {}
    dropped = common = False
    for k, weight in zip(counts, folds.weights or [1.0] * len(counts), strict=True):
        if k < 2 or weight == 0:
            continue
        if trial_probability(selector, t, k) >= 0.5 - SNAP:
            dropped = common = True
        elif k > min(n, MAX_FOLDS):
            dropped = True
        else:
            kept[k] = kept.get(k, 0.0) + weight
    total = sum(kept.values())
    return Plan({k: weight / total for k, weight in kept.items()}, dropped, common)


def assign(scheme: str, n: int, k: int, seed: int) -> Labels:
    """Each value's fold. A random partition depends on the seed, n and k alone."""
    if scheme == "random":
        return _deal(n, k, np.uint64(seed))
    positions = np.arange(n)
    return (positions % k if scheme == "interleaved" else positions * k // n).astype(np.int16)


@inlined
def _mix(state: np.uint64) -> np.uint64:
    """The output function of SplitMix64 (Steele, Lea and Flood 2014)."""
    state = (state ^ (state >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    state = (state ^ (state >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return state ^ (state >> np.uint64(31))


@kernel()
def _deal(n: int, k: int, seed: np.uint64) -> Labels:
    """Shuffle the labels i mod k: faster than NumPy, and the same in every version of it."""
    labels = np.empty(n, np.int16)
    state = _mix(_mix(seed) + np.uint64(k))
    label = 0
    for i in range(n):
        state += np.uint64(0x9E3779B97F4A7C15)
        other = ((_mix(state) >> np.uint64(32)) * np.uint64(i + 1)) >> np.uint64(32)
        labels[i] = labels[other]
        labels[other] = label
        label = label + 1 if label + 1 < k else 0
    return labels
