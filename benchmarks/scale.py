"""Whole runs at scale: python -m benchmarks.scale [STATIONS]

89 synthetic LANL days with a new question and their false alarms; then a station sweep at a tenth
of the size and at full size, whose ratios show whether time is linear and memory flat.
"""

import json
import sys
import tempfile
from pathlib import Path

import pandas as pd

from benchmarks.command import Cost, measure
from dxq.synthetic.flows import Burst, write_lanl_day
from dxq.synthetic.stations import station_id, write_station

DAYS = range(2, 91)
FLOWS_A_DAY = 200_000
BURST_DAY, BURST = 60, Burst(second=40_000, size=10**10)
YEARS = 30


def days(home: Path) -> None:
    source, out = home / "days", home / "days-out"
    source.mkdir()
    for day in DAYS:
        burst = BURST if day == BURST_DAY else None
        write_lanl_day(source / f"netflow_day-{day:02}", day, FLOWS_A_DAY, burst=burst)
    measure("netflow", source / "netflow_day-02", "--out", home / "warm")
    job = ["netflow", source, "--out", out]
    print(f"{len(DAYS)} days of {FLOWS_A_DAY:,} flows: {measure(*job)}")
    report_alarms(out)
    print(f"  nothing changed: {measure(*job)}")
    print(f"  a new question: {measure(*job, '--return-period', 30)}")
    report_alarms(out)


def report_alarms(out: Path) -> None:
    alarms = pd.read_parquet(out / "exceedances")
    planted = alarms["second"] == (BURST_DAY - 1) * 86_400 + BURST.second
    expected = (len(DAYS) - 1) / alarms["return_period"].mean()
    found = "found" if planted.any() else "MISSED"
    print(f"    {(~planted).sum()} false alarms, {expected:.1f} expected; planted burst {found}")


def stations(home: Path, count: int) -> Cost:
    source, out = home / f"stations-{count}", home / f"stations-{count}-out"
    source.mkdir()
    for number in range(count):
        write_station(source / f"{station_id(number)}.dly", station_id(number), YEARS, number)
    cost = measure("ghcn", source, "--out", out)
    record = json.loads((out / "run.json").read_text())
    size = sum(path.stat().st_size for path in out.rglob("*") if path.is_file())
    print(f"{record['counts']['ok']:,} stations of {YEARS} years: {cost}")
    print(f"  stages {record['timings']}; {size / count / 1e3:.0f} kB a station on disk")
    print(f"  nothing changed: {measure('ghcn', source, '--out', out)}")
    return cost


def main() -> None:
    count = int(sys.argv[1]) if len(sys.argv) > 1 else 20_000
    with tempfile.TemporaryDirectory() as scratch:
        days(Path(scratch))
        small, large = (stations(Path(scratch), size) for size in (count // 10, count))
    print(
        f"10 times the stations: {large.seconds / small.seconds:.1f} times the time, "
        f"{large.client_mb / small.client_mb:.2f} times the client's memory"
    )


if __name__ == "__main__":
    main()
