"""The second bag's task: a unit's sample is answered and saved, unless it already has been."""

from collections.abc import Mapping
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np
import pyarrow as pa

from dxq.batch.attic import Attic
from dxq.batch.digest import digest
from dxq.batch.ledger import Unit
from dxq.batch.samples import Sampler
from dxq.errors import WriteError, describe
from dxq.selection.fitter import Fitter
from dxq.series import Series
from dxq.sources.base import FlowDay
from dxq.stats.pooling import Prior
from dxq.store import names, schema
from dxq.store.arrays import to_array

# Stored in a unit's summary file: what the answer was made from, and its other files' sizes.
SEAL = "dxq.seal"
Seal = Mapping[str, Any]

_DELTA = {"second": "DELTA_BINARY_PACKED", "bytes": "DELTA_BINARY_PACKED"}


@dataclass(frozen=True)
class Outcome:
    status: str  # ok, skipped, failed, or "" for a unit that the options leave out
    message: str = ""
    is_new: bool = True
    updated: bool = False  # its earlier result was replaced, as its input has grown
    set_aside: bool = False  # its earlier answer went to the attic


@dataclass(frozen=True)
class Answerer:
    """Runs on a worker. A failed unit is only reported, for its earlier result must be kept."""

    sampler: Sampler
    fitter: Fitter
    prior: Prior | None
    identity: str  # stands for the settings, the method version and the prior
    attic: Attic
    force: bool = False

    def __call__(self, unit: Unit) -> Outcome:
        seal = self.sampler.folder.read_note(names.unit_file("summary", unit.name), SEAL)
        if seal and not self.force and self._is_finished(unit, seal):
            return Outcome(seal["status"], is_new=False)
        try:
            sample = self.sampler.sample(unit)
            return Outcome("", is_new=False) if sample is None else self._save(unit, sample, seal)
        except WriteError:
            raise
        except Exception as error:
            return Outcome("failed", describe(error))

    def _is_finished(self, unit: Unit, seal: Seal) -> bool:
        if seal["identity"] != self.identity or (unit.pieces and seal["pieces"] != _pieces(unit)):
            return False
        size = self.sampler.folder.size
        return all(size(names.unit_file(t, unit.name)) == n for t, n in seal["sizes"].items())

    def _would_lose(self, old: Seal, sample: Series) -> bool:
        """Whether the old answer rests on values that the sample does not simply add to."""
        if old["status"] != "ok" or old["values"] == digest(
            sample.values[sample.usable()][: old["n"]].tobytes()
        ):
            return False
        if (
            isinstance(sample, FlowDay) and not self.force
        ):  # a flow day grows in all its seconds as logs come in
            return bool(
                sample.values[sample.usable()].size < old["n"]
                or sample.values[sample.usable()].sum() < old["total"]
            )
        return True

    def _save(self, unit: Unit, sample: Series, old: Seal | None) -> Outcome:
        summary, tables = self._answer(unit, sample)
        folder, name = self.sampler.folder, unit.name
        sizes: dict[str, int] = {}
        seal = {
            "identity": self.identity,
            "status": summary["status"][0],
            "pieces": _pieces(unit),
            "values": digest(sample.values[sample.usable()].tobytes()),
            "n": sample.values[sample.usable()].size,
            "total": float(sample.values[sample.usable()].sum()),
            "sizes": sizes,
        }
        set_aside = old is not None and self._would_lose(old, sample)
        if set_aside:
            self.attic.take_unit(name)
        # Until the new summary lands, the unit must not look finished.
        folder.remove(names.unit_file("summary", name))
        self.sampler.keep(name, sample)
        for table in ("scores", "tails"):
            if table in tables:
                sizes[table] = folder.write_parquet(names.unit_file(table, name), tables[table])
            else:
                folder.remove(names.unit_file(table, name))
        if isinstance(sample, FlowDay):
            sizes["series"] = self._save_series(name, sample.series, sample.series_facts)
        rows = schema.to_table(summary, self.fitter.schemas(self.sampler.source.columns)["summary"])
        folder.write_parquet(names.unit_file("summary", name), rows, {SEAL: seal})
        updated = old is not None and not set_aside and old["values"] != seal["values"]
        return Outcome(summary["status"][0], summary["message"][0], True, updated, set_aside)

    def _answer(self, unit: Unit, sample: Series) -> tuple[dict[str, Any], dict[str, pa.Table]]:
        sample = sample.noting(flags=tuple(unit.flags))
        answer = self.fitter.answer(sample, self.prior and asdict(self.prior))
        schemas = self.fitter.schemas({})
        parts = {"scores": answer.scores, "tails": answer.tails}
        return answer.summary, {k: schema.to_table(v, schemas[k]) for k, v in parts.items() if v}

    def _save_series(self, unit: str, series: Mapping[str, Any], facts: Mapping[str, Any]) -> int:
        firsts = to_array(np.zeros_like(series["second"]), pa.int64())
        columns = {name: to_array(values, pa.int64()) for name, values in series.items()}
        columns["unit"] = to_array([unit], pa.string()).take(firsts)
        return self.sampler.folder.write_parquet(
            names.unit_file("series", unit),
            pa.table(columns, schema=schema.SERIES),
            {names.SERIES_FACTS: dict(facts)},
            use_dictionary=["unit"],
            column_encoding=_DELTA,
        )


def _pieces(unit: Unit) -> str:
    return digest([[piece.digest for piece in unit.pieces], unit.flags])
