import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from dxq.stats.dependence import decluster
from tests.stats.one import extremal_index


def moving_maxima(n, width, seed=0):
    """Every extreme lasts `width` steps, so the extremal index is 1/width."""
    shocks = np.random.default_rng(seed).exponential(size=n + width - 1)
    return np.lib.stride_tricks.sliding_window_view(shocks, width).max(axis=1)


@pytest.mark.parametrize("width", [1, 2, 5])
def test_extremal_index_of_moving_maxima(width):
    assert extremal_index(moving_maxima(50_000, width)) == pytest.approx(1 / width, rel=0.2)


def test_a_trend_is_one_cluster():
    assert extremal_index(np.arange(5000.0) + np.tile([0, 1.5], 2500)) == 0.01


@pytest.mark.parametrize("values", [np.arange(30.0), np.tile([0.0, 1.0], 500)])
def test_too_few_exceedances_give_no_index(values):
    assert np.isnan(extremal_index(values))


@given(st.integers(0, 2**31), st.integers(1, 5))
def test_declustering_keeps_the_first_peak_of_each_run(seed, run):
    rng = np.random.default_rng(seed)
    values, steps = rng.exponential(size=600).round(1), rng.integers(1, 4, 600).cumsum()
    clusters = []
    for i in np.flatnonzero(values > np.sort(values)[-61]):
        if not clusters or steps[i] - steps[clusters[-1][-1]] > run:
            clusters.append([])
        clusters[-1].append(i)
    peaks = [max(cluster, key=values.__getitem__) for cluster in clusters]
    expected = np.full(600, np.sort(values)[-61])
    expected[peaks] = values[peaks]
    found = decluster(values, run, steps)
    np.testing.assert_array_equal(found.values, expected)
    assert found.clusters == len(clusters)


@pytest.mark.parametrize("width", [1, 4])
def test_the_peak_share_is_one_over_the_cluster_size(width):
    share = decluster(moving_maxima(50_000, width), 1).peak_share
    assert share == pytest.approx(1 / width, rel=0.1)
