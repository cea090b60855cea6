"""Fit the compiled candidates to the top of a sample, and predict from the fits.

`top` holds the largest values of a sample of `size`, in descending order. `rules` has a row per
candidate: its position in COMPILED_FAMILIES, and its parameter.
"""

import math

import numpy as np

from dxq.jit import kernel
from dxq.stats import gpd
from dxq.stats.candidates import (
    COMPILED_FAMILIES,
    LOGLIK,
    N_EXCEED,
    SCALE,
    SHAPE,
    THRESHOLD,
    Candidate,
    Floats,
)
from dxq.stats.inline import inlined

_EMPIRICAL, _TOP, _QUANTILE, _PWM, _HILL = range(len(COMPILED_FAMILIES))

# Counts such as n·t are compared with whole numbers, which rounding must not push them past.
SNAP = 1e-9


@kernel()
def depth_needed(rules: Floats, size: int, t: float) -> int:
    """How many of the largest values the candidates read, at tail probabilities up to t."""
    depth = size * t
    for c in range(len(rules)):
        depth = max(depth, size * (1.0 - rules[c, 1]) if rules[c, 0] == _QUANTILE else rules[c, 1])
    return int(min(float(size), depth + 3.0))


@inlined
def _value_at(top: Floats, rank: float) -> float:
    """Interpolate at a rank counted from 0, the maximum."""
    below = math.ceil(rank - SNAP)
    if below - rank <= SNAP:  # else rounding leaves an excess of 1e-13, which wrecks the fit
        return top[below]
    return top[below] + (below - rank) * (top[below - 1] - top[below])


@inlined
def _threshold(top: Floats, size: int, family: float, parameter: float) -> tuple[float, int]:
    """A candidate's threshold, and the number of values strictly above it."""
    rank = (size - 1) * (1.0 - parameter) if family == _QUANTILE else min(parameter, size - 1.0)
    u, m = _value_at(top, rank), math.ceil(rank - SNAP)
    while m > 0 and top[m - 1] <= u:
        m -= 1
    return u, m


@kernel()
def fit_all(top: Floats, size: int, rules: Floats, fits: Floats) -> None:
    """Fill `fits`, a table with FIT_COLUMNS."""
    for c in range(len(rules)):
        family = rules[c, 0]
        u = count = shape = scale = loglik = math.nan
        if family != _EMPIRICAL:
            u, m = _threshold(top, size, family, rules[c, 1])
            count = m
            if m > 0 and family == _PWM:
                shape, scale = gpd.fit_moments(top, m, u)
            elif m > 0 and family == _HILL:
                shape, scale = gpd.fit_hill(top, m, u)
            elif m > 0:
                twin = 0
                while twin < c and (fits[twin, THRESHOLD] != u or rules[twin, 0] > _QUANTILE):
                    twin += 1
                if twin < c:
                    shape, scale = fits[twin, SHAPE], fits[twin, SCALE]
                else:
                    shape, scale = gpd.fit_likelihood(top, m, u)
                loglik = -m * (math.log(scale) + shape + 1.0)
        fits[c, THRESHOLD], fits[c, N_EXCEED] = u, count
        fits[c, SHAPE], fits[c, SCALE], fits[c, LOGLIK] = shape, scale, loglik


@kernel()
def empirical(top: Floats, size: int, t: float) -> float:
    """The maximum if size·t < 1, else the linearly interpolated quantile."""
    return top[0] if size * t < 1.0 - SNAP else _value_at(top, (size - 1) * t)


@kernel()
def predict_all(top: Floats, size: int, fits: Floats, t: float, predictions: Floats) -> None:
    """Fill `predictions` with each candidate's quantile at the tail probability t."""
    fallback = empirical(top, size, t)
    for c in range(len(fits)):
        m = fits[c, N_EXCEED]
        if m > size * t * (1.0 + SNAP):
            rarity = m / (size * t)
            predictions[c] = gpd.level(fits[c, THRESHOLD], fits[c, SHAPE], fits[c, SCALE], rarity)
        else:
            predictions[c] = fallback


def rule_table(candidates: list[Candidate]) -> Floats:
    rows = [(COMPILED_FAMILIES.index(family), parameter) for family, parameter in candidates]
    return np.array(rows, dtype=np.float64).reshape(-1, 2)
