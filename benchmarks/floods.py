"""Levels from annual maxima against UK practice: python -m benchmarks.floods DATA

DATA holds floods/nrfa_annual_maxima.csv, with the columns gauge, date and flow. The baseline is
the generalised logistic by L-moments, with the mean L-skewness of all gauges. A ratio is how often
a level was exceeded over how often it should be. A loss is the mean over gauges of the quantile
score over the training median, relative to the baseline's.
"""

import sys
import time
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import stats

import dxq
from dxq.stats import quantile_score
from dxq.stats.annual_moments import l_moments, quantile, with_l_moments
from dxq.stats.candidates import Floats

PERIODS = [10, 50, 100]
T = 1 / np.array(PERIODS)

Split = list[tuple[Floats, Floats]]  # each gauge's training and test values


def baseline(split: Split) -> Floats:
    found = np.array([l_moments(np.sort(train)) for train, _ in split])
    shape = found[:, 2].mean()
    return np.array(
        [quantile("glo", with_l_moments("glo", *own, shape), T) for own in found[:, :2]]
    )


def calibrated(split: Split, pool: bool) -> Floats:
    frame = pd.concat(pd.DataFrame({"gauge": i, "flow": x}) for i, (x, _) in enumerate(split))
    fits = dxq.fit(frame, value="flow", by="gauge", per_period=1, pool=pool)
    rows = fits.levels(return_period=PERIODS).query("selector == 'calibrated'")
    rows = rows.assign(unit=rows["unit"].astype(int))
    return rows.pivot(index="unit", columns="return_period", values="estimate").to_numpy()


def score(split: Split, levels: Floats) -> tuple[Floats, Floats]:
    """The exceedance ratio and the loss at each period."""
    exceeded, loss = np.zeros((2, T.size))
    for (train, test), level in zip(split, levels, strict=True):
        exceeded += (test[:, None] > level).sum(axis=0)
        loss += quantile_score(test[:, None], level, T).mean(axis=0) / np.median(train)
    return exceeded / (T * sum(test.size for _, test in split)), loss


def show(name: str, splits: Sequence[Split], pool: bool = True) -> None:
    """A row of the table: the means over the splits."""
    rows = []
    for split in splits:
        ours, theirs = score(split, calibrated(split, pool)), score(split, baseline(split))
        rows.append([ours[0], theirs[0], ours[1] / theirs[1]])
    cells = (
        ", ".join(f"{x:.{d}f}" for x in row)
        for row, d in zip(np.mean(rows, axis=0), (2, 2, 3), strict=True)
    )
    print(f"| {name} | {' | '.join(cells)} |", flush=True)


def swapped(split: Split) -> Split:
    return [(test, train) for train, test in split]


def at_random(records: Sequence[Floats], times: int, years: int = 0) -> Iterator[Split]:
    """So many years of each record train. By default half do, and then the other half."""
    generator = np.random.default_rng(1)
    for _ in range(times):
        split = [
            (x[: years or x.size // 2], x[years or x.size // 2 :])
            for x in map(generator.permutation, records)
        ]
        yield from [split] if years else [split, swapped(split)]


def simulated(family: str, years: int, usual_spread: float = 0.3) -> Split:
    """A synthetic region whose gauges differ in spread and shape. The tests are even quantiles."""
    generator, split = np.random.default_rng(2), []
    for _ in range(200):
        spread, shape = usual_spread * generator.lognormal(0, 0.3), generator.normal(0, 0.06)
        t = np.append(generator.random(years), np.arange(0.5, 2000) / 2000)
        if family == "lp3":
            skewed = (
                stats.pearson3.isf(t[:years], 4 * shape),
                stats.pearson3.isf(t[years:], 4 * shape),
            )
            flows = np.exp(1.15 * spread * np.concatenate(skewed))
        else:
            scale, shape = (
                (spread, 0.05 + shape) if family == "gev" else (0.7 * spread, 0.2 + 0.65 * shape)
            )
            flows = quantile(family, np.array([1, np.log(scale), shape]), t).clip(min=0.01)
        flows *= generator.lognormal(3, 1.5)
        split.append((flows[:years], flows[years:]))
    return split


def main(data: Path) -> None:
    table = pd.read_csv(data / "floods" / "nrfa_annual_maxima.csv").query("flow > 0")
    records = [own["flow"].to_numpy() for _, own in table.sort_values("date").groupby("gauge")]
    long = [x for x in records if x.size >= 50]
    shorter = [x for x in records if 30 <= x.size < 50]
    alternate = [(x[::2], x[1::2]) for x in long]
    forward = [(x[: x.size // 2], x[x.size // 2 :]) for x in long]
    print(f"{len(long)} gauges have 50 years or more, and {len(shorter)} have 30 to 49.\n")
    print("| Training years | Ratio | Baseline's ratio | Loss |\n|---|---|---|---|")
    start = time.process_time()
    show("1st, 3rd, 5th, ...", [alternate])
    each = (time.process_time() - start) / len(long)
    show("2nd, 4th, 6th, ...", [swapped(alternate)])
    show("The earlier half", [forward])
    show("The later half", [swapped(forward)])
    show("A random half, gauges used in the design", [*at_random(long[::2] + shorter[::2], 2)])
    show("A random half, the other gauges", [*at_random(long[1::2] + shorter[1::2], 2)])
    show(
        "A random half, 7 pools of 25 gauges",
        [s for i in range(7) for s in at_random(long[i::7], 1)],
    )
    show("A random half, no pool", [*at_random(long, 1)], pool=False)
    show("10 at random", [*at_random(long, 2, years=10)])
    for family in ("gev", "glo", "lp3"):
        show(f"25, simulated {family.upper()}", [simulated(family, 25)])
    show("10, simulated GEV", [simulated("gev", 10)])
    flashy = [simulated("lp3", 25, usual_spread=0.9)]
    show("25, simulated LP3, three times the spread", flashy)
    show("The same, no pool", flashy, pool=False)
    print(f"\nCPU time to pool, fit and ask: {1000 * each:.0f} ms a gauge")


if __name__ == "__main__":
    if len(sys.argv) != 2:
        sys.exit(__doc__)
    main(Path(sys.argv[1]))
