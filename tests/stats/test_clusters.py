import numpy as np
import pytest

from tests.stats.one import clustering as index_of


@pytest.mark.parametrize("size", [2, 4])
def test_clusters_of_a_fixed_size(size):
    values = np.repeat(np.random.default_rng(0).random(20_000), size)
    assert index_of(values) == pytest.approx(1 / size, abs=0.02)


def test_a_daily_cycle_is_not_clustering():
    cycle = 1 + 0.8 * np.sin(np.linspace(0, 2 * np.pi, 86_400))
    assert index_of(cycle * np.random.default_rng(0).exponential(size=cycle.size)) > 0.9


def test_too_few_distinct_values_count_as_independent():
    assert index_of(np.arange(8.0)) == index_of(np.repeat([0.0, 1.0], 500)) == 1
