"""What templates/parts.html lays out: tiles, tables, the list of all units, and their problems."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from dxq.report.quantities import format_number, format_quantity
from dxq.report.results import Answers, Row, Sweep
from dxq.store.flags import FLAGS
from dxq.store.schema import HEADLINE

Column = dict[str, Any]

_LONGEST_TEXT = 1000
_MOST_REASONS = 20  # per status; the table of units has them all
_EXAMPLES = 6


@dataclass(frozen=True)
class Tile:
    label: str
    value: str
    aside: str
    unit: str = ""  # the unit that the aside links to


@dataclass(frozen=True)
class Cell:
    text: str
    aside: str = ""  # in small print, such as a standard error
    best: bool = False
    unit: str = ""  # the unit that it links to


@dataclass(frozen=True)
class Table:
    head: list[str]
    rows: list[list[Cell | str]]
    words: int = 1  # how many columns hold words; those after them hold numbers
    highlight: str = ""  # the first cell of the row that stands out


def selector_order(selector: str) -> int:
    """The headline, the best estimate, the agencies' methods, and then the paper's selectors."""
    return {HEADLINE: 0, "robust": 1, "cv1": 3, "cv2": 3, "qs": 4}.get(selector, 2)


def format_slope(row: Row) -> str:
    """A summary row's trend, with its standard error."""
    scale, units = (100, "%") if row["trend"] == "scale" else (1, f" {row['units'] or ''}")
    return f"{scale * row['slope']:+.2g} ± {scale * row['slope_se']:.2g}{units}".rstrip()


def with_error(value: float, error: float, best: bool = False) -> Cell:
    aside = f"± {format_number(error, 2)}" if math.isfinite(error) else ""
    return Cell(format_number(value, 3), aside, best)


def listing(sweep: Sweep, alarms: list[pd.DataFrame]) -> dict[str, Any]:
    """Columns with a `view` belong to that target, and the others to all."""
    units = sweep.units
    columns = [
        text_column(title, units[name])
        for name, title in (("name", "Name"), ("state", "State"))
        if name in units and units[name].notna().any()
    ]
    for view, target in enumerate(sweep.targets):
        own = _answer_columns(target)
        if "duration" in units:  # each has its own record
            own += _sample_columns(target.headline, sweep)
        if alarms:
            counts = alarms[view]["unit"].value_counts().reindex(units.index)
            own.insert(3, number_column("Alarms", counts))
        columns += [column | {"view": view} for column in own]
    if "duration" not in units:
        columns += _sample_columns(units, sweep)
    return {"units": units.index.tolist(), "columns": [*columns, notes_column(units)]}


def _sample_columns(rows: pd.DataFrame, sweep: Sweep) -> list[Column]:
    return [
        quantity_column("Record", rows[sweep.record_column], rows),
        number_column("n", rows["n"]),
    ]


def notes_column(units: pd.DataFrame) -> Column:
    """Why each unit needs a look, starting with `failed:`, `skipped:` or `flagged:`."""
    flags = ("flagged: " + units["flags"].str.replace(",", ", ")).where(units["flags"] != "")
    notes = flags.where(
        units["status"] == "ok", units["status"] + ": " + units["message"].fillna("")
    )
    return text_column("Notes", notes) | {"kind": "notes"}


def text_column(title: str, texts: pd.Series) -> Column:
    """Each distinct text once, in order, and each row's place among them, which is its sort key."""
    codes, distinct = pd.factorize(texts, sort=True)
    labels = [text[:_LONGEST_TEXT] for text in distinct.tolist()]
    return {"title": title, "kind": "text", "labels": labels, "codes": codes.tolist()}


def number_column(
    title: str, values: pd.Series, describe: Callable[[int, float], str] | None = None
) -> Column:
    """As `text_column`. `describe` is given a row's position and its value."""
    numbers = values.to_numpy(dtype=float, na_value=np.nan)
    order = np.argsort(numbers)[: np.count_nonzero(~np.isnan(numbers))]
    labels: list[str] = []
    codes = [-1] * len(numbers)
    for row, number in zip(order.tolist(), numbers[order].tolist(), strict=True):
        text = describe(row, number) if describe else format_number(number)
        if not labels or text != labels[-1]:
            labels.append(text)
        codes[row] = len(labels) - 1
    return {"title": title, "kind": "number", "labels": labels, "codes": codes}


def quantity_column(title: str, values: pd.Series, like: pd.DataFrame) -> Column:
    """A unit that all values share stands in the heading, and their decimal points line up.

    The `units` of `like` are the values', and its `estimate` sets the number of decimals.
    """
    measures = like["units"]
    shared = measures[values.notna()].fillna("").unique()
    if len(shared) != 1 or shared[0] == "bytes":
        measure = measures.tolist()
        return number_column(title, values, lambda row, value: format_quantity(value, measure[row]))
    usual = like["estimate"].abs().median()
    decimals = 0 if usual >= 1e4 else 1 if usual >= 10 else 2 if usual >= 1 else 3

    def aligned(_: int, value: float) -> str:
        fits = 10.0 ** (1 - decimals) <= abs(value) < 1e9
        return f"{value:,.{decimals}f}" if fits else format_number(value)

    return number_column(title, values, aligned) | {"unit": shared[0]}


def _answer_columns(target: Answers) -> list[Column]:
    headline = target.headline
    others = [name for name in target.estimates.columns if name != HEADLINE]
    others.sort(key=selector_order)
    then = []
    if "return_period_then" in headline:
        years = headline["then"].dropna().unique()
        start = f"in {years[0]:.0f}" if len(years) == 1 else "at the start"
        trends = (
            headline[["trend", "slope", "slope_se", "units"]]
            .fillna({"units": ""})
            .to_dict("records")
        )
        then = [
            number_column("Slope", headline["slope"], lambda row, _: format_slope(trends[row])),
            number_column(f"Return period {start}", headline["return_period_then"]),
        ]
    return [
        quantity_column(HEADLINE, headline["estimate"], headline) | {"kind": "headline"},
        quantity_column("lower", headline["lower"], headline),
        quantity_column("upper", headline["upper"], headline),
        *then,
        *(quantity_column(name, target.estimates[name], headline) for name in others),
    ]


@dataclass(frozen=True)
class Problem:
    kind: str  # failed, skipped or flagged
    reason: str
    count: int
    examples: list[str]
    flag: str = ""


def problems(units: pd.DataFrame) -> list[Problem]:
    return [*_unanswered(units, "failed"), *_unanswered(units, "skipped"), *_flagged(units)]


def explain_flag(flag: str) -> str:
    return FLAGS.get(flag, "")


def _unanswered(units: pd.DataFrame, status: str) -> list[Problem]:
    """Units whose messages differ only in their numbers share a reason."""
    messages = units.loc[units["status"] == status, "message"].fillna("")
    patterns = messages.str.replace(r"\d[\d,.]*", "0", regex=True)
    sizes = patterns.value_counts()
    found = []
    for pattern in sizes.index[:_MOST_REASONS]:
        group = messages[patterns == pattern]
        reason = group.iloc[0] if group.nunique() == 1 else f"For example: {group.iloc[0]}"
        found.append(_problem(status, reason, group.index))
    if (rest := patterns.isin(sizes.index[_MOST_REASONS:])).any():
        found.append(_problem(status, "Other reasons, given in the table.", messages.index[rest]))
    return found


def _flagged(units: pd.DataFrame) -> list[Problem]:
    flags = units.loc[(units["flags"] != "") & (units["status"] == "ok"), "flags"]
    each = flags.str.split(",").explode()
    return [
        _problem("flagged", explain_flag(flag), each.index[each == flag], flag)
        for flag in each.value_counts().index
    ]


def _problem(kind: str, reason: str, units: pd.Index, flag: str = "") -> Problem:
    return Problem(kind, reason, len(units), units[:_EXAMPLES].tolist(), flag)
