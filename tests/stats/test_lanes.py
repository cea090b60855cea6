import numba
import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from dxq.stats.lanes import (
    WIDTH,
    exp,
    fill,
    lane,
    load,
    log,
    pack,
    row,
    sign_drops,
    total,
    where_positive,
)


def sixteen(low, high):
    return st.tuples(*[st.floats(low, high)] * WIDTH)


@numba.njit
def logarithms(numbers):
    lanes = log(pack(numbers))
    return [lane(lanes, i) for i in range(WIDTH)]


@numba.njit
def masked_exponentials(tests, table):
    lanes = where_positive(pack(tests), exp(load(row(table, 0), WIDTH)), 0.0)
    return [lane(lanes, i) for i in range(WIDTH)]


@numba.njit
def arithmetic(a, b):
    lanes = (pack(a) * 3.0 - pack(b)) / (1.0 + pack(b) * pack(b)) + fill(0.5)
    return total(lanes), sign_drops(pack(a))


@given(sixteen(1e-300, 1e300) | sixteen(0.5, 2))
def test_log_agrees_with_numpy(numbers):
    np.testing.assert_allclose(logarithms(numbers), np.log(numbers), rtol=1e-15)


@given(sixteen(-9, 9), sixteen(-9, 9))
def test_arithmetic_and_signs_agree_with_numpy(a, b):
    summed, drops = arithmetic(a, b)
    a, b = np.array(a), np.array(b)
    np.testing.assert_allclose(summed, ((3 * a - b) / (1 + b * b) + 0.5).sum(), atol=1e-12)
    assert drops == sum(1 << i for i in range(WIDTH - 1) if a[i] > 0 >= a[i + 1])


@given(sixteen(-1, 9), sixteen(-1e4, 700) | sixteen(-2, 2))
def test_exp_of_a_row_agrees_with_numpy_where_it_is_kept(tests, numbers):
    expected = np.where(np.array(tests) > 0, np.exp(np.maximum(numbers, -700)), 0)
    table = np.array([tests, numbers])
    np.testing.assert_allclose(masked_exponentials(tests, table), expected, rtol=2e-13)
