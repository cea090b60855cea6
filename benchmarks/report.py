"""The report's build time, size and opening time: `python -m benchmarks.report [UNITS...]`.

The stations are synthetic. Up to 1,200 are really answered, and any more are rescaled copies of
those. Opening needs `chromium` on the PATH. It is timed until the table, the charts and the map are
drawn.
"""

import shutil
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np
from playwright.sync_api import Browser, sync_playwright

from dxq.report.build import write_report
from dxq.report.page.detail import MOST_UNITS, by_interest
from dxq.report.results import arrange
from dxq.selection.fitter import Fitter
from dxq.selection.units import UnitTables, answer_units
from dxq.series import Series
from dxq.settings.question import Question
from dxq.store import names, schema
from dxq.store.folder import ResultFolder
from dxq.synthetic.stations import Climate, station_id
from dxq.version import FORMAT_VERSION

ANSWERED = 1200
SUMMARY = schema.summary_schema({"name": str, "latitude": float, "longitude": float})
IN_MM = {
    *("estimate", "lower", "upper", "threshold", "scale", "sample_max", "sample_min", "score"),
    *("extremes", "bin_edges", "curve_robust", "curve_calibrated", "curve_lower", "curve_upper"),
}
OFFLINE = [
    "--disable-gpu",
    "--disable-quic",
    "--no-first-run",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
]
DRAWN = """async () => {
    do await new Promise(requestAnimationFrame); while (!stationMap.spots.length);
    await new Promise(requestAnimationFrame);
}"""


@contextmanager
def chromium() -> Iterator[Browser]:
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=shutil.which("chromium"), args=OFFLINE)
        yield browser
        browser.close()


def rescaled(columns: dict, unit: str, factor: float) -> dict:
    scaled = {
        name: (factor * np.array(columns[name], float)).tolist() for name in IN_MM & {*columns}
    }
    return {**columns, **scaled, "unit": [unit] * len(columns["unit"])}


def answer(rng: np.random.Generator) -> UnitTables:
    rain = Climate(shape=rng.normal(0.1, 0.07)).rain(rng.exponential(size=rng.integers(2000, 9000)))
    series = Series("", rain.round(1), per_period=80)
    return answer_units(Fitter(Question(return_period=(100,))), [series])[0]


def write_results(folder: ResultFolder, count: int) -> None:
    """Only the units that the report can plot get their own files."""
    rng = np.random.default_rng(0)
    answers = [answer(rng) for _ in range(min(count, ANSWERED))]
    units, summary = {}, {}
    for number in range(count):
        unit, tables = station_id(number), answers[number % ANSWERED]
        latitude, longitude = rng.uniform(31, 48), rng.uniform(-121, -81)
        factor = np.exp((longitude + 100) / 40 - (latitude - 40) / 20 + rng.normal(0, 0.1))
        units[unit] = tables, factor
        own = {"name": f"SYNTHETIC {rng.bytes(5).hex().upper()}", "units": "mm"}
        own |= {"latitude": latitude, "longitude": longitude}
        rows = rescaled(tables.summary, unit, factor)
        rows |= {name: [value] * len(schema.SELECTORS) for name, value in own.items()}
        for name, column in rows.items():
            summary.setdefault(name, []).extend(column)
    table = schema.to_table(summary, SUMMARY)
    folder.write_parquet("summary.parquet", table)
    for unit in by_interest(arrange(table, "year"), [], [])[:MOST_UNITS]:
        tables, factor = units[unit]
        for kind, columns in (("scores", schema.SCORES), ("tails", schema.TAILS)):
            rows = schema.to_table(rescaled(getattr(tables, kind), unit, factor), columns)
            folder.write_parquet(names.unit_file(kind, unit), rows)
    record = {"command": "ghcn", "source": "ghcn", "period": "year", "synthetic": True}
    record |= {"identity": {"command": "ghcn"}, "versions": {}, "paths": []}
    folder.write_json(names.RECORD, {**record, "format_version": FORMAT_VERSION, "settings": {}})


def browse(path: Path) -> str:
    with chromium() as browser:
        page = browser.new_page()
        steps = {
            "opens": lambda: (page.goto(path.as_uri()), page.evaluate(DRAWN)),
            "sorts": lambda: [page.click("#listing th.headline") for _ in range(2)],
            "shows a unit": lambda: (page.click("#listing a"), page.wait_for_selector("#unit svg")),
        }
        times = []
        for name, step in steps.items():
            start = time.perf_counter()
            step()
            times.append(f"{name} in {time.perf_counter() - start:.2f} s")
    return ", ".join(times)


def main() -> None:
    for count in [int(word) for word in sys.argv[1:]] or [ANSWERED, 100_000]:
        with tempfile.TemporaryDirectory() as scratch:
            folder = ResultFolder(scratch)
            write_results(folder, count)
            start, start_cpu = time.perf_counter(), time.process_time()
            path = Path(write_report(folder))
            built, cpu = time.perf_counter() - start, time.process_time() - start_cpu
            size = path.stat().st_size / 1e6
            print(f"{count:,} units: built in {built:.1f} s ({cpu:.1f} s of CPU), {size:.1f} MB")
            print(
                f"    {browse(path) if shutil.which('chromium') else 'no chromium to open it in'}"
            )


if __name__ == "__main__":
    main()
