"""The flow formats: what each calls its columns. A new format is one more entry."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

from dxq.errors import Ambiguous, InputError, NotData
from dxq.settings.flows import FlowOptions
from dxq.sources.text.cells import shown
from dxq.sources.text.header import name_key
from dxq.sources.text.times import readings


@dataclass(frozen=True)
class Format:
    """Names are separated by spaces, best first. `a+b` is a sum, and case and `_` don't count."""

    name: str
    time: str
    size: str
    length: str  # the duration or the end
    marks: str = ""  # a header with one of these names is of this format
    bare: str = ""  # the columns of a file without a header
    bare_row: str = ""  # a pattern for a row of such a file, with commas between the fields
    trailer: str = ""  # a pattern for lines that are not records
    protocol: str = ""  # the column that marks management records
    status: str = ""  # the column that says why a record has no bytes
    log: str = ""  # the column that names each record's log, in a stream of several
    gaps: bool = True  # whether a time or a size may be missing


_WORD = "[^,]*"
_NUMBER = r"\d[\d.\sEe+]*"
_VPC = "version account interface src dst sport dport protocol packets bytes start end action log"
_STATUS = "log-status log"
_VPC_ROW = rf"2,{_WORD},eni-{_WORD}(,{_WORD}){{7}},\d+,\d+,{_WORD},{_WORD}"
_NFDUMP = "ts te td sa da sp dp pr flg fwd stos ipkt ibyt opkt obyt"
_CONN_MARKS = "orig_ip_bytes resp_ip_bytes conn_state"
OPEN_CONNECTIONS = re.compile("conn[-_]long|open[-_]conn")
OPEN_CAUSE = "is Zeek's log of open connections, which the conn log repeats"
BARE_CLOCK = re.compile(r"\d\d?:\d\d(:\d\d([.,]\d+)?)?( ?[ap]m| ?z| ?utc| ?[+-]\d\d:?\d\d)?", re.I)
SERIAL_DAY = re.compile(r"[3-5]\d{4}")  # a date, as a spreadsheet counts it
_FRACTION = re.compile(r"\d+[.,]\d+")
_ZEEK_MARKS = "fuid seen_bytes conn_state"
_STAMP = r"\d{4}-\d\d-\d\d[ T][\d:.]+Z?"
_NFDUMP_TRAILER = (
    r"(Summary|No matching flows|No matched flows|flows,bytes,packets,|Time window:"
    r"|Total (flows|records) processed:|Sys:).*|\d+(,\d+){5}"
)

FORMATS = (
    Format(
        "lanl",
        time="Time",
        size="SrcBytes+DstBytes",
        length="Duration",
        marks="SrcDevice",
        bare="Time Duration SrcDevice DstDevice Protocol SrcPort DstPort SrcPackets DstPackets "
        "SrcBytes DstBytes",
        bare_row=rf"{_NUMBER},{_NUMBER}(,{_WORD}){{5}}(,{_NUMBER}){{4}}",
        gaps=False,
    ),
    Format(
        "lanl2015",
        time="time",
        size="bytes byte_count",
        length="duration",
        marks="source_computer",
        bare="time duration source sport destination dport protocol packets bytes",
        bare_row=rf"{_NUMBER},({_NUMBER}|\?),[A-Za-z?]{_WORD}(,{_WORD}){{4}}(,{_NUMBER}|,\?){{2}}",
    ),
    Format(
        "nfdump",
        time="ts firstSeen",
        size="ibyt+obyt inBytes+outBytes bytes ibyt inBytes",
        length="td duration te lastSeen",
        marks="ibyt firstSeen",
        bare=_NFDUMP,
        bare_row=rf"{_STAMP},{_STAMP},[\d.]+(,{_WORD}){{8}}(,\d+){{4}},.*",
        trailer=_NFDUMP_TRAILER,
    ),
    Format(
        "nfdump",
        time="firstSeen",
        size="bytes",
        length="duration",
        bare="firstSeen duration proto srcAddr srcPort dstAddr dstPort packets bytes flows",
        bare_row=rf"{_STAMP},[\d.]+,\w[\w-]*(,[\da-f]*[.:][\da-f.:]+,[\d.]+){{2}}(,\d+){{3}}",
        trailer=_NFDUMP_TRAILER,
    ),
    Format(
        "nfdump",
        time="first t_first",
        size="in_bytes+out_bytes in_bytes",
        length="last t_last",
        marks="export_sysid in_packets",
        trailer=_NFDUMP_TRAILER,
    ),
    Format(
        "zeek",
        time="ts",
        size="orig_ip_bytes+resp_ip_bytes",
        length="duration",
        marks=_CONN_MARKS,
        log="_path @stream",
    ),
    Format(
        "argus",
        time="StartTime",
        size="TotBytes SrcBytes+DstBytes",
        length="Dur LastTime",
        marks="TotBytes TotPkts Flgs",
        protocol="Proto",
    ),
    Format(
        "vpc", "start", "bytes", "end", "log-status interface-id", _VPC, _VPC_ROW, status=_STATUS
    ),
    # An export from CloudWatch puts its own time in front.
    Format(
        "vpc",
        "start",
        "bytes",
        "end",
        "",
        f"exported {_VPC}",
        f"{_STAMP},{_VPC_ROW}",
        status=_STATUS,
    ),
    Format(
        "table",
        time="time timestamp @timestamp ts start start_time stime datetime date second",
        size="bytes octets total_bytes byte_count num_bytes src_bytes+dst_bytes in_bytes+out_bytes "
        "bytes_in+bytes_out bytes_sent+bytes_received",
        length="duration dur end end_time",
    ),
)
END_NAMES = frozenset(map(name_key, "te lastSeen last t_last LastTime end end_time".split()))  # noqa: SIM905


@dataclass(frozen=True)
class Columns:
    """The columns in use, by their place among `names`."""

    format: Format
    names: tuple[str, ...]
    time: int
    sizes: tuple[int, ...]
    length: int | None
    protocol: int | None
    status: int | None
    log: int | None
    date: int | None  # if `time` holds only the time of day

    @property
    def times(self) -> list[str]:
        return [self.names[place] for place in (self.date, self.time) if place is not None]

    def describe(self) -> str:
        sizes = " + ".join(shown(self.names[place]) for place in self.sizes)
        only = "" if self.log is None else ", in the conn records"
        return f"{self.format.name}: {sizes} against {' + '.join(map(shown, self.times))}{only}"

    def caveats(self, options: FlowOptions) -> list[str]:
        counts = [name for name in self.names if re.search("(?i)byte|octet", name)]
        used = [self.names[place] for place in self.sizes]
        unused = [name for name in counts if name not in used]
        if self.format.name == "table" and unused and not options.bytes_column:
            return [f"summed {_listed(used)}, and not {_listed(unused)} (see --bytes-column)"]
        if self.format.name != "nfdump" or len(self.sizes) > 1 or options.bytes_column:
            return []
        return [
            f"nfdump's {shown(self.names[self.sizes[0]])} is one direction only: for "
            "bidirectional flows, export with -o 'csv:%ts,%td,%ibyt,%obyt'"
        ]


def allowed_formats(options: FlowOptions) -> list[Format]:
    return [form for form in FORMATS if options.format in ("auto", form.name)]


def is_header(cells: Sequence[str], options: FlowOptions) -> bool:
    """Whether a row names a time and bytes, or is the header of a known format."""
    form = _format_of(cells, options)
    given = (
        [options.time_column, options.time_column.replace(",", "+")] if options.time_column else []
    )
    times = _present(cells, given or form.time.split())
    sizes = _present(cells, options.bytes_column or form.size.split())
    return bool(times and (sizes or _present(cells, form.marks.split())))


def bare_columns(cells: Sequence[str], options: FlowOptions, label: str) -> Columns | None:
    """The columns of the headerless format that has such rows."""
    filled = list(cells[:-1] if not cells[-1] else cells)  # a delimiter may end each line
    row = ",".join(cell.replace(",", "") for cell in filled)
    for form in allowed_formats(options):
        names = form.bare.split()
        forced = options.format != "auto" and len(names) == len(filled) and row[:1].isdigit()
        if form.bare and (forced or re.fullmatch(form.bare_row, row)):
            names += [str(place + 1) for place in range(len(names), len(filled))]
            names += [""] * (len(cells) - len(filled))
            return choose_columns(names, options, label, form)
    return None


def choose_columns(
    names: Sequence[str],
    options: FlowOptions,
    label: str,
    form: Format | None = None,
    rows: Sequence[Sequence[str]] | None = None,
) -> Columns:
    """The first `rows` show whether a date and a time of day have a column each."""
    skip_other_zeek_log(names, options, label)
    form = form or _format_of(names, options)

    def choose(given: Sequence[str], known: str, option: str, needed: bool) -> tuple[int, ...]:
        if given:
            return tuple(_named(names, name, option, label) for name in given)
        found = _present(names, known.split())
        if needed and form.name == "table" and len(found) > 1:
            choices = " or ".join(",".join(names[at] for at in places) for places in found)
            raise Ambiguous(label, f"several columns may be meant: give {option} {choices}")
        if needed and not found:
            raise InputError(label, f"name a column with {option}; there are {_listed(names)}")
        return found[0] if found else ()

    time_given, length_given = (
        [name] if name else [] for name in (options.time_column, options.duration_column)
    )
    if time_given and not _present(names, time_given):
        time_given = [name.strip() for name in time_given[0].split(",", 1)]
    found = choose(time_given, "", "--time-column", False) or sum(
        _present(names, form.time.split()), ()
    )
    times = _date_and_clock(
        names, found if time_given or form.name == "table" else found[:1], rows or (), label
    )
    if rows is not None and not any(map(any, rows)) and len(found) > 1 and not time_given:
        raise NotData(label, "holds no flows")
    *date, time = times or choose(time_given, form.time, "--time-column", True)
    sizes = choose(options.bytes_column, form.size, "--bytes-column", True)
    length = choose(length_given, form.length, "--duration-column", options.attribute == "spread")
    protocol = choose((), form.protocol, "", False)
    status = choose((), form.status, "", False)
    if len({time, *sizes}) <= len(sizes):
        raise InputError(label, "--time-column and --bytes-column name one column twice")
    log = choose((), form.log, "", False)
    others = (next(iter(found), None) for found in (length, protocol, status, log, date))
    return Columns(form, tuple(names), time, sizes, *others)


def _date_and_clock(
    names: Sequence[str], found: Sequence[int], rows: Sequence[Sequence[str]], label: str
) -> tuple[int, int] | None:
    """The two columns that make a time, if those `found` hold only parts of one."""

    def part_in(column: int) -> str:
        return _part_of_time(names[column], [row[column] for row in rows if column < len(row)])

    if not found or not all(map(part_in, found)):
        return None
    parts = list(map(part_in, range(len(names))))
    dates, clocks = (
        [at for at in found if parts[at] == part]
        or [
            at
            for at, its in enumerate(parts)
            if its == part and re.search(named, name_key(names[at]))
        ]
        for part, named in (
            ("date", "dat|day|tag|fecha|^.{0,2}$"),
            ("clock", "time|zeit|heure|hora|clock|start|^.{0,2}$"),
        )
    )
    pairs = [(date, clock) for date in dates for clock in clocks]
    stems = [re.sub("date|time", "", name_key(name)) for name in names]
    pairs = [pair for pair in pairs if stems[pair[0]] == stems[pair[1]]] or pairs
    if len(pairs) > 1:
        choices = " or ".join(shown(f"{names[date]},{names[clock]}") for date, clock in pairs[:6])
        raise Ambiguous(label, f"several columns may be meant: give --time-column {choices}")
    return pairs[0] if pairs else None


def _part_of_time(name: str, cells: Sequence[str]) -> str:
    """`date` or `clock` if most cells hold no more than that."""
    cells = [cell.strip().lower() for cell in cells if re.search(r"\d", cell)]
    if 2 * sum(bool(BARE_CLOCK.fullmatch(cell)) for cell in cells) > len(cells):
        return "clock"
    spelled = (cell for cell in cells if len(cell) > 5 and not _FRACTION.fullmatch(cell))
    days = sum(bool(readings(cell)) for cell in spelled)
    days += sum(bool(SERIAL_DAY.fullmatch(cell)) for cell in cells if "dat" in name.lower())
    return "date" * (2 * days > len(cells))


def is_conn(path: str) -> bool:
    """Whether a Zeek log of this name holds flows. The scanner has the same test.

    `conn_long` lists connections that are still open, which `conn` has again when they close.
    """
    return path.startswith("conn") and path[5:9] != "long"


def skip_other_zeek_log(
    names: Sequence[str], options: FlowOptions, label: str, path: str | None = None
) -> None:
    """Of Zeek's logs only `conn` holds flows, though others have times and bytes too.

    `path` is the log's own name for itself, or "" if it is only known to be Zeek's.
    """
    if path is None and not (_present(names, ["ts"]) and _present(names, _ZEEK_MARKS.split())):
        return
    has_flows = path == "conn" or _present(names, _CONN_MARKS.split())
    is_chosen = (options.bytes_column or options.format == "table") and (
        is_header(names, options) or any(map(str.isdecimal, options.bytes_column))
    )
    if OPEN_CONNECTIONS.match(path or label.rpartition("/")[2]):
        raise NotData(label, OPEN_CAUSE)
    if not (has_flows or is_chosen):
        raise NotData(label, "is a Zeek log, but not of connections")


def _format_of(names: Sequence[str], options: FlowOptions) -> Format:
    forms = allowed_formats(options)
    marked = (
        form
        for form in forms
        if _present(names, form.marks.split()) and _present(names, form.time.split())
    )
    return next(marked, forms[-1] if options.format == "auto" else forms[0])


def _present(names: Sequence[str], wanted: Sequence[str]) -> list[tuple[int, ...]]:
    keys = [name_key(name) for name in names]
    sums = ([name_key(part) for part in choice.split("+")] for choice in wanted)
    return [tuple(map(keys.index, parts)) for parts in sums if set(parts) <= set(keys)]


def _named(names: Sequence[str], name: str, option: str, label: str) -> int:
    if name in names:
        return names.index(name)
    if found := _present(names, [name]) if "+" not in name else None:
        return found[0][0]
    if name.isdecimal() and 1 <= int(name[:9]) <= len(names):
        return int(name) - 1
    raise InputError(label, f"{option} {shown(name)} is none of the columns: {_listed(names)}")


def _listed(names: Sequence[str]) -> str:
    return ", ".join(map(shown, names[:30])) + (" and more" if len(names) > 30 else "")
