from collections import Counter

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import chisquare

from dxq.stats import crossval
from dxq.stats.crossval import Folds, plan

LARGE, SMALL = (1, 2, 4, 8), (1 / 4, 1 / 8, 1 / 16, 1 / 32)


def assign(scheme, n, k, seed):
    return crossval.assign(scheme, np.zeros(n), k, seed)[0]


@given(
    st.sampled_from(["random", "interleaved", "blocked"]), st.integers(40, 999), st.integers(2, 40)
)
def test_folds_are_as_equal_as_possible(scheme, n, k):
    sizes = np.bincount(assign(scheme, n, k, 2**64 - 1))
    assert len(sizes) == k
    assert np.ptp(sizes) <= 1


def test_fixed_schemes():
    assert assign("interleaved", 7, 3, 0).tolist() == [0, 1, 2, 0, 1, 2, 0]
    assert assign("blocked", 7, 3, 0).tolist() == [0, 0, 0, 1, 1, 2, 2]


def test_every_random_partition_is_equally_likely():
    seen = Counter(tuple(assign("random", 5, 3, seed).tolist()) for seed in range(6000))
    assert len(seen) == 30
    assert chisquare(list(seen.values())).pvalue > 0.001


@given(st.sampled_from([LARGE, SMALL, LARGE + SMALL]), st.integers(100, 10**7))
def test_the_papers_alphas_give_its_folds_at_any_size(alpha, n):
    for selector in ("cv1", "cv2"):
        weights = plan(Folds(alpha=alpha), selector, n, 1 / (2 * n)).weights
        assert weights == dict.fromkeys((3, 5, 9, 17), 0.25)


def test_a_trial_level_of_one_half_is_dropped_and_the_weights_rescaled():
    chosen = plan(Folds(weights=(1, 3, 5, 7)), "cv1", 1000, 1 / 18)
    assert chosen.weights == pytest.approx({3: 0.25, 5: 0.75})
    assert (chosen.dropped, chosen.common) == (True, True)


def test_more_folds_than_values_are_dropped():
    chosen = plan(Folds(), "cv2", 10, 0.01)
    assert (list(chosen.weights), chosen.dropped, chosen.common) == ([3, 5, 9], True, False)
