"""A density in space, fitted by polynomials on cells so that it is cheap to evaluate and to integrate."""

from collections.abc import Callable

import numpy as np

from symgen._errors import AccuracyError
from symgen.runtime.results._pieces import Array, Pieces, gauss_rule, to_legendre

_PROFILE_NODES = 16
_MOST_PROFILE_CELLS = 5_000


class Profile:
    def __init__(self, edges: Array, coefficients: Array) -> None:
        self.edges, self._pieces = edges, Pieces(edges, np.ones(len(coefficients)), coefficients)
        self.mass = self._pieces.total

    def __call__(self, x: Array) -> Array:
        return self._pieces.at(*self._pieces.locate(x))


def fitted_profile(density: Callable[[Array], Array], edges: Array, tol: float) -> Profile:
    """Halves the cells until each is within `tol` of the density that a typical path sees, or of its own."""
    nodes, low, high = gauss_rule(_PROFILE_NODES)[0], edges[:-1], edges[1:]
    starts, series, typical = [], [], 0.0
    while len(low):
        if len(low) > _MOST_PROFILE_CELLS:
            raise AccuracyError("the survivors' density is too rough, or has too few digits, at this tol.")
        width = high - low
        values = density((low[:, None] + width[:, None] * nodes).ravel()).reshape(len(low), -1)
        own = values @ to_legendre(_PROFILE_NODES)
        masses = np.abs(own[:, 0]) * width
        typical = typical or float(np.abs(own[:, 0]) @ masses / (masses.sum() + 1e-300))
        tails = np.abs(own[:, -2:]).sum(axis=1)
        is_rough = ~(tails <= tol * np.maximum(typical, np.abs(own[:, 0])))
        # Next to a pole at the end of the state space, only the mass counts.
        is_rough &= ~(tails * width <= 1e-6 * tol * masses.sum()) | (width > 1e-9 * (edges[-1] - edges[0]))
        is_rough &= width > 1e-13 * np.maximum(np.abs(low), np.abs(high))
        starts.append(low[~is_rough])
        series.append(own[~is_rough])
        middle = (low + width / 2)[is_rough]
        low, high = np.append(low[is_rough], middle), np.append(middle, high[is_rough])
    order = np.argsort(low := np.concatenate(starts))
    return Profile(np.append(low[order], edges[-1]), np.vstack(series)[order])


def doubling_steps(finest: float, length: float, ratio: float = 2.0) -> Array:
    """From `finest` up to below `length`."""
    return finest * ratio ** np.arange(0.0, max(np.log(length / finest), 0.0) / np.log(ratio))


def cell_quadrature(edges: Array, count: int) -> tuple[Array, Array]:
    (nodes, weights), widths = gauss_rule(count), np.diff(edges)[:, None]
    return (edges[:-1, None] + widths * nodes).ravel(), (widths * weights).ravel()
