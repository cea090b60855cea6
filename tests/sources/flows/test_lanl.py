import bz2
import gzip
import re

import numpy as np
import pandas as pd
import pytest

from dxq.errors import InputError
from dxq.settings.flows import FlowOptions
from dxq.sources.base import InputFile
from dxq.sources.flows import reader
from dxq.sources.flows.source import FlowSource
from dxq.synthetic.flows import write_lanl_day
from tests.sources.flows import logs
from tests.sources.flows.logs import DAY_3, busy, content, lanl, random_flows, samples_of, save

HEADER = "Time,Duration,SrcDevice,DstDevice,Protocol,SrcPort,DstPort,SrcPackets,DstPackets,"
HEADER += "SrcBytes,DstBytes\n"
FLOWS = random_flows(DAY_3 + 50, 1_000, count=2_000)


@pytest.fixture(params=["in order", "in ranges"])
def threads(request, monkeypatch):
    if request.param == "in order":
        return 1
    monkeypatch.setattr(reader, "RANGE_BYTES", 30_011)
    monkeypatch.setattr(reader, "READ_BYTES", 7_001)
    return 3


def with_line(number, line):
    lines = lanl(FLOWS).splitlines(keepends=True)
    return "".join([*lines[: number - 1], line + "\n", *lines[number - 1 :]])


@pytest.mark.parametrize("name", ["netflow_day-03", "netflow_day-03.bz2"])
def test_volumes_equal_a_pandas_group_by(tmp_path, name, threads):
    path = write_lanl_day(tmp_path / name, 3, 20_000)
    frame = pd.read_csv(path, header=None)
    expected = (frame[9] + frame[10]).groupby(frame[0]).sum()
    expected = expected.reindex(range(frame[0].min(), frame[0].max() + 1), fill_value=0)
    day = samples_of(path, threads=threads)["day-03"]
    assert day.series["second"].tolist() == expected.index.tolist()
    assert day.series["bytes"].tolist() == day.values.tolist() == expected.tolist()
    assert day.steps().tolist() == (expected.index - DAY_3).tolist()
    assert (day.flags, day.per_period, day.attributes["rows"]) == ((), 86_400, 20_000)


@pytest.mark.parametrize(
    "change",
    [
        lambda text: "\ufeff" + HEADER + text,
        lambda text: text.replace("\n", "\r\n"),
        lambda text: text.rstrip(),
        lambda text: "# day 3\n" + text.replace("\n", ",\n"),
        lambda text: re.sub(r"\b\d+\b", r"\g<0>.0", text),
        lambda text: text.replace("Comp1", '"a, ""b"""', 700),
        lambda text: text.replace("Mail", "M" * 200, 700),
        lambda text: "".join(np.random.default_rng(0).permutation(text.splitlines(True))),
        lambda text: (HEADER + text).replace("\n", "\n" + HEADER, 5),
        lambda text: text.encode("utf-16"),
    ],
)
def test_other_spellings_give_the_same_day(tmp_path, change, threads):
    day = samples_of(save(tmp_path, "day", change(lanl(FLOWS))), threads=threads)["day-03"]
    assert busy(day) == logs.volumes(FLOWS)
    assert len(day.values) == 1_000
    assert (day.flags, day.attributes["coverage"]) == (("partial_day",), 1_000 / 86_400)


def test_ranges_may_end_at_any_byte(tmp_path, monkeypatch):
    path = save(tmp_path, "day", lanl(FLOWS[:12]).rstrip())
    expected = content(samples_of(path)["day-03"])
    for size in range(20, 140):
        monkeypatch.setattr(reader, "RANGE_BYTES", size)
        monkeypatch.setattr(reader, "READ_BYTES", 17 + size % 60)
        assert content(samples_of(path, threads=2)["day-03"]) == expected


BAD_ROWS = {
    "172900,0,a,b,6,1,2,3,4,5": "expected 11 fields and found 10",
    "172900,0,a,b,6,1,2,3,4,5,6,7": "found 12",
    "172900,0,a,b,6,1,2,3,4,5x,6": "'5x' in column 'SrcBytes'",
    "172900,0,a,b,6,1,2,3,4,5,-6": "'-6' in column 'DstBytes'",
    "172900,0,a,b,6,1,2,3,4,5,": "'' in column 'DstBytes'",
    "172900,0,a,b,6,1,2,3,4,5.5,6": "whole number",
    f"172900,0,a,b,6,1,2,3,4,5,{2**64 + 1}": "whole number",
    f"172900,0,a,b,6,1,2,3,4,{2**62},{2**62}": "past 2\\^63",
    "17290O,0,a,b,6,1,2,3,4,5,6": "column 'Time'",
    "#72900,0,a,b,6,1,2,3,4,5,6": "column 'Time'",
    ",0,a,b,6,1,2,3,4,5,6": "column 'Time'",
    "-5,0,a,b,6,1,2,3,4,5,6": "within 1,000 days",
    "172900172900,0,a,b,6,1,2,3,4,5,6": "within 1,000 days",
    '172900,0,"a,b,6,1,2,3,4,5,6': "quote",
    "172900,0,a\0\0\0,b,6,1,2,3,4,5,6": "zero bytes",
}


@pytest.mark.parametrize(("line", "cause"), BAD_ROWS.items())
@pytest.mark.parametrize("number", [1, 1_777])
def test_a_bad_row_fails_its_file_or_is_counted(tmp_path, line, cause, number, threads):
    path = save(tmp_path, "day", with_line(number, line))
    with pytest.raises(InputError, match=f"day, line {number}: .*{cause}"):
        samples_of(path, threads=threads)
    [day] = samples_of(path, threads=threads, on_bad_rows="skip").values()
    assert (busy(day), day.attributes["bad_rows"]) == (logs.volumes(FLOWS), 1)
    assert "bad_rows" in day.flags
    assert f"first at line {number}" in "; ".join(day.notes)


def test_a_line_without_end_is_refused_even_when_skipping(tmp_path, threads):
    path = save(tmp_path, "day", with_line(1_500, "7" * (3 << 20)))
    with pytest.raises(InputError, match=r"line 1500: .*limit of 1,048,576 bytes"):
        samples_of(path, threads=threads, on_bad_rows="skip")


def test_sums_are_exact_up_to_an_overflow(tmp_path):
    flows = [(DAY_3, 0, 2**62, 1), (DAY_3 + 1, 0, 1, 0), (DAY_3, 0, 2**62 - 2, 0)]
    first = save(tmp_path, "a", lanl(flows))
    assert busy(samples_of(first)["day-03"])[DAY_3] == 2**63 - 1
    more = lanl([(DAY_3, 0, 1, 0)])
    for paths in ([save(tmp_path, "b", lanl(flows) + more)], [first, save(tmp_path, "c", more)]):
        with pytest.raises(InputError, match=r"time 172800 .* overflow"):
            samples_of(*paths)
    with pytest.raises(InputError, match="overflow"):
        samples_of(first, bin=2)


def test_a_cut_file_names_the_line(tmp_path):
    text = lanl(FLOWS).encode()
    with pytest.raises(InputError, match="line 2000: expected 11 fields"):
        samples_of(save(tmp_path, "plain", text[:-25]))
    for pack in (bz2.compress, gzip.compress):
        with pytest.raises(InputError, match="line 2001: truncated"):
            samples_of(save(tmp_path, "packed", pack(text) + pack(text)[:30]))


@pytest.mark.parametrize(
    ("name", "unit"),
    [("netflow_day-03.bz2", "day-03"), ("conn.10:00.log.gz", "conn.10:00"), ("today5", "today5")],
)
def test_a_failed_file_is_reported_under_its_day(name, unit):
    assert FlowSource(FlowOptions()).unit_name(InputFile(f"/logs/{name}", 0)) == unit


@pytest.mark.parametrize("title", ["Netflow day 3", "Flows, May 17, 2017\n", "Export,,,,,,,,,,"])
def test_a_title_above_a_headerless_file_is_passed_over(tmp_path, title, threads):
    [day] = samples_of(save(tmp_path, "day", with_line(1, title)), threads=threads).values()
    assert (busy(day), day.attributes["bad_rows"]) == (logs.volumes(FLOWS), 0)


@pytest.mark.parametrize("cut", ["Port02726,80,3,5,7,9", "784", "Mail,6,Port1,80,3,5,7,9"])
def test_a_cut_first_row_is_no_title(tmp_path, cut):
    with pytest.raises(InputError, match="line 1: expected 11 fields"):
        samples_of(save(tmp_path, "day", with_line(1, cut)))


@pytest.mark.parametrize("shuffled", [False, True])
def test_header_copies_take_no_silence_from_a_sparse_day(tmp_path, shuffled):
    lines = lanl(random_flows(DAY_3, 86_400)).splitlines(keepends=True)
    lines = list(np.random.default_rng(0).permutation(lines)) if shuffled else lines
    text = "".join(HEADER * (number % 50 == 0) + line for number, line in enumerate(lines))
    [day] = samples_of(save(tmp_path, "day", text)).values()
    assert len(day.values) == 86_400
