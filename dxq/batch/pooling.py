"""Learn what the units of a sweep have in common."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, cast

from dxq.batch.cache import Sampler, Unit
from dxq.batch.intake import Intake, partition_units
from dxq.batch.progress import Progress
from dxq.batch.workspace import check_replaceable
from dxq.engine.bag import Died, map_bag
from dxq.errors import InputError
from dxq.selection.fitter import Fitter
from dxq.series import Series
from dxq.settings.running import Rerun
from dxq.stats.pooling import MIN_UNITS
from dxq.store import names
from dxq.store.storage import digest

Pool = dict[str, Any] | None

# More units than this hardly change the pool, so a huge sweep does not fit every unit twice.
_ENOUGH_UNITS = 2000
_FIRST_LOOK = 40  # units, to see whether they are of a kind that is pooled unasked


@dataclass(frozen=True)
class _Evidence:
    """Runs on a worker."""

    sampler: Sampler
    fitter: Fitter
    part: Callable[[Series], Series] | None

    def __call__(self, unit: Unit) -> Any:
        try:
            series = self.sampler.series(unit)
            if series is None or series.skip:
                return None
            return self.fitter.evidence(self.part(series) if self.part else series)
        except Exception:  # the unit's own task meets the same fault, and reports it
            return None


def learn(
    intake: Intake,
    fitter: Fitter,
    progress: Progress,
    part: Callable[[Series], Series] | None = None,
) -> tuple[Pool, int]:
    """The pool, from `part` of each series if given, and the number of units behind it."""
    may_be_annual = fitter.pools is None and intake.sampler.source.period == "year"
    if not (fitter.pools or may_be_annual) or len(intake.units) < 2:
        return None, 0
    task, evidence = _Evidence(intake.sampler, fitter, part), dict[str, Any]()

    def gather(drawn: list[str], advance: Callable[[float], None]) -> None:
        units = map(intake.units.__getitem__, drawn)
        partitions = partition_units(units, len(drawn), intake.engine)
        for unit, found in map_bag(intake.engine, task, partitions):
            if found is not None and not isinstance(found, Died):
                evidence[unit.name] = found
            advance(1)

    # Units are drawn in the order of their names' hashes: evenly, and the same every time.
    order = sorted(intake.units.names, key=digest)
    seen = 0 if fitter.pools else min(_FIRST_LOOK, len(order))
    gather(order[:seen], lambda _: None)
    if seen and not evidence:
        return None, 0
    with progress.stage("pooling", min(len(order), _ENOUGH_UNITS) - seen) as advance:
        for end in range(_ENOUGH_UNITS, len(order) + _ENOUGH_UNITS, _ENOUGH_UNITS):
            gather(order[seen:end], advance)
            seen = end
            if len(evidence) >= _ENOUGH_UNITS / 2:
                break
    return fitter.learn([evidence[name] for name in sorted(evidence)]), len(evidence)


def folder_pool(intake: Intake, fitter: Fitter, progress: Progress) -> Pool:
    """The folder's pool. Once there is one it stays, so that later runs shift no earlier answer.

    A run on all the folder's units learns it afresh if it answers them afresh, or if the pool
    comes from what was only a trial: a few units, or under half as many.
    """
    workspace = intake.workspace
    folder, manifest = workspace.folder, workspace.manifest
    stored = manifest.get("pool") or _stored_pool(intake) or {"prior": None, "units": 0}
    answered = manifest.parts().keys() - intake.failures.keys()
    offered, now = stored.get("offered", stored["units"]), min(len(intake.units), _ENOUGH_UNITS)
    was_trial = offered < now and (offered < MIN_UNITS or 2 * offered < now)
    afresh = workspace.job[Rerun].force or workspace.is_archived or was_trial
    if not stored["prior"] or (afresh and answered <= intake.units.names):
        pool, units = learn(intake, fitter, progress)
        if pool != stored["prior"] and manifest.counts().get("ok"):
            check_replaceable(folder, manifest, names.PRIOR)
            workspace.keep_a_copy("the prior was learnt afresh")
        failed = len(intake.reading.failures)
        stored = {"prior": pool, "units": units, "offered": now, "files_failed": failed}
    if fitter.pools or stored["prior"] or manifest.file(names.PRIOR):
        check_replaceable(folder, manifest, names.PRIOR)
        manifest.set("pool", stored)
        manifest.add_file(names.PRIOR, folder.write_json(names.PRIOR, stored))
        manifest.save()
        workspace.record["prior"] = stored["prior"] and stored["prior"] | {"units": stored["units"]}
    return cast(Pool, stored["prior"])


def _stored_pool(intake: Intake) -> Any:
    """Without the manifest, prior.json is believed where run.json bears it out."""
    try:
        stored = intake.workspace.folder.read_json(names.PRIOR)
        recorded = intake.workspace.before["prior"]
        return stored if stored["prior"] | {"units": stored["units"]} == recorded else None
    except (InputError, KeyError, TypeError):
        return None
