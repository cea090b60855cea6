"""What `dxq monitor` prints: new incidents or events, and whether the levels kept their rate."""

from datetime import timedelta
from typing import Any

import pyarrow.compute as pc

from dxq.batch.progress import some
from dxq.batch.run import Run
from dxq.cli.answers import count_line, show_problems
from dxq.cli.terminal import console, make_table, say, short_path
from dxq.report.quantities import count, format_number, format_quantity
from dxq.settings.job import Job
from dxq.settings.monitor import rarity_text
from dxq.settings.running import Rerun
from dxq.store.folder import ResultFolder

_LISTED = 10


def show(job: Job, done: Run) -> None:
    folder = ResultFolder(done.out)
    show_monitor(folder)
    place = short_path(folder.label)
    say(f"Results: {place}")
    say(f"Report: {place}/report.html" if job[Rerun].report else f"Plots: dxq report {place}")


def show_monitor(folder: ResultFolder) -> None:
    """The outcome of a folder's last run."""
    record, rows = folder.record(), folder.table("summary").to_pylist()
    run, incidents = record["monitor"], folder.table("incidents")
    read = {f"{row['column']} against {row['time_column']}" for row in rows if row["column"]}
    say(f"Took in {count(run['new_values'], 'new value')}{' of ' * bool(read)}{some(sorted(read))}")
    horizon = record["settings"]["horizon"]
    ahead = f", set for {horizon} at a time: the coming ones are in forecast.csv" if horizon else ""
    say(f"Levels to be exceeded {record['target']}{ahead}")
    if record["settings"].get("budget"):
        _show_events(folder, record)
    elif listed := [incidents.slice(row, 1).to_pylist()[0] for row in run["new_rows"][:_LISTED]]:
        units = {row["unit"]: row["units"] for row in rows}
        say()
        say(
            "The worst new incidents" if run["new_incidents"] > len(listed) else "New incidents",
            "bold",
        )
        head = ["unit", "start", "end", "went", "peak", "level", "score", "once in"]
        cells = [_cells(incident, units[incident["unit"]]) for incident in listed]
        console().print(make_table(head, cells, left=head[:4]))
        say()
    alarms, expected = (sum(row[key] for row in rows) for key in ("alarms", "expected"))
    say(f"Incidents: {len(incidents):,}, of which {run['new_incidents']:,} new")
    say(f"Alarms: {alarms:,}, where {format_number(expected, 3)} were expected")
    for flag, how in (("too_many_alarms", "more"), ("too_few_alarms", "fewer")):
        off = [row for row in rows if flag in row["flags"]]
        named = [f"{row['unit']} ({row['alarms']:,} for {row['expected']:,.1f})" for row in off]
        if named:
            say(f"Warning: far {how} alarms than expected in {some(named)}", "yellow")
    problems = {
        kind: [row for row in rows if row["status"] == kind] for kind in ("skipped", "failed")
    }
    show_problems(problems, record["counts"])
    if len(rows) > 1 and len(problems["skipped"]) == len(rows) and not record["settings"].get("by"):
        say("Each file is a series of its own. To join files in time, give --column all")
    say(f"Series: {count_line(record['counts'])}")


def _show_events(folder: ResultFolder, record: dict[str, Any]) -> None:
    events, new = folder.table("events"), record["monitor"]["new_events"]
    notified = events.filter(events["notified"].is_valid()).to_pylist()
    latest = set(new[-_LISTED:])
    cells = [
        [
            *(f"{row[key]:%Y-%m-%d %H:%M:%S}" for key in ("notified", "end")),
            row["top_unit"],
            f"{row['units']:,}",
            f"{row['score']:.1f}",
        ]
        for row in notified
        if row["event"] in latest
    ]
    if cells:
        head = ["notified", "until", "worst unit", "units", "score"]
        say()
        say("The latest new events" if len(new) > len(cells) else "New events", "bold")
        console().print(make_table(head, cells, left=head[:3]))
        say()
    rate = ""
    if len(events) and (span := pc.max(events["end"]).as_py() - events["start"][0].as_py()).days:
        rate = f": {len(notified) / (span / timedelta(1)):.2g} a day"
    say(
        f"Events: {len(events):,}, of which {len(notified):,} notified{rate}"
        f", on a budget of {record['settings']['budget']}"
    )


def _cells(incident: dict[str, Any], units: str) -> list[str]:
    start, end = (f"{incident[key]:%Y-%m-%d %H:%M:%S}" for key in ("start", "end"))
    sizes = [format_quantity(incident[key], units) for key in ("peak", "level")]
    end = "ongoing" if incident["ongoing"] else end
    rarity = rarity_text(incident["return_period"], incident["at_least"])
    return [
        incident["unit"],
        start,
        end,
        incident["direction"],
        *sizes,
        f"{incident['score']:.1f}",
        rarity,
    ]
