"""One HTML file that shows a result folder and opens offline."""

from collections.abc import Sequence
from importlib import import_module

from dxq.redact import redact
from dxq.report.page.render import command_line, render_page, setting_groups
from dxq.report.page.run import run_content
from dxq.report.page.studies import backtest_content, simulation_content
from dxq.store.folder import ResultFolder

REPORT = "report.html"


def render_report(folder: ResultFolder, units: Sequence[str] = ()) -> bytes:
    """The folder's page. Where there are too many units to plot all, `units` are plotted first."""
    record = folder.record()
    if (command := record["command"]) in ("monitor", "grid"):
        page_module = import_module(f"dxq.report.page.{command}")
        template, content = f"{command}.html", page_module.content(folder, record, units)
    elif command == "simulate":
        template, content = "simulation.html", simulation_content(folder)
    elif command == "backtest":
        template, content = "backtest.html", backtest_content(folder, record)
    else:
        template, content = "run.html", run_content(folder, record, units)
    content = {"command": command_line(record), "settings": setting_groups(record)} | content
    return render_page(template, record=record, **content).encode()


def write_report(folder: ResultFolder, units: Sequence[str] = ()) -> str:
    """Write report.html in the folder and return its path."""
    folder.write_bytes(REPORT, render_report(folder, units))
    return redact(folder.path(REPORT))
