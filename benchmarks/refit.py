"""Fit what the monitor starts from: python -m benchmarks.refit TRAFFIC_FOLDER

It learns from every other host, and judges the new weights on the rest. Copy them into
`dxq/monitoring/model/weights.py` if they do better, and the priors into `far_tail.py`.
"""

import sys
from functools import partial
from pathlib import Path

import numpy as np

from benchmarks.monitor import Record, T, hosts, scores, track
from dxq.monitoring import far_tail
from dxq.monitoring.model.weights import START_WEIGHTS
from dxq.monitoring.record import Floats, joined
from dxq.monitoring.target import Target
from dxq.series import DAY


def weights(records: list[Record], horizon: int) -> Floats:
    """The median of those that the series end with."""
    ends = [
        track(*own, Target(T, 0.0, horizon))[1].memory.models["weights"][0, 0] for own in records
    ]
    return np.median(ends, axis=0).round(2)


def priors(records: list[Record]) -> dict[str, tuple[float, float]]:
    """The likeliest shape and log scale of the far tail."""
    excesses, found = joined(*(track(*own, Target(T / 10))[1].excesses for own in records)), {}
    for is_episode, kind in enumerate(("values", "episodes")):
        counts = far_tail.daily_counts(excesses[excesses["is_episode"] == is_episode])[1]
        best = np.argmax(counts.sum(axis=(0, 1)) @ far_tail.log_chances())
        found[kind] = (
            round(float(far_tail.SHAPES[best]), 2),
            round(float(far_tail.LOG_SCALES[best]), 2),
        )
    return found


def _levels(horizon: int, start: Floats | None, times: np.ndarray, values: Floats) -> Floats:
    return track(times, values, Target(T, 0.0, horizon), start)[0]


def main(folder: Path) -> None:
    every = hosts(folder)
    print("The far tail's shape and log scale:", priors(every[::2]))
    for horizon in (0, DAY):
        fitted = weights(every[::2], horizon)
        print(
            "A day ahead:" if horizon else "The next value:",
            dict(zip(START_WEIGHTS, fitted.tolist(), strict=True)),
        )
        for name, start in (("present", None), ("fitted", fitted)):
            ratio, _, loss = scores(every[1::2], partial(_levels, horizon, start))[:3]
            print(f"  the other hosts, from the {name} weights: ratio {ratio:.2f}, loss {loss:.3f}")


if __name__ == "__main__":
    main(Path(sys.argv[1]))
