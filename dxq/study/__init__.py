"""How good the answers are: simulation and backtest, on arrays. No files, no Dask."""
