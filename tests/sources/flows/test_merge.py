import bz2
import re

import pytest

from dxq.errors import InputError
from dxq.settings.flows import FlowOptions
from dxq.sources.base import InputFile
from dxq.sources.flows.source import FlowSource
from tests.sources.flows import logs
from tests.sources.flows.logs import (
    MAY_17,
    busy,
    content,
    random_flows,
    samples_of,
    save,
    stored,
    volumes,
)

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
    doubt = ("overlapping_files",) * night.startswith("another sensor")
    assert (busy(day), day.flags) == (volumes(expected), ("partial_day", *doubt))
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


def file_of(path):
    return InputFile(str(path), path.stat().st_size)


@pytest.mark.parametrize("fixed", [[(t, d, a // 9, b // 9) for t, d, a, b in FIRST], FIRST[1:]])
def test_a_log_replaced_under_another_name_is_flagged_until_settled(tmp_path, fixed):
    merge = FlowSource(FlowOptions()).merge
    old, new, later = saved(tmp_path, {"old": FIRST, "fixed": fixed, "later": SECOND})
    day = merge(DAY, logs.pieces_of([new])[DAY], samples_of(old)[DAY].keep)
    for night in (day, merge(DAY, logs.pieces_of([later])[DAY], day.keep)):
        assert "overlapping_files" in night.flags
        assert re.search(r"fixed overlaps \S+/old,.*--force", night.notes[-1])
    assert "overlapping_files" not in merge(DAY, logs.pieces_of([old, new])[DAY], day.keep).flags


def test_a_stored_series_and_raw_logs_of_its_day_get_one_bucket_size(tmp_path):
    a, b, later = saved(tmp_path, {"a": FIRST, "b": OTHER_SENSOR, "later": SECOND})
    day = samples_of(stored(tmp_path, DAY, samples_of(a, b, bin=300)[DAY]), a, later)[DAY]
    expected = samples_of(a, b, later, bin=300)[DAY]
    assert (busy(day), day.attributes) == (busy(expected), expected.attributes)
    assert "buckets of 300 s" in day.notes[-1]


THIRD = random_flows(MAY_17 + 9_000, 3600, seed=3)


@pytest.mark.parametrize("options", [{}, {"bin": 300}, {"attribute": "spread"}])
@pytest.mark.parametrize("told", [True, False])
@pytest.mark.parametrize("left", ["", "a", "b", "ac", "abc"])
def test_a_recovered_day_equals_a_calm_one_then_and_later(tmp_path, left, told, options):
    source = FlowSource(FlowOptions(**options))
    paths = saved(tmp_path, {"a": FIRST, "b": OTHER_SENSOR, "c": SECOND, "new": THIRD})
    pieces = {path.name: logs.pieces_of([path], **options)[DAY][0] for path in paths}
    before = source.merge(DAY, [pieces[name] for name in "abc"], [])
    present = [pieces[name] for name in left]
    earlier = source.recover(file_of(stored(tmp_path, DAY, before)), present * told)
    assert (earlier == []) == (told and left == "abc")
    calm = before.keep
    for now in ([*present, pieces["new"]], [pieces["new"]], [pieces["b"]], []):
        day, expected = source.merge(DAY, now, earlier), source.merge(DAY, now, calm)
        assert content(day) == content(expected)
        earlier, calm = day.keep, expected.keep


def test_a_log_may_have_grown_since_the_series_that_is_recovered(tmp_path):
    source = FlowSource(FlowOptions())
    before = samples_of(*saved(tmp_path, {"gone": FIRST, "log": SECOND[:5]}))[DAY]
    earlier = source.recover(file_of(stored(tmp_path, DAY, before)), [])
    day = source.merge(DAY, logs.pieces_of(saved(tmp_path, {"log": SECOND}))[DAY], earlier)
    assert content(day) == content(samples_of(tmp_path / "gone", tmp_path / "log")[DAY])


@pytest.mark.parametrize(("left", "doubt"), [("abc", False), ("c", False), ("a", True)])
def test_a_series_that_names_no_logs_is_recovered_too(tmp_path, left, doubt):
    source = FlowSource(FlowOptions())
    before = samples_of(*saved(tmp_path, {"a": FIRST, "b": OTHER_SENSOR, "c": SECOND}))[DAY]
    for added in ("logs", "lost", "resolution"):
        del before.series_facts[added]
    earlier = source.recover(file_of(stored(tmp_path, DAY, before)), [])
    day = source.merge(DAY, logs.pieces_of([tmp_path / name for name in left])[DAY], earlier)
    assert (busy(day), day.attributes) == (busy(before), before.attributes)
    assert ("overlapping_files" in day.flags) == doubt
