"""Run any command from Python."""

import os
from dataclasses import dataclass
from importlib import import_module
from typing import TYPE_CHECKING, Any

from dxq.batch.progress import Progress, log
from dxq.errors import UsageError
from dxq.jit import is_compiled
from dxq.settings.job import Job, load_job, make_job
from dxq.settings.running import Cluster, Rerun

if TYPE_CHECKING:
    import pandas as pd

# By a command's first word. Each is imported on use, so that none waits for another's libraries.
_RUNNERS = {
    "netflow": "batch.sweep.run_sweep",
    "ghcn": "batch.sweep.run_sweep",
    "series": "batch.sweep.run_sweep",
    "backtest": "batch.backtest.run_backtest",
    "monitor": "batch.monitor.run_monitor",
    "grid": "batch.grid.run_grid",
    "inspect": "cli.inspect.run_inspect",
    "query": "batch.query.run_query",
    "simulate": "batch.simulate.run_simulation",
    "demo": "batch.demo.run_demo",
    "fetch": "batch.download.run_fetch",
    "status": "batch.views.run_status",
    "report": "batch.views.run_report",
    "export": "batch.views.run_export",
}


@dataclass(frozen=True)
class Run:
    """A finished job: its folder, and how many of its units or downloads failed."""

    out: str
    failed: int = 0
    incidents: int = 0  # new ones, where a monitor was asked to signal them

    @property
    def exit_status(self) -> int:
        """What the command would exit with: 1 if anything failed, 4 for incidents, else 0."""
        return 1 if self.failed else 4 if self.incidents else 0

    @property
    def summary(self) -> "pd.DataFrame":
        """The folder's main table: summary, incidents, rmse or backtest."""
        from dxq.batch.views import main_table
        from dxq.store.folder import ResultFolder

        return main_table(ResultFolder(self.out)).to_pandas()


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
    return execute(job, Progress())


def execute(job: Job, progress: Progress) -> Run:
    if Cluster in job and not job[Cluster].scheduler and not is_compiled():
        message = "compiling for this machine, which takes some seconds and happens only once"
        log.info(message, extra={"event": "note"})
    done = _run_as(job.command.split()[0], job, progress)
    if Rerun in job and job[Rerun].report:
        _run_as("report", job, progress)
    return done


def _run_as(word: str, job: Job, progress: Progress) -> Run:
    module, name = _RUNNERS[word].rsplit(".", 1)
    done: Run = getattr(import_module(f"dxq.{module}"), name)(job, progress)
    return done
