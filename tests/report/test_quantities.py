import math

import pytest

from dxq.report.quantities import format_interval, format_quantity


@pytest.mark.parametrize(
    ("value", "units", "text"),
    [
        (2.07e9, "bytes", "2.07 GB"),
        (999_960_000, "bytes", "1 GB"),
        (0, "bytes", "0 B"),
        (106.33, "mm", "106.3 mm"),
        (-12.4, "°C", "-12.4 °C"),
        (-0.0, "°C", "0 °C"),
        (8_285_420.4, "", "8,285,420"),
        (1.23456e-7, None, "1.235e-07"),
        (3e15, None, "3e+15"),
        (math.inf, "mm", "∞"),
        (math.nan, "mm", "–"),
        (None, "bytes", "–"),
    ],
)
def test_quantity(value, units, text):
    assert format_quantity(value, units) == text


def test_an_interval_repeats_its_unit_only_if_it_changes():
    assert format_interval(98.2, 131, "mm") == "98.2 to 131 mm"
    assert format_interval(653e6, 59.08e9, "bytes") == "653 MB to 59.08 GB"
    assert format_interval(None, 1, "mm") == "–"
