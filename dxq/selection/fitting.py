"""The one path from a Panel of samples to their fits."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, Literal

import numpy as np

from dxq.block import tail_probability_of
from dxq.errors import NoFit
from dxq.model import SKETCH_SIZE, TailFit, sketch_ranks
from dxq.panel import Panel, Values, count_rows
from dxq.series import Historic, Series
from dxq.settings.question import Question
from dxq.stats.annual_moments import MIN_YEARS, credible_historic
from dxq.stats.candidates import Floats
from dxq.stats.dependence import Declustered, burst_size, decluster
from dxq.stats.pooling import Prior
from dxq.stats.posterior import block_levels, block_probabilities
from dxq.stats.tops import Summary, summarise, top_size
from dxq.stats.trend import is_temperature

# What a fit keeps of the values below its top. An exact sketch costs a sort of them all.
Sketch = Literal["exact", "rough", "none"]

LARGEST = 1e100  # leaves room for squares, sums and extrapolation
_SHARE_NOISE = 1.3  # clusters of a fixed size seem to shrink by this much
_ROUGH_SAMPLE, _ROUGH_SIZE = 1024, 64
_GOLDEN = (5**0.5 - 1) / 2
_SORTED = (
    "the values are sorted by size, so clusters cannot be found; "
    "give them in time order, or leave out --decluster"
)


def plain_faults(panel: Panel) -> dict[int, NoFit]:
    """By row, why a unit can have no fit, whatever is asked of it."""
    if panel.axis.skip or not panel.values.size:
        status = "not_fitted" if panel.values.size and not np.isnan(panel.values).all() else "empty"
        return dict.fromkeys(
            range(len(panel)), NoFit(panel.axis.skip or "no usable values", status)
        )
    low, high = panel.ends
    faults, length = {}, panel.values.shape[1]
    for row in np.flatnonzero(~((low < high) & (np.fmax(high, -low) <= LARGEST))).tolist():
        if math.isnan(high[row]):
            faults[row] = NoFit(f"no usable values ({length:,} missing)", "empty")
        elif max(high[row], -low[row]) > LARGEST:
            faults[row] = _too_large(panel.values[row])
        elif (n := int(panel.observed[0][row])) > 1:
            faults[row] = _all_equal(n, high[row])
    return faults


def _too_large(values: Values) -> NoFit:
    positions = np.flatnonzero(np.abs(values.astype(float)) > LARGEST)
    fault = "infinite" if math.isinf(values[positions[0]]) else f"beyond ±{LARGEST:g}"
    others = f", and {len(positions) - 1} more cannot be used" if len(positions) > 1 else ""
    advice = "remove such values or mark them as missing"
    return NoFit(f"the value at position {positions[0]} is {fault}{others}; {advice}", "infinite")


def _all_equal(n: int, value: float) -> NoFit:
    cause = f"all {n:,} values are equal ({value + 0:g}), so there is no tail to fit"
    return NoFit(cause, "constant" if value else "dry", n)


def _too_few(n: int, missing: int, least: int) -> NoFit:
    dropped = f" ({missing:,} missing)" if missing else ""
    cause = (
        f"too few usable values: {n}{dropped}, and the minimum is {least}; "
        f"lower it with --min-size {n} (min_size={n} in Python or TOML)"
    )
    return NoFit(cause if n else f"no usable values{dropped}", "too_few", n)


def sample_of(panel: Panel, row: int, question: Question) -> tuple[Floats, Declustered | None]:
    """A unit's usable values with the extremes as the upper tail, and the same declustered."""
    values = np.asarray(panel.values[row], np.float64)
    usable: Any = slice(None)
    if panel.axis.drop_zeros or panel.observed[0][row] < len(values):
        usable = ~np.isnan(values) & ((values != 0) | (not panel.axis.drop_zeros))
    observed = values[usable] if question.sign > 0 else -values[usable]
    if not question.decluster:
        return observed, None
    # A missing value still takes up its time step.
    return observed, decluster(observed, question.decluster, panel.axis.steps()[usable])


def fit_panel(
    panel: Panel,
    question: Question,
    pool: Mapping[str, Any] | None = None,
    facts: Sequence[Mapping[str, Any]] | None = None,
    sketch: Sketch = "exact",
) -> list[TailFit | NoFit]:
    """Each unit's fit, or why it has none. `facts` are further fields of each fit.

    The panel is free of `plain_faults`. The tops are as deep as the question's targets need.
    """
    axis, sign = panel.axis, question.sign
    found = summarise(panel.values, sign, axis.drop_zeros)
    is_annual = panel.is_annual & (not question.decluster)
    rates = panel.rates * (found.tops.n / np.maximum(found.observed, 1))
    if (deepest := _deepest(question, rates)) and (
        top_size(found.tops.n, deepest) > found.depth
    ).any():
        found = summarise(panel.values, sign, axis.drop_zeros, deepest)
    prior = Prior(pool["shape"], pool["width"]) if pool and "shape" in pool else None
    rough = _rough_sketches(panel, sign) if sketch == "rough" else None
    may_burst = found.may_burst.tolist()
    shared: dict[str, Any] = {
        "unit": axis.name,
        "sign": sign,
        "prior": prior,
        "named": question.named,
    }
    shared |= {"dated": axis.dated, "units": axis.units, "period": axis.period}
    least = question.min_size
    least_years = least if "min_size" in question.model_fields_set else MIN_YEARS
    lows, highs = panel.usable_ends
    columns = (found.tops.n, found.depth, found.observed, lows, highs, sign * found.mean, rates)
    columns += (found.extremal_index, found.tops.clustering, found.is_sorted, is_annual)  # type: ignore[assignment]

    fits: list[TailFit | NoFit] = []
    for row, own in enumerate(zip(*(column.tolist() for column in columns), strict=True)):
        n, depth, observed, low, high, mean, rate, index, clustering, is_sorted, annual = own
        more = facts[row] if facts else {}
        missing = 0 if "duration" in more else panel.values.shape[1] - observed
        if n < (least_years if annual else least):
            fits.append(_too_few(n, missing, least_years if annual else least))
        elif question.named and not annual:
            fits.append(not_annual(question.named[0]))
        elif low == high:
            fits.append(_all_equal(n, low))
        elif is_sorted and question.decluster:
            fits.append(NoFit(_SORTED, n=n))
        else:
            fit = TailFit(
                n=n,
                top=found.tops.top[row, :depth],
                minimum=low,
                maximum=high,
                mean=mean,
                extremal_index=index,
                clustering=clustering,
                per_period=1.0 if annual else rate if rate > 0 else None,
                flags=panel.flags[row],
                **shared,
            )
            notes = []
            if missing and not axis.attributes:  # a source counts them in a column
                notes.append(f"{missing:,} missing value{'s' * (missing > 1)} dropped")
            if is_sorted and not annual:
                notes.append(
                    "the values only rise or only fall, so their order is not taken for time"
                )
            if annual:
                fit.annual = _annual_part(axis, fit, pool, notes)
            elif question.decluster or may_burst[row] or sketch == "exact":
                _complete(fit, *sample_of(panel, row, question), deepest, may_burst[row], sketch)
                notes += [f"declustered to {fit.clusters:,} peaks"] if question.decluster else []
            if rough is not None and depth < n and not len(fit.sketch):
                fit.sketch, fit.rough = rough[row], True
            for name, value in more.items():
                setattr(fit, name, value)
            fit.notes = (
                tuple(dict.fromkeys([*notes, *panel.notes[row]])) if notes else panel.notes[row]
            )
            fits.append(fit)
    return fits


def not_annual(method: str) -> NoFit:
    return NoFit(
        f"the candidate {method} is for annual maxima: add --duration to take each year's "
        "from this record, or give --per-period 1 if these are such"
    )


def _deepest(question: Question, rates: Floats) -> float:
    """The greatest tail probability that the question asks of any unit."""
    asked = [tail_probability_of(p, question.sign) for p in question.p]
    if question.return_period and (known := rates[rates > 0]).size:
        asked.append(1 / (known.min() * min(question.return_period)))
    return min(max(asked, default=0.0), 1.0)


def _complete(
    fit: TailFit,
    observed: Floats,
    peaks: Declustered | None,
    t: float,
    may_burst: bool,
    sketch: Sketch,
) -> None:
    """Add what takes a unit's whole sample: its clusters, any burst, and its exact sketch."""
    fitted = observed if peaks is None else peaks.values
    if peaks:
        found = summarise(fitted[None], t=t)
        fit.top, fit.clustering = found.tops.top[0, : found.depth[0]], found.tops.clustering.item()
        fit.clusters, fit.peak_share = peaks.clusters, peaks.peak_share
        fit.far_share = _far_share(fit, observed, found) if peaks.shrinks else None
        may_burst = found.may_burst.item()
    if may_burst:
        fit.burst = burst_size(fitted, top_size(fit.n, 0.0))
    if (sketch == "exact" or peaks) and len(fit.top) < fit.n:
        falling = np.sort(fitted)[::-1]
        if fit.n <= len(fit.top) + SKETCH_SIZE:
            fit.top = falling.copy()
        else:
            fit.sketch = falling[sketch_ranks(len(fit.top), fit.n)]


def _far_share(fit: TailFit, observed: Floats, peaks: Summary) -> float | None:
    """How often peaks exceed a level beyond the record, over how often all values do.

    None unless that shows clusters to shrink as the level rises.
    """
    t = 0.5 / fit.n
    level = block_levels(summarise(observed[None]).tops, [t], fit.prior).calibrated
    share = float(block_probabilities(peaks.tops, level, fit.prior)[0, 0]) / t
    return min(share, 1.0) if share > _SHARE_NOISE * fit.peak_share else None


def _rough_sketches(panel: Panel, sign: float) -> Values:
    """Falling quantiles of values that are spread over the record, in step with no cycle."""
    length, places = panel.values.shape[1], np.arange(_ROUGH_SAMPLE)
    places = ((places + places * _GOLDEN % 1) * (length / _ROUGH_SAMPLE)).astype(np.intp)
    some = panel.values.take(places, axis=1) * -sign
    if panel.axis.drop_zeros:
        some[some == 0] = np.nan
    some.sort(axis=1)
    ranks = count_rows(~np.isnan(some))[:, None] * ((np.arange(_ROUGH_SIZE) + 0.5) / _ROUGH_SIZE)
    return -np.take_along_axis(some, ranks.astype(int), axis=1)


def _annual_part(
    axis: Series, fit: TailFit, pool: Mapping[str, Any] | None, notes: list[str]
) -> dict[str, Any]:
    """What annual maxima need besides their values. What it assumes is added to `notes`."""
    historic, peaks = axis.historic or Historic((), 0), []
    if historic.peaks and fit.sign > 0:
        peaks = credible_historic(fit.top, historic.peaks, historic.years)
    if unused := len(historic.peaks) - len(peaks):
        too_small = "they are too small to be the largest of their years"
        cause = too_small if fit.sign > 0 else "the tail is the lower"
        notes.append(f"{unused} of the historic floods are not used, as {cause}")
    true_zero = fit.minimum >= 0 and not is_temperature(axis.units)
    if true_zero and fit.sign < 0 and not axis.units:
        notes.append(
            "the values are taken never to be negative; for temperatures give --units degC"
        )
    region = pool and pool.get("annual")
    return {"zero": true_zero, "historic": peaks, "years": historic.years, "pool": region}
