"""The Gaussian likelihood of a spatial lag and a spatial error, which several families share.

    y = λ W y + X β + u,    u = ρ M u + ε,    A = I - λW,    B = I - ρM

docs/methods/static.md has the likelihood and its derivatives.
"""
