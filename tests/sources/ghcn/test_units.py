from datetime import date

import pandas as pd
import pytest

from dxq.errors import Ambiguous, InputError
from tests.sources.ghcn.files import ONE, Seen, dly, observations, sample, samples, usable, wide_csv

ROWS = observations()
LIGHT_RAIN = [row for row in ROWS if row.element == "PRCP" and row.value < 700]
COLD = [row for row in ROWS if row.element == "TMIN"]


def export(element, *cells):
    rows = (f"{ONE},2020-01-{day:02d},{cell}\n" for day, cell in enumerate(cells, 1))
    return f"STATION,DATE,{element}\n" + "".join(rows)


@pytest.mark.parametrize(
    ("rows", "units"), [(LIGHT_RAIN, "metric"), (COLD, "standard")], ids=["rain", "cold"]
)
def test_units_are_asked_for_when_the_values_leave_them_open(tmp_path, rows, units):
    element, content = rows[0].element, wide_csv(rows, units)
    with pytest.raises(Ambiguous, match=r"--units metric .* or --units standard"):
        sample(tmp_path, content, element=element)
    found = sample(tmp_path, content, element=element, units=units)
    assert (found.values.tolist(), found.flags) == (usable(rows, element), ())


def test_inferred_units_are_announced(tmp_path):
    found = sample(tmp_path, wide_csv(ROWS, "standard"))
    assert found.flags == ("units_inferred",)
    assert "inches and °F" in "; ".join(found.notes)
    assert "hundredths" in "; ".join(found.notes)


def test_units_that_the_values_contradict_are_obeyed_and_flagged(tmp_path):
    found = sample(tmp_path, export("PRCP", 0.31, 1.2), units="metric")
    assert found.values.tolist() == [0.3, 1.2]
    assert "units_doubtful" in found.flags


def test_units_leave_an_access_file_alone(tmp_path):
    found = sample(tmp_path, wide_csv(ROWS, "stored"), units="standard")
    assert found.values.tolist() == usable(ROWS)


@pytest.mark.parametrize(
    ("element", "given", "value", "units"),
    [
        ("PRCP", 0.25, 6.4, "mm"),
        ("SNOW", 2.0, 51, "mm"),
        ("TMIN", -40, -40, "°C"),
        ("SX32", 50, 10, "°C"),
        ("WSF2", 21.0, 9.4, "m/s"),
        ("WDMV", 100, 161, "km"),
        ("TSUN", 600, 600, "minutes"),
    ],
)
def test_standard_units_become_metric(tmp_path, element, given, value, units):
    found = sample(tmp_path, export(element, given), element=element, units="standard")
    assert (found.values.tolist(), found.units) == ([value], units)


def test_traces_are_dry_and_codes_are_missing(tmp_path):
    content = export("PRCP", 0.11, "T", "NA", "-", -9999, 99.99, "", 1)
    found = sample(tmp_path, content)
    assert found.values.tolist() == [2.8, 25.4]
    assert (found.attributes["dropped_zero"], found.attributes["dropped_missing"]) == (1, 5)
    assert "no_quality_flags" in found.flags


def test_an_old_export_in_tenths_with_flag_columns(tmp_path):
    content = (
        "STATION,STATION_NAME,DATE,PRCP,Measurement Flag,Quality Flag,Source Flag\n"
        f"GHCND:{ONE},SYNTHETIC,20100101,36, , ,0\nGHCND:{ONE},SYNTHETIC,20100102,900, ,O,0\n"
    )
    assert samples(tmp_path, {"a": content}, units="stored")[ONE].values.tolist() == [3.6]


def test_an_export_yields_to_noaas_own_finer_value_but_not_to_another(tmp_path):
    def merged(stored):
        own = dly([Seen(ONE, date(2020, 1, 1), "PRCP", stored)])
        return samples(tmp_path, {"a.csv": export("PRCP", 0.11), "b.dly": own})[ONE]

    assert merged(27).values.tolist() == [2.7]
    with pytest.raises(
        InputError, match=r"b.dly: .* has 5 mm on 2020-01-01, but 2.8 mm in .*a.csv"
    ):
        merged(50)


@pytest.mark.parametrize(
    ("name", "element", "highest", "state"),
    [
        ("death_valley_2021_full", "TMAX", 54.4, "CA"),  # 130 °F, on 9 July
        ("sitka_weather_2021_full", "PRCP", None, "AK"),
    ],
)
def test_real_exports(shared, tmp_path, name, element, highest, state):
    path = shared / f"data/ghcn/cdo/{name}.csv"
    found = sample(tmp_path, path.read_bytes(), element=element)
    highest = highest or pytest.approx(25.4 * pd.read_csv(path)[element].max(), abs=0.05)
    assert (found.values.max(), found.attributes["state"]) == (highest, state)
    assert "units_inferred" in found.flags
