"""Statistics on arrays: distributions, candidates, folds, selectors. No files, no Dask."""
