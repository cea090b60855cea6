"""Learn the prior on the shape from the units of a sweep."""

from collections.abc import Sequence

import numpy as np

from dxq.tail.posterior.prior import Prior

MIN_UNITS = 20


def learn_prior(evidence: Sequence[np.ndarray]) -> Prior | None:
    """The prior that the units' ``shape_evidence`` supports, or None with too few units."""
    if len(evidence) < MIN_UNITS:
        return None
    shapes, variances = np.array(sorted(map(tuple, evidence))).T
    return Prior(float(shapes.mean()), float(np.sqrt(max(shapes.var() - variances.mean(), 0.0025))))
