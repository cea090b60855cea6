"""Run any command from Python."""

import os
from collections.abc import Callable
from typing import Any

from dxq.batch.progress import Progress
from dxq.batch.run import Run
from dxq.batch.views import run_export, run_report, run_status
from dxq.errors import UsageError
from dxq.settings.job import Job, load_job, make_job
from dxq.settings.running import Rerun


def run(
    command: str | None = None, *, config: str | os.PathLike[str] | None = None, **settings: Any
) -> Run:
    """Run a command, with its flags as keyword arguments, or a TOML file with any overrides.

    >>> dxq.run("ghcn", paths="stations/", out="results/", months="11-3").summary  # doctest: +SKIP
    >>> dxq.run(config="configs/lanl.toml", scheduler="tcp://10.0.0.1:8786")  # doctest: +SKIP

    A unit that fails is counted in the returned `Run`. Anything that stops the whole job raises
    `DxqError`. Notes and failures go to the `dxq` logger.
    """
    if (command is None) == (config is None):
        raise UsageError("give either a command or config=")
    job = load_job(config, settings) if config else make_job(command, settings)
    done = execute(job, Progress())
    done._record_announced()
    return done


def execute(job: Job, progress: Progress) -> Run:
    done = _command(job.command.split()[0])(job, progress)
    if Rerun in job and job[Rerun].report:
        run_report(job, progress)
    return done


def _command(word: str) -> Callable[[Job, Progress], Run]:
    """By a command's first word. Each is imported on use, to spare the others its libraries."""
    match word:
        case "netflow" | "ghcn" | "series":
            from dxq.batch.sweep import run_sweep

            return run_sweep
        case "backtest":
            from dxq.batch.backtest import run_backtest

            return run_backtest
        case "monitor":
            from dxq.batch.monitor import run_monitor

            return run_monitor
        case "grid":
            from dxq.batch.grid import run_grid

            return run_grid
        case "inspect":
            from dxq.batch.inspect import run_inspect

            return run_inspect
        case "query":
            from dxq.batch.query import run_query

            return run_query
        case "simulate":
            from dxq.batch.simulate import run_simulation

            return run_simulation
        case "demo":
            from dxq.batch.demo import run_demo

            return run_demo
        case "fetch":
            from dxq.batch.download import run_fetch

            return run_fetch
    return {"status": run_status, "report": run_report, "export": run_export}[word]
