"""Templates to HTML, with everything that the page needs inside it."""

import base64
import hashlib
import re
from dataclasses import asdict
from functools import cache
from importlib.resources import files
from typing import Any

import jinja2
import numpy as np
from markupsafe import Markup

from dxq.report.charts.axes import Axis, Floats
from dxq.report.charts.model import Chart
from dxq.report.charts.style import COLOURS, MARKERS, STYLES
from dxq.report.quantities import format_number, format_quantity

_SCRIPTS = ("dom.js", "chart.js", "listing.js", "map.js", "app.js")
_OPTIONAL = ("label", "tips", "units", "marker")
_STEPS = 2000  # along an axis: finer than a pixel, and short to write


def render_fragment(template: str, **content: Any) -> str:
    return _environment().get_template(template).render(content)


def render_page(template: str, **content: Any) -> str:
    """A whole page. Its policy lets only its own script and style run, and nothing be fetched."""
    script = '"use strict";\n' + "\n".join(asset(name).decode() for name in _SCRIPTS)
    style = _colour_variables() + asset("report.css").decode()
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
