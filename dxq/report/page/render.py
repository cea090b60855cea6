"""Templates to HTML, with the heading, the settings and all else that a page needs inside it."""

import base64
import hashlib
import re
from collections.abc import Mapping, Sequence
from dataclasses import asdict
from functools import cache
from importlib.resources import files
from typing import Any

import jinja2
import numpy as np
from markupsafe import Markup

from dxq.redact import redact
from dxq.report.charts.model import COLOURS, MARKERS, STYLES, Axis, Chart, Floats
from dxq.report.quantities import format_number, format_quantity

_ASSETS = ("report.css", "dom.js", "chart.js", "listing.js", "map.js", "app.js")
_OPTIONAL = ("label", "tips", "units", "marker")
_STEPS = 2000  # along an axis: finer than a pixel, and short to write
_ELEMENTS = {
    "PRCP": "precipitation",
    "SNOW": "snowfall",
    "SNWD": "snow depth",
    "TMAX": "daily maximum temperature",
    "TMIN": "daily minimum temperature",
    "TAVG": "daily mean temperature",
}
_DEFINING_SETTINGS = ("months", "years", "column", "by", "bin", "duration", "trend")
_GROUPS = {
    "settings": "Settings",
    "prior": "Prior learnt from the units",
    "counts": "Counts",
    "timings": "Timings (seconds)",
    "versions": "Versions",
}
_MOST_ITEMS = 12


def render_fragment(template: str, **content: Any) -> str:
    return _environment().get_template(template).render(content)


def render_page(template: str, assets: Sequence[str] = (), **content: Any) -> str:
    """A whole page. Its policy lets only its own script and style run, and nothing be fetched.

    `assets` names the page's further .js and .css files, which follow the common ones.
    """
    script, style = (
        "\n".join(asset(name).decode() for name in (*_ASSETS, *assets) if name.endswith(ending))
        for ending in (".js", ".css")
    )
    script, style = '"use strict";\n' + script, _colour_variables() + style
    script, style = (text.replace("\r\n", "\n") for text in (script, style))  # as a browser hashes
    policy = (
        f"default-src 'none'; script-src '{_digest(script)}'; style-src '{_digest(style)}'; "
        "img-src data:; base-uri 'none'; form-action 'none'"
    )
    looks = {"styles": {name: asdict(look) for name, look in STYLES.items()}, "markers": MARKERS}
    return render_fragment(
        template, script=Markup(script), style=Markup(style), policy=policy, looks=looks, **content
    )


def asset(name: str) -> bytes:
    return files("dxq.report").joinpath("assets", name).read_bytes()


def pack(gzipped: bytes) -> str:
    """Compressed data as the text that `unpack` in dom.js reads."""
    return base64.b64encode(gzipped).decode()


@cache
def _environment() -> jinja2.Environment:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("dxq.report"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
        auto_reload=False,
    )
    environment.policies["json.dumps_kwargs"] = {"separators": (",", ":"), "allow_nan": False}
    environment.filters |= {
        "drawing": drawing,
        "number": format_number,
        "quantity": format_quantity,
        "capital": lambda text: re.sub(r"^[a-z]", lambda first: first[0].upper(), text),
    }
    return environment


def drawing(chart: Chart) -> dict[str, Any]:
    """A chart for chart.js, which so needs to know nothing of scales or units."""
    marks = [
        {
            "style": mark.style,
            "x": _steps(chart.x, mark.x),
            "y": _steps(chart.y, mark.y),
            **{key: getattr(mark, key) for key in _OPTIONAL if getattr(mark, key)},
        }
        for mark in chart.marks
    ]
    return {"steps": _STEPS, "x": _axis(chart.x), "y": _axis(chart.y), "marks": marks}


def _axis(axis: Axis) -> dict[str, Any]:
    places = _steps(axis, np.array([place for place, _ in axis.ticks], dtype=float))
    texts = [text for _, text in axis.ticks]
    return {"label": axis.label, "named": axis.named, "at": places, "texts": texts}


def _steps(axis: Axis, values: Floats) -> list[int | None]:
    places = (_STEPS * axis.fraction(axis.near(values))).tolist()
    return [round(place) if place == place else None for place in places]


def _colour_variables() -> str:
    light, dark = (
        "".join(f"--{name}:{shades[theme]};" for name, shades in COLOURS.items())
        for theme in (0, 1)
    )
    return f":root{{{light}}}\n@media screen and (prefers-color-scheme:dark){{:root{{{dark}}}}}\n"


def _digest(text: str) -> str:
    return "sha256-" + base64.b64encode(hashlib.sha256(text.encode()).digest()).decode()


def unit_noun(record: Mapping[str, Any]) -> str:
    return {"ghcn": "station", "netflow": "day"}.get(record["source"], "unit")


def run_title(record: Mapping[str, Any], sign: int, subject: str) -> str:
    """Such as `Extreme precipitation: 50 stations`."""
    element = record["settings"].get("element")
    measured = "traffic" if record["source"] == "netflow" else _ELEMENTS.get(element, element)
    return f"{'Extreme' if sign > 0 else 'Extremely low'} {measured or 'values'}: {subject}"


def command_line(record: Mapping[str, Any]) -> str:
    """The command, and the settings that say which data it took."""
    command = " ".join(dict.fromkeys(["dxq", record["command"], record.get("source") or "dxq"]))
    settings = record["settings"]
    chosen = (
        f"{name} {_text(settings[name])}" for name in _DEFINING_SETTINGS if settings.get(name)
    )
    return " · ".join([command, *chosen])


def setting_groups(record: Mapping[str, Any]) -> dict[str, dict[str, str]]:
    """Titled lists of names and values, without the settings that were left empty."""
    groups = {title: record.get(key) or {} for key, title in _GROUPS.items()}
    groups["Run"] = {key: record.get(key) for key in ("paths", "started", "ended", "state")}
    return {title: flat for title, values in groups.items() if (flat := _flatten(values))}


def _flatten(values: Mapping[str, Any]) -> dict[str, str]:
    flat: dict[str, str] = {}
    for name, value in values.items():
        if name == "regions":  # the matrices of a pool, which prior.json holds
            continue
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
