"""How close the levels come to the truth on synthetic samples.

    python -m benchmarks.accuracy [TABLE ...] [--samples N] [--seed S]

It uses `dxq.select` alone, so the same script measures any version of dxq.
"""

import argparse
import zlib
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import optimize, stats

import dxq
from dxq.synthetic.models import MODELS

Row = dict[str, Any]


@dataclass(frozen=True)
class Case:
    """How to draw a sample of n, and the probability that one value exceeds a level."""

    draw: Callable[[np.random.Generator, int], np.ndarray]
    survival: Callable[[np.ndarray], np.ndarray]
    n: int = 7500
    counts: bool = False

    def quantile(self, t: float) -> float:
        root = optimize.brentq(
            lambda x: self.survival(np.array(x)) - t, -1e3, 1e12, xtol=1e-300, maxiter=2000
        )
        return round(root) if self.counts else root


def of(law: Any, n: int = 7500) -> Case:
    return Case(lambda rng, n: law.rvs(size=n, random_state=rng), law.sf, n, hasattr(law, "pmf"))


def lower_tail(law: Any) -> Case:
    return Case(lambda rng, n: -law.rvs(size=n, random_state=rng), lambda x: law.cdf(-x))


def mixture(share: float, first: Any, second: Any) -> Case:
    def draw(rng: np.random.Generator, n: int) -> np.ndarray:
        one, other = (law.rvs(size=n, random_state=rng) for law in (first, second))
        return np.where(rng.random(n) < share, one, other)

    return Case(draw, lambda x: share * first.sf(x) + (1 - share) * second.sf(x))


def onset(below: int, above: int, shape: float, body: Any = None) -> Case:
    """So many values of a body that ends at 1, and so many of a GPD that starts there."""
    body, tail = body or stats.uniform(0.5, 0.5), stats.genpareto(shape, 1, 0.5)

    def draw(rng: np.random.Generator, _: int) -> np.ndarray:
        parts = [body.rvs(below, random_state=rng), tail.rvs(above, random_state=rng)]
        return rng.permutation(np.concatenate(parts))

    return Case(draw, mixture(below / (below + above), body, tail).survival, below + above)


def moving_maxima(width: int) -> Case:
    """Every extreme lasts `width` steps, however high it is."""
    law = stats.genpareto(0.1)

    def draw(rng: np.random.Generator, n: int) -> np.ndarray:
        shocks = law.rvs(n + width - 1, random_state=rng)
        return np.lib.stride_tricks.sliding_window_view(shocks, width).max(axis=1)

    return Case(draw, lambda x: 1 - law.cdf(x) ** width)


# Murphy, Tawn and Varty's RMSE at the tail probabilities 1/n, 1/(10n) and 1/(100n).
EQD = {
    "200 uniform, 1000 GPD(0.1)": (onset(200, 1000, 0.1), (0.563, 1.258, 2.447)),
    "80 uniform, 400 GPD(0.1)": (onset(80, 400, 0.1), (0.599, 1.488, 3.119)),
    "400 uniform, 2000 GPD(-0.05)": (onset(400, 2000, -0.05), (0.190, 0.323, 0.483)),
    "2000 normal": (of(stats.norm(), 2000), (0.214, 0.430, 0.703)),
}
SIBLINGS = {
    "500 uniform, 500 GPD(0.1)": onset(500, 500, 0.1),
    "50 uniform, 1000 GPD(0.1)": onset(50, 1000, 0.1),
    "200 uniform, 1000 GPD(0.3)": onset(200, 1000, 0.3),
    "200 uniform, 1000 GPD(-0.2)": onset(200, 1000, -0.2),
    "20 uniform, 100 GPD(0.1)": onset(20, 100, 0.1),
    "1000 uniform, 5000 GPD(0.1)": onset(1000, 5000, 0.1),
    "300 triangular, 1000 GPD(0.1)": onset(300, 1000, 0.1, stats.triang(1, 0.7, 0.3)),
    "1200 GPD(0.1)": of(stats.genpareto(0.1), 1200),
    "500 normal": of(stats.norm(), 500),
    "20000 normal": of(stats.norm(), 20_000),
    "1200 lognorm(0.5)": of(stats.lognorm(0.5), 1200),
    "1200 gamma(2)": of(stats.gamma(2), 1200),
    "1200 gumbel_r()": of(stats.gumbel_r(), 1200),
    "1200 t(5)": of(stats.t(5), 1200),
    "1200 weibull_min(0.7)": of(stats.weibull_min(0.7), 1200),
}
_ZERO = stats.randint(0, 1)
FAMILIES = {
    "burr12(2, 1.5)": of(stats.burr12(2, 1.5)),
    "burr12(0.7, 4)": of(stats.burr12(0.7, 4)),
    "invweibull(3)": of(stats.invweibull(3)),
    "fisk(2)": of(stats.fisk(2)),
    "pareto(1)": of(stats.pareto(1)),
    "beta(2, 5)": of(stats.beta(2, 5)),
    "beta(2, 0.5)": of(stats.beta(2, 0.5)),
    "poisson(0.05)": of(stats.poisson(0.05)),
    "poisson(3)": of(stats.poisson(3)),
    "poisson(100)": of(stats.poisson(100)),
    "nbinom(2, 0.1)": of(stats.nbinom(2, 0.1)),
    "70% zeros, gamma(0.7)": mixture(0.7, _ZERO, stats.gamma(0.7)),
    "99% zeros, gamma(0.7)": mixture(0.99, _ZERO, stats.gamma(0.7)),
    "95% norm(), norm(5, 2)": mixture(0.95, stats.norm(), stats.norm(5, 2)),
    "98% expon(), expon(0, 5)": mixture(0.98, stats.expon(), stats.expon(0, 5)),
    "lower lognorm(1)": lower_tail(stats.lognorm(1)),
    "lower gamma(2)": lower_tail(stats.gamma(2)),
    "lower expon()": lower_tail(stats.expon()),
}
COUNTS = {
    f"poisson({mean})": of(stats.poisson(mean)) for mean in (0.01, 0.02, 0.05, 0.1, 0.2, 0.5, 1)
}
CLUSTERED = {
    "autocorrelated": Case(MODELS["autocorrelated"].draw, MODELS["autocorrelated"].survival),
    "moving maxima of 3": moving_maxima(3),
}


@dataclass(frozen=True)
class Study:
    samples: int
    seed: int

    def levels(self, name: str, case: Case, t: Sequence[float], **options: Any) -> dict[str, Any]:
        """Each answer's levels, by sample and target."""
        rng, found = np.random.default_rng([self.seed, zlib.crc32(name.encode())]), {}
        for _ in range(self.samples):
            result = dxq.select(case.draw(rng, case.n), p=[1 - one for one in t], **options)
            for answer in result.answers:
                found.setdefault(answer.selector, []).append(answer.estimate)
                if answer.selector == "robust":
                    found.setdefault("lower", []).append(answer.lower)
                    found.setdefault("upper", []).append(answer.upper)
        return {key: np.reshape(each, (-1, len(t))) for key, each in found.items()}

    def far(self, name: str, case: Case) -> tuple[np.ndarray, Row]:
        """The RMSE of robust at EQD's three targets, and how the others fare at the first."""
        t = [1 / (case.n * factor) for factor in (1, 10, 100)]
        levels = self.levels(name, case, t, selectors=("robust", "calibrated"))
        truth = np.array([case.quantile(one) for one in t])
        errors = _rmse(levels["robust"], truth)
        row = dict(zip(("RMSE 1/n", "1/10n", "1/100n"), errors, strict=True))
        return errors, {"sample": name, **row, **_calibration(case, levels, t[0])}

    def near(self, name: str, case: Case, **options: Any) -> Row:
        """Everything at the default target."""
        t = 1 / (2 * case.n)
        levels = self.levels(name, case, [t], **options)
        error = {key: _rmse(each, case.quantile(t)).item() for key, each in levels.items()}
        return {
            "sample": name,
            "RMSE robust": error["robust"],
            "RMSE cv": min(error["cv1"], error["cv2"]),
            "ratio truth": case.survival(np.array(case.quantile(t))) / t,
            "ratio cv1": case.survival(levels["cv1"]).mean() / t,
            **_calibration(case, levels, t),
        }

    def eqd(self) -> Iterator[Row]:
        ratios = []
        for name, (case, published) in EQD.items():
            errors, row = self.far(name, case)
            ratios.append(errors / published)
            yield row | {"over EQD": ", ".join(f"{ratio:.2f}" for ratio in ratios[-1])}
        yield {"sample": "mean", "over EQD": f"{np.mean(ratios):.3f}"}

    def siblings(self) -> Iterator[Row]:
        return (self.far(*each)[1] for each in SIBLINGS.items())

    def families(self) -> Iterator[Row]:
        return (self.near(*each) for each in FAMILIES.items())

    def counts(self) -> Iterator[Row]:
        return (self.near(*each) for each in COUNTS.items())

    def clusters(self) -> Iterator[Row]:
        for name, case in CLUSTERED.items():
            for run in (None, 3, 10):
                yield self.near(name, case, decluster=run) | {"decluster": run}


def _rmse(levels: np.ndarray, truth: Any) -> np.ndarray:
    return np.sqrt(np.mean((levels - truth) ** 2, axis=0))


def _calibration(case: Case, levels: dict[str, Any], t: float) -> Row:
    truth, ratios = case.quantile(t), case.survival(levels["calibrated"][:, 0]) / t
    covered = (levels["lower"][:, 0] <= truth) & (truth <= levels["upper"][:, 0])
    return {"ratio calibrated": ratios.mean(), "±": stats.sem(ratios), "coverage": covered.mean()}


TABLES = ("eqd", "siblings", "families", "counts", "clusters")


@np.errstate(all="ignore")  # SciPy warns far out in some tails
def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("tables", nargs="*", metavar="TABLE", help=f"of {', '.join(TABLES)}")
    parser.add_argument("--samples", type=int, default=1000)
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    if unknown := set(arguments.tables) - set(TABLES):
        parser.error(f"no table {unknown.pop()}; choose from {', '.join(TABLES)}")
    study = Study(arguments.samples, arguments.seed)
    for name in arguments.tables or TABLES:
        table = pd.DataFrame(getattr(study, name)())
        print(
            name,
            table.to_string(index=False, na_rep="", float_format="{:.3g}".format),
            "",
            sep="\n",
            flush=True,
        )


if __name__ == "__main__":
    main()
