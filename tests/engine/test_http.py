"""Input from web servers on loopback, which need not be able to send a part of a file."""

import io
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import pandas as pd
import pytest

import dxq
from tests.sources.flows import logs

FLOWS = logs.random_flows(logs.MAY_17, 600)
TEXT = logs.table(FLOWS).replace("\na,", f"\n{'a' * 20_000},")  # more than fsspec reads at once
FILES = {"csv": TEXT.encode(), "parquet": pd.read_csv(io.StringIO(logs.table(FLOWS))).to_parquet()}


class Handler(BaseHTTPRequestHandler):
    """The folder in a path says what the server can do."""

    def do_HEAD(self):
        whole = body = FILES[self.path.rpartition(".")[2]]
        asked = self.headers["Range"] if self.path.startswith("/ranges") else None
        self.send_response(206 if asked else 200)
        if asked:
            first, last = map(int, asked.removeprefix("bytes=").split("-"))
            body = whole[first : last + 1]
            self.send_header("Content-Range", f"bytes {first}-{last}/{len(whole)}")
        if not self.path.startswith("/no-length"):
            self.send_header("Content-Length", str(len(body)))
        self.end_headers()
        return body

    def do_GET(self):
        self.wfile.write(self.do_HEAD())


@pytest.mark.parametrize("ending", FILES)
@pytest.mark.parametrize("kind", ["ranges", "plain", "no-length"])
def test_a_file_is_read_from_any_web_server(kind, ending, tmp_path, monkeypatch):
    monkeypatch.setattr("dxq.engine.local._SMALL_BYTES", 10**8)
    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.serve_forever, args=[0.01], daemon=True).start()
        url = f"http://127.0.0.1:{server.server_port}/{kind}/flows.{ending}"
        try:
            run = dxq.run("netflow", paths=[url], out=tmp_path / "out")
        finally:
            server.shutdown()
    assert set(run.summary["status"]) == {"ok"}
    series = pd.read_parquet(tmp_path / "out/series")
    assert series["bytes"].sum() == sum(logs.volumes(FLOWS).values())
