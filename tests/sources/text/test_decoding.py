import codecs
import gzip
import io
import random

import pytest
from hypothesis import given
from hypothesis import strategies as st

from dxq.errors import InputError
from dxq.sources.streams import unpack
from dxq.sources.text.decoding import MAX_LINE_BYTES, Text

TEXT = "site,flow €\nZürich,1\nGenève,2\n"


class Trickle:
    """A stream that gives a few bytes at a time, so that reads end anywhere."""

    def __init__(self, data, size):
        self.data, self.size = io.BytesIO(data), size

    def read(self, size):
        return self.data.read(min(size, self.size))


def decoded(text):
    return b"".join(block.data for block in text.blocks()).decode()


@pytest.mark.parametrize("end", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]
)
def test_usual_encodings_and_line_ends_give_the_same_text(encoding, end):
    text = Text(io.BytesIO(TEXT.replace("\n", end).encode(encoding)), "f")
    assert text.head == decoded(text) == TEXT
    assert bool(text.notes) == (encoding == "cp1252")


@given(
    st.lists(st.text("a1,é€日", max_size=5), min_size=1, max_size=20),
    st.sampled_from(["\n", "\r\n", "\r"]),
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16"]),
    st.integers(1, 9),
)
def test_blocks_are_whole_numbered_lines_wherever_reads_end(lines, end, encoding, size):
    lines = ["x" * 4090, *lines]
    text = Text(Trickle((end.join(lines) + end).encode(encoding), size), "f")
    seen = []
    for block in text.blocks():
        assert block.first_line == len(seen) + 1
        seen += block.data.decode().split("\n")[:-1]
        assert block.n_lines == block.data.count(b"\n")
    assert seen == lines


def test_a_stray_western_byte_leaves_the_utf8_around_it_alone():
    text = Text(io.BytesIO("a\n日本\n".encode() + b"caf\xe9"), "f")
    assert decoded(text) == "a\n日本\ncafé\n"
    assert text.notes == ["line 3 is not UTF-8 and was read as Windows-1252 (see --encoding)"]


def test_a_given_encoding_is_used_and_enforced():
    assert Text(io.BytesIO("Волга\n".encode("cp1251")), "f", "cp1251").head == "Волга\n"
    with pytest.raises(InputError, match="line 2: this is not UTF-8"):
        Text(io.BytesIO(b"a\n\xe9\n"), "f", "utf-8")


def test_marks_of_joined_files_and_the_dos_end_mark_are_dropped():
    data = (codecs.BOM_UTF8 + b"1\n") * 2 + b"\x1a"
    assert decoded(Text(io.BytesIO(data), "f")) == "1\n1\n"


def test_a_line_without_end_is_refused_at_the_limit():
    longest = b"a\n" + b"1" * MAX_LINE_BYTES
    assert len(decoded(Text(io.BytesIO(longest), "f"))) == MAX_LINE_BYTES + 3
    with pytest.raises(InputError, match=r"line 2: .* 1,048,576 bytes"):
        decoded(Text(io.BytesIO(longest + b"1\n"), "f"))


@pytest.mark.parametrize(
    ("data", "cause"),
    [(random.Random(0).randbytes(5000), "not text"), (TEXT.encode("utf-16")[:-1], "cut short")],
    ids=["binary", "half a character"],
)
def test_what_is_not_text_is_refused(data, cause):
    with pytest.raises(InputError, match=cause):
        Text(io.BytesIO(data), "f")


def test_truncated_compression_names_the_line_that_it_reached():
    packed = gzip.compress(b"123456789\n" * 10_000, compresslevel=0)
    with pytest.raises(InputError, match="truncated") as caught:
        Text(unpack(io.BytesIO(packed[:50_000]), "f"), "f")
    assert 4990 < caught.value.line <= 5000
