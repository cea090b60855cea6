import numpy as np
import pyarrow as pa
import pytest
from hypothesis import given
from hypothesis import strategies as st

from dxq.store.arrays import to_array

COUNTS = st.integers(-(2**63), 2**63 - 1)
VALUES = {
    pa.string(): st.text(),
    pa.float64(): st.floats(),
    pa.int64(): COUNTS | st.just(float("nan")),
    pa.list_(pa.float64()): st.lists(st.floats()),
    pa.list_(pa.int64()): st.lists(COUNTS),
}


@pytest.mark.parametrize("kind", VALUES, ids=str)
@given(data=st.data())
def test_it_equals_pyarrows_own_conversion(kind, data):
    values = data.draw(st.lists(st.none() | VALUES[kind]))
    array = to_array(values, kind)
    array.validate(full=True)
    assert array.equals(pa.array(values, kind, from_pandas=True))


def test_a_strided_array_keeps_every_digit():
    values = (2**62 + np.arange(10))[::3]
    assert to_array(values, pa.int64()).to_pylist() == values.tolist()
