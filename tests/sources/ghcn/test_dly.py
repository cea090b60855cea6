import csv
import gzip
from datetime import date

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from dxq.errors import InputError
from tests.sources.ghcn.dly_twin import quickly, slowly
from tests.sources.ghcn.files import ONE, TWO, Seen, dly, observations, sample, samples, usable

ROWS = observations()
TEXT = dly(ROWS)
SHORT = dly(observations(first=date(2000, 1, 1), last=date(2000, 2, 29))).encode()


def edited(line, column, new):
    at = 270 * (line - 1) + column - 1
    return TEXT[:at] + new + TEXT[at + len(new) :]


@settings(max_examples=500)
@given(
    st.lists(
        st.tuples(
            st.integers(0, len(SHORT)),
            st.sampled_from([0, 1, 1, 1, 3]),
            st.sampled_from([b"", b"\xe9", b"\0", *(bytes([c]) for c in b" -019X_.\t\r\n")]),
        ),
        max_size=4,
    )
)
def test_the_kernels_agree_with_their_twin_on_damaged_text(edits):
    content = bytearray(SHORT)
    for at, length, new in edits:
        content[at : at + length] = new
    assert quickly(bytes(content)) == slowly(bytes(content))


@pytest.mark.parametrize(
    "content",
    [
        TEXT.replace("\n", "\r\n"),
        TEXT.replace("\n", "\r"),
        TEXT.replace("\n", "  \n\n"),
        "\n".join(line.rstrip() for line in TEXT.splitlines()),
        TEXT.lower(),
        TEXT.encode("utf-8-sig"),
        TEXT.encode("utf-16"),
        gzip.compress(TEXT[:5400].encode()) + gzip.compress(TEXT[5400:].encode()),
        "".join(reversed(TEXT.splitlines(keepends=True))),
    ],
    ids=["crlf", "cr", "padded", "stripped", "lower", "bom", "utf16", "joined", "unsorted"],
)
def test_files_as_editors_save_them(tmp_path, content):
    assert samples(tmp_path, {"a": content})[ONE].values.tolist() == usable(ROWS)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (TEXT[: 270 * 4 + 100], "line 5: the line is truncated"),
        (edited(3, 270, " "), "line 3: the line is too long"),
        (edited(1, 3, "/"), "line 1: 'ZZ/SYN00001' is not a station id"),
        (edited(2, 16, "13"), "line 2: '199913' is not a year and a month"),
        (edited(2, 18, "T AX"), "line 2: 'T AX' is not an element"),
        (edited(7, 30, " 1 2 "), "line 7: day 2 holds ' 1 2 "),
        (TEXT * 100 + "ZZ\n", f"line {100 * TEXT.count(chr(10)) + 1}: the line is truncated"),
        (TEXT + "9" * (1 << 21), "longer than the limit"),
        (gzip.compress(TEXT.encode())[:-20], "truncated"),
        ("\n", "empty"),
    ],
    ids=range(10),
)
def test_damage_is_named(tmp_path, content, message):
    with pytest.raises(InputError, match=f"data.*{message}"):
        sample(tmp_path, content)


def test_bad_lines_can_be_counted_and_skipped(tmp_path):
    found = sample(tmp_path, TEXT[:540] + "junk\n" + TEXT[540:], on_bad_rows="skip")
    assert found.values.tolist() == usable(ROWS)
    assert (found.attributes["bad_rows"], found.flags) == (1, ("bad_rows",))


def test_joined_stations_are_told_apart_unless_the_file_is_named_for_one(tmp_path):
    other = observations(TWO)
    found = samples(tmp_path, {"both.dly": TEXT + dly(other)})
    assert [found[unit].values.tolist() for unit in (ONE, TWO)] == [usable(ROWS), usable(other)]
    with pytest.raises(InputError, match=f"also has lines of {TWO}"):
        samples(tmp_path, {f"{ONE}.dly": edited(4, 11, "2")})


def test_impossible_values_are_dropped_and_counted(tmp_path):
    rows = [
        Seen(ONE, date(2001, 1, day), "PRCP", value) for day, value in [(1, -5), (28, 7), (30, 9)]
    ]
    found = sample(tmp_path, dly(rows).replace("200101", "200102"))
    assert (found.values.tolist(), found.attributes["dropped_impossible"]) == ([0.7], 2)


def test_californian_winters_match_the_reference(shared, tmp_path):
    with (shared / "reference/california.csv").open() as file:
        expected = list(csv.DictReader(file))
    assert len(expected) == 50
    for row in expected:
        content = (shared / f"data/ghcn/california/{row['unit']}.dly.gz").read_bytes()
        values = sample(tmp_path, content, months="11-3", years="1940-2015").values
        assert (len(values), values.max()) == (int(row["n"]), float(row["sample_max"]))
        assert values.sum() == pytest.approx(float(row["sum"]), abs=1e-6)
