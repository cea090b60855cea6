"""Joins the parts: files, units, samples, selection, Parquet."""
