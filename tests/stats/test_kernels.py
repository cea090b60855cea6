"""The compiled posterior, against brute force."""

import numba
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import optimize, special, stats

from dxq.stats import quadrature as q
from dxq.stats.lanes import WIDTH, load, row, store
from dxq.stats.mixture import _SETTLED
from dxq.stats.pooling import SHAPES, WIDE, Prior
from dxq.stats.tops import summarise, top_size
from dxq.stats.yearly import yearly_tops
from tests.stats.one import (
    posterior_levels,
    shape_evidence,
    slow_clustering,
    slow_extremal_index,
    tail_probabilities,
)

seeds = st.integers(0, 2**32)
shapes = st.integers(-3, 10).map(lambda tenths: tenths / 10)


class Fitted:
    """What the kernel makes of one sample under one prior, in the sample's own units."""

    def __init__(self, sample, prior=WIDE, extremal_index=1.0):
        self.top, self.n, self.prior = np.sort(sample)[::-1].copy(), len(sample), prior
        priors = np.array([(prior.shape, prior.width)])
        [rows], [facts], [fits] = q.fit_block(self.top[None], self.n, extremal_index, priors, False)
        self.unit, self.weight, self.fits = (
            facts[q.UNIT],
            facts[q.WEIGHT],
            fits[: int(facts[q.FITS])],
        )
        self.values, self.steps = facts[q.ORIGIN] + self.unit * rows[0], rows[1]
        self.counts, self.shares = self.fits[:, q.COUNT].astype(int), self.fits[:, q.SHARE]

    def nodes(self, field):
        return self.fits[:, field : field + WIDTH]

    def grid(self, m):
        """The posterior of the m largest values on a plain grid of shape and log scale."""
        excesses = self.values[:m] - self.values[m]
        shape = np.linspace(-1.6, 3.2, 240)[:, None]
        scale = np.median(excesses) * np.exp(np.linspace(-2, 2.5, 150))
        bases = 1 + (shape / scale)[..., None] * excesses
        logs = np.log(np.maximum(bases, 1e-300)).sum(axis=-1)
        loglik = np.where(bases.min(axis=-1) > 0, -(1 + 1 / shape) * logs, -np.inf)
        loglik -= m * np.log(scale / self.unit)
        density = self.weight * loglik + stats.norm.logpdf(
            shape, self.prior.shape, self.prior.width
        )
        total = special.logsumexp(density)
        return shape, scale, np.exp(density - total), total + np.log(4.8 / 239 * 4.5 / 149)

    def band(self, start, stop):
        """Exponential gaps, with their shape and scale summed over a grid."""
        gaps, ranks = (
            -np.diff(self.values[start : stop + 1]) / self.unit,
            np.arange(start, stop) + 1,
        )
        band_shapes, log_rates = np.linspace(-1.5, 1.5, WIDTH), np.linspace(-25, 25, 1001)
        prior = special.softmax(stats.norm.logpdf(band_shapes, scale=0.7))
        rates = np.exp(log_rates)[:, None, None] * ranks ** (1 + band_shapes[:, None])
        logs = self.weight * (np.log(rates) - rates * gaps).sum(axis=-1)
        return special.logsumexp(logs, b=prior * 0.05) + 0.5 * np.log(self.weight * gaps.size)

    def expected_rank(self, level):
        excess = (level - self.values[self.counts])[:, None] / self.unit
        hazard = -stats.genpareto.logsf(np.maximum(excess, 0), self.nodes(q.THETA))
        gamma_shape = self.nodes(q.GAMMA_SHAPE)
        chance = (1 + hazard * self.nodes(q.INVERSE_SCALE) / gamma_shape) ** -gamma_shape
        observed = np.interp(-level, -self.values, np.arange(1, self.n + 1))
        ranks = np.where(excess < 0, observed, (self.counts[:, None] + 1) * chance)
        return np.sum(ranks * self.nodes(q.MASS) * self.shares[:, None])


def gpd(seed, shape, n=200):
    return stats.genpareto.rvs(shape, size=n, random_state=np.random.default_rng(seed))


@numba.njit
def sum_logs(values, slopes, reach):
    sums = q._sum_logs(row(values, 0), len(values) - 1, load(row(slopes, 0), 0), reach)
    store(row(slopes, 0), 0, sums)


@given(seeds, st.floats(0.1, 100))
def test_sums_of_logs_survive_factors_of_any_size(seed, highest):
    values = np.sort(np.random.default_rng(seed).random(500))[::-1].copy()
    theta = np.expm1(np.linspace(-5, highest, WIDTH))
    plain = np.log1p(theta[:, None] * (values[:-1] - values[-1])).sum(axis=1)
    sum_logs(values, theta, max(highest, 5.0))
    np.testing.assert_allclose(theta, plain, rtol=1e-9, atol=1e-10)


@settings(max_examples=12)
@given(seeds, shapes, st.sampled_from([None, 0.2, 0.05]), st.sampled_from([1.0, 0.5]))
def test_a_fit_and_its_evidence_are_those_of_a_plain_grid(seed, true_shape, width, index):
    fitted = Fitted(gpd(seed, true_shape), Prior(true_shape, width) if width else WIDE, index)
    fit, counts = fitted.fits[-1], fitted.counts
    shape, scale, mass, evidence = fitted.grid(counts[-1])
    assert fit[q.SHAPE] == pytest.approx((mass * shape).sum(), abs=0.015)
    assert fit[q.SCALE] * fitted.unit == pytest.approx((mass * scale).sum(), rel=0.02)
    bands = sum(map(fitted.band, counts, counts[1:])) - q._ONE_MORE_BAND * (len(counts) - 1)
    plain = evidence + fitted.weight * special.gammaln(counts[-1] + 1) - bands
    assert fit[q.EVIDENCE] == pytest.approx(plain, abs=0.05)


@given(seeds, shapes, st.floats(-6, 1.9))
def test_the_calibrated_level_and_its_inverse_solve_the_plain_mixture(seed, shape, log_rank):
    fitted, rank = Fitted(gpd(seed, shape, 400)), 10**log_rank
    root = np.sinh(optimize.brentq(lambda x: fitted.expected_rank(np.sinh(x)) - rank, 0, 100))
    [level] = posterior_levels(fitted.top, 400, [rank / 401]).calibrated
    # The solver's rule: it stops one step after its miss in the log of the rank is under _SETTLED.
    assert fitted.expected_rank(level) == pytest.approx(rank, rel=_SETTLED)
    assert tail_probabilities(fitted.top, 400, [root]) * 401 == pytest.approx(rank, rel=1e-5)


@pytest.mark.parametrize("true_shape", [-0.3, 0.0, 0.5])
def test_the_interval_and_the_shape_are_those_of_random_draws(true_shape):
    fitted, rng = Fitted(gpd(1, true_shape)), np.random.default_rng(0)
    quantiles, drawn = [], []
    for m, draws in zip(fitted.counts, rng.multinomial(50_000, fitted.shares), strict=True):
        shape, scale, mass, _ = fitted.grid(m)
        rows, columns = np.divmod(rng.choice(mass.size, draws, p=mass.ravel()), scale.size)
        t = 0.5 / 201 / rng.beta(m + 1, 200 - m, draws)
        quantiles += list(stats.genpareto.isf(t, shape[rows, 0], fitted.values[m], scale[columns]))
        drawn += list(shape[rows, 0])
    levels = posterior_levels(fitted.top, 200, [0.5 / 201])
    shares = [np.mean(quantiles < end) for end in (levels.lower, levels.upper)]
    assert shares == pytest.approx([0.05, 0.95], abs=0.015)
    posterior = shape_evidence(fitted.top, 200) * stats.norm.pdf(SHAPES, WIDE.shape, WIDE.width)
    mean = np.average(SHAPES, weights=posterior)
    assert mean == pytest.approx(np.mean(drawn), abs=0.015)
    spread = np.sqrt(np.average((SHAPES - mean) ** 2, weights=posterior))
    assert spread == pytest.approx(np.std(drawn), rel=0.1)


@given(seeds, st.sampled_from([0.1, 0.5, 2.0]))
def test_ties_are_spread_over_their_step_as_in_an_exponential_tail(seed, step):
    fitted = Fitted(np.round(gpd(seed, 0.1, 600) / step) * step)
    readings, starts, sizes = np.unique(-fitted.top, return_index=True, return_counts=True)
    gaps, plain = np.append(readings[2] - readings[1], np.diff(readings)), fitted.top.copy()
    for run, (start, size) in enumerate(zip(starts[:-1], sizes, strict=False)):
        if size > 1 or sizes[run + 1] >= 3:
            ends, ranks = np.log([start + 0.5, start + size + 0.5]), np.arange(size) + start + 1
            offsets = np.interp(np.log(ranks), ends, [0.5, -0.5])
            plain[start : start + size] += offsets * gaps[run : run + 2].min()
    np.testing.assert_allclose(fitted.values, plain, atol=1e-9)


@given(seeds, st.sampled_from([5, 300, 9000]), st.sampled_from([1, -1]), st.booleans())
def test_the_tops_of_a_block_are_those_of_a_sort(seed, length, sign, drop_zeros):
    rng = np.random.default_rng(seed)
    block = rng.normal(size=(4, length)).round(2)
    block[1, rng.random(length) < 0.3] = np.nan
    block[2, rng.random(length) < 0.9] = 0
    block[3] = np.maximum(block[3], np.roll(block[3], 1))
    found = summarise(block, sign, drop_zeros)
    for unit, (values, top, n, clustering) in enumerate(
        zip(sign * block, *found.tops, strict=True)
    ):
        kept = values[~np.isnan(values) & ((values != 0) | (not drop_zeros))]
        assert (n, found.observed[unit]) == (len(kept), np.sum(~np.isnan(values)))
        np.testing.assert_array_equal(top[: top_size(n, 0)], -np.sort(-kept)[: top_size(n, 0)])
        if n > 1:
            ours = [own[unit] for own in (found.mean, found.extremal_index)]
            plain = [kept.mean(), slow_extremal_index(kept)]
            np.testing.assert_allclose(
                [*ours, clustering], [*plain, slow_clustering(kept)], atol=1e-12
            )


@given(seeds, st.sampled_from([1, -1]), st.sampled_from(["f4", "f8"]))
def test_yearly_tops_are_those_of_a_sort(seed, sign, kind):
    rng = np.random.default_rng(seed)
    block, depths = rng.normal(size=(3, 200)).round(1).astype(kind), np.array([1, 5, 24])
    block[rng.random(block.shape) < 0.2] = np.nan
    starts = np.sort([0, *rng.integers(0, 200, 5), 200])
    for values, depth, means in zip(
        block, depths, yearly_tops(block, starts, sign, depths)[0], strict=True
    ):
        years = [
            np.append(sign * own, np.full(depth, np.nan)) for own in np.split(values, starts[1:-1])
        ]
        np.testing.assert_allclose(
            means, [-sign * np.sort(-own)[:depth].mean() for own in years], atol=1e-12
        )
