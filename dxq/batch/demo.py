"""`dxq demo`: synthetic hosts, flow days, stations and a grid, put through the real pipeline."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

from dxq.batch.grid import run_grid
from dxq.batch.monitor import run_monitor
from dxq.batch.progress import Progress
from dxq.batch.run import Run
from dxq.batch.sweep import run_sweep
from dxq.batch.views import run_report
from dxq.errors import UsageError, WriteError
from dxq.grids.libraries import missing_libraries
from dxq.settings.job import Job, make_job
from dxq.settings.running import Cluster, DemoOutput
from dxq.store.folder import ResultFolder
from dxq.synthetic.flows import Burst, write_fleet, write_hosts, write_lanl_day
from dxq.synthetic.grids import write_grid
from dxq.synthetic.stations import station_id, write_station, write_station_list

# The result folders within the demo's folder, each with its runner, command and options.
_PARTS: dict[str, tuple[Callable[..., Run], str, dict[str, Any]]] = {
    "hosts": (run_monitor, "monitor series", {"by": "host", "return_period": "30d"}),
    "fleet": (run_monitor, "monitor series", {"by": "host", "budget": "1/d"}),
    "flows": (run_sweep, "netflow", {}),
    "stations": (run_sweep, "ghcn", {"months": "11-3", "return_period": 100}),
    "grid": (run_grid, "grid", {"variable": "pr", "return_period": (10, 100)}),
}

_DATA = "synthetic-data"
_DAYS = range(2, 9)
_FLOWS_A_DAY = 400_000
_BURSTS = {7: Burst(second=15 * 3600, size=400 * 10**9, seconds=3)}
_STATIONS = 24


def run_demo(job: Job, progress: Progress) -> Run:
    out = ResultFolder(job[DemoOutput].out)
    if not out.is_local:
        raise UsageError("the demo needs a local folder")
    data = Path(out.url, _DATA)
    try:
        _write_data(data, progress)
    except OSError as error:
        raise WriteError(f"cannot write to {data}: {error.strerror}") from None
    failed = 0
    for part, (runner, command, options) in _PARTS.items():
        if part == "grid" and missing_libraries():
            continue
        places = {"paths": data / part, "out": out.path(part)}
        own = make_job(command, {**places, **options, **job[Cluster].model_dump()})
        done = runner(own, progress, synthetic=True)
        done._record_announced()
        failed += done.failed
        run_report(own, progress)
    return Run(out.url, failed)


def _write_data(data: Path, progress: Progress) -> None:
    for part in _PARTS:
        (data / part).mkdir(parents=True, exist_ok=True)
    stations = [station_id(number) for number in range(1, _STATIONS + 1)]
    with progress.stage("writing synthetic data", len(_DAYS) + 1) as advance:
        for day in _DAYS:
            path = data / "flows" / f"netflow_day-{day:02}"
            write_lanl_day(path, day, _FLOWS_A_DAY, burst=_BURSTS.get(day))
            advance(1)
        for seed, station in enumerate(stations):
            write_station(data / "stations" / f"{station}.dly", station, 40 + 2 * seed, seed)
        write_station_list(data / "stations" / "ghcnd-stations.txt", stations, seed=0)
        write_hosts(data / "hosts" / "traffic.csv")
        write_fleet(data / "fleet" / "traffic.parquet")
        write_grid(data / "grid")
        advance(1)
