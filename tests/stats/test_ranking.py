import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from dxq.stats.ranking import rank


def assert_ranked(values, depth):
    ranking = rank(values, depth)
    assert len(ranking.top) >= min(depth, len(values))
    np.testing.assert_array_equal(ranking.top, np.sort(values)[::-1][: len(ranking.top)])
    np.testing.assert_array_equal(values[ranking.positions], ranking.top)
    assert len(set(ranking.positions)) == len(ranking.top)


@given(st.lists(st.floats(allow_nan=False), min_size=1, max_size=200), st.integers(1, 250))
def test_any_floats_rank_as_numpy_sorts_them(values, depth):
    assert_ranked(np.array(values), depth)


@pytest.mark.parametrize("depth", [1, 700, 20_000])
@pytest.mark.parametrize(
    "reshape",
    [
        np.sort,
        np.round,
        np.zeros_like,
        lambda x: x[::2],
        lambda x: np.exp(100 * x),
        lambda x: np.append(1e12 + x, -1e30),
        lambda x: np.repeat(x[:1000], 17) + 1e-12 * x[:17_000],
    ],
)
def test_awkward_samples(reshape, depth):
    assert_ranked(reshape(np.random.default_rng(0).normal(size=20_000)), depth)
