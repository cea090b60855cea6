"""The reports of a backtest and of a simulation study."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import pandas as pd

from dxq.report.charts.model import Chart
from dxq.report.charts.overview import choice_chart, exceedance_chart, loss_chart, model_chart
from dxq.report.page.parts import (
    Cell,
    Column,
    Table,
    Tile,
    notes_column,
    number_column,
    problems,
    quantity_column,
    with_error,
)
from dxq.report.page.render import unit_noun
from dxq.report.quantities import count, format_number
from dxq.report.results import common_name, first_rows
from dxq.store.folder import ResultFolder
from dxq.store.schema import HEADLINE

_ENOUGH_EXPECTED = 10  # with fewer, chance alone moves the ratio by a third or more
_SET_NAMES = {"AB": "All candidates", "A": "Set A: topK", "B": "Set B: qP"}


@dataclass(frozen=True)
class BacktestView:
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
        views.append(
            BacktestView(
                name, tiles, [exceedance_chart(own), loss_chart(own)], _backtest_table(own)
            )
        )
    return {
        "title": f"Backtest on {count(len(units), noun)}",
        "noun": noun,
        "split": _split_text(record, folder.exists("backtest_splits.parquet")),
        "views": views,
        "problems": problems(units),
        "data": {"listing": {"units": units.index.tolist(), "columns": _columns(rows, units)}},
    }


def _split_text(record: Mapping[str, Any], rotates: bool) -> str:
    """Which values made the levels, and which tested them. Format 1 had one split by years."""
    settings = record["settings"]
    by_years = (settings.get("split") or ("years" if record["source"] == "ghcn" else "")) == "years"
    if record["source"] == "netflow":
        return "Each day's level was tested on the next day."
    if year := settings.get("test_from"):
        text = f"Levels were made from the years before {year}, and tested on the later ones."
    elif by_years:
        ways = ", in all four ways" if rotates else ""
        text = f"Levels were made from every fourth year, and tested on the other years{ways}."
    else:
        text = "Levels were made from the earlier half of each record, and tested on the later."
    return text + " They follow the trend into each year tested." * bool(settings.get("trend"))


def _tiles(row: pd.Series, units: str) -> list[Tile]:
    verdict = "the ideal is 1" if row["promised"] >= _ENOUGH_EXPECTED else "too few to judge by"
    if pd.notna(row.get("year_ratio")):
        verdict += f"; {format_number(row['year_ratio'], 3)} by years"
    return [
        Tile("Tested", format_number(row["n_units"]), f"of {units}"),
        Tile("Expected", format_number(row["promised"]), "values beyond the level"),
        Tile("Observed", format_number(row["exceedances"]), f"beyond the {HEADLINE} level"),
        Tile("Exceedance ratio", format_number(row["exceedance_ratio"], 3), verdict),
    ]


def _backtest_table(rows: pd.DataFrame) -> Table:
    by_years = "year_ratio" in rows and bool(rows["year_ratio"].notna().any())
    body: list[list[Cell | str]] = [
        [
            row.selector,
            format_number(row.promised),
            f"{row.exceedances:,}",
            with_error(row.exceedance_ratio, row.exceedance_ratio_se),
            *([with_error(row.year_ratio, row.year_ratio_se)] if by_years else []),
            with_error(row.relative_loss, row.relative_loss_se),
        ]
        for row in rows.itertuples()
    ]
    ratios = ["Exceedance ratio", *["Ratio by years"] * by_years]
    return Table(
        ["Selector", "Expected", "Observed", *ratios, "Relative loss"], body, highlight=HEADLINE
    )


def _columns(rows: pd.DataFrame, units: pd.DataFrame) -> list[Column]:
    columns = []
    for view, (_, own) in enumerate(rows.groupby("target")):
        headline = own[own["selector"] == HEADLINE].set_index("unit").reindex(units.index)
        headline = headline.rename(columns={"level": "estimate"})
        counts = own.pivot(index="unit", columns="selector", values="exceedances")
        counts = counts.reindex(index=units.index, columns=own["selector"].unique()[::-1])
        targeted = [
            quantity_column(f"{HEADLINE} level", headline["estimate"], headline),
            number_column("Expected", headline["promised"]),
            *(number_column(selector, counts[selector]) for selector in counts),
        ]
        columns += [column | {"view": view} for column in targeted]
    return [
        *columns,
        number_column("Trained on", units["n_train"]),
        number_column("Tested on", units["n_test"]),
        notes_column(units),
    ]


@dataclass(frozen=True)
class SimulationView:
    """The results with one set of candidates."""

    name: str
    charts: list[Chart]
    errors: Table
    ratios: Table
    choices: list[Chart]


def simulation_content(folder: ResultFolder) -> dict[str, Any]:
    rmse, choices = (folder.table(name).to_pandas() for name in ("rmse", "choices"))
    views = [
        _view(name, rows, choices[choices["candidate_set"] == name])
        for name, rows in rmse.groupby("candidate_set", sort=False)
    ]
    return {"title": f"Simulation of {count(rmse['model'].nunique(), 'model')}", "views": views}


def _view(name: str, rows: pd.DataFrame, choices: pd.DataFrame) -> SimulationView:
    rmse, ratio = (_grid(rows, "model", column) for column in ("rmse", "exceedance_ratio"))
    charts = [
        model_chart(
            rmse.div(rmse.min(axis=1), axis=0),
            "Error",
            "Lower is better. Each model's best answer is at 1.",
            "RMSE, relative to the best",
        ),
        model_chart(
            ratio,
            "Calibration",
            "How often the level is exceeded, over how often it should be.",
            "Exceedance ratio",
        ),
    ]
    errors = _table(rmse, _grid(rows, "model", "rmse_se"), rmse.idxmin(axis=1))
    off = ratio.map(lambda value: abs(math.log(value)) if value > 0 else math.inf)
    ratios = _table(ratio, _grid(rows, "model", "exceedance_ratio_se"), off.idxmin(axis=1))
    _add_column(errors, "True quantile", _grid(rows, "model", "true_quantile").iloc[:, 0], "")
    if HEADLINE in ratio:
        _add_column(ratios, "Coverage", 100 * _grid(rows, "model", "coverage")[HEADLINE], "%")
    bars = [
        choice_chart(f"Model {model}", _grid(own, "candidate", "share"), columns=3)
        for model, own in choices[choices["selector"] != "qs"].groupby("model", sort=False)
    ]
    return SimulationView(_SET_NAMES.get(name, name), charts, errors, ratios, bars)


def _grid(rows: pd.DataFrame, by: str, column: str) -> pd.DataFrame:
    """One column's values, with a row per `by` and a column per selector, in their own order."""
    grid = rows.pivot(index=by, columns="selector", values=column)
    return grid.loc[rows[by].unique(), rows["selector"].unique()]


def _table(values: pd.DataFrame, errors: pd.DataFrame, best: pd.Series) -> Table:
    rows: list[list[Cell | str]] = [
        [model, *(with_error(row[s], errors.at[model, s], s == best[model]) for s in values)]
        for model, row in values.iterrows()
    ]
    return Table(["Model", *values.columns], rows)


def _add_column(table: Table, title: str, values: pd.Series, suffix: str) -> None:
    table.head.append(title)
    for row, value in zip(table.rows, values, strict=True):
        row.append(format_number(value) + suffix)
