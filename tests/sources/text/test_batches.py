import csv
import io
from unittest import mock

import pytest
from hypothesis import given
from hypothesis import strategies as st

from dxq.errors import InputError
from dxq.sources.text import decoding
from dxq.sources.text.batches import read_batches
from dxq.sources.text.layout import Layout

LAYOUT = Layout(",", ("a", "b"), skip_lines=1)


def batches_of(text, layout=LAYOUT, **arguments):
    opened = decoding.Text(io.BytesIO(text.encode()), "f")
    return list(read_batches(opened, layout, [0, 1], **arguments))


def rows_of(text, layout=LAYOUT, **arguments):
    return [
        row
        for first, second in (batch.columns for batch in batches_of(text, layout, **arguments))
        for row in zip(
            first.lines, first.trimmed().to_pylist(), second.trimmed().to_pylist(), strict=True
        )
    ]


@given(
    st.lists(st.one_of(st.none(), st.text('x1,"\né', max_size=6)), max_size=30),
    st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]),
    st.integers(5, 60),
    st.integers(1, 2),
)
def test_rows_and_lines_survive_any_block_size(cells, quoting, block_bytes, threads):
    out, expected = io.StringIO("x" * 4096 + "\n"), []
    out.seek(0, io.SEEK_END)
    writer = csv.writer(out, quoting=quoting, lineterminator="\n")
    for number, cell in enumerate(cells):
        if cell is not None:
            expected.append((out.getvalue().count("\n") + 1, str(number), cell))
        writer.writerow([] if cell is None else [number, cell])
    with mock.patch.object(decoding, "BLOCK_BYTES", block_bytes):
        assert rows_of(out.getvalue(), threads=threads) == expected


def test_rows_without_data_are_passed_over_and_keep_the_numbering():
    text = 'a,b\n1,2\n\n  \n,\n"",""\n#close\n# so, on\na,b\n,4\n# 5,6\n,,,\n7,8'
    assert rows_of(text) == [(2, "1", "2"), (10, "", "4"), (11, "# 5", "6"), (13, "7", "8")]


def test_padding_and_spare_delimiters_are_harmless():
    assert rows_of('a,b\n1, "x, y"\n2,3,,\n') == [(2, "1", "x, y"), (3, "2", "3")]
    spaced = Layout(" ", ("a", "b"), skip_lines=1)
    assert rows_of("a b\n  1   2\n3 4 \n", spaced) == [(2, "1", "2"), (3, "3", "4")]


def test_a_quote_inside_a_field_is_an_ordinary_character():
    assert rows_of('a,b\n5" pipe,1\nx,2\n') == [(2, '5" pipe', "1"), (3, "x", "2")]


@pytest.mark.parametrize("threads", [1, 2])
def test_a_bad_row_far_into_a_file_is_named_or_counted(threads):
    text = "a,b\n" + "1234567,1234567\n\n" * 150_000 + "1,2,3\n4,5\n"
    with pytest.raises(InputError, match="line 300002: expected 2 fields and found 3: '1,2,3'"):
        batches_of(text, threads=threads)
    batches = batches_of(text, threads=threads, skip_bad=True)
    assert sum(map(len, batches)) == 150_001
    assert sum(batch.bad_rows for batch in batches) == 1


def test_a_rule_under_the_header_is_passed_over():
    assert rows_of("a,b\n---+---\n1,2\n") == [(3, "1", "2")]


def test_a_trailer_can_be_ignored():
    assert rows_of("a,b\n1,2\nSummary\n", ignore=lambda line: line == "Summary") == [(2, "1", "2")]


@pytest.mark.parametrize("following", [0, 3, 400_000])
@pytest.mark.parametrize("row", ['3,"4\n', '"3,4\n'])
def test_an_unclosed_quote_never_swallows_rows(row, following):
    with pytest.raises(InputError, match="line 3: a quote opens"):
        batches_of("a,b\n1,2\n" + row + "5,6\n" * following, skip_bad=True)
