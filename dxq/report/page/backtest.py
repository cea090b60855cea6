"""The report of a backtest."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import pandas as pd

from dxq.report.charts.model import Chart
from dxq.report.charts.study import loss_chart, promise_chart
from dxq.report.page.heading import unit_noun
from dxq.report.page.listing import Column, notes_column, number_column, quantity_column
from dxq.report.page.parts import Cell, Table, Tile, with_error
from dxq.report.page.problems import problems
from dxq.report.quantities import count, format_number
from dxq.report.sweep import common_name, first_rows
from dxq.store.folder import ResultFolder
from dxq.store.schema import HEADLINE

_ENOUGH_PROMISED = 10  # with fewer, chance alone moves the ratio by a third or more


@dataclass(frozen=True)
class View:
    """The results for one target."""

    name: str
    tiles: list[Tile]
    charts: list[Chart]
    table: Table


def backtest_content(folder: ResultFolder, record: Mapping[str, Any]) -> dict[str, Any]:
    totals, rows = (folder.table(name).to_pandas() for name in ("backtest", "backtest_units"))
    units = first_rows(rows).assign(flags="")
    noun = unit_noun(record)
    sign = -1 if record["settings"].get("tail") == "lower" else 1
    views = []
    for target, own in totals.groupby("target"):
        name = common_name(rows[rows["target"] == target], record["period"], sign)
        tiles = _tiles(own.set_index("selector").loc[HEADLINE], count(len(units), noun))
        views.append(View(name, tiles, [promise_chart(own), loss_chart(own)], _table(own)))
    return {
        "title": f"Backtest on {count(len(units), noun)}",
        "noun": noun,
        "views": views,
        "problems": problems(units),
        "data": {"listing": {"units": units.index.tolist(), "columns": _columns(rows, units)}},
    }


def _tiles(row: pd.Series, units: str) -> list[Tile]:
    verdict = "the ideal is 1" if row["promised"] >= _ENOUGH_PROMISED else "too few to judge by"
    return [
        Tile("Tested", format_number(row["n_units"]), f"of {units}"),
        Tile("Promised", format_number(row["promised"]), "values beyond the level"),
        Tile("Observed", format_number(row["exceedances"]), f"beyond the {HEADLINE} level"),
        Tile("Exceedance ratio", format_number(row["exceedance_ratio"], 3), verdict),
    ]


def _table(rows: pd.DataFrame) -> Table:
    body: list[list[Cell | str]] = [
        [
            row.selector,
            format_number(row.promised),
            f"{row.exceedances:,}",
            with_error(row.exceedance_ratio, row.exceedance_ratio_se),
            with_error(row.relative_loss, row.relative_loss_se),
        ]
        for row in rows.itertuples()
    ]
    head = ["Selector", "Promised", "Observed", "Exceedance ratio", "Relative loss"]
    return Table(head, body, highlight=HEADLINE)


def _columns(rows: pd.DataFrame, units: pd.DataFrame) -> list[Column]:
    columns = []
    for view, (_, own) in enumerate(rows.groupby("target")):
        headline = own[own["selector"] == HEADLINE].set_index("unit").reindex(units.index)
        headline = headline.rename(columns={"level": "estimate"})
        passed = own.pivot(index="unit", columns="selector", values="exceedances")
        passed = passed.reindex(index=units.index, columns=own["selector"].unique()[::-1])
        targeted = [
            quantity_column(f"{HEADLINE} level", headline["estimate"], headline),
            number_column("Promised", headline["promised"]),
            *(number_column(selector, passed[selector]) for selector in passed),
        ]
        columns += [column | {"view": view} for column in targeted]
    return [
        *columns,
        number_column("Trained on", units["n_train"]),
        number_column("Tested on", units["n_test"]),
        notes_column(units),
    ]
