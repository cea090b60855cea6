from datetime import UTC, date, datetime, timedelta

import numpy as np
import pyarrow as pa
import pytest
from hypothesis import given
from hypothesis import strategies as st

from dxq.errors import Ambiguous, InputError
from dxq.sources.text.cells import Cells
from dxq.sources.text.times import TimeReader


def column(*values, name="when"):
    return Cells("f", name, pa.array(values), np.arange(len(values)) + 2)


def moments(times):
    return times.checked().astype("datetime64[us]").tolist()


@pytest.mark.parametrize(
    ("written", "expected", "zoned"),
    [
        ("2024-01-31", "2024-01-31", False),
        ("2024-01-31T13:05:09.123456789", "2024-01-31 13:05:09.123456", False),
        ("2024-01-31 13:05:09,5", "2024-01-31 13:05:09.5", False),
        ("2024-01-31T13:05:09Z", "2024-01-31 13:05:09", True),
        ("2024-01-31 13:05+05:30", "2024-01-31 07:35", True),
        ("2024-01-31 13:05:00 -0800", "2024-01-31 21:05", True),
        ("2024-01-31 13:05:00 UTC", "2024-01-31 13:05", True),
        ("2024-01-31 24:00", "2024-02-01", False),
        ("2024/01/31 13:05:09.25", "2024-01-31 13:05:09.25", False),
        ("20240131T130509Z", "2024-01-31 13:05:09", True),
        ("1/31/2024 12:05 AM", "2024-01-31 00:05", False),
        ("31/01/99 1:05 p.m.", "1999-01-31 13:05", False),
        ("01.02.2024", "2024-02-01", False),
        ("31-Jan-24", "2024-01-31", False),
        ("January 31st, 2024", "2024-01-31", False),
        ("3. März 2024", "2024-03-03", False),
        ("2024年1月31日", "2024-01-31", False),
        ("Wed, 31 Jan 2024 13:05:09 EST", "2024-01-31 18:05:09", True),
        ("Wed Jan 31 13:05:09 2024", "2024-01-31 13:05:09", False),
        ("31/Jan/2024:13:05:09 +0100", "2024-01-31 12:05:09", True),
        ("2024-03", "2024-03-01", False),
        ("Mar 2024", "2024-03-01", False),
        ("1987", "1987-01-01", False),
        ("198703", "1987-03-01", False),
        ("20240131", "2024-01-31", False),
        ("2024013113", "2024-01-31 13:00", False),
        ("20240131130509", "2024-01-31 13:05:09", False),
        ("1706706309.25", "2024-01-31 13:05:09.25", True),
        ("1706706309250", "2024-01-31 13:05:09.25", True),
        ("1706706309999999999", "2024-01-31 13:05:09.999999", True),
        (date(2024, 1, 31), "2024-01-31", False),
        (datetime(2024, 1, 31, 13, tzinfo=UTC), "2024-01-31 13:00", True),
    ],
)
@pytest.mark.parametrize("with_gap", [False, True])
def test_spellings(written, expected, zoned, with_gap):
    gap = ["NA" if isinstance(written, str) else None] * with_gap
    times = TimeReader(coarse=True).read(column(written, *gap))
    assert (moments(times)[0], times.zoned[0]) == (datetime.fromisoformat(expected), zoned)
    assert times.missing.tolist() == [False] + [True] * with_gap


@given(
    st.lists(st.integers(0, 4 * 10**9), min_size=1, max_size=10),
    st.sampled_from(["%Y-%m-%d", "%Y/%m/%d", "%d/%m/%Y", "%m/%d/%Y", "%d %b %Y", "%A, %B %d, %Y"]),
    st.sampled_from([" %H:%M:%S", " %I:%M:%S %p"]),
)
def test_formatted_times_come_back(seconds, day, clock):
    times = [datetime(1900, 1, 31) + timedelta(seconds=s) for s in (0, *seconds)]
    assert moments(TimeReader().read(column(*(t.strftime(day + clock) for t in times)))) == times


def test_an_open_date_order_is_settled_by_the_option_or_a_later_batch():
    unclear, reader = column("01/01/2024", "01/02/2024"), TimeReader()
    with pytest.raises(Ambiguous, match=r"line 3: '01/02/2024' .* --date-order dmy .* mdy"):
        reader.read(unclear)
    assert moments(TimeReader("dmy").read(unclear))[1] == datetime(2024, 2, 1)
    reader.read(column("01/13/2024"))
    assert moments(reader.read(unclear))[1] == datetime(2024, 1, 2)


def test_a_short_year_with_dashes_may_come_first():
    with pytest.raises(Ambiguous, match="--date-order ymd"):
        TimeReader().read(column("24-01-31"))


@pytest.mark.parametrize(
    ("good", "bad"),
    [
        ("2024-01-31", "2023-02-29"),
        ("2024-01-31", "2024-01-31 25:00"),
        ("2024-01-31", "2024-01-31 10:00+99:00"),
        ("2024-01-31", "yesterday"),
        ("31/01/2024", "01/30/2024"),
        ("20240131", "20241301"),
        ("1706706309", "1706706309000000"),
        ("1706706309", "0x10"),
        ("1706706309", "inf"),
    ],
)
def test_a_bad_time_is_named_with_its_line(good, bad):
    reader = TimeReader()
    reader.read(column(good))
    with pytest.raises(InputError, match=r"line 3: .* is not a"):
        reader.read(column(good, bad)).checked()


def test_a_stored_time_past_the_calendar_does_not_wrap_around():
    stamps = Cells("f", "when", pa.array([0, 2**62], pa.timestamp("ms")), np.arange(2))
    assert TimeReader().read(stamps).bad.tolist() == [False, True]


def test_the_name_tells_spreadsheet_dates_from_plain_numbers():
    dates, counts = TimeReader(), TimeReader()
    assert moments(dates.read(column("45322.5", name="Date"))) == [datetime(2024, 1, 31, 12)]
    assert counts.read(column("45322.5")).values.tolist() == [45_322_500_000]
    assert dates.dated and not counts.dated
