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
