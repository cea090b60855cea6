"""The report of a simulation study."""

import math
from dataclasses import dataclass
from typing import Any

import pandas as pd

from dxq.report.charts.model import Chart
from dxq.report.charts.overview import choice_chart
from dxq.report.charts.study import model_chart
from dxq.report.page.parts import Cell, Table, with_error
from dxq.report.quantities import count, format_number
from dxq.store.folder import ResultFolder
from dxq.store.schema import HEADLINE

_SET_NAMES = {"AB": "All candidates", "A": "Set A: topK", "B": "Set B: qP"}


@dataclass(frozen=True)
class View:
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


def _view(name: str, rows: pd.DataFrame, choices: pd.DataFrame) -> View:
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
            "Keeping the promise",
            "How often the level is passed, over how often it should be.",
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
    return View(_SET_NAMES.get(name, name), charts, errors, ratios, bars)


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
