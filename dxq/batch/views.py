"""The commands that show a result folder: status, report and export."""

import io
import os
import sys
from collections.abc import Iterator
from contextlib import ExitStack, closing, suppress

import pyarrow as pa

from dxq.batch.discover import discover, exists
from dxq.batch.progress import Progress
from dxq.batch.run import Run, main_table
from dxq.batch.workspace import check_replaceable
from dxq.errors import FolderBusy, UsageError
from dxq.grids.libraries import require_libraries
from dxq.redact import redact
from dxq.settings.job import Job
from dxq.settings.running import Export, Output, Plots
from dxq.store import lock, names
from dxq.store.folder import ResultFolder
from dxq.store.manifest import Manifest
from dxq.store.storage import encode_parquet, locate, write_file


def run_status(job: Job, progress: Progress) -> Run:
    folder = ResultFolder(job[Output].out)
    folder.record()  # the command line shows it
    return Run(folder.url)


def run_report(job: Job, progress: Progress) -> Run:
    from dxq.report.build import write_report

    folder = ResultFolder(job[Output].out)
    if folder.record()["command"] == "grid":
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


def check_target(source: str, target: str | None) -> None:
    """Refuse a `--to` that names the results which it is made from, or their input."""
    if not target or target == "-":
        return
    source, path = locate(source), locate(target)
    inside = path[len(source) + 1 :].partition("/")[0] if path.startswith(f"{source}/") else ""
    own = (names.RECORD, names.WORK, names.EARLIER, *names.RESULTS)
    is_own = inside in own and not inside.endswith(".csv")
    is_own |= inside == names.OBSERVED and names.is_own(inside, path.rpartition("/")[2])
    if path == source or is_own or (exists(path) and _real(path) in map(_real, _inputs(source))):
        raise UsageError(f"--to {redact(target)} would replace these results or their input")


def _real(url: str) -> str:
    return url if "://" in url else os.path.realpath(url)


def _inputs(source: str) -> Iterator[str]:
    """The files that a folder's results were made from. Without a manifest, all that may be."""
    folder = ResultFolder(source)
    if not (record := folder.read_json(names.RECORD)):
        return
    settings, paths = record.get("settings", {}), record.get("paths", ())
    yield from map(
        locate, filter(None, [*paths, settings.get("trend"), settings.get("station_list")])
    )
    with closing(Manifest(folder)) as manifest:
        known = [cached.label for cached in manifest.inputs()]
        known += [
            file
            for unit in manifest.parts()
            for file in getattr(manifest.unit(unit), "sources", ())
        ]
        if (grid := manifest.file(names.GRID_LEVELS)) and isinstance(grid.made_from, list):
            known += [label for label, _ in grid.made_from]
    with suppress(UsageError):
        yield from known or (file.url for file in discover(paths, folder).files)


def write_table(table: pa.Table, target: str) -> None:
    from dxq.report.export import to_csv

    if target.lower().endswith(".parquet"):
        write_file(target, encode_parquet(table))
    else:
        write_text(target, to_csv(table))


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
