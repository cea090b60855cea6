import gzip

import pytest

from dxq.errors import InputError
from tests.sources.ghcn.files import ONE, TWO, dly, long_csv, observations, samples, tar, usable
from tests.sources.text.archives import zipped

ROWS = observations()
FIRST, SECOND = dly(ROWS), dly(observations(TWO))
ARCHIVE = tar({f"all/{ONE}.dly": FIRST, f"all/{TWO}.dly": SECOND})
SECOND_HEADER = ARCHIVE.index(f"all/{TWO}".encode())


def test_one_bad_member_loses_no_other(tmp_path):
    found = samples(tmp_path, {"a.tar": tar({f"{TWO}.dly": SECOND[:1000], f"{ONE}.dly": FIRST})})
    assert f"a.tar/{TWO}.dly, line 4" in found[TWO]
    assert found[ONE].values.tolist() == usable(ROWS)


def test_members_may_be_packed_and_never_reach_the_disk(tmp_path):
    members = {"../out.csv.gz": gzip.compress(long_csv(ROWS).encode()), "all/._x.dly": b"\0\5\x16"}
    found = samples(tmp_path / "in", {"a.tar": tar(members)})
    assert {unit: found[unit].values.tolist() for unit in found} == {ONE: usable(ROWS)}
    assert [path.name for path in tmp_path.rglob("*") if path.is_file()] == ["a.tar"]


def test_a_zip_is_read_like_a_tar(tmp_path):
    members = {"all/": "", f"all/{TWO}.dly": SECOND[:1000], f"all/{ONE}.dly": FIRST}
    found = samples(tmp_path, {"a.zip": zipped(members | {"about.txt": "Got from NOAA.\n"})})
    assert set(found) == {ONE, TWO}
    assert f"a.zip/all/{TWO}.dly, line 4" in found[TWO]
    assert found[ONE].values.tolist() == usable(ROWS)


def test_a_workbook_is_no_archive(tmp_path):
    with pytest.raises(InputError, match="workbook: save it as CSV"):
        samples(tmp_path, {"a.xlsx": zipped({"[Content_Types].xml": ""})})


def test_joined_archives_are_read_to_the_end(tmp_path):
    assert set(samples(tmp_path, {"a.tar": tar({"a": FIRST}) + tar({"b": SECOND})})) == {ONE, TWO}


@pytest.mark.parametrize(
    "content",
    [
        ARCHIVE[:SECOND_HEADER],
        ARCHIVE[: SECOND_HEADER + 100],
        ARCHIVE[: SECOND_HEADER + 512 + 2700],
        ARCHIVE.replace(f"all/{TWO}".encode(), f"ALL/{TWO}".encode()),
        gzip.compress(ARCHIVE)[:-900],
    ],
    ids=["between", "in_header", "in_member", "bad_header", "packed"],
)
def test_a_cut_archive_fails_and_keeps_its_whole_members(tmp_path, content):
    found = samples(tmp_path, {"a.tar": content})
    assert "truncated" in found["a"]
    assert found[ONE].values.tolist() == usable(ROWS)
    assert isinstance(found.get(TWO, ""), str)


def test_a_wrong_checksum_condemns_the_whole_archive(tmp_path):
    packed = gzip.compress(ARCHIVE)
    with pytest.raises(InputError, match="corrupted"):
        samples(tmp_path, {"a.tar.gz": packed[:-8] + bytes(4) + packed[-4:]})


def test_an_archive_without_data_is_an_error(tmp_path):
    with pytest.raises(InputError, match="holds no data"):
        samples(tmp_path, {"a.tar": tar({"readme.txt": "Hello"})})
