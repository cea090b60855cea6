"""The commands that show a result folder: status, report and export."""

import io
import sys
from contextlib import ExitStack, closing, suppress

import pyarrow as pa

from dxq.batch.api import Run
from dxq.batch.progress import Progress
from dxq.batch.workspace import check_replaceable
from dxq.errors import FolderBusy, UsageError
from dxq.redact import redact
from dxq.settings.job import Job
from dxq.settings.running import Export, Output, Plots
from dxq.store import lock, names
from dxq.store.folder import ResultFolder
from dxq.store.manifest import Manifest
from dxq.store.storage import locate, write_file


def run_status(job: Job, progress: Progress) -> Run:
    folder = ResultFolder(job[Output].out)
    folder.record()  # the command line shows it
    return Run(folder.url)


def run_report(job: Job, progress: Progress) -> Run:
    from dxq.report.build import write_report

    folder = ResultFolder(job[Output].out)
    if folder.record()["command"] == "grid":
        from dxq.batch.grid import require_libraries

        require_libraries()
    check_replaceable(folder, None, names.REPORT)
    write_report(folder, job[Plots].unit if Plots in job else ())
    return Run(folder.url)


def run_export(job: Job, progress: Progress) -> Run:
    from dxq.report.export import to_csv

    folder = ResultFolder(job[Output].out)
    text = to_csv(main_table(folder))
    check_target(folder.url, job[Export].to)
    if job[Export].to:
        write_text(job[Export].to or "", text)
        return Run(folder.url)
    name = _export_name(folder)
    with ExitStack() as stack:
        manifest = None
        if folder.exists(names.MANIFEST):
            with suppress(FolderBusy):  # a run under way holds it; the file is known by its looks
                stack.enter_context(lock.hold(folder))
                manifest = stack.enter_context(closing(Manifest(folder)))
        check_replaceable(folder, manifest, name, "rename it, or give --to FILE")
        checksum = write_text(folder.path(name), text)
        if manifest and not manifest.was_damaged:
            manifest.add_file(name, checksum)
            manifest.save()
    return Run(folder.url)


def main_table(folder: ResultFolder) -> pa.Table:
    if folder.record()["command"] != "grid":
        return folder.main_table()
    from dxq.batch.grid import level_table

    return level_table(folder)


def check_target(source: str, target: str | None) -> None:
    """Refuse a `--to` that names the results which it is made from, or their input."""
    if not target or target == "-":
        return
    source, path = locate(source), locate(target)
    inside = path[len(source) + 1 :].partition("/")[0] if path.startswith(f"{source}/") else ""
    is_own = inside in (names.RECORD, names.WORK, *names.RESULTS) and not inside.endswith(".csv")
    record = ResultFolder(source).read_json(names.RECORD) or {}
    if path == source or is_own or path in map(locate, record.get("paths", ())):
        raise UsageError(f"--to {redact(target)} would replace these results or their input")


def write_text(target: str, text: str) -> str:
    """Write CSV to a file, or to standard output for `-`. Give the file's checksum."""
    if target == "-":
        if isinstance(sys.stdout, io.TextIOWrapper):
            sys.stdout.reconfigure(encoding="utf-8")  # as in a file, whatever the locale
        sys.stdout.write(text)
        return ""
    # Without the byte-order mark, Excel reads UTF-8 as the local code page.
    return write_file(target, text.encode("utf-8" if text.isascii() else "utf-8-sig"))


def export_target(job: Job) -> str:
    folder, given = ResultFolder(job[Output].out), job[Export].to
    return given if given == "-" else locate(given or folder.path(_export_name(folder)))


def _export_name(folder: ResultFolder) -> str:
    return f"{names.main_table(folder.record()['command'])}.csv"
