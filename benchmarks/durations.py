"""How often real rain exceeds the levels for durations that other years gave.

    python -m benchmarks.durations DATA [--stations N]

DATA holds ghcn/backtest/. Each station's years are dealt into two halves, in blocks of five so that
few windows are cut; each half trains, pooled over the stations, and the other tests.
"""

import argparse
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd

from dxq.panel import Panel
from dxq.selection.fitter import Fitter
from dxq.selection.units import answer_units
from dxq.series import Series
from dxq.settings.question import Design, Question
from dxq.settings.stations import StationOptions
from dxq.sources.base import InputFile
from dxq.sources.ghcn.source import StationSource

DAYS, PERIODS = (1, 3, 7, 30), (5, 20, 100)
COMPLETE = 330  # windows, for a year to be tested


def stations(folder: Path, count: int | None) -> Iterator[Series]:
    source = StationSource(StationOptions())
    for path in sorted(folder.glob("*.dly*"))[:count]:
        pieces = list(source.read(InputFile(str(path), path.stat().st_size), 1))
        series = source.merge(pieces[0].unit, pieces, [])
        if series and not series.skip:
            yield series


def annual_maxima(series: Series, days: int) -> np.ndarray:
    """By pandas, so that the test shares no code with the levels."""
    rain = pd.Series(series.values, pd.to_datetime(series.times, unit="us")).asfreq("D")
    totals = rain.rolling(days).sum()
    years = totals.groupby(totals.index.year).agg(["max", "count"])
    return years["max"][years["count"] >= COMPLETE].to_numpy()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("--stations", type=int, help="use only the first so many")
    arguments = parser.parse_args()
    everything = list(stations(arguments.data / "ghcn" / "backtest", arguments.stations))
    question = Question(return_period=PERIODS)
    fitter = Fitter(question, Design(duration=tuple(f"{days}d" for days in DAYS)), pool=True)
    rows = []
    for half in (0, 1):
        trains = [series.years() // 5 % 2 == half for series in everything]
        parts = [series.take(own) for series, own in zip(everything, trains, strict=True)]
        pool = fitter.learn(fitter.evidence([Panel.of(part) for part in parts]))
        for series, own, part in zip(everything, trains, parts, strict=True):
            summary = pd.DataFrame(answer_units(fitter, [part], pool)[0].summary)
            if summary.status[0] != "ok" or own.all():
                continue
            for duration, levels in summary[summary.selector == "calibrated"].groupby("duration"):
                days = int(duration[:-1])
                maxima = annual_maxima(series.take(~own), days)
                for period, level in zip(levels.return_period, levels.estimate, strict=True):
                    expected = len(maxima) * -np.expm1(-1 / period)
                    rows.append((days, period, half, (maxima > level).sum(), expected))
    table = pd.DataFrame(rows, columns=["days", "period", "half", "exceeded", "expected"])
    print(f"{len(everything)} stations: years that exceed the calibrated level, over the expected")
    for keys in (["days", "period"], ["half", "days", "period"]):
        totals = table.groupby(keys).sum()
        print((totals.exceeded / totals.expected).unstack().round(2), end="\n\n")


if __name__ == "__main__":
    main()
