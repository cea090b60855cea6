import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.stats import genextreme

from dxq.stats import gev


@pytest.mark.filterwarnings("ignore")
@settings(max_examples=30)
@given(
    st.integers(-80, 120).map(lambda x: x / 100),
    st.sampled_from([20, 65, 300]),
    st.integers(0, 2**31),
)
def test_likelihood_is_never_below_scipys(true_shape, size, seed):
    maxima = genextreme.rvs(-true_shape, 50, 7, size=size, random_state=seed)
    location, blocks, shape, scale, loglik = gev.fit(maxima, 1)
    assert blocks == size
    if shape > -1:
        assert loglik == pytest.approx(genextreme.logpdf(maxima, -shape, location, scale).sum())
    peer = genextreme.fit(maxima, -true_shape, loc=50, scale=7)
    assert peer[0] >= 1 or loglik >= genextreme.logpdf(maxima, *peer).sum() - 1e-7


def test_blocks_are_consecutive_and_the_level_is_p_to_the_block_size():
    sample = np.random.default_rng(0).exponential(size=1007)
    row = gev.fit(sample, 20)
    np.testing.assert_array_equal(row, gev.fit(sample[:1000].reshape(50, 20).max(axis=1), 1))
    expected = genextreme.ppf(0.9999**20, -row[2], row[0], row[3])
    assert gev.predict(row, 20, 1e-4) == pytest.approx(expected)


def test_maxima_piled_against_a_bound_get_the_edge():
    maxima = np.array([1.0, 4.0, 4.9, 5.0, 5.0])
    location, _, shape, scale, _ = gev.fit(maxima, 1)
    assert (shape, location + scale, location) == pytest.approx((-1, 5, maxima.mean()))


@pytest.mark.parametrize("sample", [np.arange(29.0), np.tile([0.0, 1.0], 50)])
def test_too_few_or_equal_maxima_have_no_fit(sample):
    assert np.isnan(gev.predict(gev.fit(sample, 10), 10, 1e-3))
