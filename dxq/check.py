"""The check that every source's series goes through: order, repeats, strays, codes and counters."""

import re
import time
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from dxq.series import DAY, NO_TIME, SECOND, Series, Times
from dxq.timeline import is_even, time_text, with_rate, years_spanned_by_annual

Values = NDArray[np.float64]

# Rows are stray if so few lie this long, and so many usual spacings, from all the others.
STRAY_GAP, _STRAY_SPACINGS, _MOST_STRAYS = 7 * DAY, 100, 3
_NINES = (99.99, 999.9, 999.99, 9999, 9999.9, 9999.99, 99999, 99999.9, 999999, 9999999, 99999999)
# Then the ends of 16 and 32 bits, and the fill values of climate models and netCDF.
_TELLING = (*_NINES, *(-code for code in _NINES), -999, -99.9, -8888, -7777, -32768, -32767)
_TELLING += (32767, -2147483648, 2147483647, 1e20, 1e30, -1e30, 9.96921e36)
_COMMONPLACE = (999, 99.9, -99, -9.99, -9.9, -9, -1)  # these occur in real data as well
_USUAL = np.sort([*_TELLING, *_COMMONPLACE])
_STORED = np.concatenate([_USUAL, _USUAL.astype(np.float32)])
_CODE_BITS = np.bincount(_STORED.view(np.int64) >> 40 & 0xFFFF, minlength=1 << 16) > 0
_REPEATED_DIGIT = re.compile(r"99|\d?(\d)\1{2,}\d?")
_ENOUGH_VALUES = 50  # to tell a counter from chance


def checked(series: Series) -> Series:
    """In time order, without repeated rows, and with its values per year."""
    series = with_rate(without_repeats(in_time_order(series)))
    return series.noting(note) if (note := _limit_note(series.values)) else series


def with_doubts(series: Series) -> Series:
    """Notes for values in memory, on what a command would stop to ask about."""
    values = np.ascontiguousarray(series.values)
    for code in find_codes(values, (), values[among_usual_codes(values)]):
        series = series.noting(f"{code.value:.15g} looks like a missing-value code: if so, use NaN")
    if series.dated and counter_doubt(values) == 1:
        return series.noting("the values keep rising: of a counter, fit the differences")
    return series


def in_time_order(series: Series) -> Series:
    if series.times is None:
        return series
    times, note = filled(series.times)
    series = replace(series.noting(note), times=times) if note or times is None else series
    if times is None or not (times[1:] < times[:-1]).any():
        return series
    return series.take(np.argsort(times, kind="stable"))


def filled(times: Times) -> tuple[Times | None, str]:
    """A row without a time stays behind the row above it. The note says so."""
    if (known := times != NO_TIME).all() or not known.any():
        return (times if known.all() else None), ""
    note = f"{(~known).sum():,} of the rows have no time and took that of the row above"
    return times[known][np.maximum(np.cumsum(known) - 1, 0)], note


def without_repeats(series: Series) -> Series:
    kept, note = first_copies(series)
    return (series if kept.all() else series.take(kept)).noting(note) if note else series


def first_copies(series: Series) -> tuple[NDArray[np.bool_], str]:
    """Which rows to keep, and a note: where downloads of an evenly spaced record overlap, the same
    rows come twice.

    Events may share a time and even a value, and so may the hour that a clock change repeats.
    """
    times, kept, notes = series.times, np.ones(len(series.values), bool), []
    if times is None or not series.dated or not (tied := times[1:] == times[:-1]).any():
        return kept, ""
    spacings = np.diff(times)[~tied]
    if not len(spacings) or not (
        is_even(spacings) or years_spanned_by_annual(np.unique(times), series.calendar)[1]
    ):
        return kept, ""
    order = np.lexsort((series.values, times))  # a missing value comes after those of its time
    before, after = series.values[order[:-1]], series.values[order[1:]]
    same = tied & ((before == after) | np.isnan(after))
    telling = np.unique(times[1:][tied & ((np.abs(before) > 0) | (np.abs(after) > 0))])
    differing = np.unique(times[1:][tied & ~same])
    is_overlap = (
        2 * len(differing) < len(telling) if len(telling) else np.median(spacings) > DAY / 24
    )
    if is_overlap:
        kept[order[1:][same]] = False
        notes.append(f"{same.sum():,} repeated rows were counted once")
        tied &= ~same
    if 0.02 * len(times) < tied.sum() < len(times) / 3 or (is_overlap and tied.any()):
        notes.append(f"{tied.sum():,} rows repeat a time with another value, and all count")
    return kept, "; ".join(notes)


def strays(times: Times) -> NDArray[np.bool_]:
    """Which of these rising times come from a wrong clock: a few far from all the others, or any
    number that lie that far ahead and in the future."""
    gaps, found = np.diff(times), np.zeros(len(times), bool)
    if not len(gaps) or gaps.max() <= STRAY_GAP:
        return found
    cuts = np.flatnonzero(gaps > max(STRAY_GAP, _STRAY_SPACINGS * np.median(gaps[gaps > 0]))) + 1
    starts, sizes = np.append(0, cuts), np.diff(cuts, prepend=0, append=len(times))
    is_ahead = are_ahead(times[starts])
    is_few = (sizes <= _MOST_STRAYS) & (sizes.max() > _MOST_STRAYS)
    return np.repeat(is_few | (is_ahead & ~(is_ahead | is_few).all()), sizes)


def are_ahead(times: Times) -> NDArray[np.bool_]:
    """Which lie too far in the future to have been measured."""
    return times > time.time() * SECOND + STRAY_GAP


def stray_note(times: Times) -> str:
    if not len(times):
        return ""
    rows = f"{len(times):,} rows, the first" if len(times) > 1 else "a row"
    return f"left out {rows} dated {time_text(int(times[0]), 'standard')}, far from all the others"


def equal_to(values: Values, code: float) -> NDArray[np.bool_]:
    """Also true of the code as single precision stores it."""
    nearest = float(np.float32(code)) if abs(code) <= 3.4028235e38 else code
    found: NDArray[np.bool_] = (values == code) | (values == nearest)
    return found


@dataclass(frozen=True)
class Code:
    """A number that seems to stand for a missing value."""

    value: float
    is_sure: bool = False  # no measurement could be so far from the rest


def among_usual_codes(values: Values) -> NDArray[np.bool_]:
    """Sixteen of their bits rule out most values, and only the rest are looked up."""
    found: NDArray[np.bool_] = _CODE_BITS[values.view(np.int64) >> 40 & 0xFFFF]
    if found.any():
        found[found] = np.isin(values[found], _STORED)
    return found


def find_codes(values: Values, real: Sequence[float], usual_ones: Values) -> list[Code]:
    """Numbers that stand apart from the rest: beyond them, or far commoner than their neighbours.

    A true extreme stands apart too, but it does not recur, and is not spelled 9999 or -777.
    """
    if not len(values):
        return []
    low, high = float(np.fmin.reduce(values)), float(np.fmax.reduce(values))
    recurs = low < 0 and np.count_nonzero(values == low) > 1
    if not (len(usual_ones) or recurs or _looks_coded(low) or _looks_coded(high)):
        return []
    distinct, counts = np.unique(values[~np.isnan(values)], return_counts=True)
    seen = np.unique(usual_ones)
    ends = {*distinct[:3].tolist(), *distinct[-3:].tolist()}
    usual = [code for code in _USUAL.tolist() if equal_to(seen, code).any()]
    odd = [end for end in ends if _looks_coded(end) or (end == low and recurs)]
    odd = [end for end in odd if not any(equal_to(np.array(end), code) for code in usual)]
    present = {
        code: equal_to(distinct, code)
        for code in sorted(usual + odd)
        if not any(equal_to(np.array(code), r) for r in real)
    }
    if not present:
        return []
    ordinary = ~np.logical_or.reduce(list(present.values()))
    found = (
        _judged(code, int(counts[places].sum()), distinct[ordinary], counts[ordinary])
        for code, places in present.items()
    )
    return [code for code in found if code]


def _looks_coded(value: float) -> bool:
    """One digit over and over, the end of a range of whole numbers, or a fill value."""
    size = abs(value)
    if not size >= 8:
        return False
    if size >= 1e20 or (size >= 32_767 and np.log2(size + 1) % 1 == 0):
        return True
    digits = f"{size:.7g}" if size == float(np.float32(size)) and size % 1 else f"{size:.15g}"
    return bool(_REPEATED_DIGIT.fullmatch(digits.replace(".", "").rstrip("0")))


def _judged(code: float, count: int, others: Values, counts: NDArray[np.intp]) -> Code | None:
    if not len(others):
        return Code(code) if code in _TELLING else None
    low, high = float(others[0]), float(others[-1])
    beyond, spread = max(low - code, code - high), high - low
    is_nines = bool(re.fullmatch(r"-?9{9,}(\.9*)?", f"{code:.15g}"))
    if is_nines and count > 1 and len(others) >= 20 and beyond > 1e4 * spread:
        return Code(code, is_sure=True)
    if code not in _USUAL:
        if code < 0 <= low:  # a quantity that is otherwise never negative
            is_apart = beyond > spread / 2 > 0 or (count > 2 and _looks_coded(code))
        elif _looks_coded(code):
            nines = "999" in f"{code:f}".replace(".", "") or code == 99
            # Among numbers with decimals, not even one is 99.00 by chance.
            is_round = (
                nines and code % 1 == 0 and bool(counts @ (others % 1 > 0) > 0.8 * counts.sum())
            )
            is_apart = beyond > (2 if nines else 5) * spread > 0 and (
                count > 1 or is_round or beyond > (5 if code < 0 else 100) * spread
            )
        else:
            is_apart = count > 2 and len(others) >= 20 and beyond > 2 * spread
        return Code(code) if is_apart else None
    if code < 0 <= low and count > 1 and (beyond > 1 or (others % 1).any()):
        return Code(code)  # not the next step down from 0, as -1 is for whole degrees
    if code == -1:
        return None
    telling = code in _TELLING or (count > 1 and abs(code) >= 99)
    if beyond > (0.01 * min(abs(code), spread) if telling else spread):
        return Code(code)
    place = int(np.searchsorted(others, code))
    neighbours = counts[max(0, place - 10) : place + 10]
    return Code(code) if count >= (3 if code in _TELLING else 10) * int(neighbours.max()) else None


def _limit_note(values: Values) -> str:
    """A largest or smallest value that recurs far from the rest may be a code, or a true limit."""
    for name, end in (("largest", np.fmax), ("smallest", np.fmin)) if len(values) > 100 else ():
        is_limit = values == (limit := end.reduce(values))
        if (count := np.count_nonzero(is_limit)) < 2:
            continue
        rest = values[~is_limit & ~np.isnan(values)]
        factor = 3 if count > 2 else 100
        if len(rest) >= 100 and abs(limit - end.reduce(rest)) > factor * np.ptp(rest) > 0:
            return (
                f"the {name} value, {limit:.15g}, occurs {count:,} times, far from all others: "
                "it was kept, and is either a limit of the measurement or a code (see --missing)"
            )
    return ""


def counter_doubt(values: Values) -> float:
    """1 for values that only rise but for restarts, 0.5 if they restart often, and else 0."""
    if len(values) < _ENOUGH_VALUES or np.count_nonzero(values[1:50] < values[:49]) > 6:
        return 0
    values = values[~np.isnan(values)]
    steps = np.diff(values)
    rises, falls = steps > 0, np.flatnonzero(steps < 0)
    if rises.sum() < max(_ENOUGH_VALUES - 1, 9 * len(falls)) or values.min() < 0:
        return 0
    if len(falls) and np.mean(values[falls + 1] < values[falls] / 4) < 0.8:
        return 0
    return 1 if 100 * len(falls) <= rises.sum() and np.ptp(steps[rises]) > 0 else 0.5


def counter_steps(values: Values, times: Times | None) -> Values:
    """Each value less the one before. That is unknown after a restart, and across a gap."""
    steps = np.diff(values, prepend=np.nan)
    steps[steps < 0] = np.nan
    if times is not None and (spacings := np.diff(times, prepend=times[:1])).any():
        steps[spacings > 1.5 * np.median(spacings[spacings > 0])] = np.nan
    return steps
