import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from dxq.stats.pooling import Prior
from dxq.stats.tops import top_size
from dxq.synthetic.models import MODELS
from tests.stats.one import posterior_levels

pytestmark = pytest.mark.filterwarnings("error")

AWKWARD = {
    "exponential": lambda rng, n: rng.exponential(size=n),
    "uniform": lambda rng, n: rng.random(n),
    "very heavy": lambda rng, n: rng.random(n) ** -3.0,
    "counts": lambda rng, n: rng.poisson(2, n),
    "two values": lambda rng, n: rng.random(n) < 0.1,
    "capped": lambda rng, n: np.minimum(rng.lognormal(0, 1.5, n), 10),
    "nearly all zero": lambda rng, n: np.append(np.zeros(n), rng.random(2)),
    "fill value": lambda rng, n: np.append(rng.normal(size=n), [9.97e36, -9.97e36]),
    "far cluster": lambda rng, n: np.append(rng.normal(size=n), rng.normal(100, 1, 8)),
}
seeds = st.integers(0, 2**32)
priors = st.sampled_from([None, Prior(0.1, 0.04)])


def answer(values, t, *more, **options):
    top = np.sort(np.asarray(values, dtype=float))[::-1]
    return posterior_levels(top, top.size, np.atleast_1d(t), *more, **options)


def table(levels):
    return np.array([levels.lower, levels.robust, levels.upper, levels.calibrated])


@pytest.mark.parametrize("kind", AWKWARD)
@given(seeds, st.sampled_from([1, 3, 6, 20, 65, 500, 5000]), priors, st.sampled_from([1.0, 0.01]))
def test_levels_are_finite_ordered_and_rise_with_the_return_period(kind, seed, n, prior, index):
    values = AWKWARD[kind](np.random.default_rng(seed), n)
    levels = table(answer(values, np.geomspace(0.999, 1e-16, 40), prior, extremal_index=index))
    assert np.isfinite(levels).all()
    assert (np.diff(levels, axis=1) >= 0).all()
    assert (np.diff(levels[:3], axis=0) >= 0).all()


@given(seeds, priors)
def test_a_target_gets_the_same_answer_alone_and_from_just_enough_values(seed, prior):
    top = np.sort(np.random.default_rng(seed).lognormal(size=5000))[::-1]
    targets = [1e-4, 0.4, 0.002, 0.2]
    alone = [table(posterior_levels(top[: top_size(5000, t)], 5000, [t], prior)) for t in targets]
    np.testing.assert_array_equal(np.hstack(alone), table(answer(top, targets, prior)))


@given(seeds, st.sampled_from([1e-9, 25.4, 1e15]), st.floats(-1e3, 1e3), st.sampled_from([1, 12]))
def test_levels_follow_a_shift_and_a_rescaling(seed, scale, shift, decimals):
    values, t = np.random.default_rng(seed).gamma(2, size=2000).round(decimals), [0.1, 1e-4]
    moved = table(answer((values + shift) * scale, t))
    np.testing.assert_allclose(moved / scale - shift, table(answer(values, t)), rtol=1e-6)


def test_a_common_target_gets_the_sample_quantile_and_its_binomial_interval():
    values = np.random.default_rng(0).normal(size=20_000)
    lower, robust, upper, calibrated = table(answer(values, 0.25))[:, 0]
    assert [robust, calibrated] == pytest.approx([np.quantile(values, 0.75)] * 2, abs=0.003)
    passing = [np.count_nonzero(values > level) for level in (upper, lower)]
    assert passing == pytest.approx(stats.binom.interval(0.9, 20_000, 0.25), abs=3)


def test_a_higher_coverage_widens_the_interval_and_moves_no_level():
    values = np.random.default_rng(0).exponential(size=3000)
    narrow, wide = (table(answer(values, 1e-4, level=level))[:, 0] for level in (0.5, 0.99))
    assert np.sign(wide - narrow).tolist() == [-1, 0, 1, 0]


def test_clustering_widens_the_interval_but_noise_in_its_estimate_does_not():
    values = np.random.default_rng(0).exponential(size=3000)
    plain, noisy, unknown, clustered = (
        table(answer(values, 1e-4, extremal_index=index))[:, 0] for index in (1, 0.9, np.nan, 0.2)
    )
    assert plain.tolist() == noisy.tolist() == unknown.tolist()
    assert clustered[2] - clustered[0] > 1.5 * (plain[2] - plain[0])


def test_thresholds_stay_above_a_change_of_regime():
    rng = np.random.default_rng(0)
    for _ in range(20):
        values = MODELS["iib"].draw(rng, 7500)
        assert answer(values, 1e-4).n_exceed < 1.3 * np.count_nonzero(values > 10)


def test_the_fit_shown_is_near_the_truth():
    levels = answer(MODELS["ic"].draw(np.random.default_rng(0), 200_000), 1e-6)
    assert levels.shape == pytest.approx(0.5, abs=0.15)
    assert levels.scale == pytest.approx(1 + 0.5 * (levels.threshold - 10), rel=0.15)


def test_rounding_hardly_moves_the_levels():
    values = np.random.default_rng(0).exponential(size=7500)
    exact, rounded = (table(answer(x, 1e-4)) for x in (values, np.round(values * 4) / 4))
    np.testing.assert_allclose(rounded, exact, rtol=0.05)


def test_floating_point_error_does_not_break_a_tie():
    counts = np.random.default_rng(0).poisson(3, (2, 5000))
    exact, summed = counts.sum(axis=0) / 10, (counts / 10).sum(axis=0)
    assert np.unique(summed).size > np.unique(exact).size
    np.testing.assert_allclose(table(answer(summed, 1e-4)), table(answer(exact, 1e-4)), rtol=1e-6)


def test_no_threshold_lies_among_the_dry_days():
    values = np.append(np.zeros(5000), np.random.default_rng(0).exponential(size=150))
    assert answer(values, 1e-4).n_exceed <= 150
    assert table(answer(values, 0.5)).tolist() == [[0]] * 4


@pytest.mark.parametrize("capped", [10, 50, 2000])
def test_a_target_rarer_than_a_cap_gets_exactly_the_cap(capped):
    values = np.append(np.random.default_rng(0).exponential(size=5000), np.full(capped, 30))
    levels = answer(values, [1e-4, 1e-12])
    assert levels.capped
    assert table(levels)[1:].tolist() == [[30, 30]] * 3
    np.testing.assert_allclose(levels.lower, 30, rtol=1e-3)


@pytest.mark.parametrize(("mean", "t"), [(0.05, 0.01), (3, 0.01), (3, 0.1), (10, 0.02)])
def test_the_interval_and_the_promise_hold_for_counts(mean, t):
    rng, truth = np.random.default_rng(0), stats.poisson(mean)
    found = np.hstack([table(answer(rng.poisson(mean, 5000), t)) for _ in range(40)])
    lower, _, upper, calibrated = found
    assert np.mean((lower <= truth.isf(t)) & (truth.isf(t) <= upper)) > 0.85
    assert truth.sf(calibrated).mean() < 1.4 * t


@pytest.mark.parametrize(
    "truth", [stats.burr12(2, 1.5), stats.invweibull(3), stats.beta(2, 5), stats.nbinom(2, 0.1)]
)
def test_promises_are_kept_on_families_outside_the_study(truth):
    samples, t = truth.rvs(size=(300, 2000), random_state=np.random.default_rng(0)), 1 / 4000
    lower, _, upper, calibrated = np.hstack([table(answer(values, t)) for values in samples])
    assert 0.85 < np.mean((lower <= truth.isf(t)) & (truth.isf(t) <= upper)) < 0.97
    assert 0.7 < truth.sf(calibrated).mean() / t < 1.4


def test_a_level_under_the_values_that_are_fitted_is_not_rounded_up_to_them():
    values = np.random.default_rng(0).poisson(3, 7500)
    assert table(answer(values, 0.9)).tolist() == [[1]] * 4


@pytest.mark.parametrize(
    ("name", "t", "published"), [("rain", 1 / 36_500, 106.33), ("portpirie", 0.01, 4.6884)]
)
def test_textbook_100_year_levels(shared, name, t, published):
    levels = answer(pd.read_csv(shared / f"data/series/{name}.csv").iloc[:, -1], t)
    assert levels.lower < published < levels.upper
    assert levels.robust == pytest.approx(published, rel=0.1)
    assert levels.robust < levels.calibrated < levels.upper


def test_network_traffic_does_not_explode(shared):
    values = pd.read_csv(shared / "data/series/ec2_network_in.csv").iloc[:, -1]
    levels = answer(values, 1 / (2 * values.size))
    assert 0.8 * values.max() < levels.robust < levels.calibrated < 2 * values.max()
