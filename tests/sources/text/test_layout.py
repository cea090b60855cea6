import io

import pytest
from pydantic import ValidationError

from dxq.errors import InputError
from dxq.settings.tables import TextOptions
from dxq.sources.text.decoding import Text
from dxq.sources.text.layout import ONE_COLUMN, Layout, find_layout

ROWS = "2020-01-01,1.5\n2020-01-02,2\n2020-01-03,7\n"
NAMES = ("date", "x")


def layout_of(text, names=(), **options):
    return find_layout(Text(io.BytesIO(text.encode()), "f"), TextOptions(**options), names)


@pytest.mark.parametrize(
    ("text", "delimiter", "names", "skip"),
    [
        ("date,x\n" + ROWS, ",", NAMES, 1),
        (ROWS, ",", ("1", "2"), 0),
        ("Rain\n" + ROWS, ",", ("1", "2"), 1),
        ("Rain, daily\n\n date , x \n" + ROWS, ",", NAMES, 3),
        ("Rain,\nExported:,2024-01-01\nRows,3\n,\ndate,x\n" + ROWS, ",", NAMES, 5),
        ("Rows:,2\nsite,x\nA,1\nB,2\n", ",", ("site", "x"), 2),
        ("a line of preamble\n" * 7 + "date,x\n" + ROWS, ",", NAMES, 8),
        ("date,x\nUTC,mm\n" + ROWS, ",", NAMES, 2),
        ("date,x\n-,-\n" + ROWS, ",", NAMES, 2),
        ("# USGS\ndate\tx\n20d\t14n\n" + ROWS.replace(",", "\t"), "\t", NAMES, 3),
        ("# date,x\n" + ROWS, ",", NAMES, 1),
        ("sep=;\ndate;x\n2020-01-01;1,5\n", ";", NAMES, 2),
        ("2020-01-01;1,5\n2020-01-02;2,5\n", ";", ("1", "2"), 0),
        ("tags,x\na;b,1.5\nc;d,2.5\n", ",", ("tags", "x"), 1),
        ("date|x\n" + ROWS.replace(",", "|"), "|", NAMES, 1),
        ("  date    x\n" + ROWS.replace(",", "   "), " ", NAMES, 1),
        ("date, x\n2020-01-01 10:00, 1\n2020-01-01 11:00, 2\n", ",", NAMES, 1),
        ("date,x\n" + ROWS.replace("\n", ",\n"), ",", (*NAMES, ""), 1),
        ('"x" "y"\n"1" 5 7\n"2" 6 8\n', " ", ("", "x", "y"), 1),
        (",0\n0,1.5\n1,2.5\n", ",", ("", "0"), 1),
        ("date,03339000\n" + ROWS, ",", ("date", "03339000"), 1),
        ("site,2019,2020\nA,1,2\nB,3,4\n", ",", ("site", "2019", "2020"), 1),
        ("year,x\n1923,4\n1924,5\n", ",", ("year", "x"), 1),
        ("x\n1,5\n2,5\n", ONE_COLUMN, ("x",), 1),
        ("Rain, mm\n0\n1,5\n0\n2,5\n3,5\n", ONE_COLUMN, ("Rain, mm",), 1),
        ("0\n1,5\n0\n2,5\n3,5\n", ONE_COLUMN, ("1",), 0),
        ("1 234\n2 345\n12\n5\n7 000\n", ONE_COLUMN, ("1",), 0),
        ("Sea level\n1.5\n2\n", ONE_COLUMN, ("Sea level",), 1),
        ("24h rain\n1.5\n2\n", ONE_COLUMN, ("24h rain",), 1),
        ("site,5min\nA,1\nB,2\n", ",", ("site", "5min"), 1),
        ("rain\nT\n1.5\n", ONE_COLUMN, ("rain",), 1),
        ("T\n21.5\n20\n", ONE_COLUMN, ("T",), 1),
        ("#N/A\n1.5\n2\n", ONE_COLUMN, ("1",), 0),
        # Damaged first rows stay among the data.
        ("site,x\nA,oops\nA,1\nB,2\n", ",", ("site", "x"), 1),
        ("date,x\n2019-12-31,oops\n" + ROWS, ",", NAMES, 1),
        ("x\n1.5.1\n2\n3\n", ONE_COLUMN, ("x",), 1),
        ("date,x\n2020-01-01,1,5\n2020-01-02,2,5\n", ",", NAMES, 1),
    ],
)
def test_delimiter_and_header_are_found(text, delimiter, names, skip):
    layout = layout_of(text)
    assert (layout.delimiter, layout.names, layout.skip_lines) == (delimiter, names, skip)


def test_an_expected_name_marks_the_header():
    assert layout_of("site,1990\nA,1\nB,2\n", ["1990"]).names == ("site", "1990")
    assert layout_of("Site,Alpha\nsite,date,x\nA,2020-01-01,1\n", ["site"]).skip_lines == 2


def test_a_header_that_could_be_damaged_data_is_noted():
    assert layout_of("x\noops\n1\n2\n").notes == ("line 2 was read as the header",)


def test_options_overrule_the_content():
    assert layout_of("a:b\n1:2\n", delimiter=":").names == ("a", "b")
    assert layout_of("1,5\n2,5\n").delimiter == ","
    assert layout_of("1,5\n2,5\n", decimal="comma").delimiter == ONE_COLUMN


@pytest.mark.parametrize("option", [{"delimiter": "ab"}, {"encoding": "zip"}, {"encoding": "x"}])
def test_impossible_options_are_refused(option):
    with pytest.raises(ValidationError):
        TextOptions(**option)


def test_columns_are_found_by_loose_name_or_position():
    layout = Layout(",", ("Start Time", "x", "X", "y", "y"))
    assert [layout.find(name) for name in ("start_time", "X", "z")] == [0, 2, None]
    assert layout.require("5", "f", "--column") == 4
    with pytest.raises(InputError, match="--column 'z' is none of the columns: 'Start Time', 'x'"):
        layout.require("z", "f", "--column")
    with pytest.raises(InputError, match="several columns are named 'y'"):
        layout.require("y", "f", "--column")


@pytest.mark.parametrize(
    ("text", "cause"),
    [("", "empty"), ("\n# nothing\n", "empty"), ("1," * 20_001, "limit of 20,000")],
    ids=["empty", "comments", "wide"],
)
def test_files_without_a_usable_layout_are_refused(text, cause):
    with pytest.raises(InputError, match=cause):
        layout_of(text)
