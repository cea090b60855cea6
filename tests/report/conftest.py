import shutil
from pathlib import Path

import pytest

from benchmarks.report import chromium
from dxq.report.build import write_report


# Playwright runs an event loop in this thread, which must be gone before other tests start Dask.
@pytest.fixture(scope="module")
def browser():
    if not shutil.which("chromium"):
        pytest.skip("needs chromium on the PATH")
    with chromium() as started:
        yield started


@pytest.fixture
def show(browser):
    """Open a folder's report. The test fails on any console message, dialog or network request."""
    context = browser.new_context()
    context.set_default_timeout(30_000)
    noise = []

    def open_report(folder, address="", width=1280, units=()):
        url = Path(write_report(folder, units)).as_uri()
        page = context.new_page()
        page.set_viewport_size({"width": width, "height": 900})
        page.on("console", lambda message: noise.append(message.text))
        page.on("pageerror", lambda error: noise.append(error.stack))
        page.on("dialog", lambda dialog: (noise.append(dialog.message), dialog.dismiss()))
        page.on("request", lambda asked: asked.url.startswith(url) or noise.append(asked.url))
        page.goto(url + address)
        return page

    yield open_report
    context.close()
    assert noise == []
