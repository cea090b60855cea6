"""The summary rows of failed units."""

from collections.abc import Mapping
from dataclasses import dataclass

from dxq.batch.attic import Attic
from dxq.batch.discover import exists
from dxq.batch.intake import Intake
from dxq.batch.progress import log
from dxq.store import names, schema

# The failed units that stand for a file, with their files.
_FAILED_FILES = f"{names.WORK}/failed.json"


@dataclass(frozen=True)
class Failed:
    message: str
    files: tuple[str, ...] = ()


def failed_files(intake: Intake) -> dict[str, Failed]:
    """A unit for each unreadable file: the one it should have held, if no other file does."""
    failed: dict[str, Failed] = {}
    for failure in intake.reading.failures:
        unit = failure.unit
        if intake.ledger.has_pieces(unit):
            unit = failure.file.name if failure.file.name != unit else failure.file.label
        same = failed.get(unit, Failed(""))
        message = "; ".join(filter(None, (same.message, str(failure.error))))
        failed[unit] = Failed(message, (*same.files, failure.file.label))
    return failed


def forget_failures(intake: Intake, failed: Mapping[str, Failed]) -> int:
    """Remove the rows of files that have since been read or deleted, and say how many."""
    folder = intake.workspace.folder
    earlier = folder.read_json(_FAILED_FILES) or {}
    given = {task.file.label for task in intake.tasks} if earlier else set()
    standing = {
        unit: files
        for unit, files in earlier.items()
        if not given.intersection(files) and any(map(exists, files))
    }
    removed = 0
    for unit in earlier.keys() - standing.keys():
        if _status(intake, unit) == "failed":
            folder.remove(names.unit_file("summary", unit))
            removed += 1
    if earlier or failed:
        now = {unit: each.files for unit, each in failed.items()}
        folder.write_json(_FAILED_FILES, standing | now)
    return removed


def save_failures(intake: Intake, failed: Mapping[str, Failed], attic: Attic) -> list[str]:
    """Write a row per failed unit. Give those whose earlier answer went to the attic."""
    folder = intake.workspace.folder
    columns = schema.summary_schema(intake.sampler.source.columns)
    answered = []
    for unit, failure in failed.items():
        if _status(intake, unit) == "ok":
            attic.take_unit(unit)
            answered.append(unit)
        for table in names.UNIT_TABLES:
            folder.remove(names.unit_file(table, unit))
        row = {"unit": [unit], "status": ["failed"], "message": [failure.message], "flags": [""]}
        folder.write_parquet(names.unit_file("summary", unit), schema.to_table(row, columns))
        log.warning(failure.message, extra={"event": "unit", "unit": unit, "status": "failed"})
    return answered


def _status(intake: Intake, unit: str) -> str:
    rows = intake.workspace.folder.unit_tables("summary", [unit])
    return str(rows["status"][0]) if len(rows) else ""
