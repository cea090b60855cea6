"""What passes for observations and is none: stacked series and totals."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from dxq.series import DAY, NO_TIME, Times
from dxq.sources.tables.table import FOOTNOTE, Table
from dxq.sources.tables.values import Values
from dxq.sources.text.batches import Batch
from dxq.sources.text.cells import Cells, Mask, as_mask, characters, shown
from dxq.sources.text.header import is_summary
from dxq.sources.text.totals import CLOSING_ROWS, IN_A_TOTAL, MENTIONS_TOTAL, TOTAL_WORDS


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
        if any(
            word.encode() in text for word in {*TOTAL_WORDS, *IN_A_TOTAL}
        ):  # quicker than by cell
            called |= as_mask(
                pc.match_substring_regex(cells.values, MENTIONS_TOTAL, ignore_case=True)
            )
    return called


def without_undated_totals(batch: Batch, time: int, notes: list[str]) -> Batch:
    """In the column of times, Total is no name."""
    called = called_total([batch.columns[time]], len(batch))
    if not called.any():
        return batch
    notes.append(f"skipped the totals in column {shown(batch.columns[time].name)}")
    return Batch(tuple(cells.where(~called) for cells in batch.columns))
