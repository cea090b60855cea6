"""One unit's pieces, joined into a series."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from dxq.check import checked, counter_doubt, counter_steps, filled, without_repeats
from dxq.errors import Ambiguous, InputError
from dxq.series import NO_TIME, SECOND, Historic, Series, month_numbers
from dxq.settings.tables import TableOptions
from dxq.sources.base import Piece
from dxq.sources.text.cells import shown
from dxq.sources.text.header import name_key
from dxq.timeline import spacing_text, time_text

COLUMNS = {
    "file": str,
    "column": str,
    "time_column": str,
    "spacing": str,
    "n_missing": int,
    "first_time": str,
    "last_time": str,
    "per_year": float,
}
_HISTORIC = 7
_PEAK_CODES = {
    3: "from a dam failure",
    4: "only upper bounds",
    6: "affected by regulation",
    8: "only lower bounds",
}
_BEYOND_CHANCE = 20  # values that two files without times must share to be copies


def join(unit: str, pieces: Sequence[Piece], options: TableOptions, needs_times: bool) -> Series:
    pieces = [_timed(piece) for piece in pieces] if needs_times else pieces
    notes = [note for p in pieces for note in (*p.facts["notes"], *p.facts.get("codes", ()))]
    pieces = _without_copies(pieces, notes)
    _check_alike(unit, pieces, options, notes)
    values = np.concatenate([piece.arrays["values"] for piece in pieces])
    first, times, order = pieces[0].facts, _times(pieces, notes), slice(None)
    if times is not None and (times[1:] < times[:-1]).any():
        order = np.argsort(times, kind="stable")  # type: ignore[assignment]
        values, times = values[order], times[order]
    # One offset for all keeps the steps even over a clock change, and the months local.
    offset = 60 * SECOND * max(piece.facts.get("minutes_east", 0) for piece in pieces)
    series = Series(
        unit,
        values,
        times + offset if offset and times is not None else times,
        utc_offset=offset,
        calendar=first["calendar"],
        quantity=first["column"],
        units=options.units or max(piece.facts["units"] for piece in pieces),
        per_period=options.per_period,
        flags=("overlapping_files",) if times is not None and _overlap(pieces) else (),
        notes=tuple(dict.fromkeys(notes)),
    )
    if all("peak_codes" in piece.arrays for piece in pieces):
        codes = np.concatenate([piece.arrays["peak_codes"] for piece in pieces])
        series = _with_peak_codes(series, codes[order])
    series = checked(_without_counting(series, pieces[0], options.counter))
    kept = ~np.isnan(series.values)
    attributes = {
        "file": pieces[0].origin.rsplit("/", 1)[-1]
        + f" and {len(pieces) - 1:,} more" * (len(pieces) > 1),
        "column": first["column"],
        "time_column": "" if times is None else first["time_column"],
        "spacing": spacing_text(series),
        "n_missing": len(kept) - int(np.count_nonzero(kept)),
        "per_year": series.per_period,
    }
    if series.times is not None and series.dated and kept.any():
        ends = series.times[[kept.argmax(), -1 - kept[::-1].argmax()]].tolist()
        start, end = (time_text(time - offset, series.calendar) for time in ends)
        attributes |= {"first_time": start, "last_time": end}
    return replace(series, attributes=attributes)


def _timed(piece: Piece) -> Piece:
    known = piece.arrays.get("times", np.zeros(1)) != NO_TIME
    if known.all() or not known.any():
        return piece
    notes = [*piece.facts["notes"], f"{(~known).sum():,} rows have no time, and so no level"]
    arrays = {name: array[known] for name, array in piece.arrays.items()}
    return replace(piece, arrays=arrays, facts={**piece.facts, "notes": notes})


def _without_counting(series: Series, piece: Piece, counter: bool | None) -> Series:
    """The level of a running total says only how long it has run."""
    if counter:
        series = without_repeats(series)
        steps = counter_steps(series.values, series.times)
        return (
            replace(series, values=steps)
            .take(slice(1, None))
            .noting("the values are the steps of the counter")
        )
    doubt = 0 if counter is False else counter_doubt(series.values)
    if doubt == 1 and series.dated:
        steps = counter_steps(series.values, series.times)
        steps = steps[~np.isnan(steps)]
        cause = (
            f"column {shown(piece.facts['column'])} keeps rising, as a cumulative counter does: "
            f"give --counter to use its {len(steps):,} steps, the largest of which is "
            f"{steps.max(initial=0):.10g}, or --no-counter to use the values as they are"
        )
        raise Ambiguous(piece.origin, cause)
    advice = (
        "the values mostly rise: if they are a cumulative counter, give --counter for its steps"
    )
    return series.noting(advice) if doubt else series


def _with_peak_codes(series: Series, codes: NDArray[np.int16]) -> Series:
    """A historic peak was recorded because it was large, and is no year like the others."""
    known = ~np.isnan(series.values)
    for digit, meaning in _PEAK_CODES.items():
        if count := np.count_nonzero(known & (codes >> digit & 1 == 1)):
            series = series.noting(f"{count:,} of the peaks are {meaning} (peak_cd {digit})")
    is_historic = codes >> _HISTORIC & 1 == 1
    peaks, gauged = known & is_historic, known & ~is_historic
    if not peaks.any() or not gauged.any():
        return series.take(~is_historic) if gauged.any() else series
    when = np.arange(len(peaks)) if series.times is None else series.times
    once = dict.fromkeys(zip(when[peaks].tolist(), series.values[peaks].tolist(), strict=True))
    floods = tuple(value for _, value in once)
    note = f"historic floods (peak_cd 7) were set apart from the gauged years: {len(floods):,}"
    if series.times is None or not series.dated:
        return series.take(~is_historic).noting(f"{note}, unused for lack of dates")
    years = (month_numbers(series.times, series.calendar) + 3) // 12  # water years
    # They stand for the ungauged years from the first of them to the record that follows the last.
    later = years[gauged & (years > years[peaks].max())]
    start, end = years[peaks].min(), later.min() if len(later) else years[peaks].max() + 1
    inside = np.count_nonzero(gauged & (years >= start) & (years < end))
    span = max(int(end - start - inside), len(floods))
    historic = Historic(floods, span, int(start))
    series = replace(series.take(~is_historic), historic=historic)
    return series.noting(f"{note}, taken for the largest of {span:,} ungauged years from {start}")


def _without_copies(pieces: Sequence[Piece], notes: list[str]) -> list[Piece]:
    """The same table given twice, packed and unpacked for example, counts once."""
    if len(pieces) == 1:
        return list(pieces)
    seen: dict[int, Piece] = {}
    kept = []
    for piece in pieces:
        content = hash(tuple(array.tobytes() for array in piece.arrays.values()))
        original = seen.setdefault(content, piece)
        telling = "times" in piece.arrays or len(piece.arrays["values"]) >= _BEYOND_CHANCE
        if original is not piece and telling:
            notes.append(f"{piece.origin} repeats {original.origin} and was counted once")
        else:
            kept.append(piece)
    return kept


def _check_alike(
    unit: str, pieces: Sequence[Piece], options: TableOptions, notes: list[str]
) -> None:
    first = pieces[0]
    if len(pieces) > 1 and first.facts["wide"] and options.by is None:
        # Files of successive years are one record. Those of different places are not.
        if any("times" not in piece.arrays for piece in pieces) or _contradict(pieces):
            cause = (
                f"it and {first.origin} both have a column {shown(unit)}, and are not one record"
            )
            raise InputError(
                pieces[1].origin, f"{cause}: run them one at a time, or one --column at a time"
            )
        notes.append(f"the column was joined from {len(pieces):,} files")
    for piece in pieces[1:]:
        if options.by is None and not piece.facts["wide"]:
            cause = f"it and {first.origin} would both be the unit {shown(unit)}"
            raise InputError(
                piece.origin, f"{cause}: rename one, or run them into separate folders"
            )
        mine, theirs = piece.facts["column"], first.facts["column"]
        named = piece.facts["named"] and first.facts["named"]
        if named and name_key(mine) != name_key(theirs) and options.column is None:
            cause = f"its values are {shown(mine)} and those of {first.origin} are {shown(theirs)}"
            raise Ambiguous(piece.origin, f"{cause}: choose with --column, by name or position")
    if len(units := {piece.facts["units"] for piece in pieces} - {""}) > 1 and not options.units:
        cause = f"the files of {shown(unit)} are in {' and '.join(map(shown, sorted(units)))}"
        raise Ambiguous(first.origin, f"{cause}: if these are the same, give --units")


def _times(pieces: Sequence[Piece], notes: list[str]) -> NDArray[np.int64] | None:
    """Every row's time. A row with none stays behind the row above it."""
    if len({("times" in piece.arrays, piece.facts["calendar"]) for piece in pieces}) > 1:
        notes.append(
            "not all files have dates of one calendar, so the rows were kept in file order"
        )
        return None
    if "times" not in pieces[0].arrays:
        return None
    times, note = filled(np.concatenate([piece.arrays["times"] for piece in pieces]))
    notes += [note] * bool(note)
    return times


def _overlap(pieces: Sequence[Piece]) -> bool:
    """Whether two files hold the same times, as exports of overlapping periods do."""
    if len(pieces) == 1:
        return False
    distinct = np.concatenate([np.unique(piece.arrays["times"]) for piece in pieces])
    distinct = distinct[distinct != NO_TIME]
    return len(np.unique(distinct)) < len(distinct)


def _contradict(pieces: Sequence[Piece]) -> bool:
    """Whether the files have other values at many of the times that they share."""
    times, values = (np.concatenate([p.arrays[key] for p in pieces]) for key in ("times", "values"))
    order = np.argsort(times, kind="stable")
    steps = np.diff(values[order])[np.diff(times[order]) == 0]
    return bool(np.count_nonzero(np.abs(steps) > 0) > max(2, len(times) / 50))
