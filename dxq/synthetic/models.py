"""Distributions with known tails, on which every answer can be judged against the truth."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import optimize, signal, special

Draw = Callable[[np.random.Generator, int], np.ndarray]
Survival = Callable[[np.ndarray], np.ndarray]


@dataclass(frozen=True)
class Model:
    """How to draw n values, and the probability that one value exceeds a level."""

    draw: Draw
    survival: Survival

    def quantile(self, t: float) -> float:
        """The level that is exceeded with probability ``t``."""
        return float(
            optimize.brentq(lambda x: self.survival(np.array(x)) - t, -1e3, 1e12, maxiter=500)
        )


def _gpd(shape: float) -> Model:
    """Location 10 and scale 1, as throughout the paper."""

    def survival(x: np.ndarray) -> np.ndarray:
        excess = np.maximum(x - 10, 0)
        return np.maximum(1 + shape * excess, 0) ** (-1 / shape) if shape else np.exp(-excess)

    return Model(lambda rng, n: _gpd_level(rng.standard_exponential(n), shape), survival)


def _gpd_level(hazard: np.ndarray, shape: float) -> np.ndarray:
    return 10 + (np.expm1(shape * hazard) / shape if shape else hazard)


def _mixture(share: float, first: Model, second: Model) -> Model:
    return Model(
        lambda rng, n: np.where(rng.random(n) < share, first.draw(rng, n), second.draw(rng, n)),
        lambda x: share * first.survival(x) + (1 - share) * second.survival(x),
    )


def _rounded(model: Model, step: float) -> Model:
    """A coarse gauge. The truth is that of the quantity measured, not of the reading."""
    return Model(lambda rng, n: np.round(model.draw(rng, n) / step) * step, model.survival)


def _autocorrelated(shape: float, memory: float) -> Model:
    """A stationary Gaussian AR(1) series, transformed so that each value is GPD."""

    def draw(rng: np.random.Generator, n: int) -> np.ndarray:
        shocks = rng.standard_normal(n)
        shocks[1:] *= math.sqrt(1 - memory**2)
        return _gpd_level(-special.log_ndtr(-signal.lfilter([1], [1, -memory], shocks)), shape)

    return Model(draw, _gpd(shape).survival)


_UNIFORM = Model(lambda rng, n: rng.uniform(0, 10, n), lambda x: np.clip(1 - x / 10, 0, 1))

MODELS = {
    "ia": _gpd(-0.5),
    "ib": _gpd(0),
    "ic": _gpd(0.5),
    "iia": _mixture(0.5, _UNIFORM, _gpd(0.5)),
    "iib": _mixture(0.99, _UNIFORM, _gpd(0.5)),
    "iii": _mixture(0.5, _gpd(0.1), _gpd(0.5)),
    "iv": Model(
        lambda rng, n: rng.gamma(0.1, size=n), lambda x: special.gammaincc(0.1, np.maximum(x, 0))
    ),
    "lognormal": Model(
        lambda rng, n: rng.lognormal(size=n), lambda x: special.ndtr(-np.log(np.maximum(x, 1e-300)))
    ),
    "student": Model(lambda rng, n: rng.standard_t(4, n), lambda x: special.stdtr(4, -x)),
    "weibull": Model(
        lambda rng, n: rng.weibull(0.7, n), lambda x: np.exp(-(np.maximum(x, 0) ** 0.7))
    ),
    "rounded": _rounded(_gpd(0.1), 0.5),
    "autocorrelated": _autocorrelated(0.1, 0.9),
}
