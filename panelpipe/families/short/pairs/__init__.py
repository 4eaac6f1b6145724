"""The sums over pairs of units in the variances, by three routes that give the same numbers."""
