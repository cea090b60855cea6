import json
from dataclasses import asdict

import numpy as np
import pytest
from scipy import stats

from dxq.stats.pooling import MIN_UNITS, Prior, learn_prior
from tests.stats.one import posterior_levels, shape_evidence

N = 3000
T = np.array([1 / (2 * N)])


def sweep(shapes, seed=0):
    rng = np.random.default_rng(seed)
    return [np.sort(stats.genpareto.rvs(shape, size=N, random_state=rng))[::-1] for shape in shapes]


def evidence(tops):
    return [shape_evidence(top, N) for top in tops]


@pytest.mark.parametrize("shape", [-0.3, 0.1, 0.7])
def test_like_units_give_a_narrow_prior_at_their_shape(shape):
    prior = learn_prior(evidence(sweep([shape] * 100)))
    assert prior.shape == pytest.approx(shape, abs=0.05)
    assert prior.width < 0.07


def test_a_mixed_sweep_gives_a_wide_prior():
    prior = learn_prior(evidence(sweep([-0.2, 0.6] * 40)))
    assert [prior.shape, prior.width] == pytest.approx([0.2, 0.4], abs=0.08)


def test_the_prior_needs_enough_units_ignores_their_order_and_survives_json():
    units = evidence(sweep([0.1] * MIN_UNITS))
    assert learn_prior(units[1:]) is None
    prior = learn_prior(units)
    assert prior == learn_prior(units[::-1]) == Prior(**json.loads(json.dumps(asdict(prior))))


def test_a_flat_top_gives_no_evidence():
    assert shape_evidence(np.ones(500), 500) is None


def test_pooling_cuts_the_error_and_keeps_the_promise():
    tops, truth = sweep([0.1] * 200), stats.genpareto(0.1)
    learnt = learn_prior(evidence(tops))
    alone, pooled = (
        np.concatenate([posterior_levels(top, N, T, prior).calibrated for top in tops])
        for prior in (None, learnt)
    )
    assert np.std(pooled) < 0.5 * np.std(alone)
    assert np.mean(truth.sf(pooled) / T) == pytest.approx(1, abs=0.2)


def test_a_unit_unlike_its_sweep_overrules_the_prior():
    shapes = [posterior_levels(top, N, T, Prior(0.1, 0.04)).shape for top in sweep([1.0] * 20)]
    assert np.median(shapes) == pytest.approx(1.0, abs=0.15)
