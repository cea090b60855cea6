"""The monitor beside libspot: python -m benchmarks.monitor [TRAFFIC_FOLDER] [--long]

The folder holds cesnet.parquet, nab/ and nab_anomalies.csv. It defaults to
$DXQ_SHARED/data/traffic; without it, only synthetic series are run. `--long` adds whole commands:
89 days of per-second flows, and the memory for 500 and 4,000 series.
"""

import os
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np
import pandas as pd

from dxq.monitoring.findings import Outcome
from dxq.monitoring.ignoring import Calendar
from dxq.monitoring.kernel import Values
from dxq.monitoring.record import Floats
from dxq.monitoring.target import Setup, Target
from dxq.monitoring.tracker import Tracker
from dxq.series import DAY, SECOND, Times
from dxq.synthetic.flows import host_traffic

Record = tuple[Times, Floats]
Method = Callable[[Times, Floats], Floats]

T = 0.001
WEEK = 7 * DAY


def track(
    times: Times, values: Floats, target: Target, weights: Floats | None = None
) -> tuple[Floats, Tracker]:
    tracker = Tracker.start(Setup(target), ["series"])
    if weights is not None:
        tracker.memory.models["start_weights"] = weights
    times, values = np.array(times), np.array(values)  # as the kernel is compiled for
    return tracker.advance(Values(times * 0, times, times, times, values))[0][:, 0], tracker


def incidents(tracker: Tracker) -> dict[str, np.ndarray]:
    return Outcome.of(tracker.findings(), tracker.setup, Calendar()).incidents


def with_dxq(horizon: int = 0) -> Method:
    return lambda times, values: track(times, values, Target(T, 0.0, horizon))[0]


def with_spot(learns: bool) -> Method:
    """libspot's defaults, started on the first week. Its NaN levels raise no alarm."""
    from libspot import Spot

    def levels(times: Times, values: Floats) -> Floats:
        start, spot = np.searchsorted(times, times[0] + WEEK), Spot(T, discard_anomalies=not learns)
        found = np.full(len(values), np.nan)
        try:
            spot.fit(values[:start])
        except Exception:  # it refuses some first weeks, such as a silent one
            return found
        for row, value in enumerate(values[start:].tolist(), start):
            found[row] = spot.anomaly_threshold
            spot.step(value)
        return found

    return levels


def empirical(times: Times, values: Floats) -> Floats:
    """The quantile of the last 28 days, renewed daily: the baseline of the loss."""
    found = np.full(len(values), np.nan)
    for day in range(times[0] + WEEK, times[-1] + 1, DAY):
        first, start, end = np.searchsorted(times, [day - 28 * DAY, day, day + DAY])
        found[start:end] = np.quantile(values[first:start], 1 - T)
    return found


def hosts(folder: Path) -> list[Record]:
    frame = pd.read_parquet(folder / "cesnet.parquet")
    return [(_times(rows.time), rows.bytes.to_numpy(float)) for _, rows in frame.groupby("host")]


def _times(column: pd.Series) -> Times:
    return np.asarray(pd.DatetimeIndex(column).as_unit("us").asi8)


def scores(records: list[Record], method: Method) -> tuple[float, ...]:
    """From the eighth day: the mean ratio, the share within a factor of two, the mean loss over the
    baseline's, the mean of each series' loss over its baseline's, and values per CPU second."""
    rows, seconds = [], 0.0
    for times, values in records:
        started = time.process_time()
        levels = method(times, values)
        seconds += time.process_time() - started
        scored = times >= times[0] + WEEK
        both = np.stack([levels, empirical(times, values)])[:, scored]
        misses = np.log1p(values[scored]) - np.log1p(np.nan_to_num(both).clip(0))
        losses = np.maximum((1 - T) * misses, -T * misses).mean(axis=1)
        rows.append([np.mean(values[scored] > both[0]) / T, *losses])
    ratio, loss, baseline = np.transpose(rows)
    within, own = (
        np.mean((ratio >= 0.5) & (ratio <= 2)),
        np.mean(loss[baseline > 0] / baseline[baseline > 0]),
    )
    speed = sum(len(values) for _, values in records) / seconds
    return ratio.mean(), within, loss.sum() / baseline.sum(), own, speed


def compare(folder: Path) -> None:
    every = hosts(folder)
    fortnights = [
        (t[at : at + 2016], v[at : at + 2016])
        for t, v in every[1::2]
        for at in range(0, 38_000, 2016)
    ]
    print("CESNET hosts, p = 0.999: ratio, within 0.5 to 2, loss, loss by host, values a second")
    for name, records, method in [
        ("dxq, all 65", every, with_dxq()),
        ("dxq, the 33 of the design", every[::2], with_dxq()),
        ("dxq, the 32 held out", every[1::2], with_dxq()),
        ("dxq, held out, every fortnight afresh", fortnights, with_dxq()),
        ("dxq --horizon 1d, all 65", every, with_dxq(DAY)),
        ("dxq --horizon 1d, the 33 of the design", every[::2], with_dxq(DAY)),
        ("dxq --horizon 1d, the 32 held out", every[1::2], with_dxq(DAY)),
        ("dxq --horizon 1d, held out, fortnights", fortnights, with_dxq(DAY)),
        ("empirical, 28 days", every, empirical),
        ("libspot", every, with_spot(learns=False)),
        ("libspot, learning from anomalies", every, with_spot(learns=True)),
    ]:
        ratio, within, loss, own, speed = scores(records, method)
        print(f"  {name:40}{ratio:7.2f}{within:6.0%}{loss:8.3f}{own:8.3f}{speed:13,.0f}")


def anomalies(folder: Path) -> None:
    marked = pd.read_csv(folder / "nab_anomalies.csv", parse_dates=["start", "end"])
    print(
        "NAB, from the eighth day: ratio outside the marked windows (mean, median), windows caught"
    )
    methods = {
        "dxq": with_dxq(),
        "dxq --horizon 1d": with_dxq(DAY),
        "empirical, 28 days": empirical,
    }
    methods |= {"libspot": with_spot(False), "libspot, learning from anomalies": with_spot(True)}
    for name, method in methods.items():
        ratios, caught = [], []
        for path in sorted((folder / "nab").iterdir()):
            frame = pd.read_csv(path, parse_dates=["timestamp"]).sort_values(
                "timestamp", kind="stable"
            )
            times, values = _times(frame.timestamp), frame.value.to_numpy(float)
            if not (ordinary := times >= times[0] + WEEK).any():
                continue
            alarms, own = values > method(times, values), marked[marked.series == path.name[:-7]]
            for start, end in zip(_times(own.start), _times(own.end), strict=True):
                inside = (times >= start) & (times <= end)
                ordinary &= ~inside
                caught += [alarms[inside].any()] if start >= times[0] + WEEK else []
            ratios.append(alarms[ordinary].mean() / T)
        rates = f"{np.mean(ratios):7.2f}{np.median(ratios):7.2f}"
        print(f"  {name:40}{rates}  {sum(caught)} of {len(caught)}, in {len(ratios)} series")


def regular() -> None:
    print("Synthetic regular traffic, 28 series, --horizon 1d: ratio, loss")
    for days, step, weekend in ((14, 300, 0.5), (14, 300, 1.0), (120, 600, 1.0)):
        records = []
        for seed in range(28):  # each weekday comes first in turn
            values = host_traffic(days, step, seed)
            times = seed * DAY + np.arange(len(values)) * step * SECOND
            records.append((times, values * np.where((times // DAY + 3) % 7 >= 5, weekend, 1)))
        ratio, _, loss = scores(records, with_dxq(DAY))[:3]
        print(f"  {days:3} days by {step} s, weekends at {weekend:4.0%}{ratio:7.2f}{loss:8.3f}")
    steps = np.arange(120 * 144)
    means = 20 * (1.5 + np.sin(steps * 2 * np.pi / 144))
    counts = np.random.default_rng(0).poisson(means, (28, len(steps))).astype(float)
    ratio, _, loss = scores([(steps * 600 * SECOND, own) for own in counts], with_dxq(DAY))[:3]
    print(f"  120 days of Poisson counts, 10 to 50{ratio:7.2f}{loss:8.3f}")


def ramps() -> None:
    print(
        "Synthetic fourfold rises, 100 each: the share with an incident rarer than once in a year"
    )
    for horizon in (0, DAY):
        shares = []
        for hours in (0, 1, 3, 6, 12, 24, 72, 168, 672, np.inf):
            seen = 0
            for seed in range(100):
                values = host_traffic(22 + int(min(hours, 672)) // 24, seed=seed)
                times = np.arange(len(values)) * 600 * SECOND
                start = 20 * DAY + seed * DAY // 100
                values *= 4 ** np.clip((times - start) / (hours * DAY / 24 + 1), 0, 1)
                found = incidents(track(times, values, Target(T, 0.0, horizon))[1])
                seen += (found["return_period"][found["end"] >= start] > 365).any()
            shares.append(f"{hours:g} h {seen}%" if hours < np.inf else f"no rise, 28 days {seen}%")
        print(f"  {'--horizon 1d' if horizon else 'next value':14}", ", ".join(shares))


def seconds() -> None:
    values = host_traffic(89, step=1, noise=0.5)
    started = time.process_time()
    tracker = track(np.arange(len(values)) * SECOND, values, Target(1.0, 30.0 * DAY))[1]
    spent = time.process_time() - started
    row = {key: column[0] for key, column in tracker.summary(np.arange(1)).items()}
    print(f"89 synthetic days by the second, --return-period 30d: {spent:.1f} s of CPU,", end=" ")
    print(f"{len(values) / spent:,.0f} a second; {row['alarms']} alarms for {row['expected']:.1f}")


def commands(home: Path) -> None:
    from benchmarks.command import measure

    (home / "logs").mkdir()
    for day in range(90):
        sizes = host_traffic(1, step=1, seed=day, noise=0.5).astype(int)
        flows = pd.DataFrame(
            {"time": 1_709_510_400 + 86_400 * day + np.arange(86_400), "bytes": sizes}
        )
        flows.to_parquet(home / f"logs/{day}.parquet")
        if day >= 88:
            cost = measure("monitor", "netflow", home / "logs", "--out", home / "flows")
            print(f"dxq monitor netflow, {'89 days' if day == 88 else 'one more day'}: {cost}")
    times = pd.date_range("2024-03-04", periods=14 * 144, freq="10min")
    for count in (500, 4000):
        (home / str(count)).mkdir()
        for first in range(0, count, 100):
            tables = (
                pd.DataFrame(
                    {"host": f"h{seed}", "time": times, "bytes": host_traffic(14, seed=seed)}
                )
                for seed in range(first, first + 100)
            )
            pd.concat(tables).to_parquet(home / f"{count}/{first}.parquet", index=False)
        options = ("--by", "host", "--workers", 2, "--out", home / f"out-{count}")
        cost = measure("monitor", "series", home / str(count), *options)
        print(f"dxq monitor series, {count:,} fortnights: {cost}")


def main(arguments: list[str]) -> None:
    shared = os.environ.get("DXQ_SHARED")
    folders = [each for each in arguments if each != "--long"] or [f"{shared}/data/traffic"] * bool(
        shared
    )
    track(np.zeros(1, np.int64), np.ones(1), Target())  # compiles
    for folder in folders:
        compare(Path(folder))
        anomalies(Path(folder))
    regular()
    ramps()
    seconds()
    if "--long" in arguments:
        with tempfile.TemporaryDirectory() as home:
            commands(Path(home))


if __name__ == "__main__":
    main(sys.argv[1:])
