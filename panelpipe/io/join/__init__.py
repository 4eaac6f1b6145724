"""Joins a user's data and weights by id."""
