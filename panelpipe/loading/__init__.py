"""Joins a user's data and weights by id, into a panel in memory or a store."""
