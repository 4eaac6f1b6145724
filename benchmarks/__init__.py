"""Benchmarks and long simulations. `make bench` runs the first and `make evidence` the second."""
