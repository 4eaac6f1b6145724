"""Weights, from what the user gave to a matrix over the data's units.

`formats` picks a reader, and every reader gives `Links`. `links.to_matrix` checks them, `Weights` holds the matrix with
its ids, and `align` joins it to the data's. `order` and `scale` then arrange and standardise it.
"""
