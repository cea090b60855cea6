"""What passes for observations and is none: codes, counters, stacked series and totals."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from dxq.series import DAY, NO_TIME, Times
from dxq.sources.tables.table import FOOTNOTE, Table
from dxq.sources.tables.values import Values, equal_to
from dxq.sources.text.batches import Batch
from dxq.sources.text.cells import Cells, Mask, as_mask, characters, shown
from dxq.sources.text.header import is_summary
from dxq.sources.text.totals import CLOSING_ROWS

_NINES = (99.99, 999.9, 999.99, 9999, 9999.9, 9999.99, 99999, 99999.9, 999999, 9999999, 99999999)
# Then the ends of 16 and 32 bits, and the fill values of climate models and netCDF.
_TELLING = (*_NINES, *(-code for code in _NINES), -999, -99.9, -8888, -7777, -32768, -32767)
_TELLING += (32767, -2147483648, 2147483647, 1e20, 1e30, -1e30, 9.96921e36)
_COMMONPLACE = (999, 99.9, -99, -9.99, -9.9, -9, -1)  # these occur in real data as well
_USUAL = np.sort([*_TELLING, *_COMMONPLACE])
_STORED = np.concatenate([_USUAL, _USUAL.astype(np.float32)])
_REPEATED_DIGIT = re.compile(r"99|\d?(\d)\1{2,}\d?")
_ENOUGH_VALUES = 50  # to tell a counter from chance


@dataclass(frozen=True)
class Code:
    """A number that seems to stand for a missing value."""

    value: float
    is_sure: bool = False  # no measurement could be so far from the rest


def among_usual_codes(values: Values) -> NDArray[np.bool_]:
    """A table of sixteen of their bits spares most values the search."""
    table = np.zeros(1 << 16, bool)
    table[_STORED.view(np.uint64) >> 40 & 0xFFFF] = True
    found: NDArray[np.bool_] = table[values.view(np.int64) >> 40 & 0xFFFF]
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


def limit_note(values: Values) -> str:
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


def is_stacked(labels: NDArray[np.int16], times: Times) -> bool:
    """Whether the times start again or repeat, and do neither under each label."""

    def disorder(steps: Times) -> float:
        against = min(steps[steps > 0].sum(), -steps[steps < 0].sum())
        return float(against / max(1, np.ptp(times)) + np.mean(steps == 0))

    if disorder(np.diff(times)) < 0.2:
        return False
    order = np.argsort(labels, kind="stable")
    steps = np.diff(times[order])[np.diff(labels[order]) == 0]
    return disorder(steps) < 0.05


def restart(values: Values, times: Times) -> int:
    """The row at which a record with a steady spacing starts over with other values, or 0.

    Overlapping downloads have the same values, or slightly revised ones. Events have no spacing.
    """
    steps = np.diff(times)
    if not len(steps) or steps.min() >= 0 or steps.max() <= 0:
        return 0
    known = np.flatnonzero(times != NO_TIME)
    values, times = values[known], times[known]
    steps = np.diff(times)
    usual = float(np.median(steps)) if len(steps) else 0.0
    # A clock that is set back repeats an hour.
    back = np.flatnonzero(steps * np.sign(usual) < -min(DAY / 12, np.ptp(times) / 2))
    if not len(back) or np.mean(np.abs(steps - usual) <= 0.15 * abs(usual)) < 0.8:
        return 0
    order = np.argsort(times, kind="stable")
    passes = np.searchsorted(back, order)
    met = np.flatnonzero((np.diff(times[order]) == 0) & (np.diff(passes) > 0))
    before, after = values[order[met]], values[order[met + 1]]
    with np.errstate(all="ignore"):
        telling = np.abs(before) + np.abs(after) > 0
        slight = np.std(before[telling]) / 20 if telling.any() else 0
        differs = np.abs(before - after) > slight
    if np.count_nonzero(differs) < max(10, np.count_nonzero(telling) / 2):
        return 0
    return int(known[back[passes[met + 1][differs].min() - 1] + 1])


_TOTAL_WORDS = ("tota", "sum", "gesamt", "ergebnis", "somme")
_TOTAL = r"totaa?l|\bsum\b|summe\b|gesamt|ergebnis|\bsomme\b"


def label_columns(table: Table, value: int) -> list[int]:
    """Where a word such as Total may stand: in the first column, or in the nearest to the value."""
    filled = [column for column, kind in enumerate(table.kinds) if kind != "missing"]
    left = [column for column in filled if column < value]
    words = [column for column in filled if table.kinds[column] in ("word", "time")]
    return sorted({left[0], left[-1]}) if left else words[:1] or [value]


def without_footer(batches: Iterator[Batch], labels: int, notes: list[str]) -> Iterator[Batch]:
    """Drop the last rows if one of the last `labels` columns calls them summaries or footnotes."""
    held = next(batches, None)
    if held is None:
        return
    for batch in batches:
        if len(batch) > CLOSING_ROWS:
            yield held
            held = batch
        else:
            held = Batch(tuple(map(_joined, held.columns, batch.columns)))
    columns = [cells.trimmed() for cells in held.columns[-labels:]]
    end = len(held)
    while end > max(0, len(held) - CLOSING_ROWS) and (label := _footer_label(columns, end - 1)):
        end -= 1
        notes.append(f"skipped the closing row {shown(label)}")
    yield Batch(tuple(cells.where(np.arange(len(held)) < end) for cells in held.columns))


def _joined(first: Cells, second: Cells) -> Cells:
    values = pa.concat_arrays([first.values, second.values])
    return replace(first, values=values, lines=np.concatenate([first.lines, second.lines]))


def _footer_label(columns: Sequence[pa.Array], row: int) -> str:
    labels = next((labels for labels in columns if labels[row].as_py()), columns[0])
    label: str = labels[row].as_py()
    # A label that recurs is a name: Max may be a customer, and Total a company.
    is_new = labels.index(labels[row]).as_py() == row
    return label if is_new and (is_summary([label]) or FOOTNOTE.match(label)) else ""


def called_total(labels: Sequence[Cells], n_rows: int) -> Mask:
    """The rows with a label such as Subtotal or `Fire Total`, which may yet be a name."""
    called = np.zeros(n_rows, bool)
    for cells in labels:
        data = characters(cells.values)
        text = data.tobytes().lower() if data.max(initial=0) >= ord("A") else b""
        if any(word.encode() in text for word in _TOTAL_WORDS):  # far quicker than cell by cell
            called |= as_mask(pc.match_substring_regex(cells.values, _TOTAL, ignore_case=True))
    return called


def without_undated_totals(batch: Batch, time: int, notes: list[str]) -> Batch:
    """In the column of times, Total is no name."""
    called = called_total([batch.columns[time]], len(batch))
    if not called.any():
        return batch
    notes.append(f"skipped the totals in column {shown(batch.columns[time].name)}")
    return Batch(tuple(cells.where(~called) for cells in batch.columns))
