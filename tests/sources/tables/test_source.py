import gzip

import numpy as np
import pandas as pd
import pytest

from dxq.errors import Ambiguous, InputError
from dxq.sources.tables import rows, table

BODY = "".join(f"{value / 10}\n" for value in range(1, 200))


@pytest.mark.parametrize(
    ("name", "column", "per_year"),
    [("rain", "x", None), ("portpirie", "SeaLevel", 1), ("ec2_network_in", "value", 105_192)],
)
def test_real_tables_need_no_option(shared, read_units, name, column, per_year):
    path = shared / "data" / "series" / f"{name}.csv"
    sample = read_units(path)[name]
    assert sample.values.tolist() == pd.read_csv(path)[column].tolist()
    assert sample.per_period == (per_year and pytest.approx(per_year, rel=0.005))
    assert (sample.flags, sample.notes) == ((), ())


@pytest.mark.parametrize(
    ("text", "first_time"),
    [
        ("5\n7.5\n6\n", None),
        ("time\n5\n7.5\n6\n", None),
        ("host,time\na,5\nb,7.5\nc,6\n", None),
        (",x\n0,5\n1,7.5\n2,6\n", None),
        ("id,x\n1,5\n2,7.5\n3,6\n", None),
        ("t,x\n0,5\n10,7.5\n20,6\n", None),
        ("time,x\n23:59,5\n00:00,7.5\n00:01,6\n", None),
        ("v,x\n1.2.12,5\n1.2.11,7.5\n1.2.10,6\n", None),
        (
            "date,year,x\n2001-05-01,2001,5\n2002-05-01,2002,7.5\n2003-05-01,2003,6\n",
            "2001-05-01T00:00:00",
        ),
        ("1923,5\n1924,7.5\n1925,6\n", "1923-01-01T00:00:00"),
        ("x,Water Year\n6,1925\n5,1923\n7.5,1924\n", "1923-01-01T00:00:00"),
        ("ts,x\n1700000060,7.5\n1700000000,5\n1700000120,6\n", "2023-11-14T22:13:20"),
        ("Year,Month,Day,x\n2020,2,1,7.5\n2020,1,31,5\n2020,10,1,6\n", "2020-01-31T00:00:00"),
        ("year,month,x\n2020,Mar,7.5\n2020,Feb,5\n2020,Apr,6\n", "2020-02-01T00:00:00"),
        (
            "year,mo,day,hr,x\n2020,1,1,9,5\n2020,1,1,11,6\n2020,1,1,10,7.5\n",
            "2020-01-01T09:00:00",
        ),
        (
            "Datum;Zeit;x\n1.2.2020;11:00;6\n1.2.2020;9:00;5\n1.2.2020;10:00;7,5\n",
            "2020-02-01T09:00:00",
        ),
        ("Water year,x\n2002/03,6\n2000/01,5\n2001/02,7.5\n", "2000-01-01T00:00:00"),
        ("wy,x\n1998-99,5\n1999-2000,7.5\n2000-01,6\n", "1998-01-01T00:00:00"),
        ("month,x\n2001-02,5\n2001-03,7.5\n2001-04,6\n", "2001-02-01T00:00:00"),
        ("date,x\n2020-366,6\n2020-060,5\n2020-061,7.5\n", "2020-02-29T00:00:00"),
        (
            "at;x\n" + "".join(f"Jan 2, 2020 @ 03:04:05.000;{x}\n" for x in (5, 7.5, 6)),
            "2020-01-02T03:04:05",
        ),
        ("date,x,remark\n2020-01-01,5\n2020-01-02,7.5,est\n2020-01-03,6\n", "2020-01-01T00:00:00"),
        ("2020-01-01 09:00 5\n2020-01-01 10:00 7.5\n2020-01-02 09:00 6\n", "2020-01-01T09:00:00"),
    ],
)
def test_the_values_and_their_times_are_found(sample_of, text, first_time):
    sample = sample_of(text)
    assert (sample.values.tolist(), sample.attributes.get("first_time")) == (
        [5, 7.5, 6],
        first_time,
    )


@pytest.mark.parametrize(
    "names", ["flow,stage", "time,size", "sunspot number,paid", "response_time,size"]
)
def test_several_numeric_columns_are_listed(sample_of, names):
    first, second = names.split(",")
    text = f"{names}\n1900,2\n3,4\n1700,5\n"
    with pytest.raises(Ambiguous, match=f"'{first}', '{second}'. Choose one with --column"):
        sample_of(text)
    assert sample_of(text, column=second.upper()).values.tolist() == [2, 4, 5]
    assert sample_of(text, column="1").values.tolist() == [1900, 3, 1700]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("date,x\n", "no rows of data"),
        ("a,b\nc,d\ne,f\n", "no column holds numbers"),
        ("year,x\n2001,\n2002,inf\n", "line 3: 'inf' in column 'x' is not a finite number"),
        ("x\n12 ms\n1 kg\n", "line 3: '1 kg'"),
        (
            "date,x\n2020-01-01,1\n2020-01-02,1\nsoon,2\n2020-01-04,1",
            "line 4: 'soon' .* --time-column none",
        ),
        ("date,x\n2020-01-01,1,5\n2020-01-02,2,5\n", "line 2: expected 2 fields and found 3"),
    ],
)
def test_errors_name_their_cause(sample_of, text, cause):
    with pytest.raises(InputError, match=cause):
        sample_of(text)


def test_missing_values_are_counted_and_keep_their_steps(sample_of):
    sample = sample_of('rain (mm)\n1\nNA\n\nT\n""\n-\n4\n')
    assert (sample.values.tolist(), sample.attributes["n_missing"]) == ([1, 0, 4], 3)
    assert (sample.attributes["n_missing"], sample.units) == (3, "mm")


def test_repeated_and_absent_times_lose_no_value(sample_of):
    text = "date,x\n2021-01-02,3\n,4\n2020-12-31,1\n2020-12-31,2\n"
    sample = sample_of(text)
    assert (sample.values.tolist(), sample.years().tolist()) == (
        [1, 2, 3, 4],
        [2020, 2020, 2021, 2021],
    )
    assert sample_of(text, time_column="none").values.tolist() == [3, 4, 1, 2]


def test_the_values_per_year_can_be_given(sample_of):
    assert sample_of("1\n2\n", per_period=365).per_period == 365
    assert sample_of("year,x\n2001,1\n2002,2\n", per_period=2).per_period == 2


def test_a_late_row_settles_the_spelling_of_a_long_file(sample_of):
    sample = sample_of("date;x\n" + "01/02/2020;1,234\n" * 70_000 + "13/02/2020;1,5\n" * 20)
    assert (sample.values[0], sample.attributes["first_time"]) == (1.234, "2020-02-01T00:00:00")


@pytest.mark.parametrize("code", ["-9999", "99.99", "-999", "9999.9", "-99", "999"])
def test_a_likely_code_is_asked_about(sample_of, code):
    text = f"x\n{BODY}{code}\n"
    with pytest.raises(Ambiguous, match=f"line 201: .* --missing {code} .* --not-missing {code}"):
        sample_of(text)
    assert sample_of(text, missing=[float(code)]).attributes["n_missing"] == 1
    assert sample_of(text, not_missing=code).values[-1] == float(code)


@pytest.mark.parametrize("code", ["99", "8888", "-6999", "4294967295", "-3.4028235e+38"])
def test_a_rarer_code_shows_by_recurring_far_from_the_rest(sample_of, code):
    with pytest.raises(Ambiguous, match=r"\(2 times\)"):
        sample_of(f"x\n1.5\n{code}\n4\n{code}\n")
    assert len(sample_of(f"x\n1.5\n{code}\n{float(code) / 2}\n{code}\n").values) == 4


def test_the_names_may_stand_above_a_comment_of_units(sample_of):
    text = "#YY MM DD WVHT\n#yr mo dy m\n2020 01 30 1.5\n2020 01 31 2.5\n2020 02 01 2\n"
    sample = sample_of(text, column="wvht")
    assert (sample.values.tolist(), sample.per_period) == ([1.5, 2.5, 2], 365.25)


def test_a_date_of_birth_is_not_the_time_of_a_claim(sample_of):
    text = "DOB,loss date,x\n1950-01-01,2020-01-01,1\n1990-01-01,2020-01-02,2\n"
    assert sample_of(text).attributes["time_column"] == "loss date"


def test_a_code_within_the_range_shows_by_its_frequency(sample_of):
    assert len(sample_of(f"x\n{BODY}99.99\n999\n1200\n").values) == 202
    with pytest.raises(Ambiguous, match=r"\(5 times\)"):
        sample_of(f"x\n{BODY}1200\n" + "99.99\n" * 5)


def test_minus_one_is_a_code_only_where_it_is_no_next_step(sample_of):
    assert len(sample_of("x\n-1\n-1\n0\n1\n2\n").values) == 5
    with pytest.raises(Ambiguous, match="--missing -1 "):
        sample_of(f"x\n{BODY}-1\n-1\n")


def test_a_word_can_be_a_code(sample_of):
    assert sample_of("x\n1\nIce\n2\n", missing="ice").values.tolist() == [1, 2]


def test_group_names_are_kept_exactly(read_units, write):
    names = ["007", "7", "7.0", "NA", "a/b", "..", "A", "a", "é"]
    lines = [f"{name},{value}\n" for value, name in enumerate([*names, " e\u0301 ", ""])]
    units = read_units(write("site,x\n" + "".join(lines)), by="site")
    assert list(units) == [*names, "(blank)"]
    assert units["é"].values.tolist() == [8, 9]


def test_a_bad_value_or_a_code_fails_its_group_alone(read_units, write):
    units = read_units(write("site,x\nA,1\nB,2\nB,inf\nC,-9999\nA,3\n"), by="site")
    assert units["A"].values.tolist() == [1, 3]
    assert "line 4: 'inf'" in units["B"]
    assert "line 5: -9999" in units["C"]


def test_a_group_in_several_files_is_merged_and_a_copy_counts_once(read_units, write):
    late, early = "site,year,x\nA,2003,3\nA,2004,4\n", "Site;Year;X\nA;2001;1\nA;2002;2\n"
    files = write(late, "a.csv"), write(gzip.compress(late.encode()), "a.gz"), write(early, "b")
    sample = read_units(*files, by="site")["A"]
    assert (sample.values.tolist(), sample.flags) == ([1, 2, 3, 4], ())
    assert "counted once" in "; ".join(sample.notes)
    overlap = write("site,year,x\nA,2004,4\nA,2005,5\n", "c.csv")
    assert read_units(*files, overlap, by="site")["A"].flags == ("overlapping_files",)


@pytest.mark.parametrize(
    ("header", "options", "cause"),
    [
        ("site,x (mm)", {}, "would both be the unit 'flow'"),
        ("site,y", {"by": "site"}, "choose with --column"),
        ("site,x (in)", {"by": "site", "column": "2"}, "are in 'in' and 'mm'"),
    ],
)
def test_unlike_files_are_never_mixed(read_units, write, header, options, cause):
    files = write("site,x (mm)\nA,1\n", "a/flow.csv"), write(f"{header}\nA,2\n", "b/flow.csv")
    with pytest.raises(InputError, match=cause):
        read_units(*files, **options)


@pytest.mark.parametrize(
    ("name", "unit"),
    [("a.CSV", "a"), ("a.b.csv.gz", "a.b"), ("a.gz", "a"), ("v1.2", "v1.2"), (".csv", ".csv")],
)
def test_a_file_is_named_by_its_stem(read_units, write, name, unit):
    assert list(read_units(write("1\n2\n", name))) == [unit]


@pytest.mark.parametrize("limit", ["MAX_ROWS", "MAX_GROUPS"])
def test_limits_are_enforced(read_units, write, monkeypatch, limit):
    monkeypatch.setattr(rows, limit, 2)
    with pytest.raises(InputError, match="than the limit of"):
        read_units(write("site,x\nA,1\nB,2\nC,3\n"), by="site")


def test_too_many_lines_are_refused_before_any_is_parsed(sample_of, monkeypatch):
    monkeypatch.setattr(table, "MAX_ROWS", 199)
    assert len(sample_of(f"x\n{BODY}").values) == 199
    with pytest.raises(InputError, match="than the limit of"):
        sample_of(f"x\n1,2,3\n{BODY}")


@pytest.mark.parametrize(
    "name", ["id", "claim_id", "PolicyNumber", "Claim #", "site_no", "station"]
)
def test_an_id_is_no_value(sample_of, name):
    sample = sample_of(f"{name},Paid\n1900,2\n3,4\n1700,5\n")
    assert sample.values.tolist() == [2, 4, 5]
    assert f"skipped {name!r}" in "; ".join(sample.notes)
    assert "looks like an id" in "; ".join(sample_of(f"{name},kind\n1900,a\n3,b\n").notes)


@pytest.mark.parametrize(
    ("cells", "values", "units"),
    [
        (["1.5 ms", "0", "NA", "20ms"], [1.5, 0, 20], "ms"),
        (["1.5 m3/s", "2 m3/s"], [1.5, 2], "m3/s"),
        (["CHF 1'200.50", "CHF 3"], [1200.5, 3], "CHF"),
        (["1.200,50 EUR", "3,00 EUR"], [1200.5, 3], "EUR"),
        (
            ["$1,200.50", " $ -  ", "($3.00)", "$ (4.00)", "$  5", "$6"],
            [1200.5, 0, -3, -4, 5, 6],
            "$",
        ),
    ],
)
def test_a_common_unit_or_currency_is_the_label(sample_of, cells, values, units):
    sample = sample_of("name|x\n" + "".join(f"a|{cell}\n" for cell in cells))
    assert (sample.values.tolist(), sample.units) == (values, units)


@pytest.mark.parametrize("odd", ["1.2 kB", "900", "5 Ms"])
def test_mixed_units_are_refused(sample_of, odd):
    with pytest.raises(InputError, match=f"line 4: '{odd}' .* not a number of ms"):
        sample_of(f"x\n3 ms\n4 ms\n{odd}\n5 ms\n")


def test_unread_dates_and_pooled_series_are_pointed_out(sample_of):
    assert "'month' could not be read" in "; ".join(
        sample_of("month,x\nJan-99,1\nFeb-99,2\n").notes
    )
    text = "site,date,x\n" + "".join(
        f"{s},2020-01-0{d},{ord(s)}\n" for s in "AB" for d in range(1, 9)
    )
    assert "each time has 2 values" in "; ".join(sample_of(text).notes)


def test_groups_equal_a_pandas_group_by(read_units, tmp_path):
    random = np.random.default_rng(0)
    frame = pd.DataFrame(
        {
            "time": pd.to_datetime(random.integers(1.6e9, 1.7e9, 60_000), unit="s"),
            "host": random.choice(list("abcde"), 60_000),
            "ms": random.lognormal(size=60_000),
        }
    )
    frame.to_csv(tmp_path / "log.csv")
    units = read_units(tmp_path / "log.csv", by="host")
    expected = frame.sort_values("time", kind="stable").groupby("host")["ms"].agg(list)
    assert {host: sample.values.tolist() for host, sample in units.items()} == expected.to_dict()
