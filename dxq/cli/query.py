"""What `dxq query` prints."""

from typing import Any

from dxq.batch.query import Answered
from dxq.batch.run import Run
from dxq.cli.answers import Glance, show_answers, show_flags, show_problems
from dxq.cli.terminal import console, make_table, say
from dxq.report.quantities import format_quantity
from dxq.settings.job import Job
from dxq.settings.question import Query, span_text

_MOST_ROWS = 200


def show(job: Job, done: Run) -> None:
    query = job[Query]
    if not isinstance(done, Answered):
        from dxq.cli.grid import show as show_grid

        show_grid(job, done)
    elif query.to:
        if query.to != "-":
            say(query.to)
    else:
        for table in done.tables:
            glance = Glance.of([table])
            if "value" in table.column_names:
                _show_rarity(glance.answers, done.period)
            else:
                settings = query.question(done.period).model_dump() | {"trend": done.covariate}
                show_answers(glance, {"settings": settings, "period": done.period})
            show_problems(glance.problems, glance.counts)
            if glance.is_cut:
                say("For all of them, add --to FILE.csv")


def _show_rarity(rows: list[dict[str, Any]], period: str) -> None:
    if not rows:
        return
    extra = [name for name in ("duration", "at") if name in rows[0]]
    cells = [
        [
            row["unit"],
            format_quantity(row["value"], row["units"]),
            *(str(row[name]) for name in extra),
            _period(row, period),
            f"{1 - row['p']:.3g}",
            row["flags"],
        ]
        for row in rows
    ]
    chance = "chance per event" if "duration" in extra else "chance per value"
    header = ["unit", "value", *extra, "return period", chance, "flags"]
    keep = len(header) - (not any(row["flags"] for row in rows))
    table = make_table(header[:keep], (row[:keep] for row in cells), ("unit", "flags"), header[-3])
    console().print(table)
    show_flags({flag: "" for row in rows for flag in filter(None, row["flags"].split(","))})


def _period(row: dict[str, Any], period: str) -> str:
    if row["return_period"] is None:
        return "not known"
    if row["max_return_period"]:  # the figure itself would claim more than the record can tell
        return f"over {span_text(row['max_return_period'], period, digits=2)}"
    return span_text(row["return_period"], period, digits=3)
