"""A fitted tail: a small record from which `dxq.block` answers any question, without the data."""

import json
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, fields
from operator import attrgetter
from typing import Any, Protocol, Self

import numpy as np
from numpy.typing import NDArray

from dxq.errors import UsageError
from dxq.stats.annual_moments import AnnualSample
from dxq.stats.candidates import Floats
from dxq.stats.pooling import Prior
from dxq.stats.trend import Covariate, Trend

SKETCH_SIZE = 256
_SHARE_RANKS = (0.5, 100.0)  # where the two shares of peaks hold


class Solver(Protocol):
    """Answers for some fits, without any trend. Arrays are by fit and target; NaN gives NaN."""

    def levels(self, t: Floats, level: float) -> Any: ...
    def calibrated(self, t: Floats) -> Floats: ...
    def probabilities(self, values: Floats) -> Floats: ...


@dataclass(eq=False, slots=True)
class TailFit:
    """All that the posterior depends on, so that a later question gets a fresh run's answer.

    Arrays and levels are the data times `sign`, so that the extremes are always the upper tail.
    """

    unit: str
    n: int
    sign: float
    top: NDArray[Any]  # the largest of the values fitted, falling
    minimum: float  # these three are in the data's own sign
    maximum: float
    mean: float
    extremal_index: float  # as reported
    clustering: float  # the extremal index of near neighbours, which discounts the sample
    per_period: float | None = None  # fitted values per period
    clusters: int | None = None  # if declustered
    peak_share: float = 1.0  # of the extremes, that are the peak of their cluster
    far_share: float | None = None  # the same beyond the record, where clusters may be smaller
    prior: Prior | None = None
    sketch: Floats = field(default_factory=lambda: np.empty(0))  # the rest, at `sketch_ranks`
    rough: bool = False  # the sketch is instead even quantiles of a sample, and gives no level
    burst: int = 0  # so many of the largest values came at once, and stand far above the others
    annual: Mapping[str, Any] | None = None  # for annual maxima: the rest of their sample, and pool
    named: Sequence[str] = ()  # the agencies' methods whose levels are given beside ours
    duration: str | None = None  # as it was typed
    growth: int = 0  # 1 if a longer duration cannot have a lower level, -1 if not a higher one
    trend: Trend | None = None  # if so, `top` and `sketch` are of what it leaves
    covariate: Covariate | None = None
    years: Sequence[int] = ()  # with a trend, the record's first and last
    year: int | None = None  # with a trend, that of the levels unless another is asked for
    dated: bool = False
    units: str = ""
    period: str = "year"
    flags: Sequence[str] = ()  # these two hold for every target
    notes: Sequence[str] = ()
    curves: Solver | None = None  # in place of a model, for a folder of format 1

    @property
    def tail(self) -> str:
        return "upper" if self.sign > 0 else "lower"

    def deep_top(self, depth: int) -> Floats:
        """So many of the largest values, with those beyond the top from the sketch."""
        ranks = sketch_ranks(len(self.top), self.n, len(self.sketch))
        return np.append(self.top, np.interp(np.arange(len(self.top), depth), ranks, self.sketch))

    def annual_sample(self) -> AnnualSample:
        assert self.annual is not None
        true_zero, historic, years = (self.annual[key] for key in ("zero", "historic", "years"))
        return AnnualSample(self.top, true_zero, tuple(historic), years)

    def share_of_peaks(self, t: Any, among_peaks: bool = False) -> Any:
        """The share of the values beyond tail probability t that are their cluster's peak.

        It moves from `peak_share` among the largest values to `far_share` beyond them all.
        """
        if self.far_share is None:
            return self.peak_share
        shares = np.log([self.far_share, self.peak_share])
        knots = np.log(np.divide(_SHARE_RANKS, self.n)) + among_peaks * shares
        return np.exp(np.interp(np.log(np.maximum(t, 1e-300)), knots, shares))

    def to_row(self) -> dict[str, Any]:
        """The columns of `tails` that hold the fit."""
        if self.curves:
            raise UsageError(f"{self.curves} cannot be saved")
        facts = json.dumps({name: getattr(self, name) for name in _FACTS}, default=vars)
        return {"fit": facts, "fit_top": self.top, "fit_sketch": self.sketch}

    @classmethod
    def from_row(cls, row: Mapping[str, Any]) -> Self:
        top, sketch = (np.array(row[name], np.float64) for name in ("fit_top", "fit_sketch"))
        return cls(unit=row["unit"], top=top, sketch=sketch, **_revived(json.loads(row["fit"])))


_FACTS = [f.name for f in fields(TailFit) if f.name not in ("unit", "top", "sketch", "curves")]
# Those that differ from cell to cell of a grid.
_OPTIONAL = ("per_period", "clusters", "far_share")
_NUMBERS = (
    *("n", "minimum", "maximum", "mean", "extremal_index", "clustering", "peak_share"),
    *("burst", "growth", *_OPTIONAL),
)
_WHOLE = ("n", "burst", "growth", "clusters")
_SHARED = [name for name in _FACTS if name not in (*_NUMBERS, "trend", "notes")]


def _revived(facts: dict[str, Any]) -> dict[str, Any]:
    facts |= {name: tuple(facts[name]) for name in ("flags", "years") if name in facts}
    kinds = {"prior": Prior, "trend": Trend, "covariate": Covariate}
    return facts | {name: kind(**facts[name]) for name, kind in kinds.items() if facts.get(name)}


def to_arrays(fits: Sequence[TailFit]) -> dict[str, NDArray[Any]]:
    """Many fits by column, without their names and notes. What they share is stored once."""
    arrays = {name: np.array(list(map(attrgetter(name), fits)), float) for name in _NUMBERS}
    for name in ("top", "sketch"):
        parts = list(map(attrgetter(name), fits))
        arrays[name] = np.concatenate(parts or [[]])
        arrays[f"{name}_ends"] = np.cumsum([len(part) for part in parts], dtype=np.int64)
    if lines := [fit.trend for fit in fits if fit.trend]:
        arrays["trend_kind"] = np.array([line.kind for line in lines])
        arrays["trend"] = np.array([(line.slope, line.error, line.centre) for line in lines])
    shared, kinds, places = attrgetter(*_SHARED), list[tuple[Any, ...]](), list[int]()
    for own in map(shared, fits):
        if not (places and kinds[places[-1]] == own) and own not in kinds:
            kinds.append(own)
        places.append(kinds.index(own))
    text = json.dumps([dict(zip(_SHARED, own, strict=True)) for own in kinds], default=vars)
    return arrays | {"kind": np.array(places), "kinds": np.frombuffer(text.encode(), np.uint8)}


def from_arrays(arrays: Mapping[str, NDArray[Any]]) -> list[TailFit]:
    kinds = list(map(_revived, json.loads(arrays["kinds"].tobytes())))
    columns: dict[str, Any] = {}
    for name in _NUMBERS:
        numbers = np.nan_to_num(arrays[name]).astype(int) if name in _WHOLE else arrays[name]
        columns[name] = numbers.astype(object)
        columns[name][np.isnan(arrays[name]) & (name in _OPTIONAL)] = None
    for name in ("top", "sketch"):
        columns[name] = np.split(arrays[name], arrays[f"{name}_ends"])[:-1]
    if "trend" in arrays:
        lines = zip(arrays["trend_kind"].tolist(), arrays["trend"].tolist(), strict=True)
        columns["trend"] = [Trend(kind, *own, kinds[0]["sign"]) for kind, own in lines]  # type: ignore[call-arg]
    rows = zip(arrays["kind"].tolist(), *columns.values(), strict=True)
    return [
        TailFit("", **kinds[kind], **dict(zip(columns, own, strict=True))) for kind, *own in rows
    ]


def sketch_ranks(first: int, n: int, size: int = SKETCH_SIZE) -> np.ndarray:
    """Places in the falling sample, evenly spread in the log odds of their tail probability."""
    least = first / (n - first + 1)
    odds = least * (n / least) ** (np.arange(size) / max(size - 1, 1))
    return np.rint((n + 1) * odds / (1 + odds)).astype(np.int64).clip(first, n) - 1
