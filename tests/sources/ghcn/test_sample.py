from datetime import date

import numpy as np
import pytest

import dxq
from dxq.errors import InputError
from dxq.synthetic.stations import Climate, write_station
from tests.sources.ghcn.files import (
    ONE,
    TWO,
    Seen,
    days,
    dly,
    long_csv,
    observations,
    sample,
    samples,
    usable,
    wide_csv,
)

ROWS = observations()
RAIN = [row for row in ROWS if row.element == "PRCP"]
ABROAD = "YY0syn_0003"
STATIONS = {
    "a.dly": dly(ROWS + observations(TWO, last=date(2003, 9, 30)) + observations(ABROAD)),
    "list.txt": (
        f"{ONE}  37.8744 -122.2606   94.5 CA SYNTHETIC HILL                     HCN      \n"
        f"{TWO}  51.8833 -176.6500 -999.9 AK SYNTHETIC ISLAND\n"
        f"{ABROAD} -17.7500  177.4500   18.0    SYNTHÉTIQUE                    GSN     91680\n"
        "ZZ0SYN00009   1.0000    1.0000    1.0    WITHOUT DATA\n"
    ),
}


def every_fifth_day_wet(first, last):
    return [Seen(ONE, day, "PRCP", 50 * (day.toordinal() % 5 == 0)) for day in days(first, last)]


def test_every_day_is_kept_or_counted_by_cause(tmp_path):
    found = sample(tmp_path, dly(ROWS))
    assert found.attributes["dropped_flagged"] == sum(bool(row.flag) for row in RAIN) > 0
    assert found.attributes["dropped_zero"] == sum(not row.value and not row.flag for row in RAIN)
    assert found.attributes["dropped_missing"] == len(days(RAIN[0].day, RAIN[-1].day)) - len(RAIN)


def test_zeros_and_flagged_values_can_be_kept(tmp_path):
    found = sample(tmp_path, dly(ROWS), zeros="keep", keep_flagged=True)
    assert found.values.tolist() == [row.value / 10 for row in RAIN]
    assert found.per_period == pytest.approx(365.25)


def test_a_flag_in_one_copy_drops_the_day(tmp_path):
    copies = {"a": wide_csv(ROWS, "metric", attributes=False), "b": dly(ROWS)}
    assert samples(tmp_path, copies)[ONE].values.tolist() == usable(ROWS)


def test_two_values_for_one_day_are_reported(tmp_path):
    rows = [Seen(ONE, date(2000, 5, 1), "PRCP", value) for value in (10, 11)]
    with pytest.raises(InputError, match=r"1 mm on 2000-05-01, but 1\.1 mm on another row"):
        sample(tmp_path, long_csv(rows))


def test_a_value_beyond_the_world_record_is_flagged(tmp_path):
    found = sample(tmp_path, dly([*ROWS, Seen(ONE, date(2001, 4, 1), "TMAX", 999)]), element="TMAX")
    assert (found.values.max(), found.flags) == (99.9, ("beyond_world_record",))


def test_an_empty_window_is_skipped_with_the_reason(tmp_path):
    assert "chosen months and years" in sample(tmp_path, dly(ROWS), years="1950").skip


def test_places_come_from_the_list_or_the_file(tmp_path):
    found = samples(tmp_path, STATIONS)
    place = {"name": "SYNTHETIC HILL", "state": "CA", "latitude": 37.8744, "elevation": 94.5}
    assert place.items() <= found[ONE].attributes.items()
    assert "elevation" not in found[TWO].attributes
    assert (found[ABROAD].attributes["name"], found[ABROAD].attributes["state"]) == (
        "SYNTHÉTIQUE",
        "",
    )
    own = sample(tmp_path, wide_csv(ROWS, "stored"), state="CA", bbox="-121,37,-120,38").attributes
    assert (own["name"], own["longitude"]) == ("SYNTHETIC, CA US", -120.25)


@pytest.mark.parametrize(
    ("options", "chosen"),
    [
        ({}, {ONE, TWO, ABROAD}),
        ({"station": f"{TWO},{ABROAD}"}, {TWO, ABROAD}),
        ({"country": "yy"}, {ABROAD}),
        ({"state": "ca,tx"}, {ONE}),
        ({"bbox": "-125,32,-114,42"}, {ONE}),
        ({"bbox": "170,-90,-170,90"}, {TWO, ABROAD}),
        ({"min_years": 3}, {TWO}),
        ({"min_years": 3, "years": "2002-"}, set()),
    ],
)
def test_choosing_stations(tmp_path, options, chosen):
    assert set(samples(tmp_path, STATIONS, **options)) == chosen


@pytest.mark.parametrize("options", [{"state": "CA"}, {"bbox": "0,0,1,1"}])
def test_choosing_by_an_unknown_place_says_so(tmp_path, options):
    with pytest.raises(InputError, match="--station-list"):
        sample(tmp_path, dly(ROWS), **options)


@pytest.mark.parametrize(
    ("months", "years"),
    [
        (None, [1999, 1999, 2000, 2000]),
        ("11-3", [2000, 2000, 2000, 2001]),
        ("1,2,3,11,12", [2000, 2000, 2000, 2001]),
        ("12-11", [1999, 2000, 2000, 2000]),
        ("11,1", [1999, 2000, 2000]),
    ],
)
def test_a_season_that_crosses_new_year_is_one_year(tmp_path, months, years):
    dates = [date(1999, 11, 30), date(1999, 12, 31), date(2000, 1, 1), date(2000, 11, 1)]
    content = dly([Seen(ONE, day, "PRCP", 5) for day in dates])
    assert sample(tmp_path, content, months=months).years().tolist() == years


@pytest.mark.parametrize(("months", "length"), [(None, 365.25), ("11-3", 151.25)])
@pytest.mark.parametrize(
    "is_reported",
    [
        lambda row: True,
        lambda row: not 1985 <= row.day.year < 1995,
        lambda row: (row.day.year + row.day.month) % 3,
        lambda row: row.day.toordinal() // 5 % 3,
        lambda row: row.value or row.day.year < 1990,
        lambda row: row.value,
    ],
    ids=["whole", "decade_lost", "months_lost", "days_lost", "later_wet_only", "wet_only"],
)
def test_wet_days_per_year_count_observed_time_only(tmp_path, months, length, is_reported):
    rows = every_fifth_day_wet(date(1980, 1, 1), date(2003, 12, 31))
    reported = [row for row in rows if is_reported(row)]
    found = sample(tmp_path, dly(reported), months=months)
    assert found.per_period == pytest.approx(length / 5, rel=0.02)
    wet_only = sum(not row.value for row in reported) < 3 * sum(bool(row.value) for row in reported)
    has_gaps = not wet_only and len(reported) < len(rows)
    assert found.flags == ("dry_days_presumed",) * wet_only + ("gaps",) * has_gaps


def test_a_station_that_closes_for_the_winter_is_flagged(tmp_path):
    rows = every_fifth_day_wet(date(1990, 1, 1), date(1999, 12, 31))
    content = dly([row for row in rows if 5 <= row.day.month <= 9])
    assert sample(tmp_path, content).flags == ("uneven_coverage",)
    assert sample(tmp_path, content, months="5-9").flags == ()


@pytest.mark.parametrize("months", [(11, 12, 1, 2, 3), tuple(range(1, 13))], ids=["winter", "year"])
def test_return_levels_of_a_gappy_station_match_the_known_answer(tmp_path, months):
    """Mistaking the gaps, the dry days or the season would move the level by 7% or more."""
    climate, path, levels = Climate(), tmp_path / "synthetic.dly", []
    for seed in range(8):
        write_station(path, ONE, 600, seed, climate=climate, missing=0.4)
        found = sample(tmp_path, path.read_bytes(), months=list(months))
        result = dxq.select(found.values, return_period=5, per_period=found.per_period)
        levels.append(result["cv1"].estimate)
    assert np.mean(levels) == pytest.approx(climate.return_level(5, months), rel=0.025)
