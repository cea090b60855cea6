"""Downloads from a loopback server that misbehaves on request. NOAA is never contacted."""

import email.utils
import hashlib
import threading
import time
from collections import defaultdict
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import pytest
from pydantic import ValidationError

from dxq.errors import UsageError
from dxq.fetch import client
from dxq.fetch.client import JOURNAL
from dxq.fetch.ghcn import fetch_ghcn
from dxq.settings.fetch import URL_VARIABLE, FetchOptions
from dxq.synthetic.stations import station_id, write_station, write_station_list

IDS = [station_id(number) for number in range(14)]
FIRST = IDS[0]


class Handler(BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"

    def do_GET(self):
        server, name = self.server, self.path.rsplit("/", 1)[-1].removesuffix(".dly")
        server.asked[name].append(time.monotonic())
        server.ports.add(self.client_address[1])
        fault = server.faults[name].pop(0) if server.faults[name] else None
        path = server.folder / self.path.lstrip("/")
        if isinstance(fault, int) or not path.exists():
            return self.answer(fault or 404, {"Retry-After": server.retry_after})
        body = path.read_bytes()
        tag = hashlib.sha256(body).hexdigest()
        if f'"{tag}"' in self.headers.get("If-None-Match", ""):
            return self.answer(304, {})
        if fault == "page":
            return self.answer(200, {}, b"<html>Please sign in</html>\n")
        server.sent.append(name)
        headers = {"ETag": server.tag_form.format(tag)} if server.tag_form else {}
        self.answer(200, headers, body, cut=fault is not None)
        if fault == "stall":
            server.over.wait(30)
        return None

    def answer(self, status, headers, body=b"", cut=False):
        self.send_response(status)
        for name, value in {**headers, "Content-Length": len(body)}.items():
            self.send_header(name, value)
        self.end_headers()
        self.wfile.write(body[: 270 * 3] if cut else body)
        self.close_connection = cut

    def log_message(self, *arguments):
        pass


@pytest.fixture
def noaa(tmp_path, monkeypatch):
    server = ThreadingHTTPServer(("127.0.0.1", 0), Handler)
    server.folder = tmp_path / "server"
    server.faults, server.asked = defaultdict(list), defaultdict(list)
    server.sent, server.ports, server.over = [], set(), threading.Event()
    server.retry_after, server.tag_form = "0", '"{}"'
    (server.folder / "all").mkdir(parents=True)
    for seed, station in enumerate(IDS):
        write_station(server.folder / "all" / f"{station}.dly", station, 2, seed)
    write_station_list(server.folder / "ghcnd-stations.txt", IDS)
    monkeypatch.setenv(URL_VARIABLE, f"http://127.0.0.1:{server.server_port}/")
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    monkeypatch.setattr(client, "FIRST_BACKOFF", 0.001)
    threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
    yield server
    server.over.set()
    server.shutdown()
    server.server_close()


@pytest.fixture
def out(tmp_path):
    return tmp_path / "out"


@pytest.fixture
def fetch(noaa, out):
    return lambda **options: fetch_ghcn(FetchOptions(**options), out)


def is_whole(noaa, out, station):
    name = f"{station}.dly"
    return (out / name).read_bytes() == (noaa.folder / "all" / name).read_bytes()


def test_a_state_is_fetched_with_progress_over_few_connections(noaa, out):
    progress = []
    options = FetchOptions(state="ca", connections=2)
    outcome = fetch_ghcn(options, out, lambda *step: progress.append(step))
    assert (outcome.downloaded, outcome.unchanged, outcome.failed) == (IDS, [], {})
    assert all(is_whole(noaa, out, station) for station in IDS)
    assert progress == [(done, len(IDS)) for done in range(len(IDS) + 1)]
    assert len(noaa.ports) <= 2
    others = {path.name for path in out.iterdir() if path.suffix != ".dly"}
    assert others == {"ghcnd-stations.txt", JOURNAL}


@pytest.mark.parametrize("tag_form", ['"{}"', '"{}-gzip"'])
def test_only_what_changed_on_either_side_is_sent_again(noaa, fetch, out, tag_form):
    noaa.tag_form = tag_form
    fetch(station=IDS[:5])
    write_station(noaa.folder / "all" / f"{IDS[0]}.dly", IDS[0], 3, 99)
    (out / f"{IDS[1]}.dly").write_text("edited")
    (out / f"{IDS[2]}.dly").unlink()
    with (out / JOURNAL).open("a") as journal:
        journal.write('{"file": "cut sho')
    noaa.sent.clear()
    outcome = fetch(station=IDS[:5])
    assert (outcome.downloaded, outcome.unchanged) == (IDS[:3], IDS[3:5])
    assert sorted(noaa.sent) == IDS[:3]
    assert all(is_whole(noaa, out, station) for station in IDS[:5])


def test_an_equal_file_keeps_its_date_where_the_server_cannot_tell(noaa, fetch, out):
    noaa.tag_form = None
    fetch(station=FIRST)
    before = (out / f"{FIRST}.dly").stat()
    assert fetch(station=FIRST).unchanged == [FIRST]
    assert (out / f"{FIRST}.dly").stat().st_mtime_ns == before.st_mtime_ns


def test_passing_faults_are_outlasted(noaa, fetch, out):
    noaa.faults[FIRST] = ["stall", "truncate", 429, 503, "page"]
    assert fetch(station=FIRST, retries=8, timeout=1).downloaded == [FIRST]
    assert is_whole(noaa, out, FIRST)
    assert not noaa.faults[FIRST]


@pytest.mark.parametrize(
    ("fault", "reason"),
    [("truncate", "complete message body"), (503, "HTTP 503"), ("page", "damaged file")],
)
def test_a_lasting_fault_keeps_the_old_file_and_loses_no_other(noaa, fetch, out, fault, reason):
    fetch(station=FIRST)
    old = (out / f"{FIRST}.dly").read_bytes()
    write_station(noaa.folder / "all" / f"{FIRST}.dly", FIRST, 3, 99)
    noaa.faults[FIRST] = [fault] * 3
    outcome = fetch(station=IDS[:2], retries=2)
    assert reason in outcome.failed[FIRST]
    assert outcome.downloaded == [IDS[1]]
    assert (out / f"{FIRST}.dly").read_bytes() == old
    assert not list(out.glob(".*.part"))


def test_a_stall_leaves_no_file(noaa, fetch, out):
    noaa.faults[FIRST] = ["stall"]
    assert "silent for 1 s" in fetch(station=FIRST, retries=0, timeout=1).failed[FIRST]
    assert not list(out.glob(f"*{FIRST}*"))


def test_a_missing_file_is_asked_for_once_and_an_unknown_id_never(noaa, fetch):
    noaa.faults[FIRST] = [404]
    failed = fetch(station=[FIRST, "ZZ0NOWHERE1"]).failed
    assert "HTTP 404" in failed[FIRST]
    assert failed["ZZ0NOWHERE1"] == "not in ghcnd-stations.txt"
    assert (len(noaa.asked[FIRST]), len(noaa.asked["ZZ0NOWHERE1"])) == (1, 0)


def test_retry_after_is_obeyed(noaa, fetch):
    noaa.faults[FIRST], noaa.retry_after = [429], "1"
    assert fetch(station=FIRST).downloaded == [FIRST]
    refused, granted = noaa.asked[FIRST]
    assert granted - refused >= 1


def test_a_request_for_a_long_pause_ends_the_run(noaa, fetch):
    noaa.faults[FIRST] = [429]
    noaa.retry_after = email.utils.formatdate(time.time() + 7200, usegmt=True)
    outcome = fetch(state="CA", connections=1)
    assert list(outcome.failed) == IDS
    assert "try again later" in outcome.failed[IDS[-1]]
    assert not noaa.asked[IDS[1]]


def test_a_server_that_is_down_is_left_alone(noaa, fetch):
    noaa.faults.update({station: [503] for station in IDS})
    outcome = fetch(state="CA", connections=1, retries=0)
    assert "given up" in outcome.failed[IDS[-1]]
    assert sum(len(noaa.asked[station]) for station in IDS) == client.GIVE_UP_AFTER


def test_a_file_past_the_size_limit_is_refused(fetch, monkeypatch):
    monkeypatch.setattr(client, "MAX_FILE_BYTES", 4000)
    assert "larger than" in fetch(station=FIRST).failed[FIRST]


def test_without_the_station_list_nothing_is_fetched(noaa, fetch):
    noaa.faults["ghcnd-stations.txt"] = [404]
    assert list(fetch(state="CA").failed) == ["ghcnd-stations.txt"]
    assert not noaa.sent


def test_length_of_record_and_element_come_from_the_inventory(noaa, fetch):
    rows = [(IDS[0], "PRCP", 1971), (IDS[1], "PRCP", 1972), (IDS[1], "TMAX", 1900)]
    lines = [f"{name}  37.0000 -120.0000 {element} {first} 2020\n" for name, element, first in rows]
    (noaa.folder / "ghcnd-inventory.txt").write_text("".join(lines))
    assert fetch(min_years=50).downloaded == [IDS[0]]
    assert fetch(country="ZZ", element="TMAX").downloaded == [IDS[1]]


@pytest.mark.parametrize(
    ("options", "message"), [({}, "ghcnd_all"), ({"state": "TX"}, "no station")]
)
def test_choosing_everything_or_nothing_is_wrong_usage(fetch, options, message):
    with pytest.raises(UsageError, match=message):
        fetch(**options)


def test_only_web_addresses_are_taken():
    with pytest.raises(ValidationError, match="https://"):
        FetchOptions(base_url="mirror/ghcn")
