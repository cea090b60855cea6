"""The main job: `dxq ghcn`, `dxq netflow` and `dxq series`."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import asdict

import pyarrow as pa

from dxq.engine.bag import DIED, Died, map_bag
from dxq.errors import UsageError
from dxq.pipeline.alarms import write_alarms
from dxq.pipeline.answering import Answerer, Outcome
from dxq.pipeline.digest import digest
from dxq.pipeline.failures import Failed, failed_files, forget_failures, save_failures
from dxq.pipeline.intake import Intake, is_pooled, take_in
from dxq.pipeline.outcome import Run
from dxq.pipeline.pooling import folder_prior
from dxq.pipeline.progress import Progress, log
from dxq.pipeline.units import partition_units
from dxq.results import schema
from dxq.settings.job import Job
from dxq.settings.question import Question
from dxq.settings.running import Rerun


def run_sweep(job: Job, progress: Progress, synthetic: bool = False) -> Run:
    with take_in(job, progress, {}) as intake:
        workspace = intake.workspace
        workspace.record["synthetic"] = synthetic
        failed = failed_files(intake)
        forgotten = forget_failures(intake, failed)
        with workspace.timed("answering"):
            done = _answer_units(intake, failed, progress)
        if not failed and not done:
            raise UsageError("no input: the options choose none of the units in the files")
        save_failures(intake, failed)
        with workspace.timed("gathering"):
            counts = _gather(intake, has_changed=bool(forgotten or failed or done["new"]))
        workspace.record["counts"] = counts
        workspace.record["units"] = {"new": done["new"], "up_to_date": done["up_to_date"]}
        if job.source == "netflow":
            with workspace.timed("alarms"):
                workspace.record["alarms"] = write_alarms(intake.engine, workspace.folder, progress)
    return Run(workspace.folder.url, failed=len(failed))


def _answer_units(intake: Intake, failed: dict[str, Failed], progress: Progress) -> Counter[str]:
    """Run the second bag. Units that fail are added to `failed`; the others are counted."""
    workspace, job = intake.workspace, intake.workspace.job
    prior = folder_prior(intake, progress) if is_pooled(job) else None
    identity = digest([workspace.identity, prior and asdict(prior)])
    answerer = Answerer(intake.sampler, job[Question], prior, identity, job[Rerun].force)
    for table in ("summary", "scores", "tails"):
        workspace.folder.make_folder(table)

    total = len(intake.ledger)
    units = (unit for unit in intake.ledger if unit.name not in failed)
    done: Counter[str] = Counter()
    with progress.stage("answering", total) as advance:
        partitions = partition_units(units, total, intake.engine)
        for unit, outcome in map_bag(intake.engine, answerer, partitions):
            if isinstance(outcome, Died):
                outcome = Outcome("failed", DIED)
            if outcome.status == "failed":
                failed[unit.name] = Failed(outcome.message)
            elif outcome.status:
                done["new" if outcome.is_new else "up_to_date"] += 1
                facts = {"event": "unit", "unit": unit.name, **asdict(outcome)}
                log.debug(facts.pop("message") or outcome.status, extra=facts)
            advance(1)
    return done


def _gather(intake: Intake, has_changed: bool) -> dict[str, int]:
    """Bring summary.parquet up to date, and count the folder's units by status."""
    folder, before = intake.workspace.folder, intake.workspace.before
    if (
        not has_changed
        and before.get("state") == "finished"
        and sum(before["counts"].values()) == len(folder.listing("summary"))
        and folder.exists("summary.parquet")
    ):
        return dict(before["counts"])
    columns = schema.summary_schema(intake.sampler.source.columns)
    counts = dict.fromkeys(schema.STATUSES, 0)

    def counted_chunks() -> Iterator[pa.Table]:
        for chunk in folder.unit_chunks("summary"):
            statuses = dict(
                zip(chunk["unit"].to_pylist(), chunk["status"].to_pylist(), strict=True)
            )
            for status in statuses.values():
                counts[status] += 1
            yield schema.conform(chunk, columns)

    folder.write_chunks("summary.parquet", counted_chunks(), columns)
    return counts
