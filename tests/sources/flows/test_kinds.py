"""What lies beside the flows in real logs and exports. All data are synthetic, or shared cases."""

import json
from contextlib import suppress
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from dxq.errors import InputError, NotData
from dxq.settings.flows import FlowOptions
from dxq.sources.flows import reader
from dxq.sources.flows.source import FlowSource
from dxq.sources.text import decoding
from tests.sources.flows import logs
from tests.sources.flows.logs import (
    MAY_17,
    busy,
    random_flows,
    samples_of,
    save,
    stored,
    volumes,
    vpc_window,
)

DAY = "2024-05-17"
FLOWS = random_flows(MAY_17, 600, count=120)


def day_of(*paths, **options):
    """The one day of these files, without those that hold no flows."""
    readable = []
    for path in paths:
        with suppress(NotData):
            readable += [path] * bool(logs.pieces_of([path], **options))
    [day] = samples_of(*readable, **options).values()
    return day


@pytest.mark.parametrize(
    ("name", "size", "total", "missing", "remark"),
    [
        ("zeek-files-log", 3598, 30_521_908, 0, ""),
        ("zeek-conn-summary", 3598, 30_521_908, 0, ""),
        ("nfdump175-biflow.csv", 900, 52_800, 0, "-o 'csv:%ts,%td,%ibyt,%obyt'"),
        ("nfdump175-no-start.csv", 448, 26_312, 1, ""),
        ("nfdump175.ndjson.gz", 900, 2_339_443, 0, ""),
        ("vpc-nodata-files", 3600, 12_514_533, 45, "--bin 60"),
        ("vpc-skipdata", 600, 7_896_195, 1, "300 s are left out"),
        ("flows-newline.csv", 710, 5_072_680, 0, ""),
        ("flows-total.csv", 710, 5_072_680, 0, "Total"),
    ],
)
def test_the_shared_cases(shared, name, size, total, missing, remark):
    path = shared / "cases/flows" / name
    day = day_of(*(path.iterdir() if path.is_dir() else [path]))
    assert (len(day.values), day.values.sum()) == (size, total)
    assert day.attributes["missing_rows"] == missing
    assert remark in " ".join(day.notes)


def zeek_tsv(path, fields):
    row = "\t".join([f"{MAY_17}.5", *["7"] * (len(fields.split()) - 1)])
    return (
        f"#separator \\x09\n#path\t{path}\n"
        + "\t".join(["#fields", *fields.split()])
        + f"\n{row}\n"
    )


OTHER_ZEEK_LOGS = {
    "files.log": zeek_tsv("files", "ts fuid duration seen_bytes total_bytes"),
    "renamed": zeek_tsv("custom", "ts uid bytes"),
    "conn_long.log": zeek_tsv("conn_long", "ts conn_state orig_ip_bytes resp_ip_bytes"),
    "files.json": json.dumps({"ts": MAY_17, "fuid": "F", "total_bytes": 9}) + "\n",
    "files.csv": f"ts,fuid,total_bytes\n{MAY_17},F,9\n",
    "streamed": json.dumps({"_path": "smb_files", "ts": MAY_17, "bytes": 9}) + "\n",
    "custom.json": json.dumps({"ts": MAY_17, "uid": "CHhAvVGS1DHFjwGM9", "bytes": 9}) + "\n",
    "flat.json": json.dumps({"ts": MAY_17, "id_orig_h": "::1", "bytes": 9}) + "\n",
    "dns.json": json.dumps({"ts": MAY_17, "uid": "C", "id.orig_h": "::1", "query": "a"}) + "\n",
    "stats_20240517_00:00:00-01:00:00+0000.log": json.dumps({"ts": MAY_17, "mem": 9}) + "\n",
    "loaded_scripts.log": '{"name":"init-bare.zeek"}\n',
    "conn-summary.00:00:00-01:00:00.log": "\n>== Total === 2024-05-17\n  - Connections 1.5k\n",
    "stderr.log": "listening on eth0\n",
}


@pytest.mark.parametrize("options", [{}, {"bytes_column": "orig_ip_bytes,resp_ip_bytes"}])
def test_in_a_zeek_folder_only_conn_logs_are_flows(tmp_path, options):
    files = OTHER_ZEEK_LOGS | {"conn.log": logs.zeek(FLOWS)}
    paths = [save(tmp_path, name, text) for name, text in files.items()]
    assert busy(day_of(*paths, **options)) == volumes(FLOWS)


def test_another_zeek_log_counts_only_if_its_column_is_named(tmp_path):
    path = save(tmp_path, "files.log", OTHER_ZEEK_LOGS["files.log"])
    assert busy(day_of(path, bytes_column="seen_bytes")) == {MAY_17: 7}
    with pytest.raises(InputError, match=r"line \d+: is a Zeek log, but not of conn") as raised:
        samples_of(save(tmp_path, "joined", logs.zeek(FLOWS) + path.read_text()))
    assert raised.type is InputError


def test_a_files_log_that_was_kept_as_flows_is_dropped(tmp_path):
    [conn] = day_of(save(tmp_path, "conn.log", logs.zeek(FLOWS))).keep
    [other] = day_of(save(tmp_path, "a", logs.table(random_flows(MAY_17, 600, seed=1)))).keep
    facts = {key: value for key, value in other.facts.items() if key != "resolution"}
    misread = replace(other, origin="/zeek/files.00:00:00-01:00:00.log.gz", facts=facts)
    assert busy(FlowSource(FlowOptions()).merge(DAY, [conn], [conn, misread])) == volumes(FLOWS)


def with_row(text, row, at):
    lines = text.splitlines(True)
    return "".join([*lines[:at], row, *lines[at:]])


TABLE, NFDUMP = logs.table(FLOWS), logs.nfdump_both_ways(FLOWS)
UNSET = {
    "zero date": with_row(NFDUMP, "0000-00-00 00:00:00.000,0.000,5,5\n", 50),
    "zero date first": with_row(NFDUMP, "0000-00-00 00:00:00.000,1715904000.000,5,5\n", 1),
    "1970": with_row(NFDUMP, "1970-01-01 01:00:00.000,1715904000.000,5,5\n", 1),
    "1969": with_row(NFDUMP, "1969-12-31 19:00:00.000,0.000,5,5\n", 9),
    "unix zero": with_row(logs.table(FLOWS, int), "a,0,0,5\n", 1),
    "json": '{"first":"0000-00-00T00:00:00.000","in_bytes":5}\n' + logs.nfdump_ndjson(FLOWS),
}
EXPORTS = UNSET | {
    "line breaks in all rows": TABLE.replace("\na,", '\n"a\n\nb, ""c""\nd",'),
    "a line break": TABLE.replace("\na,", '\n"a\nb",', 1),
    "total": TABLE + "Total,,,12345\n",
    "dated total": TABLE + f"Total,2024-05-17 00:09:59,0,{sum(volumes(FLOWS).values())}\n",
    "dated total without a label": TABLE
    + f",2024-05-17 00:09:59,600,{sum(volumes(FLOWS).values())}\n",
    "subtotals": with_row(NFDUMP, "Sum,,5,5\n", 60) + "Grand Total,,9,9\n",
    "a host named max": TABLE.replace("\na,", "\nmax,").replace(",2024-05-17", ",17 May 2024"),
    "closing notes": TABLE + "\n(120 rows)\nExported by the firewall, all rights reserved.",
    "long preamble": "".join(f"Setting {n},on\n" for n in range(90)) + TABLE,
    "keyed preamble": "Date,2024-05-17,Bytes,5072680\n\n" + TABLE,
    "units": with_row(TABLE, ",UTC,s,B\n", 1),
    "json array": json.dumps(logs.nfdump_records(FLOWS), indent="\t", separators=(",", " : ")),
    "json array on one line": json.dumps(logs.nfdump_records(FLOWS)),
}


@pytest.mark.parametrize("name", EXPORTS)
def test_an_export_gives_its_flows_however_it_is_read(tmp_path, monkeypatch, name):
    path = save(tmp_path, "log", EXPORTS[name])
    day = day_of(path)
    assert busy(day) == volumes(FLOWS)
    assert day.attributes["missing_rows"] == (name in UNSET)
    clean = day_of(save(tmp_path, "clean", TABLE), attribute="spread")
    assert busy(day_of(path, attribute="spread")) == busy(clean)
    monkeypatch.setattr(decoding, "BLOCK_BYTES", 97)
    monkeypatch.setattr(reader, "_TAIL_BYTES", 97 if "line break" in name else 400)
    assert logs.content(day_of(path)) == logs.content(day)
    monkeypatch.setattr(reader, "RANGE_BYTES", 2_500)
    monkeypatch.setattr(reader, "READ_BYTES", 101)
    assert logs.content(day_of(path)) == logs.content(day)


def test_a_capture_that_really_is_of_1970_is_kept(tmp_path):
    flows = random_flows(3_600, 600)
    assert busy(day_of(save(tmp_path, "log", logs.table(flows)))) == volumes(flows)


@pytest.mark.parametrize(
    ("text", "line"),
    [
        (with_row(with_row(TABLE, '"a,x\n', 5), 'b",2024-05-17 00:00:00,0,5\n', 9), 6),
        (TABLE + '"a\nb', 122),
        (TABLE + "a,2024-05-17 00:1", 122),
        (with_row(TABLE, "Exported by the firewall\n", 60), 61),
        (EXPORTS["a line break"] + "a,2024-05-17 00:10:00,0,x\n", 123),
        (EXPORTS["json array"].replace('"in_bytes" : ', '"in_bytes" : -', 2), 2),
        (EXPORTS["json array"][:-30], 835),
    ],
    ids=range(7),
)
def test_damage_is_not_taken_for_a_line_break_or_a_note(tmp_path, text, line):
    with pytest.raises(InputError) as raised:
        samples_of(save(tmp_path, "log", text))
    assert (raised.type, raised.value.line) == (InputError, line)


def test_skip_rows_overrules_what_looks_like_a_log(tmp_path):
    path = save(tmp_path, "log", f"time,bytes\n{MAY_17},1\n\n" + TABLE)
    assert busy(day_of(path, skip_rows=3)) == volumes(FLOWS)


def test_nfdumps_one_direction_gets_a_note_unless_it_is_chosen(tmp_path):
    path = save(tmp_path, "log", logs.new_nfdump(FLOWS))
    assert "%ibyt,%obyt" in day_of(path).notes[-1]
    both = save(tmp_path, "both", NFDUMP)
    assert len(day_of(path, bytes_column="bytes").notes) == len(day_of(both).notes) == 1


def as_frame(text):
    header, *rows = (line.split() for line in text.splitlines())
    frame = pd.DataFrame(rows, columns=[name.replace("-", "_") for name in header])
    numbers = {
        name: pd.to_numeric(frame[name], errors="coerce") for name in ("bytes", "start", "end")
    }
    return frame.assign(**numbers).astype({"bytes": "Int64"})


def dated(frame):
    return frame.assign(start=frame["start"].map(logs.stamp), end=frame["end"].map(logs.stamp))


VPC_FORMS = {
    "text": str,
    "bare": lambda text: text.split("\n", 1)[1],
    "parquet": lambda text: as_frame(text).to_parquet(),
    "json": lambda text: as_frame(text).to_json(orient="records", lines=True),
    "csv with dates": lambda text: dated(as_frame(text)).to_csv(index=False),
    "own format": lambda text: as_frame(text)[["log_status", "end", "bytes", "start"]].to_csv(
        sep=" ", na_rep="-", index=False
    ),
}


@pytest.mark.parametrize("form", VPC_FORMS.values(), ids=VPC_FORMS)
def test_vpc_time_without_traffic_is_observed_and_lost_time_is_not(tmp_path, form):
    idle = [vpc_window(MAY_17 + at, MAY_17 + at + 58, "NODATA") for at in range(600, 1800, 60)]
    files = {
        "flows": logs.vpc(FLOWS),
        "idle": logs.vpc([]) + "".join(idle),
        "other interface": logs.vpc([]) + vpc_window(MAY_17 + 100, MAY_17 + 130, "SKIPDATA"),
    }
    paths = [save(tmp_path, name, form(text)) for name, text in files.items()]
    day = day_of(*paths)
    assert (day.times // 10**6 - MAY_17).tolist() == [*range(100), *range(130, 1798)]
    assert (busy(day), day.attributes["missing_rows"]) == (volumes(FLOWS), 21)
    assert day.flags == ("partial_day", "records_lost", "bin_too_fine")
    wide = day_of(*paths, bin=60)
    assert (wide.times // 10**6 - MAY_17).tolist() == [0, *range(180, 1800, 60)]
    assert wide.flags == ("partial_day", "records_lost")
    assert logs.content(day_of(stored(tmp_path, DAY, day), bin=60)) == logs.content(wide)


@pytest.mark.parametrize(("status", "sizes"), [("NODATA", [20, 40]), ("SKIPDATA", [0, 0])])
def test_a_vpc_log_may_have_no_flow_at_all(tmp_path, status, sizes):
    days = samples_of(save(tmp_path, "log", vpc_window(MAY_17 - 20, MAY_17 + 40, status)))
    assert [len(day.values) for day in days.values()] == sizes
    for unit, day in days.items():
        assert logs.content(day_of(stored(tmp_path, unit, day))) == logs.content(day)


def at(seconds, duration=0):
    return [(MAY_17 + int(second), duration, 100 + int(second), 0) for second in seconds]


RNG = np.random.default_rng(0)
POLLS = 5 + np.delete(np.arange(0, 30_000, 300), [7, 40]) + RNG.integers(-2, 3, 98)
SPARSE = np.sort(RNG.integers(0, 86_400, 200))
COARSE = {
    "whole minutes": (logs.nfdump(at(SPARSE // 60 * 60)), 60),
    "a polled counter": (logs.table(at(POLLS)), 300),
    "windows": (logs.table(at(range(500), duration=30)), 30),
    "ten-minute vpc": (logs.vpc(at(range(500), duration=590)), 600),
    "a quiet link": (logs.table(at(SPARSE)), None),
    "equal timeouts": (logs.zeek(at(range(500), duration=30)), None),
}


@pytest.mark.parametrize(("text", "enough"), COARSE.values(), ids=COARSE)
def test_buckets_finer_than_the_log_get_a_warning_that_names_the_bin(tmp_path, text, enough):
    path = save(tmp_path, "log", text)
    day = day_of(path)
    assert ("bin_too_fine" in day.flags) == bool(enough)
    if enough:
        assert day.notes[-1].endswith(f"give --bin {enough}")
        assert "bin_too_fine" not in day_of(path, bin=enough).flags


def test_a_stream_is_read_to_its_conn_records_however_late_they_come(tmp_path):
    early = (json.dumps({"_path": "capture_loss", "ts": MAY_17 - 9999}) + "\n") * 300
    day = day_of(save(tmp_path, "all.json", early + logs.zeek_stream(FLOWS)))
    assert (busy(day), len(day.values), day.attributes["missing_rows"]) == (volumes(FLOWS), 600, 0)


@pytest.mark.parametrize("save_as", ["to_csv", "to_parquet"])
def test_an_exported_stream_gives_its_conn_records(tmp_path, save_as):
    frame = pd.DataFrame(map(json.loads, logs.zeek_stream(FLOWS).splitlines()))
    getattr(frame.drop(columns="hosts"), save_as)(tmp_path / "export", index=False)
    assert busy(day_of(tmp_path / "export")) == volumes(FLOWS)


def test_open_connections_that_were_joined_to_a_log_are_refused(tmp_path):
    text = logs.zeek(FLOWS)
    with pytest.raises(InputError, match="line 130: what follows is Zeek's log of open"):
        samples_of(save(tmp_path, "all", text + text.replace("\tconn\n", "\tconn_long\n")))


def test_a_json_log_is_zeeks_only_beside_a_conn_log(tmp_path):
    path = save(tmp_path, "traffic.log", json.dumps({"ts": MAY_17, "bytes": 9}) + "\n")
    assert busy(day_of(path)) == {MAY_17: 9}
    save(tmp_path, "conn.log", "")
    with pytest.raises(NotData):
        samples_of(path)
    assert busy(day_of(path, bytes_column="bytes")) == {MAY_17: 9}


IN_TWO = logs.DATED["date and time"](FLOWS)


@pytest.mark.parametrize(
    ("text", "given"),
    [
        *((IN_TWO, given) for given in ("date", "time", "Date,Time", "time,date", "1,2")),
        (IN_TWO.replace("Date,Time", "Tag,Beginn"), "Tag,Beginn"),
        (IN_TWO.replace("Date,Time", "Datum,Uhrzeit"), "Datum"),
        (IN_TWO.replace(DAY, "45429"), None),
        (IN_TWO + "Total,,,12345\n", None),
        (IN_TWO + "bytes,Time,Date\n0,00:00:00,2024-05-17\n", None),
        (logs.in_two("date,time,bytes\n", "{t:%-m/%-d/%Y,%-I:%M:%S %p},{n}")(FLOWS), None),
        (logs.in_two("date,time,bytes\n", "{t:%Y%m%d,%T},{n}")(FLOWS), None),
        (logs.in_two("date time bytes\n", "{t:%F %T} {n}")(FLOWS), None),
    ],
    ids=range(13),
)
def test_a_date_and_a_time_of_day_are_joined(tmp_path, text, given):
    assert busy(day_of(save(tmp_path, "log", text), time_column=given)) == volumes(FLOWS)


def test_parquet_may_have_a_date_and_a_time_of_day(tmp_path):
    when = pd.to_datetime([flow[0] for flow in FLOWS], unit="s")
    sizes = [sum(flow[2:]) for flow in FLOWS]
    pd.DataFrame({"date": when.date, "time": when.time, "bytes": sizes}).to_parquet(tmp_path / "a")
    assert busy(day_of(tmp_path / "a")) == volumes(FLOWS)


def test_a_header_alone_raises_no_question(tmp_path):
    with pytest.raises(NotData, match="holds no flows"):
        samples_of(save(tmp_path, "log", "Date,Time,bytes\n"))


def test_a_date_without_its_time_is_no_midnight(tmp_path):
    day = day_of(save(tmp_path, "log", IN_TWO + "2024-05-17,,0,5\n"))
    assert (busy(day), day.attributes["missing_rows"]) == (volumes(FLOWS), 1)
