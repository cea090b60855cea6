import numpy as np
import pytest

from dxq.settings.simulation import MODEL_NAMES, PAPER_MODELS
from dxq.synthetic.models import MODELS


def test_every_model_can_be_asked_for():
    assert tuple(MODELS) == MODEL_NAMES


def test_the_true_quantiles_are_the_papers():
    quantiles = [MODELS[name].quantile(1 / 15_000) for name in PAPER_MODELS]
    published = [11.9837, 19.6158, 252.949, 181.205, 32.495, 181.205, 5.6709]
    assert quantiles == pytest.approx(published, rel=1e-5)


@pytest.mark.parametrize("name", [name for name in MODEL_NAMES if name != "rounded"])
def test_draws_pass_a_quantile_as_often_as_it_says(name):
    values = MODELS[name].draw(np.random.default_rng(0), 400_000)
    assert np.mean(values > MODELS[name].quantile(0.005)) == pytest.approx(0.005, rel=0.15)


def test_rounded_values_tie_and_autocorrelated_ones_follow_each_other():
    rng = np.random.default_rng(0)
    assert np.unique(MODELS["rounded"].draw(rng, 7500)).size < 50
    series = MODELS["autocorrelated"].draw(rng, 7500)
    assert np.corrcoef(series[1:], series[:-1])[0, 1] > 0.8
