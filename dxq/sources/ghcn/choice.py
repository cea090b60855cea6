"""Whether the options choose a station."""

from collections.abc import Mapping
from typing import Any

from dxq.settings.stations import StationChoice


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
