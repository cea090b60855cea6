"""`dxq demo`: synthetic flow days and stations, put through the real pipeline."""

from pathlib import Path

from dxq.batch.outcome import Run
from dxq.batch.progress import Progress
from dxq.batch.sweep import run_sweep
from dxq.batch.views import run_report
from dxq.errors import UsageError, WriteError
from dxq.settings.job import Job, make_job
from dxq.settings.running import Cluster, DemoOutput
from dxq.store.folder import ResultFolder
from dxq.synthetic.flows import Burst, write_lanl_day
from dxq.synthetic.stations import station_id, write_station, write_station_list

# The result folders within the demo's folder, each with its command and options.
_PARTS = {
    "flows": ("netflow", {}),
    "stations": ("ghcn", {"months": "11-3", "return_period": 100}),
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
    for part, (command, options) in _PARTS.items():
        places = {"paths": data / part, "out": out.path(part)}
        own = make_job(command, {**places, **options, **job[Cluster].model_dump()})
        failed += run_sweep(own, progress, synthetic=True).failed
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
        advance(1)
