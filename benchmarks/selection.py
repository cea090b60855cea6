"""The three selectors against a loop over SciPy's GPD fit: `python -m benchmarks.selection`.

Times are CPU seconds on one core with the kernels warm. dxq's are medians over synthetic samples,
each seen once, and include all of `dxq.select`.
"""

import statistics
import time
import warnings

import numpy as np
from scipy.stats import genpareto

import dxq

THREE = ("qs", "cv1", "cv2")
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


def scipy_loop(sample: np.ndarray) -> list[int]:
    """The three winners, the plain way."""
    t, cv1, cv2 = 1 / (2 * len(sample)), 0.0, 0.0
    for k in (3, 5, 9, 17):
        labels = np.random.default_rng(k).permutation(len(sample)) % k
        for fold in range(k):
            one, rest = sample[labels == fold], sample[labels != fold]
            cv1 += scipy_scores(one, rest, t * k) / k
            cv2 += scipy_scores(rest, one, t * k / (k - 1)) / k
    return [int(np.nanargmin(scores)) for scores in (scipy_scores(sample, sample, t), cv1, cv2)]


def time_scipy(n: int) -> float:
    sample, start = draw(n, 0), time.thread_time()
    with warnings.catch_warnings(action="ignore"):
        scipy_loop(sample)
    return time.thread_time() - start


def time_dxq(n: int, repeats: int, **options: tuple[str, ...]) -> float:
    seconds = []
    for seed in range(repeats):
        sample, start = draw(n, seed), time.thread_time()
        dxq.select(sample, **options)
        seconds.append(time.thread_time() - start)
    return statistics.median(seconds)


def main() -> None:
    dxq.select(draw(7500, 0))
    peer, three, five = time_scipy(7500), time_dxq(7500, 201, selectors=THREE), time_dxq(7500, 201)
    print(f"n = 7,500: SciPy loop {peer:.1f} s")
    print(f"  three selectors {three * 1e3:.2f} ms: {peer / three:,.0f} times as fast (aim 10,000)")
    print(f"  five answers    {five * 1e3:.2f} ms: {peer / five:,.0f} times as fast")
    print(f"  five over three {five / three:.2f} (aim at most 3)")
    for name, options in (("three selectors", {"selectors": THREE}), ("five answers", {})):
        day, ten_days = time_dxq(86_400, 21, **options), time_dxq(864_000, 11, **options)
        print(
            f"{name}: n = 86,400 {day * 1e3:.1f} ms, n = 864,000 {ten_days * 1e3:.1f} ms, "
            f"ratio {ten_days / day:.1f} (aim at most 12)"
        )


if __name__ == "__main__":
    main()
