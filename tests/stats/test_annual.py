"""Annual maxima, on synthetic gauges. SciPy and lmoments3 are the independent references."""

import json
import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

from dxq.stats import annual
from dxq.stats.annual import AnnualFits, EmpiricalFits, annual_evidence
from dxq.stats.annual_kernels import log_likelihoods, survivals
from dxq.stats.annual_moments import AnnualSample, credible_historic, named_levels, named_quantile
from dxq.stats.annual_prior import learn_annual_pool

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")

T = np.array([0.5, 0.1, 0.02, 0.01, 0.001])
FLOODS = stats.genextreme(-0.1, 100, 30)


def floods(n, seed=0):
    return FLOODS.rvs(n, random_state=seed)


class fit_annual:
    """One gauge as a block of one."""

    def __init__(self, sample, pool=None):
        self.fits = AnnualFits([sample], pool) if sample.fittable else EmpiricalFits([sample])

    def levels(self, t):
        found = self.fits.levels(np.array(t, float, ndmin=2))
        return found._make(own[0] for own in found)

    def probability(self, values):
        return self.fits.probabilities(np.array(values, float, ndmin=2))[0]


def pool_of(records, true_zero=True):
    return learn_annual_pool(annual_evidence([AnnualSample(x, true_zero) for x in records]))


@pytest.fixture(scope="module")
def pool():
    return pool_of([floods(40, seed) * (1 + seed) for seed in range(100, 160)])


@pytest.mark.parametrize("name", ["gev", "glo"])
@pytest.mark.parametrize("shape", [-0.4, 0.0, 0.3])
def test_l_moment_fits_agree_with_lmoments3(name, shape):
    reference = getattr(pytest.importorskip("lmoments3.distr"), name)
    values = stats.genextreme(shape, 100, 30).rvs(45, random_state=1)
    expected = reference.ppf(1 - T, **reference.lmom_fit(values))
    assert named_levels(name, AnnualSample(values, False), T) == pytest.approx(expected, rel=1e-5)


def test_a_symmetric_sample_gets_the_logistic():
    levels = named_levels("glo", AnnualSample(np.arange(11.0), False), T)
    assert levels == pytest.approx(stats.logistic(5, 2).isf(T), rel=1e-5)


@pytest.mark.parametrize("skew", [-1.2, 0.0, 0.8])
def test_log_pearson_agrees_with_scipy_in_both_tails(skew):
    logs = stats.pearson3(skew, 2, 0.3).ppf(np.arange(0.5, 40) / 40)
    fitted = stats.pearson3(stats.skew(logs, bias=False), logs.mean(), logs.std(ddof=1))
    assert named_levels("lp3", AnnualSample(10**logs, True), T) == pytest.approx(
        10 ** fitted.isf(T)
    )
    low = -named_levels("lp3", AnnualSample(-(10**logs), True), T)
    assert low == pytest.approx(10 ** fitted.ppf(T))


def test_log_pearson_needs_a_true_zero():
    assert math.isnan(named_quantile("lp3", floods(30) - 120, 0.99))
    assert named_quantile("lp3", floods(30), 0.99) > 150


@pytest.mark.parametrize("family", ["gev", "glo"])
def test_the_likelihood_with_historic_floods_agrees_with_scipy(family):
    data = annual._Standardised([AnnualSample(floods(20), True, (400, 300), 50)])
    median, scale, shape = 0.1, 1.3, 0.25
    if family == "gev":
        own = scale * math.log(2) ** shape
        model = stats.genextreme(-shape, median + (own - scale) / shape, own)
    else:
        model = stats.fisk(1 / shape, median - scale / shape, scale / shape)
    gauged, historic = data.values[0, 4:], data.points[0, 20:]
    expected = model.logpdf([*gauged, *historic]).sum()
    expected += 4 * model.logcdf(gauged.min()) + 48 * model.logcdf(historic.min())
    draws, logs = np.tile([[[median], [math.log(scale)], [shape]]], 16), np.empty((1, 16))
    log_likelihoods(family == "gev", data.points, data.below, draws, logs)
    assert logs[0] == pytest.approx(expected, rel=1e-11)
    values, chances = np.array([-2, 0, 3, 1e2, 1e6]), np.zeros((1, 5))
    survivals(family == "gev", values, draws, np.full((1, 16), 1 / 16), chances)
    reduced = (1 + shape * (values - median) / scale) ** (-1 / shape)
    exact = model.sf(values) if family == "gev" else reduced / (1 + reduced)
    assert chances[0] == pytest.approx(exact, rel=1e-9, abs=0)


def test_more_draws_change_the_levels_little(monkeypatch):
    sample = AnnualSample(floods(30), True)
    usual = np.array(fit_annual(sample).levels(T[:4])[:4])
    lattice, density = annual._lattice(20_000)
    for name, value in {
        "ROUNDS": (512, 512, 20_000),
        "LATTICE": lattice,
        "LATTICE_DENSITY": density,
    }.items():
        monkeypatch.setattr(annual, f"_{name}", value)
    assert np.array(fit_annual(sample).levels(T[:4])[:4]) == pytest.approx(usual, rel=0.02)


def test_pooled_levels_are_calibrated_and_beat_those_of_a_lone_short_record(pool):
    samples, truth = [AnnualSample(20 * floods(15, s), True) for s in range(120)], FLOODS.isf(0.02)
    pooled, lone = (
        np.array([fit_annual(sample, given).levels(0.02)[:4] for sample in samples])[..., 0].T / 20
        for given in (pool, None)
    )
    assert FLOODS.sf(pooled[1]).mean() / 0.02 == pytest.approx(1, abs=0.25)
    assert np.mean((pooled[2] < truth) & (truth < pooled[3])) > 0.85
    assert np.abs(pooled[0] - truth).mean() < 0.8 * np.abs(lone[0] - truth).mean()


def test_the_pool_finds_the_shape_in_any_order_and_survives_json(pool):
    assert pool["shape"] == pytest.approx(0.1, abs=0.05)
    assert json.loads(json.dumps(pool, allow_nan=False)) == pool
    records = [floods(12, seed) for seed in range(6)]
    assert pool_of(records) == pool_of(records[::-1])
    assert pool_of(records[:4]) is None
    copies = annual_evidence([AnnualSample(x, True) for x in records]) * 8
    assert learn_annual_pool(copies, 1 / 8)["width"] == pytest.approx(
        pool_of(records)["width"], 1e-3
    )


def test_a_gauge_unlike_its_region_keeps_its_own_level(pool):
    steady = stats.norm(1000, 5)
    levels = fit_annual(AnnualSample(steady.rvs(40, random_state=0), True), pool).levels(0.01)
    assert levels.lower < steady.isf(0.01) < levels.upper < 1030


def test_units_and_an_arbitrary_zero_do_not_matter():
    celsius = [stats.genextreme(0.2, seed - 3, 2).rvs(30, random_state=seed) for seed in range(6)]
    answers = []
    for records in (celsius, [1.8 * x + 32 for x in celsius]):
        fit = fit_annual(AnnualSample(records[0], False), pool_of(records, False))
        answers.append(np.array(fit.levels(T)[:4]))
    assert answers[1] == pytest.approx(1.8 * answers[0] + 32, rel=1e-4)


def test_dry_years_make_a_flood_rarer():
    wet, dry = AnnualSample(floods(30), True), AnnualSample([*floods(30), *[0] * 30], True)
    assert fit_annual(dry).levels(T / 2).calibrated == pytest.approx(
        fit_annual(wet).levels(T).calibrated
    )
    assert named_levels("lp3", dry, T / 2) == pytest.approx(named_levels("lp3", wet, T))
    assert fit_annual(dry).levels(0.7).calibrated == 0


def test_low_flows_reach_zero_only_where_years_were_dry():
    flows = stats.weibull_min(1.5).rvs(36, random_state=0)
    assert (fit_annual(AnnualSample(-flows, True)).levels(T).upper < 0).all()
    fit = fit_annual(AnnualSample([*-flows, 0, 0, 0, 0], True))
    levels = fit.levels([0.2, 0.08])
    assert levels.calibrated[0] < 0 == levels.calibrated[1]
    assert levels.lower[1] < 0  # four dry years in 40 do not prove that one in 12 is dry
    assert fit.probability([0, 1]) == pytest.approx([0.1, 0])


def test_a_historic_flood_weighs_by_the_years_that_it_stands_for():
    def levels(*historic):
        return fit_annual(AnnualSample(floods(30), True, *historic)).levels(0.01)

    assert levels((400,), 20).robust > levels((400,), 200).robust > levels((400,), 5000).robust
    known, alone = levels(FLOODS.isf([0.003, 0.006, 0.01]), 300), levels()
    assert known.lower < FLOODS.isf(0.01) < known.upper
    assert known.upper - known.lower < 0.7 * (alone.upper - alone.lower)


def test_a_historic_flood_that_is_common_among_the_gauged_is_not_believed():
    gauged = floods(60)
    assert credible_historic(gauged, [110, 500, 260], 150) == [500, 260]
    assert credible_historic(gauged, [110], 2) == [110]
    assert credible_historic(gauged, [], 0) == []


def test_a_limit_is_not_exceeded_and_three_floods_are_not_fitted():
    capped = fit_annual(AnnualSample(floods(40).clip(max=120), True)).levels(0.01)
    assert (capped.capped, capped.upper) == (True, 120)
    few = fit_annual(AnnualSample([0] * 20 + [3, 5, 9], True)).levels(0.01)
    assert (few.n_exceed, few.calibrated, math.isnan(few.upper[0])) == (0, 9, True)


SHAPES = {
    "floods": lambda rng, n: rng.lognormal(0, 0.4, n),
    "arid": lambda rng, n: rng.lognormal(0, 3, n) * (np.arange(n) % 3 > 0),
    "typo": lambda rng, n: np.append(rng.lognormal(0, 0.2, n - 1), 1e6),
    "ties": lambda rng, n: np.append(rng.integers(3, 5, n - 1), 5.0),
    "one differs": lambda rng, n: np.append(np.ones(n - 1), 2),
    "bounded": lambda rng, n: 1 - rng.random(n) ** 4,
    "narrow": lambda rng, n: 1 + 1e-13 * rng.random(n),
}


@settings(max_examples=60)
@given(
    shape=st.sampled_from(list(SHAPES)),
    n=st.sampled_from([5, 10, 30, 300]),
    factor=st.sampled_from([1e-60, 1, 1e60, -1, -1e60]),
    true_zero=st.booleans(),
    pooled=st.booleans(),
    seed=st.integers(0, 9),
)
def test_levels_are_finite_ordered_and_invertible(pool, shape, n, factor, true_zero, pooled, seed):
    sample = AnnualSample(factor * SHAPES[shape](np.random.default_rng(seed), n), true_zero)
    fit = fit_annual(sample, pool if pooled else None)
    levels = fit.levels(T)
    assert np.isfinite(levels.calibrated).all()
    assert (np.diff([levels.robust, levels.calibrated]) >= 0).all()
    assert not np.any([levels.lower > levels.robust, levels.robust > levels.upper])
    assert sample.ordered[0] <= levels.calibrated[1]
    if evidence := annual_evidence([sample])[0]:
        assert math.isfinite(learn_annual_pool([evidence] * 5)["width"])
    if shape == "floods":
        assert fit.probability(levels.calibrated) == pytest.approx(T, rel=1e-6)


def test_a_gauge_has_the_same_levels_in_any_block(pool):
    rng = np.random.default_rng(0)
    samples = [
        AnnualSample(sign * shape(rng, n), n % 2 == 0, (9.0,) * (n == 30), 80)
        for shape in SHAPES.values()
        for n, sign in ((11, 1), (30, 1), (52, -1))
    ]
    together = AnnualFits(samples, pool).levels(np.tile(T, (len(samples), 1)))
    for row, sample in enumerate(samples):
        alone = fit_annual(sample, pool).levels(T)
        np.testing.assert_array_equal(alone[:4], [own[row] for own in together[:4]])
