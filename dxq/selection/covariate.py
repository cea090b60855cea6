"""The yearly series behind `--trend`, from a file or from arrays."""

import os
from collections.abc import Iterator
from typing import Any

import numpy as np

from dxq.errors import InputError, UsageError, describe
from dxq.stats.trend import MIN_YEARS, Covariate

MAX_YEARS = 20_000
_CODES = (-9999.0, -999.9, -999.0, -99.99, -99.9, -99.0, 999.9, 9999.0, -9.99)
_FORM = "a covariate has a row for each year, and two columns: the year and the value"


def read_covariate(trend: str | os.PathLike[str]) -> Covariate:
    """Time, or a table of years and values in any format that `dxq series` reads."""
    if str(trend).lower() == "time":
        return Covariate()
    from dxq.sources.base import InputFile
    from dxq.sources.tables.table import open_named

    path = os.path.expanduser(trend)
    file = InputFile(path, 0)
    if file.is_local and not os.path.isfile(path):
        raise UsageError(f"--trend takes 'time' or a file of years and values; no file {path!r}")
    try:
        with open_named(path) as table:
            rows = list(_rows(table))
    except (InputError, OSError) as error:
        where = "" if isinstance(error, InputError) else f"{file.label}: "
        raise UsageError(f"--trend: {where}{describe(error)}") from None
    return covariate_of([row[0] for row in rows], [row[1] for row in rows], file.name)


def _rows(table: Any) -> Iterator[tuple[float, float]]:
    from dxq.series import month_numbers
    from dxq.sources.text.header import is_summary
    from dxq.sources.text.numbers import NumberReader
    from dxq.sources.text.times import TimeReader

    when, what = _columns(table)
    numbers, clock, count = NumberReader(None, table.layout.delimiter), TimeReader("dmy"), 0
    for batch in table.read([when, what]):
        if (count := count + len(batch)) > MAX_YEARS:
            raise InputError(table.file, f"there are more than {MAX_YEARS:,} rows; {_FORM}")
        dates, cells = batch.columns
        values = numbers.floats(cells)
        known = ~np.isnan(values.checked())
        known &= [not is_summary([cell]) for cell in dates.trimmed().to_pylist()]
        if not known.any():
            continue
        if table.kinds[when] == "number":
            years = NumberReader("point").floats(dates.where(known)).checked(allow_missing=False)
        else:
            years = month_numbers(clock.read(dates.where(known)).checked(False)) // 12
        yield from zip(years, values.values[known], strict=True)


def _columns(table: Any) -> tuple[int, int]:
    """The column of years and that of values. Labels and row numbers are ignored."""
    layout = table.layout
    usable = [i for i, kind in enumerate(table.kinds) if kind in ("number", "time")]
    if len(usable) > 2 and layout.names[0] in ("", "Unnamed: 0", "index"):
        usable = [column for column in usable if column]
    if len(usable) != 2:
        found = layout.listed(range(len(layout.names)))
        raise InputError(table.file, f"{_FORM}; this one has the columns {found}")
    first, second = usable
    is_second = table.kinds[second] == "time" or layout.find("year", "yr", "date") == second
    return (second, first) if is_second else (first, second)


def covariate_of(years: Any, values: Any, name: str = "trend") -> Covariate:
    """Check a value for each year, in any order. Years may be dates, and NaN is no value."""
    try:
        values = np.asarray(values, dtype=float)
        years = np.asarray(getattr(years, "year", years))
        if years.dtype.kind == "M":
            years = years.astype("datetime64[Y]").astype(int) + 1970
        years = np.floor(years.astype(float))  # the middle of a year is often written 1990.5
    except (TypeError, ValueError):
        raise UsageError(f"the covariate {name} must hold numbers, indexed by year") from None
    if values.ndim != 1 or values.shape != years.shape:
        raise UsageError(f"the covariate {name} must have one value for each year")
    known = ~np.isnan(values)
    # A code for a missing value counts as one only where it stands far from all the others.
    coded = np.isin(values, _CODES)
    if (known & ~coded).any():
        known &= ~coded | (np.abs(values) < 3 * np.abs(values[known & ~coded]).max())
    years, values = np.unique(np.array([years[known], values[known]]), axis=1)
    if fault := _fault(years, values):
        raise UsageError(f"the covariate {name} {fault}")
    return Covariate(name, tuple(years.astype(int).tolist()), tuple(values.tolist()))


def _fault(years: np.ndarray, values: np.ndarray) -> str:
    if (odd := years[~(np.abs(years) < MAX_YEARS)]).size:
        return f"has {odd[0]:.10g} for a year; {_FORM}"
    if (repeated := years[1:][np.diff(years) == 0]).size:
        return f"has several values for {repeated[0]:g}; give one a year, such as their mean"
    if not np.isfinite(values).all():
        return f"is infinite in {years[~np.isfinite(values)][0]:g}"
    if years.size < MIN_YEARS:
        return f"has values for {years.size} years, and a trend needs {MIN_YEARS}"
    return "" if np.ptp(values) else "is the same in every year"
