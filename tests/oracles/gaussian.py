"""What the dynamic, cross-section and static oracles share: the score statistic and a careful maximiser."""

import itertools
from dataclasses import dataclass

import numpy as np
from scipy import ndimage, optimize


@dataclass
class Fit:
    """A maximum likelihood fit. Both dicts hold "slopes" (an array), "variance" and each estimated effect."""

    estimates: dict
    standard_errors: dict
    log_likelihood: float

    @classmethod
    def from_information(cls, values, estimated, names, information, log_likelihood):
        """Take standard errors from the inverse information of the slopes, the variance and the estimated effects."""
        free = positions(names, ["slopes", "variance", *estimated])
        errors = np.sqrt(np.diag(inverse(information[np.ix_(free, free)])))
        labels = np.array(names)[free]
        scalars = ["variance", *estimated]
        return cls(
            {"slopes": values["slopes"]} | {name: float(values[name]) for name in scalars},
            {"slopes": errors[labels == "slopes"]} | {name: errors[labels == name].item() for name in scalars},
            float(log_likelihood),
        )


def check_effects(known, *groups):
    names = list(itertools.chain(*groups))
    if len(set(names)) < len(names) or not set(names) <= set(known):
        raise ValueError(f"{names} must be distinct members of {known}")


def positions(names, chosen):
    return [i for i, name in enumerate(names) if name in chosen]


def inverse(matrix):
    """Invert after scaling to a unit diagonal, so that the parameters' units cost no digits."""
    scale = np.sqrt(np.abs(np.outer(np.diag(matrix), np.diag(matrix))))
    return np.linalg.inv(matrix / scale) / scale


def score_statistic(names, score, hessian, variance, *, tested, nuisance):
    """Bera, Bilias and Yoon's statistic: the tested scores less their projection on the nuisance scores.

    `names` labels each entry of the score. The slopes and the variance are always nuisance parameters. Directions
    that the projection leaves without variance are dropped, and the result is NaN when none is left.
    """
    t, o = positions(names, tested), positions(names, ["slopes", "variance", *nuisance])
    identity = np.eye(len(names))
    R = identity[t] - hessian[np.ix_(t, o)] @ inverse(hessian[np.ix_(o, o)]) @ identity[o]
    R /= np.sqrt(np.diag(variance)[t])[:, None]
    values, vectors = np.linalg.eigh(R @ variance @ R.T)
    kept = values > 1e-10
    if not kept.any():
        return float("nan")
    return float(np.sum((vectors.T @ R @ score)[kept] ** 2 / values[kept]))


def spatial_axis(W, points=13):
    """A grid over the interval around zero in which I - aW is invertible; its ends lie just inside the interval.

    A side on which no real eigenvalue ends the interval stops at 1 / spectral radius, or at 1 if that radius is zero.
    """
    eigenvalues = np.linalg.eigvals(W)
    radius = np.abs(eigenvalues).max()
    radius = radius if radius > 1e-8 else 1.0
    real = eigenvalues.real[(np.abs(eigenvalues.imag) < 1e-8 * radius) & (np.abs(eigenvalues) > 1e-6 * radius)]
    lower = 1 / real.min() if (real < 0).any() else -1 / radius
    upper = 1 / real.max() if (real > 0).any() else 1 / radius
    return np.linspace(lower, upper, points) * (1 - 1e-7)


def maximise(value, gradient, axes):
    """Find the highest point in the box that the grids `axes` span, to 1e-10 in each coordinate.

    A likelihood with both spatial effects can have two peaks, so every peak of the grid is climbed. Values alone
    locate a peak to about 1e-8 at best, so Newton steps on the gradient finish the coordinates that are off the bounds.
    """
    if not axes:
        return np.empty(0)
    lower, upper = np.array([(axis[0], axis[-1]) for axis in axes]).T
    grid = np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1)
    heights = np.apply_along_axis(value, -1, grid)
    climbs = [
        optimize.minimize(
            lambda x: -value(x),
            start,
            jac=lambda x: -gradient(x),
            method="SLSQP",
            bounds=optimize.Bounds(lower, upper),
            options={"ftol": 1e-11, "maxiter": 500},
        )
        for start in grid[heights == ndimage.maximum_filter(heights, size=3, mode="nearest")]
    ]
    point = np.clip(min(climbs, key=lambda climb: climb.fun).x, lower, upper)
    for _ in range(50):
        slope = gradient(point)
        at_lower, at_upper = (point < lower + 1e-9) & (slope < 0), (point > upper - 1e-9) & (slope > 0)
        point = np.where(at_lower, lower, np.where(at_upper, upper, point))
        free = np.flatnonzero(~at_lower & ~at_upper)
        if not free.size:
            return point
        shifts = np.diag(1e-8 * (upper - lower))
        curvature = np.array([(gradient(point + shifts[i]) - gradient(point - shifts[i])) / shifts[i, i] for i in free])
        step = np.linalg.solve(curvature[:, free] / 2, -slope[free])
        point[free] = np.clip(point[free] + step, lower[free], upper[free])
        if np.abs(step).max() < 1e-10:
            return point
    raise RuntimeError("the likelihood's maximum was not found")
