import pytest

from dxq.batch.api import execute
from dxq.batch.progress import Progress
from dxq.cli.inspect import show
from dxq.errors import UsageError
from dxq.settings.job import make_job
from tests.sources.text.archives import zipped

ROWS = "".join(f"2020-01-{day:02},{day * 7 % 31 / 2},{day}\n" for day in range(1, 31))


@pytest.fixture
def inspect(tmp_path, monkeypatch, capsys):
    """The exit status and the output, with runs of spaces as one."""
    monkeypatch.chdir(tmp_path)

    def inspect(content, **options):
        (tmp_path / "a.csv").write_bytes(
            content if isinstance(content, bytes) else content.encode()
        )
        job = make_job("inspect", {"paths": "a.csv", **options})
        done = execute(job, Progress())
        show(job, done)
        assert [path.name for path in tmp_path.iterdir()] == ["a.csv"]
        return done.exit_status, " ".join(capsys.readouterr().out.split())

    return inspect


def test_it_shows_what_was_understood_and_the_extremes(inspect):
    status, out = inspect(f"A title\ndate,flow (m3/s),y\n{ROWS}2020-01-31,,1\n", column=2)
    assert status == 0
    assert "Rows begin at line 3, below a header, separated by commas." in out
    assert "a: 30 values of 'flow (m3/s)' in m3/s, and 1 missing" in out
    assert "2020-01-01 to 2020-01-30; spacing 1 day; values per year 365.25" in out
    assert "15 2020-01-22 24 0.5 2020-01-09 11" in out


def test_a_refused_file_shows_its_columns(inspect):
    status, out = inspect(f"date,flow,y\n{ROWS}")
    assert status == 1
    assert "2 flow numbers 3.5 7.0 10.5" in out and "Refused: several columns hold numbers" in out


def test_a_refused_unit_shows_its_extremes(inspect):
    status, out = inspect(f"date,flow,y\n{ROWS}2020-01-31,-9999,1\n", column="all")
    assert status == 1
    assert "Refused flow: line 32: -9999" in out and "-9999 2020-01-31 32" in out
    assert "y: 31 values" in out


def test_many_groups_and_members_are_cut_short(inspect):
    table = "g,x\n" + "".join(f"g{group},1\n" for group in range(50)) + "g49,oops\n"
    status, out = inspect(zipped({f"{n}.csv": table for n in range(12)}), by="g")
    assert (status, out.count("50 units in all, of which 1 would be refused")) == (1, 10)
    assert "Refused g49" in out and "Only the first 10 tables" in out


def test_a_path_that_is_not_there_is_a_usage_error(inspect):
    with pytest.raises(UsageError, match=r"b\.csv not found"):
        inspect("", paths="b.csv")
