"""What nfdump and Argus really write, from datagrams that the test sends to itself."""

import os
import shutil
import socket
import subprocess
import time

import pytest

from dxq.errors import InputError
from tests.sources.flows.logs import busy, samples_of, save

PAYLOADS = range(100, 112)
IP_AND_UDP, ETHERNET = 28, 14
PATH = os.pathsep.join([os.environ.get("PATH", ""), "/usr/sbin"])


def program(name):
    return shutil.which(name, path=PATH) or pytest.skip(f"needs {name}")


def run(name, *arguments, zone="UTC"):
    command = [program(name), *map(str, arguments)]
    environment = os.environ | {"TZ": zone}
    return subprocess.run(command, capture_output=True, check=True, env=environment).stdout


@pytest.fixture(scope="module")
def capture(tmp_path_factory):
    """The packets' file, and the seconds in which they were sent."""
    with socket.socket(type=socket.SOCK_DGRAM) as server:
        server.bind(("127.0.0.1", 0))
        port = server.getsockname()[1]
        command = [program("tcpdump"), "-i", "lo", "-U", "-c", str(len(PAYLOADS)), "-w", "-"]
        with subprocess.Popen(
            [*command, f"udp and dst port {port}"], stdout=subprocess.PIPE, stderr=subprocess.PIPE
        ) as tcpdump:
            try:
                if not any(b"listening" in line for line in tcpdump.stderr):
                    pytest.skip("needs the right to capture on loopback")
                begun = int(time.time())
                for size in PAYLOADS:
                    with socket.socket(type=socket.SOCK_DGRAM) as client:
                        client.sendto(bytes(size), ("127.0.0.1", port))
                seconds = range(begun, int(time.time()) + 1)
                packets = tcpdump.communicate(timeout=60)[0]
            finally:
                tcpdump.kill()
    return save(tmp_path_factory.mktemp("capture"), "packets.pcap", packets), seconds


def check(path, seconds, overhead, **options):
    found = busy(*samples_of(path, **options).values())
    assert sum(found.values()) == sum(size + overhead for size in PAYLOADS)
    assert set(found) <= set(seconds)


@pytest.mark.parametrize("quiet", [[], ["-q"]])
@pytest.mark.parametrize("zone", ["UTC", "Asia/Tokyo"])
def test_nfdump(tmp_path, capture, quiet, zone):
    packets, seconds = capture
    run("nfpcapd", "-r", packets, "-w", tmp_path)
    text = run("nfdump", "-R", tmp_path, "-o", "csv", *quiet, zone=zone)
    with pytest.raises(InputError, match="nfdump -r"):
        samples_of(next(tmp_path.glob("nfcapd.*")))
    check(save(tmp_path, "flows.csv", text), seconds, IP_AND_UDP, timezone=zone)


def test_argus(tmp_path, capture):
    packets, seconds = capture
    flows = tmp_path / "flows.argus"
    run("argus", "-F", os.devnull, "-r", packets, "-w", flows)
    dates = save(tmp_path, "rarc", 'RA_TIME_FORMAT="%Y/%m/%d %T.%f"\n')
    for spelling in (["-u"], ["-F", dates]):
        text = run("ra", *spelling, "-r", flows, "-c", ",", "-M", "man")
        assert b",man," in text
        check(save(tmp_path, "flows.csv", text), seconds, IP_AND_UDP + ETHERNET)
    with pytest.raises(InputError, match="ra -u"):
        samples_of(save(tmp_path, "undated.csv", run("ra", "-r", flows, "-c", ",")))
