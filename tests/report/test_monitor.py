"""The report of a monitor, in headless Chromium."""

import pandas as pd
import pytest
from playwright.sync_api import expect

import dxq
from dxq.report.page import monitor
from dxq.store.folder import ResultFolder
from dxq.synthetic.flows import write_hosts

HOSTILE = "</script><img src=x onerror=alert(1)>&at=1 ☂"
BURST = pd.Timestamp("2024-03-21 01:00").timestamp() * 1000


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    home = tmp_path_factory.mktemp("monitor")
    frame = pd.read_csv(write_hosts(home / "hosts.csv")).replace({"host": {"web": HOSTILE}})
    frame.loc[frame.host == "dns", "bytes"] = 7
    frame.to_csv(home / "hosts.csv", index=False)
    done = dxq.run("monitor series", paths=home / "hosts.csv", out=home / "out", by="host", p=0.995)
    return ResultFolder(done.out)


def view(canvas):
    return [float(canvas.get_attribute(f"data-{end}")) for end in ("from", "to")]


def test_an_incident_opens_its_series_which_zooms_and_moves(show, folder):
    page = show(folder)
    expect(page.locator("#featured canvas")).to_be_visible()
    assert "dns" in page.inner_text("#problems")
    rarest = page.locator("#ranked tbody tr td:first-child").all_inner_texts()[:2]
    assert set(rarest) == {HOSTILE, "mail"}
    page.click("#ranked >> text=2024-03-21 01:00:00")
    expect(page.locator("#unit-title")).to_have_text(HOSTILE)
    canvas = page.locator("#unit canvas")
    start, end = view(canvas)
    assert start < BURST < end < start + 3 * 864e5
    page.click("#unit [aria-label='Zoom in']")
    assert view(canvas)[1] - view(canvas)[0] == pytest.approx((end - start) / 2)
    before = view(canvas)
    canvas.drag_to(canvas, source_position={"x": 600, "y": 99}, target_position={"x": 300, "y": 99})
    assert view(canvas)[0] > before[0]
    page.click("#unit [aria-label='Show all']")
    assert view(canvas)[1] - view(canvas)[0] == 21 * 864e5 - 6e5


def test_thinning_keeps_the_alarms_and_a_named_series_is_drawn(folder, monkeypatch):
    monkeypatch.setattr(monitor, "_POINTS_EACH", 600)
    monkeypatch.setattr(monitor, "_MOST_DRAWN", 1)
    assert monitor.content(folder, folder.record(), ["dns"])["data"]["drawn"] == ["dns"]
    summary = folder.table("summary").to_pandas().set_index("unit")
    no_incidents = {HOSTILE: folder.table("incidents").to_pandas()[:0]}
    points = monitor._points(folder, summary, no_incidents, 1)[HOSTILE]
    times = pd.Series(points["steps"]).cumsum()
    assert len(times) <= 600
    assert (times[points["alarms"]] - BURST).abs().min() < 36e5
