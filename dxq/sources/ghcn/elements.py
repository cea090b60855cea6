"""What the whole numbers that NOAA stores mean, after section III of its readme.txt."""

import math
import re
from dataclasses import dataclass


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
