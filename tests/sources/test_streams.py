import bz2
import gzip
import io
import lzma
import sys

import fsspec
import numpy as np
import pytest

from dxq.errors import InputError
from dxq.sources.base import InputFile
from dxq.sources.streams import BUFFER_BYTES, open_stream, unpack

if sys.version_info >= (3, 14):
    from compression import zstd
else:
    from backports import zstd

PACKERS = {
    "bz2": lambda data: bz2.compress(data, 1),
    "gzip": gzip.compress,
    "xz": lambda data: lzma.compress(data, preset=0),
    "zstd": lambda data: zstd.compress(data, options={zstd.CompressionParameter.checksum_flag: 1}),
}
TEXT = "\n".join(map(str, np.random.default_rng(0).integers(0, 10**9, 30_000))).encode()
each_packer = pytest.mark.parametrize("pack", PACKERS.values(), ids=PACKERS)


def read(stored):
    with unpack(io.BytesIO(stored), "file") as stream:
        return stream.read()


@each_packer
def test_joined_streams_are_read_as_one(pack):
    assert read(pack(TEXT) + pack(b"") + pack(b"end") + b"\0" * 8) == TEXT + b"end"


@pytest.mark.parametrize("text", [b"", b"1", b"BZh is how this text begins", TEXT], ids=len)
def test_plain_bytes_pass_through(text):
    assert read(text) == text


@each_packer
def test_output_far_larger_than_its_input_is_whole(pack):
    assert read(pack(b"a" * (5 << 20))) == b"a" * (5 << 20)


@each_packer
def test_the_first_peek_sees_a_full_buffer(pack):
    with unpack(io.BytesIO(pack(b"ab") + pack(TEXT)), "file") as stream:
        assert stream.peek(1) == (b"ab" + TEXT)[:BUFFER_BYTES]


@each_packer
def test_truncation_is_found_wherever_it_falls(pack):
    stored = pack(TEXT[:500])
    for size in range(10, len(stored)):
        with pytest.raises(InputError, match="file: truncated"):
            read(stored[:size])
    for size in range(1, len(stored)):
        with pytest.raises(InputError):
            read(stored + stored[:size])


@each_packer
def test_a_flipped_bit_never_gives_other_bytes(pack):
    stored = pack(TEXT[:2000]) * 2
    refused = 0
    for place in range(10, len(stored), 3):
        damaged = bytearray(stored)
        damaged[place] ^= 4
        try:
            assert read(bytes(damaged)) == TEXT[:2000] * 2
        except InputError:
            refused += 1
    assert refused > len(stored) / 4


def test_a_missing_file_is_an_input_error(tmp_path):
    file = InputFile(str(tmp_path / "gone"), 0)
    with pytest.raises(InputError, match="gone: cannot be read: No such file"), open_stream(file):
        pass


def test_a_remote_file_is_unpacked():
    fsspec.filesystem("memory").pipe("/streams/a.bz2", bz2.compress(TEXT))
    with open_stream(InputFile("memory://streams/a.bz2", 0), threads=2) as stream:
        assert stream.read() == TEXT


class Trickle(io.BytesIO):
    """Hands over a few bytes at a time, so that reads end inside headers and checksums."""

    def __init__(self, data, step):
        super().__init__(data)
        self.step = step

    def read(self, size=-1):
        return super().read(self.step if self.tell() else size)


def named_gzip(data):
    with gzip.GzipFile("a long name.txt", "wb", fileobj=(stored := io.BytesIO())) as file:
        file.write(data)
    return stored.getvalue()


@pytest.mark.parametrize("pack", [*PACKERS.values(), named_gzip], ids=[*PACKERS, "named"])
def test_it_does_not_matter_where_reads_end(pack):
    for step in range(1, 40):
        with unpack(Trickle(pack(TEXT[:300]) * 3, step), "file") as stream:
            assert stream.read() == TEXT[:300] * 3
