"""The far tail, the score and the budget: python -m benchmarks.fleet [TRAFFIC_FOLDER] [--speed]

The folder holds cesnet.parquet and labelled/microsoft.parquet. Every other series, from the first,
is of the design; the rest were kept apart.
"""

import os
import sys
import time
from pathlib import Path

import numpy as np
import pandas as pd

import dxq
from dxq.synthetic.flows import host_traffic

DAY, HOUR = pd.Timedelta("1D"), pd.Timedelta("1h")
STEPS = 144  # in a day
KINDS = {"burst": 2, "plateau": 36, "outage": 18}  # and their lengths in steps


def hosts(folder: Path) -> pd.DataFrame:
    """A column for each host."""
    frame = pd.read_parquet(folder / "cesnet.parquet")
    return (
        frame.pivot(index="time", columns="host", values="bytes").astype(float).rename(columns=str)
    )


def far_tail(wide: pd.DataFrame, t: float, days: int | None = None) -> dict[str, float]:
    """From the eighth day. With `days`, the fleet starts afresh after so many."""
    length, levels, periods, seen = (days or len(wide) // STEPS) * STEPS, [], [], 0.0
    for at in range(0, len(wide) - length + 1, length):
        watch, start = dxq.monitor(wide[at : at + length], p=1 - t), wide.index[at] + 7 * DAY
        levels.append(watch.levels[watch.levels.time >= start])
        periods += watch.incidents.return_period[watch.incidents.start >= start].tolist()
        seen += wide.shape[1] * (length / STEPS - 7)
    own = pd.concat(levels)
    miss = np.log1p(own.value) - np.log1p(own.level)
    figures = {
        "ratio": own.alarm.mean() / t,
        "loss": np.maximum((1 - t) * miss, -t * miss).mean() / t,
    }
    return figures | {f"{n} y": sum(p > n * 365 for p in periods) * n * 365 / seen for n in (1, 10)}


def found(marked: pd.DataFrame, incidents: pd.DataFrame, room: int) -> pd.Series:
    """Whether one of the worst incidents overlaps each span, and began at most an hour early."""
    pairs = marked.reset_index().merge(incidents.nlargest(room, "score"), on="unit")
    hits = pairs[
        pairs.start.between(pairs["first"] - HOUR, pairs["last"]) & (pairs.end >= pairs["first"])
    ]
    return pd.Series(marked.index.isin(hits["index"]), marked.index)


def planted(wide: pd.DataFrame, seed: int) -> pd.DataFrame:
    """One event on each host in 63 days, sized by the week before it, and whether it was found."""
    wide, rng, marks = wide[: 63 * STEPS].copy(), np.random.default_rng(seed), []
    for place, unit in enumerate(wide):
        kind, length = [*KINDS.items()][(place + seed) % 3]
        at = int(rng.integers(8 * STEPS, len(wide) - length))
        week, rows = wide[unit].iloc[at - 7 * STEPS : at], wide.index[at : at + length]
        if kind != "outage":
            wide.loc[rows, unit] += 10 * week.max() if kind == "burst" else week.quantile(0.99)
        elif (week > 0).mean() > 0.95:
            wide.loc[rows, unit] = 0
        else:
            continue
        marks.append({"unit": unit, "kind": kind, "first": rows[0], "last": rows[-1]})
    marked, incidents = pd.DataFrame(marks), dxq.monitor(wide, budget="5/d").incidents
    incidents = incidents[incidents.start >= wide.index[0] + 7 * DAY]
    return marked.assign(found=found(marked, incidents, len(marked) + wide.shape[1] * 56 // 60))


def labelled(frame: pd.DataFrame) -> tuple[float, float]:
    """The share of labelled events that dxq finds, and that a rolling median does."""
    marks, spans, begins = [], [], frame.groupby("unit").time.min() + 7 * DAY
    for unit, own in frame.groupby("unit"):
        values = own.set_index("time").value
        away = (values - values.rolling(30, min_periods=1).median().shift()).abs()
        scores = (away / away.rolling("7D").quantile(0.99).shift()).to_numpy()
        for rows in _runs(own.label.to_numpy() > 0, 30):
            marks.append((unit, *values.index[rows[[0, -1]]]))
        for rows in _runs(scores > 1, max(3, HOUR // values.index.diff().median())):
            spans.append((unit, *values.index[rows[[0, -1]]], scores[rows].max()))
    marked = pd.DataFrame(marks, columns=["unit", "first", "last"])
    marked = marked[marked["first"] >= marked.unit.map(begins)]
    ours = dxq.monitor(frame, value="value", time="time", by="unit", budget="5/d").incidents
    theirs = pd.DataFrame(spans, columns=["unit", "start", "end", "score"])
    a, b = (
        found(marked, own[own.start >= own.unit.map(begins)], len(marked)).mean()
        for own in (ours, theirs)
    )
    return a, b


def _runs(mask: np.ndarray, gap: int) -> list[np.ndarray]:
    rows = np.flatnonzero(mask)
    return np.split(rows, np.flatnonzero(np.diff(rows) > gap) + 1) if len(rows) else []


def second_attack(wide: pd.DataFrame, period: str) -> list[int]:
    """The hosts that catch an hour at 100 times their maximum: alone, and five days after 1,000."""
    caught, hour = [], slice(45 * STEPS + 60, 45 * STEPS + 66)
    for first in (False, True):
        own = wide[: 46 * STEPS].copy()
        highest = own.max().to_numpy()
        own.iloc[hour] = 100 * highest
        if first:
            own.iloc[40 * STEPS + 60 : 40 * STEPS + 84] = 1000 * highest
        alarms = dxq.monitor(own, return_period=period).levels.alarm.to_numpy()
        caught.append(int(alarms.reshape(wide.shape[1], -1)[:, hour].any(axis=1).sum()))
    return caught


def notified_a_day(wide: pd.DataFrame, budget: str) -> float:
    """From the ninth day."""
    start, events = wide.index[0] + 8 * DAY, dxq.monitor(wide, budget=budget).events
    return float((events.notified >= start).sum() / ((wide.index[-1] - start) / DAY))


def synthetic(count: int, days: int, noise: float = 0.3) -> pd.DataFrame:
    sizes = np.array([host_traffic(days, seed=seed, noise=noise) for seed in range(count)])
    times = pd.date_range("2024-03-04", periods=days * STEPS, freq="10min")
    return pd.DataFrame(sizes.T, times, [f"h{number}" for number in range(count)])


def speed(real: pd.DataFrame) -> None:
    dxq.monitor(real[: 14 * STEPS], budget="5/d")  # compiles
    for options in ({}, {"budget": "5/d"}):
        started = time.process_time()
        dxq.monitor(real, **options)
        print(f"{options}: {real.size / (time.process_time() - started):,.0f} values a CPU second")
    wide, live = synthetic(5000, 14), dxq.Monitor(by="host", budget="5/d")
    rows = wide.rename_axis("time").melt(var_name="host", ignore_index=False).reset_index()
    events, spent = live.update(rows[rows.time < wide.index[-24]]).events, []
    notified = (events.notified >= wide.index[0] + 8 * DAY).sum()
    print(f"5,000 synthetic hosts, 5/d: {notified / (6 - 24 / STEPS):.1f} a day")
    for _, step in rows[rows.time >= wide.index[-24]].groupby("time"):
        started = time.perf_counter()
        live.update(step)
        spent.append(1000 * (time.perf_counter() - started))
    print(f"An update of 5,000: median {np.median(spent):.0f} ms, longest {max(spent):.0f} ms")
    del live, rows
    for count in (5000, 50_000):
        hourly = pd.DataFrame(
            np.tile(wide[: 9 * STEPS : 6], count // 5000), wide.index[: 9 * STEPS : 6]
        )
        started = time.process_time()
        dxq.monitor(hourly)
        print(f"{count:,} series of 216 hours: {time.process_time() - started:.1f} s of CPU")


def main(folder: Path) -> None:
    every = hosts(folder)
    fleets = {"all": every, "design": every.iloc[:, ::2], "apart": every.iloc[:, 1::2]}
    for t in (1e-3, 1e-4, 1e-5):
        cases = [(name, wide, None) for name, wide in fleets.items()]
        for name, wide, days in [*cases, ("apart, by 21 days", fleets["apart"], 21)]:
            figures = (f"{key} {value:.2f}" for key, value in far_tail(wide, t, days).items())
            print(f"1 - p = {t:g}, {name}:", ", ".join(figures))
    for name, wide in fleets.items():
        marked = pd.concat(planted(wide, seed) for seed in range(3))
        kinds = marked.groupby("kind").found.mean().round(2).to_dict()
        print(f"Planted, {name}: {marked.found.mean():.2f}", kinds)
    frame = pd.read_parquet(folder / "labelled/microsoft.parquet")
    frame = frame.rename(columns={frame.columns[0]: "unit"}).astype({"unit": str})
    names = sorted(frame.unit.unique())
    for name, units in (("all", names), ("design", names[::2]), ("apart", names[1::2])):
        ours, theirs = labelled(frame[frame.unit.isin(units)])
        print(f"Labelled, {name}: dxq {ours:.2f}, a rolling median {theirs:.2f}")
    for period in ("7d", "100d", "1000d"):
        print(f"An attack at {period}, as the first and the second:", second_attack(every, period))
    for name, wide in {
        "65 real": every[: 63 * STEPS],
        "20 real": every.iloc[: 28 * STEPS, :20],
        "20 synthetic": synthetic(20, 21),
        "500 synthetic": synthetic(500, 21),
    }.items():
        print(
            f"Notified a day for 2/d and 5/d, {name}:",
            *(f"{notified_a_day(wide, b):.1f}" for b in ("2/d", "5/d")),
        )


if __name__ == "__main__":
    named = [each for each in sys.argv[1:] if each != "--speed"]
    folder = Path(*named[:1] or [os.environ.get("DXQ_SHARED", ""), "data/traffic"])
    if not (folder / "cesnet.parquet").exists():
        print(f"Skipped: there is no {folder}/cesnet.parquet")
    elif "--speed" in sys.argv:
        speed(hosts(folder))
    else:
        main(folder)
