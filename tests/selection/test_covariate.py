import gzip

import numpy as np
import pandas as pd
import pytest

from dxq.errors import UsageError
from dxq.selection.covariate import covariate_of, read_covariate

YEARS = tuple(range(1990, 2010))
VALUES = tuple(round((year - 1995) * 0.07, 2) for year in YEARS)


def rows(form):
    return "".join(form.format(y=y, v=v) + "\n" for y, v in zip(YEARS, VALUES, strict=True))


CLEAN = "year,anomaly\n" + rows("{y},{v}")
SAVED = {
    "clean": CLEAN,
    "total": CLEAN + "Total,6.3\n",
    "no header": rows("{y}  {v}"),
    "values first": "anomaly,Year\n" + rows("{v},{y}"),
    "german": "Jahr;Wert\n" + rows("{y};{v}").replace(".", ","),
    "dates": "date,anomaly\n" + rows("{y}-12-31,{v}"),
    "mid-year": "# smoothed\nt\tx\n" + rows("{y}.5\t{v}"),
    "labelled": "Source,Year,Mean\n" + rows("gcag,{y},{v}"),
    "row numbers": ",year,anomaly\n" + rows("{y}0,{y},{v}"),
    "preamble": "Title: Global Land and Ocean\nUnits: Degrees Celsius\nMissing: -999\n"
    + CLEAN
    + "2010,-999\n",
    "empty ends": "year,anomaly\n1988,\n1989,NA\n" + rows("{y},{v}"),
    "falling": "year,anomaly\n" + "\n".join(CLEAN.splitlines()[:0:-1]),
}


@pytest.mark.parametrize("form", SAVED)
def test_a_file_as_people_save_it(tmp_path, form):
    (tmp_path / "c.csv").write_text(SAVED[form])
    covariate = read_covariate(tmp_path / "c.csv")
    assert (covariate.name, covariate.years, covariate.values) == ("c.csv", YEARS, VALUES)


def test_other_formats(tmp_path):
    (tmp_path / "c.gz").write_bytes(gzip.compress(CLEAN.encode("utf-16")))
    pd.DataFrame({"year": YEARS, "x": VALUES}).to_parquet(tmp_path / "c.parquet")
    for name in ("c.gz", "c.parquet"):
        assert read_covariate(tmp_path / name).values == VALUES


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (CLEAN.replace("0.14\n1998", "warm\n1998"), "line 9: 'warm' in column 'anomaly'"),
        (CLEAN + "1995,3\n", "several values for 1995"),
        ("year,a,b\n" + rows("{y},{v},{v}"), "two columns.*'year', 'a', 'b'"),
        ("year,x\n" + rows("{y},1"), "the same in every year"),
        ("year,x\n1990,1\n1991,2\n", "values for 2 years"),
        ("month,x\n" + rows("{y}01,{v}"), "199001 for a year"),
        ("", "c.csv"),
    ],
)
def test_a_file_that_is_no_covariate(tmp_path, text, cause):
    (tmp_path / "c.csv").write_text(text)
    with pytest.raises(UsageError, match=cause):
        read_covariate(tmp_path / "c.csv")


def test_time_and_a_slip_of_it():
    assert read_covariate("time").at([2030]) == 2030
    with pytest.raises(UsageError, match="takes 'time' or a file"):
        read_covariate("tiem")


def test_an_index_of_years_dates_or_periods():
    dates = pd.date_range("1990", periods=20, freq="YS")
    for index in (pd.Index(YEARS), dates, dates.to_period("Y"), dates.to_numpy()):
        assert covariate_of(index, np.array(VALUES)).years == YEARS
