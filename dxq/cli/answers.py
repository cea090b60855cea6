"""The closing table of a sweep: levels with their units, then what was skipped or failed."""

from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, field
from string import ascii_letters
from typing import Any

from dxq.cli.tables import console, fits, make_table, say
from dxq.report.quantities import format_interval, format_quantity
from dxq.store.flags import FLAGS
from dxq.store.folder import ResultFolder
from dxq.store.schema import HEADLINE, SELECTORS, STATUSES, statuses

Row = dict[str, Any]

_MOST_ANSWERS = 100
_MOST_PROBLEMS = 20
_PAPERS = SELECTORS[:3]


@dataclass
class Glance:
    """A folder's counts, with the first of its answers and of its problems."""

    counts: Counter[str] = field(default_factory=Counter)
    answers: list[Row] = field(default_factory=list)
    problems: dict[str, list[Row]] = field(default_factory=dict)


def glance_at(folder: ResultFolder) -> Glance:
    glance = Glance()
    for chunk in folder.summary_chunks():
        glance.counts.update(statuses(chunk).values())
        for place, status in enumerate(chunk["status"].to_pylist()):
            is_answer = status == "ok"
            rows = glance.answers if is_answer else glance.problems.setdefault(status, [])
            if len(rows) < (_MOST_ANSWERS * len(SELECTORS) if is_answer else _MOST_PROBLEMS):
                rows += chunk.slice(place, 1).to_pylist()
    return glance


def count_line(counts: Mapping[str, int]) -> str:
    return ", ".join(f"{counts.get(status, 0):,} {status}" for status in STATUSES)


def show_problems(problems: Mapping[str, list[Row]], counts: Mapping[str, int]) -> None:
    for status, rows in sorted(problems.items(), reverse=True):
        for row in rows[:_MOST_PROBLEMS]:
            say(f"{status} {row['unit']}: {row['message']}", "red" if status == "failed" else "")
        if counts[status] > _MOST_PROBLEMS:
            say(f"... and {counts[status] - _MOST_PROBLEMS:,} more {status}")


def show_answers(glance: Glance, record: Mapping[str, Any]) -> None:
    size = len(SELECTORS)
    targets = [
        {row["selector"]: row for row in glance.answers[first : first + size]}
        for first in range(0, len(glance.answers), size)
    ]
    if not targets:
        return
    flags = sorted({flag for row in glance.answers for flag in _flags(row)})
    letters = dict(zip(flags, ascii_letters, strict=False))
    cells = [_cells(rows, record, letters) for rows in targets]
    title = f"Levels of the {glance.answers[0]['tail']} tail"
    if seconds := glance.answers[0].get("bin_seconds"):
        title += ", in bytes per second" if seconds == 1 else f", in bytes per {seconds} seconds"
    hidden = set() if any(row["flags"] for row in cells) else {"flags"}
    if len({row["target"] for row in cells}) == 1:
        title += f", {cells[0]['target']}"
        hidden.add("target")
    interval = next(key for key in cells[0] if key.endswith("interval"))
    # A narrow terminal loses whole columns, the least needed first.
    for dropped in ((), _PAPERS, ("n",), ("robust",), ("max", "min"), (interval,)):
        hidden.update(dropped)
        if fits(table := _table(cells, hidden)):
            break
    say(title, "bold")
    console().print(table)
    shown = len({rows[HEADLINE]["unit"] for rows in targets})
    if shown < glance.counts["ok"]:
        say(f"... and {glance.counts['ok'] - shown:,} more units")
    say()
    say("Use calibrated for an alarm or a design, and robust as the best guess at the quantile.")
    for flag, letter in letters.items():
        say(f"({letter}) {flag}: {FLAGS.get(flag, '')}", "dim")
    _show_notes([rows[HEADLINE] for rows in targets])


def _table(cells: list[dict[str, str]], hidden: set[str]) -> Any:
    header = [key for key in cells[0] if key not in hidden]
    rows = ([row[key] for key in header] for row in cells)
    return make_table(header, rows, left=("unit", "target", "flags"), bold=HEADLINE)


def _flags(row: Row) -> set[str]:
    return set(filter(None, row["flags"].split(",")))


def _cells(
    rows: Mapping[str, Row], record: Mapping[str, Any], letters: Mapping[str, str]
) -> dict[str, str]:
    head = rows[HEADLINE]
    units = head["units"]
    extreme = "max" if head["tail"] == "upper" else "min"
    shared = set.intersection(*map(_flags, rows.values()))

    def marks(flags: set[str]) -> str:
        return "".join(sorted(letters[flag] for flag in flags))

    def level(row: Row) -> str:
        own = marks(_flags(row) - shared)
        return f"({own}) " * bool(own) + format_quantity(row["estimate"], units)

    return {
        "unit": head["unit"],
        "n": f"{head['n']:,}",
        extreme: format_quantity(head[f"sample_{extreme}"], units),
        "target": _target(head, record),
        HEADLINE: level(head),
        f"{100 * record['settings']['level']:g}% interval": format_interval(
            head["lower"], head["upper"], units
        ),
        **{name: level(rows[name]) for name in ("robust", *_PAPERS)},
        "flags": marks(shared),
    }


def _target(row: Row, record: Mapping[str, Any]) -> str:
    settings, period = record["settings"], row["return_period"]
    if period and any(abs(period / asked - 1) < 1e-9 for asked in settings["return_period"]):
        return f"once in {period:g} {record['period']}{'s' * (period != 1)}"
    return f"p = {row['p']:.12g}" if settings["p"] else "passed once in 2n values"


def _show_notes(heads: list[Row]) -> None:
    units_by_note: dict[str, dict[str, None]] = {}
    for row in heads:
        if row["message"]:
            units_by_note.setdefault(row["message"], {})[row["unit"]] = None
    for note, units in list(units_by_note.items())[:_MOST_PROBLEMS]:
        others = f" and {len(units) - 1} more" * (len(units) > 1)
        say(f"note on {next(iter(units))}{others}: {note}")
