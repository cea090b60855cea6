"""What `dxq grid` prints, and `dxq query` on its folder."""

from collections.abc import Mapping
from typing import Any

from dxq.batch.grid import GridRun
from dxq.batch.run import Run
from dxq.cli.terminal import console, make_table, say, short_path
from dxq.grids.tables import overview, to_frame
from dxq.report.quantities import count, format_number
from dxq.settings.job import Job
from dxq.settings.question import Query
from dxq.settings.running import Rerun
from dxq.store import names
from dxq.store.flags import CELL_STATUSES, FLAGS
from dxq.store.folder import ResultFolder

_MOST_ROWS = 60
_NOT_SHOWN = ("shape", "per_year", "slope_se", "trend", "last_year", "units")


def show(job: Job, done: Run) -> None:
    if Query in job:
        assert isinstance(done, GridRun)
        _show_query(job[Query], done)
        return
    folder = ResultFolder(done.out)
    show_grid(folder.record())
    place = short_path(folder.label)
    say(f"Results: {place}/{names.GRID_LEVELS}")
    say(f"Report: {place}/report.html" if job[Rerun].report else f"Map: dxq report {place}")


def show_grid(record: Mapping[str, Any]) -> None:
    """A finished run, from its run.json."""
    grid = record["grid"]
    _show_overview(grid, f"Calibrated levels of {grid['of']}")
    if "ok" not in grid["statuses"]:
        say("No cell has an answer.", "bold")
    if grid["up_to_date"]:
        say(f"{grid['up_to_date']:,} of {count(grid['blocks'], 'block')} were up to date")


def _show_overview(grid: Mapping[str, Any], title: str) -> None:
    sizes = " × ".join(f"{dim} {size:,}" for dim, size in grid["sizes"].items()) or "one cell"
    units = "years" if grid["of"] == "return_period" else grid["units"] or "unnamed units"
    say(f"{title}, in {units}, over {sizes}")
    header = ("target", "lowest", "median", "highest")
    rows = (
        [row["target"], *(format_number(row[key]) for key in header[1:])]
        for row in grid["targets"][:_MOST_ROWS]
    )
    console().print(make_table(header, rows, ("target",), "median"))
    for word, number in grid["statuses"].items():
        why = "" if word == "ok" else f": {CELL_STATUSES[word]}"
        say(f"{count(number, grid['noun'])} {word}{why}")
    for flag, number in grid["flags"].items():
        say(f"{count(number, 'cell')} flagged {flag}: {FLAGS[flag]}")


def _show_query(query: Query, done: GridRun) -> None:
    if query.to:
        if query.to != "-":
            say(query.to)
        return
    for answers in done.answers:
        is_levels = "calibrated" in answers
        if answers["calibrated" if is_levels else "return_period"].size > _MOST_ROWS:
            grid = overview(answers)
            _show_overview(
                grid, f"Calibrated levels of {grid['of']}" if is_levels else "Return periods"
            )
            say("For every cell add --to FILE.nc or FILE.csv; for one, --unit lat=40.4,lon=-3.7")
            continue
        frame = to_frame(answers)
        say(f"{'Levels' if is_levels else 'Values'} in {frame['units'][0] or 'unnamed units'}")
        frame = frame.drop(columns=list(_NOT_SHOWN), errors="ignore")
        rows = (
            [
                format_number(cell, 10 if name == "p" else 5)
                if isinstance(cell, float)
                else str(cell)
                for name, cell in row.items()
            ]
            for row in frame.to_dict("records")
        )
        bold = "calibrated" if is_levels else "return_period"
        console().print(make_table(list(frame), rows, ("status", "flags"), bold))
