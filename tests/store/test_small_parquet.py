import duckdb
import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from hypothesis import given
from hypothesis import strategies as st

from dxq.store import schema
from dxq.store.small_parquet import ParquetEncoder
from dxq.store.storage import encode_parquet
from tests.store.test_arrays import VALUES


@st.composite
def tables(draw):
    """Up to 20 columns, as Thrift writes a list of 15 or more in another way."""
    rows, kinds = draw(st.integers(1, 9)), draw(st.lists(st.sampled_from([*VALUES]), max_size=19))
    fields = {"unit": pa.string()} | {f"é {at}": kind for at, kind in enumerate(kinds)}
    columns = {
        name: draw(st.lists(st.none() | VALUES[kind], min_size=rows, max_size=rows))
        for name, kind in fields.items()
        if name == "unit" or draw(st.integers(0, 5))
    }
    return columns, pa.schema(fields)


def read(data):
    return pq.read_table(pa.BufferReader(data), page_checksum_verification=True)


@given(tables())
def test_pyarrow_and_duckdb_both_read_back_every_cell(tmp_path_factory, table):
    columns, fields = table
    expected = schema.to_table(columns, fields)
    path = tmp_path_factory.getbasetemp() / "small.parquet"
    path.write_bytes(data := ParquetEncoder(fields)(columns))
    assert read(data).equals(expected)
    assert duckdb.read_parquet(str(path)).fetchall() == [
        tuple(row.values()) for row in expected.to_pylist()
    ]


@pytest.mark.parametrize("fields", [schema.SUMMARY, schema.SCORES, schema.TAILS])
def test_its_schema_is_that_of_pyarrows_files(fields):
    columns = {"unit": ["a"]}
    files = ParquetEncoder(fields)(columns), encode_parquet(schema.to_table(columns, fields))
    ours, theirs = (pq.ParquetFile(pa.BufferReader(data)) for data in files)
    assert ours.schema.equals(theirs.schema)
    assert ours.schema_arrow.equals(theirs.schema_arrow)


def test_long_pages_keep_their_values_and_show_damage():
    top = np.random.default_rng(0).normal(size=100_000)[::-2]
    columns = {"unit": ["x" * 70_000] * 200, "fit_top": [top, *[None] * 199], "n": [*range(200)]}
    data = bytearray(ParquetEncoder(schema.TAILS)(columns))
    assert read(data).equals(schema.to_table(columns, schema.TAILS))
    data[-100_000] ^= 1
    with pytest.raises(OSError, match="CRC"):
        read(data)
