"""Rows that add up others, in a table of any kind."""

import numpy as np
from numpy.typing import NDArray

from dxq.sources.text.cells import Mask

Values = NDArray[np.float64]

TOTAL_WORDS = (
    *("total", "totals", "totaal", "totale", "totaux"),
    *("sum", "summe", "suma", "summa", "somme", "gesamt"),
)
# A whole label that names a total, and any label that may: `Fire Total`, `Zwischenergebnis`.
TOTAL = f"(?:grand |sub-?)?(?:{'|'.join(TOTAL_WORDS)})"
IN_A_TOTAL = ("total", "totaal", "summe", "gesamt", "ergebnis")  # also within a longer word
MENTIONS_TOTAL = "|".join((rf"\b{TOTAL}\b", *IN_A_TOTAL))

CLOSING_ROWS = 12  # that may be summaries or footnotes


def find_totals(values: Values, called: Mask) -> NDArray[np.intp]:
    """The rows that add up others: those `called` so if most do, and a first or a last one."""
    with np.errstate(over="ignore", invalid="ignore"):
        rows = np.flatnonzero(called & (np.abs(values) > 0))  # 0 is the sum of no rows at all
        if len(rows) and _are_sums(values, rows).mean() < 0.5:
            rows = rows[:0]
        others = np.delete(values, rows) if len(rows) else values
        ends = np.setdiff1d([0, len(values) - 1], rows)
        sums = [end for end in ends if _is_sum(values[end], others)]
        # Other summaries, such as a mean, may follow it.
        last = max(0, len(values) - CLOSING_ROWS)
        last += int(np.nan_to_num(values[last:]).argmax())
        sums += [last] * (last < len(values) - 1 and _is_sum(values[last], values[: last + 1]))
        return np.union1d(rows, sums).astype(int)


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
    return bool(abs(np.nansum(values) / value - 2) < 1e-4)
