"""The columns of each table in a result folder. Columns may be added, never changed."""

from collections.abc import Mapping, Sequence
from typing import Any

import pyarrow as pa

Columns = dict[str, Sequence[Any]]

_TEXT, _COUNT, _NUMBER = pa.string(), pa.int64(), pa.float64()
_NUMBERS = pa.list_(_NUMBER)
_BY_PYTHON_TYPE = {str: _TEXT, int: _COUNT, float: _NUMBER}

SELECTORS = ("qs", "cv1", "cv2", "robust", "calibrated")
HEADLINE = "calibrated"
STATUSES = ("ok", "skipped", "failed")

# A monitor's incidents, and the events that they make up.
TIME = pa.timestamp("us", "UTC")
INCIDENTS = pa.schema(
    {"unit": _TEXT, "start": TIME, "end": TIME}
    | dict.fromkeys(("peak", "level", "return_period"), _NUMBER)
    | {"alarms": _COUNT, "ongoing": pa.bool_(), "at_least": pa.bool_()}
    | {"direction": _TEXT, "window": _TEXT, "score": _NUMBER, "event": _TEXT}
)
EVENTS = pa.schema(
    {"event": _TEXT, "start": TIME, "end": TIME, "units": _COUNT}
    | {"top_unit": _TEXT, "score": _NUMBER, "notified": TIME}
)

# One row per unit, target and selector; a single row for a unit with no answer.
SUMMARY = pa.schema(
    {
        "unit": _TEXT,
        "status": _TEXT,
        "message": _TEXT,
        "n": _COUNT,
        "p": _NUMBER,
        "return_period": _NUMBER,
        "tail": _TEXT,
        "selector": _TEXT,
        "candidate": _TEXT,
        "estimate": _NUMBER,
        "lower": _NUMBER,
        "upper": _NUMBER,
        "units": _TEXT,
        "threshold": _NUMBER,
        "n_exceed": _COUNT,
        "shape": _NUMBER,
        "scale": _NUMBER,
        "sample_max": _NUMBER,
        "flags": _TEXT,  # separated by commas
        "sample_min": _NUMBER,
        "extremal_index": _NUMBER,
        "max_return_period": _NUMBER,  # that the record can carry, where the target is beyond it
    }
)

# Added to the summary, scores and tails by --duration.
DURATION = pa.schema({"duration": _TEXT})
# Added to the summary by --trend. The last is the estimate's return period in the year `then`.
TREND = pa.schema(
    {
        "at": _COUNT,
        "trend": _TEXT,
        "slope": _NUMBER,
        "slope_se": _NUMBER,
        "then": _COUNT,
        "return_period_then": _NUMBER,
    }
)
# Added to the tails by --trend: the first target's calibrated level over the years.
TREND_CURVE = pa.schema({"trend_years": pa.list_(_COUNT), "trend_levels": _NUMBERS})

# One row per unit, target, selector and candidate. The fit is that to the whole sample.
SCORES = pa.schema(
    {
        "unit": _TEXT,
        "p": _NUMBER,
        "selector": _TEXT,
        "candidate": _TEXT,
        "score": _NUMBER,
        "estimate": _NUMBER,
        "threshold": _NUMBER,
        "n_exceed": _COUNT,
        "shape": _NUMBER,
        "scale": _NUMBER,
        "loglik": _NUMBER,
    }
)

# One row per answered unit: what the plots need, in the data's own sign and units, and the fit.
TAILS = pa.schema(
    {
        "unit": _TEXT,
        "n": _COUNT,
        "per_period": _NUMBER,
        "extremes": _NUMBERS,  # the most extreme values that were fitted, most extreme first
        "bin_edges": _NUMBERS,
        "bin_counts": pa.list_(_COUNT),
        "curve_t": _NUMBERS,  # falling tail probabilities, at which the next four are given
        "curve_robust": _NUMBERS,
        "curve_calibrated": _NUMBERS,
        "curve_lower": _NUMBERS,
        "curve_upper": _NUMBERS,
        "annual": _COUNT,  # 1 if `extremes` are annual maxima, and all of them
        "fit": _TEXT,  # these three hold the TailFit, and are for dxq alone to read
        "fit_top": _NUMBERS,
        "fit_sketch": _NUMBERS,
    }
)

SERIES = pa.schema({"unit": _TEXT, "second": _COUNT, "bytes": _COUNT})

# One row per second and target that exceeded the calibrated level of the earlier day `level_from`.
EXCEEDANCES = pa.schema(
    {
        "unit": _TEXT,
        "second": _COUNT,
        "bytes": _COUNT,
        "level": _NUMBER,
        "level_from": _TEXT,
        "p": _NUMBER,
        "return_period": _NUMBER,
    }
)

# One row per unit, target and selector; a single row for a unit that could not be tested.
BACKTEST_UNITS = pa.schema(
    {
        "unit": _TEXT,
        "status": _TEXT,
        "message": _TEXT,
        "target": _COUNT,  # which of the targets asked for, from 0
        "p": _NUMBER,
        "return_period": _NUMBER,
        "selector": _TEXT,
        "level": _NUMBER,
        "units": _TEXT,
        "n_train": _COUNT,
        "n_test": _COUNT,
        "promised": _NUMBER,
        "exceedances": _COUNT,
        "loss": _NUMBER,
        "top_median": _NUMBER,
        "deviation": _NUMBER,
        "duration": _TEXT,
        "expected_years": _NUMBER,  # with an exceedance; null without dates
        "exceeded_years": _COUNT,
    }
)
# The same, split by split. Where there are several, BACKTEST_UNITS has their sums and means.
BACKTEST_SPLITS = BACKTEST_UNITS.append(pa.field("split", _COUNT))

# One row per target and selector. p and return_period are null where they differ between units.
BACKTEST = pa.schema(
    {
        "selector": _TEXT,
        "n_units": _COUNT,
        "exceedance_ratio": _NUMBER,
        "exceedance_ratio_se": _NUMBER,
        "relative_loss": _NUMBER,
        "relative_loss_se": _NUMBER,
        "promised": _NUMBER,
        "exceedances": _COUNT,
        "target": _COUNT,
        "p": _NUMBER,
        "return_period": _NUMBER,
        "duration": _TEXT,
        "year_ratio": _NUMBER,
        "year_ratio_se": _NUMBER,
        "expected_years": _NUMBER,
        "exceeded_years": _COUNT,
    }
)


def summary_schema(own_columns: Mapping[str, type]) -> pa.Schema:
    """The summary's columns and a source's own, each in its released place."""
    own = [pa.field(name, _BY_PYTHON_TYPE[kind]) for name, kind in own_columns.items()]
    common, released = list(SUMMARY), SUMMARY.get_field_index("max_return_period")
    return pa.schema([*common[:released], *own, *common[released:]])


def to_table(columns: Mapping[str, Any], schema: pa.Schema) -> pa.Table:
    """Build a table from lists or arrays. An absent column is null, and so is NaN."""
    rows = len(columns["unit"])
    arrays = [
        pa.array(columns[field.name], field.type, from_pandas=True)
        if field.name in columns
        else pa.nulls(rows, field.type)
        for field in schema
    ]
    return pa.Table.from_arrays(arrays, schema=schema)


def conform(table: pa.Table, schema: pa.Schema) -> pa.Table:
    """Give a table that an earlier release wrote the columns added since, as nulls."""
    if table.schema.equals(schema):
        return table.replace_schema_metadata()
    arrays = [
        table[field.name] if field.name in table.schema.names else pa.nulls(len(table), field.type)
        for field in schema
    ]
    return pa.Table.from_arrays(arrays, schema=schema)


def statuses(summary: pa.Table) -> dict[str, str]:
    """Each unit's status."""
    return dict(zip(summary["unit"].to_pylist(), summary["status"].to_pylist(), strict=True))
