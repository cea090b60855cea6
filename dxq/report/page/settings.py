"""What run.json says of how the results were made."""

from collections.abc import Mapping
from typing import Any

from dxq.redact import redact

_GROUPS = {
    "settings": "Settings",
    "prior": "Prior learnt from the units",
    "counts": "Counts",
    "timings": "Timings (seconds)",
    "versions": "Versions",
}
_MOST_ITEMS = 12


def setting_groups(record: Mapping[str, Any]) -> dict[str, dict[str, str]]:
    """Titled lists of names and values, without the settings that were left empty."""
    groups = {title: record.get(key) or {} for key, title in _GROUPS.items()}
    groups["Run"] = {key: record.get(key) for key in ("paths", "started", "ended", "state")}
    return {title: flat for title, values in groups.items() if (flat := _flatten(values))}


def _flatten(values: Mapping[str, Any]) -> dict[str, str]:
    flat: dict[str, str] = {}
    for name, value in values.items():
        if isinstance(value, Mapping):
            flat |= {f"{name}: {inner}": text for inner, text in _flatten(value).items()}
        elif value not in (None, "", []):
            flat[name] = _text(value)
    return flat


def _text(value: Any) -> str:
    if isinstance(value, list):
        more = [f"and {len(value) - _MOST_ITEMS:,} more"] if len(value) > _MOST_ITEMS else []
        return ", ".join([*map(_text, value[:_MOST_ITEMS]), *more])
    if isinstance(value, bool):
        return "yes" if value else "no"
    return f"{value:.10g}" if isinstance(value, float) else redact(str(value))
