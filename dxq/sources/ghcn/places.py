"""NOAA's lists of stations, and whether the options choose a station."""

import re
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

from dxq.errors import InputError
from dxq.settings.stations import STATION_ID, StationChoice

_POSITION = rf"({STATION_ID}) +(-?\d+\.\d+) +(-?\d+\.\d+) +"
STATION_LINE = re.compile(
    _POSITION + r"(-?\d+(?:\.\d+)?)(?: ([A-Za-z]{2}| {1,2})(?: (.{0,30}).*)?)? *"
)
INVENTORY_LINE = re.compile(_POSITION + r"(\w{4}) (\d{4}) (\d{4}) *")

_NO_ELEVATION = -999


def station_id(text: str) -> str:
    """NOAA's spelling of an id, whose country is in capitals and whose rest may not be."""
    return text if text[:2].isupper() else text.upper()


def read_station_list(lines: Iterable[str], label: str) -> Iterator[tuple[str, dict[str, Any]]]:
    """Each station's id and place. Outside the US and Canada the state is empty."""
    expected = "an id, latitude, longitude, elevation, state and name"
    for station, latitude, longitude, elevation, state, name in _rows(
        lines, STATION_LINE, label, expected
    ):
        place = {"name": name.strip(), "state": state.strip().upper()}
        yield (
            station_id(station),
            place | position(float(latitude), float(longitude), float(elevation)),
        )


def position(latitude: float, longitude: float, elevation: float) -> dict[str, float]:
    """Those of the three that are known: neither NaN nor a code for a missing value."""
    known = {}
    if abs(latitude) <= 90 and abs(longitude) <= 180:
        known = {"latitude": latitude, "longitude": longitude}
    return known | {"elevation": elevation} if elevation > _NO_ELEVATION else known


def record_lengths(lines: Iterable[str], label: str, element: str) -> dict[str, int]:
    """The years from each station's first value of the element to its last."""
    rows = _rows(lines, INVENTORY_LINE, label, "an id, a position, an element and two years")
    return {
        station_id(station): int(last) - int(first) + 1
        for station, _, _, code, first, last in rows
        if code == element
    }


def _rows(
    lines: Iterable[str], layout: re.Pattern[str], label: str, expected: str
) -> Iterator[tuple[str, ...]]:
    for number, line in enumerate(lines, 1):
        if match := layout.fullmatch(line.rstrip()):
            yield match.groups("")
        elif line.strip():
            raise InputError(label, f"expected {expected}, but found {line[:50]!r}", number)


def chosen_by_id(station: str, choice: StationChoice) -> bool:
    return (not choice.station or station.upper() in choice.station) and (
        not choice.country or station[:2] in choice.country
    )


def chosen_by_place(place: Mapping[str, Any], choice: StationChoice) -> bool | None:
    """None if the answer hangs on a state or on coordinates that `place` lacks."""
    verdicts = [_in_states(place, choice.state), _in_box(place, choice.bbox)]
    if False in verdicts:
        return False
    return None if None in verdicts else True


def _in_states(place: Mapping[str, Any], states: tuple[str, ...]) -> bool | None:
    if not states:
        return True
    return place["state"] in states if "state" in place else None


def _in_box(place: Mapping[str, Any], box: tuple[float, ...]) -> bool | None:
    if not box:
        return True
    if "latitude" not in place or "longitude" not in place:
        return None
    west, south, east, north = box
    sides = (place["longitude"] >= west, place["longitude"] <= east)
    between = all(sides) if west <= east else any(sides)
    return between and south <= place["latitude"] <= north
