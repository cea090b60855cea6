import numba
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.stats import genpareto, lmoment

from dxq.stats import gpd
from dxq.stats.lanes import row

KINDS = ("plain", "rounded", "two scales", "three values", "log-uniform")


@numba.njit
def fit_likelihood(top, m, u):
    return gpd.fit_likelihood(row(top, 0), m, u)


@st.composite
def excesses(draw):
    rng = np.random.default_rng(draw(st.integers(0, 2**32)))
    m, kind = draw(st.sampled_from([1, 2, 3, 5, 10, 30, 150, 600])), draw(st.sampled_from(KINDS))
    y = genpareto.rvs(rng.uniform(-1.2, 2), size=m, random_state=rng)
    if kind == "rounded":
        y = np.floor(y * rng.uniform(1, 8)) + rng.random() ** 3
    elif kind == "two scales":
        y *= np.where(rng.random(m) < rng.random(), 10 ** rng.uniform(-6, 0), 1)
    elif kind == "three values":
        y = rng.choice(10 ** rng.uniform(-4, 0, 3), m)
    elif kind == "log-uniform":
        y = 10 ** rng.uniform(-rng.uniform(0, 12), 0, m)
    return -np.sort(-y)


def loglik(y, shape, scale):
    return genpareto.logpdf(y, shape, scale=scale).sum()


def profile(y):
    """The shapes and log-likelihoods along a fine grid of θ."""
    theta = np.expm1(np.arange(-16.003, 45, 0.02)) / y.max()
    shape = np.log1p(np.outer(theta, y)).mean(axis=1)
    return shape, -len(y) * (np.log(shape / theta) + shape + 1)


@settings(max_examples=300)
@given(excesses())
def test_no_point_of_a_fine_grid_beats_the_fit(y):
    shapes, heights = profile(y)
    best = max(heights[shapes >= -1].max(), -len(y) * np.log(y.max()))
    shape, scale = fit_likelihood(y, len(y), 0.0)
    assert shape >= -1
    assert loglik(y, shape, scale) >= best - 1e-9 * len(y)


@pytest.mark.filterwarnings("ignore")
@given(excesses())
def test_likelihood_is_never_below_scipys(y):
    shape, _, scale = genpareto.fit(y, floc=0)
    if shape > -1:
        assert loglik(y, *fit_likelihood(y, len(y), 0.0)) >= loglik(y, shape, scale) - 1e-9


@pytest.mark.parametrize(("tiny", "far_peak_wins"), [(1e-4, False), (1e-7, True)])
def test_the_higher_of_two_peaks_wins(tiny, far_peak_wins):
    y = np.concatenate([-np.log(np.arange(1, 21) / 21), [tiny] * 5])
    shapes, heights = profile(y)
    peaks = 1 + np.flatnonzero((heights[1:-1] > heights[:-2]) & (heights[1:-1] > heights[2:]))
    assert len(peaks) == 2
    shape, _ = fit_likelihood(y, len(y), 0.0)
    assert shape == pytest.approx(shapes[peaks[int(far_peak_wins)]], abs=0.02)


def test_a_peak_at_shape_zero_keeps_its_digits():
    # mean y² = 2 (mean y)² makes the exponential a stationary point.
    rest = -np.log(np.arange(2, 101) / 101)
    a, b, m = rest.sum(), (rest**2).sum(), 100
    y = np.concatenate([[max(np.roots([m - 2, -4 * a, m * b - 2 * a * a]))], rest])
    assert fit_likelihood(y, m, 0.0) == pytest.approx((0, y.mean()), abs=1e-8)


@pytest.mark.parametrize("shape", [-0.95, -0.6, 3.0])
def test_a_large_sample_recovers_its_shape(shape):
    y = -np.sort(-genpareto.rvs(shape, size=50_000, random_state=1))
    assert fit_likelihood(y, len(y), 0.0) == pytest.approx((shape, 1), abs=0.05)


@pytest.mark.parametrize("y", [[5.0], [2.0, 2.0, 2.0], [3.0, 2.0, 1.0]])
def test_the_edge_wins_for_few_or_equal_excesses(y):
    assert fit_likelihood(np.array(y), len(y), 0.0) == (-1, y[0])


@given(excesses())
def test_moments_agree_with_scipys_l_moments(y):
    shape, scale = gpd.fit_moments(y, len(y), 0.0)
    if np.ptp(y) == 0:
        assert (shape, scale) == (-1, y[0])
    else:
        first, second = lmoment(y, order=[1, 2])
        assert scale / (1 - shape) == pytest.approx(first, rel=1e-4)
        assert first / (2 - shape) == pytest.approx(second)


@given(excesses(), st.floats(0.1, 100), st.floats(1, 1e4))
def test_hill_gives_weissmans_quantile(y, u, rarity):
    shape, scale = gpd.fit_hill(y + u, len(y), u)
    assert shape == pytest.approx(np.log((y + u) / u).mean())
    assert gpd.level(u, shape, scale, rarity) == pytest.approx(u * rarity**shape)


def test_hill_needs_a_positive_threshold():
    assert np.isnan(gpd.fit_hill(np.array([2.0, 1.0]), 2, 0.0)).all()


@given(st.just(0.0) | st.floats(-1, 3, allow_subnormal=False), st.floats(1, 1e9))
def test_level_agrees_with_scipy(shape, rarity):
    expected = genpareto.isf(1 / rarity, shape, 10, 2)
    assert gpd.level(10.0, shape, 2.0, rarity) == pytest.approx(expected)
