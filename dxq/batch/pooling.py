"""Learn the prior on the shape from a sweep's own units."""

import heapq
from collections.abc import Callable
from dataclasses import asdict, dataclass

import numpy as np

from dxq.batch.digest import digest
from dxq.batch.intake import Intake
from dxq.batch.ledger import Unit
from dxq.batch.progress import Progress
from dxq.batch.samples import Sampler
from dxq.batch.units import partition_units
from dxq.engine.bag import map_bag
from dxq.selection.fitter import Fitter
from dxq.series import Series
from dxq.settings.running import Rerun
from dxq.stats.pooling import MIN_UNITS, Prior, learn_prior
from dxq.store import names

# More units than this hardly change the prior, so a huge sweep does not sample every unit twice.
_ENOUGH_UNITS = 2000


@dataclass(frozen=True)
class _Witness:
    """Runs on a worker."""

    sampler: Sampler
    fitter: Fitter
    part: Callable[[Series], Series] | None

    def __call__(self, unit: Unit) -> np.ndarray | None:
        try:
            sample = self.sampler.sample(unit)
            if sample is None or sample.skip:
                return None
            if self.part:
                sample = self.part(sample)
            return self.fitter.evidence(sample)
        except Exception:  # the unit's own task meets the same fault, and reports it
            return None


def learn(
    intake: Intake, progress: Progress, part: Callable[[Series], Series] | None = None
) -> tuple[Prior | None, int]:
    """The prior, from `part` of each sample if given, and the number of units behind it."""
    total = len(intake.ledger)
    if total < MIN_UNITS:
        return None, 0
    witness = _Witness(intake.sampler, Fitter.of(intake.workspace.job), part)
    evidence: list[np.ndarray] = []
    last = ""
    with progress.stage("pooling", min(total, _ENOUGH_UNITS)) as advance:
        # Units are drawn in the order of their names' hashes: evenly, and the same every time.
        while len(evidence) < _ENOUGH_UNITS / 2:
            ranked = ((digest(unit.name), unit) for unit in intake.ledger)
            drawn = heapq.nsmallest(_ENOUGH_UNITS, (each for each in ranked if each[0] > last))
            if not drawn:
                break
            last = drawn[-1][0]
            partitions = partition_units((unit for _, unit in drawn), len(drawn), intake.engine)
            for _, found in map_bag(intake.engine, witness, partitions):
                if isinstance(found, np.ndarray):
                    evidence.append(found)
                advance(1)
    return learn_prior(evidence), len(evidence)


def folder_prior(intake: Intake, progress: Progress) -> Prior | None:
    """The folder's prior. It is learnt once, so that later runs do not shift earlier answers.

    The one exception is a sweep that failed files left too small to pool.
    """
    workspace = intake.workspace
    folder = workspace.folder
    stored = folder.read_json(names.PRIOR)
    has_answers = stored is not None and bool(stored["prior"] or folder.listing("scores"))
    may_change = not has_answers or (stored["prior"] is None and stored["files_failed"])
    if may_change or (workspace.job[Rerun].force and _covers_folder(intake)):
        prior, units = learn(intake, progress)
        failed = len(intake.reading.failures)
        learnt = {"prior": prior and asdict(prior), "units": units, "files_failed": failed}
        if has_answers and learnt["prior"] != stored["prior"]:
            workspace.set_aside("the prior was learnt afresh")
        folder.write_json(names.PRIOR, stored := learnt)
    elif stored["prior"] is None and len(intake.ledger) >= MIN_UNITS:
        workspace.note(
            "not pooled, as this folder began with too few units; --force on all of them pools"
        )
    workspace.record["prior"] = stored["prior"] and {**stored["prior"], "units": stored["units"]}
    return Prior(**stored["prior"]) if stored["prior"] else None


def _covers_folder(intake: Intake) -> bool:
    """Whether this run redoes every answer in the folder."""
    answered = set(intake.workspace.folder.unit_files("scores"))
    return not answered.difference(names.unit_file("scores", unit.name) for unit in intake.ledger)
