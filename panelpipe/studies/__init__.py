"""Monte Carlo studies of the tests, of `fit` and of `diagnose`."""
