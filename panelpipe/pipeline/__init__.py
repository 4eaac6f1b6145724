"""Runs that a scheduler repeats: a file of settings in, a folder of published results out."""
