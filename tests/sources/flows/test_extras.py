"""Synthetic exports that were joined into one file, and logs that only look so."""

import gzip

import numpy as np
import pytest

from dxq.errors import InputError
from dxq.sources.flows import extras, reader
from tests.sources.flows import logs
from tests.sources.flows.logs import MAY_17, busy, random_flows, samples_of, save, volumes

FLOWS = random_flows(MAY_17, 600, count=2000)


def day_of(folder, text, **options):
    [day] = samples_of(save(folder, "log", text), **options).values()
    return day


@pytest.mark.parametrize("name", ["nfdump", "zeek", "zeek json", "argus", "bare vpc", "table"])
def test_overlapping_exports_are_flagged_when_joined_and_count_once_apart(tmp_path, name):
    write = logs.DATED[name]
    flows = sorted(FLOWS, key=lambda flow: flow[0] + flow[1])  # logged as they end
    parts = [write(flows[:1200]), write(flows[600:])]
    day = day_of(tmp_path, "".join(parts))
    assert day.attributes["rows"] == 2600
    assert "repeated_flows" in day.flags and "files of their own" in day.notes[-1]
    assert "repeated_flows" not in day_of(tmp_path, write(flows)).flags
    [day] = samples_of(*(save(tmp_path, f"{at}", text) for at, text in enumerate(parts))).values()
    assert "counted_once" in day.flags


def test_a_long_file_is_watched_by_few_marks_however_it_is_read(tmp_path, monkeypatch):
    flows = random_flows(MAY_17, 9000, count=20_000)
    text = logs.DATED["nfdump"](flows[:12_000] + flows[11_000:])
    monkeypatch.setattr(extras, "_MOST_MARKS", 200)
    assert "repeated_flows" in day_of(tmp_path, gzip.compress(text.encode())).flags
    monkeypatch.setattr(reader, "RANGE_BYTES", 100_000)
    assert "repeated_flows" in day_of(tmp_path, text, threads=2).flags


RANDOM = np.random.default_rng(3)
SCAN = [
    (MAY_17 + int(t), 0, int(RANDOM.choice([40, 44, 52])), 0) for t in RANDOM.integers(0, 9, 9000)
]
ALIKE = {
    "a scan": SCAN,
    "two sensors": FLOWS + random_flows(MAY_17, 600, count=2000, seed=1),
    "two pollers": [(MAY_17 + t, 0, 84, 0) for t in range(600)] * 2,
    "twins": [flow for flow in FLOWS for _ in "ab"],
    "an elephant": [*FLOWS, (MAY_17 + 599, 0, int(1.01 * sum(volumes(FLOWS).values())), 0)],
}


@pytest.mark.parametrize("name", ALIKE)
def test_flows_that_are_only_alike_all_count_in_one_reading(tmp_path, monkeypatch, name):
    monkeypatch.delattr(extras.Watch, "without_totals")
    day = day_of(tmp_path, logs.table(ALIKE[name]))
    assert busy(day) == volumes(ALIKE[name]) and "repeated_flows" not in day.flags


def with_total(flows):
    return (
        logs.table(flows) + f"Total,{logs.stamp(flows[-1][0])},0,{sum(volumes(flows).values())}\n"
    )


def test_each_joined_export_may_have_its_dated_total(tmp_path):
    day = day_of(tmp_path, with_total(FLOWS[:1200]) + with_total(FLOWS[1200:]))
    assert busy(day) == volumes(FLOWS) and "skipped a row of totals" in day.notes[-1]


def test_the_total_of_a_table_too_long_to_hold_is_named(tmp_path, monkeypatch):
    monkeypatch.setattr(extras, "MAX_HELD_FLOWS", 1000)
    with pytest.raises(InputError, match=f"{sum(volumes(FLOWS).values())} bytes is the total"):
        day_of(tmp_path, with_total(FLOWS))


@pytest.mark.parametrize("count", [1, 300, -1])
def test_a_host_named_total_has_flows(tmp_path, count):
    flows = sorted(FLOWS, key=lambda flow: -sum(flow[2:]))
    assert busy(day_of(tmp_path, logs.table(flows).replace("\na,", "\nTotal,", count))) == volumes(
        FLOWS
    )
