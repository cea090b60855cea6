"""The three selectors against a loop over SciPy's GPD fit: `python -m benchmarks.selection`.

Times are CPU seconds on one core with the kernels warm. dxq's are medians over synthetic samples,
each seen once, and include all of `dxq.select`. They are taken between the SciPy loop's folds, so
that both meet the same load on the machine.
"""

import statistics
import time
import warnings
from collections.abc import Callable

import numpy as np
from scipy.stats import genpareto

import dxq

THREE = ("qs", "cv1", "cv2")
FIVE = (*THREE, "robust", "calibrated")
COUNTS = (150, 125, 100, 75, 50, 40, 30, 20, 10, 3)
LEVELS = (0.98, 0.9833, 0.9867, 0.99, 0.993, 0.995, 0.996, 0.9973, 0.9987, 0.9996)


def draw(n: int, seed: int) -> np.ndarray:
    return genpareto.rvs(0.5, loc=10, size=n, random_state=seed)


def scipy_predictions(sample: np.ndarray, t: float) -> list[float]:
    top = np.sort(sample)[::-1]
    predictions = [top[0]]
    for u in [*top[list(COUNTS)], *np.quantile(sample, LEVELS)]:
        excesses = sample[sample > u] - u
        shape, _, scale = genpareto.fit(excesses, floc=0)
        predictions.append(genpareto.isf(t * len(sample) / len(excesses), shape, u, scale))
    return predictions


def scipy_scores(training: np.ndarray, held_out: np.ndarray, t: float) -> np.ndarray:
    errors = held_out[:, None] - scipy_predictions(training, t)
    return (errors * (1 - t - (errors < 0))).mean(axis=0)


def scipy_loop(sample: np.ndarray, after_fold: Callable[[], None]) -> list[int]:
    """The three winners, the plain way."""
    t, cv1, cv2 = 1 / (2 * len(sample)), 0.0, 0.0
    for k in (3, 5, 9, 17):
        labels = np.random.default_rng(k).permutation(len(sample)) % k
        for fold in range(k):
            one, rest = sample[labels == fold], sample[labels != fold]
            cv1 += scipy_scores(one, rest, t * k) / k
            cv2 += scipy_scores(rest, one, t * k / (k - 1)) / k
            after_fold()
    return [int(np.nanargmin(scores)) for scores in (scipy_scores(sample, sample, t), cv1, cv2)]


def time_dxq(n: int, seeds: range, selectors: tuple[str, ...]) -> list[float]:
    seconds = []
    for seed in seeds:
        sample, start = draw(n, seed), time.thread_time()
        dxq.select(sample, selectors=selectors)
        seconds.append(time.thread_time() - start)
    return seconds


def race(n: int) -> tuple[float, float, float]:
    """The seconds of the SciPy loop, of our three selectors and of all five answers."""
    three: list[float] = []
    five: list[float] = []
    paused = 0.0

    def take_turn() -> None:
        nonlocal paused
        start, seen = time.thread_time(), 2 * len(three)
        three.extend(time_dxq(n, range(seen, seen + 10), THREE))
        five.extend(time_dxq(n, range(seen + 10, seen + 20), FIVE))
        paused += time.thread_time() - start

    sample, start = draw(n, 0), time.thread_time()
    with warnings.catch_warnings(action="ignore"):
        scipy_loop(sample, take_turn)
    return time.thread_time() - start - paused, statistics.median(three), statistics.median(five)


def main() -> None:
    dxq.select(draw(7500, 0))
    peer, three, five = race(7500)
    print(f"n = 7,500: SciPy loop {peer:.1f} s")
    print(f"  three selectors {three * 1e3:.2f} ms: {peer / three:,.0f} times as fast (aim 10,000)")
    print(f"  five answers    {five * 1e3:.2f} ms: {peer / five:,.0f} times as fast")
    print(f"  five over three {five / three:.2f} (aim at most 3)")
    for name, selectors in (("three selectors", THREE), ("five answers", FIVE)):
        day = statistics.median(time_dxq(86_400, range(21), selectors))
        ten_days = statistics.median(time_dxq(864_000, range(11), selectors))
        print(
            f"{name}: n = 86,400 {day * 1e3:.1f} ms, n = 864,000 {ten_days * 1e3:.1f} ms, "
            f"ratio {ten_days / day:.1f} (aim at most 12)"
        )


if __name__ == "__main__":
    main()
