"""What a report calls its run and its units."""

from collections.abc import Mapping
from typing import Any

_ELEMENTS = {
    "PRCP": "precipitation",
    "SNOW": "snowfall",
    "SNWD": "snow depth",
    "TMAX": "daily maximum temperature",
    "TMIN": "daily minimum temperature",
    "TAVG": "daily mean temperature",
}
_DEFINING_SETTINGS = ("months", "years", "column", "by", "bin")


def unit_noun(record: Mapping[str, Any]) -> str:
    return {"ghcn": "station", "netflow": "day"}.get(record["source"], "unit")


def run_title(record: Mapping[str, Any], sign: int, subject: str) -> str:
    """Such as `Extreme precipitation: 50 stations`."""
    element = record["settings"].get("element")
    measured = "traffic" if record["source"] == "netflow" else _ELEMENTS.get(element, element)
    return f"{'Extreme' if sign > 0 else 'Extremely low'} {measured or 'values'}: {subject}"


def command_line(record: Mapping[str, Any]) -> str:
    """The command, and the settings that say which data it took."""
    command = " ".join(dict.fromkeys(["dxq", record["command"], record["source"]]))
    settings = record["settings"]
    chosen = (f"{name} {settings[name]}" for name in _DEFINING_SETTINGS if settings.get(name))
    return " · ".join([command, *chosen])
