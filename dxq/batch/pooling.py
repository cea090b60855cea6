"""Learn what the units of a sweep have in common."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, cast

import numpy as np

from dxq.batch.cache import Sampler, Unit
from dxq.batch.intake import Intake
from dxq.batch.workspace import check_replaceable
from dxq.errors import InputError
from dxq.panel import Panel
from dxq.selection.fitter import Fitter
from dxq.selection.pool import ENOUGH_UNITS, Evidence, turns
from dxq.series import Series
from dxq.settings.running import Rerun
from dxq.stats.pooling import MIN_UNITS
from dxq.store import names

Pool = dict[str, Any] | None

_FIRST_LOOK = 40  # units, to see whether they are of a kind that is pooled unasked
_VALUES_AT_ONCE = 200_000


@dataclass(frozen=True)
class _Evidence:
    """Runs on a worker."""

    sampler: Sampler
    fitter: Fitter
    part: Callable[[Series], Series] | None

    def __call__(self, units: Sequence[Unit]) -> list[Evidence]:
        found, waiting = list[Evidence](), list[Panel]()
        for unit in units:
            with suppress(Exception):  # the unit's own task meets the same fault, and reports it
                if series := self.sampler.series(unit):
                    waiting.append(Panel.of(self.part(series) if self.part else series))
            if unit is units[-1] or sum(each.values.size for each in waiting) >= _VALUES_AT_ONCE:
                found, waiting = found + self._told(waiting), []
        return found

    def _told(self, panels: Sequence[Panel]) -> list[Evidence]:
        try:
            return list(filter(None, self.fitter.evidence(panels)))
        except Exception:
            return [told for one in panels if len(panels) > 1 for told in self._told([one])]


def learn(
    intake: Intake, fitter: Fitter, part: Callable[[Series], Series] | None = None
) -> tuple[Pool, int]:
    """The pool, from `part` of each series if given, and the number of units behind it."""
    may_be_annual = fitter.pools is None and intake.sampler.source.period == "year"
    if not (fitter.pools or may_be_annual) or len(intake.units) < 2:
        return None, 0
    task, runner = _Evidence(intake.sampler, fitter, part), intake.runner
    every = np.array(sorted(intake.units.names), object)

    def gather(drawn: Sequence[str]) -> list[Evidence]:
        def stage(tasks: Any, total: int) -> list[Evidence]:
            def singly(units: list[Unit]) -> list[Evidence]:
                return stage([[unit] for unit in units], len(units)) if len(units) > 1 else []

            done = runner.stage("pooling", task, ([own] for own in tasks), total, len, singly)
            return [told for _, own in sorted(done, key=lambda d: d[0][0].name) for told in own]

        return stage(
            runner.partitions(map(intake.units.__getitem__, drawn), len(drawn)), len(drawn)
        )

    places = np.arange(len(every))
    if not fitter.pools and not gather(every[turns(places, len(every), _FIRST_LOOK) == 0]):
        return None, 0
    evidence, turn = list[Evidence](), turns(places, len(every))
    for number in range(turn.max() + 1):
        evidence += gather(every[turn == number])
        if len(evidence) >= ENOUGH_UNITS / 2:
            break
    return fitter.learn(evidence), len(evidence)


def folder_pool(intake: Intake, fitter: Fitter) -> Pool:
    """The folder's pool. Once there is one it stays, so that later runs shift no earlier answer.

    A run on all the folder's units learns it afresh if it answers them afresh, or if the pool
    comes from what was only a trial: a few units, or under half as many.
    """
    workspace = intake.workspace
    folder, manifest = workspace.folder, workspace.manifest
    stored = manifest.get("pool") or _stored_pool(intake) or {"prior": None, "units": 0}
    answered = manifest.parts().keys() - intake.failures.keys()
    offered, now = stored.get("offered", stored["units"]), min(len(intake.units), ENOUGH_UNITS)
    was_trial = offered < now and (offered < MIN_UNITS or 2 * offered < now)
    afresh = workspace.job[Rerun].force or workspace.is_archived or was_trial
    if not stored["prior"] or (afresh and answered <= intake.units.names):
        pool, units = learn(intake, fitter)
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
    """Without the manifest, prior.json is used if run.json agrees with it."""
    try:
        stored = intake.workspace.folder.read_json(names.PRIOR)
        recorded = intake.workspace.before["prior"]
        return stored if stored["prior"] | {"units": stored["units"]} == recorded else None
    except (InputError, KeyError, TypeError):
        return None
