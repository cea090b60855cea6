import bz2
import json

import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from dxq.errors import InputError
from dxq.settings.flows import FlowOptions
from dxq.sources.flows.source import FlowSource
from tests.sources.flows import logs
from tests.sources.flows.logs import MAY_17, busy, content, random_flows, samples_of, save, volumes

DAY = "2024-05-17"
FIRST, SECOND = (random_flows(MAY_17 + 3600 * hour, 3600, seed=hour) for hour in (0, 1))
OTHER_SENSOR = random_flows(MAY_17, 3600, seed=7)
LATE = [*random_flows(MAY_17 + 86_400, 3600), (MAY_17 + 100, 87_000, 5, 0)]
CORRECTED = [(t, d, a + 1, b) for t, d, a, b in FIRST]


def saved(folder, files):
    return [save(folder, name, logs.zeek(flows)) for name, flows in files.items()]


@pytest.mark.parametrize("attribute", ["start", "spread"])
@pytest.mark.parametrize(
    "again",
    [
        lambda flows: bz2.compress(logs.zeek(flows).encode()),
        lambda flows: logs.zeek(flows[:1]),
        lambda flows: logs.zeek(flows[:200]),
        lambda flows: logs.nfdump(flows[::-1]),
    ],
    ids=["packed", "just begun", "shorter", "converted"],
)
def test_the_same_flows_are_counted_once(tmp_path, again, attribute):
    flows = [*FIRST, (MAY_17 + 3599, 90_000, 10**9, 0)]
    [path] = saved(tmp_path, {"log": flows})
    once = samples_of(path, attribute=attribute)
    twice = samples_of(path, save(tmp_path, "again", again(flows)), attribute=attribute)
    assert busy(*twice.values()) == busy(*once.values())
    assert twice[DAY].attributes == once[DAY].attributes
    assert "counted_once" in twice[DAY].flags
    assert "again" in "; ".join(twice[DAY].notes)


@pytest.mark.parametrize(
    "files",
    [
        {"joined": FIRST + SECOND, "0": FIRST, "1": SECOND},
        {"early": FIRST + SECOND[:100], "late": FIRST[200:] + SECOND},
    ],
)
def test_exports_that_overlap_are_counted_once(tmp_path, files):
    day = samples_of(*saved(tmp_path, files))[DAY]
    assert (busy(day), day.attributes["rows"]) == (volumes(FIRST + SECOND), 600)
    assert "counted once" in "; ".join(day.notes)


def test_sensors_add_up_even_if_their_traffic_is_alike(tmp_path):
    day = samples_of(*saved(tmp_path, {"a": FIRST, "b": OTHER_SENSOR}))[DAY]
    assert (busy(day), day.flags) == (volumes(FIRST + OTHER_SENSOR), ("partial_day",))
    steady = logs.zeek([(MAY_17 + second, 0, 100, 0) for second in range(500)])
    paths = [save(tmp_path, host, steady.replace("10.0.0.1", host)) for host in "cd"]
    assert samples_of(*paths)[DAY].values.tolist() == [200] * 500


NIGHTS = {
    "deleted": ({"0": FIRST}, {"1": SECOND}, FIRST + SECOND),
    "renamed": ({"conn.log": FIRST}, {"conn.0.log": FIRST}, FIRST),
    "name reused": ({"conn.log": FIRST}, {"conn.log": SECOND}, FIRST + SECOND),
    "grown": ({"conn.log": FIRST[:3]}, {"conn.log": FIRST}, FIRST),
    "grown and renamed": ({"conn.log": FIRST[:3]}, {"conn.0.log": FIRST}, FIRST),
    "corrected": ({"0": FIRST}, {"0": CORRECTED}, CORRECTED),
    "corrected to fewer": ({"0": FIRST}, {"0": FIRST[:20]}, FIRST[:20]),
    "corrected and packed": ({"0": FIRST}, {"0.gz": OTHER_SENSOR}, OTHER_SENSOR),
    "corrected elsewhere": ({"0": FIRST}, {"fixed/0": CORRECTED}, CORRECTED),
    "another sensor": ({"a": FIRST}, {"b": OTHER_SENSOR}, FIRST + OTHER_SENSOR),
    "another sensor's folder": ({"a/0": FIRST}, {"b/0": OTHER_SENSOR}, FIRST + OTHER_SENSOR),
    "late flows": ({"0": FIRST}, {"next day": LATE}, FIRST + LATE[-1:]),
    "one sensor's log deleted": (
        {"a": FIRST, "b": OTHER_SENSOR},
        {"b": OTHER_SENSOR},
        FIRST + OTHER_SENSOR,
    ),
    "a copy deleted": ({"a": FIRST, "b": FIRST}, {"b": FIRST}, FIRST),
}


@pytest.mark.parametrize("night", NIGHTS)
def test_a_later_run_keeps_what_no_file_replaces(tmp_path, night):
    before, now, expected = NIGHTS[night]
    merge = FlowSource(FlowOptions()).merge
    earlier = samples_of(*saved(tmp_path, before))[DAY].keep
    pieces = logs.pieces_of(saved(tmp_path, now))[DAY]
    day = merge(DAY, pieces, earlier)
    assert (busy(day), day.flags) == (volumes(expected), ("partial_day",))
    assert ("of an earlier run" in "; ".join(day.notes)) == (night == "corrected elsewhere")
    assert content(merge(DAY, pieces, day.keep)) == content(day)
    assert content(merge(DAY, [], day.keep)) == content(day)


def test_a_lanl_day_of_the_same_name_replaces_the_earlier_one(tmp_path):
    old, new = (random_flows(logs.DAY_3, 86_400, seed=seed) for seed in (0, 1))
    earlier = samples_of(save(tmp_path, "a/netflow_day-03.bz2", logs.lanl(old)))["day-03"].keep
    pieces = logs.pieces_of([save(tmp_path, "b/netflow_day-03", logs.lanl(new))])["day-03"]
    day = FlowSource(FlowOptions()).merge("day-03", pieces, earlier)
    assert busy(day) == volumes(new)
    assert day.notes == ("b/netflow_day-03 replaces the a/netflow_day-03.bz2 of an earlier run",)


def stored(folder, unit, sample):
    table = pa.table({"unit": [unit] * len(sample.series["second"]), **sample.series})
    facts = {b"dxq.series": json.dumps(sample.series_facts)}
    pq.write_table(table.replace_schema_metadata(facts), folder / f"{unit}.parquet")
    return folder / f"{unit}.parquet"


@pytest.mark.parametrize(
    "options", [{}, {"attribute": "spread"}, {"bin": 60, "timezone": "America/New_York"}]
)
def test_a_stored_series_gives_the_same_sample(tmp_path, options):
    paths = saved(
        tmp_path, {"a": FIRST, "copy": FIRST, "b": [*LATE[:-1], (LATE[0][0], 10**5, 9**9, 0)]}
    )
    paths.append(save(tmp_path, "bad", logs.zeek(SECOND[50:]) + "junk\n"))
    for unit, day in samples_of(*paths, on_bad_rows="skip", **options).items():
        for given in ({}, options):
            assert content(samples_of(stored(tmp_path, unit, day), **given)[unit]) == content(day)


def test_a_stored_series_takes_wider_buckets_and_refuses_what_it_cannot_give(tmp_path):
    [log] = saved(tmp_path, {"log": FIRST})
    path = stored(tmp_path, DAY, samples_of(log, bin=10)[DAY])
    assert content(samples_of(path, bin=60)[DAY]) == content(samples_of(log, bin=60)[DAY])
    for option, value in {"bin": 15, "attribute": "spread", "timezone": "Asia/Tokyo"}.items():
        with pytest.raises(InputError, match=f"--{option}"):
            samples_of(path, **{option: value})


@pytest.mark.parametrize("bin", [1, 60])
def test_a_stored_series_beside_its_log_is_counted_once(tmp_path, bin):
    [log] = saved(tmp_path, {"log": FIRST})
    day = samples_of(log, bin=bin)[DAY]
    both = samples_of(log, stored(tmp_path, DAY, day), bin=bin)[DAY]
    assert (busy(both), both.attributes) == (busy(day), day.attributes)


def test_an_edited_series_is_refused(tmp_path):
    day = samples_of(*saved(tmp_path, {"log": FIRST}))[DAY]
    day.series["second"][-1] += 86_400
    with pytest.raises(InputError, match="not those of one day"):
        samples_of(stored(tmp_path, DAY, day))


def counter(every):
    """A link's bytes in each second: it is idle in most, and in the first."""
    return [(MAY_17 + at, 0, at * every * (at % every == 0), 0) for at in range(600)]


def test_counters_of_idle_links_are_not_copies(tmp_path):
    paths = [save(tmp_path, f"{n}/link.csv", logs.table(counter(n))) for n in (7, 11)]
    expected = {at: size for at, size in volumes(counter(7) + counter(11)).items() if size}
    assert busy(samples_of(*paths)[DAY]) == expected
    earlier, pieces = samples_of(paths[0])[DAY].keep, logs.pieces_of(paths[1:])[DAY]
    assert busy(FlowSource(FlowOptions()).merge(DAY, pieces, earlier)) == expected


def test_quiet_sensors_that_share_a_few_flows_add_up(tmp_path):
    a, b = (random_flows(MAY_17 + seed, 80_000, seed=seed) for seed in (1, 2))
    b = sorted(b + a[5::20])
    day = samples_of(*saved(tmp_path, {"a": a, "b": b}))[DAY]
    assert (busy(day), day.flags) == (volumes(a + b), ("partial_day",))


def test_a_log_that_was_cut_in_its_last_field_is_still_a_copy(tmp_path):
    text = logs.table(FIRST[:8])
    day = samples_of(save(tmp_path, "a", text[:-3]), save(tmp_path, "b", text))[DAY]
    assert busy(day) == volumes(FIRST[:8])


def test_an_overlap_is_found_beside_another_sensor(tmp_path):
    other = random_flows(MAY_17, 7200, count=20_000, seed=9)
    files = {"joined": FIRST + SECOND, "0": FIRST, "1": SECOND, "other": other}
    day = samples_of(*saved(tmp_path, files))[DAY]
    assert (busy(day), day.attributes["rows"]) == (volumes(FIRST + SECOND + other), 20_600)
