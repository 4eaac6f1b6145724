"""The general estimator, which allows gaps, common factors and a variance of its own for every cell.

    y(t) = λ W y(t) + γ y(t-1) + ρ W₂ y(t-1) + X(t) β + unit effects + period effects + factors + u(t)
    u(t) = κ M u(t) + ε(t)

docs/methods/general.md derives its moments and names the symbols that these modules use.
"""
