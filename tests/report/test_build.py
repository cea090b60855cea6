from pathlib import Path

import pytest

from dxq.errors import UsageError
from dxq.report.build import write_report
from dxq.report.page.parts import problems
from dxq.report.page.run import atlas
from dxq.report.results import arrange, day_numbers
from dxq.store.folder import ResultFolder
from tests.report.results import rain, summary_of, unanswered, unit_tables, write_folder


def sweep_of(units):
    return arrange(summary_of(units), "year")


def test_the_same_results_give_the_same_file_anywhere(tmp_path):
    units = [unit_tables(name, rain(seed)) for seed, name in enumerate("ab")]
    path = write_report(write_folder(tmp_path, units))
    remote = write_folder(f"memory://{tmp_path.name}", units)
    write_report(remote)
    assert path == str(tmp_path / "report.html")
    assert remote.read_bytes("report.html") == Path(path).read_bytes()


def test_refusals(tmp_path):
    with pytest.raises(UsageError, match="not a result folder"):
        write_report(ResultFolder(str(tmp_path)))
    with pytest.raises(UsageError, match="no unit named 'z'"):
        write_report(write_folder(tmp_path, [unit_tables("a", rain())]), ["z"])


def test_a_unit_whose_plots_cannot_be_read_costs_no_other_result(tmp_path):
    folder = write_folder(tmp_path, [unit_tables(name, rain()) for name in "abc"])
    (tmp_path / "tails" / "a.parquet").write_bytes(b"damaged")
    (tmp_path / "tails" / "b.parquet").unlink()
    page = Path(write_report(folder)).read_text()
    assert '"bundles":[["c"]]' in page
    assert "2 of the answered stations have no plots" in " ".join(page.split())


@pytest.mark.parametrize(
    ("question", "names"),
    [
        ({}, ["level exceeded once in twice the record"]),
        ({"p": (0.9999,)}, ["1-in-10,000 level"]),
        ({"return_period": (500, 20)}, ["500-year level", "20-year level"]),
    ],
)
def test_targets_are_matched_across_units_of_other_sizes(question, names):
    units = [unit_tables(str(n), rain(n=n), per_period=n / n**0.5, **question) for n in (900, 2500)]
    assert [target.name for target in sweep_of(units).targets] == names


def test_days_are_in_order_and_a_failed_file_does_not_cost_the_timeline():
    days = [unit_tables(name, rain()) for name in ("day-100", "day-99")]
    sweep = sweep_of([*days, unanswered("conn.log", "failed", "cut off")])
    assert sweep.units.index.tolist() == ["conn.log", "day-99", "day-100"]
    assert day_numbers(sweep).to_dict() == {"day-99": 99, "day-100": 100}
    assert day_numbers(sweep_of([*days, unit_tables("2024-05-17", rain())])) is None


def test_reasons_that_differ_only_in_numbers_are_grouped():
    units = [unanswered(f"u{n}", "skipped", f"only {n} values") for n in range(30)]
    units += [
        unanswered(letter, "failed", f"bad {letter}") for letter in "abcdefghijklmnopqrstuvwxy"
    ]
    *failed, skipped = problems(sweep_of(units).units)
    assert (skipped.count, skipped.reason) == (30, "For example: only 0 values")
    assert sum(problem.count for problem in failed) == 25


def test_the_map_keeps_the_aleutians_beside_alaska():
    places = {"adak": (51.9, -176.6), "nowhere": (None, None), "shemya": (52.7, 174.1)}
    units = [
        unit_tables(name, rain(scale=len(name)), own={"latitude": north, "longitude": east})
        for name, (north, east) in places.items()
    ]
    placed = atlas(sweep_of(units))
    assert (placed["rows"], placed["longitude"]) == ([0, 2], [183.4, 174.1])
    adak, shemya = placed["views"][0]["shades"]
    assert adak < shemya
