"""From a station's pieces to its series."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dxq.errors import InputError
from dxq.series import DAY, Series, month_numbers, season_years
from dxq.settings.stations import StationOptions
from dxq.sources.base import Piece
from dxq.sources.ghcn.elements import Element, element_of
from dxq.sources.ghcn.places import chosen_by_place
from dxq.sources.ghcn.readings import CONVERTED, FLAGGED, IMPOSSIBLE
from dxq.sources.ghcn.season import Coverage, coverage
from dxq.timeline import with_rate

_PLACE = {"name": str, "state": str, "latitude": float, "longitude": float, "elevation": float}
COLUMNS: Mapping[str, type] = {
    **_PLACE,
    "element": str,
    "first_year": int,
    "last_year": int,
    "years": float,
    "coverage": float,
    "per_year": float,
    "dropped_missing": int,
    "dropped_flagged": int,
    "dropped_zero": int,
    "dropped_impossible": int,
    "dropped_repeated": int,
    "bad_rows": int,
}

# Half of a hundredth of an inch or of a degree Fahrenheit, and a rounding, in stored units.
_CONVERSION_ERROR = 3


@dataclass(frozen=True)
class _Record:
    """At most one reading a day, in time order."""

    day: NDArray[np.int32]
    value: NDArray[np.int32]
    flagged: NDArray[np.bool_]
    impossible: int
    repeated: int


def station_series(unit: str, pieces: Sequence[Piece], options: StationOptions) -> Series | None:
    data = [piece for piece in pieces if not piece.auxiliary]
    place = _place(pieces)
    chosen = chosen_by_place(place, options)
    doubts = [piece.facts["place_error"] for piece in data if "place_error" in piece.facts]
    if chosen is None:
        cause = (
            "--state and --bbox need the station's place, which no input gives: add a "
            "ghcnd-stations.txt that lists it, with --station-list"
        )
        raise InputError(data[0].origin, "; ".join([cause, *doubts[:1]]))
    if not chosen:
        return None
    element = element_of(options.element)
    facts = {
        **place,
        "element": options.element,
        "bad_rows": sum(piece.facts["bad_rows"] for piece in data),
    }
    series = _series(unit, _join(data, element), data, facts, element, options)
    if doubts and not {"latitude", "elevation"} <= place.keys():
        series = series.noting(doubts[0])
    return series if round(series.attributes["years"]) >= options.min_years else None


def _place(pieces: Sequence[Piece]) -> dict[str, Any]:
    """The station list, where it is given, overrules what the data files say."""
    ordered = sorted(pieces, key=lambda piece: piece.auxiliary)
    return {key: piece.facts[key] for piece in ordered for key in _PLACE if key in piece.facts}


def _join(data: Sequence[Piece], element: Element) -> _Record:
    day = np.concatenate([piece.arrays["step"].cumsum(dtype=np.int32) for piece in data])
    value = np.concatenate([piece.arrays["value"] for piece in data])
    marks = np.concatenate([piece.arrays["marks"] for piece in data])
    possible = marks & IMPOSSIBLE == 0
    if element.dry_days:
        possible &= (value >= 0) | (marks & FLAGGED != 0)
    impossible = len(day) - int(np.count_nonzero(possible))
    if not impossible and (day[1:] > day[:-1]).all():
        return _Record(day, value, marks & FLAGGED != 0, 0, 0)

    # Among the copies of a day, one that was never converted comes first, and is the one used.
    rows = np.flatnonzero(possible)
    rows = rows[np.lexsort((marks[rows] & CONVERTED, day[rows]))]
    opens = np.ones(len(rows), bool)
    opens[1:] = np.diff(day[rows]) != 0
    used, group = rows[opens], np.cumsum(opens) - 1
    allowed = np.where((marks[rows] ^ marks[used[group]]) & CONVERTED, _CONVERSION_ERROR, 0)
    for clash in np.flatnonzero(np.abs(value[rows] - value[used[group]]) > allowed)[:1]:
        pair = [used[group[clash]], rows[clash]]
        raise _conflict(data, pair, day, value / element.per_unit, element.units)
    # An export may lack the flags, so a day is flagged if any copy is.
    flagged = np.bincount(group, marks[rows] & FLAGGED, len(used)) > 0
    return _Record(day[used], value[used], flagged, impossible, len(rows) - len(used))


def _conflict(
    data: Sequence[Piece],
    pair: list[int],
    day: NDArray[np.int32],
    value: NDArray[np.float64],
    units: str,
) -> InputError:
    ends = np.cumsum([len(piece.arrays["value"]) for piece in data])
    one, other = (data[index].origin for index in np.searchsorted(ends, pair, side="right"))
    first, second = (f"{value[row]:g} {units}".strip() for row in pair)
    where = "on another row. Correct the file" if one == other else f"in {other}. Give only one"
    date = np.datetime64(int(day[pair[0]]), "D")
    return InputError(one, f"{data[0].unit} has {first} on {date}, but {second} {where}")


def _series(
    unit: str,
    record: _Record,
    data: Sequence[Piece],
    facts: dict[str, Any],
    element: Element,
    options: StationOptions,
) -> Series:
    good = np.ones(len(record.day), bool) if options.keep_flagged else ~record.flagged
    day, value = record.day[good], record.value[good]
    facts = facts | {
        "years": 0.0,
        "dropped_flagged": len(good) - len(day),
        "dropped_impossible": record.impossible,
        "dropped_repeated": record.repeated,
    }
    if not len(day):
        why = _why_empty(data, options)
        return Series(unit, np.empty(0), units=element.units, attributes=facts, skip=why)

    drop_zeros = options.zeros == "drop" if options.zeros else element.dry_days
    values, times = value / element.per_unit, day.astype(np.int64) * DAY
    kept = day[np.flatnonzero(value != 0)] if drop_zeros else day
    time = coverage(day, kept if drop_zeros and element.dry_days else None, options.season)
    first_year, last_year = season_years(month_numbers(times[[0, -1]]), options.season).tolist()
    first_row, last_row = np.searchsorted(record.day, day[[0, -1]])
    facts |= {
        "first_year": first_year,
        "last_year": last_year,
        "years": time.seasons,
        "coverage": len(day) / time.days_spanned,
        "dropped_missing": time.days_spanned - int(last_row - first_row + 1),
        "dropped_zero": len(day) - len(kept),
    }
    remarks = _remarks(data, facts, time, values, element)
    if len(time.presumed_dry):  # so that a duration may span them
        places = np.searchsorted(day, time.presumed_dry)
        values, times = (
            np.insert(values, places, 0),
            np.insert(times, places, time.presumed_dry * DAY),
        )
    series = Series(
        unit,
        values,
        times,
        step=DAY,
        units=element.units,
        season=options.season,
        drop_zeros=drop_zeros,
        flags=tuple(filter(None, remarks)),
        notes=tuple(remarks.values()),
    )
    series = with_rate(series)
    per_year = (series.per_period or 0) * len(kept) / len(values)
    return replace(series, attributes=facts | {"per_year": per_year})


def _why_empty(data: Sequence[Piece], options: StationOptions) -> str:
    if not any(piece.facts["found"] for piece in data):
        return f"the station has no {options.element} values"
    if any(len(piece.arrays["value"]) for piece in data):
        return f"every {options.element} value failed a quality check"
    return f"the station has no {options.element} values in the chosen months and years"


def _remarks(
    data: Sequence[Piece],
    facts: Mapping[str, Any],
    time: Coverage,
    values: NDArray[np.float64],
    element: Element,
) -> dict[str, str]:
    """What a reader of the answer should know, by flag."""
    remarks = {flag: text for piece in data for flag, text in piece.facts["remarks"].items()}
    counted = {
        "bad_rows": (facts["bad_rows"], "malformed rows skipped"),
        "impossible_values": (facts["dropped_impossible"], "impossible values dropped"),
        "repeated_days": (facts["dropped_repeated"], "repeated values counted once"),
        "dry_days_presumed": (
            len(time.presumed_dry),
            "days presumed dry, in months that list only wet days",
        ),
        "beyond_world_record": (
            np.count_nonzero((values < element.record[0]) | (values > element.record[1])),
            "values beyond the world record kept",
        ),
    }
    remarks |= {flag: f"{text}: {count:,}" for flag, (count, text) in counted.items() if count}
    if not time.even:
        remarks["uneven_coverage"] = "some months are observed far less than others: see --months"
    return remarks
