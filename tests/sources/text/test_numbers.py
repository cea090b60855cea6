import numpy as np
import pyarrow as pa
import pytest
from hypothesis import given
from hypothesis import strategies as st

from dxq.errors import Ambiguous, InputError
from dxq.sources.text.cells import Cells
from dxq.sources.text.numbers import NumberReader


def cells(*values):
    return Cells("f", "x", pa.array(values), np.arange(len(values)) + 2)


@pytest.mark.parametrize(
    ("written", "delimiter", "expected"),
    [
        (["1.5", "-2", "1e3", ".5", "+4"], ",", [1.5, -2, 1000, 0.5, 4]),
        (["1,5", "1.234,5", "1.234", "1,5E3"], ";", [1.5, 1234.5, 1234, 1500]),
        (["1,234.5", "1,234", "12,34,567"], "\t", [1234.5, 1234, 1234567]),
        (["1\u00a0234,5", "1'234", " 7 "], ";", [1234.5, 1234, 7]),
        (["1,234", "987"], ",", [1234, 987]),
        (["1.234", "987"], ",", [1.234, 987]),
        (["1.234", "2.345"], "\t", [1.234, 2.345]),
        (["0,125", "1,234"], ";", [0.125, 1.234]),
        (["−3.5", "１２"], ",", [-3.5, 12]),
        (["$1,200.50", "-$3", "$-4"], ",", [1200.5, -3, -4]),
        (["12,50 €"], ";", [12.5]),
        (["NA", "-", "", "n/a", "NaN", "#N/A", "T", "1"], ",", [*[np.nan] * 6, 0, 1]),
    ],
)
def test_spellings(written, delimiter, expected):
    parsed = NumberReader(None, delimiter, trace=True).floats(cells(*written))
    np.testing.assert_array_equal(parsed.checked(), expected)
    np.testing.assert_array_equal(parsed.missing, np.isnan(expected))


@given(
    st.lists(st.integers(-(10**12), 10**12), min_size=1, max_size=20),
    st.sampled_from([".", ",", ".,", ",.", ", ", ".'"]),
)
def test_any_convention_gives_the_same_numbers(cents, marks):
    table = str.maketrans({".": marks[0], ",": marks[1:]})
    written = [f"{value / 100:,.2f}".translate(table) for value in cents]
    found = NumberReader(None, ";").floats(cells(*written)).checked()
    assert found.tolist() == [value / 100 for value in cents]


@pytest.mark.parametrize(
    "bad", ["abc", "inf", "-Infinity", "1e999", "1.2.3", "1,23", "12 34", "0x10", "<5", "T", "1_0"]
)
def test_a_bad_number_is_named_with_its_line(bad):
    with pytest.raises(InputError, match=f"line 3: '{bad}' in column 'x' is not a finite number"):
        NumberReader().floats(cells("1.5", bad, "2.5")).checked()


def test_mixed_currencies_are_refused():
    assert NumberReader().floats(cells("$5", "€5")).bad.tolist() == [False, True]


@pytest.mark.parametrize(
    ("written", "point", "comma"), [("1,234", 1234, 1.234), ("1.234", 1.234, 1234)]
)
def test_an_open_decimal_mark_is_settled_by_the_option_or_a_later_batch(written, point, comma):
    column, reader = cells("987", written), NumberReader(None, ";")
    with pytest.raises(Ambiguous, match=r"line 3: .* --decimal point or --decimal comma"):
        reader.floats(column)
    assert NumberReader("point", ";").floats(column).values[1] == point
    reader.floats(cells("2,5"))
    assert reader.floats(column).values[1] == comma


@pytest.mark.parametrize("mark", ",.")
def test_many_groups_of_three_beside_hundreds_are_thousands(mark):
    numbers, reader = range(700, 9000, 97), NumberReader(None, ";")
    parsed = reader.floats(cells(*(f"{number:,}".replace(",", mark) for number in numbers)))
    assert parsed.checked().tolist() == list(numbers)
    assert reader.notes == [f"'1{mark}088' was read as 1088 (see --decimal)"]


def test_a_decimal_mark_taken_by_custom_is_noted():
    reader = NumberReader(None, ";")
    reader.floats(cells("1.234", "5.678"))
    assert reader.notes == ["'1.234' was read as 1.234 (see --decimal)"]


@pytest.mark.parametrize("extra", ["7", " 7", "7.0", "7e0"])
def test_counts_are_exact_to_64_bits(extra):
    parsed = NumberReader().counts(cells("9007199254740993", "-", "", extra))
    assert parsed.checked().tolist() == [2**53 + 1, 0, 0, 7]
    assert parsed.missing.tolist() == [False, True, True, False]


@pytest.mark.parametrize("bad", ["-1", "1.5", "0x10", "9223372036854775808", "1e30", "x"])
def test_what_is_no_count_is_bad(bad):
    assert NumberReader().counts(cells("1", bad)).bad.tolist() == [False, True]


def test_typed_columns_and_their_nulls():
    assert NumberReader().counts(cells(1.0, None, 2.5)).bad.tolist() == [False, False, True]
    assert NumberReader().floats(cells(1, None)).missing.tolist() == [False, True]
