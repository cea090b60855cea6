"""The figures of docs/trends.md and the forward backtests of docs/accuracy.md.

    python benchmarks/trends.py simulated        synthetic trends of known size, through dxq.fit
    python benchmarks/trends.py drift            how often synthetic sweeps get the flag
    python benchmarks/trends.py stations DATA    forward in time at real stations
    python benchmarks/trends.py DATA             all three, on fewer samples and one period

DATA holds ghcn/temperature, ghcn/backtest and climate/global_temperature.csv.
"""

import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import signal, stats

import dxq
from dxq.stats.trend import drift, own_drifts, yearly_extremes

YEARS = np.arange(1970, 2020)
AHEAD, PERIOD = 2029, 50
# The distribution in the year AHEAD, values a year, the kind of trend, and its slopes per year.
MODELS = {
    "temperature": (stats.norm(20, 4), 365, "shift", (0, 0.015, 0.04)),
    "rain": (stats.genpareto(0.1, 0, 8), 120, "scale", (0, 0.004, 0.01)),
    "floods": (stats.genextreme(-0.1, 100, 30), 1, "scale", (0, 0.004, 0.01)),
}
SWEEP = 40
ELEMENTS = {
    "warm nights": ("temperature", "TMIN", "upper"),
    "cold nights": ("temperature", "TMIN", "lower"),
    "hot days": ("temperature", "TMAX", "upper"),
    "rain": ("backtest", "PRCP", "upper"),
}
PERIODS = ((1950, 2000, 2014), (1935, 1985, 1999), (1960, 1995, 2014))  # first, first tested, last


def levels(values: np.ndarray, per_year: int, **options: object) -> pd.DataFrame:
    days = np.arange(per_year) * (365 // per_year)
    dates = (YEARS - 1970).astype("datetime64[Y]").astype("datetime64[D]")[:, None] + days
    at = {"at": AHEAD} if "trend" in options else {}
    tables = []
    for sweep in np.split(values, len(values) // SWEEP):
        frame = pd.DataFrame(sweep.T, pd.DatetimeIndex(dates.ravel()))
        fits = dxq.fit(frame, per_period=per_year, **options)
        tables.append(fits.levels(return_period=PERIOD, **at))
    return pd.concat(tables).query("selector == 'calibrated'")


def simulated(sweeps: int) -> None:
    print(
        "model, pooled, slope: ratio without and with the trend, loss with over without, coverage"
    )
    for name, (law, per_year, kind, slopes) in MODELS.items():
        t, since = 1 / (PERIOD * per_year), (YEARS - AHEAD).repeat(per_year)
        units = SWEEP * sweeps * (2 if per_year == 1 else 1)
        steady = law.rvs((units, since.size), random_state=np.random.default_rng(2))
        chances = np.geomspace(0.9, 1e-12, 4000)
        grid = law.isf(chances)
        excess = np.cumsum((np.gradient(grid) * chances)[::-1])[::-1]
        for pool in (False, True):
            for slope in slopes:
                values = (
                    steady * np.exp(slope * since) if kind == "scale" else steady + slope * since
                )
                fixed = levels(values, per_year, pool=pool)["estimate"]
                moved = levels(values, per_year, pool=pool, trend="time")
                both = (fixed, moved["estimate"])
                ratios = [law.sf(level).mean() / t for level in both]
                losses = [np.mean(np.interp(x, grid, excess) / t + x - law.mean()) for x in both]
                covered = (moved["lower"] <= law.isf(t)) & (law.isf(t) <= moved["upper"])
                print(
                    f"{name:12}{pool!s:6}{slope:<6} {ratios[0]:6.2f} {ratios[1]:5.2f} "
                    f"{losses[1] / losses[0]:6.3f} {covered.mean():4.0%}",
                    flush=True,
                )


def drift_flags() -> None:
    print("share flagged, of 500 sweeps of 50 annual maxima, by the drift in Gumbel scales")
    rng = np.random.default_rng(3)
    for name, units, shared, memory in (
        ("one series", 1, 0.0, 0.0),
        ("30 independent", 30, 0.0, 0.0),
        ("30 that share their years", 30, 1.0, 0.0),
        ("30 that share runs of years", 30, 1.0, 0.5),
    ):
        shares = []
        for change in (0, 1, 2):
            flagged = 0
            for _ in range(500):
                shocks = rng.normal(0, shared * np.sqrt(1 - memory**2), 2 * YEARS.size)
                weather = signal.lfilter([1], [1, -memory], shocks)[YEARS.size :]
                maxima = rng.gumbel(size=(units, YEARS.size)) + np.linspace(0, change, YEARS.size)
                yearly = yearly_extremes(maxima + weather - 9, YEARS)
                flagged += bool(drift([yearly]) if len(yearly.values) > 1 else own_drifts(yearly))
            shares.append(f"{change}: {flagged / 500:.1%}")
        print(f"{name:30}", *shares, flush=True)


def stations(data: Path, periods: tuple[tuple[int, int, int], ...], trends: list[str]) -> None:
    print("50-year level: stations, ratio by years and by days, loss over that without a trend")
    with tempfile.TemporaryDirectory() as scratch:
        anomaly = pd.read_csv(data / "climate/global_temperature.csv", index_col=0)
        anomaly.rolling(5).mean().to_csv(warming := f"{scratch}/warming.csv")
        for first, split, last in periods:
            for name, (folder, element, tail) in ELEMENTS.items():
                options = {"paths": data / "ghcn" / folder, "element": element, "tail": tail}
                options |= {"years": f"{first}-{last}", "test_from": split, "return_period": 50}
                plain = None
                for trend in ["none", *trends]:
                    given = {"none": None, "warming": warming}.get(trend, trend)
                    run = dxq.run("backtest ghcn", out=f"{scratch}/out", trend=given, **options)
                    row = run.summary.set_index("selector").loc["calibrated"]
                    units = pd.read_parquet(f"{scratch}/out/backtest_units.parquet")
                    units = units.query("selector == 'calibrated'").set_index("unit")
                    plain = units if plain is None else plain
                    losses = pd.concat([units["loss"], plain["loss"]], axis=1).dropna()
                    loss = losses.div(plain["deviation"], axis=0).sum().to_numpy()
                    print(
                        f"{first}-{split - 1} to {split}-{last} {name:12}{trend:8}{row.n_units:4} "
                        f"{row.year_ratio:5.2f} ± {row.year_ratio_se:.2f} "
                        f"{row.exceedance_ratio:5.2f} ± {row.exceedance_ratio_se:.2f} "
                        f"{loss[0] / loss[1]:6.3f}",
                        flush=True,
                    )


if __name__ == "__main__":
    match sys.argv[1:]:
        case ["simulated"]:
            simulated(sweeps=4)
        case ["drift"]:
            drift_flags()
        case ["stations", data]:
            stations(Path(data), PERIODS, ["warming", "time"])
        case [data]:
            simulated(sweeps=1)
            drift_flags()
            stations(Path(data), PERIODS[:1], ["warming"])
        case _:
            sys.exit(__doc__)
