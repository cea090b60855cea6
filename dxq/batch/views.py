"""The commands that only read a result folder: status, report and export."""

import sys

from dxq.batch.outcome import Run
from dxq.batch.progress import Progress
from dxq.settings.job import Job
from dxq.settings.running import Export, Output, Plots
from dxq.store import names
from dxq.store.folder import ResultFolder
from dxq.store.storage import Storage, locate


def run_status(job: Job, progress: Progress) -> Run:
    folder = ResultFolder(job[Output].out)
    folder.record()  # the command line shows it
    return Run(folder.url)


def run_report(job: Job, progress: Progress) -> Run:
    from dxq.report.build import write_report

    folder = ResultFolder(job[Output].out)
    folder.record()
    write_report(folder, job[Plots].unit if Plots in job else ())
    return Run(folder.url)


def run_export(job: Job, progress: Progress) -> Run:
    from dxq.report.export import export_csv

    folder = ResultFolder(job[Output].out)
    target = export_target(job)
    text = export_csv(folder)
    if target == "-":
        sys.stdout.write(text)
    else:
        parent, _, name = target.rpartition("/")
        place = Storage(parent or "/")
        place.make_folder()
        # Without the byte-order mark, Excel reads UTF-8 as the local code page.
        place.write_bytes(name, text.encode("utf-8" if text.isascii() else "utf-8-sig"))
    return Run(folder.url)


def export_target(job: Job) -> str:
    folder = ResultFolder(job[Output].out)
    table = names.main_table(folder.record()["command"])
    given = job[Export].to
    return given if given == "-" else locate(given or folder.path(f"{table}.csv"))
