"""`dxq fetch ghcn`, with progress and a lock on its folder."""

from pathlib import Path

from dxq.batch.progress import Progress, log
from dxq.batch.run import Run
from dxq.errors import UsageError
from dxq.fetch.ghcn import fetch_ghcn
from dxq.settings.fetch import FetchOptions
from dxq.settings.job import Job
from dxq.settings.running import Download
from dxq.store import lock
from dxq.store.folder import ResultFolder


def run_fetch(job: Job, progress: Progress) -> Run:
    folder = ResultFolder(job[Download].out)
    if not folder.is_local:
        raise UsageError("dxq fetch needs a local folder")
    with lock.hold(folder), progress.stage("fetching", 1) as advance:
        shown = 0.0

        def on_progress(done: int, total: int) -> None:
            nonlocal shown
            share = done / max(total, 1)
            advance(share - shown)
            shown = share

        outcome = fetch_ghcn(job[FetchOptions], Path(folder.url), on_progress)
    for name, reason in outcome.failed.items():
        log.warning(f"{name}: {reason}", extra={"event": "download", "file": name})
    counts = {key: len(each) for key, each in vars(outcome).items()}
    text = ", ".join(f"{count:,} {key}" for key, count in counts.items())
    log.info(f"stations: {text}", extra={"event": "fetched", **counts})
    return Run(folder.url, len(outcome.failed))
