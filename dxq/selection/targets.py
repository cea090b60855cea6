"""Turn probabilities and return periods into tail probabilities."""

import math
from dataclasses import dataclass
from decimal import Decimal

from dxq.errors import Unusable
from dxq.selection.sample import Prepared
from dxq.settings.question import Question

RAREST = 1e-16  # any rarer, and p would be stored as 1


@dataclass(frozen=True, slots=True)
class Target:
    p: float  # as it was asked for
    return_period: float | None
    t: float  # the tail probability in the sample that is fitted


def _tail_probability(p: float, tail: str) -> float:
    # Nobody asks the lower tail for a high quantile, so there p and 1 - p mean the same.
    if tail == "lower" and p < 0.5:
        return p
    # In decimal, as p was written: 1 - 0.9999 in binary falls short of 1/10,000.
    return min(float(1 - Decimal(repr(p))), 1 - RAREST)


def _check_reach(t: float, share: float, sample: Prepared) -> None:
    if t < RAREST * share:
        raise Unusable(f"the target is too rare: its tail probability is below {RAREST:g}")
    if sample.declustered and 0 < sample.declustered.clusters <= t * len(sample.observed):
        raise Unusable(
            f"the target lies below all {sample.declustered.clusters:,} cluster peaks; "
            "ask for a rarer one, or leave out --decluster"
        )


def resolve(question: Question, sample: Prepared, per_period: float | None) -> list[Target]:
    """The question's targets, for a sample that keeps `per_period` values per period."""
    share = sample.declustered.peak_share if sample.declustered else 1.0
    if per_period is not None and not 0 < per_period < math.inf:
        per_period = None
    asked = [(p, _tail_probability(p, question.tail)) for p in question.p]
    if not asked and not question.return_period:
        t = 1 / (2 * len(sample.observed))
        asked = [(1 - t, t)]
    targets = [
        Target(p, 1 / (per_period * t * share) if per_period else None, t * share) for p, t in asked
    ]
    for period in question.return_period:
        if per_period is None:
            raise Unusable(
                "a return period needs the number of values per period, which is not known: "
                "give --time-column or --per-period, or ask with --p"
            )
        values = per_period * period
        if values * share <= 1:
            raise Unusable(
                f"a return period of {period:g} is too short for this sample, which has "
                f"{per_period:.4g} values per period; it must exceed {1 / (per_period * share):.4g}"
            )
        targets.append(Target(1 - 1 / (values * share), period, 1 / values))
    for target in targets:
        _check_reach(target.t, share, sample)
    # A p and a return period may be one target, and the tables tell targets apart by p.
    return list({target.p: target for target in targets}.values())
