import bz2
import io
import threading

import numpy as np
import pytest

from dxq.errors import InputError
from dxq.sources import bzip2, streams

TEXT = "\n".join(map(str, np.random.default_rng(0).integers(0, 10**9, 45_000))).encode()
PACKED = bz2.compress(TEXT, 1)  # five blocks


def read(stored, threads=1):
    with streams.unpack(io.BytesIO(stored), "file", threads) as stream:
        return stream.read()


@pytest.mark.parametrize("threads", [1, 3])
def test_blocks_come_out_in_order(threads):
    assert read(PACKED + bz2.compress(TEXT[:99]), threads) == TEXT + TEXT[:99]


@pytest.mark.parametrize("threads", [1, 3])
def test_data_that_look_like_a_mark_are_no_error(monkeypatch, threads):
    marks = bzip2._marks

    def with_false_marks(window, first, limit):
        found = marks(window, first, limit)
        false = [(bit + 1001, bit % 2 == 0) for bit, _ in found if bit + 1001 < 8 * limit]
        return sorted(found + false)

    monkeypatch.setattr(bzip2, "_marks", with_false_marks)
    assert read(PACKED, threads) == TEXT


def test_marks_are_found_at_every_bit_offset():
    for bit in range(100):
        window = (0x314159265359 << (208 - bit)).to_bytes(32)
        assert bzip2._marks(window, 0, 32) == bzip2._marks(window, bit // 8, 32) == [(bit, True)]
        assert bzip2._marks(window, bit // 8 + 1, 32) == bzip2._marks(window, 0, bit // 8) == []


def test_damage_ends_the_threads_at_once_and_not_in_the_garbage_collector():
    before = set(threading.enumerate())
    stream = streams.unpack(io.BytesIO(PACKED[:99] + b"junk" + PACKED[103:] * 9), "file", 2)
    with pytest.raises(InputError, match="corrupted"):
        stream.read()
    for thread in set(threading.enumerate()) - before:
        thread.join(30)
        assert not thread.is_alive()


def test_a_lost_block_fails_the_streams_checksum(monkeypatch):
    parts = bzip2._parts
    monkeypatch.setattr(bzip2, "_parts", lambda packed: iter(list(parts(packed))[1:]))
    with pytest.raises(InputError, match="a stream fails its check"):
        read(PACKED)


@pytest.mark.parametrize("decoder", ["fbz", "standard library"])
def test_either_decoder_finds_damage(monkeypatch, decoder):
    if decoder != "fbz":
        monkeypatch.setattr(bzip2, "fbz", None)
    assert read(PACKED, 2) == TEXT
    with pytest.raises(InputError, match="corrupted bz2"):
        read(PACKED[:70_000] + b"junk" + PACKED[70_004:], 2)
    with pytest.raises(InputError, match="truncated"):
        read(PACKED[:70_000], 2)
