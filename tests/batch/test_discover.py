import os

import pytest

from dxq.batch.discover import discover
from dxq.batch.reading import FileTask, partition_files
from dxq.errors import UsageError
from dxq.redact import redact
from dxq.sources.base import InputFile
from dxq.store.folder import ResultFolder


@pytest.fixture
def tree(tmp_path):
    for name in [
        *("a.dly", "deep/b.dly", "odd[1].dly", "README.md", "SHA256SUMS", "a.dly.md5", ".DS_Store"),
        *("out/run.json", "out/summary/x.parquet", "old/run.json", "old/summary/x.parquet"),
        *("old/series/day-02.parquet", "tested/run.json", "tested/backtest.parquet"),
    ]:
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text("x")
    (tmp_path / "deep/loop").symlink_to(tmp_path)
    (tmp_path / "same.dly").symlink_to(tmp_path / "a.dly")
    return tmp_path


def find(tree, *paths):
    found = discover([f"{tree}/{path}" for path in paths], ResultFolder(tree / "out"))
    return found, [os.path.relpath(file.url, tree) for file in found.files]


def test_a_folder_gives_each_data_file_once(tree):
    found, files = find(tree, "", "a.dly")
    assert files == ["a.dly", "deep/b.dly", "odd[1].dly"]
    assert [os.path.basename(each) for each in found.skipped] == [
        "README.md",
        "SHA256SUMS",
        "a.dly.md5",
    ]


def test_globs_and_named_files(tree):
    assert find(tree, "d*/*.dly")[1] == ["deep/b.dly"]
    assert find(tree, "odd[1].dly", "README.md")[1] == ["README.md", "odd[1].dly"]
    assert find(tree, "old")[1] == ["old/series/day-02.parquet"]


def test_a_path_with_no_file_is_reported(tree):
    found, _ = find(tree, "a.dly", "*.csv", "gone")
    assert found.empty == [f"{tree}/*.csv not found", f"{tree}/gone not found"]


def test_a_pipe_is_refused_rather_than_waited_for(tree):
    os.mkfifo(tree / "pipe")
    with pytest.raises(UsageError, match="pipe"):
        find(tree, "pipe")


def test_urls_lose_their_credentials():
    text = "cannot read https://me:pa@ss@host/a.csv?X-Amz-Signature=abc: nor s3://id:key@bucket/b"
    assert redact(text) == "cannot read https://host/a.csv: nor s3://bucket/b"


def threads(sizes, cores):
    tasks = [FileTask(InputFile(str(number), size), "") for number, size in enumerate(sizes)]
    return [[task.threads for task in partition] for partition in partition_files(tasks, cores)]


def test_large_files_share_the_cores_without_oversubscribing_them():
    assert threads([10**9], 8) == [[8]]
    assert threads([10**9] * 2, 8) == [[4], [4]]
    assert threads([10**9] * 4, 2) == [[1]] * 4
    assert threads([10**9] * 3, 2) == [[1], [1], [2]]


def test_small_files_share_partitions():
    partitions = threads([10**5] * 5000, 2)
    assert sum(map(len, partitions)) == 5000
    assert len(partitions) < 100
    assert {count for partition in partitions for count in partition} == {1}
