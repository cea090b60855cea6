from collections import Counter
from fractions import Fraction

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from dxq.errors import InputError
from dxq.sources.flows import tally
from dxq.sources.flows.tally import Tally
from tests.sources.flows.logs import DAY_3, busy, lanl, pieces_of, samples_of, save

MICRO = 10**6


def tallied(flows, spread):
    sums = Tally("file", spread)
    for part in (flows[:3], flows[3:]):
        sums.add(*np.array(part, np.int64).reshape(-1, 3).T.copy())
    return np.concatenate(sums.finish()).tolist()


def spread_volumes(flows):
    total, steps = Counter(), Counter()
    for second, _, size, step in tallied(flows, True):
        total[second], steps[second] = size, step
    level = 0
    for second in range(min(total), max(total) + 1):
        level += steps[second]
        total[second] += level
    assert level == 0
    return +total


def lists_of_flows(start, duration):
    return st.lists(st.tuples(start, duration, st.integers(0, 2**58)), min_size=1, max_size=20)


@given(lists_of_flows(st.integers(0, 9 * MICRO) | st.integers(0, 10**15), st.just(0)))
def test_sums_agree_with_a_counter(flows):
    counts, sizes = Counter(), Counter()
    for start, _, size in flows:
        counts[start // MICRO] += 1
        sizes[start // MICRO] += size
    assert tallied(flows, False) == [[at, counts[at], sizes[at], 0] for at in sorted(counts)]


@given(lists_of_flows(st.integers(0, 50), st.integers(0, 50)))
def test_whole_seconds_share_the_bytes_evenly(flows):
    expected = Counter()
    for start, duration, size in flows:
        each, extra = divmod(size, max(duration, 1))
        for offset in range(max(duration, 1)):
            expected[start + offset] += each + (offset < extra)
    assert spread_volumes([(t * MICRO, d * MICRO, size) for t, d, size in flows]) == +expected


@given(st.integers(0, 5 * MICRO), st.integers(1, 9 * MICRO), st.integers(0, 2**62))
def test_part_seconds_get_their_share_and_nothing_is_lost(start, duration, size):
    found = spread_volumes([(start, duration, size)])
    assert sum(found.values()) == size
    for second in range(16):
        overlap = min(start + duration, (second + 1) * MICRO) - max(start, second * MICRO)
        share = Fraction(max(overlap, 0) * size, duration)
        assert abs(found[second] - share) <= 3 + size * 1e-15


def test_bytes_are_carried_across_midnights(tmp_path):
    flows = [(DAY_3 + 86_000, 400 + 2 * 86_400, 3 * (400 + 2 * 86_400), 0), (DAY_3, 0, 5, 0)]
    path = save(tmp_path, "day", lanl(flows))
    days = samples_of(path, attribute="spread")
    assert {name: bool(day.skip) for name, day in days.items()} == {
        "day-03": False,
        "day-04": True,
        "day-05": True,
    }
    assert busy(*days.values()) == {DAY_3: 5} | dict.fromkeys(range(258_800, 432_000), 3)
    assert len(pieces_of([path], attribute="spread")["day-04"][0].arrays["second"]) == 0

    next_day = save(tmp_path, "next", lanl([(259_200, 0, 10, 0), (259_202, 0, 20, 0)]))
    day = samples_of(path, next_day, attribute="spread")["day-04"]
    assert (day.values.tolist(), day.skip) == ([13, 3, 23], "")


@pytest.mark.parametrize("duration", [401 * 86_400, 10**30, -1, "x"])
def test_an_absurd_duration_is_a_bad_row_only_where_it_is_used(tmp_path, duration):
    path = save(tmp_path, "day", lanl([(DAY_3, 1, 1, 1), (DAY_3, duration, 1, 1)]))
    assert busy(*samples_of(path).values()) == {DAY_3: 4}
    with pytest.raises(InputError, match=r"line 2: .* in column 'Duration'"):
        samples_of(path, attribute="spread")


def test_spread_bytes_that_overflow_are_refused(tmp_path):
    flows = [(DAY_3 + 10 - lead, 2 + lead // 3, 2**63 - 1, 0) for lead in (0, 1, 1)]
    with pytest.raises(InputError, match="overflow"):
        samples_of(save(tmp_path, "day", lanl(flows)), attribute="spread")


def test_settling_early_changes_nothing_and_is_limited(monkeypatch):
    flows = [(second * 40_000 * MICRO, 0, second) for second in (1, 2, 3, 3, 1, 9)]
    expected = tallied(flows, False)
    monkeypatch.setattr(tally, "_PENDING_ROWS", 1)
    assert tallied(flows, False) == expected
    monkeypatch.setattr(tally, "MAX_SECONDS", 3)
    with pytest.raises(InputError, match="more than 3 different seconds"):
        tallied(flows, False)


@given(lists_of_flows(st.integers(0, 4 * 86_400 * MICRO), st.integers(0, 3 * 86_400 * MICRO)))
def test_sheets_give_the_same_sums_as_sorting(flows):
    expected = tallied(flows, True)
    with pytest.MonkeyPatch.context() as patch:
        for name in ("_PENDING_ROWS", "_SHEET_ROWS", "_FLOWS_AT_ONCE", "_MAX_SHEETS"):
            patch.setattr(tally, name, 2)
        assert tallied(flows, True) == expected


def test_an_overflow_on_a_sheet_names_its_second(monkeypatch):
    monkeypatch.setattr(tally, "_PENDING_ROWS", 1)
    monkeypatch.setattr(tally, "_SHEET_ROWS", 1)
    with pytest.raises(InputError, match=r"time 7 .* overflow"):
        tallied([(second * MICRO, 0, 2**62) for second in (5, 6, 7, 7)], False)
