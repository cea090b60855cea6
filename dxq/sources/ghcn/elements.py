"""What NOAA's whole numbers mean (section III of its readme.txt), and the units of a wide file."""

import math
import re
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray


@dataclass(frozen=True)
class Element:
    units: str
    per_unit: int = 1  # stored steps in one of `units`
    standard_size: float = 1.0  # an inch, a degree Fahrenheit or a mile per hour, in `units`
    standard_zero: float = 0.0  # what the standard scale reads at a metric zero
    dry_days: bool = False  # zero means that nothing fell, and less cannot be
    exported: bool = True  # Climate Data Online documents the units in which it exports this
    record: tuple[float, float] = (-math.inf, math.inf)  # the lowest and highest ever measured


RAIN = Element("mm", 10, 25.4, dry_days=True, record=(0, 1828.8))
AIR_TEMPERATURE = Element("°C", 10, 5 / 9, 32, record=(-89.4, 57.7))

_BY_CODE = {
    "PRCP": RAIN,
    "TMAX|TMIN|TAVG|TOBS|MDTN|MDTX": AIR_TEMPERATURE,
    "MDPR|WESD|WESF": Element("mm", 10, 25.4, dry_days=True),
    "SNOW|SNWD|MDSF": Element("mm", 1, 25.4, dry_days=True),
    "EVAP|MDEV|THIC": Element("mm", 10, 25.4),
    r"MNPN|MXPN|S[NX]\d\d": Element("°C", 10, 5 / 9, 32),
    "AWND|WSF[125GIM]": Element("m/s", 10, 0.44704),
    "WDMV|MDWM": Element("km", 1, 1.609344),
    "FRGB|FRGT|FRTH|GAHT": Element("cm", 1, 2.54),
    "ADPT|AWBT|TAXN": Element("°C", 10, exported=False),
    "ASLP|ASTP": Element("hPa", 10, exported=False),
    "AC[MS][CH]|PSUN|RHAV|RHMN|RHMX": Element("%"),
    "AWDR|WDF[125GIM]": Element("degrees"),
    "DA(EV|PR|SF|TN|TX|WM)|DWPR": Element("days"),
    "TSUN": Element("minutes"),
}


def element_of(code: str) -> Element:
    """A code that is no quantity, or is newer than this table, stays as stored, without units."""
    known = (element for pattern, element in _BY_CODE.items() if re.fullmatch(pattern, code))
    return next(known, Element(""))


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
