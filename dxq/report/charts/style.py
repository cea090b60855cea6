"""How each kind of mark looks, on paper and on the page."""

import math
from dataclasses import dataclass
from typing import Literal

# On a light and on a dark ground. The hues are Okabe and Ito's, which colour-blind readers can
# tell apart, and no series differs from another by colour alone.
COLOURS = {
    "ink": ("#1c2530", "#e8ecf1"),
    "muted": ("#5d6977", "#9daab9"),
    "grey": ("#98a2ae", "#76828f"),
    "grid": ("#e7eaee", "#2a323c"),
    "paper": ("#ffffff", "#181e26"),
    "blue": ("#0072b2", "#56b4e9"),
    "green": ("#009e73", "#2fc79a"),
    "orange": ("#e69f00", "#f0b229"),
    "purple": ("#cc79a7", "#dd93bc"),
    "red": ("#d55e00", "#f57f2a"),
}


def _polygon(corners: int, radius: float, turn: float) -> list[tuple[float, float]]:
    angles = (math.tau * (corner / corners + turn) for corner in range(corners))
    return [(round(radius * math.cos(a), 3), round(radius * math.sin(a), 3)) for a in angles]


# Corners around the origin, y upwards, sized so that the shapes look equally heavy.
MARKERS = {
    "circle": _polygon(24, 1.0, 0),
    "square": _polygon(4, 1.2, 1 / 8),
    "diamond": _polygon(4, 1.3, 0),
    "up": _polygon(3, 1.35, 1 / 4),
    "down": _polygon(3, 1.35, 3 / 4),
    "off-right": [(-1.1, 1.2), (1.2, 0), (-1.1, -1.2), (-0.3, 0)],
    "off-left": [(1.1, 1.2), (-1.2, 0), (1.1, -1.2), (0.3, 0)],
    "off-top": [(1.2, -1.1), (0, 1.2), (-1.2, -1.1), (0, -0.3)],
    "off-bottom": [(1.2, 1.1), (0, -1.2), (-1.2, 1.1), (0, 0.3)],
}


@dataclass(frozen=True)
class Style:
    kind: Literal["line", "area", "points"]
    colour: str
    size: float = 0  # in pixels: a line's width or a marker's radius
    opacity: float = 1
    marker: str = "circle"
    dash: tuple[float, ...] = ()
    halo: bool = False  # a rim of the ground's colour, which parts markers that overlap


_SELECTORS = {
    "qs": ("muted", "square", (1, 3)),
    "cv1": ("orange", "up", (6, 3)),
    "cv2": ("purple", "down", (2, 3)),
    "robust": ("green", "diamond", (10, 3)),
    "calibrated": ("blue", "circle", ()),
}

STYLES = {
    "observed": Style("points", "ink", 2.4, 0.8),
    "record": Style("points", "muted", 2.6, marker="square"),
    "candidate": Style("points", "grey", 3.2),
    "candidate-line": Style("line", "grey", 0.8, 0.45),
    "whisker": Style("line", "grey", 1.2, 0.7),
    "guide": Style("line", "muted", 1, 0.8, dash=(3, 3)),
    "promise": Style("line", "ink", 1.5, dash=(5, 3)),
    "error": Style("line", "ink", 1.2, 0.8),
    "interval": Style("area", "blue", opacity=0.13),
    "interval-line": Style("line", "blue", 4, 0.28),
    "level": Style("points", "blue", 3.6),
    "level-line": Style("line", "blue", 1.2, 0.45),
    "alarm": Style("points", "red", 4.4, marker="up", halo=True),
    "alarm-line": Style("line", "red", 1.4, dash=(6, 3)),
    "mass": Style("area", "grey", opacity=0.75),
    "traffic": Style("line", "muted", 1.2),
    "hover": Style("points", "ink", opacity=0),
}
for _name, (_colour, _marker, _dash) in _SELECTORS.items():
    STYLES[_name] = Style("points", _colour, 5, marker=_marker, halo=True)
    STYLES[f"{_name}-small"] = Style("points", _colour, 3.4, marker=_marker)
    STYLES[f"{_name}-line"] = Style("line", _colour, 1.5 if _dash else 2.4, dash=_dash)
    STYLES[f"{_name}-area"] = Style("area", _colour, opacity=0.9)


def selector_style(selector: str, variant: str = "") -> str:
    """The name of a selector's style. Baselines and the like share that of `qs`."""
    base = next((name for name in _SELECTORS if selector.startswith(name)), "qs")
    return f"{base}-{variant}" if variant else base
