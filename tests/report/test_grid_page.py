"""The map of a grid, in headless Chromium."""

import re

import numpy as np
import pytest
import xarray as xr
from playwright.sync_api import expect

import dxq
from dxq.grids.api import netcdf_bytes
from dxq.report.quantities import format_number
from dxq.store.folder import ResultFolder
from tests.grids.cubes import cube

MARKUP = "</script><img src=x onerror=alert(1)>"


def mapped(array, home, **options):
    array.to_netcdf(home / "in.nc")
    dxq.run("grid", paths=home / "in.nc", out=home / "out", **options)
    return ResultFolder(str(home / "out")), xr.load_dataset(home / "out" / "levels.nc")


def middle(page, view, layer):
    """The tip and the colour in the middle of the map, once it shows this view and layer."""
    expect(page.locator("#grid-map")).to_have_attribute("data-drawn", f"{view} {layer}")
    page.mouse.move(0, 0)
    page.hover("canvas")
    pixel = """canvas => {
        const pen = new OffscreenCanvas(1, 1).getContext('2d');
        pen.drawImage(canvas, -(canvas.width >> 1), -(canvas.height >> 1));
        return [...pen.getImageData(0, 0, 1, 1).data];
    }"""
    return page.inner_text("#tip"), page.locator("canvas").evaluate(pixel)


def test_the_pickers_and_layers_show_what_levels_nc_holds(show, tmp_path):
    array = cube(3, 5).assign_attrs(long_name=MARKUP)
    array[:, 1, 2] *= 9
    array[:, 0, 0], array[300:600, 1, 2] = np.nan, np.nan
    folder, levels = mapped(array, tmp_path, return_period=[2, 10], duration="1d,2d")
    page, cell = show(folder), levels.isel(lat=1, lon=2)
    assert MARKUP in page.inner_text("header h1") and "empty" in page.inner_text("#problems")
    tip, colour = middle(page, 0, 0)
    assert (
        tip.startswith(f"{format_number(cell.calibrated[0, 0].item())} mm")
        and "lat 40, lon -4.5" in tip
    )
    assert colour == [0x44, 0x01, 0x54, 255]
    page.get_by_label("Duration").select_option("2d")
    page.get_by_label("Return period").select_option("10 years")
    page.get_by_text("Width of the 90% interval").click()
    assert (
        f"interval {format_number((cell.upper - cell.lower)[1, 1].item())} wide"
        in middle(page, 3, 1)[0]
    )
    page.get_by_role("button", name="Flags").click()
    tip, flagged = middle(page, 3, 2)
    assert "gaps" in tip and flagged != colour
    legend = page.locator("#grid-map .legend li").all_inner_texts()
    assert {"empty", "no flags", tip.splitlines()[2]} <= set(legend)


@pytest.mark.parametrize("places", [True, False])
def test_stations_are_named_with_or_without_a_place(show, tmp_path, places):
    array = cube(1, 1).stack(station=["lat", "lon"]).reset_index("station", drop=not places)
    folder, _ = mapped(array.assign_coords(station=[MARKUP]), tmp_path)
    assert middle(show(folder, width=390), 0, 0)[0].endswith(MARKUP)


def test_a_million_cells_make_a_small_page_that_keeps_its_hot_spot(show, tmp_path):
    folder, small = mapped(cube(2, 2), tmp_path)
    large = small.isel(lat=np.zeros(1001, int), lon=np.zeros(1001, int))
    large = large.assign_coords(lat=np.linspace(-60, 60, 1001), lon=np.linspace(-120, 120, 1001))
    for name in ("calibrated", "upper"):  # noise, which is the worst for compression
        large[name] += np.random.default_rng(len(name)).random(large[name].shape)
    large["calibrated"][:, 501, 499] = 777
    folder.write_bytes("levels.nc", netcdf_bytes(large))
    page = show(folder)
    assert len(folder.read_bytes("report.html")) < 1_500_000
    assert re.search(r"most extreme of \d+ cells", page.inner_text("#grid-map"))
    assert "mm" in middle(page, 0, 0)[0]
    assert "≈ 777" in page.evaluate(
        "JSON.parse(document.getElementById('data').textContent).grid.layers[0][0].texts"
    )
