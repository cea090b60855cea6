"""Synthetic flows as each tool writes them, and the slow, obvious way to sum them."""

import json
from collections import Counter, defaultdict
from datetime import UTC, datetime

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from dxq.settings.flows import FlowOptions
from dxq.sources.base import InputFile
from dxq.sources.flows.source import FlowSource

MAY_17 = 1_715_904_000  # 2024-05-17 00:00 UTC
DAY_3 = 172_800
ZEEK_FIELDS = "ts uid id.orig_h duration orig_bytes conn_state orig_ip_bytes resp_ip_bytes"


def random_flows(start, seconds, count=300, seed=0):
    """(start, duration, sent, received) in time order, from the first second to the last."""
    rng = np.random.default_rng(seed)
    times = start + np.sort([0, seconds - 1, *rng.integers(0, seconds, count - 2)])
    columns = (times, rng.integers(0, 9, count), *(10 ** rng.uniform(1, 10, (2, count))))
    return [tuple(map(int, flow)) for flow in zip(*columns, strict=True)]


def volumes(flows):
    total = Counter()
    for start, _, sent, received in flows:
        total[start] += sent + received
    return dict(total)


def stamp(second, pattern="%Y-%m-%d %H:%M:%S", zone=UTC):
    return datetime.fromtimestamp(second, zone).strftime(pattern)


def lanl(flows):
    return "".join(f"{t},{d},Comp1,Mail,6,Port02726,80,3,5,{a},{b}\n" for t, d, a, b in flows)


def lanl2015(flows):
    return "".join(f"{t},{d},C17,N4,C5,?,6,3,{a + b}\n" for t, d, a, b in flows)


def nfdump(flows, zone=UTC):
    rows = (
        f"{stamp(t, zone=zone)},{stamp(t + d, zone=zone)},{d}.000,10.0.0.1,10.0.0.2,5,80,TCP,"
        f"...A....,0,0,3,{a},2,{b},    0.000\n"
        for t, d, a, b in flows
    )
    header = "ts,te,td,sa,da,sp,dp,pr,flg,fwd,stos,ipkt,ibyt,opkt,obyt,cl\n"
    trailer = "Summary\nflows,bytes,packets,avg_bps,avg_pps,avg_bpp\n12,1602,12,5812,5,133\n"
    return header + "".join(rows) + trailer


def new_nfdump(flows):
    rows = (f"{stamp(t)}.000,{d}.000,6,10.0.0.1,5,::1,80,3,{a + b},1\n" for t, d, a, b in flows)
    header = "firstSeen,duration,proto,srcAddr,srcPort,dstAddr,dstPort,packets,bytes,flows\n"
    return header + "".join(rows)


def nfdump_both_ways(flows):
    rows = (f"{stamp(t)}.000,{d}.000,{a},{b}\n" for t, d, a, b in flows)
    return "firstSeen,duration,inBytes,outBytes\n" + "".join(rows)


def nfdump_records(flows):
    """The reply's bytes are left out where there are none, as in all but the last flow here."""
    records = [
        {"type": "FLOW", "first": stamp(t, "%FT%T.000"), "last": stamp(t + d, "%FT%T.000")}
        | {"in_packets": 3, "in_bytes": a + b}
        for t, d, a, b in flows
    ]
    records[-1] |= {"in_bytes": flows[-1][2], "out_bytes": flows[-1][3]}
    return records


def nfdump_ndjson(flows):
    return "".join(json.dumps(one, separators=",:") + "\n" for one in nfdump_records(flows))


def zeek(flows):
    header = "#separator \\x09\n#unset_field\t-\n#path\tconn\n#open\t2024-05-17-00-00-00\n"
    header += "\t".join(["#fields", *ZEEK_FIELDS.split()]) + "\n#types\ttime\tstring\n"
    rows = (
        f'{t}.000000\tC"x\t10.0.0.1\t{d or "-"}\t-\tSF\t{a}\t{b or "-"}\n' for t, d, a, b in flows
    )
    return header + "".join(rows) + "#close\t2024-05-17-01-00-00\n"


def zeek_json(flows, time=float, separators=(",", ":")):
    records = (
        {"ts": time(t), "uid": "a,b", **({"duration": d} if d else {}), "conn_state": "SF"}
        | {"orig_ip_bytes": a, "resp_ip_bytes": b}
        for t, d, a, b in flows
    )
    return "".join(json.dumps(record, separators=separators) + "\n" for record in records)


def argus(flows):
    rows = (
        f"{stamp(t, '%Y/%m/%d %H:%M:%S.%f')},{d}.000000,tcp,10.0.0.1,   ->,{a + b},{a}\n"
        for t, d, a, b in flows
    )
    header = "StartTime,Dur,Proto,SrcAddr,Dir,TotBytes,SrcBytes\n"
    return header + "2024/01/01 00:00:00.000000,0.000000,man,0,,10949968,0\n" + "".join(rows)


def vpc(flows):
    header = "version account-id interface-id srcaddr dstaddr srcport dstport protocol packets "
    header += "bytes start end action log-status\n"
    rows = (
        f"2 123456789010 eni-12 10.0.0.1 10.0.0.2 5 80 6 3 {a + b} {t} {t + d} ACCEPT OK\n"
        for t, d, a, b in flows
    )
    return header + "".join(rows)


def vpc_window(start, end, status):
    return f"2 123456789010 eni-12 - - - - - - - {start} {end} - {status}\n"


def table(flows, time=stamp):
    return "host,Timestamp,duration,Bytes\n" + "".join(
        f"a,{time(t)},{d},{a + b}\n" for t, d, a, b in flows
    )


def zeek_stream(flows):
    """All logs in one, of which the first records are no connections."""
    others = [{"_path": "dns", "ts": flows[0][0], "query": "a"}] * 3
    for record in map(json.loads, zeek_json(flows).splitlines()):
        others += [{"_path": path, **record} for path in ("conn_long", "conn", "open_conn")]
        others.append({"_path": "files", "ts": record["ts"], "total_bytes": 7, "hosts": ["a", "b"]})
    return "".join(json.dumps(record) + "\n" for record in others)


def in_two(header, row):
    """A table whose date and time of day have a column each. In `row`, t is the start."""
    return lambda flows: (
        header
        + "".join(
            row.format(t=datetime.fromtimestamp(t, UTC), d=d, n=a + b) + "\n"
            for t, d, a, b in flows
        )
    )


def without_header(write):
    return lambda flows: write(flows).split("\n", 1)[1]


DATED = {
    "nfdump": nfdump,
    "nfdump -q": without_header(nfdump),
    "new nfdump": new_nfdump,
    "new nfdump -q": without_header(new_nfdump),
    "nfdump both ways": nfdump_both_ways,
    "nfdump ndjson": nfdump_ndjson,
    "zeek": zeek,
    "zeek json": zeek_json,
    "zeek iso json": lambda flows: zeek_json(flows, lambda t: stamp(t, "%FT%T.%fZ"), (", ", ": ")),
    "zeek ms json": lambda flows: zeek_json(flows, lambda t: t * 1000),
    "zeek stream": zeek_stream,
    "date and time": in_two("Date,Time,duration,bytes\n", "{t:%F,%T},{d},{n}"),
    "time and date apart": in_two(
        "start_time;end_date;bytes;dur;start_date\n", '"{t:%T}.000";01.01.2030;{n};{d};{t:%d.%m.%Y}'
    ),
    "date and time in json": in_two(
        "", '{{"date":"{t:%F}","time":"{t:%T}","duration":{d},"bytes":{n}}}'
    ),
    "argus": argus,
    "vpc": vpc,
    "bare vpc": without_header(vpc),
    "table": table,
    "table in ns": lambda flows: table(flows, lambda t: t * 10**9),
    "table with offsets": lambda flows: table(flows, lambda t: stamp(t - 9000, "%FT%T-02:30")),
    "table day first": lambda flows: table(flows, lambda t: stamp(t, "%d/%m/%Y %T")),
    "table month first": lambda flows: table(flows, lambda t: stamp(t, "%m/%d/%Y %T")),
    "table in words": lambda flows: table(flows, lambda t: stamp(t, "%d %b %Y %I:%M:%S %p")),
    "table of serials": lambda flows: table(flows, lambda t: f"{25_569 + t / 86_400:.10f}"),
    "table packed": lambda flows: table(flows, lambda t: stamp(t, "%Y%m%d%H%M%S")),
}


def save(folder, name, content):
    path = folder / name
    path.parent.mkdir(exist_ok=True)
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return path


def pieces_of(paths, threads=1, **options):
    source, pieces = FlowSource(FlowOptions(**options)), defaultdict(list)
    for path in sorted(paths):
        for piece in source.read(InputFile(str(path), path.stat().st_size), threads):
            pieces[piece.unit].append(piece)
    return pieces


def samples_of(*paths, threads=1, **options):
    source = FlowSource(FlowOptions(**options))
    pieces = pieces_of(paths, threads, **options)
    return {unit: source.merge(unit, own, []) for unit, own in pieces.items()}


def stored(folder, unit, sample):
    table = pa.table({"unit": [unit] * len(sample.series["second"]), **sample.series})
    facts = {b"dxq.series": json.dumps(sample.series_facts)}
    pq.write_table(table.replace_schema_metadata(facts), folder / f"{unit}.parquet")
    return folder / f"{unit}.parquet"


def busy(*samples):
    """The buckets of the series that hold bytes."""
    pairs = (
        zip(s.series["second"].tolist(), s.series["bytes"].tolist(), strict=True) for s in samples
    )
    return {second: size for series in pairs for second, size in series if size}


def content(sample):
    """All of a sample but `keep`, in a form that can be compared."""
    fields = vars(sample) | {
        "keep": None,
        "series": {k: v.tolist() for k, v in sample.series.items()},
    }
    return fields | {"values": sample.values.tolist(), "times": sample.times.tolist()}
