"""The main job: `dxq ghcn`, `dxq netflow` and `dxq series`."""

from dataclasses import asdict, dataclass, field, replace

from dxq.batch.alarms import write_alarms
from dxq.batch.answering import Answerer, Outcome
from dxq.batch.attic import Attic
from dxq.batch.digest import digest
from dxq.batch.failures import Failed, failed_files, forget_failures, save_failures
from dxq.batch.gathering import gather
from dxq.batch.intake import Intake, is_pooled, take_in
from dxq.batch.ledger import Unit
from dxq.batch.outcome import Run
from dxq.batch.pieces import read_index, units_in
from dxq.batch.pooling import folder_prior
from dxq.batch.progress import Progress, log, some
from dxq.batch.units import partition_units
from dxq.batch.workspace import Workspace
from dxq.engine.bag import DIED, Died, map_bag
from dxq.errors import UsageError
from dxq.selection.fitter import Fitter
from dxq.settings.job import Job
from dxq.settings.running import Rerun
from dxq.stats.pooling import Prior
from dxq.store import names


@dataclass
class _Tally:
    failed: dict[str, Failed]
    new: int = 0
    up_to_date: int = 0
    updated: list[str] = field(default_factory=list)
    set_aside: list[str] = field(default_factory=list)


def run_sweep(job: Job, progress: Progress, synthetic: bool = False) -> Run:
    with take_in(job, progress, {}) as intake:
        workspace, record = intake.workspace, intake.workspace.record
        record["synthetic"] = synthetic
        prior = folder_prior(intake, progress) if is_pooled(job) else None
        attic = workspace.attic()
        tally = _Tally(failed_files(intake))
        forgotten = forget_failures(intake, tally.failed)
        with workspace.timed("answering"):
            _answer_units(intake, prior, attic, tally, progress)
        if not (tally.new or tally.up_to_date):
            _refuse_if_mistaken(workspace, tally)
        tally.set_aside += save_failures(intake, tally.failed, attic)
        tally.set_aside += _retire_departed(intake, attic, tally)
        has_changed = bool(forgotten or tally.failed or tally.new or tally.set_aside)
        with workspace.timed("gathering"):
            record["counts"] = _gather(intake, has_changed, progress)
        record["units"] = {"new": tally.new, "up_to_date": tally.up_to_date}
        if job.source == "netflow":
            with workspace.timed("alarms"):
                record |= write_alarms(intake.engine, workspace.folder, progress)
        _note_changes(workspace, attic, tally, has_changed)
    return Run(workspace.folder.url, failed=len(tally.failed))


def _refuse_if_mistaken(workspace: Workspace, tally: _Tally) -> None:
    """New settings under which no unit can be read must not displace good results."""
    if not tally.failed:
        raise UsageError("no input: the options choose none of the units in the files")
    if workspace.summaries_set_aside:
        raise UsageError(tally.failed[min(tally.failed)].message)


def _answer_units(
    intake: Intake, prior: Prior | None, attic: Attic, tally: _Tally, progress: Progress
) -> None:
    """The second bag."""
    workspace, job = intake.workspace, intake.workspace.job
    identity = digest([workspace.identity, prior and asdict(prior)])
    answerer = Answerer(intake.sampler, Fitter.of(job), prior, identity, attic, job[Rerun].force)
    for table in ("summary", "scores", "tails"):
        workspace.folder.make_folder(table)

    total = len(intake.ledger)
    units = (unit for unit in intake.ledger if unit.name not in tally.failed)
    if tally.failed and job.source != "netflow":  # a day's coverage shows what it lacks
        units = (_with_doubt(unit) for unit in units)
    with progress.stage("answering", total) as advance:
        partitions = partition_units(units, total, intake.engine)
        for unit, outcome in map_bag(intake.engine, answerer, partitions):
            if isinstance(outcome, Died):
                outcome = Outcome("failed", DIED)
            if outcome.status == "failed":
                tally.failed[unit.name] = Failed(outcome.message)
            elif outcome.status:
                tally.new += outcome.is_new
                tally.up_to_date += not outcome.is_new
                tally.updated += [unit.name] * outcome.updated
                tally.set_aside += [unit.name] * outcome.set_aside
                facts = {"unit": unit.name, "status": outcome.status, "is_new": outcome.is_new}
                log.debug(outcome.message or outcome.status, extra={"event": "unit", **facts})
            advance(1)


def _with_doubt(unit: Unit) -> Unit:
    return replace(unit, flags=(*unit.flags, "file_failed")) if unit.files > 1 else unit


def _retire_departed(intake: Intake, attic: Attic, tally: _Tally) -> list[str]:
    """Move aside the units that a changed file no longer holds. Flow days outlive their logs."""
    folder = intake.workspace.folder
    outdated = intake.outdated_pieces()
    held = {unit for name in outdated for unit in units_in(read_index(folder, name) or ())}
    departed = [
        unit
        for unit in sorted(held - tally.failed.keys())
        if unit not in intake.ledger and folder.exists(names.unit_file("summary", unit))
    ]
    for unit in departed:
        attic.take_unit(unit)
    return departed


def _note_changes(workspace: Workspace, attic: Attic, tally: _Tally, has_changed: bool) -> None:
    if tally.updated:
        workspace.note(f"answered again, from newer input: {some(sorted(tally.updated))}")
    if (standing := workspace.record["counts"]["failed"] - len(tally.failed)) > 0:
        workspace.note(f"{standing:,} of the failed units are from earlier runs, on other files")
    if tally.set_aside:
        units = some(sorted(tally.set_aside))
        workspace.note(f"the input of {units} changed; the earlier answers are in {attic.label}")
    if left := len(workspace.summaries_set_aside.difference(workspace.folder.listing("summary"))):
        workspace.note(f"{left:,} of the earlier units are not in this run's input or choice")
    rewritten = ["report.html"] * workspace.job[Rerun].report
    for name in ("report.html", "summary.csv"):
        if has_changed and name not in rewritten and workspace.folder.exists(name):
            workspace.note(f"{workspace.folder.label}/{name} shows the results before this run")


def _gather(intake: Intake, has_changed: bool, progress: Progress) -> dict[str, int]:
    """Bring summary.parquet up to date, and count the folder's units by status."""
    folder, before = intake.workspace.folder, intake.workspace.before
    if (
        not has_changed
        and before.get("state") == "finished"
        and sum(before["counts"].values()) == len(folder.unit_files("summary"))
        and folder.exists("summary.parquet")
    ):
        return dict(before["counts"])
    columns = Fitter.of(intake.workspace.job).schemas(intake.sampler.source.columns)["summary"]
    return gather(intake.engine, folder, columns, progress)
