"""What each command prints on standard output when it is done."""

import json
from importlib import import_module

from dxq.batch.progress import some
from dxq.batch.run import Run
from dxq.batch.views import export_target
from dxq.cli.answers import count_line, glance_at, pool_lines, show_problems, show_sweep
from dxq.cli.studies import show_backtest, show_simulation
from dxq.cli.terminal import say, short_path
from dxq.grids.libraries import missing_libraries
from dxq.redact import redact
from dxq.settings.job import READING, Job
from dxq.settings.running import Rerun
from dxq.store import lock
from dxq.store.folder import ResultFolder

_DEMO_TITLES = {
    "hosts": "Synthetic hosts: web has a burst at night, and mail a lasting step",
    "fleet": "A synthetic fleet on a budget: an upload, a dead host, and a rollout on 20 hosts",
    "flows": "Synthetic network traffic, day by day",
    "stations": "Synthetic weather stations: rain in one winter day",
    "grid": "A synthetic grid: rain in one day",
}


def show(job: Job, done: Run) -> None:
    folder = ResultFolder(done.out)
    if (word := job.command.split()[0]) in ("monitor", "grid", "inspect", "query"):
        import_module(f"dxq.cli.{word}").show(job, done)
    elif job.command == "demo":
        _show_demo(folder)
    elif job.command == "status":
        _show_status(folder)
    elif job.command == "report":
        say(_place(folder, "report.html"))
    elif job.command == "export":
        if (target := export_target(job)) != "-":
            say(short_path(redact(target)))
    elif job.command == "fetch ghcn":
        say(f"Stations are in {_place(folder)}. Next: dxq ghcn {_place(folder)} --out RESULTS")
    else:
        why_none = _show_results(folder)
        say(f"Results: {_place(folder)}")
        if job[Rerun].report:
            say(f"Report: {_place(folder, 'report.html')}")
        elif not why_none:
            say(f"Plots: dxq report {_place(folder)}")
        if why_none:
            say(why_none, "bold")


def _place(folder: ResultFolder, name: str = "") -> str:
    return short_path(f"{folder.label}/{name}".rstrip("/"))


def _show_results(folder: ResultFolder) -> str:
    """If nothing was answered, this gives the reason, which is said last."""
    record, why_none = folder.record(), ""
    if record["command"] == "simulate":
        show_simulation(folder)
    elif record["command"] == "backtest":
        show_backtest(folder)
    elif record["command"].startswith("monitor"):
        from dxq.cli.monitor import show_monitor

        show_monitor(folder)
        return ""
    elif record["command"] == "grid":
        from dxq.cli.grid import show_grid

        show_grid(record)
        return ""
    else:
        why_none = show_sweep(folder)
    for line in pool_lines(record):
        say(line)
    if "alarms" in record:
        say(f"Alarms: {record['alarms']:,} in exceedances/, against the levels of earlier days")
        if updated := record["updated_alarms"]:
            days = [f"{unit} ({count:,})" for unit, count in reversed(updated.items())]
            say(f"Listed by this run: {some(days)}")
    return why_none


def _show_demo(folder: ResultFolder) -> None:
    parts = [part for part in _DEMO_TITLES if part != "grid" or not missing_libraries()]
    for part in parts:
        say()
        say(_DEMO_TITLES[part], "bold underline")
        _show_results(ResultFolder(folder.path(part)))
    say()
    if "grid" not in parts:
        say("For a map too, install the extra and run this again: pip install 'dxq[grid]'")
    say("To see the plots behind these numbers, open in a browser:", "bold")
    for part in parts:
        say(f"  {_place(folder, f'{part}/report.html')}")


def _setting(key: str, value: object) -> str:
    """As a config file would have it."""
    return f"{key} = {json.dumps(value, ensure_ascii=False)}"


def _show_status(folder: ResultFolder) -> None:
    record = folder.record()
    state = record["state"]
    if lock.is_held(folder):
        state = "running"
    elif state != "finished":
        state = "stopped before it finished; repeat the command to go on"
    identity = dict(record["identity"])
    say(f"Folder:   {_place(folder)} (format version {record['format_version']})")
    say(f"Command:  dxq {identity.pop('command')} {' '.join(record['paths'][:3])}".rstrip())
    say(f"Settings: {', '.join(_setting(*each) for each in identity.items())}")
    say(f"State:    {state}")
    say(f"Started:  {record['started']}, with dxq {record['versions']['dxq']}")
    if record["command"] in READING:
        glance = glance_at(folder)
        say(f"Units:    {count_line(glance.counts)}")
        show_problems(glance.problems, glance.counts)
    elif record["command"].split()[0] in ("grid", "monitor") and state == "finished":
        _show_results(folder)
    elif record["counts"]:
        say(f"Units:    {count_line(record['counts'])}")
