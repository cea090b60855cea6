"""Synthetic observations, a plain writer for each form, and a run of the source over files."""

import csv
import io
import random
import tarfile
from collections import defaultdict
from dataclasses import replace
from datetime import date, timedelta
from typing import NamedTuple

import pyarrow as pa
import pyarrow.parquet as pq

from dxq.settings.stations import StationOptions
from dxq.sources.base import InputFile
from dxq.sources.ghcn.source import StationSource

ONE, TWO = "ZZ0SYN00001", "ZZ0SYN00002"


class Seen(NamedTuple):
    station: str
    day: date
    element: str
    value: int
    flag: str = ""


def days(first, last):
    return [first + timedelta(step) for step in range((last - first).days + 1)]


def observations(station=ONE, first=date(1999, 10, 1), last=date(2001, 3, 31)):
    """Read in hundredths of an inch and whole °F, as at a US station, and stored as NOAA does."""
    draw = random.Random(station)
    rows = []
    for day in days(first, last):
        hundredths = int(draw.expovariate(1 / 40)) * (draw.random() < 0.5)
        values = {
            "PRCP": (hundredths * 254 + 50) // 100,
            "TMAX": round((draw.randint(20, 100) - 32) * 50 / 9),
            "TMIN": round((draw.randint(-20, 50) - 32) * 50 / 9),
        }
        for element, value in values.items():
            if draw.random() > 0.05:
                rows.append(Seen(station, day, element, value, "X" * (draw.random() < 0.02)))
    return rows


def usable(rows, element="PRCP"):
    good = (row.value for row in rows if row.element == element and not row.flag)
    return [value / 10 for value in good if value or element != "PRCP"]


def dly(rows):
    months = defaultdict(lambda: ["-9999   "] * 31)
    for row in rows:
        head = f"{row.station}{row.day:%Y%m}{row.element}"
        months[head][row.day.day - 1] = f"{row.value:5d} {row.flag:1}0"
    return "".join(head + "".join(fields) + "\n" for head, fields in months.items())


def long_csv(rows, header=False):
    top = "ID,DATE,ELEMENT,DATA_VALUE,M_FLAG,Q_FLAG,S_FLAG,OBS_TIME\n" * header
    lines = (f"{r.station},{r.day:%Y%m%d},{r.element},{r.value},,{r.flag},0,0700\n" for r in rows)
    return top + "".join(lines)


def spelled(row, units):
    if units == "stored":
        return f"{row.value:5d}"
    if units == "metric":
        return f"{row.value / 10:.1f}"
    return f"{row.value / 254:.2f}" if row.element == "PRCP" else f"{row.value * 0.18 + 32:.0f}"


def wide_csv(rows, units, attributes=True):
    """An access file if the units are `stored`, and otherwise an export."""
    place = {"LATITUDE": "37.5", "LONGITUDE": "-120.25", "ELEVATION": "94.5"}
    place["NAME"] = "SYNTHETIC, CA US"
    table, elements = {}, {}
    for row in rows:
        own = {row.element: spelled(row, units)}
        if attributes:
            own[f"{row.element}_ATTRIBUTES"] = f",{row.flag},0,0700"
        key = {"STATION": row.station, "DATE": row.day.isoformat()}
        table.setdefault(row[:2], key | place).update(own)
        elements |= own
    first = ["DATE", *place] if units == "stored" else ["NAME", *list(place)[:3], "DATE"]
    text = io.StringIO()
    names = ["STATION", *first, *sorted(elements)]
    writer = csv.DictWriter(text, names, quoting=csv.QUOTE_ALL, lineterminator="\n")
    writer.writeheader()
    writer.writerows(table.values())
    return text.getvalue()


def parquet(rows):
    columns = {
        "ID": [row.station for row in rows],
        "DATE": [f"{row.day:%Y%m%d}" for row in rows],
        "DATA_VALUE": [row.value for row in rows],
        "Q_FLAG": [row.flag or None for row in rows],
    }
    content = io.BytesIO()
    pq.write_table(pa.table(columns), content, write_page_checksum=True)
    return content.getvalue()


def aws_folders(rows):
    groups = defaultdict(list)
    for row in rows:
        groups[f"STATION={row.station}/ELEMENT={row.element}/0.snappy.parquet"].append(row)
    return {name: parquet(group) for name, group in groups.items()}


def by_year(rows):
    years = sorted({row.day.year for row in rows})
    ordered = sorted(rows, key=lambda row: row.day)
    return {f"{y}.csv": long_csv([row for row in ordered if row.day.year == y]) for y in years}


def as_bytes(content):
    return content.encode() if isinstance(content, str) else content


def tar(files):
    archive = io.BytesIO()
    with tarfile.open(fileobj=archive, mode="w") as writer:
        for name, content in files.items():
            member = tarfile.TarInfo(name)
            member.size = len(as_bytes(content))
            writer.addfile(member, io.BytesIO(as_bytes(content)))
    return archive.getvalue()


def read_pieces(folder, files, **options):
    source, pieces = StationSource(StationOptions(**options)), []
    for name, content in files.items():
        path = folder / name
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(as_bytes(content))
        pieces += source.read(InputFile(str(path), path.stat().st_size), 1)
    return pieces


def samples(folder, files, **options):
    """Each chosen unit's sample, or the error of an unreadable member."""
    source, units = StationSource(StationOptions(**options)), defaultdict(list)
    for piece in read_pieces(folder, files, **options):
        units[piece.unit].append(piece)
    merged = {
        unit: "".join(piece.error for piece in pieces) or source.merge(unit, pieces, [])
        for unit, pieces in units.items()
        if not all(piece.auxiliary for piece in pieces)
    }
    return {unit: fitted_part(sample) for unit, sample in merged.items() if sample is not None}


def fitted_part(found):
    """The series without the zeros that no tail is fitted to."""
    if isinstance(found, str) or not found.drop_zeros:
        return found
    return replace(found.take(found.usable()), per_period=found.attributes["per_year"])


def sample(folder, content, **options):
    [only] = samples(folder, {"data": content}, **options).values()
    return only
