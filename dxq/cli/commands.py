"""Each subcommand turns its arguments into a job, runs it and shows the outcome."""

import sys
from collections.abc import Callable
from typing import Any

import click

from dxq.cli.flags import flags_of
from dxq.engine.local import collect_garbage_seldom
from dxq.errors import FolderBusy, Stopped, UsageError, describe
from dxq.settings.job import COMMANDS, Job, load_job, make_job
from dxq.settings.running import Cluster, Logging, Rerun

TAKE_A_FOLDER = ("status", "report", "export", "query")


def build_command(command: str, summary: str) -> click.Command:
    if command == "run":
        overrides = [flag for group in (Rerun, Cluster, Logging) for flag in flags_of(group)]
        config = click.Argument(["config"], metavar="CONFIG.toml")
        return click.Command("run", params=[config, *overrides], callback=_run_config, help=summary)

    def run_command(**values: Any) -> None:
        values["station"] = (*values.get("station", ()), *values.pop("ids", ()))
        _run(lambda: make_job(command, _given(values), as_flags=True), values)

    return click.Command(command, params=_parameters(command), callback=run_command, help=summary)


def _parameters(command: str) -> list[click.Parameter]:
    flags = {flag.name: flag for group in COMMANDS[command] for flag in flags_of(group)}
    arguments = []
    if flags.pop("paths", None):
        arguments.append(click.Argument(["paths"], nargs=-1, required=True, metavar="PATH..."))
    if command in TAKE_A_FOLDER:
        del flags["out"]
        arguments.append(click.Argument(["out"], metavar="DIR"))
    if command == "fetch ghcn":
        arguments.append(click.Argument(["ids"], nargs=-1, metavar="[ID]..."))
    return [*arguments, *flags.values()]


def _given(values: dict[str, Any]) -> dict[str, Any]:
    return {key: value for key, value in values.items() if value not in (None, ())}


def _run_config(config: str, **values: Any) -> None:
    _run(lambda: load_job(config, _given(values)), values)


def _run(make: Callable[[], Job], values: dict[str, Any]) -> None:
    collect_garbage_seldom()

    from dxq.batch.api import execute
    from dxq.batch.progress import log
    from dxq.cli.logs import start_logging

    start_logging(values.get("log_format") or "text")
    try:
        job = make()
        done = execute(job, start_logging(job[Logging].log_format if Logging in job else "text"))

        from dxq.cli.show import show

        show(job, done)
        status = done.exit_status
        log.debug("finished", extra={"event": "end", "exit_status": status})
        sys.stdout.flush()
        done._record_announced()
    except BrokenPipeError:
        raise  # click ends quietly
    except Exception as error:
        status = 3 if isinstance(error, FolderBusy) else 2 if isinstance(error, UsageError) else 1
        log.error(describe(error), extra={"event": "end", "exit_status": status})
    except Stopped as stop:
        status = stop.args[0]
        stopped = "stopped; what was finished is saved, and the same command goes on from there"
        log.warning(stopped, extra={"event": "end", "exit_status": status})
    sys.exit(status)
