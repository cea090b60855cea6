"""The closing tables of a simulation and a backtest."""

from dxq.cli.answers import count_line, show_problems
from dxq.cli.tables import console, make_table, say
from dxq.report.quantities import format_number
from dxq.store.folder import ResultFolder

_MEASURES = {
    "rmse": "RMSE against the true quantile (lower is better)",
    "exceedance_ratio": "Exceedance ratio: how often the level is passed, over the promise",
}


def show_simulation(folder: ResultFolder) -> None:
    rows = [row for row in folder.table("rmse").to_pylist() if row["candidate_set"] == "AB"]
    by_model: dict[str, dict[str, dict[str, float]]] = {}
    for row in rows:
        by_model.setdefault(row["model"], {})[row["selector"]] = row
    selectors = list(dict.fromkeys(row["selector"] for row in rows))
    for measure, title in _MEASURES.items():
        say(title, "bold")
        cells = (
            [model, *(format_number(own[name][measure], 3) for name in selectors)]
            for model, own in by_model.items()
        )
        console().print(make_table(["model", *selectors], cells, left=["model"]))
        say()


def show_backtest(folder: ResultFolder) -> None:
    problems: dict[str, list[dict[str, str]]] = {}
    for row in folder.table("backtest_units").select(["unit", "status", "message"]).to_pylist():
        if row["status"] != "ok":
            problems.setdefault(row["status"], []).append(row)
    counts = folder.record()["counts"]
    show_problems(problems, counts)
    rows = folder.table("backtest").to_pylist()
    if rows:
        header = ["selector", "units", "promised", "passed", "exceedance ratio", "relative loss"]
        for target in sorted({row["target"] for row in rows}):
            own = [row for row in rows if row["target"] == target]
            say(f"Backtest{_target(own[0], folder.record()['period'])}", "bold")
            console().print(make_table(header, map(_backtest_cells, own), left=["selector"]))
            say()
        say("An exceedance ratio of 1 keeps the promise; a lower loss is better. ± is one SE.")
    say(f"Units: {count_line(counts)}")


def _target(row: dict[str, float | None], period: str) -> str:
    if row["return_period"]:
        return f" of the {row['return_period']:.4g}-{period} level"
    return f" at p = {row['p']:.12g}" if row["p"] else ""


def _backtest_cells(row: dict[str, float]) -> list[str]:
    def with_error(key: str, digits: int) -> str:
        error = row[f"{key}_se"]
        return f"{row[key]:.{digits}f}" + (f" ± {error:.{digits}f}" if error >= 0 else "")

    return [
        str(row["selector"]),
        f"{row['n_units']:,}",
        f"{row['promised']:,.1f}",
        f"{row['exceedances']:,}",
        with_error("exceedance_ratio", 2),
        with_error("relative_loss", 3),
    ]
