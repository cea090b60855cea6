"""Equal values: readings of a coarse gauge, counts, or a cap."""

from dataclasses import dataclass

import numpy as np

# This many ties at the very top are a cap, such as a timeout, and nothing lies above it.
CAP_TIES = 10
_CAP_CELL = 1e-7
# Fewer equal values than this are chance, and no sign that new ones will equal them too.
_COMMON = 3


@dataclass(frozen=True)
class Ties:
    """Falling runs of equal values, each with the cell that it was rounded from.

    ``readings`` are in the data's own units, and ``centres`` and ``cells`` in the ladder's.
    """

    readings: np.ndarray
    starts: np.ndarray
    sizes: np.ndarray
    centres: np.ndarray
    cells: np.ndarray

    @property
    def capped(self) -> bool:
        return bool(self.sizes[0] >= CAP_TIES)

    def spread(self) -> np.ndarray:
        """Space each run evenly over its cell, or it would look like a density without bound."""
        run = np.repeat(np.arange(self.sizes.size), self.sizes)
        place = (np.arange(run.size) - self.starts[run] + 0.5) / self.sizes[run]
        return self.centres[run] + self.cells[run] * (0.5 - place)

    def round(self, levels: np.ndarray) -> np.ndarray:
        """What each level would be recorded as, and NaN where the sample shows no steps."""
        floors = self.centres - self.cells / 2
        run = np.minimum(np.searchsorted(-floors, -levels), floors.size - 1)
        inside = (floors[run] <= levels) & (levels <= floors[run] + self.cells[run])
        # A rare reading next above a common one lies on the same steps.
        common = np.maximum(self.sizes, np.append(self.sizes[1:], 0)) >= _COMMON
        return np.where(inside & common[run], self.readings[run], np.nan)


def find_ties(readings: np.ndarray, values: np.ndarray, starts: np.ndarray) -> Ties:
    """The runs that begin at ``starts``. A cell reaches halfway to the nearer distinct value."""
    sizes, centres = np.diff(starts, append=values.size), values[starts]
    gaps = centres[:-1] - centres[1:]
    top_cell = _CAP_CELL if sizes[0] >= CAP_TIES else np.sort(gaps)[gaps.size // 2]
    cells = np.minimum(np.append(gaps, np.inf), np.append(top_cell, gaps))
    return Ties(readings[starts], starts, sizes, centres, cells)
