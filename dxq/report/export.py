"""A table as CSV that is safe to open in a spreadsheet."""

import csv
import io
import re

import pyarrow as pa

# Where a cell may start, and a formula with it. A spreadsheet skips leading blanks, may take
# full-width signs for the plain ones, and in many locales splits at semicolons or tabs.
_SIGN = "[-=+@－＝＋＠]"
_FORMULA = re.compile(rf'^(?=[\t\r\n]|\s*{_SIGN})|(?<=[;\t])(?="*{_SIGN})')


def to_csv(table: pa.Table) -> str:
    """Numbers keep every digit and their sign. Text that could be a formula gains a leading '."""
    text = io.StringIO()
    writer = csv.writer(text)
    writer.writerow(map(_as_text, table.column_names))
    for batch in table.to_batches(max_chunksize=10_000):
        columns = [column.to_pylist() for column in batch.columns]
        writer.writerows(map(_as_text, row) for row in zip(*columns, strict=True))
    return text.getvalue()


def _as_text(cell: object) -> object:
    return _FORMULA.sub("'", cell) if isinstance(cell, str) else cell
