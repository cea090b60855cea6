"""The reference inputs that are shaped like real downloads, with their known results."""

import pytest

from dxq.errors import Ambiguous
from tests.sources.ghcn.files import samples

PEAKS = {"column": "peak_va"}


@pytest.fixture
def cases(shared):
    return shared / "cases" / "tables"


@pytest.mark.parametrize(
    ("name", "options", "n", "largest", "per_year", "note"),
    [
        ("peaks-broken-record.csv", {}, 45, 66830, 1, "71 years without one"),
        ("wrong-column-mixed-units.csv", {}, 1500, 3420, 8766, "skipped 'requests'"),
        ("buoy-year-only.txt", {"column": "WVHT", "missing": 99}, 2379, 5.46, 8766, ""),
        ("code-999999999.csv", {}, 1496, 49.1, 365.25, "999999999 (4 times) was dropped"),
        ("code-minus-777.dat", {}, 1488, 19.01, 365.25, "-777 (12 times) was dropped"),
        ("wet-hours-only.csv", {}, 3222, 15.4, 644, "taken for dry"),
        ("stacked-series.csv", {}, 1500, 1280.21, None, "give --by Series"),
        ("peaks-historic.txt", PEAKS, 110, 57940, 1, "historic floods"),
        ("overlapping-downloads.csv", {}, 1500, 25.67, 365.25, "300 repeated rows"),
        ("running-counter.csv", {"counter": True}, 1499, 61, 8766, "steps of the counter"),
        ("peaks-zero-dates.txt", PEAKS, 110, 57940, 1, "unknown day"),
        ("peaks-short-rows.txt", PEAKS, 110, 57940, 1, ""),
        ("keyed-preamble.csv", {}, 1500, 19.01, 365.25, "begins at line 9"),
        ("late-header.csv", {}, 300, 100.5, 365.25, ""),
        ("closing-disclaimer.csv", {"column": "Flow"}, 1500, 19.01, 365.25, "'DISCLAIMER'"),
        ("header-longer-than-rows.csv", {"column": "Maximum"}, 1500, 19.01, 365.25, "as a unit"),
        ("sectioned-amax.AM", {"column": 2}, 110, 57.94, 1, "begins at line 8"),
        ("short-units-row.txt", {"column": "rain"}, 480, 258.2, 12, "the flag '*'"),
        ("mixed-units.csv", {}, 1500, 3420, 8766, "converted to ms"),
        ("value-with-flag.csv", {}, 1500, 64.5, 365.25, "the flag 'E'"),
        ("calendar-360.csv", {}, 1500, 64.5, 360, "360 days"),
        ("headerless-ymd.txt", {"column": 4}, 1500, 64.5, 365.25, ""),
        ("date-dash-hour.txt", {}, 1500, 19.01, 8766, ""),
        ("annual-maxima-60.csv", {}, 60, 56970, 1, ""),
    ],
)
def test_the_case_is_read_right(cases, read_units, name, options, n, largest, per_year, note):
    [series] = read_units(cases / name, **options).values()
    assert (len(series.values), series.values.max()) == (n, largest)
    assert series.values.min() >= 0
    assert series.per_period == pytest.approx(per_year or series.per_period, rel=0.01 * (n == 3222))
    assert series.annual == (per_year == 1)
    assert note in "; ".join(series.notes) and bool(note) == bool(series.notes)


def test_historic_floods_stand_for_the_years_before_the_gauge(cases, read_units):
    historic = read_units(cases / "peaks-historic.txt", **PEAKS)["peaks-historic"].historic
    assert (historic.peaks, historic.years) == ((95_000, 120_000), 1911 - 1786)


def test_a_repeated_download_does_not_double_the_historic_floods(cases, sample_of):
    series = sample_of((cases / "peaks-historic.txt").read_text() * 2, **PEAKS)
    assert (len(series.values), series.historic.peaks) == (110, (95_000, 120_000))


def test_a_counter_is_asked_about(cases, read_units):
    with pytest.raises(Ambiguous, match=r"--counter to use its 1,499 steps, the largest .* is 61"):
        read_units(cases / "running-counter.csv")


def test_a_wide_table_has_a_unit_per_column(cases, read_units):
    units = read_units(cases / "wide-stations.csv", column="all")
    found = {name: (len(series.values), series.values.max()) for name, series in units.items()}
    assert found == {"A": (1500, 63.0), "B": (1500, 77.8), "C": (1500, 53.2)}


def test_quality_flags_count_under_the_names_that_r_gives_them(cases, tmp_path):
    files = {"a.csv": (cases / "cdo-dotted-flags.csv").read_text()}
    [series] = samples(tmp_path, files, element="TMAX").values()
    assert (series.usable().sum(), series.values[series.usable()].max()) == (1098, 33.2)


def test_a_total_row_changes_nothing_in_an_export(cases, tmp_path):
    text = (cases / "cdo-total.csv").read_text()
    [series] = samples(tmp_path, {"a.csv": text}).values()
    [clean] = samples(tmp_path, {"a.csv": text[: text.index("Total,")]}).values()
    assert series.values.tolist() == clean.values.tolist() and len(clean.values) == 249
    assert (series.flags, series.attributes) == (clean.flags, clean.attributes)


def test_true_extremes_raise_no_question(shared, read_units):
    data = shared / "data"
    units = read_units(*(data / "traffic" / "nab").rglob("*.csv*"))
    units |= read_units(data / "traffic" / "cesnet.parquet", by="host")
    assert len(units) == 95 and {series.notes for series in units.values()} == {()}
    gauges = read_units(data / "floods" / "nrfa_annual_maxima.csv", by="gauge")
    assert [series.annual for series in gauges.values()] == [True] * 300
