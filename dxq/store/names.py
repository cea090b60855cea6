"""Where each thing lies in a result folder."""

import hashlib
import re
from datetime import date

RECORD = "run.json"
PRIOR = "prior.json"
EARLIER = "earlier"
WORK = ".dxq"
SERIES_FACTS = "dxq.series"  # the key of a day's facts in the metadata of its series

# A folder of each, with one file per unit. The summary is written last and marks a unit finished.
UNIT_TABLES = ("summary", "scores", "tails", "series", "exceedances")
WHOLE_TABLES = ("summary", "rmse", "choices", "backtest", "backtest_units")

# Everything that answers one set of settings, and so moves aside when they change.
RESULTS = (
    *UNIT_TABLES,
    *(f"{table}.{ending}" for table in WHOLE_TABLES for ending in ("parquet", "csv")),
    PRIOR,
    "report.html",
)

_STATION_ID = re.compile(r"[A-Z]{2}[A-Z0-9]{9}")
_LOWER_CASE = re.compile(r"[a-z0-9][a-z0-9_-]{0,79}")
_WINDOWS_DEVICE = re.compile(r"con|prn|aux|nul|com\d|lpt\d")


def file_stem(unit: str) -> str:
    """A file name that is safe anywhere, and distinct per unit even where case is ignored."""
    if _STATION_ID.fullmatch(unit):
        return unit
    taken = _STATION_ID.fullmatch(unit.upper()) or _WINDOWS_DEVICE.fullmatch(unit)
    if _LOWER_CASE.fullmatch(unit) and not taken:
        return unit
    readable = re.sub(r"[^A-Za-z0-9]+", "-", unit).strip("-")[:40] or "unit"
    return f"{readable}~{hashlib.sha256(unit.encode(errors='replace')).hexdigest()[:16]}"


def unit_file(table: str, unit: str) -> str:
    return f"{table}/{file_stem(unit)}.parquet"


def main_table(command: str) -> str:
    """The table that holds a command's answer."""
    return {"simulate": "rmse", "backtest": "backtest"}.get(command, "summary")


def day_number(unit: str) -> tuple[str, int] | None:
    """A day's calendar and its place there. LANL's days and dated days have one calendar each."""
    if match := re.fullmatch(r"day-(\d+)", unit):
        return "numbered", int(match[1])
    try:
        return "dated", date.fromisoformat(unit).toordinal()
    except ValueError:
        return None
