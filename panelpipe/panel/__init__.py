"""The Panel, which is all that the statistics see of an input, and the formulas that name its columns."""
