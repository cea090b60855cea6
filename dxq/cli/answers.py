"""The close of a sweep: warnings, levels with their units, and what was skipped or failed."""

from collections import Counter
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from itertools import groupby
from string import ascii_letters
from typing import Any, Self

import pyarrow as pa

from dxq.cli.terminal import console, fits, make_table, say
from dxq.report.quantities import count, format_interval, format_quantity
from dxq.settings.question import span_text
from dxq.stats.trend import describe_slope
from dxq.store.flags import FLAGS, beyond_record_text
from dxq.store.folder import ResultFolder
from dxq.store.names import SERIES_FACTS
from dxq.store.schema import HEADLINE, SELECTORS, STATUSES

Row = dict[str, Any]

_MOST_ROWS = 500
_MOST_PROBLEMS = 20
_MOST_READINGS = 3
_TARGET = ("unit", "duration", "at", "p")
_PAPERS = SELECTORS[:3]


@dataclass
class Glance:
    """A folder's counts, with the first of its answers and of its problems."""

    counts: Counter[str] = field(default_factory=Counter)
    answers: list[Row] = field(default_factory=list)
    problems: dict[str, list[Row]] = field(default_factory=dict)
    beyond: dict[str, Row] = field(default_factory=dict)  # of units that cannot carry a target
    is_cut: bool = False

    @classmethod
    def of(cls, chunks: Iterable[pa.Table]) -> Self:
        glance = cls()
        for chunk in chunks:
            columns = (chunk[name].to_pylist() for name in ("unit", "status", "flags"))
            rows = enumerate(zip(*columns, strict=True))
            for (unit, status), group in groupby(rows, key=lambda row: row[1][:2]):
                own = [(place, flags or "") for place, (_, _, flags) in group]
                glance.counts[status] += 1
                kept = glance.answers if status == "ok" else glance.problems.setdefault(status, [])
                if len(kept) < (_MOST_ROWS if status == "ok" else _MOST_PROBLEMS):
                    kept += chunk.slice(own[0][0], len(own)).to_pylist()
                else:
                    glance.is_cut = True
                if beyond := [place for place, flags in own if "beyond_record" in flags]:
                    row = {} if glance.beyond else chunk.slice(beyond[0], 1).to_pylist()[0]
                    glance.beyond[unit] = row
        return glance


def glance_at(folder: ResultFolder) -> Glance:
    return Glance.of(folder.summary_chunks())


def show_sweep(folder: ResultFolder) -> str:
    """Print a sweep's outcome. If nothing was answered, give the line that must close the run."""
    record, glance = folder.record(), glance_at(folder)
    show_answers(glance, record)
    for line in _understood(glance):
        say(line)
    for text in _logs_read(folder):
        say(f"Read as {text}")
    show_problems(glance.problems, glance.counts)
    reused = record["units"]["up_to_date"]
    say(f"Units: {count_line(glance.counts)}" + f" ({reused:,} were up to date)" * bool(reused))
    if glance.counts["ok"] or not glance.problems:
        return ""
    first = glance.problems[max(glance.problems, key=glance.counts.__getitem__)][0]
    which = f"{first['unit']}, for one" if glance.counts.total() > 1 else first["unit"]
    return f"Nothing was answered. {which}: {first['message']}"


def _logs_read(folder: ResultFolder) -> list[str]:
    """The formats and columns of the latest flow days' logs."""
    found: set[str] = set()
    for name in sorted(folder.unit_files("series"))[-_MOST_PROBLEMS:]:
        found.update((folder.read_note(name, SERIES_FACTS) or {}).get("read_as", ()))
    return sorted(found)[:_MOST_READINGS]


def _understood(glance: Glance) -> list[str]:
    """What was read, in a line for each way of reading."""
    rows = [*glance.answers, *glance.problems.get("skipped", ())]
    alike: dict[tuple[str, ...], list[Row]] = {}
    for row in {row["unit"]: row for row in rows}.values():
        alike.setdefault(_reading(row), []).append(row)
    lines = [_read_line(reading, own) for reading, own in alike.items() if reading]
    more = len(lines) - _MOST_READINGS
    return lines[:_MOST_READINGS] + [f"... and {more:,} more; see the summary"] * (more > 0)


def _reading(row: Row) -> tuple[str, ...]:
    """What the values are, and how they are timed."""
    units = f" in {row['units']}" * bool(row["units"])
    if row.get("element"):
        return (f"daily {row['element']}{units}",)
    if seconds := row.get("bin_seconds"):
        return (f"flows as bytes per {span_text(seconds / 86_400, 'day').removeprefix('1 ')}",)
    if "column" not in row:
        return ()
    times = f"times in {row['time_column']!r}" if row["time_column"] else "no times"
    spacing = f" ({row['spacing']})" if row.get("spacing") else ""
    return (f"column {row['column']!r}" if row["column"] else "values") + units, times + spacing


def _read_line(reading: tuple[str, ...], rows: list[Row]) -> str:
    def known(*columns: str) -> list[Any]:
        return sorted({row[name] for row in rows for name in columns if row.get(name)})

    parts = list(reading)
    if files := known("file"):
        parts[0] += f" from {files[0]}" + f" and {len(files) - 1} more" * (len(files) > 1)
    if ends := known("first_time", "last_time", "first_year", "last_year"):
        parts.append(f"{ends[0]} to {ends[-1]}".replace("T00:00:00", ""))
    if (rates := known("per_year")) and rates != [1]:
        texts = dict.fromkeys(
            f"{rate:,.6g}" if rate % 0.25 == 0 else f"{rate:,.1f}" for rate in (rates[0], rates[-1])
        )
        parts.append(f"{' to '.join(texts)} a year")
    if missing := sum(row.get("n_missing") or 0 for row in rows):
        parts.append(f"{missing:,} missing")
    return f"Read {', '.join(parts)}"


def pool_lines(record: Mapping[str, Any]) -> Iterator[str]:
    """What the units learnt from each other, from run.json."""
    if not (pool := record.get("prior")):
        return
    in_time = _is_in_time(record)
    step = "a decade" if in_time else "per unit of the covariate"
    for duration, own in (pool.get("durations") or {"": pool}).items():
        over = f" over {pool['units']:,} units" + f" for {duration}" * bool(duration)
        for name, part in (("Shape", own), ("Shape of annual maxima", own.get("annual", {}))):
            if "shape" in part:
                yield f"{name} pooled{over}: {part['shape']:.2f} ± {part['width']:.2f}"
        if trend := own.get("trend"):
            slope = describe_slope(
                trend["kind"], trend["slope"], trend["error"], per=10 if in_time else 1
            )
            yield f"Slope pooled{over}: {slope} {step}"


def count_line(counts: Mapping[str, int]) -> str:
    return ", ".join(f"{counts.get(status, 0):,} {status}" for status in STATUSES)


def show_problems(problems: Mapping[str, list[Row]], counts: Mapping[str, int]) -> None:
    for status, rows in sorted(problems.items(), reverse=True):
        for row in rows[:_MOST_PROBLEMS]:
            say(f"{status} {row['unit']}: {row['message']}", "red" if status == "failed" else "")
        if counts[status] > _MOST_PROBLEMS:
            say(f"... and {counts[status] - _MOST_PROBLEMS:,} more {status}")


def show_answers(glance: Glance, record: Mapping[str, Any]) -> None:
    by_target = groupby(glance.answers, lambda row: [row.get(key) for key in _TARGET])
    targets = [{row["selector"]: row for row in rows} for _, rows in by_target]
    if not targets:
        return
    for unit, row in list(glance.beyond.items())[:1]:
        more = len(glance.beyond) - 1
        others = f" The same holds for {count(more, 'more unit')}." * (more > 0)
        say(f"{unit}: {beyond_record_text(row, record['period'])}{others}", "bold red")
        say()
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
    for dropped in ((), _PAPERS, ("n",), ("robust",), ("max", "min"), ("slope",), (interval,)):
        hidden.update(dropped)
        if fits(table := _table(cells, hidden)):
            break
    say(title, "bold")
    console().print(table)
    shown = len({rows[HEADLINE]["unit"] for rows in targets})
    if shown < glance.counts["ok"]:
        say(f"... and {glance.counts['ok'] - shown:,} more units")
    say()
    advice = "Use calibrated for an alarm or a design, and robust as the best guess at the quantile"
    if not all("beyond_record" in _flags(rows[HEADLINE]) for rows in targets):
        say(
            advice
            + (
                f", but not where marked ({letters['beyond_record']})."
                if "beyond_record" in letters
                else "."
            )
        )
    show_flags(letters)
    _show_notes([rows[HEADLINE] for rows in targets])


def show_flags(letters: Mapping[str, str]) -> None:
    for flag, letter in letters.items():
        say(f"({letter}) " * bool(letter) + f"{flag}: {FLAGS.get(flag, '')}", "dim")


def _table(cells: list[dict[str, str]], hidden: set[str]) -> Any:
    header = [key for key in max(cells, key=len) if key not in hidden]
    rows = ([row.get(key, "") for key in header] for row in cells)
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
        **{name: str(head[name]) for name in ("duration", "at") if head.get(name)},
        "n": f"{head['n']:,}",
        extreme: format_quantity(head[f"sample_{extreme}"], units),
        "target": _target(head, record),
        HEADLINE: level(head),
        f"{100 * record['settings']['level']:g}% interval": format_interval(
            head["lower"], head["upper"], units
        ),
        **{name: level(rows[name]) for name in ("robust", *_PAPERS) if name in rows},
        **{name: level(row) for name, row in rows.items() if name not in SELECTORS},
        **(_trend_cells(head, record) if head.get("trend") else {}),
        "flags": marks(shared),
    }


def _is_in_time(record: Mapping[str, Any]) -> bool:
    return str(record["settings"].get("trend")).lower() == "time"


def _trend_cells(row: Row, record: Mapping[str, Any]) -> dict[str, str]:
    """The slope, and how rare the calibrated level was when the record began."""
    then = row["return_period_then"]
    worth = span_text(then, digits=2) if then and then < 1e6 else "unheard of"
    in_time = _is_in_time(record)
    slope = (row["trend"], row["slope"], row["slope_se"], row["units"], 10 if in_time else 1)
    return {
        "slope": describe_slope(*slope) + " a decade" * in_time,
        "was worth": f"{worth} in {row['then']}",
    }


def _target(row: Row, record: Mapping[str, Any]) -> str:
    settings, period = record["settings"], row["return_period"]
    if period and any(abs(period / asked - 1) < 1e-9 for asked in settings["return_period"]):
        return f"once in {span_text(period, record['period'])}"
    return f"p = {row['p']:.12g}" if settings["p"] else "exceeded once in 2n values"


def _show_notes(heads: list[Row]) -> None:
    """Each note once, with the units that share it."""
    units_by_note: dict[str, dict[str, None]] = {}
    for row in heads:
        for note in filter(None, row["message"].split("; ")):
            units_by_note.setdefault(note, {})[row["unit"]] = None
    notes_by_units: dict[tuple[str, ...], list[str]] = {}
    for note, units in units_by_note.items():
        notes_by_units.setdefault(tuple(units), []).append(note)
    for names, notes in list(notes_by_units.items())[:_MOST_PROBLEMS]:
        others = f" and {len(names) - 1} more" * (len(names) > 1)
        say(f"note on {names[0]}{others}: {'; '.join(notes)}")
