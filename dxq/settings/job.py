"""A command with its options, checked. The CLI, TOML files and Python all arrive here."""

import os
import tomllib
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from difflib import get_close_matches
from pathlib import Path
from typing import Any

from dxq.errors import UsageError
from dxq.settings.base import Group, Options, validate
from dxq.settings.fetch import FetchOptions
from dxq.settings.flows import FlowOptions
from dxq.settings.grid import GridOptions
from dxq.settings.monitor import Clock, Forget, Ignore, Keep, MonitorOptions, Signal
from dxq.settings.question import Design, FlowQuestion, Pooling, Query, Question, Season
from dxq.settings.running import (
    Batching,
    Cluster,
    DemoOutput,
    Download,
    Export,
    Inputs,
    Logging,
    Output,
    Plots,
    Rerun,
)
from dxq.settings.simulation import BacktestOptions, SimulationOptions
from dxq.settings.stations import StationOptions, StationSplit
from dxq.settings.tables import TableOptions

MAX_CONFIG_BYTES = 16 << 20

READING: Mapping[str, type[Options]] = {
    "netflow": FlowOptions,
    "ghcn": StationOptions,
    "series": TableOptions,
}


def _sweep(*own: type[Options], question: type[Options] = Question) -> tuple[type[Options], ...]:
    return (Inputs, Output, *own, question, Pooling, Rerun, Cluster, Logging)


_MONITOR = (MonitorOptions, Ignore, Signal, Keep, Forget, Rerun, Cluster, Logging)

COMMANDS: Mapping[str, tuple[type[Options], ...]] = {
    "netflow": _sweep(FlowOptions, Batching, question=FlowQuestion),
    "ghcn": _sweep(StationOptions, Design, Batching),
    "series": _sweep(TableOptions, Season, Design, Batching),
    "backtest netflow": _sweep(FlowOptions, question=FlowQuestion),
    "backtest ghcn": _sweep(StationOptions, Design, BacktestOptions, StationSplit),
    "backtest series": _sweep(TableOptions, Season, Design, BacktestOptions),
    "monitor netflow": (Inputs, Output, FlowOptions, *_MONITOR),
    "monitor series": (Inputs, Output, TableOptions, Clock, *_MONITOR),
    "grid": _sweep(GridOptions, Season, Design),
    "inspect": (Inputs, TableOptions),
    "query": (Output, Query),
    "simulate": (Output, SimulationOptions, Rerun, Cluster, Logging),
    "demo": (DemoOutput, Cluster, Logging),
    "fetch ghcn": (Download, FetchOptions, Logging),
    "report": (Output, Plots),
    "status": (Output,),
    "export": (Output, Export),
}


@dataclass(frozen=True)
class Job:
    command: str
    groups: tuple[Options, ...]

    def __getitem__(self, kind: type[Group]) -> Group:
        return next(group for group in self.groups if isinstance(group, kind))

    def __contains__(self, kind: type[Options]) -> bool:
        return any(isinstance(group, kind) for group in self.groups)

    @property
    def source(self) -> str:
        """The kind of input: `ghcn` for both `ghcn` and `backtest ghcn`."""
        return self.command.split()[-1]


def make_job(command: object, settings: Mapping[str, Any], *, as_flags: bool = False) -> Job:
    """Check the settings of a command. Messages spell them as flags or as keys."""
    if not isinstance(command, str) or command not in COMMANDS:
        raise UsageError(f"{_no_command(command, settings)} (the commands: {', '.join(COMMANDS)})")
    known = [key for group in COMMANDS[command] for key in group.model_fields]
    given = {key: _plain(value) for key, value in settings.items() if value is not None}
    for key in given:
        if key not in known:
            raise UsageError(f"unknown key {key!r} for {command}{_suggest(key, known)}")
    return Job(command, tuple(validate(group, given, as_flags) for group in COMMANDS[command]))


def load_job(path: str | os.PathLike[str], overrides: Mapping[str, Any] | None = None) -> Job:
    """Read a TOML file whose keys are `command` and that command's options."""
    try:
        settings = {**tomllib.loads(_read_config(Path(path)) + "\n"), **(overrides or {})}
        return make_job(settings.pop("command", None), settings)
    except OSError as error:
        raise UsageError(f"{path}: {error.strerror}") from None
    except ValueError as error:
        raise UsageError(f"{path}: {error}") from None


def _no_command(command: object, keys: Iterable[str]) -> str:
    if command is not None:
        return f"unknown command {command!r}{_suggest(str(command), COMMANDS)}"
    close = get_close_matches("command", list(keys), n=1, cutoff=0.7)
    return f"unknown key {close[0]!r}; did you mean 'command'?" if close else "command is required"


def _read_config(path: Path) -> str:
    with path.open("rb") as file:
        data = file.read(MAX_CONFIG_BYTES + 1)
    if len(data) > MAX_CONFIG_BYTES:
        raise ValueError(f"a config file is limited to {MAX_CONFIG_BYTES >> 20} MB")
    try:
        return data.decode("utf-16" if data[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig")
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        raise ValueError(f"line {line} is not UTF-8, which TOML requires") from None


def _plain(value: Any) -> Any:
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    return os.fspath(value) if isinstance(value, os.PathLike) else value


def _suggest(word: str, choices: Iterable[str]) -> str:
    close = get_close_matches(word.lower(), list(choices), n=1)
    return f"; did you mean {close[0]!r}?" if close else ""
