"""The report of a run, in headless Chromium."""

import numpy as np
import pytest
from playwright.sync_api import expect

from dxq.report.page import detail
from dxq.report.quantities import format_quantity
from tests.report.results import rain, unanswered, unit_tables, write_folder

SCALES = {"A": 8, "B": 0.5, "C": 90, "D": 3}  # their levels sort differently as text
MARKUP = [
    "<script>",
    "</script><script>alert(1)</script>",
    '"><img src=x onerror=alert(1)>',
    "<!--<script>",
    "{{ 7 * 7 }} a+b &amp; #c/%20 ☂",
    "__proto__",
]


@pytest.fixture(scope="module")
def stations(tmp_path_factory):
    units = [
        unit_tables(
            unit,
            np.append(rain(scale=scale), [40] * 12 * (unit == "D")),
            own={"name": f"Town {unit}", "latitude": 36 + i, "longitude": -119 - i},
            return_period=(100, 1000),
            candidates=("top3",) if unit == "D" else ("top50", "top100"),
        )
        for i, (unit, scale) in enumerate(SCALES.items())
    ]
    units += [unanswered("E", "skipped", "too short"), unanswered("F", "failed", "line 7: cut off")]
    return write_folder(tmp_path_factory.mktemp("stations"), units)


def listed(page):
    return page.locator("#listing td.unit").all_inner_texts()


def level(folder, unit, period):
    rows = folder.summary().to_pandas().set_index(["unit", "selector", "return_period"])
    return rows.at[(unit, "calibrated", period), "estimate"]


def test_sorting_is_by_value_with_the_unanswered_last(show, stations):
    page = show(stations)
    assert listed(page) == list("ABCDEF")
    page.click("#listing th.headline")
    assert listed(page) == list("BDACEF")
    page.click("#listing th.headline")
    assert listed(page) == list("CADBEF")


def test_search_finds_names_flags_and_reasons(show, stations):
    page = show(stations)
    for words, units in {
        "TOWN": "ABCD",
        "town capp": "D",
        "few_exc": "",
        "cut off": "F",
        "zzz": "",
    }.items():
        page.fill("#search", words)
        assert listed(page) == list(units)
    assert "taken for a limit" in page.inner_text("#problems")
    assert page.locator(".tiles:visible b").last.inner_text() == "1"


def test_switching_the_target_changes_the_table_and_the_tiles(show, stations):
    page = show(stations)
    for period in (1000, 100):
        page.get_by_role("button", name=f"{period:,}-year level").click()
        assert page.inner_text("td.headline") == f"{level(stations, 'A', period):.1f}"
        highest = format_quantity(level(stations, "C", period), "mm")
        assert highest in page.locator(".tiles:visible").inner_text()


def test_opening_a_unit_stepping_on_and_going_back(show, stations):
    page = show(stations)
    page.click("#listing td.headline")
    expect(page.locator("#unit-title")).to_have_text("Town A")
    expect(page.locator("#unit .plot > svg")).to_have_count(8)
    assert page.inner_text(".verdict b") == format_quantity(level(stations, "A", 100), "mm")
    assert "Level (mm)" in page.text_content("#unit .plot")
    page.click("#unit-on")
    expect(page.locator("#unit-title")).to_have_text("Town B")
    page.go_back()
    page.go_back()
    expect(page.locator("#listing")).to_be_visible()


def test_a_failed_unit_shows_its_reason(show, stations):
    expect(show(stations, "#unit=F").locator("#unit")).to_contain_text("failed: line 7: cut off")


def test_a_station_on_the_map_opens_on_a_click_but_not_after_a_drag(show, stations):
    page = show(stations)
    page.locator("canvas").scroll_into_view_if_needed()
    place = """async () => {
        do await new Promise(requestAnimationFrame); while (!stationMap.spots.length);
        const { x, y } = stationMap.spots.find((spot) => spot.station === 2);
        const frame = stationMap.canvas.getBoundingClientRect();
        return [x + frame.left, y + frame.top];
    }"""
    x, y = page.evaluate(place)
    page.mouse.move(x, y)
    expect(page.locator("#tip")).to_contain_text("Town C")
    page.mouse.down()
    page.mouse.move(x + 40, y, steps=2)
    page.mouse.up()
    assert page.evaluate(place) == pytest.approx([x + 40, y], abs=1)
    assert "#unit" not in page.url
    page.mouse.click(x + 40, y)
    expect(page.locator("#unit-title")).to_have_text("Town C")


@pytest.mark.parametrize("address", ["", "#unit=D"])
def test_nothing_is_wider_than_a_phone(show, stations, address):
    page = show(stations, address, width=340)
    expect(page.locator(".plot > svg:visible").first).to_be_visible()
    assert page.evaluate("document.documentElement.scrollWidth") == 340


def test_markup_in_any_text_stays_text(show, tmp_path):
    units = [
        unit_tables(text, rain(), own=dict.fromkeys(("name", "units", "message", "flags"), text))
        for text in MARKUP
    ]
    units.append(unanswered("bad", "failed", MARKUP[1]))
    record = {"settings": {"column": MARKUP[1]}, "notes": MARKUP}
    page = show(write_folder(tmp_path, units, **record))
    assert sorted(listed(page)) == sorted([*MARKUP, "bad"])
    for text in MARKUP:
        page.locator("#listing").get_by_role("link", name=text, exact=True).click()
        expect(page.locator("#unit-title")).to_have_text(text)
        assert f"Level ({text})" in page.text_content("#unit .plot")
        assert page.locator("img, script:not([type])").count() == 1  # the report's own script
        page.click("#unit-close")
    page.locator("#problems").get_by_role("link", name=MARKUP[4]).first.click()
    expect(page.locator("#unit-title")).to_have_text(MARKUP[4])


def test_a_lone_unit_is_shown_at_once(show, tmp_path):
    cold = unit_tables("frost", 5 - rain(scale=2), own={"units": "°C"}, tail="lower")
    page = show(write_folder(tmp_path, [cold], settings={"element": "TMIN"}))
    expect(page.locator(".plot > svg:visible")).to_have_count(6)
    assert page.inner_text("header h1") == "Extremely low daily minimum temperature: frost"
    assert page.inner_text(".verdict b").startswith("-")


@pytest.mark.parametrize("count", [0, 1, 2])
def test_a_run_with_no_answer_says_so(show, tmp_path, count):
    units = [unanswered(f"u{i}", "skipped", "too short") for i in range(count)]
    page = show(write_folder(tmp_path, units, state="stopped"))
    assert "No station has" in page.inner_text("header")
    assert "has not finished" in page.inner_text("header")
    assert ("too short" in page.inner_text("#problems")) == bool(count)


def test_a_large_run_limits_its_detail_and_says_so(show, tmp_path, monkeypatch):
    monkeypatch.setattr(detail, "MOST_UNITS", 3)
    units = [unit_tables(f"u{i}", rain(scale=i + 2), candidates=("top50",)) for i in range(5)]
    units.append(unit_tables("flagged", rain(scale=1).clip(max=4)))
    units += [unanswered(f"v{i:03}", "skipped", "too short") for i in range(120)]
    page = show(write_folder(tmp_path, units), units=["u0"])
    assert "3 of the 6 answered stations have plots" in page.inner_text("#overview")
    page.click("#page-on")
    assert (page.inner_text("#shown"), listed(page)[-1]) == ("101 to 126 of 126", "v119")
    page.click("[data-search]")
    assert page.inner_text("#shown") == "1 to 100 of 120"
    for unit, plots in {"u0": 6, "u4": 6, "flagged": 6, "u3": 0}.items():
        page.evaluate("unit => { location.hash = `#unit=${unit}` }", unit)
        expect(page.locator("#unit-title")).to_have_text(unit)
        assert page.locator("#unit .plot > svg").count() == plots
    assert "--unit NAME" in page.inner_text("#unit")
