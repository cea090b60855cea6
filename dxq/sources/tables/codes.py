"""Numbers that stand for a missing value, such as -9999."""

from collections.abc import Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from dxq.sources.text.cells import Mask

Values = NDArray[np.float64]

_NINES = (99.99, 999.9, 999.99, 9999, 9999.9, 9999.99, 99999, 99999.9, 999999, 9999999, 99999999)
# Then the ends of 16 and 32 bits, and the fill values of climate models and netCDF.
_TELLING = (*_NINES, *(-code for code in _NINES), -999, -99.9, -8888, -7777, -32768, -32767)
_TELLING += (32767, -2147483648, 2147483647, 1e20, 1e30, -1e30, 9.96921e36)
_COMMONPLACE = (999, 99.9, -99, -9.99, -9.9, -9, -1)  # these occur in real data as well
# These are codes only if they recur far from all other values.
_REMOTE: tuple[float, ...] = (99, 888.8, 8888, 9998, 999999.9, 2**32 - 1, 1e31, 1e36, 3.4028235e38)
_REMOTE += (-888, -999.999, -6999, -9998, -3.4028235e38)
_CODES = np.sort([*_TELLING, *_COMMONPLACE, *_REMOTE])
_STORED = pa.array(np.concatenate([_CODES, _CODES.astype(np.float32)]))


def equal_to(values: Values, code: float) -> Mask:
    """Also true of the code as single precision stores it."""
    nearest = float(np.float32(code)) if abs(code) <= 3.4028235e38 else code
    found: Mask = (values == code) | (values == nearest)
    return found


def suspect_codes(values: Values, real: Sequence[float]) -> list[float]:
    """The usual codes that are among the values and stand apart from the rest."""
    distinct, counts = np.unique(values[~np.isnan(values)], return_counts=True)
    present = {code: equal_to(distinct, code) for code in codes_among(distinct, real)}
    if not present:
        return []
    ordinary = ~np.logical_or.reduce(list(present.values()))
    return [
        code
        for code, places in present.items()
        if _stands_apart(code, int(counts[places].sum()), distinct[ordinary], counts[ordinary])
    ]


def codes_among(values: Values, real: Sequence[float]) -> list[float]:
    hits = pc.unique(pc.index_in(values, _STORED).drop_null()).to_numpy() % len(_CODES)
    return [code for code in _CODES[np.unique(hits)].tolist() if code not in real]


def _stands_apart(code: float, count: int, others: Values, counts: NDArray[np.intp]) -> bool:
    """Whether the code lies beyond the other values, or is far commoner than its neighbours."""
    if not len(others):
        return code in _TELLING
    low, high = float(others[0]), float(others[-1])
    beyond = max(low - code, code - high)
    if code in _REMOTE:
        return count > 1 and beyond > 5 * (high - low) > 0
    if code < 0 <= low and count > 1 and (beyond > 1 or (others % 1).any()):
        return True  # not the next step down from 0, as -1 is for whole degrees
    if code == -1:
        return False
    telling = code in _TELLING or (count > 1 and abs(code) >= 99)
    if beyond > (0.01 * min(abs(code), high - low) if telling else high - low):
        return True
    place = int(np.searchsorted(others, code))
    neighbours = counts[max(0, place - 10) : place + 10]
    return count >= (3 if code in _TELLING else 10) * int(neighbours.max())
