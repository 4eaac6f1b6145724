"""Dask graphs and block kernels: moments, lags, solves and traces. Knows no econometrics."""
