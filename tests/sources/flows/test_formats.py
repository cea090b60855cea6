import gzip
import re

import pandas as pd
import pytest
from pydantic import ValidationError

from dxq.errors import Ambiguous, InputError, NotData
from dxq.settings.flows import FlowOptions
from tests.sources.flows import logs
from tests.sources.flows.logs import MAY_17, busy, random_flows, samples_of, save, volumes

FLOWS = random_flows(MAY_17 + 86_000, 800)
each_format = pytest.mark.parametrize("write", logs.DATED.values(), ids=logs.DATED)


@each_format
def test_each_format_is_recognised_and_cut_at_midnight(tmp_path, write):
    days = samples_of(save(tmp_path, "log", write(FLOWS)))
    assert {name: len(day.values) for name, day in days.items()} == {
        "2024-05-17": 400,
        "2024-05-18": 400,
    }
    assert busy(*days.values()) == volumes(FLOWS)
    assert sum(day.attributes["rows"] for day in days.values()) == len(FLOWS)


@each_format
def test_each_format_gives_its_durations(tmp_path, write):
    expected = samples_of(save(tmp_path, "lanl", logs.lanl(FLOWS)), attribute="spread")
    found = samples_of(save(tmp_path, "log", write(FLOWS)), attribute="spread")
    assert busy(*found.values()) == busy(*expected.values()) != volumes(FLOWS)


def quoted(text):
    return re.sub(r"[^,\n]+", r'"\g<0>"', text)


SAVED = {
    "mark": lambda text: text.encode("utf-8-sig"),
    "utf-16": lambda text: text.encode("utf-16"),
    "latin-1": lambda text: text.replace("10.0.0.1", "hôte").encode("latin-1"),
    "crlf": lambda text: text.replace("\n", "\r\n"),
    "semicolons": lambda text: text.replace(",", ";").replace(".000", ",000"),
    "tabs": lambda text: text.replace(",", "\t"),
    "padded": lambda text: text.replace(",", ", "),
    "quoted": quoted,
    "upper case": str.upper,
    "title": lambda text: "Time and bytes of May\n\n" + text,
    "empty rows": lambda text: text.replace("\n", "\n\n,,,\n", 9),
    "no last newline": str.rstrip,
    "trailing delimiters": lambda text: text.replace("\n", ",\n"),
    "reversed": lambda text: "\n".join([text.split("\n")[0], *text.split("\n")[:0:-1]]),
    "gzip": lambda text: gzip.compress(text.encode()),
}


@pytest.mark.parametrize("change", SAVED.values(), ids=SAVED)
@pytest.mark.parametrize("write", [logs.new_nfdump, logs.table])
def test_a_file_as_people_save_it_gives_the_same_days(tmp_path, write, change):
    days = samples_of(save(tmp_path, "log", change(write(FLOWS))))
    assert busy(*days.values()) == volumes(FLOWS)
    assert [len(day.values) for day in days.values()] == [400, 400]


def test_lanl_2015_holds_many_days_and_missing_values(tmp_path):
    flows = random_flows(1, 2 * 86_400)
    days = samples_of(save(tmp_path, "flows.txt", logs.lanl2015(flows) + "9,0,C1,?,C2,?,6,?,?\n"))
    assert {name: len(day.values) for name, day in days.items()} == {
        "day-01": 86_399,
        "day-02": 86_400,
        "day-03": 1,
    }
    assert busy(*days.values()) == volumes(flows)
    assert sum(day.attributes["missing_rows"] for day in days.values()) == 1


def test_vpc_rows_without_data_are_counted(tmp_path):
    idle = f"2 123456789010 eni-12 - - - - - - - {MAY_17} {MAY_17 + 60} - NODATA\n"
    text = logs.vpc(FLOWS[:50]) + idle + idle.replace("NODATA", "SKIPDATA")
    [day] = samples_of(save(tmp_path, "log", text)).values()
    assert (busy(day), day.attributes["missing_rows"]) == (volumes(FLOWS[:50]), 2)


def test_joined_zeek_logs_may_change_their_fields(tmp_path):
    later = f"#separator \\x09\n#fields\tresp_ip_bytes\torig_ip_bytes\tts\n5\t6\t{MAY_17}.5\n"
    days = samples_of(save(tmp_path, "conn.log", logs.zeek(FLOWS) + later))
    assert busy(*days.values()) == volumes(FLOWS) | {MAY_17: 11}


def test_columns_are_named_or_numbered(tmp_path):
    rows = "".join(f"x,{b},{t},{a}\n" for t, _, a, b in FLOWS)
    named = save(tmp_path, "named", "who,down,when,up\n" + rows)
    days = samples_of(named, time_column="When", bytes_column="up,down")
    assert busy(*days.values()) == volumes(FLOWS)
    days = samples_of(save(tmp_path, "bare", rows), time_column="3", bytes_column="2,4")
    assert busy(*days.values()) == volumes(FLOWS)


def test_format_overrules_the_content(tmp_path):
    path = save(tmp_path, "log", "7,0,1,2,3,4,6,3,99\n")
    with pytest.raises(InputError, match="give --format"):
        samples_of(path)
    assert busy(samples_of(path, format="lanl2015")["day-01"]) == {7: 99}


def test_thousands_separators_are_read_or_asked_about(tmp_path):
    [day] = samples_of(save(tmp_path, "a", f'time,bytes\n{MAY_17},"12,000"\n{MAY_17},5\n')).values()
    assert busy(day) == {MAY_17: 12_005}
    assert "--decimal" in "; ".join(day.notes)
    path = save(tmp_path, "b", f"time;bytes\n{MAY_17};12.000\n{MAY_17};5\n")
    with pytest.raises(Ambiguous, match=r"line 2.*--decimal"):
        samples_of(path)
    assert busy(*samples_of(path, decimal="comma").values()) == {MAY_17: 12_005}


@pytest.mark.parametrize(("time", "decimal"), [("172,800", "point"), ("172.800", "comma")])
def test_a_thousands_separator_in_a_time_is_not_taken_for_a_fraction(tmp_path, time, decimal):
    path = save(tmp_path, "log", f"time;bytes\n{time};5\n")
    with pytest.raises(Ambiguous, match=r"line 2.*--decimal"):
        samples_of(path)
    assert busy(*samples_of(path, decimal=decimal).values()) == {172_800: 5}


@pytest.mark.parametrize("time", ["1715904000,5", "1.715.904.000", "1,715,904,000.5"])
def test_a_time_that_shows_its_decimal_mark_needs_no_option(tmp_path, time):
    path = save(tmp_path, "log", f"time;bytes\n{time};5\n")
    assert busy(*samples_of(path).values()) == {MAY_17: 5}


def test_the_order_of_day_and_month_is_asked_about(tmp_path):
    path = save(tmp_path, "log", "time,bytes\n01/02/2024 10:00:00,5\n")
    with pytest.raises(Ambiguous, match=r"line 2.*--date-order"):
        samples_of(path)
    assert list(samples_of(path, date_order="dmy")) == ["2024-02-01"]
    assert list(samples_of(path, date_order="mdy")) == ["2024-01-02"]


@pytest.mark.parametrize(
    ("text", "kind", "message"),
    [
        ("", NotData, "empty"),
        ("when,size\n1,2\n", InputError, "--time-column; there are 'when', 'size'"),
        ("time,bytes,octets\n1,2,3\n", Ambiguous, "--bytes-column bytes or octets"),
        ("StartTime,Proto,TotBytes\n15:28:45.25,udp,142\n", InputError, "line 2.*no date.*ra -u"),
        (b"\x0c\xa5\x02\x00", InputError, "nfdump -r"),
        ("[\n{\n", InputError, "one record to a line"),
        (logs.zeek([]), NotData, "no flows"),
        (logs.nfdump([]).replace("Summary", "No matching flows\nSummary"), NotData, "no flows"),
        ("#separator \\x09\n#fields\tts\tuid\tquery\n1.5\tC\tx\n", NotData, "not of connections"),
    ],
)
def test_what_cannot_be_read_says_why(tmp_path, text, kind, message):
    with pytest.raises(InputError, match=message) as raised:
        samples_of(save(tmp_path, "log", text))
    assert raised.type is kind


@pytest.mark.parametrize("name", ["netflow_day-03", "conn.log.gz"])
def test_an_empty_download_fails(tmp_path, name):
    with pytest.raises(InputError, match=r"empty\. Copy or download") as raised:
        samples_of(save(tmp_path, name, ""))
    assert raised.type is InputError


TIMES = {
    "integers": lambda t: t,
    "floats": lambda t: t + 0.25,
    "float milliseconds": lambda t: t * 1000 + 0.5,
    "naive": lambda t: pd.to_datetime(t, unit="s"),
    "zoned": lambda t: pd.to_datetime(t * 10**9, utc=True).dt.tz_convert("Asia/Tokyo"),
    "text": lambda t: t.map(logs.stamp),
}


@pytest.mark.parametrize("time", TIMES.values(), ids=TIMES)
def test_parquet_times_of_any_type(tmp_path, time):
    frame = pd.DataFrame(FLOWS, columns=["start", "duration", "src_bytes", "dst_bytes"])
    frame["start"], frame["dst_bytes"] = time(frame["start"]), frame["dst_bytes"].astype(float)
    frame.assign(tags=[[1]] * len(frame)).to_parquet(tmp_path / "log")
    assert busy(*samples_of(tmp_path / "log").values()) == volumes(FLOWS)


def test_parquet_errors_name_the_row_or_the_damage(tmp_path):
    pd.DataFrame({"time": [MAY_17] * 3, "bytes": [1, None, -3]}).to_parquet(tmp_path / "log")
    with pytest.raises(InputError, match="row 3: '-3' in column 'bytes'"):
        samples_of(tmp_path / "log")
    with pytest.raises(InputError, match="cut: corrupted Parquet"):
        samples_of(save(tmp_path, "cut", (tmp_path / "log").read_bytes()[:-20]))


@pytest.mark.parametrize(
    "options", [{"bin": 7}, {"bin": 0}, {"timezone": "../x"}, {"bytes_column": "a,b,c"}]
)
def test_impossible_options_are_refused(options):
    with pytest.raises(ValidationError):
        FlowOptions(**options)
