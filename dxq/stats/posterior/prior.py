"""What is believed of the shape before a sample is seen."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Prior:
    """A normal prior on the GPD shape, by its mean and standard deviation."""

    shape: float
    width: float


# A lone series may be anything from a bounded temperature to heavy-tailed traffic. The centre is
# below zero because a flat prior is cautious: its levels are passed less often than promised.
WIDE = Prior(-0.25, 0.8)
# Error grows much faster with a shape too high than too low, so the best estimate shrinks more.
SHRINKING = Prior(0.05, 0.2)
