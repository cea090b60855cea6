"""The `dxq` command: its subcommands and its exit status."""

import io
import os
import signal
import sys
from contextlib import suppress
from types import FrameType
from typing import Any, NoReturn

import click

from dxq.errors import Stopped
from dxq.version import __version__

# Building a subcommand imports its options, so the list that `dxq --help` shows is plain text.
_COMMANDS = {
    "demo": "Run alarms, design levels and a map on synthetic data.",
    "ghcn": "Extreme levels per GHCN-Daily weather station.",
    "netflow": "Extreme traffic levels and alarms per day of flow records.",
    "series": "Extreme levels of a column in any table, or of each group in it.",
    "grid": "Maps of extreme levels from NetCDF or Zarr.",
    "monitor": "Alarm levels that follow the traffic, and the incidents that broke them.",
    "inspect": "Show how a table is understood, and its most extreme rows.",
    "query": "Other levels, or how rare a value is, from a result folder's fits.",
    "run": "Run the job that a TOML file describes.",
    "status": "Show what a result folder holds and whether its run finished.",
    "report": "Write DIR/report.html, which opens offline.",
    "export": "Write a result folder's summary as CSV.",
    "backtest": "Show how each answer would have done on your own data.",
    "simulate": "Run the simulation study on distributions with known answers.",
    "fetch": "Download data.",
}
_SUBCOMMANDS = {
    "backtest": {
        "ghcn": "Every fourth year trains and the others test.",
        "netflow": "Each day's level against the next day.",
        "series": "The earlier half against the later.",
    },
    "monitor": {
        "netflow": "Watch flow logs, or the days stored in a result folder.",
        "series": "Watch a column in any table, or each group in it.",
    },
    "fetch": {"ghcn": "Download GHCN-Daily stations and the station list from NOAA."},
}
_SWEEPS = ("ghcn", "netflow", "series", "grid", "monitor netflow", "monitor series")


class _Commands(click.Group):
    def __init__(self, summaries: dict[str, str], prefix: str = "", **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self._summaries, self._prefix = summaries, prefix
        for name, summary in summaries.items():
            self.add_command(click.Command(name, short_help=summary))

    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(self._summaries)

    def resolve_command(
        self, ctx: click.Context, args: list[str]
    ) -> tuple[str | None, click.Command | None, list[str]]:
        name, _, rest = super().resolve_command(ctx, args)
        if name is None:
            return None, None, rest
        if name in _SUBCOMMANDS:
            group = _Commands(_SUBCOMMANDS[name], f"{name} ", name=name, help=self._summaries[name])
            return name, group, rest

        if self._prefix + name in _SWEEPS and rest and not {"-h", "--help"}.intersection(rest):
            from dxq.engine.local import head_start

            ctx.with_resource(head_start(rest))

        from dxq.cli.commands import build_command

        return name, build_command(self._prefix + name, self._summaries[name]), rest


def _stop(number: int, frame: FrameType | None) -> NoReturn:
    signal.signal(number, signal.SIG_DFL)  # a second one ends the process at once
    raise Stopped(128 + number)


def main() -> None:
    for each in (signal.SIGINT, signal.SIGTERM):
        signal.signal(each, _stop)
    if signal.getsignal(signal.SIGHUP) != signal.SIG_IGN:  # as under nohup
        signal.signal(signal.SIGHUP, _stop)
    if isinstance(sys.stdout, io.TextIOWrapper):  # the locale may lack the letters of a name
        sys.stdout.reconfigure(errors="backslashreplace")
    cli = _Commands(
        _COMMANDS,
        name="dxq",
        help="Predict extreme quantiles for many series at once. Start with: dxq demo",
        context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
    )
    try:
        click.version_option(__version__, prog_name="dxq")(cli)(prog_name="dxq")
    except Stopped as stop:
        _exit_now(stop.args[0])
    except SystemExit as end:
        _exit_now(end.code if isinstance(end.code, int) else 0)


def _exit_now(status: int) -> NoReturn:
    """All is saved and the workers are gone; tearing down Dask and numba would only add delay."""
    for stream in (sys.stdout, sys.stderr):
        with suppress(BrokenPipeError):
            stream.flush()
    os._exit(status)
