"""The closing tables of a simulation and a backtest."""

from typing import Any

from dxq.cli.answers import count_line, show_problems
from dxq.cli.terminal import console, make_table, say
from dxq.report.quantities import format_number
from dxq.store.folder import ResultFolder
from dxq.store.schema import HEADLINE

_MEASURES = {
    "rmse": "RMSE against the true quantile (lower is better)",
    "exceedance_ratio": "Exceedance ratio: how often the level is exceeded, over the nominal rate",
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
    rows, record = folder.table("backtest").to_pylist(), folder.record()
    by_split = _ratios_by_split(folder)
    for target in sorted({row["target"] for row in rows}):
        own = [row for row in rows if row["target"] == target]
        cells = [_backtest_cells(row) for row in own]
        say(f"Backtest{_target(own[0], record['period'])}", "bold")
        console().print(make_table([*cells[0]], ([*c.values()] for c in cells), ["selector"]))
        if len(ratios := by_split.get(target, [])) > 1:
            say(f"Ratio of {HEADLINE}, split by split: {', '.join(f'{r:.2f}' for r in ratios)}")
        say()
    if rows:
        say("A ratio is exceeded over expected, ideally 1; a lower loss is better. ± is one SE.")
    if any(row.get("year_ratio") is not None for row in rows):
        say("By years, a year with several exceedances counts once.")
    say(f"Units: {count_line(counts)}")


def _ratios_by_split(folder: ResultFolder) -> dict[int, list[float]]:
    if not folder.exists("backtest_splits.parquet"):
        return {}
    names = ["selector", "target", "split", "exceedances", "promised"]
    sums: dict[tuple[int, int], tuple[int, float]] = {}
    for row in folder.table("backtest_splits").select(names).to_pylist():
        if row["selector"] == HEADLINE:
            seen, expected = sums.get(key := (row["target"], row["split"]), (0, 0.0))
            sums[key] = seen + row["exceedances"], expected + row["promised"]
    ratios: dict[int, list[float]] = {}
    for (target, _), (seen, expected) in sorted(sums.items()):
        ratios.setdefault(target, []).append(seen / expected)
    return ratios


def _target(row: dict[str, Any], period: str) -> str:
    over = f" over {row['duration']}" if row.get("duration") else ""
    if row["return_period"]:
        return f" of the {row['return_period']:.4g}-{period} level{over}"
    return (f" at p = {row['p']:.12g}" if row["p"] else "") + over


def _backtest_cells(row: dict[str, Any]) -> dict[str, str]:
    def with_error(key: str, digits: int) -> str:
        if row[key] is None:
            return ""
        error = row[f"{key}_se"]
        return f"{row[key]:.{digits}f}" + (f" ± {error:.{digits}f}" if error >= 0 else "")

    by_years = {} if row.get("year_ratio") is None else {"by years": with_error("year_ratio", 2)}
    return {
        "selector": row["selector"],
        "units": f"{row['n_units']:,}",
        "expected": f"{row['promised']:,.1f}",
        "exceeded": f"{row['exceedances']:,}",
        "ratio": with_error("exceedance_ratio", 2),
        **by_years,
        "relative loss": with_error("relative_loss", 3),
    }
