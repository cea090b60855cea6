import pytest
from pydantic import ValidationError

from dxq.settings.stations import StationOptions


@pytest.mark.parametrize(
    ("given", "season"),
    [("11-3", (11, 12, 1, 2, 3)), ("Dec – feb", (12, 1, 2)), (7, (7,)), ([6, "8-9"], (6, 8, 9))],
)
def test_months(given, season):
    assert StationOptions(months=given).season == season


@pytest.mark.parametrize(
    ("given", "span"), [("1940-2015", (1940, 2015)), ("1940-", (1940, 9999)), (1990, (1990, 1990))]
)
def test_years(given, span):
    assert StationOptions(years=given).year_span == span


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"months": "13"}, "not a month"),
        ({"months": "11-"}, "not a month"),
        ({"years": "40-15"}, "not a span"),
        ({"years": "2015-1940"}, "ends before"),
        ({"element": "rainfall"}, "an element such as"),
        ({"station": "../passwd"}, "station id"),
        ({"state": "California"}, "two letters"),
        ({"bbox": "32,-124,42,-114"}, "WEST,SOUTH"),
    ],
)
def test_wrong_options_are_explained(options, message):
    with pytest.raises(ValidationError, match=message):
        StationOptions(**options)
