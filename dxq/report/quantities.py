"""Numbers as people read them: four significant digits and a unit."""

import math

MISSING = "–"
_BYTE_UNITS = ("B", "kB", "MB", "GB", "TB", "PB", "EB")


def format_quantity(value: float | None, units: str | None) -> str:
    """A value with its unit. Bytes take the decimal prefix that suits their size.

    >>> format_quantity(2.07e9, "bytes"), format_quantity(-12.4, "°C")
    ('2.07 GB', '-12.4 °C')
    """
    if value is None or not math.isfinite(value):
        return format_number(value)
    divisor, label = display_unit(value, units)
    return f"{format_number(value / divisor)} {label}".rstrip()


def format_number(value: float | None, digits: int = 4) -> str:
    """A number with no trailing zeros, and with an exponent only when very large or small."""
    if value is None or math.isnan(value):
        return MISSING
    if math.isinf(value):
        return "∞" if value > 0 else "-∞"
    if 10 ** (digits - 1) <= abs(value) < 1e9:
        return f"{value:,.0f}"
    return f"{value + 0.0:.{digits}g}"  # adding zero turns -0.0 into 0.0


def display_unit(size: float, units: str | None) -> tuple[float, str]:
    """What to divide values of about this size by, and the unit that they are then in."""
    if units != "bytes":
        return 1.0, units if isinstance(units, str) else ""
    # 999.96 MB would print as 1000 MB, so it already counts as 1 GB.
    power = sum(abs(size) >= 0.99995 * 1000**step for step in range(1, len(_BYTE_UNITS)))
    return 1000.0**power, _BYTE_UNITS[power]


def format_interval(lower: float | None, upper: float | None, units: str | None) -> str:
    """Two ends, with their unit written once if it is the same: `98.2 to 131 mm`."""
    if lower is None or upper is None or math.isnan(lower) or math.isnan(upper):
        return MISSING
    label = display_unit(upper, units)[1]
    start = format_quantity(lower, units).removesuffix(f" {label}")
    return f"{start} to {format_quantity(upper, units)}"


def count(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"
