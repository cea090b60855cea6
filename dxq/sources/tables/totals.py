"""Rows of a table that are not observations. A total would pass for the largest value."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from dxq.sources.tables.table import FOOTNOTE, Table
from dxq.sources.text.batches import Batch
from dxq.sources.text.cells import Cells, Mask, as_mask, characters, shown
from dxq.sources.text.header import is_summary

Values = NDArray[np.float64]

_MOST_ROWS = 12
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
        if len(batch) > _MOST_ROWS:
            yield held
            held = batch
        else:
            held = Batch(tuple(map(_joined, held.columns, batch.columns)))
    columns = [cells.trimmed() for cells in held.columns[-labels:]]
    end = len(held)
    while end > max(0, len(held) - _MOST_ROWS) and (label := _footer_label(columns, end - 1)):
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


def find_totals(values: Values, called: Mask) -> NDArray[np.intp]:
    """The rows that add up others: those `called` so if most do, and a first or a last one."""
    with np.errstate(over="ignore", invalid="ignore"):
        rows = np.flatnonzero(called & (np.abs(values) > 0))  # 0 is the sum of no rows at all
        if len(rows) and _are_sums(values, rows).mean() < 0.5:
            rows = rows[:0]
        others = np.delete(values, rows) if len(rows) else values
        ends = np.setdiff1d([0, len(values) - 1], rows)
        return np.union1d(rows, [end for end in ends if _is_sum(values[end], others)]).astype(int)


def _are_sums(values: Values, rows: NDArray[np.intp]) -> Mask:
    """Whether each is the sum of the run of other rows above it, of that below, or of them all."""
    others = np.nan_to_num(values)
    others[rows] = 0
    runs = np.add.reduceat(others, np.concatenate([[0], rows]))
    sums = (runs[:-1], runs[1:], runs.sum())
    # A spreadsheet adds up the numbers before it rounds them.
    close = [np.isclose(values[rows], total, rtol=1e-3, atol=0) for total in sums]
    return np.asarray(np.logical_or.reduce(close))


def _is_sum(value: float, values: Values) -> bool:
    """Whether one of the values is the sum of the rest, in a way that chance does not explain."""
    if np.count_nonzero(values >= value / 2) != 1 or np.count_nonzero(values > 0) <= 20:
        return False
    return bool(abs(np.nansum(values) / value - 2) < 1e-6)
