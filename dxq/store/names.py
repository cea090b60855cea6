"""Where each thing lies in a result folder."""

import hashlib
import re
from datetime import date

RECORD = "run.json"
PRIOR = "prior.json"
EARLIER = "earlier"
WORK = ".dxq"
REPORT = "report.html"
GRID_LEVELS = "levels.nc"
MANIFEST = f"{WORK}/manifest"
PIECES = f"{WORK}/pieces"
KEPT = f"{WORK}/kept"
COMMIT = f"{WORK}/commit"
SCRATCH = f"{WORK}/scratch"
OBSERVED = "observed"
STATE = f"{WORK}/state"  # what a monitor or a grid needs to go on under the same settings
ANNOUNCED = f"{STATE}/announced"  # the incidents that a caller has been told of
SERIES_FACTS = "dxq.series"  # the key of a day's facts in the metadata of its series

# A folder of each, with a file per part: one unit, or many. The summary is written last.
PART_TABLES = ("scores", "tails", "summary")
# A folder of each, with a file per flow day.
DAY_TABLES = ("series", "exceedances")
WHOLE_TABLES = (
    "summary",
    "rmse",
    "choices",
    "backtest",
    "backtest_units",
    "backtest_splits",
    "incidents",
    "events",
    "forecast",
)
# Everything that answers one set of settings, and so moves aside when they change.
RESULTS = (
    *PART_TABLES,
    *DAY_TABLES,
    *(f"{table}.{ending}" for table in WHOLE_TABLES for ending in ("parquet", "csv")),
    "levels",
    GRID_LEVELS,
    "levels.csv",
    "fits",
    PRIOR,
    REPORT,
)

# In these folders any other file is the user's.
_OWN_FILES = {
    "levels": re.compile(r"(part~\d+-\d+|day-\d+|\d{4}-\d\d-\d\d)\.parquet"),
    "fits": re.compile(r"grid\.nc|[0-9a-f]{24}-\d+\.npz"),
    OBSERVED: re.compile(r"part~\d+-\d+-\d+-[0-9a-f]{24}\.parquet"),
}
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


def part_name(number: int) -> str:
    """The file name of a part with many units, which no unit's own can equal."""
    return f"part~{number:05}"


def levels_file(part: str, number: int) -> str:
    """A monitor's levels for the values of a part's records up to this one."""
    return f"levels/{part}-{number:05}.parquet"


def levels_number(name: str) -> int:
    return int(name.removesuffix(".parquet").rpartition("-")[2])


def is_shared(folder: str) -> bool:
    """Whether a user's files may lie there among dxq's."""
    return folder in _OWN_FILES


def is_own(folder: str, name: str) -> bool:
    if is_shared(folder):
        return bool(_OWN_FILES[folder].fullmatch(name))
    return name.endswith(".parquet") and not name.startswith((".", "_"))  # as pyarrow has it


def main_table(command: str) -> str:
    """The table that holds a command's answer."""
    tables = {"simulate": "rmse", "backtest": "backtest", "monitor": "incidents", "grid": "levels"}
    return tables.get(command, "summary")


def day_number(unit: str) -> tuple[str, int] | None:
    """A day's calendar and its place there. LANL's days and dated days have one calendar each."""
    if match := re.fullmatch(r"day-(\d+)", unit):
        return "numbered", int(match[1])
    try:
        return "dated", date.fromisoformat(unit).toordinal()
    except ValueError:
        return None
