"""Synthetic traffic: flows in the layout of LANL's 2017 set, and hosts' bytes. None is real."""

import bz2
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.csv
from numpy.typing import NDArray

DAY = 86_400
_BATCH_ROWS = 250_000
_SERVICES = ["ActiveDirectory", "EnterpriseAppServer", "Mail", "VPN"]
_KNOWN_PORTS = ["53", "80", "88", "123", "137", "161", "389", "443", "445", "514"]


@dataclass(frozen=True)
class Burst:
    """One more flow of `size` bytes in each of `seconds` seconds, from `second` of the day."""

    second: int
    size: int
    seconds: int = 1


def write_lanl_day(
    path: str | Path, day: int, rows: int, seed: int = 0, burst: Burst | None = None
) -> Path:
    """Write `rows` flows of about 65 bytes each, as bz2 if the name ends in .bz2."""
    path = Path(path)
    with bz2.open(path, "wb") if path.suffix == ".bz2" else path.open("wb") as file:
        for text in lanl_text(day, rows, seed, burst):
            file.write(text)
    return path


def host_traffic(
    days: int, step: int = 600, seed: int = 0, noise: float = 0.15
) -> NDArray[np.float64]:
    """Bytes per `step` seconds from midnight on, nine times as many at 15:00 as at 03:00."""
    rng, time = np.random.default_rng(seed), np.arange(0, days * DAY, step) / DAY
    cycle = -1.1 * np.cos(2 * np.pi * (time - 3 / 24))
    return np.rint(1e5 * step * np.exp(cycle + noise * rng.standard_normal(len(time))))


def write_hosts(path: str | Path) -> Path:
    """Three weeks of three hosts as CSV. `web` has a burst at night, and `mail` a lasting step."""
    times = np.arange("2024-03-04", "2024-03-25", 600, dtype="datetime64[s]")
    hosts = {name: host_traffic(21, seed=seed) for seed, name in enumerate(("dns", "mail", "web"))}
    hosts["web"][17 * 144 + 6 : 17 * 144 + 30] *= 4
    hosts["mail"][12 * 144 + 60 :] *= 2.5
    lines = [
        f"{name},{time},{size:.0f}\n"
        for name, sizes in hosts.items()
        for time, size in zip(times.astype(str), sizes, strict=True)
    ]
    Path(path).write_text("host,time,bytes\n" + "".join(lines))
    return Path(path)


def write_fleet(path: str | Path) -> Path:
    """A fortnight of 40 hosts as Parquet, with an upload, a rollout on 20, and a host that dies."""
    import pyarrow as pa
    import pyarrow.parquet as pq

    times = np.arange("2024-03-04", "2024-03-18", 600, dtype="datetime64[s]")
    sizes = np.array([host_traffic(14, seed=seed, noise=0.4) for seed in range(40)])
    sizes[27, 10 * 144 + 12 : 10 * 144 + 18] += 20 * sizes[27].max()
    sizes[:20, 11 * 144 + 60 :] *= 5
    sizes[33, 13 * 144 + 50 :] = 0
    hosts = np.repeat([f"host-{number:02}" for number in range(40)], len(times))
    pq.write_table(
        pa.table({"host": hosts, "time": np.tile(times, 40), "bytes": sizes.ravel()}), path
    )
    return Path(path)


def lanl_text(day: int, rows: int, seed: int = 0, burst: Burst | None = None) -> Iterator[bytes]:
    """The day's lines in time order, in batches. They depend on the arguments alone."""
    rng = np.random.default_rng([seed, day])
    devices = pa.array(_SERVICES + [f"Comp{n:06}" for n in rng.integers(0, 10**6, 4_000)])
    ports = pa.array(_KNOWN_PORTS + [f"Port{n:05}" for n in rng.integers(0, 10**5, 8_000)])
    flows_until = np.cumsum(rng.multinomial(rows, _activity(rng)))
    for first in range(0, rows, _BATCH_ROWS):
        last = min(first + _BATCH_ROWS, rows)
        seconds = np.searchsorted(flows_until, np.arange(first, last), side="right")
        yield _lines(_flows(rng, (day - 1) * DAY + seconds, devices, ports))
    if burst:
        seconds = (day - 1) * DAY + burst.second + np.arange(burst.seconds)
        flows = _flows(rng, seconds, devices, ports)
        nothing = np.zeros_like(seconds)
        yield _lines(flows | {"duration": nothing, "out": nothing + burst.size, "back": nothing})


def _activity(rng: np.random.Generator) -> NDArray[np.float64]:
    """Each second's share of the flows: busiest after noon, with short bursts at any hour."""
    rate = 1 + 0.6 * np.cos(2 * np.pi * (np.arange(DAY) / DAY - 13 / 24))
    for start in rng.integers(0, DAY, 150):
        rate[start : start + rng.geometric(1 / 20)] *= 1 + rng.exponential(2)
    return rate / rate.sum()


def _flows(
    rng: np.random.Generator, times: NDArray[np.int64], devices: pa.Array, ports: pa.Array
) -> dict[str, object]:
    count = len(times)

    def pick(names: pa.Array, skew: int) -> pa.Array:
        return names.take((rng.random(count) ** skew * len(names)).astype(np.int32))

    def heavy(scale: float, index: float, limit: float) -> NDArray[np.int64]:
        return np.minimum(scale * rng.pareto(index, count), limit).astype(np.int64)

    out, back = 40 + heavy(2_000, 1.7, 1e12), heavy(9_000, 1.5, 1e12) * (rng.random(count) < 0.8)
    return {
        "time": times,
        "duration": heavy(4, 0.9, 3 * 3600),
        "source": pick(devices, 2),
        "destination": pick(devices, 6),
        "protocol": np.where(rng.random(count) < 0.7, 6, 17),
        "source port": pick(ports, 1),
        "destination port": pick(ports, 30),
        "packets out": 1 + out // 200,
        "packets back": (back + 499) // 500,
        "out": out,
        "back": back,
    }


def _lines(flows: dict[str, object]) -> bytes:
    sink = pa.BufferOutputStream()
    options = pyarrow.csv.WriteOptions(include_header=False, quoting_style="none")
    pyarrow.csv.write_csv(pa.table(flows), sink, options)
    return sink.getvalue().to_pybytes()
