"""Rows under a table that are not observations. A total would pass for the largest value."""

import re
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from dxq.sources.tables.table import FOOTNOTE
from dxq.sources.text.batches import Batch
from dxq.sources.text.cells import Cells, shown

_MOST_ROWS = 12
_SUMMARY = re.compile(
    r"(?:(?:grand )?totals?|sum|summe|gesamt|somme|mean|average|avg|median|max(?:imum)?"
    r"|min(?:imum)?|count|std|st ?dev)[:.]?",
    re.IGNORECASE,
)


def without_footer(batches: Iterator[Batch], notes: list[str]) -> Iterator[Batch]:
    """Drop the last rows if their last chosen column labels them as summaries or footnotes."""
    held = next(batches, None)
    if held is None:
        return
    for batch in batches:
        if len(batch) > _MOST_ROWS:
            yield held
            held = batch
        else:
            held = Batch(tuple(map(_joined, held.columns, batch.columns)))
    labels = held.columns[-1].trimmed()
    end = len(held)
    while end > max(0, len(held) - _MOST_ROWS) and _is_footer(labels, end - 1):
        end -= 1
        notes.append(f"passed over the closing row {shown(labels[end].as_py())}")
    yield Batch(tuple(cells.where(np.arange(len(held)) < end) for cells in held.columns))


def _joined(first: Cells, second: Cells) -> Cells:
    values = pa.concat_arrays([first.values, second.values])
    return replace(first, values=values, lines=np.concatenate([first.lines, second.lines]))


def _is_footer(labels: pa.Array, row: int) -> bool:
    label = labels[row].as_py()
    # A label that recurs is a name: Max may be a customer, and Total a company.
    return bool(_SUMMARY.fullmatch(label) or FOOTNOTE.match(label)) and (
        labels.index(label).as_py() == row
    )


def ends_in_total(values: NDArray[np.float64]) -> bool:
    """Whether the last value is the sum of the others, in a way that chance does not explain."""
    others = values[:-1]
    if np.count_nonzero(others > 0) < 20:
        return False
    with np.errstate(over="ignore", invalid="ignore"):
        total = np.nansum(others)
        return bool(total > 2 * np.nanmax(others) and abs(values[-1] / total - 1) < 1e-6)
