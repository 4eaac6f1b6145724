"""Data-generating processes, Monte Carlo runs and the wild bootstrap."""
