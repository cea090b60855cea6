import random
from datetime import datetime
from zoneinfo import ZoneInfo

import pytest

from dxq.errors import InputError
from tests.sources.flows import logs
from tests.sources.flows.logs import DAY_3, MAY_17, busy, random_flows, samples_of, save, volumes

BERLIN = ZoneInfo("Europe/Berlin")
AUTUMN = int(datetime(2024, 10, 27, tzinfo=BERLIN).timestamp())


@pytest.mark.parametrize(
    ("zone", "date", "hours"),
    [
        ("Europe/Berlin", "2024-03-31", 23),
        ("Europe/Berlin", "2024-10-27", 25),
        ("America/Santiago", "2024-09-08", 23),  # has no midnight
        ("America/Havana", "2024-11-03", 25),  # has two
        ("Australia/Lord_Howe", "2024-04-07", 24.5),
        ("Asia/Kathmandu", "2024-05-17", 24),
    ],
)
@pytest.mark.parametrize("local", [False, True])
def test_a_day_is_as_long_as_its_zone_makes_it(tmp_path, zone, date, hours, local):
    noon = int(datetime.fromisoformat(f"{date} 12:00").replace(tzinfo=ZoneInfo(zone)).timestamp())
    flows = random_flows(noon - 60_000, 120_000, count=1_500)
    text = logs.nfdump(flows, ZoneInfo(zone)) if local else logs.zeek(flows)
    days = samples_of(save(tmp_path, "log", text), timezone=zone)
    assert len(days[date].values) == days[date].per_period == hours * 3600
    assert days[date].flags == (("repeated_hour",) if local and hours > 24 else ())
    assert busy(*days.values()) == volumes(flows)


def test_a_log_that_begins_in_the_second_pass_of_an_hour(tmp_path):
    flows = random_flows(AUTUMN + 3 * 3600 + 600, 7_000)
    path = save(tmp_path, "log", logs.nfdump(flows, BERLIN))
    assert busy(*samples_of(path, timezone="Europe/Berlin").values()) == volumes(flows)


def test_the_files_clock_may_differ_from_the_days(tmp_path):
    flows = random_flows(int(datetime(2024, 3, 31, 4, tzinfo=BERLIN).timestamp()), 100)
    path = save(tmp_path, "log", logs.nfdump(flows))
    with pytest.raises(InputError, match=r"line 2: clocks .* skipped.*--file-timezone"):
        samples_of(path, timezone="Europe/Berlin")
    days = samples_of(path, timezone="Europe/Berlin", file_timezone="UTC")
    assert busy(days["2024-03-31"]) == volumes(flows)


def test_buckets_start_at_local_midnight(tmp_path):
    flows = random_flows(AUTUMN, 90_000)
    path = save(tmp_path, "log", logs.zeek(flows))
    [day] = samples_of(path, timezone="Europe/Berlin", bin=7200).values()
    assert busy(day) == volumes((t - (t - AUTUMN) % 7200, *rest) for t, *rest in flows)
    assert (day.steps().tolist(), day.per_period) == (list(range(13)), 12.5)
    assert day.attributes["bin_seconds"] == 7200


def test_a_gap_between_logs_is_missing_time_even_when_they_are_joined(tmp_path):
    hours = [logs.zeek(random_flows(MAY_17 + 3600 * hour, 3600, seed=hour)) for hour in (0, 1, 3)]
    apart = [save(tmp_path, f"conn.{at}.log", text) for at, text in enumerate(hours)]
    for paths in (apart, [save(tmp_path, "joined", "".join(hours))]):
        [day] = samples_of(*paths).values()
        assert day.steps().tolist() == [*range(7200), *range(10_800, 14_400)]


def test_long_flows_that_are_logged_late_do_not_fill_a_gap(tmp_path):
    flows = random_flows(MAY_17 + 36_000, 3600, count=2_000)
    strays = [(MAY_17 - 5_000, 41_000, 7, 0), (MAY_17 + 20_000, 16_500, 9, 0)]
    days = samples_of(save(tmp_path, "log", logs.zeek([strays[0], *flows, strays[1]])))
    assert busy(*days.values()) == volumes(flows + strays)
    assert [len(day.values) for day in days.values()] == [1, 3601]


def test_a_silence_within_a_log_is_zeros(tmp_path):
    flows = [(MAY_17, 0, 1, 1), *random_flows(MAY_17 + 9_000, 500), (MAY_17 + 20_000, 0, 1, 1)]
    [day] = samples_of(save(tmp_path, "log", logs.zeek(flows))).values()
    assert len(day.values) == 20_001


def test_a_wild_time_makes_one_small_day(tmp_path):
    flows = [*random_flows(DAY_3, 500), (DAY_3 + 500 * 86_400, 0, 1, 1)]
    days = samples_of(save(tmp_path, "log", logs.lanl(flows)))
    assert {name: len(day.values) for name, day in days.items()} == {"day-03": 500, "day-503": 1}


def test_too_many_days_are_refused(tmp_path):
    flows = [(MAY_17 + day * 86_400, 0, 1, 1) for day in range(4_001)]
    with pytest.raises(InputError, match="more than 4,000 days"):
        samples_of(save(tmp_path, "log", logs.zeek(flows)))


NIGHT = [(MAY_17 + 900 * step, 7_000, 5, 0) for step in range(8)]
NIGHT_AND_DAY = NIGHT + random_flows(MAY_17 + 7_200, 3600, count=2_000)
ORDERS = {
    "sorted": list,
    "reversed": lambda flows: flows[::-1],
    "shuffled": lambda flows: random.Random(0).sample(flows, len(flows)),
}


@pytest.mark.parametrize("order", ORDERS)
def test_a_quiet_start_is_zeros_in_any_order(tmp_path, order):
    [day] = samples_of(save(tmp_path, "log", logs.zeek(ORDERS[order](NIGHT_AND_DAY)))).values()
    assert len(day.values) == 10_800


@pytest.mark.parametrize("order", ORDERS)
@pytest.mark.parametrize("places", [(0, 1, 2), (2, 0, 1)])
def test_joined_logs_observe_what_they_do_apart(tmp_path, order, places):
    hours = [random_flows(MAY_17 + 3600 * hour, 3600, seed=hour) for hour in (0, 1, 3)]
    text = "".join(logs.zeek(ORDERS[order](hours[place])) for place in places)
    [day] = samples_of(save(tmp_path, "joined", text)).values()
    assert day.steps().tolist() == [*range(7200), *range(10_800, 14_400)]


def test_long_flows_beside_a_repeated_header_move_no_gap(tmp_path):
    first, second = (random_flows(MAY_17 + 3600 * hour, 3600, 2_000, hour) for hour in (0, 3))
    text = logs.zeek([*first, (MAY_17 + 9, 3_590, 1, 1)])
    text += logs.zeek([second[0], (MAY_17 + 50, 10_750, 1, 1), *second[1:]])
    [day] = samples_of(save(tmp_path, "joined", text)).values()
    assert day.steps().tolist() == [*range(3600), *range(10_800, 14_400)]
