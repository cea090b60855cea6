"""The manual's commands and the example jobs run as written, on synthetic input.

An `sh` or `python` block is run. A `console` block shows what needs another machine or installer.
"""

import os
import re
import shlex
import subprocess
import sys
import threading
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from docs import update_reference
from dxq.store import schema
from dxq.synthetic.flows import Burst, write_hosts
from dxq.synthetic.grids import write_grid
from dxq.synthetic.stations import station_id, write_station, write_station_list
from tests.harness import ROOT, cli, make_days
from tests.sources.flows import logs

PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


def blocks(page):
    return re.findall(
        r"^```(sh|python|toml)\n(.*?)^```", page.read_text(), re.DOTALL | re.MULTILINE
    )


def write_stations(folder, lists):
    folder.mkdir(parents=True)
    ids = [station_id(number) for number in range(3)]
    for seed, station in enumerate(ids):
        write_station(folder / f"{station}.dly", station, 90, seed, temperatures=True)
    write_station_list(lists / "ghcnd-stations.txt", ids)
    return ids


@pytest.fixture(scope="module")
def noaa(tmp_path_factory):
    """The address of a local server laid out like NOAA's."""
    site = tmp_path_factory.mktemp("noaa")
    ids = write_stations(site / "all", site)
    inventory = [f"{station}  37.0000 -120.0000 PRCP 1931 2020\n" for station in ids]
    (site / "ghcnd-inventory.txt").write_text("".join(inventory))
    handler = partial(SimpleHTTPRequestHandler, directory=site)
    with ThreadingHTTPServer(("127.0.0.1", 0), handler) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        yield f"http://127.0.0.1:{server.server_port}"
        server.shutdown()


@pytest.fixture
def desk(tmp_path, noaa, monkeypatch):
    """A working directory with the files that the manual supposes its reader has."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("DXQ_GHCN_URL", noaa)
    (tmp_path / "configs").symlink_to(ROOT / "configs")
    random = np.random.default_rng(0)
    make_days(tmp_path / "days", [2])
    make_days(tmp_path / "days", [3], burst=Burst(second=100, size=10**12))
    os.symlink("days", "lanl")
    os.mkdir("zeek")
    flows = logs.random_flows(logs.MAY_17, 3600)
    Path("zeek/conn.log").write_text(logs.zeek(flows))
    firewall = pd.DataFrame(flows, columns=["opened", "duration", "sent", "received"])
    firewall.to_csv("firewall.csv", index=False)
    write_stations(tmp_path / "stations", tmp_path / "stations")
    pd.DataFrame({"ms": random.lognormal(size=5000)}).to_csv("latency.csv", index=False)
    pd.DataFrame({"mm": random.exponential(size=5000)}).to_csv("rain.csv", index=False)
    dates = pd.date_range("2000-01-01", periods=2000).repeat(2)
    rivers = {"date": dates, "river": ["Exe", "Dart"] * 2000, "flow": random.gamma(2, size=4000)}
    pd.DataFrame(rivers).to_csv("flows.csv", index=False)
    gauges = pd.MultiIndex.from_product(
        [["Exe", "Tamar"], range(1980, 2020)], names=["gauge", "year"]
    )
    pd.DataFrame({"flow": random.gumbel(100, 30, 80)}, gauges).to_csv("peaks.csv")
    write_hosts("traffic.csv")
    write_grid(tmp_path / "data/grid", rows=3, columns=4, years=12)
    return tmp_path


def python(*arguments, status=0):
    done = subprocess.run([sys.executable, *arguments], capture_output=True, text=True)
    assert done.returncode == status, done.stderr
    return done.stdout


@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page)], ids=lambda p: p.name)
def test_the_examples_of_a_page_run_in_order(page, desk):
    for language, text in blocks(page):
        if language == "python":
            python("-c", text)
        elif language == "toml":
            (desk / "job.toml").write_text(text)
            cli("run", "job.toml")
        else:
            for line in text.replace("\\\n", " ").splitlines():
                program, *arguments = shlex.split(line, comments=True)
                if arguments[0] == "simulate":
                    arguments += ["--replicates", "2"]
                if program != "make":  # CI itself runs those
                    assert program == "dxq"
                    cli(*arguments)


@pytest.mark.parametrize(
    ("script", "expected"),
    [
        ("lanl_days.py days out", "day-03"),
        ("winter_sweep.py stations out", station_id(2)),
        ("nightly.py configs/nightly.toml", "1970-01-03 00:01:40"),
        ("rain_map.py data/grid out", "calibrated"),
        ("floods.py peaks.csv out", "Tamar"),
        ("simulation_study.py out 2", "iib"),
    ],
)
def test_the_example_jobs_run(script, expected, desk):
    name, *arguments = script.split()
    os.symlink("days", "flows")
    assert expected in python(ROOT / "jobs" / name, *arguments, status=4 * (name == "nightly.py"))


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for link in re.findall(r"\]\((?!https?:)([^)]+)\)", page.read_text()):
        name, _, anchor = link.partition("#")
        target = page.parent / name if name else page
        assert target.exists(), link
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(), re.MULTILINE)
            slugs = [re.sub(r"[^\w -]", "", text).lower().replace(" ", "-") for text in headings]
            assert anchor in slugs, link


def test_the_reference_is_up_to_date():
    assert update_reference.PAGE.read_text() == update_reference.page()


def test_every_column_is_described():
    text = (ROOT / "docs/results.md").read_text()
    for name in (*schema.SUMMARY.names, *schema.SCORES.names, *schema.EXCEEDANCES.names):
        assert f"`{name}`" in text
