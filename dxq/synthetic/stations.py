"""Synthetic GHCN-Daily stations whose rainfall has a known tail."""

import gzip
import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cache
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from dxq.sources.ghcn.readings import MAX_STORED, MISSING
from dxq.sources.ghcn.season import FIRST_YEAR, MONTH_LENGTHS

_WINTER = (11, 12, 1, 2, 3)


@dataclass(frozen=True)
class Climate:
    """Days are wet independently, and a wet day's rain is generalised Pareto, in mm."""

    shape: float = 0.1
    scale: float = 8.0
    wet_in_winter: float = 0.4  # November to March
    wet_in_summer: float = 0.1

    def wet_chance(self, month: NDArray[np.integer]) -> NDArray[np.float64]:
        return np.where(np.isin(month, _WINTER), self.wet_in_winter, self.wet_in_summer)

    def rain(self, rarity: NDArray[np.float64]) -> NDArray[np.float64]:
        """The amount that a wet day exceeds with probability exp(-rarity)."""
        return self.scale * (np.expm1(self.shape * rarity) / self.shape if self.shape else rarity)

    def return_level(self, years: float, months: Sequence[int] = range(1, 13)) -> float:
        """The true level that is exceeded once in so many years, within the given months."""
        month = np.array(months)
        mean_lengths = MONTH_LENGTHS[: 12 * 400].reshape(-1, 12).mean(axis=0)
        wet_days = self.wet_chance(month) @ mean_lengths[month - 1]
        return float(self.rain(np.log(wet_days * years)))


def station_id(number: int) -> str:
    """An id in ZZ, which is no country."""
    return f"ZZ0SYN{number:05d}"


def write_station(
    path: Path,
    station: str,
    years: int,
    seed: int,
    *,
    climate: Climate | None = None,
    last_year: int = 2020,
    missing: float = 0.02,
    temperatures: bool = False,
) -> None:
    """Write a .dly file, gzipped if its name ends in .gz. `missing` is the share of months lost."""
    climate = climate or Climate()
    random = np.random.default_rng(seed)
    months = np.arange(12 * years) + 12 * (last_year + 1 - years - FIRST_YEAR)
    months = months[random.random(len(months)) >= missing]
    month, size = months[:, None] % 12 + 1, (len(months), 31)
    wet = random.random(size) < climate.wet_chance(month)
    rain = 10 * climate.rain(random.exponential(size=size))
    tenths = {"PRCP": np.where(wet, np.maximum(rain, 1), 0.0)}
    if temperatures:
        mean = 150 - 80 * np.cos((month - 1) * math.pi / 6) + random.normal(0, 30, size)
        tenths |= {"TMAX": mean + random.gamma(9, 6, size), "TMIN": mean - random.gamma(9, 6, size)}
    text = _dly_text(station, months, tenths)
    path.write_bytes(gzip.compress(text, 1, mtime=0) if path.suffix == ".gz" else text)


def write_station_list(path: Path, stations: Iterable[str], seed: int = 0) -> None:
    """Write a ghcnd-stations.txt that scatters the stations over a strip shaped like California."""
    random = np.random.default_rng(seed)
    with path.open("w", encoding="ascii", newline="\n") as file:
        for number, station in enumerate(stations, 1):
            north, inland = random.random(2)
            latitude, longitude = 33.5 + 8 * north, -118 - 6 * north + 3 * inland
            place = f"{latitude:8.4f} {longitude:9.4f} {1500 * inland**2:6.1f} CA"
            file.write(f"{station} {place} SYNTHETIC STATION {number}".ljust(85) + "\n")


@cache
def _fields() -> NDArray[np.bytes_]:
    """The eight characters of each stored value from MISSING on. Source 0 is the co-op network."""
    values = range(MISSING + 1, MAX_STORED + 1)
    return np.array([f"{MISSING}   ", *(f"{value:5d}  0" for value in values)], "S8")


def _dly_text(
    station: str, months: NDArray[np.integer], tenths: Mapping[str, NDArray[np.floating]]
) -> bytes:
    lines = np.empty(
        (len(months), len(tenths)), [("head", "S21"), ("days", "S8", 31), ("end", "S1")]
    )
    exists = np.arange(31) < MONTH_LENGTHS[months, None]
    stamps = [
        f"{station}{FIRST_YEAR + month // 12}{month % 12 + 1:02d}" for month in months.tolist()
    ]
    for column, (element, values) in enumerate(tenths.items()):
        stored = np.where(exists, np.minimum(values.round(), MAX_STORED), MISSING).astype(int)
        lines["head"][:, column] = [stamp + element for stamp in stamps]
        lines["days"][:, column] = _fields()[stored - MISSING]
    lines["end"] = b"\n"
    return lines.tobytes()
