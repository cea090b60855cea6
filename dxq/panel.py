"""A block of series on the same times. One series is a block of one; a piece of a grid, of many."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from dxq.series import LONGEST_ANNUAL, Series

Values = NDArray[np.floating[Any]]
Rows = NDArray[np.intp]
Words = Sequence[tuple[str, ...]]


@dataclass(frozen=True, eq=False)
class Panel:
    axis: Series  # what the units share: times, calendar, season, units and so on
    values: Values  # by unit and time; NaN was not observed
    rates: NDArray[np.float64]  # each unit's `per_period`; NaN if it is unknown
    flags: Words
    notes: Words

    @classmethod
    def of(cls, series: Series, values: Values | None = None) -> Self:
        """The series; or with `values`, units that differ from it in those alone."""
        values = series.values[None] if values is None else values
        rates = np.full(len(values), series.per_period or np.nan)
        return cls(series, values, rates, [series.flags] * len(rates), [series.notes] * len(rates))

    def __len__(self) -> int:
        return len(self.values)

    def series(self, row: int = 0) -> Series:
        rate = float(self.rates[row])
        return replace(
            self.axis,
            values=np.asarray(self.values[row], np.float64),
            per_period=None if math.isnan(rate) else rate,
            flags=self.flags[row],
            notes=self.notes[row],
        )

    def take(self, rows: Rows) -> Self:
        """Some of the units, in their order."""
        if len(rows) == len(self):
            return self
        flags, notes = ([words[row] for row in rows] for words in (self.flags, self.notes))
        return type(self)(self.axis, self.values[rows], self.rates[rows], flags, notes)

    def during(self, steps: Rows) -> Self:
        """Some of the times, which stand for as much time each as before."""
        if len(steps) == self.values.shape[1]:
            return self
        return replace(self, axis=self.axis.take(steps), values=self.values.take(steps, axis=1))

    def noting(self, notes: Mapping[int, str], flag: str = "") -> Self:
        """With a note, and a flag, on some rows."""
        if not notes:
            return self
        flagged, noted = list(self.flags), list(self.notes)
        for row, note in notes.items():
            flagged[row] += (flag,) * bool(flag)
            noted[row] += (note,) * bool(note)
        return replace(self, flags=flagged, notes=noted)

    @cached_property
    def observed(self) -> tuple[Rows, Rows, Rows]:
        """By unit: how many values it has, and the places of the first and the last."""
        units, length = self.values.shape
        count, first = np.full(units, length), np.zeros(units, np.intp)
        last = count - 1
        if length and (gappy := np.isnan(self.values.min(axis=1))).any():
            seen = ~np.isnan(self.values if gappy.all() else self.values[gappy])
            count[gappy], first[gappy] = count_rows(seen), seen.argmax(axis=1)
            last[gappy] -= seen[:, ::-1].argmax(axis=1)
        return count, first, last

    @cached_property
    def ends(self) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
        """By unit, the least and the greatest value."""
        low, high = (end.reduce(self.values, axis=1).astype(float) for end in (np.fmin, np.fmax))
        return low, high

    @property
    def usable_ends(self) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
        """The same of the values that a tail is fitted to."""
        if not self.axis.drop_zeros:
            return self.ends
        return replace(self, values=np.where(self.values == 0, np.nan, self.values)).ends

    @cached_property
    def years(self) -> NDArray[np.int64]:
        return self.axis.years()

    @cached_property
    def is_annual(self) -> NDArray[np.bool_]:
        """By unit: it has one value a year, and so few that the whole sample is needed."""
        is_yearly = (self.rates == 1) | self.axis.annual
        return is_yearly & (self.observed[0] <= LONGEST_ANNUAL) if is_yearly.any() else is_yearly


def count_rows(mask: NDArray[np.bool_]) -> NDArray[np.intp]:
    """Along each row, several times as fast as a sum."""
    return np.asarray(np.bitwise_count(np.packbits(mask, axis=1)).sum(axis=1, dtype=np.intp))
