"""The compiled quadrature and solver, against brute force."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import optimize, special, stats

from dxq.stats.pooling import WIDE, Prior
from dxq.stats.posterior import (
    _RATE_NORMALS,
    _SCALE_NORMALS,
    DRAWS,
    NODES,
    _sum_logs,
    build_ladder,
    draw_tails,
    fit_posterior,
    log_weights,
    percentile,
    predictive_levels,
    sorted_quantiles,
)

seeds = st.integers(0, 2**32)
shapes = st.integers(-3, 10).map(lambda tenths: tenths / 10)


def gpd_ladder(seed, shape, n=200, extremal_index=1.0):
    values = stats.genpareto.rvs(shape, size=n, random_state=np.random.default_rng(seed))
    return build_ladder(np.sort(values)[::-1], n, extremal_index)


def brute_force(ladder, prior):
    """The posterior at the lowest threshold, on a plain grid of shape and log scale."""
    excesses = ladder.values[: ladder.counts[-1]] - ladder.values[ladder.counts[-1]]
    shape = np.linspace(-1.0, 2.5, 200)[:, None]
    scale = np.median(excesses) * np.exp(np.linspace(-1.5, 2, 200))
    bases = 1 + (shape / scale)[..., None] * excesses
    logs = np.log(np.maximum(bases, 1e-300)).sum(axis=-1)
    loglik = np.where(bases.min(axis=-1) > 0, -(1 + 1 / shape) * logs, -np.inf)
    loglik -= excesses.size * np.log(scale)
    log_density = ladder.worth * loglik + stats.norm.logpdf(shape, prior.shape, prior.width)
    total = special.logsumexp(log_density)
    return shape, scale, np.exp(log_density - total), total + 2 * np.log(3.5 / 199)


@given(seeds, st.floats(0.1, 100))
def test_sums_of_logs_survive_factors_of_any_size(seed, highest):
    values = np.sort(np.random.default_rng(seed).random(500))[::-1].copy()
    theta, sums = np.expm1(np.linspace(-5, highest, NODES)), np.empty(NODES)
    _sum_logs(values, 499, 1.0, theta, sums)
    plain = np.log1p(theta[:, None] * (values[:499] - values[499])).sum(axis=1)
    np.testing.assert_allclose(sums, plain, rtol=1e-9, atol=1e-10)


@settings(max_examples=12)
@given(seeds, shapes, st.sampled_from([None, 0.2, 0.05]), st.sampled_from([1.0, 0.5]))
def test_the_posterior_is_that_of_a_plain_grid(seed, true_shape, width, extremal_index):
    prior = Prior(true_shape, width) if width else WIDE
    ladder = gpd_ladder(seed, true_shape, extremal_index=extremal_index)
    shape, scale, mass, log_evidence = brute_force(ladder, prior)
    posterior = fit_posterior(ladder, prior)
    assert posterior.log_evidence[-1] == pytest.approx(log_evidence, abs=0.03)

    lowest = np.eye(ladder.counts.size)[-1]
    draws = draw_tails(posterior, lowest)
    assert draws.shape.mean() == pytest.approx((mass * shape).sum(), abs=0.01)
    assert draws.scale.mean() == pytest.approx((mass * scale).sum(), rel=0.01)

    [level] = predictive_levels(ladder, posterior, lowest, np.array([0.5]))
    passing = stats.genpareto.sf(level, shape, ladder.values[ladder.counts[-1]], scale)
    assert (ladder.counts[-1] + 1) * (mass * passing).sum() == pytest.approx(0.5, rel=0.05)


@given(seeds, shapes, st.floats(-6, 2.2))
def test_the_solver_finds_the_root_of_the_plain_mixture(seed, true_shape, log_rank):
    ladder, rank = gpd_ladder(seed, true_shape, n=400), 10**log_rank
    posterior = fit_posterior(ladder, WIDE)
    weights = np.random.default_rng(seed).dirichlet(np.ones(ladder.counts.size))
    mass = weights[:, None] * posterior.mass
    mass = np.where(mass > 1e-6, mass, 0)

    def expected_rank(level):
        excess = (level - ladder.values[ladder.counts])[:, None]
        hazard = -stats.genpareto.logsf(np.maximum(excess, 0), posterior.theta)
        spread = posterior.gamma_shape / posterior.inverse_scale
        fitted = (ladder.counts[:, None] + 1) * (1 + hazard / spread) ** -posterior.gamma_shape
        observed = np.interp(-level, -ladder.values, np.arange(1, ladder.values.size + 1))
        return np.average(np.where(excess < 0, observed, fitted), weights=mass)

    root = optimize.brentq(lambda x: expected_rank(np.sinh(x)) - rank, 0, 100, xtol=1e-14)
    [level] = predictive_levels(ladder, posterior, weights, np.array([rank]))
    assert level == pytest.approx(np.sinh(root), rel=1e-6)


@pytest.mark.parametrize("true_shape", [-0.3, 0.0, 0.5])
def test_the_lattice_of_draws_gives_the_percentiles_of_random_draws(true_shape):
    ladder, rng = gpd_ladder(1, true_shape), np.random.default_rng(0)
    shape, scale, mass, _ = brute_force(ladder, WIDE)
    rows, columns = np.divmod(rng.choice(mass.size, 50_000, p=mass.ravel()), scale.size)
    count = ladder.counts[-1]
    rate = rng.beta(count + 1, ladder.n - count, rows.size)
    plain = stats.genpareto.isf(
        0.5 / (ladder.n + 1) / rate, shape[rows, 0], ladder.values[count], scale[columns]
    )
    draws = draw_tails(fit_posterior(ladder, WIDE), np.eye(ladder.counts.size)[-1])
    quantiles = sorted_quantiles(ladder, draws, np.array([0.5]))
    for share in (0.05, 0.5, 0.95):
        assert np.mean(plain < percentile(quantiles, share)) == pytest.approx(share, abs=0.015)


@given(seeds, shapes, st.floats(-6, 2.55), st.sampled_from([1.0, 0.4]))
def test_draws_and_their_quantiles_agree_with_numpy(seed, true_shape, log_rank, extremal_index):
    ladder, rank = gpd_ladder(seed, true_shape, 400, extremal_index), 10**log_rank
    posterior = fit_posterior(ladder, WIDE)
    weights = np.random.default_rng(seed).dirichlet(np.ones(ladder.counts.size))
    mass = (weights[:, None] * posterior.mass).ravel()
    edges = np.arange(mass.size + 1) - 0.5
    place = np.interp((np.arange(DRAWS) + 0.5) / DRAWS, np.append(0, mass.cumsum()), edges)
    node = np.rint(place).astype(int)
    fit, grid = node // NODES, np.arange(mass.size)
    place = np.clip(place, fit * NODES, fit * NODES + NODES - 1)
    variance = 1 / (9 * posterior.gamma_shape.ravel()[node])
    factor = np.maximum(1 - variance + _SCALE_NORMALS * np.sqrt(variance), 0.1) ** 3
    shape = np.interp(place, grid, (posterior.theta / posterior.inverse_scale).ravel()) / factor
    scale = np.exp(-np.interp(place, grid, np.log(posterior.inverse_scale).ravel())) / factor
    draws = draw_tails(posterior, weights)
    np.testing.assert_allclose([draws.shape, draws.scale], [shape, scale], rtol=1e-7, atol=1e-9)

    def blur(ranks):
        angle = np.arcsin(np.sqrt(ranks / 401)) + _RATE_NORMALS / np.sqrt(4 * 401 * ladder.worth)
        return 401 * np.sin(np.clip(angle, 1e-9, np.pi / 2)) ** 2

    edge = ladder.counts[fit] + 1
    drawn = np.where(rank > edge, blur(rank), rank * blur(edge) / edge)
    fitted = stats.genpareto.isf(drawn / edge, shape, ladder.values[edge - 1], scale)
    plain = np.sort(np.where(drawn > edge, ladder.at_rank(drawn), fitted))
    [quantiles] = sorted_quantiles(ladder, draws, np.array([rank]))
    np.testing.assert_allclose(quantiles, plain, rtol=1e-6, atol=1e-9)


@given(seeds, shapes, st.sampled_from([1.0, 0.4]))
def test_a_band_is_weighed_as_exponential_gaps_with_their_scale_integrated_out(seed, shape, index):
    ladder = gpd_ladder(seed, shape, extremal_index=index)
    worth, band_shapes = ladder.worth, np.linspace(-1.5, 1.5, 7)
    prior = special.softmax(stats.norm.logpdf(band_shapes, scale=0.7))
    log_rates, explained = np.linspace(-25, 25, 2001), [0.0]
    for start, stop in zip(ladder.counts, ladder.counts[1:], strict=False):
        gaps, ranks = -np.diff(ladder.values[start : stop + 1]), np.arange(start + 1, stop + 1)
        rates = np.exp(log_rates)[:, None, None] * ranks ** (1 + band_shapes[:, None])
        logs = worth * (np.log(rates) - rates * gaps).sum(axis=-1)
        evidence = special.logsumexp(logs, b=prior * (log_rates[1] - log_rates[0]))
        explained.append(evidence + 0.5 * np.log(worth * gaps.size) - 2.1)
    plain = worth * special.gammaln(ladder.counts + 1) - np.cumsum(explained)
    np.testing.assert_allclose(log_weights(ladder, np.zeros(plain.size)), plain, atol=1e-6)
