"""Score tests from a score, its information and its variance, and their results. Knows no Dask and no files."""
