"""The units of a wide file, which it never names."""

from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from dxq.sources.ghcn.elements import Element

Values = NDArray[np.float64]

SYSTEMS = {
    "metric": "mm and °C",
    "standard": "inches and °F",
    "stored": "NOAA's tenths of mm and °C",
}

_SEVERAL = 3  # one or two values beyond a world record may be plain errors
_MANY = 30


def to_stored(values: Values, system: str, element: Element) -> Values:
    """Convert and round as NOAA did, which gives back the very numbers of its own files."""
    if system == "stored":
        return values
    if system == "standard":
        values = (values - element.standard_zero) * element.standard_size
    return np.trunc(values * element.per_unit + np.copysign(0.5 + 1e-6, values))


@dataclass
class Evidence:
    """The systems of units that a file's values have ruled out so far, each with the reason."""

    against: dict[str, str] = field(default_factory=dict)

    @property
    def possible(self) -> list[str]:
        return [system for system in SYSTEMS if system not in self.against]

    def see(self, values: Values) -> None:
        self._rule_out("stored", _finer_than(values, 1), "values have decimals")

    def see_rain(self, rain: Values) -> None:
        self.see(rain)
        self._rule_out("metric", _finer_than(rain, 0.1), "rain is given to hundredths")
        self._rule_out("metric", (rain > 2000).sum() >= _SEVERAL, "rain passes 2000 a day")
        self._rule_out("standard", (rain > 75).sum() >= _SEVERAL, "rain passes 75 a day")
        whole = (rain > 0).sum() >= _MANY and not _finer_than(rain, 1)
        self._rule_out("standard", whole, "rain is given in whole numbers")

    def see_temperature(self, degrees: Values) -> None:
        self.see(degrees)
        self._rule_out("standard", _finer_than(degrees, 1), "temperatures have decimals")
        self._rule_out("standard", (abs(degrees) > 140).sum() >= _SEVERAL, "temperatures pass 140")
        self._rule_out("metric", (degrees > 60).sum() >= _SEVERAL, "temperatures pass 60")

    def _rule_out(self, system: str, found: bool | np.bool_, reason: str) -> None:
        if found:
            self.against.setdefault(system, reason)


def _finer_than(values: Values, step: float) -> bool:
    return bool((np.abs(values / step - np.rint(values / step)) > 1e-3).any())
