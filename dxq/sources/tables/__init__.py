"""Any table of numbers: delimited text, Parquet or a workbook."""
