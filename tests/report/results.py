"""Result folders made from synthetic samples, without the cost of a cluster."""

import numpy as np
import pyarrow as pa

from dxq.report.results import UnitResult
from dxq.selection.fitter import Fitter
from dxq.series import Series
from dxq.settings.question import Question
from dxq.store import names, schema
from dxq.store.folder import ResultFolder
from dxq.version import FORMAT_VERSION
from tests.harness import answer_one

SUMMARY = schema.summary_schema({"name": str, "latitude": float, "longitude": float})


def rain(seed=0, scale=8.0, n=2000):
    return scale * np.random.default_rng(seed).pareto(10, n) * 10


def unit_tables(unit, values, per_period=50, own=None, **question):
    answer = answer_one(
        Fitter(Question(**question)), Series(unit, np.asarray(values, float), per_period=per_period)
    )
    rows = len(answer.summary["unit"])
    own = {name: [value] * rows for name, value in {"units": "mm", **(own or {})}.items()}
    return {
        "summary": schema.to_table({**answer.summary, **own}, SUMMARY),
        "scores": schema.to_table(answer.scores, schema.SCORES),
        "tails": schema.to_table(answer.tails, schema.TAILS),
    }


def unanswered(unit, status, message):
    row = {"unit": [unit], "status": [status], "message": [message]}
    return {"summary": schema.to_table(row, SUMMARY)}


def as_unit(tables):
    summary, scores, tails = (tables[kind].to_pylist() for kind in ("summary", "scores", "tails"))
    return UnitResult(summary, scores, tails[0], "year")


def summary_of(units):
    return pa.concat_tables(tables["summary"] for tables in units)


def write_folder(path, units, **record):
    folder = ResultFolder(str(path))
    folder.make_folder()
    for tables in units:
        for kind, table in tables.items():
            folder.write_parquet(names.unit_file(kind, table["unit"][0].as_py()), table)
    usual = {"command": "ghcn", "source": "ghcn", "period": "year", "settings": {"level": 0.9}}
    usual |= {"identity": {"command": "ghcn"}, "versions": {}, "paths": []}
    folder.write_json(names.RECORD, {"format_version": FORMAT_VERSION, **usual, **record})
    return folder
