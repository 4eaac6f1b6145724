"""Sums, projections and inverses within groups of units."""
