import csv
import io

import pandas as pd
import pyarrow as pa
import pytest

from dxq.report.export import to_csv
from tests.report.results import rain, unanswered, unit_tables, write_folder


def cells(text):
    return list(csv.reader(io.StringIO(text, newline="")))


@pytest.mark.parametrize("text", ["=1+1", "+1", "-1+2", "@SUM(A1)", "\tx", "\r=1", " =1", "＝1"])
def test_text_cannot_become_a_formula(text):
    assert cells(to_csv(pa.table({text: [text]}))) == [[f"'{text}"], [f"'{text}"]]


@pytest.mark.parametrize("text", ["day-03", 'a "b", c', "two\nlines", "a\r=1", "°C", ""])
def test_other_text_is_kept_in_one_cell(text):
    assert cells(to_csv(pa.table({"a": [text], "b": [1]})))[1:] == [[text, "1"]]


@pytest.mark.parametrize("separator", [";", "\t"])
def test_a_spreadsheet_that_splits_on_something_else_finds_no_formula(separator):
    text = to_csv(pa.table({"a": [1], "b": [f"x{separator}=1+1"]}))
    parts = text.splitlines()[1].split(separator)
    assert [part[0] for part in parts] == ["1", "'"]


def test_numbers_keep_their_sign_and_every_digit(tmp_path):
    units = [unit_tables("=cold", -rain(), tail="lower"), unanswered("b", "failed", "-bad")]
    folder = write_folder(tmp_path, units)
    stored = folder.summary().to_pandas()
    read = pd.read_csv(io.StringIO(to_csv(folder.main_table())), dtype={"estimate": str})
    assert list(read) == list(stored)
    estimates = [float(text) for text in read["estimate"].dropna()]
    assert estimates == stored["estimate"].dropna().tolist()
    assert max(estimates) < 0
    assert set(read["unit"]) == {"'=cold", "b"}
