"""Traces, determinants and solves that depend on the weights alone."""
