"""A result folder's main table as CSV that is safe to open in a spreadsheet."""

import csv
import io
import unicodedata

import pyarrow as pa

from dxq.results.folder import ResultFolder


def export_csv(folder: ResultFolder) -> str:
    """The summary of a run, the errors of a simulation or the outcome of a backtest."""
    return to_csv(folder.main_table())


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
    if not isinstance(cell, str):
        return cell
    # Spreadsheets pass over leading blanks, and some take a full-width ＝ for =.
    first = unicodedata.normalize("NFKC", cell.lstrip()[:1])
    return f"'{cell}" if first in ("=", "+", "-", "@") or cell[:1] in ("\t", "\r", "\n") else cell
